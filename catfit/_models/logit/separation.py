"""Separation: directions in which the likelihood of a logit model rises for ever."""

import numpy as np

from catfit._inference.cone import Cone, null_basis, spanned_by
from catfit._limits import check_size
from catfit._models.logit.layout import Layout, Observations
from catfit._models.logit.probabilities import require_no_crossing
from catfit._models.samples import LOG_SCALES
from catfit._solvers import solvers
from catfit._solvers.problems import Choices, Control, Likelihood
from catfit._types import Array

_FAR = 2.0  # a comparison on its way to infinity has passed this long before the iteration stops
_POINTING = 1e-3  # a comparison that the free part of θ raises by this much rises with it beyond rounding
_VAST = 1e6  # a linear predictor with this many times the variance of one observation rests on none
_ASTRAY = 1e4  # a linear predictor this large may have been carried along a flat direction by rounding error
_GARBLED = 1e-11  # the share of its size by which each subject's log-likelihood may then be off
_TETHER = 1e-10  # as a share of the smallest weight: enough to hold such a direction, and too little to move the rest
_SAMPLE = 256  # rows that show the size of the columns


def maximise(layout: Layout, problem: Choices) -> Likelihood:
    """A cut with slopes of its own may have nobody at risk, so that the likelihood is exactly flat in some direction.

    If the iteration strays along one, it starts again with a trace of weight on every level of every row.
    """
    settings, solve = layout.settings, solvers(layout.settings.backend).choices
    if settings.firth:
        theta, progress = solvers(settings.backend).penalised(problem, layout.start(problem), settings.control)
        return solve(problem, theta, Control(1, 0), False)._replace(progress=progress)
    found = solve(problem, layout.start(problem), settings.control, settings.expected)
    if settings.family in LOG_SCALES or problem.own == 1:
        return found
    if (size := np.max(np.abs(found.theta) * _scale(layout))) < _ASTRAY:
        return found
    rows, y = np.divmod(np.arange(len(problem.y) * (problem.q + 1)), problem.q + 1)
    weights = np.where(y == problem.y[rows], problem.weights[rows], _TETHER * problem.weights.min())
    held = problem.take(rows)._replace(y=y, weights=weights)
    theta, *_, progress = solve(held, layout.start(problem), settings.control, False)
    again = solve(problem, theta, Control(1, 0), settings.expected)._replace(
        progress=progress._replace(converged=False)
    )
    return found if found.llf - _GARBLED * size * problem.weights.sum() > again.llf else again


def is_vast(layout: Layout, cov: Array, weights: Array) -> bool:
    return bool(np.max(np.diag(cov) * _scale(layout, len(weights) // _SAMPLE | 1) ** 2) * weights.min() > _VAST)


def _scale(layout: Layout, step: int = 1) -> Array:
    """The size of each parameter's column."""
    size = layout.weights(np.abs(layout.columns.matrix[::step]).max(axis=0)[None], np.ones(layout.q))[0]
    return np.where(size > 0, size, 1)


def separation(layout: Layout, data: Observations, theta: Array) -> Cone | None:
    """The directions that only perfectly predicted outcomes constrain; None if the estimate exists."""
    problem = layout.problem(data)
    eta, scale, near, far = layout.eta(problem.Z, theta, problem.offset), _scale(layout), [], []
    for y in range(problem.q + 1):
        rows = np.flatnonzero(problem.y == y)
        check_size("entries", len(rows) * len(theta), "the check for separation needs a matrix of {} entries")
        for contrast in layout.comparisons(y):
            X, beyond = layout.weights(problem.Z[rows], contrast), eta[rows] @ contrast > _FAR
            near.append(np.linalg.qr(X[~beyond] / scale, mode="r"))
            far.append(X[beyond])
    free = null_basis(np.vstack(near)) / scale[:, None]
    if not free.size:
        return None
    cone = spanned_by(free, scale)
    moves = cone.moves(np.vstack(far))
    # Usually the fit itself points the way, and nothing need be solved.
    moved = np.asarray(moves.any(axis=1))
    pointing = np.all(moves[moved] @ ((theta * scale**2) @ cone.basis) > _POINTING)
    cone, _ = cone.narrowed(moves, moved if pointing else None)
    if not cone.basis.size:
        return None
    if layout.may_cross:  # the curves must be able to keep their order on the way
        gaps = np.vstack([cone.moves(rows) for rows in layout.gaps(problem.Z)])
        cone, rising = cone.narrowed(np.vstack([gaps, cone.bounds]))
        require_no_crossing((rising[: len(gaps)] | ~gaps.any(axis=1)).reshape(layout.q - 1, -1), data.keys)
    return cone
