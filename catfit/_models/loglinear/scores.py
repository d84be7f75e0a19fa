"""The multiplicative part of an RC model: its parameters, their starts, and their normalisation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from catfit._data.variables import Variable
from catfit._design.factors import arguments, misuse, whole_argument
from catfit._design.formula import Term
from catfit._errors import CatfitError
from catfit._lazy import cached_property
from catfit._limits import check_size
from catfit._solvers.problems import Product
from catfit._types import Array

_RIVAL = 0.3  # a further singular value this large, relative to the last one fitted, may hide another maximum
_MOST_RIVALS = 2  # further singular vectors to start from
_SMALL = 150  # a two-way table of no more cells may have local maxima whatever its singular values
_EXACT = 1e-6  # relative misfit of a cell: a smaller one shows that the linear terms fit it exactly
_MOST_CROSSES = 5  # such cells to start from, by the misfit of their row and column
_SAME_SCORE = 1e-7  # two scores are tied if they differ by less than this much of the largest such difference
_NUDGE = 1e-3  # in log counts: keeps smooth column scores off zero where the table shows no association
_LEAST_SPREAD = 1e-12  # scores of unit length whose variances have a smaller product are constant
_LEAST_PHI = 1e-2  # in log counts, for scores of unit length: a weaker start leaves the scores with little slope


class Pair(NamedTuple):
    """A term mult(a, b): its label, its two axes and its rank."""

    label: str
    a: int
    b: int
    rank: int


def read_pair(term: Term, axes: Sequence[Variable]) -> Pair:
    if len(term) > 1:
        raise CatfitError("mult() must be a term of its own, not part of an interaction. Add it with +.")
    node, names = term[0], [axis.name for axis in axes]
    args = arguments(node, "a", "b", "rank")
    sides = [args[side].value for side in "ab" if side in args and args[side].kind == "column"]
    if len(set(sides)) < 2:
        raise misuse(node)
    a, b = map(names.index, sides)
    rank, most = (whole_argument(node, args["rank"]) if "rank" in args else 1, min(len(axes[a]), len(axes[b])) - 1)
    if rank > most:
        raise CatfitError(f"{node} can have rank {most} at most, as a variable has only {most + 1} level(s). Lower it.")
    return Pair(f"mult({names[a]}, {names[b]})", a, b, rank)


def two_way(table: Array, a: int, b: int) -> Array:
    margin = table.sum(axis=tuple(j for j in range(table.ndim) if j not in (a, b)))
    return np.asarray(margin if a < b else margin.T)


@dataclass(frozen=True, eq=False)
class Scores:
    """Where each φ and each set of scores lies in the vector θ: all φ first."""

    axes: tuple[Variable, ...]
    pairs: tuple[Pair, ...]
    shared: bool
    weighting: str

    @cached_property
    def sets(self) -> dict[tuple[int, int, int], int]:
        """The start of the scores for each pair, axis and dimension. Shared ones have the same."""
        starts: dict[tuple[int, ...], int] = {}
        sets, at = {}, sum(pair.rank for pair in self.pairs)
        for t, pair in enumerate(self.pairs):
            for axis in (pair.a, pair.b):
                for k in range(pair.rank):
                    key = (axis,) if self.shared else (t, axis, k)
                    if key not in starts:
                        starts[key], at = at, at + len(self.axes[axis])
                    sets[t, axis, k] = starts[key]
        check_size("parameters", at, "the scores are {} parameters")
        return sets

    @property
    def size(self) -> int:
        return max(start + len(self.axes[axis]) for (_, axis, _), start in self.sets.items())

    @cached_property
    def products(self) -> list[Product]:
        dimensions = [(t, pair, k) for t, pair in enumerate(self.pairs) for k in range(pair.rank)]
        return [
            Product(p.a, p.b, j, self.sets[t, p.a, k], self.sets[t, p.b, k]) for j, (t, p, k) in enumerate(dimensions)
        ]

    def where(self, t: int, axis: int) -> Array:
        """Positions in θ, as dimensions × levels."""
        starts = [self.sets[t, axis, k] for k in range(self.pairs[t].rank)]
        return np.add.outer(starts, np.arange(len(self.axes[axis])))

    def phi(self, t: int) -> Array:
        return sum(pair.rank for pair in self.pairs[:t]) + np.arange(self.pairs[t].rank)

    def weights(self, axis: int, table: Array) -> Array:
        r = len(self.axes[axis])
        if self.weighting == "marginal":
            return np.asarray(np.moveaxis(table, axis, 0).reshape(r, -1).sum(axis=1) / table.sum())
        return np.full(r, 1.0 if self.weighting == "unit" else 1 / r)

    def spread(self, values: Array, *axes: int) -> Array:
        """Values on some axes, in rising order, shaped to broadcast against the table."""
        return values.reshape([len(v) if j in axes else 1 for j, v in enumerate(self.axes)])

    def association(self, theta: Array) -> Array:
        """Σ φ μ ν, broadcastable against the table."""
        total = np.zeros([1] * len(self.axes))
        for t, (_, a, b, _) in enumerate(self.pairs):
            A = theta[self.where(t, a)].T * theta[self.phi(t)] @ theta[self.where(t, b)]
            total = total + self.spread(A if a < b else A.T, a, b)
        return total

    def starts(self, n: Array, m: Array) -> list[Array]:
        """Deterministic starts, from the observed counts and those fitted without the products."""
        margins = [(two_way(n, pair.a, pair.b), two_way(m, pair.a, pair.b)) for pair in self.pairs]
        choices = [list(_directions(*both, pair.rank)) for both, pair in zip(margins, self.pairs)]
        picks = [[min(j, len(c) - 1) for c in choices] for j in range(max(map(len, choices)))]
        if len(choices) > 1:  # also vary one pair at a time
            picks += [
                [j * (u == t) for u in range(len(choices))] for t, c in enumerate(choices) for j in range(1, len(c))
            ]
        starts = []
        for pick in picks:
            theta = np.zeros(self.size)
            for t in np.argsort(pick, kind="stable"):
                theta[self.where(t, self.pairs[t].a)], theta[self.where(t, self.pairs[t].b)] = choices[t][pick[t]]
            for t, pair in enumerate(self.pairs):
                theta[self.phi(t)] = _slopes(*margins[t], theta[self.where(t, pair.a)], theta[self.where(t, pair.b)])
            starts.append(theta)
        for t, pair in enumerate(self.pairs):
            for product in _crosses(*margins[t]):  # each takes the place of the pair's last dimension
                theta = starts[0].copy()
                theta[self.phi(t)[-1]], theta[self.where(t, pair.a)[-1]], theta[self.where(t, pair.b)[-1]] = product
                starts.append(theta)
        return starts

    def normalised(self, theta: Array, m: Array) -> Array:
        """Centred, orthonormal scores whose last level is above their first.

        Without sharing, φ is positive and falls with the dimension, so only the row scores obey that rule.
        """
        out = np.empty(self.size)
        for t, (_, a, b, rank) in enumerate(self.pairs):
            roots = [np.sqrt(self.weights(axis, m)) for axis in (a, b)]
            given = [theta[self.where(t, axis)] for axis in (a, b)]
            rows, columns = ((x - (x @ w**2 / (w @ w))[:, None]) * w for x, w in zip(given, roots))
            # Centred bases keep the scores centred even where φ is zero.
            (P, R), (Q, S) = (np.linalg.qr(np.column_stack([w, x.T])) for x, w in zip((rows, columns), roots))
            U, phi, Vt = np.linalg.svd(R[1:, 1:] * theta[self.phi(t)] @ S[1:, 1:].T)
            mu, nu = (P[:, 1:] @ U).T / roots[0], Vt @ Q[:, 1:].T / roots[1]
            row_sign = _rising(mu)
            column_sign = _rising(nu) if self.shared else row_sign
            out[self.where(t, a)], out[self.where(t, b)] = mu * row_sign[:, None], nu * column_sign[:, None]
            out[self.phi(t)] = phi[:rank] * row_sign * column_sign
        return out

    def restrictions(self, theta: Array) -> Iterator[tuple[int, Array, Array]]:
        """Each restriction Σ w g = constant on the scores of an axis: the axis, g, and g's Jacobian in θ."""
        seen, identity = set(), np.eye(self.size)
        for t, pair in enumerate(self.pairs):
            for axis in (pair.a, pair.b):
                places = self.where(t, axis)
                for k, place in enumerate(places):
                    if place[0] not in seen:
                        seen.add(place[0])
                        yield axis, theta[place], identity[place]
                        for other in places[: k + 1]:
                            slope = theta[other, None] * identity[place] + theta[place, None] * identity[other]
                            yield axis, theta[place] * theta[other], slope

    def jacobian(self, theta: Array) -> tuple[list[tuple[int, int]], list[Array], Array]:
        """The derivatives of each product as a term on its two axes, and the place in θ of all their columns."""
        axes, matrices, places = [], [], []
        for a, b, phi, mu, nu in self.products:
            rows, columns = mu + np.arange(len(self.axes[a])), nu + np.arange(len(self.axes[b]))
            r, c = len(rows), len(columns)
            check_size("entries", r * c * (1 + r + c), "the derivatives of the scores have {} entries")
            block = np.zeros((r, c, 1 + r + c))
            block[:, :, 0] = np.outer(theta[rows], theta[columns])
            block[np.arange(r), :, 1 + np.arange(r)] = theta[phi] * theta[columns]
            block[:, np.arange(c), 1 + r + np.arange(c)] = theta[phi] * theta[rows, None]
            axes.append((min(a, b), max(a, b)))
            matrices.append((block if a < b else block.swapaxes(0, 1)).reshape(r * c, -1))
            places += [phi, *rows, *columns]
        return axes, matrices, np.array(places)


