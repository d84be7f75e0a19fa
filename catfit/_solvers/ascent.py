"""The way up a smooth surface, within a trust region, so that it may start where the surface is flat."""

import numpy as np
from scipy import linalg

from catfit._solvers.problems import Control, Point, Progress, Surface
from catfit._types import Array

# Lengths are root mean squares of the change in the linear predictors.
_FIRST_REACH = 2.0  # over this, a likelihood is still roughly quadratic
_NO_REACH = 1e-14  # a shorter step is lost in rounding
_SHORT = 0.5  # a step within this shows the curvature at its end
_STALLED = 1e-7  # a step this short that no longer shrinks is rounding error
_FLAT = 1e-14  # a curvature below this share of the largest is rounding error
_ROUNDING = 1e-12  # a loss below this share of the value is rounding error
_SECANT = 1e-8  # a secant update whose denominator is below this share of its terms is unreliable
_CORRECTION = 0.05, 2.0  # secants may change a curvature by these factors
_TINY = 1e-300  # stands in for the curvature of a surface that has none


def climb(
    surface: Surface, theta: Array, control: Control, free: Array | None = None, enough: float = 0.0
) -> tuple[Array, Point, Progress]:
    """The maximum from θ along the columns of ``free``. It ends early if a step would gain less than ``enough``.

    Where the information only approximates the curvature, secants correct it (a symmetric update of rank one).
    """
    N = np.eye(len(theta)) if free is None else free
    at, metric, reach, gap = surface.at(theta), N.T @ surface.metric @ N, _FIRST_REACH, np.inf
    if not N.size or not np.isfinite(at.value):
        return theta, at, Progress(bool(np.isfinite(at.value)), 0, 0.0)
    correction = np.zeros(metric.shape)
    for n_iter in range(control.max_iter + 1):
        roots, vectors = linalg.eigh(N.T @ at.information @ N, metric)
        roots, slopes = np.maximum(np.abs(roots), _FLAT * np.abs(roots).max() + _TINY), at.gradient @ N @ vectors
        with np.errstate(over="ignore"):
            before, gap, gain = gap, float(np.linalg.norm(slopes / roots)), slopes @ (slopes / roots)
        if (done := gap <= control.tol or before <= gap < _STALLED or gain < enough) or n_iter == control.max_iter:
            return theta, at, Progress(bool(done), n_iter, gap)
        if n_iter and gap < _STALLED and gap * gap < control.tol * before:  # the next would be shorter than asked
            return theta + N @ (vectors @ (slopes / roots)), at, Progress(True, n_iter + 1, gap * gap / before)
        while reach > _NO_REACH:
            scale = np.maximum(roots, np.abs(slopes) / reach) ** -0.5
            step = scale * _corrected(scale * slopes, vectors * scale, correction)
            trial = surface.at(theta + N @ (vectors @ step))
            if trial.value >= at.value - _ROUNDING * (1 + abs(at.value)):
                break
            reach = min(reach, np.abs(step).max()) / 4
        else:
            break
        if not surface.exact and np.linalg.norm(step) < _SHORT:
            correction += _secant(at, trial, N, vectors @ step, correction)
        theta, at, reach = theta + N @ (vectors @ step), trial, max(reach, 2 * np.abs(step).max())
    return theta, at, Progress(gap < _STALLED, n_iter, gap)


def _corrected(step: Array, basis: Array, correction: Array) -> Array:
    """A Newton step in a basis in which the information is the identity, after the correction is added to that."""
    if not correction.any():
        return step
    roots, vectors = np.linalg.eigh(basis.T @ correction @ basis)
    return np.asarray(vectors @ (step @ vectors / np.clip(1 + roots, *_CORRECTION)))


def _secant(old: Point, new: Point, N: Array, step: Array, correction: Array) -> Array:
    miss = (old.gradient - new.gradient - (old.information + new.information) @ (N @ step) / 2) @ N - correction @ step
    if abs(miss @ step) <= _SECANT * (np.abs(miss) @ np.abs(step)):
        return np.zeros(correction.shape)
    return np.asarray(np.outer(miss, miss) / (miss @ step))
