"""Natural cubic splines: where the knots go, and the basis that they give."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from catfit._errors import CatfitError, listing
from catfit._lazy import cached_property
from catfit._limits import check_size
from catfit._types import Array

_ROUNDING = 1e-12  # sums of counts that differ by less than this share of their size are equal


@dataclass(frozen=True, eq=False)
class Spline:
    """The basis of R's ``ns`` on these knots, of which the first and the last are the boundary."""

    knots: Array

    @property
    def width(self) -> int:
        return len(self.knots) - 1

    def _unit(self, x: Array) -> Array:
        """The basis is the same on any scale, and on this one no derivative overflows."""
        return np.asarray((x - self.knots[0]) / (self.knots[-1] - self.knots[0]))

    @cached_property
    def _curves(self) -> Any:
        from scipy.interpolate import BSpline  # slow to load

        knots = np.pad(self._unit(self.knots), 3, "edge")
        but_first = np.eye(self.width + 3)[:, 1:]
        bends = BSpline(knots, but_first, 3)([0, 1], 2) + 0.0  # a negative zero would turn a reflection round
        return BSpline(knots, but_first @ np.linalg.qr(bends.T, "complete")[0][:, 2:], 3)

    def columns(self, x: Array) -> Array:
        u = self._unit(x)
        inside = np.clip(u, 0, 1)
        found, beyond = self._curves(inside), u != inside
        found[beyond] += (u - inside)[beyond, None] * self._curves(inside[beyond], 1)
        return np.asarray(found)

    def slopes(self, x: Array) -> Array:
        return np.asarray(self._curves(np.clip(self._unit(x), 0, 1), 1) / (self.knots[-1] - self.knots[0]))


def place_knots(name: str, x: Array, counts: Array, df: int) -> Spline:
    """The spline whose knots are quantiles of x over subjects, of whom each row has ``counts``."""
    check_size("parameters", df, "{} parameters are needed for " + name)
    values, place = np.unique(x[counts > 0], return_inverse=True)
    totals = np.bincount(place, counts[counts > 0])
    if len(values) < 2:
        raise CatfitError(f"{name} needs a number that varies, but it has one value. Drop the term.")

    def works(df: int) -> bool:
        return df < len(values) and bool(np.all(np.diff(_quantiles(values, totals, df)) > 0))

    knots = _quantiles(values, totals, df)
    if works(df):
        return Spline(knots)
    fewer = next(filter(works, range(min(df, len(values)) - 1, 0, -1)))
    if tied := listing(f"{knot:g}" for knot in np.unique(knots[1:][np.diff(knots) <= 0])):
        raise CatfitError(f"knots of {name} coincide at {tied}, as many values are tied there. Use df={fewer}.")
    raise CatfitError(f"{name} needs more than {df} distinct values, but has {len(values)}. Use df={fewer}.")


def _quantiles(values: Array, totals: Array, df: int) -> Array:
    """At 0, 1/df, ..., 1: type 7 of Hyndman and Fan (1996) for whole subjects, and else their type 1."""
    j = np.arange(1, df)
    if np.allclose(totals, totals.round(), _ROUNDING, 0):
        reached = np.cumsum(totals.round())
        before, rest = np.divmod((reached[-1] - 1) * j, df)
        low, high = (values[np.searchsorted(reached[:-1], before + step, "right")] for step in (0, 1))
        inner = low + (high - low) * rest / df
    else:
        reached = np.cumsum(totals)
        inner = values[np.searchsorted(reached, reached[-1] * (1 - _ROUNDING) * j / df)]
    return np.concatenate([values[:1], inner, values[-1:]])
