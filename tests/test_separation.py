"""Each reported combination of the parameters is finite, infinite or undetermined as a whole.

Finite values are those of R's glm on the cells that remain, or closed forms.
"""

import numpy as np
import pytest
from helpers import cells, refused
from limit_helpers import (
    INF,
    NAN,
    NO_YES,
    chi_square,
    each,
    either_coding,
    estimated,
    loudly,
    messages,
    ordered,
    quietly,
    same,
    sign,
    table,
)

import catfit as cf

# Everyone in group c says yes.
GROUPS = table([3, 6, 5, 8, 7, 7, 6, 4, 0, 5, 0, 4], g="abc", x=[2019, 2020], y=NO_YES)
SLOPE, SLOPE_SE = -0.321954556, 0.616366867
B_MINUS_A, B_MINUS_A_SE = -0.787445253, 0.618250423
# Any cut between -1 and 2 predicts everyone.
GAP = table([9, 0, 7, 0, 0, 8, 0, 6], x=[-2, -1, 2, 3], y=NO_YES)
CORNER = cf.Table([[12, 7, 4], [5, 16, 0]], ["a", "b"])

logit_models = each(cf.multinomial, cf.ordinal, cf.ml)
choice_models = each(cf.multinomial, cf.ordinal)


@logit_models
def test_the_fit_warns_once_and_its_parameters_do_not_warn_again(estimator, backend):
    with messages() as said:
        fit = estimator("y ~ g + x", GROUPS, coding="reference", backend=backend)
    assert len(said) == 1
    assert "g[c]" in said[0]
    assert fit.converged
    s = sign(estimator)
    same(fit.params.iloc[1:], [s * B_MINUS_A, s * INF, s * SLOPE])
    same(fit.bse.iloc[1:], [B_MINUS_A_SE, NAN, SLOPE_SE])
    estimated(fit.estimates, fit.params, fit.bse)


@logit_models
@either_coding
@pytest.mark.parametrize("model", ["y ~ x + g", "y ~ g + x"])
@pytest.mark.parametrize(("order", "shift"), [("abc", 0), ("cab", 0), ("bca", -2019)])
def test_a_slope_beside_a_separated_group_is_finite(estimator, coding, model, order, shift, backend):
    data = ordered(GROUPS, g=order).assign(x=GROUPS["x"] + shift)
    fit = loudly(estimator, model, data, coding=coding, backend=backend)
    same([fit.params["x"], fit.bse["x"]], [sign(estimator) * SLOPE, SLOPE_SE])
    estimated(fit.effects("x"), [sign(estimator) * SLOPE], [SLOPE_SE])
    chi_square(fit.wald_test("x = 0"), (SLOPE / SLOPE_SE) ** 2, 1)


@pytest.mark.parametrize("model", ["~ g*x + g*y + x*y", "~ x*y + y*g + x*g"])
@pytest.mark.parametrize("order", ["abc", "cab"])
def test_the_same_slope_is_finite_in_the_loglinear_model(model, order, backend):
    fit = loudly(cf.loglinear, model, ordered(GROUPS, g=order), coding="reference", backend=backend)
    same([fit.params["x[2020]:y[yes]"], fit.bse["x[2020]:y[yes]"]], [SLOPE, SLOPE_SE])


@logit_models
@pytest.mark.parametrize("model", ["y ~ a*b + s", "y ~ b*a + s", "y ~ s + a*b"])
def test_an_effect_beside_a_separated_cell_and_an_empty_one_is_finite(estimator, model, backend):
    counts = [0, 4, 0, 8, 2, 4, 2, 5, 9, 3, 5, 5, 9, 3, 6, 4, 2, 8, 2, 4, 0, 0, 0, 0]
    fit = loudly(estimator, model, table(counts, a="pq", b="uvw", s="fm", y=NO_YES), backend=backend)
    effect, se = sign(estimator) * -0.240795387, 0.257819859
    same([fit.params["s[f]"], fit.bse["s[f]"]], [effect, se])
    estimated(fit.effects("s"), [effect, -effect], [se, se])


