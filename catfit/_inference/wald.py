"""Wald and score tests."""

from typing import Any

import numpy as np
import pandas as pd

from catfit._data.alignment import labels_on
from catfit._design.hypotheses import Meanings, against, read_hypothesis
from catfit._errors import CatfitError, warn
from catfit._inference.covariance import checked_inverse
from catfit._inference.estimable import EXACT, PINNED, estimable_part
from catfit._inference.outcome import NoTest, Test, chi_square, f_test
from catfit._inference.quantities import Quantities
from catfit._inference.solution import Solution
from catfit._limits import check_size
from catfit._types import Array

_FLAT = 1e-13  # a root of a correlation matrix below this share of the largest, for each row, is zero
_ZERO = 1e-9  # a value without variance is zero below this in any case
_FEWER = 'Test fewer effects at once, or use a Rao-Scott test, such as anova(test="lr") or independence.'
ON_BOUNDARY = (
    "The estimate lies on a boundary, where Wald tests can be far too significant. Compare likelihoods instead."
)


def under_design(test: Test, d: float | None) -> Test:
    """A Wald chi-square as the adjusted F of a survey design on d df (Korn and Graubard 1990), if there is one."""
    if d is None:
        return test
    if not (q := test.df) or np.isnan(test.statistic):
        return f_test(test.statistic, q, d - q + 1 if 0 < q <= d else np.nan if q else d, "adjusted wald")
    if q > d:
        raise NoTest(f"the hypothesis has {q} df, but the design only {d:g}, so there is no Wald test. {_FEWER}")
    return f_test(test.statistic * (d - q + 1) / (q * d), q, d - q + 1, "adjusted wald")


def wald(difference: Array, cov: Array, magnitude: Array, d: float | None = None) -> Test:
    """The test that ``difference`` is zero, on the rank of its covariance.

    ``magnitude`` is what each standard error would be if nothing cancelled. A combination without variance
    must hold exactly: a generalised inverse would ignore it, and give a wrong answer in silence.
    """
    variance = np.diag(cov)
    varies = variance > (PINNED * magnitude) ** 2
    scale = np.sqrt(variance[varies])
    roots, vectors = np.linalg.eigh(cov[np.ix_(varies, varies)] / np.outer(scale, scale))
    z = vectors.T @ (difference[varies] / scale)
    regular = roots > _FLAT * len(roots) * roots.max(initial=0)
    if np.any(np.abs(z[~regular]) > EXACT * (1 + np.abs(z).max(initial=0))) or np.any(
        np.abs(difference[~varies]) > _ZERO + EXACT * magnitude[~varies]
    ):
        if d is not None:
            raise CatfitError(
                f"the covariance of the hypothesis is singular under this design of {d:g} df, so there is no Wald "
                f"test. {_FEWER}"
            )
        raise CatfitError(
            "a combination of the contrasts has no variance and yet differs from its hypothesised value, so no "
            "Wald test exists. Look for contradictory rows, or for empty cells that fix an estimate."
        )
    return under_design(chi_square(np.sum(z[regular] ** 2 / roots[regular]), int(regular.sum()), "wald"), d)


def wald_test(solution: Solution, L: Any, target: Array, d: float | None = None) -> tuple[Test, int]:
    """Test the estimable part of Lβ = target; and how many rows that part has. NaN if it is not finite."""
    M, part = estimable_part(solution, L)
    if not np.isfinite(part.values).all() or np.isnan(V := part.cov.dense()).any():
        return under_design(chi_square(np.nan, len(M), "wald"), d), len(M)
    return wald(part.values - M @ target, V, part.magnitudes, d), len(M)


def hypothesis_test(of: Quantities, C: Any, rhs: Any, meanings: Meanings | None = None) -> Test:
    """A user's hypothesis about some values; by default, about all of them."""
    if C is None:
        check_size("entries", len(of) ** 2, "the test needs a matrix of {} entries")
        of.require_finite()
    hypothesis = read_hypothesis(np.eye(len(of)) if C is None else C, len(of), of.names, meanings)
    labels = of.key_labels if C is None else labels_on(C) if isinstance(C, pd.DataFrame) else None
    matrix, target, names = against(hypothesis, rhs, labels)
    rows = of.combined(matrix, pd.DataFrame({"contrast": names}), target)
    test, estimable = wald_test(of.solution, rows.L, rows.shift, of.df)
    if not estimable or np.isnan(test.statistic):
        rows.require_finite()
        raise CatfitError(
            "these values have no standard errors, so they have no Wald test. Compare likelihoods instead."
        )
    if of.solution.unpinned is not None and test.df:
        warn(ON_BOUNDARY)
    if estimable < len(rows):
        warn(
            f"the data do not determine {rows.listed(~np.isfinite(rows.judged.values))}, so only the part of the "
            f"hypothesis that they do is tested, on {test.df} df."
        )
    return test


def score_test(score: Array, information: Array, df: int, backend: str) -> Test:
    """Rao's test, from the derivatives of the larger model at the estimate of the smaller."""
    return chi_square(score @ checked_inverse(information, backend) @ score, df, "score")
