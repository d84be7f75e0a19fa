"""Product-multinomial maximum likelihood under F(π) = Xβ: Anderson (1987), appendices 3, 5 and 7.

Counts ``n`` and probabilities ``pi`` list all cells of all populations, and ``E`` (the thesis's D') has a row
of indicators for each population. ``response(pi)`` returns F and H = ∂F/∂π. For F(π) = 0, X has no column.

The thesis solves this by Wedderburn's algorithm, which may crawl or cycle near the boundary. Newton's method then takes
over. As in A3.1, it treats the totals Eπ = 1 like any other constraint. With J = (E; H) diag(π), G = (0; X) and a
multiplier in λ for each of their rows, Lagrange's equations for the maximum of Σ n log π are

    J'λ = n,    (Eπ - 1; F) = Gβ,    G'λ = 0.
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
_Fit = tuple[_Array, _Array, bool, int, float]
_Response = Callable[[_Array], tuple[_Array, _Array]]

_KEPT = 0.01  # the least share of its probability that a cell keeps in one of Wedderburn's steps
_PATIENCE = 60  # of Wedderburn's steps: if it needs more, it crawls
_ASKEW = 0.01  # the share by which a start departs from any symmetry of the data
_SINGULAR = 1e-14  # rounding error as a share of a variance; it parts functions that coincide
_SETTLED = 1e-9  # a function that changes by less, on the scale of 1 + its size, is not on its way to infinity
_TRUSTED = 2.0  # the largest change in any log π over which Newton's linear equations are trusted
_VANISHED = 1e-9  # a count below this share of the smallest positive count stands for zero
_RISING = 0.5  # a vanished cell whose log π gains more than this in a step is leaving the boundary
_FLAT = 1e-10  # a curvature below this share of the terms that it sums is rounding error
_RIDGE = 1e-16  # rounding error as a share of a row of J squared; it parts constraints that coincide on the boundary
_SATISFIED = 1e-8  # F - Xβ below this is rounding error, on the scale of 1 + the size of F's terms in one subject


def _proportions(m: _Array, E: _Array) -> _Array:
    return np.asarray(m / (E.T @ (E @ m)))


def _centred(H: _Array, pi: _Array, E: _Array) -> _Array:
    """H less its mean in each population. Then H V(π) H' is H diag(π / N) H', for the size N of a cell's population."""
    return np.asarray(H - (H * pi) @ E.T @ E)


def _weighted(S: _Array, X: _Array, right: _Array) -> list[_Array]:
    """Solve Sλ + Xβ = F and X'λ = g, for ``right`` = (F, g). With g = 0 this is weighted least squares.

    Unlike S⁻¹, it stays accurate where variances vanish on the boundary.
    """
    K = np.block([[S + _SINGULAR * np.diag(np.diag(S)), X], [X.T, np.zeros((X.shape[1], X.shape[1]))]])
    scale = np.r_[np.diag(S), X.T**2 @ (1 / np.diag(S))] ** -0.5
    return np.split((np.linalg.solve(K * np.outer(scale, scale), (right.T * scale).T).T * scale).T, [len(S)])


def _start(n: _Array, E: _Array) -> _Array:
    p = _proportions(n, E)
    return _proportions(np.where(n > 0, p, _KEPT * p[n > 0].min()), E)


def _scoring(
    pi: _Array, n: _Array, E: _Array, response: _Response, X: _Array
) -> Iterator[tuple[_Array, _Array, _Array]]:
    p, N = _proportions(n, E), E.T @ (E @ n)
    while True:
        F, H = response(pi)
        H = _centred(H, pi, E)
        lam, beta = _weighted(H * pi / N @ H.T, X, np.r_[F + H @ (p - pi), np.zeros(X.shape[1])])
        pi = _proportions(np.maximum(p - pi / N * (lam @ H), _KEPT * pi), E)
        yield pi, beta, lam


def wedderburn(n: _Array, E: _Array, response: _Response, X: _Array) -> Iterator[tuple[_Array, _Array, _Array]]:
    """Yield π, β and F's multipliers at each step of Wedderburn's algorithm (A3.1.1), starting from the data.

    Each step is the weighted least squares fit with V taken at the last π. For a linear F this is the thesis's
    m ← n - M L'(L M L')⁻¹(L n - c); any other F is first replaced by its tangent at π. Empty cells start just above
    zero, and no cell falls to it.

    Examples
    --------
    >>> n, H = np.array([30.0, 10, 60]), np.array([[1.0, -1, 0]])  # π_1 = π_2
    >>> steps = cf.reference.constrained.wedderburn(n, np.ones((1, 3)), lambda pi: (H @ pi, H), np.zeros((1, 0)))
    >>> next(steps)[0].round(3)  # on the way to 0.2, 0.2, 0.6
    array([0.167, 0.167, 0.667])
    """
    return _scoring(_start(n, E), n, E, response, X)


