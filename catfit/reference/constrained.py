"""Product-multinomial maximum likelihood under F(π) = Xβ: Anderson (1987), appendices 3, 5 and 7.

Counts ``n`` and probabilities ``pi`` list all cells of all populations, and ``E`` has a row of indicators
for each population. ``response(pi)`` returns F and H = ∂F/∂π. For F(π) = 0, X has no column.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space

from catfit.reference import gsk

__all__ = ["covariance", "fit", "hessian", "wedderburn"]

_Array = NDArray[Any]
_Curvature = Callable[[_Array, _Array], _Array]
_Response = Callable[[_Array], tuple[_Array, _Array]]


def _variance(pi: _Array, n: _Array, E: _Array) -> _Array:
    """V(π)."""
    return gsk.multinomial_covariance([pi[row > 0] * (row @ n) for row in E])


def _bordered(S: _Array, X: _Array, right: _Array) -> list[_Array]:
    """Solve Sλ + Xβ = F and X'λ = g, for ``right`` = (F, g). With g = 0 this is weighted least squares.

    Unlike S⁻¹, it stays accurate where variances vanish on the boundary.
    """
    K = np.block([[S * (1 + 1e-14 * np.eye(len(S))), X], [X.T, np.zeros((X.shape[1], X.shape[1]))]])
    scale = np.r_[np.diag(S) ** -0.5, np.sum(X**2 / np.diag(S)[:, None], axis=0) ** -0.5]
    return np.split((np.linalg.solve(K * np.outer(scale, scale), (right.T * scale).T).T * scale).T, [len(S)])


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
        lam, beta = _bordered(gsk.function_covariance(H, V), X, np.r_[F + H @ (p - pi), np.zeros(X.shape[1])])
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


def _newton_step(
    d: _Array, slope: _Array, W: _Array, E: _Array, H: _Array, X: _Array, violation: _Array, lam: _Array
) -> tuple[_Array, _Array, _Array, _Array]:
    """Δπ, Δβ, Δλ and S, for a Lagrangian with this slope and the Hessian W.

    This is Wedderburn's step with V = RR', the inverse of W along the simplex, made positive definite.
    """
    Z = np.sqrt(d)[:, None] * null_space(E * np.sqrt(d))  # d = π / N brings the roots near 1
    roots, vectors = np.linalg.eigh(Z.T @ W @ Z)
    R = Z @ vectors / np.sqrt(np.maximum(np.abs(roots), 1e-5))
    S = (H @ R) @ (H @ R).T
    d_lam, d_beta = _bordered(S, X, np.r_[violation + H @ R @ (R.T @ slope), -X.T @ lam])
    return R @ (R.T @ (slope - H.T @ d_lam)), d_beta, d_lam, S


def _barrier(
    n: _Array, E: _Array, response: _Response, curvature: _Curvature, X: _Array, tol: float
) -> Iterator[tuple[_Array, _Array, float, bool]]:
    """Yield π, β, the size of the step and whether it is the last, in Newton's method on Lagrange's equations.

    Each empty cell holds a count near ε that falls to nothing, and y estimates (n + ε) / π.
    """
    N, empty = E.T @ (E @ n), n == 0
    unit = min(n[~empty].min(), (E @ n / E.sum(axis=1)).min()) * empty.any()
    epsilon, least = unit / 2, 1e-11 * unit
    pi = np.where(empty, epsilon, n) / (E.T @ (E @ np.where(empty, epsilon, n)))
    F, H = response(pi)
    beta = _bordered(gsk.function_covariance(H, _variance(pi, n, E)), X, np.r_[F, np.zeros(X.shape[1])])[1]
    # Unequal shares keep a symmetric table from stopping at a saddle point of a non-linear model.
    shares = 1 + np.arange(len(n)) * 89 % 233 * 2e-4 * curvature(pi, np.cos(np.arange(len(F)))).any()
    y, lam, since, settled = N.copy(), np.zeros(len(F)), 0, 0
    # A function that is linear in log π, such as a logit, stays so along steps taken in log π.
    other = pi * np.exp(np.cos(np.arange(len(n))))
    logarithmic = np.allclose(response(other)[1] * other, H * pi, rtol=1e-12, atol=1e-12)

    def move(t: float) -> _Array:
        """log(new π / π) after a step of length t."""
        if not logarithmic:
            return np.asarray(np.log1p(t * d_pi / pi))
        return np.asarray(t * d_pi / pi - E.T @ np.log1p(E @ (pi * np.expm1(t * d_pi / pi))))

    def merit(t: float) -> float:
        """The augmented Lagrangian after a step of length t."""
        violation = response(pi * np.exp(move(t)))[0] - X @ (beta + t * d_beta)
        penalty = violation @ _bordered(S, X[:, :0], violation)[0] / 2
        return float(-counts @ move(t) + lam @ violation + penalty)

    while True:
        counts = np.where(empty, epsilon * shares, n)
        F, H = response(pi)
        slope = counts / pi - H.T @ lam
        slope -= E.T @ (E @ (pi * slope))
        y = E.T @ (E @ counts) if logarithmic else y
        W = np.diag(y / pi) + (0 if logarithmic else curvature(pi, lam))
        d_pi, d_beta, d_lam, S = _newton_step(pi / N, slope, W, E, H, X, F - X @ beta, lam)
        lam = lam + d_lam
        t = 0.995 / max(0.995, np.max((np.abs(d_pi) / 20 if logarithmic else -d_pi) / pi))
        bound = merit(0.0) + 1e-13 * (n.sum() + np.abs(lam) @ np.abs(F))
        while not merit(t) <= bound and t > 1e-10:
            t /= 2
        size = float(np.max(np.abs(d_pi) * np.sqrt(np.minimum(y / N, 1) / pi)))
        centred = np.sum(y * d_pi**2 / pi) < 10 * epsilon * empty.sum()
        y = np.maximum(y + t * (counts / pi - y - y * d_pi / pi), 0.01 * y)
        pi, beta, since = pi * np.exp(move(t)), beta + t * d_beta, since + 1
        if epsilon == least:  # if β is infinite, vanishing cells never settle, but no longer affect the rest
            settled = settled + 1 if centred else max(settled - 1, 0)
        yield pi, beta, size, epsilon == least and (size <= tol or settled >= 20)
        if (centred and t > 0.9) or since >= (5 if centred else 20):
            epsilon, since = max(least, epsilon / 10), 0


def fit(
    n: _Array, E: _Array, response: _Response, curvature: _Curvature, X: _Array, tol: float, max_iter: int
) -> tuple[_Array, _Array, bool, int, float]:
    """Maximise the likelihood; ``curvature(pi, lam)`` returns the `hessian` of λ'F.

    Wedderburn's algorithm goes first. It may crawl or cycle near the boundary, and Newton's method with a
    barrier then starts afresh. Returns π, β, whether they converged, the number of steps, and the size of the
    last one, max |Δπ| / √π.
    """
    pi, beta, gap, N = np.zeros(len(n)), np.zeros(X.shape[1]), np.inf, E.T @ (E @ n)
    with suppress(np.linalg.LinAlgError):
        for count, (new, beta, lam) in enumerate(islice(wedderburn(n, E, response, X), min(max_iter, 60)), 1):
            pi, gap = new, float(np.max(np.abs(new - pi) / np.sqrt(new)))
            if gap <= tol / 10:
                F, H = response(pi)
                price = N + H.T @ lam - E.T @ (E @ (pi * (H.T @ lam)))  # Kuhn-Tucker: n / π, and never negative
                if np.all(price > -1e-7 * N) and np.allclose(F, X @ beta, rtol=1e-9, atol=1e-9):
                    return pi, beta, True, count, gap
    done, count = False, 0
    with suppress(np.linalg.LinAlgError):
        steps = _barrier(n, E, response, curvature, X, tol)
        while not done and count < max_iter:
            (pi, beta, gap, done), count = next(steps), count + 1
    return pi, beta, done, count, gap


def covariance(pi: _Array, n: _Array, E: _Array, H: _Array, X: _Array) -> _Array:
    """cov(β) = (X'S⁻¹X)⁻¹, with S = H V(π) H' at the estimate."""
    S = gsk.function_covariance(H, _variance(pi, n, E))
    return _bordered(S, X, np.vstack([np.zeros(X.shape), -np.eye(X.shape[1])]))[1]
