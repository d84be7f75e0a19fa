"""Tests, and Wald inference for all models."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from catfit._data.variables import finite
from catfit._errors import CatfitError, fraction, whole_number
from catfit._types import Array


@dataclass(frozen=True)
class Test:
    """The outcome of a test.

    Attributes
    ----------
    statistic : float
    df : int
        Degrees of freedom. With none there is nothing to test, and the p-value is 1.
    pvalue : float
    """

    statistic: float
    df: int
    pvalue: float

    __test__: ClassVar[bool] = False  # not for pytest to collect

    def __str__(self) -> str:
        return f"{self.statistic:.4f} on {self.df} df, p = {self.pvalue:.4g}"


def chi_square(statistic: float, df: int) -> Test:
    statistic = max(float(statistic), 0.0)
    return Test(statistic, int(df), float(special.chdtrc(df, statistic)) if df > 0 else 1.0)


def multiplier(alpha: float, scheffe_df: int | None) -> float:
    """How many standard errors an interval reaches to either side."""
    df = 1 if scheffe_df is None else whole_number("scheffe_df", scheffe_df)
    return float(np.sqrt(special.chdtri(df, fraction("alpha", alpha))))


def hypothesis(C: Any, size: int) -> Array:
    matrix = np.atleast_2d(finite(C, "the contrast matrix"))
    if matrix.ndim != 2 or matrix.shape[1] != size:
        raise CatfitError(
            f"the contrast matrix has shape {matrix.shape}, but needs a column for each of {size} values."
        )
    return matrix


def right_side(rhs: Any, rows: int) -> Array:
    values = finite(rhs, "rhs").ravel()
    if values.size not in (1, rows):
        raise CatfitError(f"rhs has {values.size} numbers for {rows} contrasts. Give one, or one for each.")
    return values


def wald(difference: Array, cov: Array, magnitude: Array) -> Test:
    """The test that ``difference`` is zero, on the rank of its covariance.

    ``magnitude`` is what each standard error would be if nothing cancelled. A combination without variance
    must hold exactly: a generalised inverse would ignore it, and give a wrong answer in silence.
    """
    if np.isnan(cov).any():
        return Test(np.nan, len(difference), np.nan)
    variance = np.diag(cov)
    varies = variance > 1e-14 * magnitude**2
    scale = np.sqrt(variance[varies])
    roots, vectors = np.linalg.eigh(cov[np.ix_(varies, varies)] / np.outer(scale, scale))
    z = vectors.T @ (difference[varies] / scale)
    regular = roots > 1e-13 * len(roots) * roots.max(initial=0)
    if np.any(np.abs(z[~regular]) > 1e-6 * (1 + np.abs(z).max(initial=0))) or np.any(
        np.abs(difference[~varies]) > 1e-9 + 1e-6 * magnitude[~varies]
    ):
        raise CatfitError(
            "a combination of the contrasts has no variance and yet differs from its hypothesised value, so no "
            "Wald test exists. Look for contradictory rows, or for empty cells that fix an estimate."
        )
    return chi_square(np.sum(z[regular] ** 2 / roots[regular]), int(regular.sum()))
