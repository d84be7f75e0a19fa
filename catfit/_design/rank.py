"""Aliased columns, and a well-conditioned basis for the others."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from catfit._solvers.products import product
from catfit._types import Array

_SAMPLE = 400  # spare rows in the subset that usually proves a design to be sound
_SOUND = 1e-3  # the share of a column's square sum that earlier columns must leave unexplained
_ALIASED = 1e-11  # the share of a column's length below which it is a combination of earlier ones
_SPANNED = 1e-9  # the same share, for columns that carry rounding error of their own
_STRAY = 1e-9  # an entry of a null vector below this share of its largest, in units of the columns, is rounding error
_EXTREME = 1e100  # a square sum beyond this, or below its inverse, could overflow in X'WX
TINY = 1e-300  # stands in for a length of zero, to divide by


@dataclass(frozen=True, eq=False)
class Basis:
    """``matrix`` is ``X @ back``, so ``back`` turns its coefficients into those of X.

    The rows of ``back`` are zero but for the ``kept`` columns, and ``X @ null`` is zero.
    """

    matrix: Array
    kept: Array
    back: Array
    null: Array

    def copied(self, copies: int) -> "Basis":
        """The same for a design in which each of several functions has its own copy of the columns."""
        if copies == 1:
            return self
        kept = np.add.outer(len(self.back) * np.arange(copies), self.kept).ravel()
        return Basis(self.matrix, kept, np.kron(np.eye(copies), self.back), np.kron(np.eye(copies), self.null))


def _sound(X: Array) -> bool:
    with np.errstate(all="ignore"):
        gram = product(X.T, X)
        squares = np.diag(gram)
        if not np.all((squares > 1 / _EXTREME) & (squares < _EXTREME)):
            return False
        factor, failed = linalg.lapack.dpotrf(gram)
        return not failed and bool(np.all(np.diag(factor) ** 2 > _SOUND * squares))


def independent_columns(X: Array, tol: float = _ALIASED) -> Array:
    """The columns that are no combination of earlier ones, by Gram-Schmidt in their given order."""
    X = X / np.maximum(np.abs(X).max(axis=0, initial=0), TINY)
    R = np.asarray(np.linalg.qr(X, mode="r")) if X.shape[0] > X.shape[1] else X
    Q = np.empty((min(R.shape), len(R)))
    kept: list[int] = []
    for j, column in enumerate(R.T):
        done = Q[: len(kept)]
        rest = column - done.T @ (done @ column)
        rest -= done.T @ (done @ rest)
        if len(kept) < len(Q) and np.linalg.norm(rest) > tol * np.linalg.norm(column):
            Q[len(kept)] = rest / np.linalg.norm(rest)
            kept.append(j)
    return np.array(kept, dtype=np.int64)


def basis(X: Array) -> Basis:
    """X itself if its normal equations lose few digits, else an orthogonal basis of its columns."""
    rows, width = X.shape
    step = rows // (_SAMPLE + 4 * width)
    if width == 0 or (step > 1 and _sound(X[:: step | 1])) or _sound(X):
        return Basis(X, np.arange(width), np.eye(width), np.zeros((width, 0)))
    kept = independent_columns(X)
    scale = np.abs(X[:, kept]).max(axis=0, initial=0)
    Q, R = np.linalg.qr(X[:, kept] / scale)
    size = np.sign(np.diag(R)) * np.sqrt(rows)  # a first column of ones stays one
    back = np.eye(width)[:, kept] @ (linalg.solve_triangular(R, np.diag(size)) / scale[:, None])
    dropped = np.setdiff1d(np.arange(width), kept)
    null = np.eye(width)[:, dropped] - back @ (Q.T @ X[:, dropped] / size[:, None])
    share = np.abs(null) * np.abs(X).max(axis=0)[:, None]
    null[kept] *= share[kept] > _STRAY * share.max(axis=0)  # the rest is rounding error
    return Basis(Q * size, kept, back, null)


def spans(larger: Array, smaller: Array, tol: float = _SPANNED) -> bool:
    """Whether every column of ``smaller`` is a combination of those of ``larger``."""
    return bool(np.all(independent_columns(np.hstack([larger, smaller]), tol) < larger.shape[1]))
