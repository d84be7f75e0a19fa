"""A design whose factors stay codes, so that it needs memory for rows × terms and not for rows × columns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from catfit._limits import check_size
from catfit._solvers.matrices import LowRank
from catfit._solvers.products import slices
from catfit._types import Array

_PANEL_ENTRIES = 1 << 18  # of the rows that a product spells out at a time


class Strand(NamedTuple):
    """A code for each row. Each column of ``values`` is spread over as many raw columns as there are levels."""

    codes: Array
    levels: int
    values: tuple[Array, ...]


class Copies(NamedTuple):
    """The raw columns of several copies of the coefficients, each of which covers some columns of a design.

    A copy has the numbers from its ``low`` to its ``high``. After the numbers of all copies come the levels of the
    ``items``, each a copy, a strand and a column of values. ``onto`` leads from these to the parameters. Those that
    hold one level of the ``widest`` strand have it in ``blocks``, and the information is block diagonal in them.
    """

    low: list[int]
    high: list[int]
    items: list[tuple[int, int, int]]
    onto: sparse.csr_array
    blocks: Array | None
    widest: int


@dataclass(frozen=True, eq=False)
class Coded:
    """The matrix of the raw columns times ``onto``. Those are the ``numbers``, and then the strands, value by value.

    A column of numbers or values holds floats, or single bytes. Codes are 32-bit integers.
    """

    size: int
    numbers: tuple[Array, ...]
    strands: tuple[Strand, ...]
    onto: sparse.csr_array
    known: dict[object, Copies] = field(default_factory=dict)  # which other rows of the same design share

    __array_ufunc__ = None

    def __len__(self) -> int:
        return self.size

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.onto.shape[1]

    def __getitem__(self, rows: Array | slice) -> "Coded":
        def taken(columns: Sequence[Array]) -> tuple[Array, ...]:
            return tuple(np.ascontiguousarray(column[rows]) for column in columns)

        strands = tuple(Strand(taken([s.codes])[0], s.levels, taken(s.values)) for s in self.strands)
        return replace(
            self, size=len(np.broadcast_to(0, self.size)[rows]), numbers=taken(self.numbers), strands=strands
        )

    def mapped(self, onto: sparse.csr_array) -> "Coded":
        return Coded(self.size, self.numbers, self.strands, onto)

    def columns(self, kept: Array) -> "Coded":
        return self.mapped(self.onto[:, kept])

    def crossed(self, copies: int) -> "Coded":
        """Each row once for every copy of the coefficients, in that copy's columns."""
        rows, unit = self[np.repeat(np.arange(self.size), copies)], np.eye(copies, dtype=np.int8)

        def spread(columns: Sequence[Array]) -> tuple[Array, ...]:
            return tuple(column * np.tile(own, self.size) for column in columns for own in unit)

        ends = np.cumsum([0] + [1] * len(self.numbers) + [s.levels for s in self.strands for _ in s.values])
        onto = sparse.vstack([sparse.block_diag([self.onto[a:b]] * copies) for a, b in pairwise(ends)])
        strands = tuple(strand._replace(values=spread(strand.values)) for strand in rows.strands)
        return Coded(rows.size, spread(rows.numbers), strands, sparse.csr_array(onto))

    @property
    def sources(self) -> list[Array]:
        """The numbers, and then the values of the strands."""
        return [*self.numbers, *(values for strand in self.strands for values in strand.values)]

    def copies(self, low: Sequence[int] = (0,), high: Sequence[int] | None = None) -> Copies:
        """For copies that cover the columns from each ``low`` to its ``high``; by default, one of all."""
        spans = tuple(zip(low, high or [self.shape[1]]))
        if spans not in self.known:
            self.known[spans] = _copies(self, spans)
        return self.known[spans]

    def _raw(self, copies: Copies, weights: Any, rows: slice) -> tuple[Array, sparse.csr_array]:
        """Some rows of the raw columns, each copy times its weights: the numbers, and the others in their places."""
        size, sources = len(range(self.size)[rows]), self.sources
        used = [(f, j) for f, span in enumerate(zip(copies.low, copies.high)) for j in range(*span)]
        numbers, shape, first = np.empty((len(used), size)), (size, len(copies.items)), len(used)
        for out, (f, j) in zip(numbers, used):
            np.multiply(sources[j][rows], weights[f], out=out)
        places, data = np.empty(shape, np.int32), np.empty(shape)
        for i, (f, s, j) in enumerate(copies.items):
            places[:, i], data[:, i] = self.strands[s].codes[rows] + first, sources[j][rows] * weights[f]
            first += self.strands[s].levels
        return numbers.T, sparse.csr_array(
            (data.ravel(), places.ravel(), shape[1] * np.arange(size + 1)), (size, first)
        )

    def _panels(self) -> Iterator[tuple[slice, Array, sparse.csr_array]]:
        for rows in slices(self.size, _PANEL_ENTRIES // (len(self.sources) + 1) + 1):
            yield rows, *self._raw(self.copies(), [1.0], rows)

    def __matmul__(self, B: Array) -> Array:
        raw, out = self.copies().onto @ B, np.empty((self.size, *B.shape[1:]))
        for rows, numbers, others in self._panels():
            out[rows] = np.einsum("ji,j...->...i", numbers.T, raw[: numbers.shape[1]]).T + others @ raw
        return out

    def __rmatmul__(self, A: Array) -> Array:
        raw = np.zeros((*A.shape[:-1], self.copies().onto.shape[0]))
        for rows, numbers, others in self._panels():
            raw += A[..., rows] @ others
            raw[..., : numbers.shape[1]] += np.einsum("...i,ij->...j", A[..., rows], numbers)
        return np.asarray(raw @ self.copies().onto)

    def spelt(self, copies: Copies | None = None, weights: Any = (1.0,)) -> LowRank:
        """The matrix, or copies of it side by side with weights for their rows. The numbers are its thin part."""
        copies = copies or self.copies()
        numbers, others = self._raw(copies, weights, slice(None))
        return LowRank(others @ copies.onto, numbers, copies.onto[: numbers.shape[1]])

    def tocsr(self) -> sparse.csr_array:
        return self.spelt().tocsr()

    def toarray(self) -> Array:
        check_size("entries", self.size * self.shape[1], "the design matrix has {} entries")
        if self.strands:
            return self.spelt().toarray()
        matrix, onto = np.empty(self.shape, order="F"), self.onto.tocoo()
        for j, column, scale in zip(onto.row, onto.col, onto.data):  # each column is one of the numbers
            np.multiply(self.numbers[j], scale, out=matrix[:, column])
        return matrix

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.toarray(), dtype)


