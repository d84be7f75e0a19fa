"""Product-multinomial maximum likelihood under F(π) = Xβ: Anderson (1987), appendices 3, 5 and 7.

Counts ``n`` and probabilities ``pi`` list all cells of all populations, and ``E`` has a row of indicators
for each population. ``response(pi)`` returns F and H = ∂F/∂π. For F(π) = 0, X has no column.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space

from catfit.reference import gsk

__all__ = ["covariance", "fit", "hessian", "wedderburn"]

_Array = NDArray[Any]
_Response = Callable[[_Array], tuple[_Array, _Array]]


def _variance(pi: _Array, n: _Array, E: _Array) -> _Array:
    """V(π)."""
    return gsk.multinomial_covariance([pi[row > 0] * (row @ n) for row in E])


def _solve(A: _Array, b: _Array) -> _Array:
    """A⁻¹b for a covariance matrix, some of whose variances vanish on the boundary."""
    scale = np.sqrt(np.maximum(np.abs(np.diag(A)), 1e-300))
    inverse = np.linalg.pinv(A / np.outer(scale, scale), rcond=1e-15, hermitian=True)
    return np.asarray(inverse / np.outer(scale, scale) @ b)


def _regress(F: _Array, S: _Array, X: _Array) -> tuple[_Array, _Array]:
    """Weighted least squares: β, and the Lagrange multipliers λ = S⁻¹(F - Xβ)."""
    beta = _solve(X.T @ _solve(S, X), X.T @ _solve(S, F))
    return beta, _solve(S, F - X @ beta)


def wedderburn(n: _Array, E: _Array, response: _Response, X: _Array) -> Iterator[tuple[_Array, _Array, _Array]]:
    """Yield π, β and λ at each step of Wedderburn's algorithm (A3.1.1), starting from the data.

    Each step is the weighted least squares fit with V taken at the last π. For a linear F this is the
    thesis's m ← n - M L'(L M L')⁻¹(L n - c); any other F is first replaced by its tangent at π. Empty cells
    start just above zero, and no cell may lose more than 99% in a step.
    """
    p = n / (E.T @ E @ n)
    pi = np.where(n > 0, p, 0.01 * p[p > 0].min())
    pi = pi / (E.T @ (E @ pi))
    while True:
        F, H = response(pi)
        V = _variance(pi, n, E)
        beta, lam = _regress(F + H @ (p - pi), gsk.function_covariance(H, V), X)
        pi = np.maximum(p - V @ (H.T @ lam), 0.01 * pi)
        pi = pi / (E.T @ (E @ pi))
        yield pi, beta, lam


def hessian(steps: Sequence[tuple[str, Any]], pi: _Array, lam: _Array) -> _Array:
    """The second derivatives of λ'F(π), for a response function given by its steps as in `gsk`."""
    total = np.zeros((len(pi), len(pi)))
    for k, (kind, value) in enumerate(steps):
        x, J = gsk.functions(steps[:k], pi)
        weights = lam @ gsk.functions(steps[k + 1 :], gsk.functions(steps[: k + 1], pi)[0])[1]
        if kind == "log":
            total += J.T @ np.diag(-weights / x**2) @ J
        elif kind == "exp":
            total += J.T @ np.diag(weights * np.exp(x)) @ J
        elif kind == "custom":
            total += J.T @ value.hessian(x, weights) @ J
    return total


def _barrier(
    n: _Array, E: _Array, response: _Response, curvature: Callable[[_Array, _Array], _Array], X: _Array
) -> Iterator[tuple[_Array, _Array, float]]:
    """Yield π, β and the size of the step in Newton's method on Lagrange's equations.

    Each empty cell holds a count ε that falls to nothing, and y estimates (n + ε) / π.
    """
    N = E.T @ (E @ n)
    unit = min(n[n > 0].min(), (E @ n / E.sum(axis=1)).min())
    epsilon, least = (unit / 2, 1e-11 * unit) if np.any(n == 0) else (0.0, 0.0)
    pi = np.where(n > 0, n, epsilon)
    pi = pi / (E.T @ (E @ pi))
    F, H = response(pi)
    beta = _regress(F, gsk.function_covariance(H, _variance(pi, n, E)), X)[0]
    y, lam = np.where(n > 0, n, epsilon) / pi, np.zeros(len(F))
    while True:
        counts = np.where(n > 0, n, epsilon)
        F, H = response(pi)
        # V is the inverse Hessian along the simplex, made positive definite where it is not.
        scale = np.sqrt(pi / N)
        Z = scale[:, None] * null_space(E * scale)
        roots, vectors = np.linalg.eigh(Z.T @ (np.diag(y / pi) + curvature(pi, lam)) @ Z)
        root = Z @ vectors / np.sqrt(np.maximum(np.abs(roots), 1e-5))
        S = (H @ root) @ (H @ root).T
        slope = counts / pi - H.T @ lam
        slope -= E.T @ (E @ (pi * slope))
        d_beta, new_lam = _regress(F - X @ beta + H @ root @ (root.T @ slope) + S @ lam, S, X)
        d_pi = root @ (root.T @ (slope - H.T @ (new_lam - lam)))
        lam = new_lam

        def merit(t: float) -> float:
            """The augmented Lagrangian after a step of length t."""
            violation = response(pi + t * d_pi)[0] - X @ (beta + t * d_beta)  # noqa: B023
            penalty = violation @ _solve(S, violation) / 2  # noqa: B023
            return float(-counts @ np.log1p(t * d_pi / pi) + lam @ violation + penalty)  # noqa: B023

        t = 0.995 / max(0.995, np.max(-d_pi / pi))
        bound = merit(0.0) + 1e-13 * (n.sum() + np.abs(lam) @ np.abs(F))
        while not merit(t) <= bound and t > 1e-10:
            t /= 2
        size = float(np.max(np.abs(d_pi) / np.sqrt(pi)))
        y = np.maximum(y + t * (counts / pi - y - y * d_pi / pi), 0.01 * y)
        pi, beta = pi + t * d_pi, beta + t * d_beta
        yield pi, beta, size if epsilon == least else max(size, 1.0)
        if t > 0.9 and np.sum(y * d_pi**2 / pi) < 10 * epsilon * np.sum(n == 0):
            epsilon = max(least, epsilon / 10)


def fit(
    n: _Array,
    E: _Array,
    response: _Response,
    curvature: Callable[[_Array, _Array], _Array],
    X: _Array,
    tol: float,
    max_iter: int,
) -> tuple[_Array, _Array, int, float]:
    """Maximise the likelihood; ``curvature(pi, lam)`` returns the `hessian` of λ'F.

    Wedderburn's algorithm goes first. It may crawl or cycle near the boundary, and Newton's method with a
    barrier then starts afresh.

    Returns
    -------
    pi, beta : ndarray
    n_iter : int
    gap : float
        The size of the last step, max |Δπ| / √π. The fit has converged if it is at most ``tol``.
    """
    last, N = np.zeros(len(n)), E.T @ (E @ n)
    try:
        for count, (pi, beta, lam) in enumerate(islice(wedderburn(n, E, response, X), min(max_iter, 60)), 1):
            gap = float(np.max(np.abs(pi - last) / np.sqrt(pi)))
            if gap <= tol / 10:
                F, H = response(pi)
                price = N + H.T @ lam - E.T @ (E @ (pi * (H.T @ lam)))  # Kuhn-Tucker: n / π, and never negative
                if np.all(price > -1e-7 * N) and np.allclose(F, X @ beta, rtol=1e-9, atol=1e-9):
                    return pi, beta, count, gap
            last = pi
    except np.linalg.LinAlgError:
        pass
    for count, (pi, beta, gap) in enumerate(_barrier(n, E, response, curvature, X), 1):
        if gap <= tol or count == max_iter or not np.isfinite(gap):
            return pi, beta, count, gap
    raise AssertionError


def covariance(pi: _Array, n: _Array, E: _Array, H: _Array, X: _Array) -> _Array:
    """cov(β) = (X'S⁻¹X)⁻¹, with S = H V(π) H' at the estimate."""
    S = gsk.function_covariance(H, _variance(pi, n, E))
    return _solve(X.T @ _solve(S, X), np.eye(X.shape[1]))