def _rising(scores: Array) -> Array:
    """For each row, the sign that puts its last score above its first; on a tie, the last that differs."""
    steps = scores[:, ::-1] - scores[:, :1]
    decisive = np.abs(steps) > _SAME_SCORE * np.abs(steps).max(axis=1, keepdims=True)
    return np.where(steps[np.arange(len(steps)), decisive.argmax(axis=1)] < 0, -1.0, 1.0)


def _log_ratios(n: Array, m: Array) -> Array:
    pad = min(n[n > 0].min(), n.mean()) / 2
    return np.asarray(np.log((n + pad) / (m + pad)))


def _directions(n: Array, m: Array, rank: int) -> Iterator[tuple[Array, Array]]:
    """Row and column scores to start from, each as dimensions × levels."""
    rows, columns = np.sqrt(m.sum(axis=1))[:, None], np.sqrt(m.sum(axis=0))
    Z = _log_ratios(n, m)
    Z = Z - Z @ columns[:, None] ** 2 / m.sum()
    Z = Z - rows.T**2 @ Z / m.sum()

    def unit(mu: Array, nu: Array) -> tuple[Array, Array]:
        return mu / np.linalg.norm(mu, axis=1, keepdims=True), nu / np.linalg.norm(nu, axis=1, keepdims=True)

    # The singular vectors of the residuals and of the log ratios; the latter under two weightings.
    half = np.sqrt(rows), np.sqrt(columns)
    for matrix, (u, v) in (((n - m) / rows**2 / columns**2, (rows, columns)), (Z, half), (Z, (rows, columns))):
        U, sizes, Vt = np.linalg.svd(matrix * u * v, full_matrices=False)
        mu, nu = (U / u).T, Vt / v
        yield unit(mu[:rank], nu[:rank])
    # Sparse or small tables have the most local maxima, and large ones have them only near a tie.
    further = range(rank, min(rank + _MOST_RIVALS, min(n.shape) - 1))
    rivals = [j for j in further if sizes[j] > _RIVAL * sizes[rank - 1] or n.size <= _SMALL]
    for j in rivals:
        yield unit(mu[[*range(rank - 1), j]], nu[[*range(rank - 1), j]])
    for i, j in combinations([rank - 1, *rivals], 2):
        for sign in (1, -1):
            yield unit(*(np.vstack([x[: rank - 1], x[i] + sign * x[j]]) for x in (mu, nu)))
    if rivals or n.size <= _SMALL:  # also smooth scores, as for ordered levels
        waves = [np.cos(np.pi * np.outer(np.arange(1, rank + 1), (np.arange(r) + 0.5) / r)) for r in n.shape]
        yield unit(waves[0], waves[0] @ Z + _NUDGE * waves[1])


