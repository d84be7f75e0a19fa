"""Log-linear models, log m = offset + Xβ: Anderson (1987), appendices 2 and 4, and Bush."""

from collections.abc import Iterator, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from numpy.typing import NDArray

__all__ = ["deviance", "facial_set", "information", "ipf", "ipf_steps", "margin", "newton_raphson", "pearson"]

_Array = NDArray[Any]

_CLOSE = 0.5  # with |n - m| / m below this, log(n / m) would lose the digits that log1p keeps
_TINY = 1e-300  # stands in for the length of a column of zeros, and is below that of any other
_ALIASED = 1e-12  # a singular value below this share of the largest, with columns of length 1, is zero
_PADDING = 10  # the start adds the mean count divided by this to each cell, so that an empty one has a log
_ROUNDING = 1e-13  # a rise in G² below this share of the terms that it sums is rounding error
_HALVINGS = 60  # a step halved this often is lost in the rounding of β
_TRIAL_STEPS = 20  # Newton's method comes near an estimate that exists in fewer steps than this
_NEAR = 0.5  # a change in log m: some cell's is at least 1 in every step towards an estimate that does not exist
_RESTING = 1e-6  # a step in which some log m falls, and none rises by this much, leads to infinity
_RESOLVED = 1e-12  # a fitted count above this share of the largest still has its weight in the regression
_REACHED = 0.5  # parts the two values, 0 and 1, that t takes at the optimum of the linear program


def deviance(n: _Array, m: _Array) -> float:
    """G² = 2 Σ [n log(n / m) - (n - m)], with 0 log 0 = 0. ``log1p`` keeps the digits of huge counts.

    Examples
    --------
    >>> round(cf.reference.loglinear.deviance(np.array([1, 3]), np.array([2.0, 2])), 3)
    1.046
    """
    n_log, m_log = n[n > 0], m[n > 0]
    close = np.abs(n_log - m_log) < _CLOSE * m_log
    logs = np.where(close, np.log1p((n_log - m_log) / m_log), np.log(n_log / m_log))
    return 2 * float(np.sum(n_log * logs - (n_log - m_log)) + np.sum(m[n == 0]))


def pearson(n: _Array, m: _Array) -> float:
    """X² = Σ (n - m)² / m, over the cells with m > 0.

    Examples
    --------
    >>> cf.reference.loglinear.pearson(np.array([1, 3]), np.array([2.0, 2]))
    1.0
    """
    return float(np.sum((n - m)[m > 0] ** 2 / m[m > 0]))


def margin(table: _Array, axes: Sequence[int]) -> _Array:
    """The sums over all other axes, which stay with length 1.

    Examples
    --------
    >>> cf.reference.loglinear.margin(np.array([[1, 2], [3, 4]]), [1])
    array([[4, 6]])
    """
    return np.asarray(table.sum(axis=tuple(a for a in range(table.ndim) if a not in axes), keepdims=True))


def ipf_steps(m: _Array, margins: Sequence[Sequence[int]], targets: Sequence[_Array]) -> Iterator[tuple[_Array, float]]:
    """Yield the table after each step of iterative proportional fitting (A2.2), and the step's largest change.

    A step multiplies every cell by the ratio of target to current total in one `margin`.

    Examples
    --------
    >>> next(cf.reference.loglinear.ipf_steps(np.ones((2, 2)), [[1]], [np.array([[4, 6]])]))[0]
    array([[2., 3.],
           [2., 3.]])
    """
    for axes, target in cycle(zip(margins, targets)):
        current = margin(m, axes)
        ratio = np.divide(target, current, out=np.ones(current.shape), where=current > 0)
        m = m * ratio
        yield m, float(np.max(np.abs(ratio - 1)))


def ipf(
    m: _Array, margins: Sequence[Sequence[int]], targets: Sequence[_Array], tol: float, max_iter: int
) -> tuple[_Array, int, float]:
    """Repeat `ipf_steps` until no ratio of a cycle is further than ``tol`` from 1.

    Returns the table, the number of cycles and that last distance.

    Examples
    --------
    >>> targets = [np.array([[3], [7]]), np.array([[4, 6]])]
    >>> cf.reference.loglinear.ipf(np.ones((2, 2)), [[0], [1]], targets, 1e-10, 100)[0]
    array([[1.2, 1.8],
           [2.8, 4.2]])
    """
    steps, gap, cycles = ipf_steps(m, margins, targets), np.inf, 0
    while gap > tol and cycles < max_iter:
        gap, cycles = 0.0, cycles + 1
        for _ in margins:
            m, change = next(steps)
            gap = max(gap, change)
    return m, cycles, gap


def information(X: _Array, m: _Array) -> _Array:
    """X' diag(m) X, whose inverse is the covariance of the estimates.

    Examples
    --------
    >>> cf.reference.loglinear.information(np.array([[1, 0], [1, 1]]), np.array([10, 30]))
    array([[40, 30],
           [30, 30]])
    """
    return np.asarray(X.T @ (m[:, None] * X))


