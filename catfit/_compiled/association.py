"""RC models: Newton's method from several starts, carried through φ = ∞ and down to φ = 0.

A cell of a pair's two-way table is free if the linear terms fit it exactly, or if it is left out. On a block of
free cells the product does not matter, so the scores of its rows and columns can run off while the others shrink.
With μ = u / ε on those rows, ν = v / ε on those columns and φ = ε, the product is u ν along the rows, μ v along the
columns and ε μ ν elsewhere. That is smooth through ε = 0, where the normalised φ is infinite, and the maximum may
lie on either side. The kernel takes steps in these coordinates when it is told which scores are far.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from catfit import _core
from catfit._compiled.arrow import owners
from catfit._compiled.layers import Run, best_run
from catfit._compiled.scaling import ipf
from catfit._compiled.tables import goodness, poisson, table_model
from catfit._lazy import cached_property
from catfit._solvers.problems import Blocks, Control, Factors, Product, Progress, TableDesign
from catfit._types import Array

_TIE = 1e-7  # starts whose G² differ by less have reached the same height
_LEG = 20  # Newton steps between two choices of coordinates: most starts converge in fewer
_PROBE = Control(1e-12, 50)  # for the fit that finds the free cells: to rounding error, in log counts
_FREE = 1e-9  # relative misfit of a cell to arbitrary counts: rounding error if it is free, else near 0.1
_FAR = 0.1  # of the largest product: a free cell with a smaller one is not running off, and is a poor pivot
_INFINITE = 1e7  # in log counts: a free cell with a larger product has an ε that is zero to the fit's accuracy
_NEARLY_EXACT = 1e-5  # relative misfit of a two-way table below which a dimension may be idle,
_EXACT = 1e-8  # and below which, without that dimension, it is idle
_PLAIN = Control(1e-3, 10)  # for a fit without the products that only guides the starts
_ENTANGLED = 1.0  # mean square contingency of the scored axes with the others: with more, the margin is a poor guide
_MARGIN_STEPS = 60  # few starts that lead to a finite maximum take more


class _Pair(NamedTuple):
    """The products on two axes, and the places in θ of their φ, and of μ and ν as dimensions × levels."""

    axes: tuple[int, int]
    products: Array
    phi: Array
    mu: Array
    nu: Array

    def margin(self, table: Array) -> Array:
        return np.asarray(np.einsum(table, range(table.ndim), self.axes))

    def strength(self, theta: Array) -> float:
        """The sum of squares of its interaction."""
        mu, nu = (scores - scores.mean(axis=1, keepdims=True) for scores in (theta[self.mu], theta[self.nu]))
        return float(np.sum((mu.T * theta[self.phi] @ nu) ** 2))

    def matches(self, n: Array, m: Array, tol: float) -> bool:
        n, m = self.margin(n), self.margin(m)
        return bool((np.abs(n - m) <= tol * m).all())


def _centred(A: Array, rows: Array, columns: Array) -> Array:
    """A, less the main effects that it has outside some rows and columns."""
    A = A - A[~rows].mean(axis=0)
    return np.asarray(A - A[:, ~columns].mean(axis=1, keepdims=True))


def _far_block(A: Array, free: Array) -> tuple[Array, Array, tuple[int, int]] | None:
    """The rows and columns of a block of free cells around the one with the largest product; and that cell."""
    down, across = (~free / np.maximum((~free).sum(axis=axis, keepdims=True), 1) for axis in (0, 1))
    # Each cell's contrast with the cells that are not free in its row and column, whose scores stay finite.
    size = np.abs(A - (down * A).sum(axis=0) - (across * A).sum(axis=1, keepdims=True) + across @ A.T @ down)
    order = np.argsort(-size[free], kind="stable")
    cells = np.argwhere(free)[order]
    i, j = cells[0]
    if not size[i, j] > _FAR * size.max():
        return None
    rows, columns = np.arange(len(A)) == i, np.arange(A.shape[1]) == j
    for row, column in cells[free[cells[:, 0], j] & free[i, cells[:, 1]]]:
        if free[row, columns].all() and free[rows, column].all():
            rows[row] = columns[column] = True
    return rows, columns, (i, j)


def _eliminated(A: Array, cell: tuple[int, int]) -> Array:
    """A, less the product that equals it in the row and the column of a cell."""
    return np.asarray(A - np.outer(A[:, cell[1]], A[cell[0]]) / A[cell]) if A[cell] else A


def _separate(theta: Array, far: Array, pair: _Pair, free: Array) -> None:
    """Rewrite a pair's scores in place, so that each block that runs off has a dimension to itself; and flag them.

    This is Gaussian elimination, with pivots in the free cells first.
    """
    live = np.flatnonzero(theta[pair.phi])
    A = rest = theta[pair.mu].T * theta[pair.phi] @ theta[pair.nu]
    rows, columns = np.zeros(len(A), dtype=bool), np.zeros(A.shape[1], dtype=bool)
    cells: list[tuple[int, int]] = []
    for k in live:
        block = _far_block(rest, free)
        if block is None or (rows | block[0]).all() or (columns | block[1]).all():
            break
        far[pair.mu[k]], far[pair.nu[k]], cell = block
        rows, columns, cells = rows | block[0], columns | block[1], [*cells, cell]
        rest = _eliminated(_centred(rest, rows, columns), cell)
    A = _centred(A, rows, columns)
    for k in live:
        i, j = cells.pop(0) if cells else divmod(int(np.argmax(np.abs(A))), A.shape[1])
        theta[pair.phi[k]], theta[pair.mu[k]], theta[pair.nu[k]] = 1 / (A[i, j] or 1), A[:, j], A[i]
        A = _eliminated(A, (i, j))


@dataclass(frozen=True, eq=False)
class _Search:
    table: Array
    design: TableDesign
    offset: Array
    products: Sequence[Product]
    size: int
    control: Control
    blocks: Blocks | None

    @cached_property
    def pairs(self) -> list[_Pair]:
        found = []
        for a, b in dict.fromkeys(p[:2] for p in self.products):
            own = np.flatnonzero([p[:2] == (a, b) for p in self.products])
            phi, mu, nu = np.array([self.products[t][2:] for t in own.tolist()]).T
            rows, columns = np.arange(self.table.shape[a]), np.arange(self.table.shape[b])
            found.append(_Pair((a, b), own, phi, mu[:, None] + rows, nu[:, None] + columns))
        return found

    @cached_property
    def uses(self) -> Array:
        """How many products have each score."""
        return np.bincount(np.concatenate([x.ravel() for pair in self.pairs for x in (pair.mu, pair.nu)]))

    @cached_property
    def free(self) -> list[tuple[_Pair, Array]]:
        """The pairs with scores of their own and free cells, which are those that fit arbitrary counts exactly."""
        used, terms = self.offset > -np.inf, [set(axes) for axes in self.design.axes]
        if used.all() and not any(term >= set(p[:2]) for p in self.products for term in terms):
            return []
        n = np.random.default_rng(0).uniform(1, 2, used.shape) * used
        m = poisson(n[None], self.design, np.where(used, 0, -np.inf), _PROBE).counts[0]
        found = [(pair, np.abs(pair.margin(n - m)) <= _FREE * pair.margin(n)) for pair in self.pairs]
        return [(p, free) for p, free in found if free.any() and self.uses[np.hstack([p.mu, p.nu])].max() == 1]

    @cached_property
    def factors(self) -> list[Factors]:
        return [p.factors(self.table.shape) for p in self.products]

    @cached_property
    def kernel(self) -> _core.TableModel:
        extra = self.size + len(self.products) * bool(self.free)
        return table_model(self.design, self.factors, extra, owners(self.design, self.factors, extra))

    def steps(self, starts: Array, most: int, guide: Array | None = None, far: Array | None = None) -> list[Run]:
        """Newton's method from rows of θ, each followed by the second φ of the products if there are free cells."""
        width = self.design.width
        theta = np.concatenate([np.zeros((len(starts), width)), starts], axis=1)
        tables = self.table.reshape(1, -1).repeat(len(starts), axis=0)
        flags = None if far is None else np.r_[np.zeros(width), far, np.zeros(len(self.products))]
        counts, ends = self.kernel.fit(tables, self.offset, theta, self.control.tol, most, guide, flags, len(starts))
        heights = np.fmin(goodness(tables, counts)[0], np.inf)  # for NaN
        return [
            Run(m.reshape(self.table.shape), t[width:], Progress(converged > 0, int(n_iter), gap), G2)
            for m, t, (converged, n_iter, gap), G2 in zip(counts, theta, ends.tolist(), heights.tolist())
        ]

    def leg(self, run: Run, most: int) -> Run:
        """Go on from a run, in coordinates that are smooth where its scores are heading."""
        theta, far = run.theta.copy(), np.zeros(self.size, dtype=bool)
        for pair, free in self.free:
            _separate(theta, far, pair, free)
        start = np.r_[theta, [theta[p.phi] for p in self.products]]
        (end,) = self.steps(start[None], most, run.counts, far)
        theta, second = np.split(end.theta, [self.size])
        converged, n_iter, gap = end.progress
        for pair, _ in self.free:
            for phi, mu, nu, other in zip(theta[pair.phi], pair.mu, pair.nu, second[pair.products]):
                if far[mu].any():
                    for scores in (mu, nu):
                        theta[scores[far[scores]]] *= other / phi
                    if not np.abs(phi * np.outer(theta[mu], theta[nu])).max() < _INFINITE:
                        converged, gap = False, np.inf
        return end._replace(theta=theta, progress=Progress(converged, run.progress.n_iter + n_iter, gap))

    def follow(self, run: Run) -> Run:
        """Take legs until one comes to rest or loses height, or the steps are used up."""
        run = run._replace(theta=run.theta[: self.size])
        while not run.progress.converged and run.progress.n_iter < self.control.max_iter and run.deviance < np.inf:
            most = min(_LEG, self.control.max_iter - run.progress.n_iter)
            last, run = run, self.leg(run, most)
            if not (run.deviance <= last.deviance + _TIE and np.isfinite(run.theta).all()):
                return last
            if run.progress.n_iter < last.progress.n_iter + most:
                break
        return run

    def advanced(self, starts: Array, blocks: Blocks) -> list[Array]:
        """Move the starts uphill on the margin of the scored axes, where steps are cheap, and merge those that meet.

        That holds the other terms fixed. So it is only done where they hardly depend on the scores.
        """
        scored = {axis for p in self.products for axis in p[:2]}
        if not (others := tuple(a for a in range(self.table.ndim) if a not in scored)):
            return list(starts)
        seed = np.exp(self.offset - self.offset.max())
        plain = ipf(self.table[None], seed, blocks.margins, _PLAIN).counts[0]
        n, m = (x.sum(axis=others, keepdims=True) for x in (self.table, plain))
        shares = plain.sum(axis=tuple(scored), keepdims=True) / plain.sum()
        with np.errstate(all="ignore"):
            if not (m.all() and np.nansum(plain**2 / (m * shares)) / plain.sum() - 1 < _ENTANGLED):
                return list(starts)
        kept = [t for t, axes in enumerate(self.design.axes) if scored >= set(axes)]
        terms = tuple(self.design.axes[t] for t in kept), [self.design.matrices[t] for t in kept].copy
        margin = replace(self, table=n, design=TableDesign(n.shape, *terms), offset=np.log(m), blocks=None)
        runs = margin.steps(starts, _MARGIN_STEPS)
        peaks = {run.deviance: run.theta for run in runs if run.progress.converged}
        return [*peaks.values(), *(start for start, run in zip(starts, runs) if not run.progress.converged)]

    def best(self, starts: Array) -> Run:
        if self.free:
            padded = np.hstack([starts, np.zeros((len(starts), len(self.products)))])
            with np.errstate(all="ignore"):  # a leg that overflows is discarded
                runs = [self.follow(run) for run in self.steps(padded, min(_LEG, self.control.max_iter))]
        elif self.blocks is not None:
            ahead = self.advanced(starts, self.blocks)
            runs = [best_run(self.table, self.blocks, self.offset, self.factors, ahead, self.control)]
        else:
            runs = self.steps(starts, self.control.max_iter)
        best = min(runs, key=lambda run: run.height)
        if not (self.free and best.progress.converged):
            return best
        # Other scores can give the same fit outside the free cells, and rounding must not choose between them.
        tied = (run for run in runs if run.progress.converged and run.deviance <= best.deviance + _TIE)
        return min(tied, key=lambda run: sum(pair.strength(run.theta) for pair in self.pairs))

    def without(self, starts: Array, pair: _Pair, k: int) -> Array:
        """Starts that hold a dimension at φ = 0: with its scores zero too, none of them has a slope."""
        starts, scores = starts.copy(), np.r_[pair.mu[k], pair.nu[k]]
        starts[:, np.r_[pair.phi[k], scores[self.uses[scores] == 1]]] = 0
        return starts


def multiplicative(
    table: Array,
    design: TableDesign,
    offset: Array,
    products: Sequence[Product],
    starts: Sequence[Array],
    control: Control,
    blocks: Blocks | None = None,
) -> tuple[Array, Array, Progress]:
    search = _Search(table, design, offset, products, len(starts[0]), control, blocks)
    held = np.array(starts)
    best = latest = search.best(held)
    # At φ = 0 the information is singular and the scores are arbitrary. The maximum is there if a pair's table is
    # fitted exactly without that dimension. While another is idle too, the fit without it may not converge.
    for pair in search.pairs:
        for k in reversed(range(len(pair.phi))):
            if not pair.matches(table, latest.counts, _NEARLY_EXACT):
                break
            lower = search.best(fewer := search.without(held, pair, k))
            exact = pair.matches(table, lower.counts, _EXACT if lower.progress.converged else _NEARLY_EXACT)
            if not (exact and lower.deviance <= best.deviance + _TIE):
                break
            latest, held = lower, fewer
            if lower.progress.converged:
                idle = (held != starts).any(axis=0) & (search.uses > 0)  # these scores get their starts back
                best = lower._replace(theta=np.where(idle, starts[0], lower.theta))
    return best.counts, best.theta, best.progress
