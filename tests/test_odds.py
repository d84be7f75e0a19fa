"""An odds ratio moves a variable through every term that holds it. The values are from R's glm."""

import pytest
from limit_helpers import NAN, NO_YES, each, either_coding, loudly, same, table

import catfit as cf

CURVE = table([20, 5, 14, 11, 10, 15, 13, 12], x=[0, 1, 2, 3], y=NO_YES)
TREND = table([20, 5, 14, 11, 10, 15, 13, 12, 6, 19, 15, 9], a="pqr", s="fm", y=NO_YES)

pytestmark = each(cf.multinomial, cf.ordinal)


@pytest.mark.parametrize(
    "model", ["y ~ x + I(x**2)", "y ~ I(x**2) + x", "y ~ x + I((x - 1)**2)", "y ~ I(2*x) + I(x*x)"]
)
def test_a_number_in_several_terms_gets_one_row_from_zero_to_one(estimator, model, backend):
    same(estimator(model, CURVE, backend=backend).odds_ratios(), [3.61313700, 1.34464541, 9.70870011])


def test_the_row_is_nan_if_a_term_is_undefined_at_zero(estimator, backend):
    fit = estimator("y ~ x + log(x)", CURVE.assign(x=CURVE["x"] + 1), backend=backend)
    same(loudly(fit.odds_ratios), [NAN] * 3)


@either_coding
@pytest.mark.parametrize(
    "model", ["y ~ a + s + score(a):s", "y ~ s + a + s:score(a)", "y ~ a + s + score(a, [5, 7, 9], center=False):s"]
)
def test_a_factor_moves_with_its_score(estimator, coding, model, backend):
    expected = {
        "a[q] vs a[p] at s[f]": 5.30186502,
        "a[r] vs a[p] at s[f]": 12.60155098,
        "a[q] vs a[p] at s[m]": 1.302918964,
        "a[r] vs a[p] at s[m]": 0.761029474,
        "s[m] vs s[f] at a[p]": 2.87923319,
        "s[m] vs s[f] at a[q]": 0.707563754,
        "s[m] vs s[f] at a[r]": 0.1738818755,
    }
    ratios = estimator(model, TREND, coding=coding, backend=backend).odds_ratios()["odds_ratio"]
    assert sorted(ratios.index) == sorted(expected)
    same(ratios[list(expected)], list(expected.values()))
