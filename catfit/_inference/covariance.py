"""Covariance matrices that are formed in full only on request."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from catfit._design.recession import moves
from catfit._errors import CatfitError
from catfit._lazy import cached_property
from catfit._solvers import solvers
from catfit._solvers.matrices import as_array, forms
from catfit._types import Array

SINGULAR = 1e-15  # a pivot below this share of its diagonal entry is rounding error, not information
_PANEL_ENTRIES = 1 << 20  # of the rows of a Jacobian that are held at once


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
    """``outer @ inner @ outer.T``, or just ``inner``. Either may be sparse, and ``outer`` a `LowRank`."""

    inner: Any
    outer: Any = None

    def diagonal(self) -> Array:
        if self.outer is None:
            return np.array(self.inner.diagonal())
        return forms(self.outer, self.inner)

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


@dataclass(frozen=True, eq=False)
class ByPanel:
    """``outer`` J V J' ``outer``', where J has too many rows to hold. ``rows`` gives some, ``step`` at a time."""

    source: Covariance
    rows: Callable[[Array], Any]
    shape: tuple[int, int]
    step: int
    quick: Callable[[], Array] | None  # a quicker way to the diagonal of J V J'
    outer: Any = None

    def _combined(self, C: Any) -> Array:
        """C J."""
        C, total = sparse.csc_array(C), np.zeros((C.shape[0], self.shape[1]))
        used = np.flatnonzero(np.diff(C.indptr))
        for some in np.split(used, range(self.step, len(used), self.step)) if used.size else ():
            part = sparse.csr_array(C[:, some])
            touched = np.flatnonzero(np.diff(part.indptr))
            total[touched] += as_array(part[touched] @ self.rows(some))
        return total

    @cached_property
    def _variances(self) -> Array:
        if self.outer is None and self.quick is not None:
            return self.quick()
        if self.outer is None:
            panels = map(self.rows, np.split(np.arange(self.shape[0]), range(self.step, self.shape[0], self.step)))
        else:
            C, step = sparse.csr_array(self.outer), _PANEL_ENTRIES // (self.shape[1] + 1) + 1
            panels = map(self._combined, (C[first : first + step] for first in range(0, C.shape[0], step)))
        return np.concatenate([self.source.through(J).diagonal() for J in panels])

    def diagonal(self) -> Array:
        return self._variances.copy()

    def through(self, J: Any) -> "ByPanel":
        return replace(self, outer=J if self.outer is None else J @ self.outer)

    def dense(self) -> Array:
        return self.source.through(
            self._combined(sparse.eye_array(self.shape[0]) if self.outer is None else self.outer)
        ).dense()


def magnitudes(cov: Covariance) -> Array:
    """What each standard error would be if nothing cancelled."""
    if isinstance(cov, Mapped):
        return np.asarray(abs(cov.J) @ magnitudes(cov.source))
    return np.asarray(np.sqrt(np.fmax(np.abs(cov.diagonal()), 0)))  # a variance of NaN stays out of other rows


def checked_inverse(
    information: Array, backend: str, overwrite: bool = False, blocks: Array | None = None, held: Any = False
) -> Array:
    """The columns that are ``held`` count as known, and get zeros."""
    cov, kept = solvers(backend).invert(
        information, np.where(held, 2, SINGULAR), overwrite, blocks
    )  # no pivot is so large
    if not np.all(kept | held):
        raise CatfitError(
            "the information matrix is singular in floating point, so there are no standard errors. The fitted "
            "counts span too many orders of magnitude: merge rare levels, or simplify the model."
        )
    return cov
