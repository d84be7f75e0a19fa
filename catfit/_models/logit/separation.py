"""Separation: directions in which the likelihood of a logit model rises for ever."""

import numpy as np

from catfit._design.recession import DEPENDENT, null_space
from catfit._inference.cone import Cone, spanned_by
from catfit._limits import check_size
from catfit._models.logit.layout import Layout, Observations
from catfit._models.logit.probabilities import require_no_crossing
from catfit._solvers import solvers
from catfit._types import Array

_FAR = 2.0  # a comparison on its way to infinity has passed this long before the iteration stops
_POINTING = 1e-3  # a comparison that the free part of θ raises by this much rises with it beyond rounding
_VAST = 1e6  # a linear predictor with this many times the variance of one observation rests on none
_SAMPLE = 256  # rows that show the size of the columns


def is_vast(layout: Layout, cov: Array, weights: Array) -> bool:
    return bool(np.max(np.diag(cov) * _scale(layout, len(weights) // _SAMPLE | 1) ** 2) * weights.min() > _VAST)


def _scale(layout: Layout, step: int = 1) -> Array:
    """The size of each parameter's column."""
    size = layout.weights(np.abs(layout.columns.matrix[::step]).max(axis=0)[None], np.ones(layout.q))[0]
    return np.where(size > 0, size, 1)


def separation(layout: Layout, data: Observations, theta: Array) -> Cone | None:
    """The directions that only perfectly predicted outcomes constrain; None if the estimate exists."""
    problem = layout.problem(data)
    eta, gram, far = layout.eta(problem.Z, theta), np.zeros((len(theta),) * 2), []
    for y in range(problem.q + 1):
        rows = np.flatnonzero(problem.y == y)
        check_size("entries", len(rows) * len(theta), "the check for separation needs a matrix of {} entries")
        for contrast in layout.comparisons(y):
            X, beyond = layout.weights(problem.Z[rows], contrast), eta[rows] @ contrast > _FAR
            gram += X[~beyond].T @ X[~beyond]
            far.append(X[beyond])
    free = null_space(gram, *solvers(layout.settings.backend).invert(gram, DEPENDENT))
    if not free.size:
        return None
    cone = spanned_by(free, _scale(layout))
    moves = cone.moves(np.vstack(far))
    # Usually the fit itself points the way, and nothing need be solved.
    moved = np.asarray(moves.any(axis=1))
    pointing = np.all(moves[moved] @ ((theta * cone.scale**2) @ cone.basis) > _POINTING)
    cone, _ = cone.narrowed(moves, moved if pointing else None)
    if not cone.basis.size:
        return None
    if layout.may_cross:  # the curves must be able to keep their order on the way
        gaps = np.vstack([cone.moves(rows) for rows in layout.gaps(problem.Z)])
        cone, rising = cone.narrowed(np.vstack([gaps, cone.bounds]))
        require_no_crossing((rising[: len(gaps)] | ~gaps.any(axis=1)).reshape(layout.q - 1, -1), data.keys)
    return cone