def hessian(steps: Sequence[tuple[str, Any]], pi: _Array, lam: _Array) -> _Array:
    """The second derivatives of λ'F(π), for a response function given by its steps as in `gsk`.

    Examples
    --------
    >>> cf.reference.constrained.hessian([("log", None)], np.array([0.5, 0.25]), np.ones(2)).diagonal()
    array([ -4., -16.])
    """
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


def _by_scoring(n: _Array, E: _Array, response: _Response, X: _Array, tol: float, max_iter: int) -> _Fit | None:
    """Wedderburn's algorithm, if it reaches a finite maximum. Saddle points repel it from all but a symmetric start."""
    N, last = E.T @ (E @ n), np.full(len(X), np.inf)
    before = _proportions(_start(n, E) * (1 + _ASKEW * np.cos(np.arange(len(n)))), E)
    for steps, (pi, beta, lam) in enumerate(islice(_scoring(before, n, E, response, X), min(max_iter, _PATIENCE)), 1):
        gap = float(np.max(np.abs(pi - before) / np.sqrt(pi)))
        if gap <= tol / 10:  # it converges linearly, so more than the last step is still to come
            F, H = response(pi)
            price = 1 + lam @ _centred(H, pi, E) / N  # Kuhn and Tucker: p / π, and not negative where π is zero
            settled = np.allclose([X @ beta, last], F, rtol=_SETTLED, atol=_SETTLED)
            if settled and np.all(price > -_SATISFIED) and np.all(N * pi > _VANISHED * n):
                return pi, beta, True, steps, gap
        before, last = pi, X @ beta
    return None


def _borders(pi: _Array, E: _Array, H: _Array, X: _Array) -> tuple[_Array, _Array]:
    """J and G."""
    return np.vstack([E, H]) * pi, np.vstack([np.zeros((len(E), X.shape[1])), X])


def _solve(W: _Array, J: _Array, G: _Array, N: _Array, right: _Array) -> list[_Array]:
    """Solve Wδ + J'λ = a, Jδ - Gβ = b and G'λ = c for δ, λ and β, where ``right`` stacks a, b and c.

    These are Lagrange's equations made linear in δ = Δπ / π. Eliminating δ would need the inverse of W,
    which need not exist on the boundary.
    """
    zeros = np.zeros((len(W), G.shape[1]))
    K = np.block([[W, J.T, zeros], [J, -_RIDGE * np.diag(J**2 @ (1 / N)), -G], [zeros.T, G.T, zeros.T @ zeros]])
    scale = np.abs(K).max(axis=1)
    return np.split(np.linalg.solve(K / scale[:, None], (right.T / scale).T), [len(W), len(W) + len(G)])


def _uphill(W: _Array, J: _Array, G: _Array, size: _Array) -> tuple[_Array, _Array]:
    """Make Newton's method seek a maximum: unless F is linear, Lagrange's equations also hold at saddle points.

    Returns W with its roots made positive along the constraints (U'Jδ = 0 with U'G = 0, as in A3.2), and a step
    off a saddle point, which is zero if no root was negative. ``size`` is the scale of each cell's row of W.
    """
    Z = null_space(null_space(G.T).T @ J / np.sqrt(size)) / np.sqrt(size)[:, None]
    roots, vectors = np.linalg.eigh(Z.T @ W @ Z)
    away, B = Z @ vectors @ (roots < 0), size[:, None] * Z @ vectors
    away /= np.abs(away).max() or 1
    return W + B * (np.maximum(np.abs(roots), _FLAT) - roots) @ B.T, away * (away @ W @ away)