@logit_models
@pytest.mark.parametrize("order", ["abc", "cab"])
def test_every_sum_to_zero_effect_of_a_separated_factor_is_infinite(estimator, order, backend):
    fit = loudly(estimator, "y ~ g + x", ordered(GROUPS, g=order), backend=backend)
    limits = [sign(estimator) * (INF if level == "c" else -INF) for level in order]
    estimated(loudly(fit.effects, "g"), limits, [NAN] * 3)


@logit_models
@either_coding
@pytest.mark.parametrize("order", ["abc", "cab"])
def test_a_difference_of_infinite_effects_is_finite(estimator, coding, order, backend):
    fit = loudly(estimator, "y ~ g + x", ordered(GROUPS, g=order), coding=coding, backend=backend)
    chi_square(fit.wald_test("g[a] = g[b]"), 1.62222801, 1)
    difference = [sign(estimator) * B_MINUS_A]
    estimated(fit.contrast("g[b] = g[a]"), difference, [B_MINUS_A_SE])
    estimated(loudly(fit.effects, "g").contrast("g[b] = g[a]"), difference, [B_MINUS_A_SE])


@logit_models
def test_estimates_keep_the_finite_combinations_of_their_infinite_values(estimator, backend):
    fit = loudly(estimator, "y ~ g + x", GROUPS, backend=backend)
    same(fit.params[["g[a]", "g[b]"]], [sign(estimator) * -INF] * 2)
    for holder in (fit, fit.estimates):
        estimated(holder.contrast([0, -1, 1, 0]), [sign(estimator) * B_MINUS_A], [B_MINUS_A_SE])
        chi_square(holder.wald_test([0, -1, 1, 0]), 1.62222801, 1)


@logit_models
@either_coding
def test_pairs_of_effects_are_judged_one_by_one(estimator, coding, backend):
    fit = loudly(estimator, "y ~ g + x", GROUPS, coding=coding, backend=backend)
    pairs = loudly(loudly(fit.effects, "g").pairs, "parameter")
    estimated(pairs, sign(estimator) * np.array([B_MINUS_A, INF, INF]), [B_MINUS_A_SE, NAN, NAN])
    estimated(loudly(fit.contrast, "g[a] = g[c]"), [sign(estimator) * -INF], [NAN])


@logit_models
@either_coding
@pytest.mark.parametrize("hypothesis", ["g[a] = g[c]", "g[a] = g[b], g[b] = g[c]", None])
def test_an_infinite_combination_has_no_wald_test(estimator, coding, hypothesis, backend):
    fit = loudly(estimator, "y ~ g + x", GROUPS, coding=coding, backend=backend)
    with refused("no finite estimate"):
        fit.wald_test(hypothesis)


@logit_models
@either_coding
@pytest.mark.parametrize("model", ["y ~ x + g", "y ~ g + x"])
def test_only_the_term_with_an_infinite_effect_loses_its_wald_test(estimator, coding, model, backend):
    tests = loudly(loudly(estimator, model, GROUPS, coding=coding, backend=backend).anova)
    assert tests.loc["g", ["statistic", "pvalue"]].isna().all()
    chi_square(tests.loc["x"], (SLOPE / SLOPE_SE) ** 2, 1)


@choice_models
@either_coding
def test_odds_ratios_are_finite_infinite_or_zero(estimator, coding, backend):
    def ratios(order):
        data = ordered(GROUPS, g=order)
        return loudly(loudly(estimator, "y ~ g + x", data, coding=coding, backend=backend).odds_ratios)

    same(ratios("abc").loc["g[b] vs g[a]"], [0.455005736, 0.135444432, 1.528525138])
    same(ratios("abc").loc["g[c] vs g[a]"], [INF, NAN, NAN])
    same(ratios("cab").loc["g[a] vs g[c]"], [0, NAN, NAN], 0)
    same(ratios("cab").loc["x", "odds_ratio"], np.exp(SLOPE))


@choice_models
def test_predictions_are_ordinary_outside_the_separated_group(estimator, backend):
    fit = loudly(estimator, "y ~ x + g", GROUPS, backend=backend)
    estimated(fit.predict({"g": ["a"], "x": [2019]}), [0.320085892, 0.679914108], [0.126962423] * 2)
    estimated(loudly(fit.predict, {"g": ["c"], "x": [2030]}), [0, 1], [NAN, NAN], 0)


