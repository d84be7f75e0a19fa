"""Covariance matrices that are formed in full only on request."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from catfit._design.recession import moves
from catfit._errors import CatfitError
from catfit._solvers import solvers
from catfit._solvers.products import product
from catfit._types import Array

SINGULAR = 1e-15  # a pivot below this share of its diagonal entry is rounding error, not information


class Covariance(Protocol):
    """What inference asks of a covariance matrix V."""

    def diagonal(self) -> Array:
        """The variances."""

    def through(self, J: Any) -> "Covariance":
        """J V J', for a dense or sparse J."""

    def dense(self) -> Array:
        """V as a new array."""


@dataclass(frozen=True, eq=False)
class Sandwich:
    """``outer @ inner @ outer.T``, or just ``inner``. Either may be sparse."""

    inner: Any
    outer: Any = None

    def diagonal(self) -> Array:
        if self.outer is None:
            return np.array(self.inner.diagonal())
        return np.asarray((product(self.outer, self.inner) * self.outer).sum(axis=1)).ravel()

    def through(self, J: Any) -> "Sandwich":
        return Sandwich(self.inner, J if self.outer is None else J @ self.outer)

    def dense(self) -> Array:
        V = as_array(self.inner if self.outer is None else self.outer @ self.inner @ self.outer.T)
        return np.asarray((V + V.T) / 2)


@dataclass(frozen=True, eq=False)
class Deferred:
    """The covariance of ``outer`` times some values, computed only if somebody asks for more than the values."""

    compute: Callable[[], Array]
    outer: Any = None

    def diagonal(self) -> Array:
        return Sandwich(self.compute(), self.outer).diagonal()

    def through(self, J: Any) -> "Deferred":
        return Deferred(self.compute, J if self.outer is None else J @ self.outer)

    def dense(self) -> Array:
        return Sandwich(self.compute(), self.outer).dense()


@dataclass(frozen=True, eq=False)
class Mapped:
    """J V J' that remembers V, so that what cancels in it can be told from what is small."""

    source: Covariance
    J: Any

    def diagonal(self) -> Array:
        return self.source.through(self.J).diagonal()

    def through(self, J: Any) -> Covariance:
        return self.source.through(J @ self.J)

    def dense(self) -> Array:
        return self.source.through(self.J).dense()


@dataclass(frozen=True, eq=False)
class PartlyKnown:
    """A covariance that is NaN for just those combinations that move along a column of ``lost``."""

    known: Covariance
    lost: Any

    @property
    def _unknown(self) -> Array:
        return np.asarray(abs(self.lost).sum(axis=1) > 0)

    def diagonal(self) -> Array:
        return np.where(self._unknown, np.nan, self.known.diagonal())

    def through(self, J: Any) -> "PartlyKnown":
        return PartlyKnown(self.known.through(J), moves(J, self.lost))

    def dense(self) -> Array:
        return np.where(self._unknown[:, None] | self._unknown, np.nan, self.known.dense())


def magnitudes(cov: Covariance) -> Array:
    """What each standard error would be if nothing cancelled."""
    if isinstance(cov, Mapped):
        return np.asarray(abs(cov.J) @ magnitudes(cov.source))
    return np.asarray(np.sqrt(np.fmax(np.abs(cov.diagonal()), 0)))  # a variance of NaN stays out of other rows


def as_array(matrix: Any) -> Array:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def block_diagonal(blocks: Array) -> sparse.csr_array:
    """A stack of blocks along the diagonal."""
    count, rows, columns = blocks.shape
    index = np.arange(count + 1)
    return sparse.bsr_array((blocks, index[:-1], index), shape=(count * rows, count * columns)).tocsr()


def checked_inverse(information: Array, backend: str, overwrite: bool = False) -> Array:
    cov, kept = solvers(backend).invert(information, SINGULAR, overwrite)
    if not kept.all():
        raise CatfitError(
            "the information matrix is singular in floating point, so there are no standard errors. The fitted "
            "counts span too many orders of magnitude: merge rare levels, or simplify the model."
        )
    return cov
