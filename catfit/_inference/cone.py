"""The cone of directions in which a likelihood rises for ever, and the sign that it gives to a combination."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from catfit._design.recession import distinct_rows, strictly_positive
from catfit._errors import CatfitError
from catfit._lazy import cached_property
from catfit._limits import check_size
from catfit._types import Array

_STRAY = 1e-9  # an entry below this, in a direction of unit length, is rounding error
_CANCELLED = 1e-8  # a move below this share of the sizes of its terms is none
_NOISE = 1e-11  # an entry below this share of its row's length is rounding error
_DIGITS = 11  # moves that agree in this many digits are the same
_MANY_MOVES = 1 << 16  # with fewer, it does not pay to look for repeats
_MANY_DIRECTIONS = 32  # with fewer, it does not pay to look for groups that no row links
_SLACK = 1e-7  # how far a row of unit length may lie outside a cone, through rounding, and count as inside


@dataclass(frozen=True, eq=False)
class Cone:
    """The directions ``basis @ z`` with ``bounds @ z ≥ 0``. Some z makes every bound positive at once.

    ``scale`` is the size of each parameter's column. Lengths are measured on it, so that units do not matter.
    """

    basis: Array
    scale: Array
    bounds: Array

    def moves(self, rows: Any) -> Array:
        """How far each row of weights moves along each direction; zeros where that is rounding error."""
        check_size("entries", rows.shape[0] * self.basis.shape[1], "judging what is infinite takes {} entries")
        basis = self._clean
        change, sizes = np.asarray(rows @ basis), abs(rows)
        noise = _CANCELLED * _largest(sizes @ np.abs(basis)) + _NOISE * (sizes @ (1 / self.scale))
        return np.asarray(change * (_largest(change) > noise)[:, None])

    @cached_property
    def _clean(self) -> Array:
        return np.asarray(self.basis * (np.abs(self.basis) * self.scale[:, None] > _STRAY))

    @cached_property
    def probes(self) -> Array:
        """Two random directions of its space. Rows that move alike along both do so along all."""
        return np.asarray(self._clean @ np.random.default_rng(0).uniform(1, 2, (self.basis.shape[1], 2)))

    def distinct_moves(self, rows: Any) -> tuple[Array, Array | slice]:
        """The `moves` of many rows without their repeats, and the place of each row among these."""
        if rows.shape[0] * self.basis.shape[1] < _MANY_MOVES or self.basis.shape[1] <= 2:
            return self.moves(rows), slice(None)
        digits, exponents = np.frexp(rows @ self.probes)
        keys = np.ldexp(np.round(digits, _DIGITS), exponents) @ [1, 1j]
        _, first, copy_of = np.unique(keys, return_index=True, return_inverse=True)
        return self.moves(rows[first]), copy_of

    def bounded(self, moves: Array) -> "Cone":
        """The part in which these moves are not negative. It must be possible to make all positive at once."""
        bounds = _unit(moves[moves.any(axis=1)])
        return replace(self, bounds=bounds[distinct_rows(bounds)[0]])

    def narrowed(self, moves: Array, rising: Array | None = None) -> tuple["Cone", Array]:
        """The part in which these moves are not negative, and which of them can be positive, unless that is given."""
        moves = moves * (np.abs(moves) > _NOISE * np.linalg.norm(moves, axis=1, keepdims=True))
        if rising is None:
            rising = np.zeros(len(moves), dtype=bool)
            for rows, columns in _groups(moves):
                rising[rows] = strictly_positive(moves[np.ix_(rows, columns)])
        if not (level := ~rising & moves.any(axis=1)).any():
            return self.bounded(moves[rising]), rising
        rest = null_basis(_unit(moves[level]))
        return replace(self, basis=self.basis @ rest).bounded(moves[rising] @ rest), rising

    def pivots(self) -> Array:
        """Marks as many parameters as it has dimensions. With these held fixed, the data determine the others."""
        R, order = linalg.qr((self.basis * self.scale[:, None]).T, mode="r", pivoting=True, check_finite=False)
        return np.isin(np.arange(len(order)), order[: np.sum(np.abs(R.diagonal()) > _SLACK)])

    @cached_property
    def _orthant(self) -> bool:
        """Whether each bound holds one coordinate, as where levels of a factor have only one outcome."""
        return bool(np.all(np.count_nonzero(self.bounds, axis=1) == 1))

    @cached_property
    def _factors(self) -> list[tuple[Array, Array, "Cone"]]:
        """The smaller cones of which it is the product, after the places of their bounds and coordinates; or none."""
        if len(groups := _groups(self.bounds)) == 1:
            return []
        return [
            (rows, own, Cone(np.eye(len(own)), np.ones(len(own)), self.bounds[np.ix_(rows, own)]))
            for rows, own in groups
            if len(rows)
        ]

    @cached_property
    def flat(self) -> bool:
        """Whether some direction moves no bound, so that the likelihood is level along it."""
        return not self.bounds.any(axis=0).all() if self._orthant else bool(null_basis(self.bounds).size)

    def ray(self) -> "Cone | None":
        """One path to the supremum, which unless it is `flat` gives the same limit as any other in the data."""
        if not len(self.bounds):
            return None
        return Cone(self.basis @ _unit(self._inside[None]).T, self.scale, np.ones((1, 1)))

    def signs(self, moves: Array) -> Array:
        """For each move: 0 if it is none, ±1 if it has that sign on every path, and NaN if both occur."""
        signs, moving = np.zeros(len(moves)), moves.any(axis=1)
        if moving.any():
            rows = _unit(moves[moving])
            lean = np.where(rows @ self._inside < 0, -1, 1)
            signs[moving] = np.where(self._holds(rows * lean[:, None]), lean, np.nan)
        return signs

    def _holds(self, rows: Array) -> Array:
        """Which rows, of at most unit length, are nowhere negative in the cone."""
        if self._orthant:
            return np.asarray(np.all(np.where(self._inside, rows * self._inside, -np.abs(rows)) > -_SLACK, axis=1))
        if self._factors:
            return self._never_negative(rows)
        first, copy_of = distinct_rows(rows)
        return np.asarray(self._never_negative(rows[first])[copy_of])

    @cached_property
    def _inside(self) -> Array:
        """A z at which every bound is positive: from least squares, or else the shortest with all at least 1."""
        if self._orthant:
            return np.asarray(np.sign(self.bounds.sum(axis=0)))
        if self._factors:
            z: Array = np.zeros(self.bounds.shape[1])
            for _, own, factor in self._factors:
                z[own] = factor._inside / np.linalg.norm(factor._inside)  # or one would drown another
            return z
        z = np.linalg.lstsq(self.bounds, np.ones(len(self.bounds)))[0]
        if np.all(self.bounds @ z > _SLACK):
            return np.asarray(z)
        ones = np.ones((len(self.bounds), 1))
        return _miss(np.hstack([self.bounds, ones]), np.eye(len(z) + 1)[-1])[:-1]

    @cached_property
    def _frame(self) -> tuple[Array, Array, Array]:
        """The places of independent bounds that span all; their inverse; and for each a direction in the cone."""
        if self._factors:
            faces = np.concatenate([rows[factor._frame[0]] for rows, _, factor in self._factors])
            (edges, witnesses), end = np.zeros((2, len(faces), self.bounds.shape[1])), 0
            for _, own, factor in self._factors:
                some = slice(end, end := end + len(factor._frame[0]))
                edges[some, own], witnesses[some, own] = factor._frame[1].T, factor._frame[2]
            return faces, edges.T, witnesses
        heights = self.bounds @ self._inside
        # Scaled to one height the bounds fill a polytope, whose corners pivoting picks first.
        R, order = linalg.qr((self.bounds / heights[:, None]).T, mode="r", pivoting=True)
        faces = order[: np.sum(np.abs(np.diag(R)) * heights[order[: min(R.shape)]] > _SLACK)]
        edges = np.linalg.pinv(self.bounds[faces])
        shortfall = np.max(-(self.bounds @ edges) / heights[:, None], axis=0, initial=0)
        return faces, edges, _unit(edges.T + np.outer(shortfall, self._inside))

    def _never_negative(self, rows: Array) -> Array:
        """By Farkas's lemma, these are the rows that are sums of bounds with non-negative weights.

        Most cones have no more faces than dimensions, and one solve then settles every row. Otherwise each
        row left is projected on a growing set of bounds, and a direction that refutes it refutes others too.
        """
        faces, edges, witnesses = self._frame
        weights = rows @ edges
        spanned = np.linalg.norm(weights @ self.bounds[faces] - rows, axis=1) < _SLACK
        holds = spanned & np.all(weights > -_SLACK, axis=1)
        undecided = spanned & ~holds
        undecided[undecided] = np.all(rows[undecided] @ witnesses.T > -_SLACK, axis=1)
        if self._factors:
            for _, own, factor in self._factors if undecided.any() else ():
                if (some := undecided & (np.linalg.norm(part := rows[:, own], axis=1) > _SLACK)).any():
                    undecided[some] = factor._holds(part[some])
            return np.asarray(holds | undecided)
        for i in np.flatnonzero(undecided):
            while undecided[i]:
                miss = _miss(self.bounds[faces], rows[i])
                if np.linalg.norm(miss) < _SLACK:
                    holds[i] = True
                    break
                z = miss / np.linalg.norm(miss)
                worst = np.argmin(slack := self.bounds @ z)
                if slack[worst] > -_SLACK or worst in faces:
                    undecided &= rows @ z > -_SLACK
                    break
                faces = np.append(faces, worst)
        return np.asarray(holds)


def spanned_by(free: Array, scale: Array) -> Cone:
    """All combinations of some independent directions, with no bound yet."""
    scale = np.where(scale > 0, scale, 1)
    apart = np.all(np.count_nonzero(free, axis=1) <= 1)  # and so orthogonal already
    basis = (_unit(free.T * scale).T if apart else np.linalg.qr(free * scale[:, None])[0]) / scale[:, None]
    return Cone(basis, scale, np.zeros((0, free.shape[1])))


def null_basis(A: Array) -> Array:
    """Orthonormal directions in which no row moves, for rows of about unit length."""
    if len(groups := _groups(A)) > 1:  # each direction stays within its group
        order = np.argsort(np.concatenate([columns for _, columns in groups]))
        return np.asarray(linalg.block_diag(*(null_basis(A[np.ix_(*group)]) for group in groups))[order])
    R = np.asarray(np.linalg.qr(A, mode="r")) if len(A) > A.shape[1] else A
    _, sizes, Vt = np.linalg.svd(R)
    return np.asarray(Vt[np.sum(sizes > _SLACK) :].T)


def _groups(A: Array) -> list[tuple[Array, Array]]:
    """The rows and the columns of each block of A, such as a level of a factor gives. All else in A is zero."""
    if A.shape[1] < _MANY_DIRECTIONS:
        return [(np.arange(len(A)), np.arange(A.shape[1]))]
    from scipy.sparse.csgraph import connected_components  # slow to load

    rows, columns = np.nonzero(A)
    links = sparse.coo_array((np.ones(len(rows)), (rows, len(A) + columns)), (sum(A.shape),) * 2)
    of_rows, of_columns = np.split(connected_components(links, directed=False)[1], [len(A)])
    return [(np.flatnonzero(of_rows == g), np.flatnonzero(of_columns == g)) for g in np.unique(of_columns)]


def _largest(rows: Array) -> Array:
    """Unlike the length of a row, this cannot overflow."""
    return np.asarray(np.abs(rows).max(axis=1, initial=0))


def _unit(rows: Array) -> Array:
    rows = rows / _largest(rows)[:, None]
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))


def _miss(rows: Array, target: Array) -> Array:
    """From the target to the nearest sum of rows with non-negative weights."""
    from scipy.optimize import nnls

    try:
        return np.asarray(nnls(rows.T, target, maxiter=30 * sum(rows.shape))[0] @ rows - target)
    except RuntimeError:
        raise CatfitError("could not tell which estimates are infinite. Simplify the model.") from None