@logit_models
@pytest.mark.parametrize(("shift", "intercept"), [(0, NAN), (1, -INF), (2020, -INF), (-2, INF), (-2020, INF)])
def test_the_intercept_has_a_sign_only_if_the_cut_lies_to_one_side_of_zero(estimator, shift, intercept, backend):
    fit = loudly(estimator, "y ~ x", GAP.assign(x=GAP["x"] + shift), backend=backend)
    first = -intercept if estimator is cf.ordinal else intercept  # a threshold
    estimated(fit.estimates, sign(estimator) * np.array([first, INF]), [NAN, NAN])
    same([fit.llf, fit.deviance, fit.df_resid], [0, 0, 0])


@logit_models
def test_a_combination_whose_sign_is_open_is_nan_and_has_no_test(estimator, backend):
    fit = loudly(estimator, "y ~ x", GAP, backend=backend)
    estimated(loudly(fit.contrast, [1, 0]), [NAN], [NAN])
    with refused("no finite estimate"):
        fit.wald_test([1, 0])


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (cf.multinomial, {}),
        (cf.ordinal, {}),
        (cf.ordinal, {"link": "probit"}),
        (cf.ordinal, {"link": "cloglog"}),
        (cf.ordinal, {"family": "adjacent"}),
        (cf.ordinal, {"family": "continuation"}),
    ],
)
@pytest.mark.parametrize("shift", [0, 2020])
def test_a_probability_is_undetermined_in_the_gap_and_certain_outside(estimator, options, shift, backend):
    fit = loudly(estimator, "y ~ x", GAP.assign(x=GAP["x"] + shift), backend=backend, **options)
    x, yes = np.array([(-9, 0), (-1, 0), (-0.99, NAN), (0.5, NAN), (1.99, NAN), (2, 1), (2.5, 1)]).T
    estimated(loudly(fit.predict, {"x": x + shift}), np.c_[1 - yes, yes], [NAN] * 14, 0)


def test_a_logit_is_undetermined_in_the_gap_and_infinite_outside(backend):
    fit = loudly(cf.ml, "y ~ x", GAP, backend=backend)
    estimated(loudly(fit.predict, {"x": [-9, -1, 0.5, 2, 2.5]}), [INF, INF, NAN, -INF, -INF], [NAN] * 5)


@either_coding
def test_ml_predicts_the_limit(coding, backend):
    fit = loudly(cf.ml, "y ~ g", table([7, 5, 0, 4], g="ab", y=NO_YES), coding=coding, backend=backend)
    estimated(loudly(fit.predict), [np.log(7 / 5), -INF], [np.sqrt(1 / 7 + 1 / 5), NAN])


@pytest.mark.parametrize("family", ["cumulative", "adjacent", "continuation"])
def test_an_infinite_ordinal_slope_leaves_the_other_population_its_proportions(family, backend):
    fit = loudly(cf.ordinal, "y ~ x", cells([[8, 5, 3], [0, 0, 9]]), family=family, backend=backend)
    assert np.isfinite(fit.params).tolist() == [True, True, False]
    assert fit.params["x"] == INF
    p = np.array([8, 5, 3]) / 16
    estimated(fit.predict({"x": [0]}), p, np.sqrt(p * (1 - p) / 16))
    estimated(loudly(fit.predict, {"x": [-1, 0.5]}), [1, 0, 0, 0, 0, 1], [NAN] * 6, 0)


@pytest.mark.parametrize("baseline", ["low", "mid", "high"])
def test_the_levels_that_remain_share_the_probability(baseline, backend):
    fit = loudly(cf.multinomial, "y ~ x", cells([[8, 5, 3], [4, 6, 0]]), baseline=baseline, backend=backend)
    estimated(loudly(fit.predict, {"x": [1]}), [0.4, 0.6, 0], [np.sqrt(0.024), np.sqrt(0.024), NAN])


