"""The second-order correction of Rao and Scott (1984), as the F test of Thomas and Rao (1987).

A matrix of design effects Δ is held as ``effects``: a matrix E such that E'E has the roots of Δ. In the tests of fit,
``root`` is that of the counts n, and all cells are fitted as positive by the counts m.
"""

import numpy as np
from scipy import linalg, sparse

from catfit._design.rank import TINY
from catfit._errors import warn
from catfit._inference.cone import null_basis
from catfit._inference.outcome import Test, f_test
from catfit._types import Array

_DEPENDENT = 1e-9  # a singular value below this, of columns of unit length, is rounding error
_NO_EFFECT = 1e-14  # design effects with a smaller sum are rounding error
_PINNED = 1e-12  # a root of a covariance matrix below this, on the scale of its parameters' errors, is zero


def rao_scott(statistic: float, effects: Array, d: float, method: str) -> Test:
    """F = T / tr Δ, on k = (tr Δ)² / tr(ΔΔ) and k d degrees of freedom. With no effects, there is nothing to test."""
    method = f"rao-scott {method}"
    if not effects.size:
        return f_test(0, 0, d, method)
    gram = effects @ effects.T if len(effects) < effects.shape[1] else effects.T @ effects
    if (trace := float(np.trace(gram))) < _NO_EFFECT:
        warn("the clusters do not vary in what is tested, so there is no design-based test. Is it part of the design?")
        trace = np.nan
    k = trace**2 / float(np.sum(gram**2) + TINY)
    return f_test(statistic / trace, k, k * d, method)


def span_of(W: Array, lengths: Array | None = None) -> Array:
    """An orthonormal basis for some columns, which had these lengths before anything cancelled."""
    lengths = np.linalg.norm(W, axis=0) if lengths is None else lengths
    U, sizes, _ = np.linalg.svd(W / np.maximum(lengths, TINY), full_matrices=False)
    return np.asarray(U[:, sizes > _DEPENDENT])


def within_populations(A: Array, weights: Array, population: Array) -> Array:
    """Whitened rows without their part along the total of each population. Cells of population -1 have no total."""
    own = np.flatnonzero(population >= 0)
    if not own.size:
        return A
    shares = weights[own] / np.bincount(population[own], weights[own])[population[own]]
    totals = sparse.csr_array((np.sqrt(shares), (own, population[own])), (len(weights), population.max() + 1))
    return np.asarray(A - (totals @ (totals.T @ A.T)).T)


def _zero_on(empty: Array, X: Array, population: Array) -> tuple[Array, Array] | None:
    """The combinations of X and the totals that are 0 on the empty cells; None if the rows there are dependent.

    The first empty cell of a population uses up its total.
    """
    X, rows = X / np.maximum(np.abs(X).max(axis=0, initial=0), TINY), empty.copy()
    spent, first = np.unique(population[empty], return_index=True)
    anchors = np.flatnonzero(empty)[first][spent >= 0]
    shift = np.zeros((population.max() + 2, X.shape[1]))
    shift[population[anchors]], rows[anchors] = X[anchors], False
    X = X - shift[population]
    rest = null_basis(X[rows])
    if rest.shape[1] + rows.sum() > X.shape[1]:
        return None
    return X @ rest, np.where(np.isin(population, spent), -1, population)


def fit_effects(root: Array, n: Array, m: Array, X: Array, population: Array | None = None) -> Array:
    """Δ = n [D⁻¹ - X (X'DX)⁻¹ X'] V, for the Jacobian X of log m with a further column for each population."""
    population, lengths = np.full(len(n), -1) if population is None else population, None
    if not n.all():
        if (fewer := _zero_on(n == 0, X, population)) is None:
            n = m
        else:
            (X, population), lengths = fewer, np.full(fewer[0].shape[1], np.sqrt(n[n > 0].min()))
    root, X, population, n = root[:, n > 0], X[n > 0], population[n > 0], n[n > 0]
    W = np.sqrt(n)[:, None] * X
    lengths = np.maximum(np.linalg.norm(W, axis=0), 0 if lengths is None else lengths)
    A, Q = (
        within_populations(root / np.sqrt(n), n, population),
        span_of(within_populations(W.T, n, population).T, lengths),
    )
    return np.asarray(A - A @ Q @ Q.T)


def constraint_effects(root: Array, n: Array, m: Array, C: Array) -> Array:
    """The same from the columns C that span what is orthogonal to X, which suits a model of few constraints."""
    C = span_of(C)
    if not n.all() and null_basis(C[n > 0]).size:
        n = m
    scale = n[n > 0] ** -0.5
    return np.asarray(root[:, n > 0] * scale @ np.linalg.qr(C[n > 0] * scale[:, None])[0])


def beyond(K: Array, cov: Array) -> Array:
    """Independent rows L with LK = 0, on the scale of the parameters that have this covariance."""
    scale = np.sqrt(np.maximum(np.diag(cov), 0))
    scale[scale == 0] = scale.max() or 1
    return np.asarray(linalg.null_space(span_of(K / scale[:, None]).T).T / scale)


def nested_effects(root: Array, inverse: Array, L: Array) -> Array:
    """Δ = (L I⁻¹ L')⁻¹ L Cov L' (Lumley and Scott 2014), from the root of Cov and the ``inverse`` of I."""
    roots, vectors = np.linalg.eigh(L @ inverse @ L.T)
    return np.asarray(root @ L.T @ vectors[:, roots > _PINNED] / np.sqrt(roots[roots > _PINNED]))
