"""Covariance matrices that are formed in full only on request."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from catfit._types import Array


class Covariance(Protocol):
    """What `Estimates` asks of a covariance matrix V."""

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
        return np.asarray(((self.outer @ self.inner) * self.outer).sum(axis=1)).ravel()

    def through(self, J: Any) -> "Sandwich":
        return Sandwich(self.inner, J if self.outer is None else J @ self.outer)

    def dense(self) -> Array:
        V = self.inner if self.outer is None else self.outer @ self.inner @ self.outer.T
        V = V.toarray() if sparse.issparse(V) else V
        return np.asarray((V + V.T) / 2)


@dataclass(frozen=True, eq=False)
class Deferred:
    """A matrix that is computed only if somebody asks for more than the values."""

    compute: Callable[[], Array]

    def diagonal(self) -> Array:
        return np.diag(self.compute()).copy()

    def through(self, J: Any) -> Sandwich:
        return Sandwich(self.compute(), J)

    def dense(self) -> Array:
        return self.compute().copy()


def block_diagonal(blocks: Array) -> sparse.csr_array:
    """A stack of blocks along the diagonal."""
    count, rows, columns = blocks.shape
    index = np.arange(count + 1)
    return sparse.bsr_array((blocks, index[:-1], index), shape=(count * rows, count * columns)).tocsr()