def _by_newton(
    n: _Array, E: _Array, response: _Response, curvature: _Curvature, X: _Array, tol: float, max_iter: int
) -> _Fit:
    """Newton's method on Lagrange's equations, with steps in log π.

    Each empty cell holds a count ε, which keeps it off the boundary and is cut to a tenth after every full step.
    """
    n, empty = n / n.sum(), n == 0  # with counts that sum to 1, λ and W are of the order of J
    pi, beta, steps, gap = _proportions(np.ones(len(n)), E), np.zeros(X.shape[1]), 0, np.inf
    with suppress(ValueError):  # LinAlgError is one, and so is any refusal of a NaN
        N, zero = E.T @ (E @ n), _VANISHED * n[n > 0].min()
        epsilon = min(n[n > 0].min(), np.min(E @ n / E.sum(axis=1))) / 2 * empty.any()
        pi, lam = np.asarray_chkfinite(_proportions(n + epsilon * empty, E)), np.r_[E @ n, np.zeros(len(X))]
        F, H = response(pi)
        beta = np.linalg.lstsq(X, np.asarray_chkfinite(F))[0]
        while steps < max_iter:
            J, G = _borders(pi, E, H, X)
            W = np.diag(J.T @ lam) + curvature(pi, lam[len(E) :]) * np.outer(pi, pi)
            W, away = _uphill(W, J, G, N * pi + np.abs(J.T) @ np.abs(lam))
            right = np.r_[n + epsilon * empty - J.T @ lam, G @ beta - np.r_[E @ pi - 1, F], -G.T @ lam]
            delta, d_lam, d_beta = map(np.asarray_chkfinite, _solve(W, J, G, N, right))
            delta += np.copysign(1, away @ W @ delta) * away
            moving = delta * ~(empty & (N * pi < zero) & (delta < _RISING))
            gap = float(np.sqrt(np.max(np.abs(moving * (W @ moving)) / N)))

            t = _TRUSTED / max(_TRUSTED, np.abs(delta).max())
            while t > 0 and not np.isfinite(response(_proportions(pi * np.exp(t * delta), E))[0]).all():
                t /= 2  # F need not be defined for every π
            pi, beta, lam = _proportions(pi * np.exp(t * delta), E), beta + t * d_beta, lam + t * d_lam
            (F, H), steps = response(pi), steps + 1
            satisfied = np.all(np.abs(F - X @ beta) <= _SATISFIED * (1 + np.sqrt(H**2 @ pi)))
            if t == 1 and epsilon < zero and gap <= tol and satisfied:
                return pi, beta, True, steps, gap
            epsilon /= 10 if t == 1 else 1
    return pi, beta, False, steps, gap


@np.errstate(all="ignore")
def fit(
    n: _Array, E: _Array, response: _Response, curvature: _Curvature, X: _Array, tol: float, max_iter: int
) -> tuple[_Array, _Array, bool, int, float]:
    """Maximise the likelihood by `wedderburn`, or else by Newton's method, which needs the `hessian` ``curvature``.

    Returns π, β, whether they converged, the number of steps, and the size of the last one, which is about
    ``max |Δπ| / √π``. If the arithmetic fails, π and β are the last finite ones.

    Examples
    --------
    >>> n, E, H = np.array([30.0, 10, 60]), np.ones((1, 3)), np.array([[1.0, -1, 0]])  # π_1 = π_2
    >>> response, curvature = lambda pi: (H @ pi, H), lambda pi, lam: np.zeros((3, 3))
    >>> cf.reference.constrained.fit(n, E, response, curvature, np.zeros((1, 0)), 1e-10, 100)[0].round(3)
    array([0.2, 0.2, 0.6])
    """
    with suppress(ValueError):
        if found := _by_scoring(n, E, response, X, tol, max_iter):
            return found
    return _by_newton(n, E, response, curvature, X, tol, max_iter)


@np.errstate(all="ignore")
def covariance(pi: _Array, n: _Array, E: _Array, H: _Array, X: _Array) -> _Array:
    """cov(β) = (X'S⁻¹X)⁻¹, with S = H V(π) H' at the estimate; NaN if it cannot be computed.

    Examples
    --------
    >>> n, H = np.array([20.0, 80]), np.array([[1.0, 0]])  # β = π_1
    >>> cf.reference.constrained.covariance(n / 100, n, np.ones((1, 2)), H, np.eye(1)).round(4)
    array([[0.0016]])
    """
    H, v = _centred(H, pi, E), X.shape[1]
    with suppress(np.linalg.LinAlgError):
        return _weighted(H * pi / (E.T @ (E @ n)) @ H.T, X, np.vstack([np.zeros(X.shape), -np.eye(v)]))[1]
    return np.full((v, v), np.nan)