def _crosses(n: Array, m: Array) -> Iterator[tuple[float, Array, Array]]:
    """φ, μ and ν that fit the row and the column of a cell which is left out, or has a parameter of its own.

    The product in such a cell is arbitrary, so there may be a maximum near φ = ∞ for each, on either side.
    """
    free = np.abs(n - m) <= _EXACT * m
    if free.all() or not free.any():
        return
    Z, misfit = _log_ratios(n, m), np.divide((n - m) ** 2, m, out=np.zeros(m.shape), where=m > 0)
    gains = (misfit.sum(axis=1)[:, None] + misfit.sum(axis=0))[free]
    for i, j in np.argwhere(free)[np.argsort(-gains, kind="stable")[:_MOST_CROSSES]]:
        for phi in (1.0, -1.0):
            mu, nu = Z[:, j] / phi, Z[i] / phi
            mu[i] = nu[j] = 1
            yield phi, mu, nu


def _slopes(n: Array, m: Array, mu: Array, nu: Array) -> Array:
    """φ for given scores, by weighted regression; kept off zero, where the scores have no slope."""
    Z, p, q = _log_ratios(n, m), m.sum(axis=1) / m.sum(), m.sum(axis=0) / m.sum()
    mu, nu = mu - (mu @ p)[:, None], nu - (nu @ q)[:, None]
    phi = np.sum((mu * p) @ Z * (nu * q), axis=1) / np.maximum((mu**2 @ p) * (nu**2 @ q), _LEAST_SPREAD)
    return np.where(np.abs(phi) < _LEAST_PHI, _LEAST_PHI, phi)
