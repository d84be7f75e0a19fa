"""Newton's method for products of any factors, with each layer's own log-linear parameters eliminated as a block.

A cell touches few parameters, so the design is held as slots: arrays of slots × cells with a column and a value.
Each part of the information is then one weighted count, and a step costs time in proportion to the layers.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from catfit._compiled.tables import goodness
from catfit._limits import check_size
from catfit._solvers.problems import Blocks, Control, Factors, Progress
from catfit._types import Array

_NULL = 1e-9  # a root of a layer's X'X, whose entries count cells, is zero below this
_RIDGE = 1e-15  # of a diagonal entry: keeps a block regular in floating point while some of its cells fade
_LEAST = 1e-150  # a smaller diagonal entry of the information is zero: its inverse could overflow in products
_DEPENDENT = 1e-12  # a pivot below this share of its diagonal entry before any elimination is rounding error
_FLATTEST = 0.05  # away from a maximum, the least curvature that a step assumes, as a share of the expected one
_PADDING = 0.1  # of the mean count: added to each cell at the start, so that an empty one has a log
_LONGEST = 3.0  # in log counts: the most by which a step may raise a cell, to first order
_HALVINGS = 30  # a step halved this often has no slope left to follow
_ROUNDING = 1e-14  # a loss of likelihood below this share of the total count, for each unit of log m, is none
_STALLED = 1e-7  # in log counts: a step this small that no longer shrinks is rounding error
_SPENT = 1e-14  # a step that moves log m, but gains less than this share of the mean count, leads to infinity
_MOVES = 1e-3  # in log counts: such a step is longer than this, and one near a maximum is shorter
_CAUGHT = 1.0  # Σ m (Δ log m)² from a known maximum: a start that is nearer, and lower, will end there,
_CAUGHT_SHARE = 1e-2  # if that is also below this share of the G² that the weakest product explains
_HEAT = 30  # Newton steps for every start: few that lead to a finite maximum take more,
_FINALISTS = 3  # so only this many of the others go on, the highest
_TIE = 1e-7  # starts whose G² differ by less have reached the same height


class Run(NamedTuple):
    """Where a start has got to."""

    counts: Array
    theta: Array
    progress: Progress
    deviance: float

    @property
    def height(self) -> float:
        """Of starts that reach the same G², prefer one that converged."""
        return self.deviance - _TIE * self.progress.converged


def _totals(places: Array, values: Array, *shape: int) -> Array:
    if values.shape != places.shape:
        values = np.broadcast_to(values, places.shape)
    return np.bincount(places.ravel(), values.ravel(), math.prod(shape)).astype(float, copy=False).reshape(shape)


def _root(information: Array, diagonal: Array) -> Array:
    """Z with Z' information Z = I, whose columns are orthogonal to the directions without information."""
    if not diagonal.size:
        return information
    scale = np.where(diagonal > _LEAST, diagonal, np.inf) ** -0.5
    scaled = information * scale * scale[:, None]
    if not scaled.diagonal().max() > _DEPENDENT:
        return np.zeros((len(scale), 0))
    R, order, rank, _ = linalg.lapack.dpstrf(scaled, tol=_DEPENDENT)
    Z = np.zeros((len(scale), rank))
    Z[order[:rank] - 1] = inverse = linalg.lapack.dtrtri(R[:rank, :rank])[0] * ~np.tri(rank, k=-1, dtype=bool)
    if rank < len(scale):
        null = np.zeros((len(scale), len(scale) - rank))
        null[order - 1] = np.vstack([-inverse @ R[:rank, rank:], np.eye(len(scale) - rank)])
        Z -= null @ np.linalg.solve(null.T @ null, null.T @ Z)
    return np.asarray(Z * scale[:, None])


class _Information(NamedTuple):
    """On θ, with β unknown; its diagonal with β known; and the map from v to X (X'WX)⁻ X'v."""

    matrix: Array
    diagonal: Array
    regress: Callable[[Array], Array]


