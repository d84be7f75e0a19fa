"""Plots of fits. Each takes and returns a matplotlib Axes; install the extra ``catfit[plot]``."""

from catfit.plot._intervals import coefficients, functions, scores
from catfit.plot._mosaic import mosaic

__all__ = ["coefficients", "functions", "mosaic", "scores"]
