"""Plots of fits. Each takes and returns a matplotlib Axes; install the extra ``catfit[plot]``."""

from catfit.plot._curves import effects, functions
from catfit.plot._intervals import coefficients, scores
from catfit.plot._mosaic import mosaic

__all__ = ["coefficients", "effects", "functions", "mosaic", "scores"]