class _Slots:
    """The design on the cells in use: ``own`` columns within a layer, ``common`` ones, and the places in θ."""

    def __init__(self, blocks: Blocks, used: Array, products: Sequence[Factors], size: int) -> None:
        level, shape, cells = np.nonzero(used), used.shape, int(used.sum())

        def within(axes: Sequence[int]) -> tuple[Array, int]:
            sizes = [shape[a] for a in axes]
            return np.ravel_multi_index([level[a] for a in axes], sizes) if axes else 0 * level[0], math.prod(sizes)

        own: list[Array] = []
        common: list[Array] = []
        values: list[Array] = []
        p = q = 0
        for axes in blocks.margins:
            place, count = within([a for a in axes if a != blocks.axis])
            if blocks.axis in axes:
                own, p = [*own, p + place], p + count
            else:
                common, values, q = [*common, q + place], [*values, np.ones(cells)], q + count
        for axes, matrix in zip(blocks.rest.axes, blocks.rest.matrices):
            row = within(axes)[0]
            for column in np.argsort(matrix == 0, axis=1)[:, : np.count_nonzero(matrix, axis=1).max()].T:
                common, values = [*common, q + column[row]], [*values, matrix[row, column[row]]]
            q += matrix.shape[1]
        self.products = [np.array([np.broadcast_to(index, shape)[used] for index in p]) for p in products]
        self.places, self.size, self.p, self.q = np.vstack(self.products), size, p, q
        self.layers, width = shape[blocks.axis], q + size
        entries = max(cells * (len(own) + len(common) + len(self.places)) ** 2, self.layers * p * (p + width), width**2)
        check_size("entries", entries, "the information of the layers needs an array of {} entries")
        self.own = np.array(own) + p * level[blocks.axis]
        self.common, self.values = np.array(common, dtype=int).reshape(-1, cells), np.reshape(values, (-1, cells))
        outer = np.vstack([self.common, q + self.places])
        self.pairs = self.own[:, None] * p + np.array(own), self.own[:, None] * width + outer
        self.outer = outer[:, None] * width + outer
        roots, V = np.linalg.eigh(_totals(self.pairs[0], np.ones(1), self.layers, p, p))
        self.null = (V * (roots < _NULL)[:, None]) @ V.swapaxes(1, 2)

    def association(self, theta: Array) -> Array:
        return np.asarray(sum(theta[factors].prod(axis=0) for factors in self.products))

    def _others(self, theta: Array, count: int) -> Iterator[tuple[list[Array], Any]]:
        """Each choice of some factors of a product: their places, and the product of the others."""
        for factors in self.products:
            values = list(theta[factors])
            for chosen in combinations(range(len(factors)), count):
                others = [v for k, v in enumerate(values) if k not in chosen]
                yield [factors[k] for k in chosen], reduce(np.multiply, others or [1.0])

    def slopes(self, theta: Array) -> Array:
        return np.array([slope for _, slope in self._others(theta, 1)])

    def curvature(self, theta: Array, residuals: Array) -> Array:
        size = self.size
        C = sum(_totals(j * size + k, residuals * rest, size, size) for (j, k), rest in self._others(theta, 2))
        return np.asarray(C + np.transpose(C))

    def information(self, slopes: Array, m: Array) -> _Information:
        L, p, q, width = self.layers, self.p, self.q, self.q + self.size
        V = np.vstack([self.values, slopes])
        weighted = m * V
        A, B = _totals(self.pairs[0], m, L, p, p), _totals(self.pairs[1], weighted, L, p, width)
        D = _totals(self.outer, weighted[:, None] * V, width, width)
        diagonal = np.einsum("lii->li", A)
        fill = diagonal.mean(axis=1) + _LEAST  # on the null space, where any regular block gives the same fit
        diagonal += _RIDGE * diagonal + _LEAST
        A += self.null * fill[:, None, None]
        inverse = np.linalg.inv(A)
        T = inverse @ B
        T = (T + inverse @ (B - A @ T)).reshape(L * p, width)  # regains the digits that a huge count costs
        F = D - B.reshape(L * p, width).T @ T
        Z = _root(F[:q, :q], D.diagonal()[:q])
        shared = Z.T @ F[:q, q:]

        def regress(v: Array) -> Array:
            own = _totals(self.own, v, L, p, 1)
            beta = (inverse @ own).ravel()
            if not q:
                return np.asarray(beta[self.own].sum(axis=0))
            common = Z @ (Z.T @ (_totals(self.common, self.values * v, q) - own.ravel() @ T[:, :q]))
            beta -= T[:, :q] @ common
            return np.asarray(beta[self.own].sum(axis=0) + (common[self.common] * self.values).sum(axis=0))

        return _Information(F[q:, q:] - shared.T @ shared, D.diagonal()[q:], regress)

    def step(self, theta: Array, n: Array, m: Array) -> tuple[Array, Array, Array]:
        """Newton's step in θ and in Xβ, and the change in log m to first order."""
        slopes = self.slopes(theta)
        F, diagonal, regress = self.information(slopes, m)
        residuals = n - m - m * regress(n - m)
        Z = _root(F, diagonal)
        move = np.zeros(self.size)
        if Z.size:
            score = _totals(self.places, slopes * residuals, self.size) @ Z
            H = np.eye(len(score)) - Z.T @ self.curvature(theta, residuals) @ Z
            _, solved, indefinite = linalg.lapack.dposv(H, score)
            if indefinite:  # go downhill along a direction of the wrong curvature too, to leave a saddle quickly
                roots, V = np.linalg.eigh(H)
                solved = V @ (score @ V / np.maximum(np.abs(roots), _FLATTEST))
            move = Z @ solved
        change = (slopes * move[self.places]).sum(axis=0)
        linear = regress(n - m - m * change)
        return move, linear, linear + change


