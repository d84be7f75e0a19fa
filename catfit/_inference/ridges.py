"""The likelihood with a combination of the parameters held fixed, which is what a family gives for its profiles."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from operator import itemgetter

import numpy as np
from scipy import linalg

from catfit._lazy import cached_property
from catfit._solvers.ascent import climb
from catfit._solvers.problems import Control, Point, Surface
from catfit._types import Array

_NO_GAIN = 1e-11  # in log-likelihood: it would move a limit by far less than 1e-6 standard errors
_HELD = Control(1e-9, 200)
_STRIDES = 200  # towards a value of t, each as long as the model allows
_QUICK_STEPS = 10
# In standard errors. The error that a last step leaves is about its cube, or without the exact curvature its square.
_LAST_STEP = {True: 4e-3, False: 3e-4}


class Ridges(ABC):
    """For rows c of weights on θ, the maximum of the log-likelihood given c'θ = t."""

    @abstractmethod
    def fall(self, c: Array) -> Callable[[float], float]:
        """How far it lies below the top at each t: inf if no distribution has that t, and NaN if the fit fails."""

    @abstractmethod
    def foothold(self, c: Array) -> tuple[float, float]:
        """For an estimate that gives neither: a moderate t, and a stride that changes the fit by a moderate amount."""

    def shortcut(self, c: Array, side: int, drop: float) -> float:
        """The t on one side at which it has fallen by ``drop``, or NaN if there is no quick way to it."""
        return np.nan


@dataclass(frozen=True, eq=False)
class Landscape(Ridges):
    """The ridges of a surface in some ``columns`` of θ, whose supremum is ``top``.

    ``summit`` is where it reaches that, or None if it does so at infinity. ``base`` is a moderate point.
    """

    surface: Surface
    columns: Array | slice
    top: float
    summit: Array | None
    base: Array

    def foothold(self, c: Array) -> tuple[float, float]:
        c = c[self.columns]
        return float(c @ self.base), float(np.sqrt(c @ np.linalg.solve(self.surface.metric, c)))

    def fall(self, c: Array) -> Callable[[float], float]:
        c = c[self.columns]
        first = self.base if self.summit is None else self.summit
        known, free = [first], linalg.null_space(c[None])

        def at(t: float) -> float:
            theta = min(known, key=lambda point: abs(c @ point - t))
            for _ in range(_STRIDES):
                # Thresholds must keep their order, so a stride may have to be cut, and the others let follow.
                way, share = self._ways(theta, c), 1.0
                while share and not (starts := self._feasible(theta + share * (t - c @ theta) * way)):
                    share = share / 2 * (share > _NO_GAIN)
                if not share:
                    break
                theta, point, progress = climb(self.surface, max(starts, key=itemgetter(0))[1], _HELD, free, _NO_GAIN)
                if not progress.converged:
                    break
                known.append(theta)
                if share == 1:
                    return self.top - point.value
            return np.nan

        return at

    def _ways(self, theta: Array, c: Array) -> Array:
        """Directions that raise c'θ by 1: the one that changes the fit least, and the tangent of the ridge."""
        information, metric = self.surface.at(theta).information, self.surface.metric
        ways = np.array([np.linalg.solve(metric, c), np.linalg.lstsq(information, c)[0]])
        ways = ways[ways @ c > 0]
        return np.asarray(ways / (ways @ c)[:, None])

    def _feasible(self, points: Array) -> list[tuple[float, Array]]:
        return [(value, point) for point in points if (value := self.surface.at(point).value) > -np.inf]

    def under(self, C: Array) -> float:
        """How far the maximum given Cθ = 0 lies below the top; NaN if the fit fails."""
        C, metric = C[:, self.columns], self.surface.metric
        free = linalg.null_space(C / np.sqrt(np.diag(metric))) / np.sqrt(np.diag(metric))[:, None]
        nearest = free @ np.linalg.solve(free.T @ metric @ free, free.T @ metric @ self.base)
        _, point, progress = climb(self.surface, nearest, _HELD, free, _NO_GAIN)
        return self.top - point.value if progress.converged else np.nan

    @cached_property
    def _peak(self) -> Point | None:
        return None if self.summit is None else self.surface.at(self.summit)

    def shortcut(self, c: Array, side: int, drop: float) -> float:
        """Venzon and Moolgavkar (1988): each step goes to the limit of the quadratic that fits at the last point."""
        if self.summit is None or (at := self._peak) is None:
            return np.nan
        c, theta, before = c[self.columns], self.summit, np.inf
        for n_steps in range(_QUICK_STEPS):
            *_, solved, failed = linalg.lapack.dposv(at.information, np.column_stack([at.gradient, c]))
            uphill, along = solved.T
            if failed or not (spare := 2 * (at.value - self.top + drop) + at.gradient @ uphill) > 0:
                break
            step = uphill + side * np.sqrt(spare / (c @ along)) * along
            theta, size = theta + step, np.sqrt(step @ at.information @ step)
            if n_steps and size < _LAST_STEP[self.surface.exact] * min(1, drop):
                return float(c @ theta)
            if size > before:
                break
            at, before = self.surface.at(theta), size
        return np.nan
