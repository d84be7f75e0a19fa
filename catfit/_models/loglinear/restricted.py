"""The covariance of the multiplicative parameters under their restrictions, and the directions left open."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from catfit._design.rank import TINY
from catfit._design.recession import moves
from catfit._errors import CatfitError
from catfit._lazy import cached_property
from catfit._models.loglinear.scores import Scores, margin
from catfit._types import Array

DEPENDENT = 1e-11  # a root of a correlation matrix below this is zero
_STRAY = 1e-6  # a parameter that moves by less, in directions of unit length and in units of its information, is fixed
_TAKEN_UP = (
    "the cells do not determine the scores: a level is empty, or the other terms already take up the association. "
    "Drop empty levels, lower the rank, or remove a term."
)


def cleaned(directions: Array, units: Array) -> Array:
    """With zeros in the rows that are rounding error."""
    return np.asarray(directions * (np.linalg.norm(directions, axis=1) > _STRAY * units)[:, None])


@dataclass(frozen=True, eq=False)
class Restricted:
    """θ at the counts m, with the information F that the log-linear terms leave, and its diagonal without them.

    The restrictions R only choose among θ with the same fit. So P = (F + R'R)⁻ gives the covariance
    P - P R'R P, and P R' takes a change in the restrictions to one in θ. The ``idle`` parameters are held. A root of
    F + R'R below ``tol``, with that diagonal scaled to 1, leaves a direction open; at least ``least`` do.
    """

    layout: Scores
    theta: Array
    m: Array
    information: Array
    diagonal: Array
    idle: Array
    tol: float
    least: int = 0

    @cached_property
    def units(self) -> Array:
        """The scale on which each parameter is measured; zero for an idle one."""
        usual = self.diagonal.max() or 1
        return np.asarray(np.where(self.diagonal > self.tol**2 * usual, self.diagonal, usual) ** -0.5 * ~self.idle)

    @cached_property
    def _restrictions(self) -> tuple[Array, list[Array]]:
        """The scaled rows of R; and the slopes of the first ones in the counts, if the weights are estimates."""
        layout, rows, slopes, share = self.layout, [], [], np.full(self.m.shape, 1 / self.m.sum())
        weights = [layout.weights(axis, self.m) for axis in range(self.m.ndim)]
        for axis, g, places, slope in layout.restrictions(self.theta):
            if not np.count_nonzero(self.idle[places]):
                row = np.bincount(places.ravel(), (slope * weights[axis]).ravel(), layout.size) * self.units
                length = max(float(np.sqrt(row @ row)), TINY)
                rows.append(row / length)
                if layout.weighting == "marginal":
                    slopes.append(share * layout.spread((g - weights[axis] @ g) / length, axis))
        rows += [np.arange(layout.size) == place for place in layout.anchors(self.theta) if not self.idle[place]]
        return np.array(rows, dtype=float).reshape(-1, layout.size), slopes

    @cached_property
    def _parts(self) -> tuple[Array, Array]:
        """P and the open directions, both scaled."""
        R, live = self._restrictions[0], np.flatnonzero(~self.idle)
        F = self.information * self.units * self.units[:, None]
        roots, vectors = np.linalg.eigh((F + R.T @ R)[live[:, None], live])
        V, null = np.zeros((len(F), len(live))), max(self.least, int(roots.searchsorted(self.tol)))  # the roots rise
        V[live] = vectors
        return V[:, null:] / roots[null:] @ V[:, null:].T, V[:, :null]

    @cached_property
    def open(self) -> Array:
        """Directions that keep the fit and the restrictions. They are mixed, so that no entry is small by chance."""
        null = self._parts[1]
        if not null.size:
            return null
        null = null @ np.linalg.qr(np.random.default_rng(1959).normal(size=(null.shape[1],) * 2))[0]
        return np.asarray(cleaned(null, np.ones(1)) * self.units[:, None])

    @cached_property
    def basis(self) -> Array:
        """Directions that keep the restrictions and span all changes in the fit."""
        held = np.vstack([self._restrictions[0], self._parts[1].T, np.eye(len(self.idle))[self.idle]])
        return np.asarray(linalg.null_space(held, self.tol) * self.units[:, None])

    @cached_property
    def weights(self) -> tuple[Array, Array]:
        """K and tables H, such that estimated weights move θ by K Σ H δm."""
        R, slopes = self._restrictions
        K = -self._parts[0] @ R[: len(slopes)].T * self.units[:, None]
        return K, np.reshape(slopes, (len(slopes), *self.m.shape))

    @cached_property
    def cov(self) -> Array:
        """The weights are fitted margins, so their estimates are independent of those made with the weights fixed."""
        P, R, (K, H) = self._parts[0], self._restrictions[0], self.weights
        H = H.reshape(len(H), self.m.size)
        return np.asarray(
            (P - (R @ P).T @ (R @ P)) * self.units * self.units[:, None] + K @ (H * self.m.ravel() @ H.T) @ K.T
        )


class Reach(NamedTuple):
    """What some cells determine of θ, whatever its value."""

    rank: int
    blank: Array  # the parameters that act on no cell, beyond what the log-linear terms take up
    undetermined: Array  # those, as reported, that can move without changing the fit


def reach(layout: Scores, weights: Array, absorbed: Callable[[Array, Array], tuple[Array, Array]]) -> Reach:
    """From the information at arbitrary θ, on the cells of weight 1. Only terms with layers may be open in part."""
    none = np.zeros(layout.size, dtype=bool)
    if not all(margin(weights, (axis,)).all() for term in layout.terms for axis in term.scored):
        raise CatfitError(_TAKEN_UP)
    theta = layout.normalised(np.random.default_rng(1981).normal(size=layout.size), weights)
    F, diagonal = absorbed(theta, weights)
    blank = np.diag(F) <= DEPENDENT * diagonal
    if any(blank[phi].all() for phi in layout.phi):
        raise CatfitError(_TAKEN_UP)
    for phi in layout.phi:  # a blank layer must not fix the scale, and its φ is nowhere in F
        theta[phi[blank[phi]]] = 0
    directions = Restricted(layout, theta, weights, F, diagonal, none, DEPENDENT).open
    J = layout.reported(theta, blank)[1]
    undetermined = np.asarray((directions if J is None else moves(J, directions)).any(axis=1))
    for term, phi, sets in zip(layout.terms, layout.phi, layout.sets):
        if not term.layered and any(undetermined[places].any() for places in (phi, *sets)):
            raise CatfitError(_TAKEN_UP)
    return Reach(layout.free - directions.shape[1], blank & layout.layered, undetermined)
