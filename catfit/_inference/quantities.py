"""Labelled combinations of a solution's parameters, and the new ones that can be made from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from catfit._data.records import Records, beside, crossed, grid, index_of
from catfit._data.variables import Variable, anonymous
from catfit._design.binding import bind, function_column
from catfit._design.composition import Named, Response
from catfit._design.hypotheses import Meanings, read_hypothesis
from catfit._design.recession import moves
from catfit._errors import CatfitError, listing, unknown, warn
from catfit._inference.covariance import Mapped
from catfit._inference.estimable import Judged, linear
from catfit._inference.solution import Solution, given
from catfit._lazy import cached_property
from catfit._limits import check_size
from catfit._solvers import solvers
from catfit._solvers.matrices import block_diagonal
from catfit._types import Array

_ROUNDING = 1e-14  # a weight below this share of the sizes of its terms has cancelled
_BOUNDARY_DIGITS = 9  # an iteration comes this close to a value that a boundary pins
_TOTAL = 1e-6  # how far probabilities from outside may be from adding up to 1


class Cells(NamedTuple):
    """Says that values are the cells of some variables, population by population."""

    populations: Records
    variables: tuple[Variable, ...]
    counts: bool = False


@dataclass(frozen=True, eq=False)
class Crossing:
    """Labels that are built on first use: each row of ``outer`` with each row of ``inner``."""

    outer: Records
    inner: Records

    def frame(self, rows: Array | slice = slice(None)) -> pd.DataFrame:
        slow, fast = np.divmod(np.arange(self.outer.size * self.inner.size)[rows], self.inner.size)
        return beside(self.outer.take(slow), self.inner.take(fast)).to_frame()

    def index(self) -> pd.MultiIndex:
        """`index_of` its frame."""
        outer, inner = (index_of(part.to_frame()) for part in (self.outer, self.inner))
        codes = [*(np.repeat(c, len(inner)) for c in outer.codes), *(np.tile(c, len(outer)) for c in inner.codes)]
        names = [*outer.names, *inner.names]
        return pd.MultiIndex([*outer.levels, *inner.levels], codes, names=names, verify_integrity=False)


@dataclass(frozen=True, eq=False)
class Quantities:
    """``L β - shift`` for the parameters β of a solution, or β itself, with a row of ``labels`` for each value.

    ``keys`` are the columns of the labels that make the index, if not all do. ``levels`` has further columns
    for `pairs`, and ``families`` numbers the set of pairs to which each value belongs. ``df`` is that of a
    survey design, which the results hand on to what they derive.
    """

    solution: Solution
    L: Any
    labelling: pd.DataFrame | pd.Index | Crossing  # the latter two stand for frames, which take long to make
    cells: Cells | None = None
    probabilities: bool = False
    shift: Any = 0.0
    keys: list[str] | None = None
    levels: pd.DataFrame | None = None
    families: Array | None = None
    df: float | None = None

    def __len__(self) -> int:
        return len(self.solution) if self.L is None else int(self.L.shape[0])

    @cached_property
    def labels(self) -> pd.DataFrame:
        if isinstance(self.labelling, pd.Index):
            return self.labelling.to_frame(index=False)
        return self.labelling.frame() if isinstance(self.labelling, Crossing) else self.labelling

    @cached_property
    def judged(self) -> Judged:
        judged = linear(self.solution, self.L)
        return replace(judged, values=judged.values - self.shift) if np.count_nonzero(self.shift) else judged

    @property
    def key_labels(self) -> pd.DataFrame:
        return self.labels if self.keys is None else self.labels[self.keys]

    @cached_property
    def index(self) -> pd.Index:
        if isinstance(own := self.labelling, Crossing) and own.outer.columns and own.inner.columns:
            return own.index()
        if isinstance(self.labelling, pd.Index):
            return self.labelling
        labels = self.key_labels
        return index_of(labels) if labels.shape[1] > 1 else pd.Index(labels.iloc[:, 0])

    def names(self, rows: Any = slice(None)) -> list[str]:
        labels = self.labelling.frame(rows) if isinstance(self.labelling, Crossing) else self.key_labels.iloc[rows]
        return ["|".join(map(str, row)) for row in labels.to_numpy(dtype=object)]

    def listed(self, mask: Array) -> str:
        return listing(self.names(np.flatnonzero(mask)[:8]), total=int(mask.sum()))

    def dense_cov(self) -> Array:
        check_size("entries", len(self) ** 2, "the covariance matrix has {} entries")
        varies = self.judged.errors != 0
        return np.asarray(self.judged.cov.dense() * varies * varies[:, None])

    def require_finite(self) -> None:
        if (absent := ~np.isfinite(self.judged.values)).any():
            raise CatfitError(
                f"{self.listed(absent)} has no finite estimate, so it cannot be used here. Leave it out, or compare "
                "likelihoods with catfit.compare."
            )

    def announced(self) -> "Quantities":
        """The same, after a warning if some value is not an ordinary estimate."""
        values = self.judged.values
        kinds = {"not determined": np.isnan(values), "infinite": np.isinf(values)}
        if self.judged.unpinned is not None:
            kinds["on the boundary"] = np.isfinite(values) & np.isnan(self.judged.errors)
        if found := [f"{kind}: {self.listed(mask)}" for kind, mask in kinds.items() if mask.any()]:
            warn(
                f"some values have no standard error, being {'; or '.join(found)}. Merge levels, or simplify the model."
            )
        return self

    def combined(self, C: Any, labels: pd.DataFrame, shift: Any = 0.0) -> "Quantities":
        """``C`` times the values, less a shift. It goes back to the parameters, so what is infinite may cancel."""
        L = C if self.L is None else moves(C, self.L, _ROUNDING)
        own = np.broadcast_to(self.shift, len(self))
        moved = np.where(abs(C) @ np.isnan(own), np.nan, C @ np.nan_to_num(own))  # NaN stays out of other rows
        return Quantities(self.solution, L, labels, shift=moved + shift)


def contrasts(of: Quantities, C: Any, meanings: Meanings | None = None) -> Quantities:
    matrix, target, names = read_hypothesis(C, len(of), of.names, meanings)
    return of.combined(matrix, pd.DataFrame({"contrast": names}), target)


def pairs(of: Quantities, variable: str) -> Quantities:
    """The later less the earlier of each two levels, within each combination of the other labels."""
    labels = of.key_labels
    if variable not in labels:
        labels = of.labels.drop(columns=list(labels)) if variable in of.labels or of.levels is None else of.levels
        if variable not in labels:
            raise unknown("label", variable, dict.fromkeys([*of.labels, *labels]))
    if labels[variable].isna().any():
        raise CatfitError(f"a label of {variable!r} is missing, so it has no pairs. Give every value one.")
    others = [name for name in labels if name != variable]
    family = np.zeros(len(of), dtype=int)
    if others:
        family = labels.groupby(others, sort=False, observed=True, dropna=False).ngroup().to_numpy()
    order = _by_level(labels[variable], family)
    sizes = np.bincount(family)
    count = int(sizes @ (sizes - 1)) // 2
    if not count:
        raise CatfitError(f"{variable!r} has no two levels within any combination of {listing(others) or 'labels'}.")
    check_size("cells", count, "there are {} pairs")
    places = [np.add(np.triu_indices(size, 1), end - size) for size, end in zip(sizes, np.cumsum(sizes))]
    earlier, later = order[np.hstack(places)]
    texts = labels[variable].astype(str).to_numpy(dtype=object, na_value="nan")
    if np.any(twice := texts[earlier] == texts[later]):
        raise CatfitError(f"the level {texts[later[twice]][0]!r} of {variable!r} repeats. Give each value once.")
    unit = sparse.eye_array(len(of), format="csr")
    named = labels.iloc[later].reset_index(drop=True)
    named[variable] = texts[later] + " - " + texts[earlier]
    return replace(of.combined(unit[later] - unit[earlier], named), families=family[later])


def _by_level(column: pd.Series, family: Array) -> Array:
    """The rows by family, and within it in the declared order of the levels, or else as they first come."""
    rows = np.argsort(family, kind="stable")
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        if column.dtype.ordered or np.all((np.diff(codes[rows]) > 0) | (np.diff(family[rows]) > 0)):
            return np.lexsort((codes, family))
    return np.lexsort((pd.factorize(column)[0], family))


def transformed(of: Quantities, response: Response, backend: str | None) -> Quantities:
    """A response function of the values, with the covariance that the delta method gives."""
    of.require_finite()
    keys, variables, counts = of.cells or Cells(Records({}, 1), anonymous(len(of)))
    bound = bind(response, variables, keys.size, keys, None if of.cells else of.key_labels)
    keys = Records({}, 1) if bound.across else keys
    values, cov, unpinned = of.judged.values, of.judged.cov, of.judged.unpinned
    if unpinned is not None:
        values = np.where(np.isnan(of.judged.errors), values.round(_BOUNDARY_DIGITS), values)
    x, named = values.reshape(keys.size, -1), isinstance(response.stages[0], Named)
    if named and of.cells is None and (x.min() < 0 or not math.isclose(x.sum(), 1, abs_tol=_TOTAL)):
        raise CatfitError(f"{response} needs probabilities that add up to 1. Compose with linear, log and exp.")
    check_size("entries", x.size * len(bound.labels), "the Jacobian has {} entries")
    total = x.sum() if named and counts else 1.0
    F, H = solvers(backend).linearise(bound.steps, x / total)
    if np.isnan(F).any():
        place = f" for {keys.describe(int(np.argmax(np.isnan(F[:, 0]))))}" if keys.columns else ""
        raise CatfitError(
            f"{response} is undefined{place}: a value is outside its domain, or overflows. Choose another function."
        )
    if named and counts:
        H = (H - (H[0] @ x[0] / total)[:, None]) / total
    J = H[0] if len(H) == 1 else block_diagonal(H)
    solution = Solution(F.ravel(), Mapped(cov, J), unpinned=None if unpinned is None else abs(J) @ unpinned)
    labels = crossed(keys, function_column(bound.labels, keys)).to_frame()
    return Quantities(solution, None, labels, probabilities=are_probabilities(repr(response)))


def are_probabilities(response: str) -> bool:
    return response in ("marginals", "joint")


def cell_probabilities(
    values: Array, cov: Any, keys: Records, variables: Sequence[Variable], pinned: Array | None = None
) -> Quantities:
    """The probabilities of the cells of some variables, population by population."""
    inner = grid(variables)
    labels = Crossing(keys, replace(inner, columns={name or "category": c for name, c in inner.columns.items()}))
    return Quantities(given(values, cov, pinned), None, labels, Cells(keys, tuple(variables)), probabilities=True)
