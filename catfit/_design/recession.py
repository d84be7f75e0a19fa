"""Directions along which a likelihood does not fall, and the parameters that they leave undetermined."""

import numpy as np
from scipy import sparse

from catfit._errors import CatfitError
from catfit._types import Array


def null_space(gram: Array, inverse: Array, kept: Array) -> Array:
    """A basis of the null space of X'X, from its inverse on the kept columns. Rounding error is made 0."""
    free = np.eye(len(gram))[:, ~kept] - inverse @ gram[:, ~kept]
    size = np.abs(free) * np.sqrt(np.maximum(np.diag(gram), 0))[:, None]
    return np.where(~kept[:, None] | (size > 1e-7 * size.max(axis=0, initial=0)), free, 0)


def moves(rows: Array, free: Array) -> Array:
    """How each row changes along each free direction, with rounding error made 0."""
    change = rows @ free
    return np.where(np.abs(change) > 1e-8 * (np.abs(rows) @ np.abs(free)), change, 0)


def strictly_positive(A: Array) -> Array:
    """The largest set of rows that some c makes positive while Ac ≥ 0.

    Such c form a cone, so one linear program finds it: maximise Σ t subject to Ac ≥ t and 0 ≤ t ≤ 1.
    """
    from scipy.optimize import linprog

    if not A.any():
        return np.zeros(len(A), dtype=bool)
    A = A / np.maximum(np.abs(A).max(axis=0), 1e-300)
    A = A / np.maximum(np.abs(A).max(axis=1, keepdims=True), 1e-300)
    _, first, copy_of = np.unique(np.round(A, 11) + 0.0, axis=0, return_index=True, return_inverse=True)
    rows, width = len(first), A.shape[1]
    solution = linprog(
        np.r_[np.zeros(width), -np.ones(rows)],
        A_ub=sparse.hstack([sparse.csr_array(-A[first]), sparse.eye_array(rows)]),
        b_ub=np.zeros(rows),
        bounds=[(None, None)] * width + [(0, 1)] * rows,
    )
    if not solution.success:
        raise CatfitError(f"could not tell whether the estimates exist ({solution.message}). Simplify the model.")
    return np.asarray(solution.x[width:] > 0.5)[copy_of.ravel()]
