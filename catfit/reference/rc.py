"""Goodman's RC model, log m = offset + Xβ + Σ φ μ_i ν_j: Anderson (1987), sections 5.1 and 5.4.

The multiplicative parameters form one vector θ. Each product is three arrays with an entry for every
cell: the positions in θ of that cell's φ, μ and ν. Products that share scores share positions.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from catfit.reference.loglinear import newton_raphson

__all__ = ["alternate", "fit"]

_Array = NDArray[Any]
_Products = Sequence[tuple[_Array, _Array, _Array]]

_INNER = 1e-5, 25  # Newton's method within a step: a last change in log m of 1e-5 leaves an error near 1e-10
_VANISHED = 1e-30  # a fitted count below this much of the largest shows scores that run off for good
_FITTED = 1e-9  # a smaller sum of residuals of standard normal values is rounding error
_INFINITE = 1e7  # in log counts: with a larger product, the cells that count cannot tell φ from infinity
_SHORT = 0.99  # the part of a step towards φ = ∞ that is taken, so that it never lands there


def _sets(products: _Products) -> list[_Array]:
    """The sets of parameters to free in turn: each set of scores, then φ if scores are shared."""
    sets = [tuple(np.unique(index)) for _, mu, nu in products for index in (mu, nu)]
    if len(set(sets)) == len(sets):  # all row scores can then move together, and all column scores
        return [np.array([j for scores in sets[side::2] for j in scores], dtype=int) for side in (0, 1)]
    return [*map(np.array, dict.fromkeys(sets)), np.unique([phi[0] for phi, _, _ in products])]


def alternate(
    n: _Array, X: _Array, offset: _Array, products: _Products, theta: _Array
) -> Iterator[tuple[_Array, _Array]]:
    """Yield θ and m after each step: with all else fixed, one set of scores is a log-linear model's slopes.

    The first step fits row effects on the column scores that ``theta`` starts with.

    Examples
    --------
    >>> n, (i, j) = np.array([30.0, 12, 5, 11, 25, 13, 4, 14, 28]), np.divmod(np.arange(9), 3)
    >>> X, products = np.c_[np.eye(3)[i], np.eye(3)[j]], [(0 * i, 1 + i, 4 + j)]
    >>> theta, m = next(cf.reference.rc.alternate(n, X, np.zeros(9), products, np.array([1.0, -1, 0, 1, -1, 0, 1])))
    >>> round(cf.reference.loglinear.deviance(n, m), 2)  # of the row effects model
    2.73
    """
    return _steps(n, X, offset, products, theta, None)


def _steps(
    n: _Array, X: _Array, offset: _Array, products: _Products, theta: _Array, beta: _Array | None
) -> Iterator[tuple[_Array, _Array]]:
    theta, cells, sets = theta.copy(), np.arange(len(n)), _sets(products)
    while True:
        for free in sets:
            slopes = np.zeros((len(n), len(theta)))
            for phi, mu, nu in products:
                slopes[cells, phi] += theta[mu] * theta[nu]
                slopes[cells, mu] += theta[phi] * theta[nu]
                slopes[cells, nu] += theta[phi] * theta[mu]
            design = np.hstack([X, slopes[:, free]])
            fixed = offset + _association(products, theta) - slopes[:, free] @ theta[free]
            start = None if beta is None else np.r_[beta, theta[free]]
            estimate, m, _, _ = newton_raphson(n, design, fixed, *_INNER, start)
            beta, theta[free] = np.split(estimate, [X.shape[1]])
            yield theta.copy(), m


def _association(products: _Products, theta: _Array) -> _Array:
    return np.asarray(sum(theta[phi] * theta[mu] * theta[nu] for phi, mu, nu in products))


class _FreeBlock(NamedTuple):
    """Rows and columns of a two-way table that meet only in cells which X fits exactly, or which are left out."""

    phi: _Array  # the positions in θ of the table's products,
    mu: _Array  # and of their scores, as dimensions × levels
    nu: _Array
    row: _Array  # each cell's row and column
    column: _Array
    far_rows: _Array  # whether each row, and each column, is in the block
    far_columns: _Array

    def meets(self, other: "_FreeBlock") -> bool:
        same = self.phi[0] == other.phi[0]
        return bool(same and any(self.far_rows & other.far_rows) and any(self.far_columns & other.far_columns))


def _free_blocks(X: _Array, products: _Products) -> list[_FreeBlock]:
    """The largest such blocks, in the tables that have main effects and scores of their own.

    X fits a set of cells exactly if the residuals of arbitrary values sum to zero there.
    """
    values = np.random.default_rng(0).normal(size=len(X))
    residuals = values - X @ np.linalg.lstsq(X, values)[0]
    uses = Counter(tuple(np.unique(index)) for _, mu, nu in products for index in (mu, nu))
    tables = defaultdict(list)
    for phi, mu, nu in products:
        (mu, row), (nu, column) = np.unique(mu, return_inverse=True), np.unique(nu, return_inverse=True)
        if uses[tuple(mu)] == uses[tuple(nu)] == 1:
            tables[tuple(row), tuple(column)].append((phi[0], mu, nu))
    blocks = []
    for cells, dimensions in tables.items():
        (row, column), (phi, mu, nu) = np.array(cells), map(np.array, zip(*dimensions))
        sums = np.zeros((mu.shape[1], nu.shape[1]))
        np.add.at(sums, (row, column), residuals)
        if np.all(np.abs(np.r_[sums.sum(axis=0), sums.sum(axis=1)]) < _FITTED):
            free = np.abs(sums) < _FITTED
            for J in np.unique([a & b for a, b in combinations_with_replacement(free, 2)], axis=0):
                rows = np.asarray(free[:, J].all(axis=1))
                if not rows.all() and not J.all():
                    blocks.append(_FreeBlock(phi, mu, nu, row, column, rows, J))
    return blocks


def _centred(block: _FreeBlock, theta: _Array) -> tuple[_Array, _Array]:
    """μ and φν, centred on the levels outside the block."""
    mu, nu = theta[block.mu], theta[block.phi, None] * theta[block.nu]
    return mu - mu[:, ~block.far_rows].mean(axis=1)[:, None], nu - nu[:, ~block.far_columns].mean(axis=1)[:, None]


def _size(block: _FreeBlock, theta: _Array) -> float:
    """The largest product in the block."""
    mu, nu = _centred(block, theta)
    return float(np.max(np.abs(mu[:, block.far_rows].T @ nu[:, block.far_columns])))


def _stretch(n: _Array, X: _Array, theta: _Array, m: _Array, block: _FreeBlock) -> tuple[_Array, _Array]:
    """θ and m after refitting the products outside the rows and columns of a block, as μ'Gν with slopes G.

    The other rows' μ become G'μ and the block's ν become G⁻¹ν, which changes no other cell that counts. Where G
    passes through zero, φ passes through infinity: alternation alone crawls towards that point, and never crosses it.
    """
    theta = theta.copy()
    mu, nu = theta[block.mu], theta[block.nu] = _centred(block, theta)
    theta[block.phi] = 1
    outside = ~block.far_rows[block.row] & ~block.far_columns[block.column]
    slopes = np.column_stack([u[block.row] * v[block.column] * outside for u in mu for v in nu])
    design = np.hstack([X, slopes])
    step = _SHORT * newton_raphson(n, design, np.log(m), *_INNER, np.zeros(design.shape[1]))[0]
    G = np.eye(len(mu)) + step[X.shape[1] :].reshape(len(mu), -1)
    theta[block.mu[:, ~block.far_rows]] = G.T @ mu[:, ~block.far_rows]
    theta[block.nu[:, block.far_columns]] = np.linalg.solve(G, nu[:, block.far_columns])
    return theta, m * np.exp(design @ step)


def fit(
    n: _Array, X: _Array, offset: _Array, products: _Products, theta: _Array, tol: float, max_iter: int
) -> tuple[_Array, _Array, int, float]:
    """Repeat `alternate` until a cycle moves no log m by more than ``tol``.

    The scores of a cell that X fits exactly, or that is left out, can run to infinity and return from the other side.
    A cycle then starts with a further step along that path. Returns θ (not normalised), m, the number of cycles and
    that last change, which is infinite if the maximum is at φ = ∞.

    Examples
    --------
    >>> n, (i, j) = np.array([30.0, 12, 5, 11, 25, 13, 4, 14, 28]), np.divmod(np.arange(9), 3)
    >>> X, products = np.c_[np.eye(3)[i], np.eye(3)[j]], [(0 * i, 1 + i, 4 + j)]
    >>> m = cf.reference.rc.fit(n, X, np.zeros(9), products, np.array([1.0, -1, 0, 1, -1, 0, 1]), 1e-8, 100)[1]
    >>> round(cf.reference.loglinear.deviance(n, m), 2)
    2.36
    """
    steps, sets, blocks = alternate(n, X, offset, products, theta), _sets(products), _free_blocks(X, products)
    m, gap, cycles = np.ones(len(n)), np.inf, 0
    while gap > tol and cycles < max_iter and np.all(m > _VANISHED * m.max()):
        last, cycles = m, cycles + 1
        if blocks and cycles > 1:
            sizes = [_size(block, theta) for block in blocks]
            if max(sizes) > _INFINITE:
                return theta, m, cycles - 1, np.inf
            leading = [blocks[j] for j in np.argsort(sizes)[-len(products) :]]  # each product can follow one
            for block in blocks:
                if any(map(block.meets, leading)):
                    theta, m = _stretch(n, X, theta, m, block)
            beta = np.linalg.lstsq(X, np.log(m) - offset - _association(products, theta))[0]
            steps = _steps(n, X, offset, products, theta, beta)
        for _ in sets:
            theta, m = next(steps)
        gap = float(np.max(np.abs(np.log(m / last))))
    return theta, m, cycles, gap