def _regress(X: _Array, z: _Array, w: _Array) -> _Array:
    """(X'WX)⁻ X'Wz. Columns are scaled alike, so that only true aliasing counts as singular."""
    A = np.sqrt(w)[:, None] * X
    scale = np.maximum(np.linalg.norm(A, axis=0), _TINY)
    return np.asarray(np.linalg.lstsq(A / scale, np.sqrt(w) * z, rcond=_ALIASED)[0] / scale)


def newton_raphson(
    n: _Array, X: _Array, offset: _Array, tol: float, max_iter: int, beta: _Array | None = None
) -> tuple[_Array, _Array, int, float]:
    """Iterate β ← β + (X' diag(m) X)⁻¹ X'(n - m) (A2.1), halving a step that raises G².

    Unless ``beta`` is given, it starts from the weighted regression of the log counts. Returns β, m, the
    number of steps and the largest change in log m that the last one proposed.

    Examples
    --------
    >>> X = np.array([[1.0, 0, 0], [1, 0, 1], [1, 1, 0], [1, 1, 1]])  # independence in 2 × 2
    >>> cf.reference.loglinear.newton_raphson(np.array([1.0, 2, 3, 4]), X, np.zeros(4), 1e-10, 100)[1].round(3)
    array([1.2, 1.8, 2.8, 4.2])
    """
    if beta is None:
        start = n + n.mean() / _PADDING
        beta = _regress(X, np.log(start) - offset, start)
    m, gap, steps = np.exp(offset + X @ beta), np.inf, 0
    while gap > tol and steps < max_iter and np.all(m > 0):
        step = _regress(X, (n - m) / m, m)
        gap, steps = float(np.max(np.abs(X @ step))), steps + 1
        bound = deviance(n, m) + _ROUNDING * np.sum(np.abs(n - m) * (1 + np.abs(np.log(m))))
        for _ in range(_HALVINGS):
            if deviance(n, np.exp(offset + X @ (beta + step))) <= bound:
                break
            step = step / 2
        beta = beta + step
        m = np.exp(offset + X @ beta)
    return beta, m, steps, gap


def _estimate_exists(n: _Array, X: _Array) -> bool:
    """Whether Newton's method proves that the estimate exists, which depends only on where n is positive.

    Only the Xc that are zero where n > 0 matter; let D span their values in the empty cells. It exists if D'y = 0 for
    some positive y. In a fit of D to zeros, m (1 + DΔβ) is such a y once no log m falls by as much as 1.
    """
    _, sizes, Vt = np.linalg.svd(np.linalg.qr(X[n > 0], mode="r"))
    free = Vt[np.sum(sizes > _ALIASED * sizes.max(initial=0)) :].T
    U, sizes, _ = np.linalg.svd(X[n == 0] @ free, full_matrices=False)
    D, m = U[:, sizes > _ALIASED], np.ones(len(U))
    for _ in range(_TRIAL_STEPS):
        change = -D @ np.linalg.lstsq(np.sqrt(m)[:, None] * D, np.sqrt(m))[0]
        if change.min() > -_NEAR:
            return True
        m = m * np.exp(change - change.max())
        if change.max() < _RESTING or m.min() < _RESOLVED * m.max():
            break
    return False


def facial_set(n: _Array, X: _Array) -> _Array:
    """The cells whose fitted count stays positive as the likelihood approaches its supremum.

    An empty cell goes to zero if some Xc is negative there, zero in the cells with n > 0, and nowhere
    positive. One linear program finds them all: maximise Σ t subject to Xc + t ≤ 0 and 0 ≤ t ≤ 1.

    Examples
    --------
    >>> X = np.array([[1.0, 0, 0], [1, 0, 1], [1, 1, 0], [1, 1, 1]])  # independence in 2 × 2
    >>> cf.reference.loglinear.facial_set(np.array([0.0, 0, 3, 4]), X).tolist()
    [False, False, True, True]
    """
    X = X / np.maximum(np.abs(X).max(axis=0), _TINY)
    if n.all() or _estimate_exists(n, X):
        return np.ones(len(n), dtype=bool)

    from scipy.optimize import linprog

    empty, v = int(np.sum(n == 0)), X.shape[1]
    solution = linprog(
        np.r_[np.zeros(v), -np.ones(empty)],
        A_ub=np.hstack([X[n == 0], np.eye(empty)]),
        b_ub=np.zeros(empty),
        A_eq=np.hstack([X[n > 0], np.zeros((len(n) - empty, empty))]),
        b_eq=np.zeros(len(n) - empty),
        bounds=[(None, None)] * v + [(0, 1)] * empty,
    )
    positive = n > 0
    positive[n == 0] = solution.x[v:] < _REACHED
    return positive
