"""Arithmetic beside a huge count, and at an association of exactly zero."""

import numpy as np
import pytest
from limit_helpers import NAN, NO_YES, messages, same, table

import catfit as cf


def check_adjusted_residuals(fit, expected):
    """The first belongs to the huge count, and may instead be NaN with a warning."""
    with messages() as said:
        residuals = np.ravel(fit.residuals("adjusted"))
    same(residuals[1:], expected[1:], 1e-5)
    same(residuals[0], NAN if said else expected[0], 1e-4)


@pytest.mark.parametrize(
    ("estimator", "model", "options"),
    [
        (cf.loglinear, "~ g + y", {"method": "ipf"}),
        (cf.loglinear, "~ g + y", {"method": "newton"}),
        (cf.multinomial, "y ~ 1", {"populations": ["g"]}),
        (cf.ordinal, "y ~ 1", {"populations": ["g"]}),
        (cf.ml, "y ~ 1", {"populations": ["g"]}),
    ],
    ids=["ipf", "newton", "multinomial", "ordinal", "ml"],
)
@pytest.mark.parametrize("huge", [1e3, 1e6, 1e9])
def test_adjusted_residuals_of_independence_beside_a_huge_count(estimator, model, options, huge, backend):
    fit = estimator(model, table([huge, 20, 30, 10], g="ab", y=NO_YES), backend=backend, **options)
    root_of_chi2 = (10 * huge - 600) * np.sqrt((huge + 60) / ((huge + 20) * 40 * (huge + 30) * 30))  # 9128.709 at 1e9
    check_adjusted_residuals(fit, root_of_chi2 * np.array([1, -1, -1, 1]))


@pytest.mark.parametrize("huge", [1e3, 1e9, 1e11])
def test_adjusted_residuals_of_wls_beside_a_huge_population(huge, backend):
    fit = cf.wls("y ~ 1", table([huge, huge, 10, 30], g="ab", y=NO_YES), populations=["g"], backend=backend)
    z = np.log(3) / np.sqrt(2 / huge + 1 / 10 + 1 / 30)
    check_adjusted_residuals(fit, [z, -z])


@pytest.mark.parametrize("huge", [1e2, 1e6, 1e9])
def test_adjusted_residuals_of_rc_beside_a_huge_count(huge, backend):
    fit = cf.rc(
        "~ a + b + mult(a, b)", cf.Table([[huge, 20, 10], [10, 25, 45], [18, 41, 11]], ["a", "b"]), backend=backend
    )
    # On one degree of freedom each is ±√X², and the residuals of a row add up to zero.
    raw = np.array(fit.residuals())
    raw[0] = -raw[1:3].sum()
    check_adjusted_residuals(fit, np.sign(raw) * np.sqrt(fit.pearson_chi2))


@pytest.mark.parametrize("scale", [1, 1e6])
@pytest.mark.parametrize("weights", ["unit", "marginal"])
def test_an_exactly_independent_table_has_no_scores(scale, weights, backend):
    counts = scale * np.outer([1, 2, 3], [10, 20, 30])
    with messages() as said:
        fit = cf.rc("~ a + b + mult(a, b)", cf.Table(counts, ["a", "b"]), weights=weights, backend=backend)
        phi, scores = fit.phi, fit.scores
    assert fit.converged
    same([fit.deviance, *phi.values], [0, 0])
    same([scores["a"].values, scores["b"].values, scores["a"].bse], [NAN] * 9)
    same(fit.fittedvalues.counts, counts)
    assert said