def _copies(Z: Coded, spans: Sequence[tuple[int, int]]) -> Copies:
    k, onto = len(Z.numbers), Z.onto
    strand = np.array([-1] * k + [s for s, own in enumerate(Z.strands) for _ in own.values], dtype=int)
    sizes = np.array([1] * k + [own.levels for own in Z.strands for _ in own.values], dtype=int)
    # The source and the level of each entry of the map.
    raw = np.repeat(np.arange(onto.shape[0]), np.diff(onto.indptr))
    source = np.repeat(np.arange(len(sizes)), sizes)[raw]
    level = raw - (np.cumsum(sizes) - sizes)[source]
    inside = np.array([(low <= onto.indices) & (onto.indices < high) for low, high in spans])
    copy, entry = np.nonzero(inside)
    used = np.zeros((len(spans), len(sizes)), dtype=bool)
    used[copy, source[entry]] = True
    ranges = [(own[0], own[-1] + 1) if (own := np.flatnonzero(row[:k]).tolist()) else (0, 0) for row in used]
    items = [(f, int(strand[j]), j) for f, j in np.argwhere(used & (strand >= 0)).tolist()]
    order = [(f, j) for f, span in enumerate(ranges) for j in range(*span)] + [(f, j) for f, _, j in items]
    first, (fs, js) = np.zeros(used.shape, dtype=int), np.array(order, dtype=int).reshape(-1, 2).T
    first[fs, js] = np.cumsum(sizes[js]) - sizes[js]
    shifts = np.cumsum([0] + [high - low for low, high in spans]) - [*(low for low, _ in spans), 0]
    places = first[copy, source[entry]] + level[entry], onto.indices[entry] + shifts[copy]
    whole = sparse.csr_array((onto.data[entry], places), (sizes[js].sum(), shifts[-1]))

    one = np.full((2, onto.shape[1]), -1)  # the strand and the level of each column, if it has just one
    one[:, onto.indices] = both = np.array([strand[source], level])
    one[0, onto.indices[np.any(one[:, onto.indices] != both, axis=0)]] = -1
    widest = int(np.argmax(np.bincount(one[0] + 1, minlength=2)[1:]))
    blocks = np.concatenate([np.where(one[0] == widest, one[1], -1)[slice(*span)] for span in spans])
    return Copies([a for a, _ in ranges], [b for _, b in ranges], items, whole, blocks if Z.strands else None, widest)
