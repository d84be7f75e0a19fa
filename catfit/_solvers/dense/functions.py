"""Models of response functions: weighted least squares, and maximum likelihood."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg, sparse

import catfit.reference as reference
from catfit._solvers.contingency import on_path
from catfit._solvers.dense.algebra import allow, full_design, kept_columns, plain_arithmetic
from catfit._solvers.problems import (
    Constrained,
    Control,
    Degenerate,
    Linear,
    LinearDesign,
    Progress,
    Restriction,
    Samples,
    Step,
)
from catfit._types import Array
from catfit.reference import gsk

_PIVOT_OF_VARIANCE = 1e-11  # a function left with less of its variance depends on the others
_PIVOT_OF_MAGNITUDE = 1e-14  # a variance below this much of the terms that cancel in it is zero


def _steps(steps: Sequence[Step]) -> list[tuple[str, Any]]:
    return [(kind, value.toarray() if sparse.issparse(value) else on_path(value, "reference")) for kind, value in steps]


def _functions(steps: Sequence[tuple[str, Any]], p: Array) -> tuple[Array, Array]:
    F, H = gsk.functions(steps, p)
    defined = np.isfinite(F).all() and np.isfinite(H).all()
    return (F, H) if defined else (F * np.nan, H * np.nan)


def _populations(samples: Samples, row: Array) -> list[Array]:
    return np.split(row, np.cumsum(samples.sizes)[:-1])


def _proportions(samples: Samples, row: Array) -> Array:
    return np.concatenate([n / n.sum() for n in _populations(samples, row)])


def _check_block(S: Array, magnitude: Array, group: int, row: int) -> None:
    if not np.isfinite(S).all():
        raise Degenerate(True, group, row, 0)
    kept = kept_columns(S, np.maximum(_PIVOT_OF_VARIANCE * np.diag(S), _PIVOT_OF_MAGNITUDE * magnitude))
    if not kept.all():
        raise Degenerate(False, group, row, int(np.argmin(kept)))


@plain_arithmetic()
def linearise(steps: Sequence[Step], x: Array) -> tuple[Array, Array]:
    allow(x.shape[1] ** 2)
    dense = _steps(steps)
    F, H = zip(*(_functions(dense, row) for row in x))
    return np.array(F), np.array(H)


@plain_arithmetic()
def functions(samples: Samples) -> tuple[Array, Array]:
    F, H = linearise(samples.steps, np.array([_proportions(samples, row) for row in samples.counts]))
    V = (gsk.multinomial_covariance(_populations(samples, row)) for row in samples.counts)
    return F, np.array([gsk.function_covariance(H_i, V_i) for H_i, V_i in zip(H, V)])


@plain_arithmetic()
def wls(groups: Sequence[Samples], design: LinearDesign) -> Linear:
    allow(sum(samples.counts.size for samples in groups) ** 2)
    F, H, populations = [], [], []
    for g, samples in enumerate(groups):
        steps = _steps(samples.steps)
        for i, row in enumerate(samples.counts):
            counts = _populations(samples, row)
            F_i, H_i = _functions(steps, _proportions(samples, row))
            magnitude = H_i**2 @ np.concatenate([n / n.sum() ** 2 for n in counts])
            _check_block(gsk.function_covariance(H_i, gsk.multinomial_covariance(counts)), magnitude, g, i)
            F.append(F_i)
            H.append(H_i)
            populations += counts
    S = gsk.function_covariance(linalg.block_diag(*H), gsk.multinomial_covariance(populations))
    return Linear(*gsk.fit(np.concatenate(F), S, full_design(design)))


def wls_many(groups: Sequence[Samples], design: LinearDesign) -> tuple[Array, Array]:
    replicates = len(groups[0].counts)
    beta, chi2 = np.full((replicates, design.Z.shape[1] * design.copies), np.nan), np.full(replicates, np.nan)
    for b in range(replicates):
        try:
            beta[b], _, chi2[b] = wls([g._replace(counts=g.counts[b]) for g in groups], design)
        except Degenerate:
            continue
    return beta, chi2


@plain_arithmetic()
def gls(F: Array, S: Array, design: LinearDesign) -> Linear:
    allow(F.size**2)
    for i, block in enumerate(S):
        _check_block(block, np.diag(block), 0, i)
    return Linear(*gsk.fit(F.ravel(), linalg.block_diag(*S), full_design(design)))


def _mixed(X: Array, groups: Sequence[Samples], mixing: Sequence[Array | None]) -> Array:
    blocks = [np.eye(g.q) if N is None else N for g, N in zip(groups, mixing) for _ in g.counts]
    rows = np.split(X, np.cumsum([N.shape[1] for N in blocks])[:-1])
    return np.vstack([N @ x for N, x in zip(blocks, rows)])


@plain_arithmetic()
def constrained(
    groups: Sequence[Samples], design: LinearDesign, control: Control, restriction: Restriction | None = None
) -> Constrained:
    X = full_design(design) if restriction is None else _mixed(full_design(design), groups, restriction.mixing)
    fixed = np.full(X.shape[1], np.nan) if restriction is None else restriction.fixed
    free, beta, cov = np.isnan(fixed), np.nan_to_num(fixed), np.zeros((len(fixed), len(fixed)))
    offset, X = X @ beta, X[:, free]
    n = np.concatenate([samples.counts.ravel() for samples in groups])
    allow(n.size**2)
    rows = [(samples, _steps(samples.steps)) for samples in groups for _ in samples.counts]
    cell_ends = np.cumsum([sum(samples.sizes) for samples, _ in rows])[:-1]
    function_ends = np.cumsum([samples.q for samples, _ in rows])[:-1]
    E = linalg.block_diag(*(np.ones(size) for samples, _ in rows for size in samples.sizes))

    def response(pi: Array) -> tuple[Array, Array]:
        F, H = zip(*(_functions(steps, p) for (_, steps), p in zip(rows, np.split(pi, cell_ends))))
        return np.concatenate(F) - offset, linalg.block_diag(*H)

    def curvature(pi: Array, lam: Array) -> Array:
        parts = zip(rows, np.split(pi, cell_ends), np.split(lam, function_ends))
        return np.asarray(linalg.block_diag(*(reference.constrained.hessian(s, p, w) for (_, s), p, w in parts)))

    for g, samples in enumerate(groups):
        F = functions(samples._replace(counts=np.where(samples.counts > 0, samples.counts, n[n > 0].min() / 2)))[0]
        if np.isnan(F).any():
            raise Degenerate(True, g, int(np.argmax(np.isnan(F[:, 0]))), 0)
    pi, beta[free], converged, n_iter, gap = reference.constrained.fit(n, E, response, curvature, X, *control)
    cov[np.ix_(free, free)] = reference.constrained.covariance(pi, n, E, response(pi)[1], X)
    parts = np.split(pi, np.cumsum([samples.counts.size for samples in groups])[:-1])
    shaped = [part.reshape(samples.counts.shape) for part, samples in zip(parts, groups)]
    return Constrained(shaped, beta, cov, Progress(converged, n_iter, gap))
