"""Directions along which a likelihood does not fall, and the outcomes that vanish along them."""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from catfit._errors import CatfitError
from catfit._types import Array

DEPENDENT = 1e-10  # a pivot of X'X below this share of its diagonal entry marks a combination of earlier columns
_ABSENT = 1e-9  # a column shorter than this share of its largest entry elsewhere is zero in these rows
_STRAY = 1e-9  # a weight below this, in a relation between columns of unit length, is rounding error
_CANCELLED = 1e-8  # a sum below this share of the sizes of its terms is zero
_DIGITS = 11  # rows of unit size that agree in this many decimals are copies
_PROOF_STEPS = 15  # Newton steps in which to prove the answer without a linear program
_RANK = 1e-9  # a singular value below this share of the largest is rounding error
_MARGIN = 1e-6  # a row above this share of the largest is positive beyond rounding


def dependence(gram: Array, sizes: Array) -> tuple[Array, Array]:
    """From X'X and the sizes of the columns: independent columns that span X, and a basis of its null space.

    Cholesky's method must pivot here. Taken in order, the columns on the cells of a sparse table can be so ill
    conditioned that rounding error passes for a pivot. In the basis, rounding error is made 0.
    """
    lengths = np.where(np.diag(gram) > (_ABSENT * sizes) ** 2, np.sqrt(np.abs(np.diag(gram))), np.inf)
    R, order, rank, _ = linalg.lapack.dpstrf(gram / lengths / lengths[:, None], tol=DEPENDENT, overwrite_a=True)
    kept, others = np.split(order - 1, [rank])
    free = np.zeros((len(gram), len(others)))
    weights = linalg.solve_triangular(R[:rank, :rank], R[:rank, rank:]) * np.isfinite(lengths[others])
    free[kept] = -weights * (np.abs(weights) > _STRAY) / lengths[kept, None] * np.nan_to_num(lengths[others], posinf=0)
    free[others] = np.eye(len(others))
    return np.sort(kept), free


def moves(rows: Any, free: Any, noise: float = _CANCELLED) -> Any:
    """How each row changes along each free direction, with rounding error made 0. Either may be sparse."""
    change = rows @ free
    return change * (abs(change) > noise * (abs(rows) @ abs(free)))


def distinct_rows(A: Array) -> tuple[Array, Array]:
    """The first of each set of equal rows of unit size, and the set of every row."""
    rounded = np.ascontiguousarray(np.round(A, _DIGITS) + 0.0) if A.size else np.zeros((len(A), 1))
    keys = rounded.view(f"S{rounded.shape[1] * rounded.itemsize}")[:, 0]  # which sort far more quickly than rows
    _, first, copy_of = np.unique(keys, return_index=True, return_inverse=True)
    return first, copy_of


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