def _climb(
    slots: _Slots, n: Array, linear: Array, theta: Array, control: Control, caught: Callable[[Array], bool]
) -> tuple[Array, Array, Progress]:
    """Log m and θ at the end of Newton's method."""
    eta = linear + slots.association(theta)
    m, gap, steps, total = np.exp(eta), np.inf, 0, n.sum()
    while steps < control.max_iter and np.isfinite(m.sum()) and not caught(eta):
        try:
            move, shift, change = slots.step(theta, n, m)
        except np.linalg.LinAlgError:  # the fitted counts span too much for floating point
            break
        last, gap, steps = gap, float(np.abs(change).max()), steps + 1
        if last <= gap < _STALLED:
            return eta, theta, Progress(True, steps, gap)
        if gap > _MOVES and m @ change**2 < _SPENT * total / len(n):
            break
        length, slack = _LONGEST / max(change.max(), _LONGEST), _ROUNDING * (total + n @ np.abs(eta))
        for _ in range(_HALVINGS):
            trial = linear + length * shift + slots.association(theta + length * move)
            counts = np.exp(trial)
            if n @ (trial - eta) - np.sum(counts - m) >= -slack:
                break
            length /= 2
        else:
            break
        linear, theta, eta, m = linear + length * shift, theta + length * move, trial, counts
        if gap <= control.tol:
            break
    return eta, theta, Progress(gap <= control.tol, steps, gap)


def best_run(
    table: Array, blocks: Blocks, offset: Array, products: Sequence[Factors], starts: Sequence[Array], control: Control
) -> Run:
    used = offset > -np.inf
    slots, n, offset = _Slots(blocks, used, products, len(starts[0])), table[used], offset[used]
    padded = n + _PADDING * n.mean()
    regress = slots.information(slots.slopes(starts[0]), padded).regress
    plain = offset + regress(padded * (np.log(padded) - offset))
    runs: list[Run] = []
    peaks: list[tuple[Array, Array, float]] = []
    unfinished: list[tuple[float, Array, Array]] = []

    def caught(eta: Array) -> bool:
        return any(
            m @ (eta - top) ** 2 < reach and n @ (eta - top) <= np.sum(np.exp(eta) - m) for top, m, reach in peaks
        )

    def climb(linear: Array, start: Array, done: int, most: int) -> None:
        eta, theta, progress = _climb(slots, n, linear, start, Control(control.tol, most - done), caught)
        if caught(eta):
            return
        counts = np.zeros(table.shape)
        counts[used] = m = np.exp(eta)
        deviance = float(np.nan_to_num(goodness(n[None], m[None])[0][0], nan=np.inf))
        runs.append(Run(counts, theta, progress._replace(n_iter=done + progress.n_iter), deviance))
        if progress.converged:
            parts = (theta[factors].prod(axis=0) for factors in slots.products)
            explained = min(m @ (part - regress(padded * part)) ** 2 for part in parts)
            peaks.append((eta, m, min(_CAUGHT, _CAUGHT_SHARE * explained)))
        elif progress.n_iter == most < control.max_iter:
            unfinished.append((deviance, eta - slots.association(theta), theta))

    with np.errstate(all="ignore"):  # a step that overflows is halved
        for start in starts:
            climb(plain - regress(padded * slots.association(start)), start, 0, min(_HEAT, control.max_iter))
        for _, linear, theta in sorted(unfinished, key=lambda run: run[0])[:_FINALISTS]:
            climb(linear, theta, _HEAT, control.max_iter)
    return min(reversed(runs), key=lambda run: run.height)


def multilinear(
    table: Array, blocks: Blocks, offset: Array, products: Sequence[Factors], starts: Sequence[Array], control: Control
) -> tuple[Array, Array, Progress]:
    return best_run(table, blocks, offset, products, starts, control)[:3]


def absorbed(blocks: Blocks, products: Sequence[Factors], theta: Array, weights: Array) -> tuple[Array, Array]:
    slots = _Slots(blocks, weights > 0, products, len(theta))
    return slots.information(slots.slopes(theta), weights[weights > 0])[:2]
