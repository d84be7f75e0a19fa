"""Separation: directions in which the likelihood of a logit model rises for ever."""

import numpy as np

from catfit._design.bases import DEPENDENT
from catfit._design.rank import STRAY
from catfit._inference.cone import Cone, null_basis, spanned_by
from catfit._limits import check_size
from catfit._models.logit.layout import Layout, Observations
from catfit._models.logit.probabilities import require_no_crossing
from catfit._models.samples import LOG_SCALES
from catfit._solvers import solvers
from catfit._solvers.coded import Coded
from catfit._solvers.problems import Choices, Control, Likelihood
from catfit._solvers.structured import kernels
from catfit._types import Array

_FAR = 2.0  # a comparison on its way to infinity has passed this long before the iteration stops
_POINTING = 1e-3  # a comparison that the free part of θ raises by this much rises with it beyond rounding
_VAST = 1e6  # a linear predictor with this many times the variance of one observation rests on none
_ASTRAY = 1e4  # a linear predictor this large may have been carried along a flat direction by rounding error
_GARBLED = 1e-11  # the share of its size by which each subject's log-likelihood may then be off
_TETHER = 1e-10  # as a share of the smallest weight: enough to hold such a direction, and too little to move the rest
_PANEL = 1 << 12  # rows whose moves are found at a time
_SAMPLE = 256  # rows that show the size of the columns


def maximise(layout: Layout, problem: Choices, guess: Array | None = None) -> Likelihood:
    """A cut with slopes of its own may have nobody at risk, so that the likelihood is exactly flat in some direction.

    If the iteration strays along one, it starts again with a trace of weight on every level of every row. A
    ``guess`` near the maximum is tried first.
    """
    settings, solve = layout.settings, solvers(layout.settings.backend).choices
    if settings.firth:
        theta, progress = solvers(settings.backend).penalised(problem, layout.start(problem), settings.control)
        return solve(problem, theta, Control(1, 0), False)._replace(progress=progress)
    if (
        guess is not None
        and (found := solve(problem, guess, settings.control, settings.expected, True)).progress.converged
    ):
        return found
    found = solve(problem, layout.start(problem), settings.control, settings.expected)
    if settings.family in LOG_SCALES or problem.own == 1:
        return found
    if (size := np.max(np.abs(found.theta) * layout.sizes())) < _ASTRAY:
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
    return bool((cov.diagonal() * layout.sizes(len(weights) // _SAMPLE | 1) ** 2).max() * weights.min() > _VAST)


def _free_and_far(layout: Layout, problem: Choices, theta: Array, scale: Array) -> tuple[Cone, Array] | None:
    """The directions that move no comparison but those far out at θ, if there are any; and the moves of these."""
    eta, near, far = layout.eta(problem.Z, theta, problem.offset), [], []
    for y in range(problem.q + 1):
        rows = np.flatnonzero(problem.y == y)
        check_size("entries", len(rows) * len(theta), "the check for separation needs a matrix of {} entries")
        for contrast in layout.comparisons(y):
            X, beyond = layout.weights(problem.Z[rows], contrast), eta[rows] @ contrast > _FAR
            near.append(np.linalg.qr(X[~beyond] / scale, mode="r"))
            far.append(X[beyond])
    if not (free := null_basis(np.vstack(near)) / scale[:, None]).size:
        return None
    return (cone := spanned_by(free, scale)), cone.moves(np.vstack(far))


def _from_sums(layout: Layout, problem: Choices, theta: Array, scale: Array) -> tuple[Cone, Array] | None:
    """The same for a design of codes, from X'X. That may find too many directions, so every row that moves is kept."""
    q, contrasts = problem.q, [layout.comparisons(y) for y in range(problem.q + 1)]
    padded = np.array([np.pad(own, ((0, q - len(own)), (0, 0))) for own in contrasts])
    near = kernels().near_gram(problem._replace(weights=np.ones(len(problem.y))), theta, padded, _FAR)
    if not (free := kernels().null_space(near, DEPENDENT, layout.blocks)).size:
        return None
    cone, moves = spanned_by(free * (np.abs(free) > STRAY * np.abs(free).max(axis=0)), scale), []
    moving = layout.eta(problem.Z, cone.probes[:, 0]).any(axis=1)
    for y, own in enumerate(contrasts):
        rows = np.flatnonzero(moving & (problem.y == y))
        for some in np.split(rows, range(_PANEL, len(rows), _PANEL)) if rows.size else ():
            moves += [cone.distinct_moves(layout.weights(problem.Z[some], contrast))[0] for contrast in own]
            check_size("entries", sum(part.size for part in moves), "the check for separation needs {} entries")
    return cone, np.vstack([cone.bounds, *moves])


def separation(layout: Layout, data: Observations, theta: Array) -> Cone | None:
    """The directions that only perfectly predicted outcomes constrain; None if the estimate exists."""
    problem, scale = layout.problem(data), layout.sizes()
    found = (_from_sums if isinstance(problem.Z, Coded) else _free_and_far)(layout, problem, theta, scale)
    if found is None:
        return None
    cone, moves = found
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
