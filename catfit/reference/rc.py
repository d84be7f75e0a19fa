"""Goodman's RC model, log m = offset + Xβ + Σ φ μ_i ν_j: Anderson (1987), sections 5.1 and 5.4.

The multiplicative parameters form one vector θ. Each product is three arrays with an entry for every
cell: the positions in θ of that cell's φ, μ and ν. Products that share scores share positions.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from catfit.reference.loglinear import newton_raphson

__all__ = ["alternate", "fit"]

_Array = NDArray[Any]
_Products = Sequence[tuple[_Array, _Array, _Array]]

_INNER = 1e-5, 25  # Newton's method within a step: a last change in log m of 1e-5 leaves an error near 1e-10
_VANISHED = 1e-30  # a fitted count below this much of the largest shows scores that run off for good


def _blocks(products: _Products) -> list[_Array]:
    """The sets of parameters to free in turn: each set of scores, then φ if scores are shared."""
    sets = [tuple(np.unique(index)) for _, mu, nu in products for index in (mu, nu)]
    if len(set(sets)) == len(sets):  # all row scores can then move together, and all column scores
        return [np.concatenate(sets[0::2]), np.concatenate(sets[1::2])]
    return [*map(np.array, dict.fromkeys(sets)), np.unique([phi[0] for phi, _, _ in products])]


def alternate(
    n: _Array, X: _Array, offset: _Array, products: _Products, theta: _Array
) -> Iterator[tuple[_Array, _Array]]:
    """Yield θ and m after each step: with all else fixed, one set of scores is a log-linear model's slopes.

    The first step fits row effects on the column scores that ``theta`` starts with.
    """
    theta, beta, cells = theta.copy(), None, np.arange(len(n))
    while True:
        for free in _blocks(products):
            slopes, association = np.zeros((len(n), len(theta))), np.zeros(len(n))
            for phi, mu, nu in products:
                association += theta[phi] * theta[mu] * theta[nu]
                slopes[cells, phi] += theta[mu] * theta[nu]
                slopes[cells, mu] += theta[phi] * theta[nu]
                slopes[cells, nu] += theta[phi] * theta[mu]
            design = np.hstack([X, slopes[:, free]])
            fixed = offset + association - slopes[:, free] @ theta[free]
            start = None if beta is None else np.r_[beta, theta[free]]
            estimate, m, _, _ = newton_raphson(n, design, fixed, *_INNER, start)
            beta, theta[free] = np.split(estimate, [X.shape[1]])
            yield theta.copy(), m


def fit(
    n: _Array, X: _Array, offset: _Array, products: _Products, theta: _Array, tol: float, max_iter: int
) -> tuple[_Array, _Array, int, float]:
    """Repeat `alternate` until a cycle moves no log m by more than ``tol``.

    Returns θ (not normalised), m, the number of cycles and that last change.
    """
    steps = alternate(n, X, offset, products, theta)
    m, gap, cycles = np.ones(len(n)), np.inf, 0
    while gap > tol and cycles < max_iter and np.all(m > _VANISHED * m.max()):
        last, cycles = m, cycles + 1
        for _ in _blocks(products):
            theta, m = next(steps)
        gap = float(np.max(np.abs(np.log(m / last))))
    return theta, m, cycles, gap
