"""Risks in 2 × 2 tables, from sums over the strata."""

import numpy as np

from catfit import _core
from catfit._compiled.arrays import contiguous
from catfit._solvers.contingency import Risks
from catfit._types import Array


@np.errstate(all="ignore")
def mantel_haenszel(n: Array) -> Risks:
    w, sato, a, b, spread, G, H, Gu, mixed, Hv = _core.fourfold_sums(contiguous(n).reshape(4, -1), 0)
    delta = (G - H) / w
    variances = (delta * sato + (G + H) / 2) / w**2, spread / a / b, (Gu / G / G + mixed / G / H + Hv / H / H) / 2
    return Risks(np.array([delta, a / b, G / H]), np.array(variances))


@np.errstate(divide="ignore")
def score_limits(n: Array, z: float) -> Array:
    """An upper limit is the lower one of the table with its rows exchanged, turned round."""
    critical = z * z * n.sum() / (n.sum() - 1)
    lower, other = (
        np.array([_core.lower_score_limit(measure, y1, x1, y2, x2, critical) for measure in range(3)])
        for (y1, x1), (y2, x2) in (n, n[::-1])
    )
    return np.column_stack([lower, [-other[0], *1 / other[1:]]])


def breslow_day(n: Array, psi: float) -> tuple[float, float, int]:
    squares, gaps, variance, used = _core.fourfold_sums(contiguous(n).reshape(4, -1), psi)
    return squares, gaps * gaps / variance, int(used)
