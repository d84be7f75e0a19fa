"""Aliased columns, and a well-conditioned basis for the others."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from catfit._design.recession import dependence
from catfit._lazy import cached_property
from catfit._solvers.matrices import as_array, repeated
from catfit._solvers.problems import Design
from catfit._solvers.products import product
from catfit._types import Array

_SAMPLE = 400  # spare rows in the subset that usually proves a design to be sound
_SOUND = 1e-3  # the share of a column's square sum that earlier columns must leave unexplained
_ALIASED = 1e-11  # the share of a column's length below which it is a combination of earlier ones
_SPANNED = 1e-9  # the same share, for columns that carry rounding error of their own
_LEFT_OVER = 1e-7  # a residual below this share of a sum of many columns is rounding error
_MANY_ENTRIES = 1 << 20  # sparse matrices with fewer are quicker to compare in full
STRAY = 1e-9  # an entry of a null vector below this share of its largest, in units of the columns, is rounding error
_GRID = 2.0**-12  # a change this small in the weights of columns of unit size leaves a basis well conditioned
EXTREME = 1e100  # a square sum beyond this, or below its inverse, could overflow in X'WX
TINY = 1e-300  # stands in for a length of zero, to divide by


@dataclass(frozen=True, eq=False)
class Basis:
    """``matrix`` is ``X @ back``, so ``back`` turns its coefficients into those of X.

    The rows of ``back`` are zero but for the ``kept`` columns, and ``X @ null`` is zero. With codes, ``back``
    is a `LowRank`.
    """

    matrix: Design
    kept: Array
    back: Any
    null: Array

    @cached_property
    def plain(self) -> bool:
        """Whether these are the columns of X."""
        if not isinstance(back := self.back, np.ndarray):
            return False
        return bool(len(back) == back.shape[1] == np.count_nonzero(back) == back.diagonal().tolist().count(1))

    def rows(self, X: Design) -> Design:
        """Other rows of X in this basis."""
        return X if self.plain else X @ self.back

    def copied(self, copies: int) -> "Basis":
        """The same for a design in which each of several functions has its own copy of the columns."""
        if copies == 1:
            return self
        kept = np.add.outer(len(self.null) * np.arange(copies), self.kept).ravel()
        return Basis(self.matrix, kept, repeated(self.back, copies), repeated(self.null, copies))


def sample_step(rows: int, width: int) -> int:
    """An odd step between rows that are usually enough to judge a design."""
    return rows // (_SAMPLE + 4 * width) | 1


def _sound(X: Array) -> bool:
    with np.errstate(all="ignore"):
        gram = product(X.T, X)
        squares = gram.diagonal().tolist()
        if not all(1 / EXTREME < square < EXTREME for square in squares):
            return False
        factor, failed = linalg.lapack.dpotrf(gram)
        return not failed and all(r * r > _SOUND * square for r, square in zip(factor.diagonal().tolist(), squares))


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
    """X itself if its normal equations lose few digits, else a nearly orthogonal basis of its columns."""
    rows, width = X.shape
    step = sample_step(rows, width)
    if width == 0 or (step > 1 and _sound(X[::step])) or _sound(X):
        return Basis(X, np.arange(width), np.eye(width), np.zeros((width, 0)))
    kept = independent_columns(X)
    dropped = np.setdiff1d(np.arange(width), kept)
    scale = 2.0 ** np.ceil(np.log2(np.abs(X[:, kept]).max(axis=0, initial=0)))
    R = np.asarray(np.linalg.qr(np.hstack([X[:, kept] / scale, X[:, dropped]]), mode="r"))[: len(kept)]
    R, rest = np.hsplit(R, [len(kept)])
    weights = linalg.solve_triangular(R, np.diag(np.sign(np.diag(R)) * np.sqrt(rows)))  # ones stay ones
    # Rounded weights keep the products of whole numbers exact, and with them every tie and relation among the rows.
    back, null = np.zeros((width, len(kept))), np.eye(width)[:, dropped]
    back[kept] = np.round(weights / _GRID) * _GRID / scale[:, None]
    null[kept] = -linalg.solve_triangular(R, rest) / scale[:, None]
    share = np.abs(null) * np.abs(X).max(axis=0)[:, None]
    null[kept] *= share[kept] > STRAY * share.max(axis=0)  # the rest is rounding error
    return Basis(product(X, back), kept, back, null)


def spans(larger: Any, smaller: Any, tol: float = _SPANNED) -> bool:
    """Whether every column of ``smaller`` is a combination of those of ``larger``. Either may be sparse."""
    if not sparse.issparse(larger) or larger.shape[0] * (larger.shape[1] + smaller.shape[1]) < _MANY_ENTRIES:
        return bool(
            np.all(independent_columns(np.hstack([as_array(larger), as_array(smaller)]), tol) < larger.shape[1])
        )
    # They all are if a random combination of them is.
    sizes = np.maximum(as_array(abs(smaller).max(axis=0)), TINY)
    rest = member = smaller @ (np.random.default_rng(0).uniform(1, 2, len(sizes)) / sizes)
    gram = as_array(larger.T @ larger)
    kept = dependence(gram, np.zeros(len(gram)))[0]
    X, factor = larger[:, kept], linalg.cho_factor(gram[np.ix_(kept, kept)])
    for _ in range(2):  # the second pass regains the digits that X'X costs
        rest = rest - X @ linalg.cho_solve(factor, X.T @ rest)
    return bool(np.abs(rest).max() <= _LEFT_OVER * np.abs(member).max())