@pytest.mark.parametrize("method", ["ipf", "newton"])
def test_loglinear_parameters_are_their_limits(method, backend):
    fit = loudly(cf.loglinear, "~ a*b", CORNER, coding="reference", method=method, backend=backend)
    same(fit.params, [*np.log([12, 5 / 12, 7 / 12, 4 / 12, 12 * 16 / 35]), -INF])
    same(fit.bse.iloc[-2:], [np.sqrt(1 / 12 + 1 / 7 + 1 / 5 + 1 / 16), NAN])
    fit = loudly(cf.loglinear, "~ a*b", CORNER, method=method, backend=backend)
    estimated(fit.estimates, [-INF, INF, INF, INF, -INF, -INF], [NAN] * 6)


def test_loglinear_tests_the_odds_ratio_that_the_empty_cell_does_not_touch(backend):
    fit = loudly(cf.loglinear, "~ a*b", CORNER, backend=backend)
    log_ratio, variance = np.log(12 * 16 / 35), 1 / 12 + 1 / 7 + 1 / 5 + 1 / 16
    chi_square(fit.wald_test("a[1]:b[1] = a[1]:b[2]"), log_ratio**2 / variance, 1)
    estimated(fit.contrast("a[1]:b[1] = a[1]:b[2]"), [log_ratio / 2], [np.sqrt(variance) / 2])
    with refused("no finite estimate"):
        fit.wald_test("a[1]:b[1] = a[1]:b[3]")


@either_coding
def test_a_count_fitted_as_zero_has_no_standard_error(coding, backend):
    fit = loudly(cf.loglinear, "~ a*b", CORNER, coding=coding, backend=backend)
    estimated(loudly(fit.predict), [12, 7, 4, 5, 16, 0], np.sqrt([12, 7, 4, 5, 16, NAN]))
    estimated(fit.predict({"a": [2], "b": [2]}), [16], [4])


def test_rc_gives_the_limit_of_a_linear_term_and_keeps_its_scores(backend):
    # b is independent of c given a, so the scores are those of the a × b margin.
    counts = np.array([[[25, 15], [12, 8], [4, 6]], [[6, 4], [10, 15], [25, 20]], [[18, 0], [21, 0], [11, 0]]])
    data = cf.Table(counts, ["a", "b", "c"])
    fit = loudly(cf.rc, "~ a*c + b + mult(a, b)", data, coding="reference", backend=backend)
    margin = cf.rc("~ a + b + mult(a, b)", data, backend=backend)
    same([fit.params["a[3]:c[2]"], fit.bse["a[3]:c[2]"]], [-INF, NAN])
    estimated(fit.phi, margin.phi.values, margin.phi.bse)
    same(loudly(fit.predict).bse.isna(), counts == 0)
    fit = loudly(cf.rc, "~ a*c + b + mult(a, b)", data, backend=backend)
    log_ratio, variance = np.log(41 * 39 / (29 * 41)), 1 / 41 + 1 / 29 + 1 / 41 + 1 / 39
    chi_square(fit.wald_test("a[1]:c[1] = a[2]:c[1]"), log_ratio**2 / variance, 1)


@pytest.mark.parametrize(
    ("estimator", "model"), [(cf.ml, "y ~ x"), (cf.multinomial, "y ~ x"), (cf.loglinear, "~ x + y + score(x):y")]
)
def test_adjusted_residuals_are_those_of_the_cells_that_remain(estimator, model, backend):
    fit = loudly(estimator, model, table([1, 0, 0, 3, 5, 0, 3, 3, 2], x=[0, 1, 2], y="abc"), backend=backend)
    same(quietly(fit.residuals, "adjusted"), 1.16627177 * np.array([[1, -1, 0], [-1, 1, 0], [1, -1, 0]]))


@each(cf.ml, cf.multinomial)
@pytest.mark.parametrize("model", ["y ~ a + b", "y ~ b + a"])
def test_the_fit_reaches_a_limit_in_which_most_cells_vanish(estimator, model, backend):
    counts = [3, 0, 0, 8, 4, 0, 0, 2, 0, 0, 0, 5]
    fit = loudly(estimator, model, table(counts, a="pq", b="uv", y="abc"), backend=backend)
    assert fit.converged
    same([fit.llf, fit.deviance, fit.df_resid], [8 * np.log(2 / 3) + 4 * np.log(1 / 3), 0, 0])
