"""What the model fixes or a boundary pins is never reported as evidence."""

import numpy as np
import pandas as pd
import pytest
from helpers import refused, warned
from limit_helpers import INF, NAN, chi_square, each, loudly, quietly, same, sign, table

import catfit as cf
from catfit.responses import continuation_logits, log

NO_YES = ("no", "yes")
INCOMPLETE = pd.DataFrame({"a": list("xxyyxy"), "b": [*"xyxy", None, None], "count": [40, 10, 12, 38, 30, 5]})


@pytest.mark.parametrize("kind", ["local", "global"])
def test_odds_ratios_that_the_model_fixes(kind, backend):
    logs = cf.odds_ratios(cf.loglinear("~ a + b", [[12, 7, 4], [5, 16, 9], [3, 8, 20]], backend=backend), kind)
    assert logs.wald_test() == cf.Test(0, 0, 1)
    assert (logs.to_frame()[["se", "statistic", "pvalue"]] == [0, 0, 1]).all(axis=None)
    with refused("singular"):
        logs.fit("~ 1")


def test_interactions_that_the_model_fixes(dumping, backend):
    logits = cf.ordinal("severity ~ hospital + operation", dumping, backend=backend).predict()
    differences = logits.transform("cumulative_logits").pairs("operation")
    assert (differences.bse > 0.1).all()
    assert (differences.pairs("hospital").to_frame(adjust="tukey")["pvalue"] == 1).all()


def test_a_limit_that_the_first_iteration_overshoots(backend):
    data = table([6, 13, 1, 8, 12, 0, 5, 15, 0], x=[1, 2, 3], y="uvw")
    fit, other = loudly(cf.ml, "y ~ x", data, backend=backend), loudly(cf.multinomial, "y ~ x", data, baseline="w")
    assert fit.converged
    same([*fit.params, fit.llf, fit.df_resid], [*other.params, other.llf, 1])


def test_wald_tests_on_a_boundary_are_doubted(backend):
    fit = cf.ml("y ~ g", table([8, 14, 13, 11, 0, 1], g="abc", y=NO_YES), response="marginals", backend=backend)
    for call in (fit.anova, lambda: fit.wald_test("g[a] = g[c]")):
        with warned("on a boundary"):
            call()
    with refused("undefined"):
        loudly(fit.predict).transform(log)


def test_proportions_count_no_level_that_nobody_has(backend):
    plain, padded = (
        cf.proportions("a + b ~ 1", INCOMPLETE, method="ml", levels={"a": list(a)}, backend=backend)
        for a in ("xy", "xyz")
    )
    same([padded.deviance, padded.df_resid, padded.aic], [plain.deviance, 1, plain.aic])


def test_residuals_of_a_negative_probability():
    data = pd.DataFrame({"a": [*"xxyyxy", None, None], "b": [*"xyxy", None, None, *"xy"]})
    fit = loudly(cf.proportions, "a + b ~ 1", data.assign(count=[15, 1, 29, 21, 23, 1, 9, 29]))
    assert loudly(fit.residuals, "pearson").isna().tolist() == (fit.fittedvalues < 0).tolist()
    with refused("negative"):
        fit.residuals("deviance")


def test_select_stays_on_the_table():
    data = table([20, 21, 19, 20, 0, 0], a="pqr", b="uv")
    chosen = loudly(cf.select, loudly(cf.loglinear, "~ a*b", data))
    same(chosen.fittedvalues.counts, [20.5, 20.5, 19.5, 19.5, 0, 0])


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_the_score_test_under_separation_is_that_of_the_rest(link, backend):
    data = table([4, 11, 7, 9, 1, 11, 0, 0, 9], g="abc", y="uvw")
    fit, rest = loudly(cf.ordinal, "y ~ g", data, link=link, backend=backend), cf.ordinal("y ~ g", data[:6], link=link)
    same(fit.parallel_test("score").statistic, rest.parallel_test("score").statistic)


@each(cf.multinomial, cf.ml)
def test_limits_far_from_the_origin(estimator, backend):
    counts = [3, 6, 5, 8, 7, 7, 6, 4, 0, 5, 0, 4]
    fit = loudly(estimator, "y ~ x + g", table(counts, g="abc", x=[10**8, 10**8 + 1], y=NO_YES), backend=backend)
    same(sign(estimator) * fit.params, [INF, -0.321955, -INF, -INF])
    fit = loudly(estimator, "y ~ x + g", table(counts, g="abc", x=[0, 1], y=NO_YES), backend=backend)
    same(loudly(fit.predict, {"g": ["c"], "x": [1e9]}).values, [-INF] if estimator is cf.ml else [0, 1])


def test_pairs_of_odd_labels():
    fit = cf.multinomial("y ~ function", table([5, 6, 7, 8, 9, 3, 4, 4, 9], function="abc", y="uvw"))
    same(fit.effects("function").pairs("function").values.iloc[0], np.log(9 / 8 * 5 / 6))
    with refused("label of 'd' is missing"):
        cf.Estimates([1, 2, 3], np.eye(3), {"d": ["a", None, "c"]}).pairs("d")


def test_scores_without_errors_have_no_wald_test():
    fit = loudly(cf.rc, "~ a + b + mult(a, b)", [[9, 3, 0], [2, 8, 0], [1, 2, 7]])
    with refused("no standard errors"):
        quietly(fit.wald_test)


def test_nesting_across_ordinal_and_ml(dumping):
    both, trend = "severity ~ operation + hospital", "severity ~ score(operation)"
    for options, response in (
        ({}, "cumulative_logits"),
        ({"family": "continuation", "reverse": True}, continuation_logits(reverse=True)),
    ):
        small, large = cf.ordinal("severity ~ operation", dumping, **options), cf.ml(both, dumping, response=response)
        chi_square(cf.compare(small, large).iloc[1], 2 * (large.llf - small.llf), 9)
    forward = cf.ml(both, dumping, response="continuation_logits")
    same(cf.compare(small, forward)["df"], [NAN, NAN])
    assert cf.compare(cf.ordinal("severity ~ 1", dumping), cf.ml(trend, dumping))["df"].iloc[1] == 2
    assert cf.compare(cf.ml("severity ~ 1", dumping), cf.ml(trend, dumping, response="means"))["df"].iloc[1] == 4


def test_a_row_without_a_prediction_spoils_no_other():
    frame = pd.DataFrame({"x": [0, 0, 1, 1, 2, 2], "y": ["no", "yes"] * 3, "count": [8, 2, 5, 5, 3, 7]})
    fit = cf.wls("y ~ x", frame)
    predicted = fit.predict(pd.DataFrame({"x": [0, NAN, 1]}))
    same(quietly(predicted.contrast, [[-1, 0, 1], [-1, 1, 0]]).values, [fit.params["x"], NAN])
