"""Ordinal and multinomial models."""

from typing import Any

import numpy as np
from scipy import linalg

from catfit import _core
from catfit._compiled.arrays import contiguous
from catfit._solvers.problems import Choices, Control, Likelihood, Progress
from catfit._solvers.products import product
from catfit._types import Array

_PILOT = 17  # a fit to every 17th row costs less than one pass over all, and saves two or three
_PILOT_ROWS = 20  # a pilot fit needs this many rows for each parameter,
_PILOT_SPARE = 50  # and for this many more, or it costs more than it saves
_PILOT_STOP = Control(1e-2, 8)  # in standardised coefficients: about the pilot's own sampling error
_SAMPLE = 512  # rows that are enough to find a column's centre and scale


def standardise(problem: Choices) -> tuple[Array, Array, Array]:
    """Centres and scales for the columns, and the matrix from parameters to those of the standard columns."""
    Z, q, own = problem.Z, problem.q, problem.own
    sample = Z[:: len(Z) // _SAMPLE | 1]
    if not np.all(np.ptp(sample[:, 1:], axis=0) > 0):
        sample = Z
    centre = np.zeros(Z.shape[1])
    if np.ptp(Z[:, 0]) == 0:  # an intercept absorbs the centres
        centre[1:] = sample[:, 1:].mean(axis=0)
    spread = np.sqrt(np.mean((sample - centre) ** 2, axis=0))
    spread[spread == 0] = 1
    M = np.diag(np.concatenate([np.tile(spread[:own], q), spread[own:]]))
    for j in range(0, q * own, own):
        M[j, j : j + own] += centre[:own] * spread[0] / (Z[0, 0] or 1)
        M[j, q * own :] = centre[own:] * spread[0] / (Z[0, 0] or 1)
    return centre, 1 / spread, M


def kernel_of(problem: Choices, centre: Array, scale: Array, kind: Any = _core.ChoiceModel) -> Any:
    return kind(*problem[:-1], centre, scale, problem.offset)


def choices(problem: Choices, start: Array, control: Control, expected: bool, *, near: bool = False) -> Likelihood:
    """A start that is ``near`` the maximum needs no pilot fit."""
    centre, scale, M = standardise(problem)
    theta = M @ start
    kernel = kernel_of(problem, centre, scale)
    if control.max_iter and not near and len(problem.Z) > _PILOT_ROWS * _PILOT * (len(start) + _PILOT_SPARE):
        part = problem.take(slice(None, None, _PILOT))
        pilot, *_, (converged, _, _) = kernel_of(part, centre, scale).fit(theta, *_PILOT_STOP, False)
        # With slopes of its own for each cut, a pilot fit may give some other row a negative probability.
        if converged and (problem.family != "cumulative" or problem.own == 1):
            theta = pilot
    theta, llf, score, information, progress = kernel.fit(theta, *control, expected)
    theta = linalg.solve_triangular(M, theta, check_finite=False)
    return Likelihood(theta, llf, M.T @ score, product(M.T, product(information, M)), Progress(*progress))


def probabilities(eta: Array, family: str, links: dict[str, float]) -> tuple[Array, Array]:
    return _core.probabilities(contiguous(eta), family, links)


def curvatures(eta: Array, family: str, links: dict[str, float]) -> Array:
    return _core.curvatures(contiguous(eta), family, links)
