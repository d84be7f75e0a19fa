"""Directions along which a likelihood does not fall, and the outcomes that vanish along them."""

from typing import Any

import numpy as np
from scipy import sparse

from catfit._errors import CatfitError
from catfit._types import Array

DEPENDENT = 1e-10  # a pivot of X'X below this share of its diagonal entry marks a combination of earlier columns
_STRAY = 1e-7  # an entry of a null vector below this share of its largest, in units of the columns, is rounding error
_CANCELLED = 1e-8  # a sum below this share of the sizes of its terms is zero
_DIGITS = 11  # rows of unit size that agree in this many decimals are copies
_PROOF_STEPS = 15  # Newton steps in which to prove the answer without a linear program
_RANK = 1e-9  # a singular value below this share of the largest is rounding error
_MARGIN = 1e-6  # a row above this share of the largest is positive beyond rounding


def null_space(gram: Array, inverse: Array, kept: Array) -> Array:
    """A basis of the null space of X'X, from its inverse on the kept columns. Rounding error is made 0."""
    free = np.eye(len(gram))[:, ~kept] - inverse @ gram[:, ~kept]
    size = np.abs(free) * np.sqrt(np.maximum(np.diag(gram), 0))[:, None]
    return np.where(~kept[:, None] | (size > _STRAY * size.max(axis=0, initial=0)), free, 0)


def moves(rows: Any, free: Any, noise: float = _CANCELLED) -> Any:
    """How each row changes along each free direction, with rounding error made 0. Either may be sparse."""
    change = rows @ free
    return change * (abs(change) > noise * (abs(rows) @ abs(free)))


def distinct_rows(A: Array) -> tuple[Array, Array]:
    """The first of each set of equal rows of unit size, and the set of every row."""
    _, first, copy_of = np.unique(np.round(A, _DIGITS) + 0.0, axis=0, return_index=True, return_inverse=True)
    return first, copy_of.ravel()


def strictly_positive(A: Array) -> Array:
    """The largest set of rows that some c makes positive while Ac ≥ 0."""
    found = np.asarray(A.any(axis=1))
    if found.any():
        A = A[found][:, A.any(axis=0)]
        A = A / np.abs(A).max(axis=0)
        A = A / np.abs(A).max(axis=1, keepdims=True)
        first, copy_of = distinct_rows(A)
        verdict = _all_or_none(A[first])
        found[found] = _by_program(A[first])[copy_of] if verdict is None else verdict
    return found


def _all_or_none(A: Array) -> bool | None:
    """Try for a proof that all rows can be positive, or none, by Newton's method on Σ exp(-Ac).

    The normal equations of a step say A'y = 0 for y = exp(-Ac) (1 - step). If y is positive, no row can be.
    """
    height = np.zeros(len(A))
    for _ in range(_PROOF_STEPS):
        root = np.exp((height.min() - height) / 2)
        if root.min() ** 2 < _MARGIN:
            break
        step = A @ np.linalg.lstsq(A * root[:, None], root, _RANK)[0]
        if step.max() < 1 / 2:
            return False
        height += step
        if height.min() > _MARGIN * height.max():
            return True
    return None


def _by_program(A: Array) -> Array:
    """The c with Ac ≥ 0 form a cone, so one linear program will do: maximise Σ t subject to Ac ≥ t, 0 ≤ t ≤ 1."""
    from scipy.optimize import linprog

    rows, width = A.shape
    solution = linprog(
        np.r_[np.zeros(width), -np.ones(rows)],
        A_ub=sparse.hstack([sparse.csr_array(-A), sparse.eye_array(rows)]),
        b_ub=np.zeros(rows),
        bounds=[(None, None)] * width + [(0, 1)] * rows,
    )
    if not solution.success:
        raise CatfitError(f"could not tell whether the estimates exist ({solution.message}). Simplify the model.")
    return np.asarray(solution.x[width:] > 1 / 2)
