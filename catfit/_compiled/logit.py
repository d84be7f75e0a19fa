"""Ordinal and multinomial models."""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from catfit import _core
from catfit._compiled.arrays import contiguous
from catfit._compiled.tables import invert
from catfit._solvers.coded import Coded
from catfit._solvers.problems import Choices, Control, Design, Likelihood, Progress
from catfit._solvers.products import product
from catfit._types import Array

_PILOT = 17  # a fit to every 17th row costs less than one pass over all, and saves two or three
_PILOT_ROWS = 20  # a pilot fit needs this many rows for each parameter,
_PILOT_SPARE = 50  # and for this many more, or it costs more than it saves
_PILOT_STOP = Control(1e-2, 8)  # in standardised coefficients: about the pilot's own sampling error
_PILOT_PIVOT = 1e-6  # a pilot's information with a smaller pivot, as a share of its diagonal, is no guide
_COSTLY = range(40, 600)  # parameters for which the information costs several passes that only give the gradient
_LIGHT_STEPS = 15
_SAMPLE = 512  # rows that are enough to find a column's centre and scale
_MODERATE = 16  # a column with a mean square between this and its inverse is of about unit size


def standardise(problem: Choices) -> tuple[Array | None, Array | None, Any]:
    """Centres and scales for the columns, and the matrix from parameters to those of the standard columns."""
    Z, q, own = problem.Z, problem.q, problem.own
    if isinstance(Z, Coded):  # which is conditioned already
        return None, None, sparse.eye_array(Z.shape[1] + (q - 1) * own, format="csr")
    sample = Z[:: len(Z) // _SAMPLE | 1]
    if len(sample) < len(Z) and not np.all(np.ptp(sample[:, 1:], axis=0) > 0):
        sample = Z
    centre = np.zeros(Z.shape[1])
    if not np.count_nonzero(Z[:, 0] != Z[0, 0]):  # an intercept absorbs the centres
        centre[1:] = sample[:, 1:].sum(axis=0) / len(sample)
    spread = np.sqrt(np.square(sample - centre).sum(axis=0) / len(sample))
    spread[spread == 0] = 1
    M = np.diag(np.concatenate([spread[:own]] * q + [spread[own:]]))
    absorbed = centre * spread[0] / (Z[0, 0] or 1)
    for j in range(0, q * own, own):
        M[j, j + 1 : j + own], M[j, q * own :] = absorbed[1:own], absorbed[own:]
    return centre, 1 / spread, M


def _is_moderate(Z: Design) -> bool:
    """Whether a small design can do without standard columns, which cost as much as its fit."""
    if isinstance(Z, Coded) or len(Z) > _SAMPLE:
        return False
    return all(1 / _MODERATE < square / len(Z) < _MODERATE for square in np.einsum("ij,ij->j", Z, Z).tolist())


def kernel_of(problem: Choices, centre: Array | None, scale: Array | None, kind: Any = _core.ChoiceModel) -> Any:
    return kind(*problem[:-1], centre, scale, problem.offset)


def choices(problem: Choices, start: Array, control: Control, expected: bool, near: bool = False) -> Likelihood:
    M: Any
    centre, scale, M = (None, None, None) if _is_moderate(problem.Z) else standardise(problem)
    theta, n_steps = start.copy() if centre is None else M @ start, 0
    kernel = kernel_of(problem, centre, scale)
    costly = len(theta) in _COSTLY and not (isinstance(problem.Z, Coded) and problem.Z.strands)
    if (
        control.max_iter
        and (costly or not near)
        and len(problem.Z) > _PILOT_ROWS * _PILOT * (len(theta) + _PILOT_SPARE)
    ):
        part = problem.take(slice(None, None, _PILOT))
        stop = _PILOT_STOP._replace(max_iter=0) if near else _PILOT_STOP
        pilot, _, _, information, (converged, _, _) = kernel_of(part, centre, scale).fit(theta, *stop, False)
        # With slopes of its own for each cut, a pilot fit may give some other row a negative probability.
        if (converged or near) and (problem.family != "cumulative" or problem.own == 1):
            theta = pilot
            if costly:
                information = information * (problem.weights.sum() / part.weights.sum())
                theta, n_steps = _approach(kernel, theta, information, control)
    theta, llf, score, information, (converged, n_iter, gap) = kernel.fit(
        theta, control.tol, control.max_iter - n_steps, expected
    )
    progress = Progress(converged, n_steps + n_iter, gap)
    if centre is None:
        return Likelihood(theta, llf, score, information, progress)
    theta = linalg.blas.dtrsv(M.T, theta, lower=1, trans=1)
    return Likelihood(theta, llf, M.T @ score, product(M.T, product(information, M)), progress)


def _approach(kernel: _core.ChoiceModel, theta: Array, information: Array, control: Control) -> tuple[Array, int]:
    """Steps on the gradient alone, with a pilot's information and BFGS updates, for as long as they shrink quickly."""
    inverse, regular = invert(information, _PILOT_PIVOT)
    if not regular.all():
        return theta, 0
    value, noise, gradient, _ = kernel.derivatives_at(theta, True)
    before, n_steps = np.inf, 0
    while n_steps < min(_LIGHT_STEPS, control.max_iter // 2):
        step = np.einsum("ij,j->i", inverse, gradient)
        if not (size := np.abs(step).max()) < before / 2:
            break
        if size * min(size / before if n_steps else 1, 1) < control.tol / 4:  # what is left after it, roughly
            return theta + step, n_steps + 1
        gained, _, after, _ = kernel.derivatives_at(theta + step, True)
        if not gained >= value - noise or not (curvature := step @ (gradient - after)) > 0:
            break
        miss = np.einsum("ij,j->i", inverse, gradient - after) / curvature
        half = np.outer(step, (1 + miss @ (gradient - after)) / (2 * curvature) * step - miss)
        inverse += half + half.T
        theta, value, gradient, before, n_steps = theta + step, gained, after, size, n_steps + 1
    return theta, n_steps


def near_gram(problem: Choices, theta: Array, contrasts: Array, bound: float) -> Array:
    return _core.Comparisons(*problem[:-1], None, None, problem.offset).gram(contiguous(theta), contrasts, bound)


def null_space(gram: Array, tol: float, blocks: Array | None) -> Array:
    factor = _core.Cholesky(len(gram), blocks)
    dropped = np.flatnonzero(~factor.of(gram, tol * np.diag(gram)))
    factor.solve_rows(rows := -gram[dropped])
    rows[np.arange(len(dropped)), dropped] = 1
    return rows.T


def chances(problem: Choices, theta: Array) -> Array:
    Z, _, _, q, own, family, links, offset = problem
    return _core.Chances(Z, q, own, family, links, offset).of(contiguous(theta))


def probabilities(eta: Array, family: str, links: dict[str, float]) -> tuple[Array, Array]:
    return _core.probabilities(contiguous(eta), family, links)


def curvatures(eta: Array, family: str, links: dict[str, float]) -> Array:
    return _core.curvatures(contiguous(eta), family, links)
