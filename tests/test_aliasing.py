"""Whatever is derived from a fit with a dropped column must be estimable."""

from contextlib import suppress

import numpy as np
import pytest
from helpers import TABLE_O, cells, close, refused
from limit_helpers import (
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

# Nobody has a = q and b = w. The model a*b is saturated, so every estimator fits the observed logits.
HOLE = table([12, 8, 9, 11, 5, 15, 14, 6, 7, 13, 0, 0], a="pq", b="uvw", y=NO_YES)
V_MINUS_U = np.log((11 / 9) * (13 / 7) / (8 / 12) / (6 / 14)) / 2
V_MINUS_U_SE = np.sqrt(np.sum(1 / np.array([12, 8, 9, 11, 14, 6, 7, 13]))) / 2
U_EQUALS_V = (V_MINUS_U / V_MINUS_U_SE) ** 2  # 4.947017

REPEATED = cells(TABLE_O).assign(z=lambda frame: 2 * frame["x"] + 1)
SQUARE = table([[20, 6, 3], [8, 25, 7], [2, 9, 30]], a="pqr", b="pqr").assign(u=np.repeat([1, 2, 3], 3))

regressions = each(cf.multinomial, cf.ordinal, cf.ml, cf.wls)


@pytest.fixture(params=[("y ~ a*b", "uvw"), ("y ~ a*b", "wuv"), ("y ~ b*a", "vwu")], ids=str)
def fit_hole(request, backend):
    model, order = request.param
    data = ordered(HOLE[HOLE["count"] > 0], b=order)
    return lambda estimator, **options: loudly(estimator, model, data, backend=backend, **options)


@regressions
def test_params_are_nan_for_the_dropped_column_and_else_those_of_the_smaller_design(estimator, backend):
    with messages() as said:
        fit = estimator("y ~ x + z", REPEATED, backend=backend)
    assert len(said) == 1
    smaller = estimator("y ~ x", REPEATED, backend=backend)
    assert fit.params.isna().tolist() == [name.startswith("z") for name in fit.params.index]
    same(fit.params.dropna(), smaller.params)
    same(fit.bse.dropna(), smaller.bse)
    estimated(fit.estimates, fit.params, fit.bse)


@regressions
def test_effects_that_an_empty_cell_leaves_open_are_nan(estimator, fit_hole):
    fit = fit_hole(estimator)
    estimated(loudly(fit.effects, "a"), [NAN] * 2, [NAN] * 2)
    estimated(loudly(fit.effects, "b"), [NAN] * 3, [NAN] * 3)


@regressions
def test_an_estimable_effect_keeps_its_value(estimator, backend):
    counts = [3, 4, 1, 8, 2, 4, 2, 5, 9, 3, 5, 5, 9, 3, 6, 4, 2, 8, 2, 4, 0, 0, 0, 0]
    data = table(counts, a="pq", b="uvw", s="fm", y=NO_YES).query("count > 0")
    data = data.assign(cell=data["a"].astype(str) + data["b"].astype(str))
    expected = estimator("y ~ cell + s", data, backend=backend).effects("s")
    estimated(loudly(estimator, "y ~ a*b + s", data, backend=backend).effects("s"), expected.values, expected.bse)


@regressions
def test_a_hypothesis_with_no_estimable_part_is_refused(estimator, fit_hole):
    fit = fit_hole(estimator)
    with refused("estima"):
        fit.wald_test("a[p] = a[q]")
    estimated(loudly(fit.contrast, "a[p] = a[q]"), [NAN], [NAN])


@regressions
def test_the_estimable_part_of_a_hypothesis_is_tested(estimator, fit_hole):
    fit = fit_hole(estimator)
    chi_square(fit.wald_test("b[u] = b[v]"), U_EQUALS_V, 1)
    chi_square(loudly(fit.wald_test, "b[u] = b[v], b[v] = b[w]"), U_EQUALS_V, 1)
    # Neither row is estimable, but their difference is.
    chi_square(loudly(fit.wald_test, "b[u] = b[w], b[v] = b[w]"), U_EQUALS_V, 1)


@regressions
def test_the_estimable_part_keeps_its_right_side(estimator, fit_hole):
    test = loudly(fit_hole(estimator).wald_test, "b[v] - b[w] = 3, b[u] - b[w] = 2")
    chi_square(test, ((sign(estimator) * V_MINUS_U - 1) / V_MINUS_U_SE) ** 2, 1)


@regressions
@either_coding
def test_anova_warns_that_it_tests_part_of_a_term(estimator, coding, fit_hole):
    tests = loudly(fit_hole(estimator, coding=coding).anova)
    chi_square(tests.loc["b"], U_EQUALS_V, 1)
    assert tests.loc["a", "df"] == 0


@regressions
def test_a_difference_of_undetermined_effects_can_be_estimable(estimator, fit_hole):
    fit = fit_hole(estimator)
    effects, difference = loudly(fit.effects, "b"), [sign(estimator) * V_MINUS_U]
    estimated(fit.contrast("b[v] = b[u]"), difference, [V_MINUS_U_SE])
    estimated(effects.contrast("b[v] = b[u]"), difference, [V_MINUS_U_SE])
    pairs = loudly(effects.pairs, "parameter")
    assert pairs.values.isna().tolist() == ["b[w]" in label for label in pairs.values.index]
    label, turn = ("b[v] - b[u]", 1) if "b[v] - b[u]" in pairs.values.index else ("b[u] - b[v]", -1)
    same([turn * pairs[label], pairs.bse[label]], [*difference, V_MINUS_U_SE])


@regressions
def test_the_empty_cell_is_predicted_as_nan(estimator, fit_hole):
    predicted = loudly(fit_hole(estimator).predict, {"a": ["p", "q"], "b": ["w", "w"]})
    if estimator in (cf.ml, cf.wls):
        estimated(predicted, [np.log(5 / 15), NAN], [np.sqrt(1 / 5 + 1 / 15), NAN])
    else:
        estimated(predicted, [0.25, 0.75, NAN, NAN], np.sqrt([3 / 320, 3 / 320, NAN, NAN]))


@each(cf.multinomial, cf.ordinal)
@either_coding
def test_only_the_odds_ratios_that_need_the_empty_cell_are_nan(estimator, coding, fit_hole):
    ratios = loudly(fit_hole(estimator, coding=coding).odds_ratios)
    same(ratios.loc["a[q] vs a[p] at b[u]", "odds_ratio"], (6 / 14) / (8 / 12))
    same(ratios.loc["a[q] vs a[p] at b[w]"], [NAN] * 3)


@regressions
@pytest.mark.parametrize("model", ["y ~ x + z", "y ~ z + x"])
def test_a_predictor_that_repeats_another_has_no_effect_or_test_of_its_own(estimator, model, backend):
    fit = loudly(estimator, model, REPEATED, backend=backend)
    for name in "xz":
        assert loudly(fit.effects, name).values.isna().all()
        own = np.eye(len(fit.params))[fit.params.index.str.startswith(name)]
        for holder, hypothesis in ((fit, f"{name} = 0"), (fit, own), (fit.estimates, own)):
            with refused("estima"):
                holder.wald_test(hypothesis)
    assert loudly(fit.anova).loc[["x", "z"], "df"].tolist() == [0, 0]


@regressions
@pytest.mark.parametrize("model", ["y ~ x + z", "y ~ z + x"])
def test_the_joint_slope_of_repeated_predictors_is_estimable(estimator, model, backend):
    fit, smaller = loudly(estimator, model, REPEATED, backend=backend), estimator("y ~ x", REPEATED, backend=backend)
    slope, test = smaller.effects("x"), smaller.wald_test("x = 0")
    estimated(fit.contrast("x + 2*z = 0"), slope.values, slope.bse)
    chi_square(fit.wald_test("x + 2*z = 0"), test.statistic, test.df)
    chi_square(loudly(fit.wald_test, "x = 0, z = 0"), test.statistic, test.df)
    on_the_line = smaller.predict({"x": [5]})
    off = [NAN] * len(on_the_line)
    predicted = loudly(fit.predict, {"x": [5, 5], "z": [11, 0]})
    estimated(predicted, [*on_the_line.values, *off], [*on_the_line.bse, *off])


def test_a_fit_to_estimates_knows_what_is_estimable(backend):
    rates = cf.Estimates([0.30, 0.36, 0.45], np.eye(3) / 100, {"x": [0, 1, 2], "z": [1, 3, 5]})
    fit = loudly(rates.fit, "~ x + z", backend=backend)
    estimated(loudly(fit.effects, "x"), [NAN], [NAN])
    estimated(fit.contrast("x + 2*z = 0"), [0.075], [np.sqrt(0.005)])
    estimated(loudly(fit.predict, {"x": [1, 1], "z": [3, 0]}), [0.37, NAN], [np.sqrt(0.01 / 3), NAN])
    with refused("estima"):
        fit.wald_test("x = 0")


def test_a_structural_zero_leaves_loglinear_effects_open(backend):
    counts = np.array([[12, 7, 4], [5, 16, 0]])
    fit = quietly(cf.loglinear, "~ a*b", cf.Table(counts, ["a", "b"], structural_zeros=counts == 0), backend=backend)
    estimated(loudly(fit.effects, "a"), [NAN] * 2, [NAN] * 2)
    with refused("estima"):
        fit.wald_test("a[1] = a[2]")
    statistic = np.log(12 * 5 / (7 * 16)) ** 2 / (1 / 12 + 1 / 7 + 1 / 5 + 1 / 16)
    chi_square(fit.wald_test("b[1] = b[2]"), statistic, 1)
    chi_square(loudly(fit.wald_test, "b[1] = b[2], b[2] = b[3]"), statistic, 1)


@pytest.mark.parametrize(("estimator", "model"), [(cf.loglinear, "~ a + b + u"), (cf.rc, "~ a + b + u + mult(a, b)")])
def test_an_axis_that_the_others_determine_gets_advice(estimator, model, backend):
    with messages() as said, suppress(cf.CatfitError):
        estimator(model, SQUARE, backend=backend)
    assert any("covariates=" in text for text in said)


@pytest.mark.parametrize(("estimator", "rest"), [(cf.loglinear, ""), (cf.rc, " + mult(a, b)")])
def test_a_covariate_that_repeats_an_axis_is_aliased(estimator, rest, backend):
    with pytest.warns(cf.CatfitWarning, match=r"\bu\b"):
        fit = estimator("~ a + b + u" + rest, SQUARE, covariates=["u"], backend=backend)
    assert fit.params.index[fit.params.isna()].tolist() == ["u"]
    without = estimator("~ a + b" + rest, SQUARE, backend=backend)
    chi_square(fit.gof, *((without.deviance, 1) if rest else (60.6608513, 4)))
    # A trend along the rows leaves the middle one's effect alone.
    middle = without.effects("a")
    estimated(loudly(fit.effects, "a"), [NAN, middle["a[q]"], NAN], [NAN, middle.bse["a[q]"], NAN])
    estimated(fit.effects("b"), without.effects("b").values, without.effects("b").bse)
    with refused("estima"):
        fit.wald_test("a[p] = a[q]")


def test_a_covariate_is_a_column_of_the_design(backend):
    data = SQUARE.assign(agree=np.eye(3).ravel())
    fit = cf.loglinear("~ a + b + agree", data, covariates=["agree"], backend=backend)
    X = np.c_[np.kron(np.eye(3), np.ones((3, 1))), np.kron(np.ones((3, 1)), np.eye(3)[:, 1:]), data["agree"]]
    expected = cf.loglinear(X, data["count"].to_numpy().reshape(3, 3), backend=backend)
    chi_square(fit.gof, expected.deviance, 3)
    close([fit.params["agree"], fit.bse["agree"]], [expected.params.iloc[-1], expected.bse.iloc[-1]], 1e-6)


def test_a_covariate_must_be_constant_within_a_cell(backend):
    with refused(r"\bu\b"):
        cf.loglinear("~ b + u", SQUARE, covariates=["u"], backend=backend)
