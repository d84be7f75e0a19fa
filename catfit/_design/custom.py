"""A function given as Python code, with the derivatives that the solvers need."""

import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from catfit._errors import CatfitError
from catfit._types import Array

_COMPLEX_STEP = 1e-100  # so short that its square vanishes beside any argument
_STEP = 1e-6  # of a plain difference, as a share of the argument
_LEAST_STEP, _LEAST_SIZE = 1e-13, 1e-9  # what stands in for that step, and for the argument, at zero
_ANALYTIC = 1e-7  # a complex step that predicts a difference to this share is right,
_ROUNDING = 1e-14  # allowing this share of the value for rounding
_FROM_ZERO = 1e-3  # the first step of extrapolation from an argument of zero, as a share of the largest
_PRECISION = 1e-12  # the relative error at which extrapolation stops
_TINY = 1e-4  # below this share of the largest argument, differences on an argument's own scale may be rounding
_TRUSTED = 1e-6  # and the wide step is then preferred if its relative error is below this
_FILTERS = threading.RLock()  # warning filters are global, so threads must take turns to change them


@dataclass(frozen=True, eq=False)
class Smooth:
    """A function of ``size`` values. It acts on each of ``parts`` equal pieces of its argument."""

    function: Callable[..., Any]
    derivative: Callable[..., Any] | None
    size: int
    parts: int = 1

    def value(self, x: Array) -> Array:
        return np.concatenate([self._call(piece) for piece in x.reshape(self.parts, -1)])

    def jacobian(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            blocks = [self._jacobian(piece) for piece in x.reshape(self.parts, -1)]
        return np.asarray(blocks[0] if self.parts == 1 else linalg.block_diag(*blocks))

    def hessian(self, x: Array, weights: Array) -> Array:
        """The Hessian of the weighted sum of the values. It only steers steps, so differences will do."""
        slope, steps = weights @ self.jacobian(x), _STEP * np.abs(x) + _LEAST_STEP
        rows = np.array([weights @ self.jacobian(x + h * e) - slope for h, e in zip(steps, np.eye(len(x)))])
        rows = np.nan_to_num(rows / steps[:, None], posinf=0, neginf=0)
        return np.asarray(np.where(steps[:, None] >= steps, rows, rows.T))  # of each pair, the one with the longer step

    def _call(self, x: Array) -> Array:
        try:
            values = evaluate(self.function, x)
        except (ArithmeticError, ValueError):  # math.log(0), say: the solvers take NaN as undefined
            return np.full(self.size // self.parts, np.nan)
        if values.size * self.parts != self.size:
            raise CatfitError("the custom function returns a varying number of values. Make it constant.")
        return values

    def _jacobian(self, x: Array) -> Array:
        shape = (self.size // self.parts, len(x))
        if self.derivative is None:
            exact = self._complex_step(x)
            return self._extrapolate(x) if exact is None else exact
        matrix = np.atleast_2d(np.asarray(self.derivative(x.copy()), dtype=float))
        if matrix.shape != shape:
            raise CatfitError(
                f"the custom Jacobian has shape {matrix.shape}, not {shape}. Return a row for each value and "
                "a column for each argument."
            )
        return matrix

    def _complex_step(self, x: Array) -> Array | None:
        """Derivatives free of cancellation, if the function takes complex numbers and is analytic."""
        try:
            with _FILTERS, warnings.catch_warnings(action="error", category=np.exceptions.ComplexWarning):
                columns = [self.function(x + _COMPLEX_STEP * 1j * e) for e in np.eye(len(x))]
            matrix = np.array(columns, dtype=complex).reshape(len(x), -1).imag.T / _COMPLEX_STEP
        except Exception:  # the user's code may fail on complex numbers in any way
            return None
        # abs, real and the like pass complex numbers but spoil the derivative: check one direction.
        step = _STEP * (np.abs(x) + _LEAST_SIZE) * np.random.default_rng(0).uniform(0.2, 1, len(x))
        above, below = self._call(x + step), self._call(x - step)
        slack = _ANALYTIC * (np.abs(matrix) @ step) + _ROUNDING * np.abs(above)
        return matrix if np.all(np.abs((above - below) / 2 - matrix @ step) <= slack) else None

    def _extrapolate(self, x: Array) -> Array:
        """Richardson's extrapolation, on the scale of each argument and on that of all: the better of both."""
        from scipy.differentiate import jacobian

        scale = np.abs(x).max() or 1.0
        own, wide = (
            jacobian(
                lambda points: np.apply_along_axis(self._call, 0, points),
                x,
                initial_step=step,
                step_direction=side,
                tolerances={"rtol": _PRECISION},
                maxiter=6,
            )
            for step, side in ((np.where(x == 0, _FROM_ZERO * scale, np.abs(x) / 16), 1 * (x == 0)), (scale / 64, 1))
        )
        tiny = np.abs(x) < _TINY * scale
        better = np.isfinite(wide.df) & (
            np.where(tiny, wide.error < _TRUSTED * np.abs(wide.df), False) | ~(own.error <= wide.error)
        )
        return np.asarray(np.where(better, wide.df, own.df))


def evaluate(function: Callable[..., Any], x: Array) -> Array:
    """The function's values as a flat array. It gets a copy, in case it writes to its argument."""
    with np.errstate(all="ignore"):
        return np.array(function(x.copy()), dtype=float).ravel()
