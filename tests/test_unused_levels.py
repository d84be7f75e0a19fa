"""Degrees of freedom count neither levels that nobody has nor cells that are fitted as zero."""

from itertools import product

import numpy as np
import pytest
from limit_helpers import (
    NO_YES,
    chi_square,
    each,
    either_coding,
    estimated,
    loudly,
    ordered,
    quietly,
    same,
    sign,
    table,
)

import catfit as cf

USED = table([[30, 12, 7], [12, 13, 9]], a="pq", b="uvw")
INDEPENDENCE = 5.534588  # G² of USED


@pytest.fixture(params=["pqr", "prq", "rpq"])
def padded(request):
    """USED with a level r of a that nobody has."""
    return ordered(table([[30, 12, 7], [12, 13, 9], [0, 0, 0]], a="pqr", b="uvw"), a=request.param)


@either_coding
def test_compare_counts_no_parameter_for_an_unused_level(coding, padded, backend):
    fits = [quietly(cf.loglinear, model, padded, coding=coding, backend=backend) for model in ("~ a + b", "~ a*b")]
    result = quietly(cf.compare, *fits)
    chi_square(result.iloc[1], INDEPENDENCE, 2)
    same(result["pvalue"].iloc[1], 0.062832)
    same(result["df_resid"], [2, 0])
    same(result["aic"], [39.7293938, 38.1948062])
    same(result["bic"] - result["aic"], (np.log(83) - 2) * np.array([4, 6]))


@either_coding
@pytest.mark.parametrize(("test", "term", "statistic"), [("lr", "b", 8.824764), ("wald", "a:b", 5.32437832)])
def test_the_other_terms_are_tested_as_without_the_level(coding, test, term, statistic, padded, backend):
    tests = quietly(quietly(cf.loglinear, "~ a*b", padded, coding=coding, backend=backend).anova, test)
    chi_square(tests.loc[term], statistic, 2)
    same(tests.loc[["b", "a:b"]], cf.loglinear("~ a*b", USED, backend=backend).anova(test).loc[["b", "a:b"]])
    assert tests.loc["a", "df"] <= 1


@pytest.mark.parametrize("start", ["~ a*b", "~ a + b"])
def test_select_does_not_charge_for_an_unused_level(start, padded, backend):
    chosen = quietly(cf.select, quietly(cf.loglinear, start, padded, backend=backend))
    same([chosen.df_resid, chosen.aic], [0, 38.1948062])


@each(cf.ml, cf.multinomial)
def test_an_unused_response_level_adds_no_parameter(estimator, padded, backend):
    small, large = (
        quietly(estimator, model, padded, populations=["b"], backend=backend) for model in ("a ~ 1", "a ~ b")
    )
    chi_square(quietly(large.anova, "lr").loc["b"], INDEPENDENCE, 2)
    chi_square(quietly(cf.compare, small, large).iloc[1], INDEPENDENCE, 2)
    chi_square(small.gof, INDEPENDENCE, 2)
    same(large.aic, -2 * large.llf + 6)


@pytest.mark.parametrize(
    ("estimator", "model"),
    [(cf.wls, "b ~ a"), *product([cf.multinomial, cf.ordinal, cf.ml, cf.anota], ["b ~ a", "a ~ b"])],
)
def test_an_unused_level_changes_no_wald_test(estimator, model, padded, backend):
    fit, expected = quietly(estimator, model, padded, backend=backend), estimator(model, USED, backend=backend)
    same(quietly(fit.anova).loc[model[-1]], expected.anova().loc[model[-1]])
    assert fit.df_resid == expected.df_resid


def test_anota_counts_no_residual_df_for_an_unused_response_level(backend):
    data = table([20, 9, 6, 10, 10, 12, 5, 16], g="ab", h="uv", y=NO_YES)
    assert quietly(cf.anota, "y ~ g + h", ordered(data, y=["no", "maybe", "yes"]), backend=backend).df_resid == 1


def test_rc_leaves_out_an_unused_level_or_refuses_it(backend):
    data, model = table([[40, 20, 10], [10, 25, 45], [18, 21, 11]], a="pqr", b="uvw"), "~ a + b + mult(a, b)"
    expected = cf.rc(model, data, backend=backend)
    try:
        fit = quietly(cf.rc, model, ordered(data, a="pqrs"), backend=backend)
    except cf.CatfitError as error:
        refusal = str(error)
    else:
        return same([fit.deviance, fit.df_resid, fit.aic], [expected.deviance, 1, expected.aic])
    assert "level" in refusal


@each(cf.ml, cf.wls, cf.multinomial, cf.ordinal)
def test_an_empty_population_is_left_out(estimator, backend):
    data = table([10, 5, 0, 0, 6, 9, 4, 12], x=[0, 1, 2, 3], y=NO_YES)
    fit = quietly(estimator, "y ~ x", data, backend=backend)
    without = estimator("y ~ x", data[data["x"] != 1], backend=backend)
    estimated(fit.estimates, without.params, without.bse)
    chi_square(fit.gof, without.gof.statistic, 1)
    if estimator is not cf.wls:
        same([fit.params["x"], fit.bse["x"]], [sign(estimator) * 0.588948213, 0.257872021])


@pytest.mark.parametrize("order", ["pqr", "rpq"])
def test_a_constraint_that_only_empty_cells_could_break_costs_no_df(order, backend):
    data = ordered(table([[20, 9, 0], [2, 15, 0], [0, 0, 10]], a="pqr", b="pqr"), a=order, b=order)
    fit = quietly(cf.ml, "a + b ~ 1", data, response="marginals", repeated={"t": [1, 2]}, backend=backend)
    chi_square(fit.gof, 2 * (9 * np.log(9 / 5.5) + 2 * np.log(2 / 5.5)), 1)


@pytest.mark.parametrize(
    ("estimator", "model", "parameters"),
    [
        (cf.multinomial, "y ~ g + x", 4),
        (cf.ordinal, "y ~ g + x", 4),
        (cf.ml, "y ~ g + x", 4),
        (cf.loglinear, "~ g*x + g*y + x*y", 10),
    ],
)
def test_separation_lowers_the_residual_df_but_not_the_parameters_of_a_model(estimator, model, parameters, backend):
    data = table([3, 6, 5, 8, 7, 7, 6, 4, 0, 5, 0, 4], g="abc", x=[2019, 2020], y=NO_YES)
    fit = loudly(estimator, model, data, backend=backend)
    chi_square(fit.gof, 0.0217471387, 1)
    assert fit.df_resid == 1
    same(fit.aic, -2 * fit.llf + 2 * parameters)
    assert quietly(fit.anova, "lr").loc["g:y" if estimator is cf.loglinear else "g", "df"] == 2
