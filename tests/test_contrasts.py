"""Contrasts, pairs, multiplicity, scales of intervals, tests and the classes of results."""

import os
import subprocess
import sys
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import TABLE_O, cells, refused
from limit_helpers import INF, NAN, NO_YES, each, estimated, loudly, quietly, same, table
from scipy import special, stats

import catfit as cf

DOSES = ("low", "mid", "high")
COUNTS = np.array([[20, 5], [14, 11], [10, 15], [13, 12], [6, 19], [15, 9]])
TRIAL = table(COUNTS, sex="fm", dose=DOSES, y=NO_YES)
LOGITS, VARIANCES = np.log(COUNTS[:, 1] / COUNTS[:, 0]), np.sum(1 / COUNTS, axis=1)
EARLIER, LATER = np.array([0, 0, 1, 3, 3, 4]), np.array([1, 2, 2, 4, 5, 5])
Z = stats.norm.isf(0.025)

# From R's emmeans on glm(y ~ sex * dose): the p-values, and the first upper limit.
ADJUSTED_PAIRS = {
    None: ([0.0745343051, 0.0055069147, 0.2596007066, 0.0454018379, 0.4587348715, 0.0082930735], 2.403694242),
    "bonferroni": ([0.2236029154, 0.0165207442, 0.7788021199, 0.1362055136, 1, 0.0248792206], 2.682391090),
    "holm": ([0.1490686103, 0.0165207442, 0.2596007066, 0.0908036757, 0.4587348715, 0.0248792206], 2.682391090),
    "tukey": ([0.1751622129, 0.0152120176, 0.4971697854, 0.1119610962, 0.7391017802, 0.0225789812], 2.650105036),
    "scheffe": ([0.2039023123, 0.0212269772, 0.5297010246, 0.1350885095, 0.7599597024, 0.0306680649], 2.716916795),
}
ADJUSTED_LOGITS = {
    "bonferroni": ([0.0333674143, 1, 1, 1, 0.0830260415, 1], -0.0671657244),
    "holm": ([0.0333674143, 1, 0.9618628947, 1, 0.0691883679, 0.9027703821], -0.0671657244),
    "scheffe": ([0.261923247, 0.999161946, 0.986122183, 0.999998689, 0.416642791, 0.961604511], 0.387936968),
}


@pytest.fixture
def logits():
    return cf.Estimates(LOGITS, np.diag(VARIANCES), TRIAL[["sex", "dose"]].iloc[::2])


@pytest.fixture
def three():
    return cf.Estimates([1.0, 3.0, 7.0], [[1, 0.5, 0], [0.5, 2, 0], [0, 0, 4]], ["a", "b", "c"])


def test_a_contrast_has_a_value_for_each_row_and_their_joint_covariance(three):
    result = three.contrast([[-1, 1, 0], [0, -1, 1], [-1, 0, 1]])
    assert isinstance(result, cf.Estimates)
    same(result.values, [2, 4, 6])
    same(result.cov, [[2, -1.5, 0.5], [-1.5, 6, 4.5], [0.5, 4.5, 5]])
    assert result.wald_test().df == 2


@pytest.mark.parametrize(
    ("C", "values", "variances"),
    [
        ("b = a", [2], [2]),
        ("a = b, c = 2*b", [-2, 1], [2, 12]),
        ("c - a = 1", [5], [5]),
        ([0, 10, 0], [30], [200]),
        (pd.Series({"c": 1, "a": -1}), [6], [5]),
    ],
    ids=["text", "two rows", "constant", "vector", "named"],
)
def test_a_contrast_is_the_left_side_minus_the_right(C, values, variances, three):
    estimated(three.contrast(C), values, np.sqrt(variances))
    same(three.contrast(C).wald_test().statistic, three.wald_test(C).statistic)


@pytest.mark.parametrize(("C", "message"), [([1, -1], "column"), ("a = d", "'d'"), ([1, NAN, 0], "contrast")])
def test_a_bad_contrast_is_refused(C, message, three):
    with refused(message):
        three.contrast(C)


@each(cf.multinomial, cf.ordinal, cf.ml, cf.wls, cf.anota)
def test_a_contrast_of_a_fit_agrees_with_its_effects_and_its_test(estimator, dumping, backend):
    fit = estimator("severity ~ hospital + operation", dumping, backend=backend)
    effects, result = fit.effects("operation"), fit.contrast("operation[D] = operation[A]")
    C = np.kron(np.eye(len(effects) // 4), [-1, 0, 0, 1])
    estimated(result, C @ effects.values, np.sqrt(np.diag(C @ effects.cov.to_numpy() @ C.T)))
    same(result.wald_test().statistic, fit.wald_test("operation[D] = operation[A]").statistic)
    estimated(fit.contrast(np.eye(len(fit.params))), fit.params, fit.bse)


@pytest.mark.parametrize(("estimator", "rest"), [(cf.loglinear, ""), (cf.rc, " + mult(operation, severity)")])
def test_a_contrast_of_a_table_model_can_name_the_omitted_level(estimator, rest, dumping, backend):
    fit = estimator("~ operation + severity" + rest, dumping, backend=backend)
    effects, C = fit.effects("operation"), np.array([-1, 0, 0, 1])
    assert C @ effects.cov @ C > 0
    estimated(fit.contrast("operation[D] = operation[A]"), [C @ effects.values], [np.sqrt(C @ effects.cov @ C)])


def test_pairs_are_the_later_level_minus_the_earlier_within_the_other_labels(logits):
    pairs = logits.pairs("dose")
    assert list(pairs.labels["dose"]) == ["mid - low", "high - low", "high - mid"] * 2
    assert list(pairs.labels["sex"]) == list("fffmmm")
    C = np.eye(6)[LATER] - np.eye(6)[EARLIER]
    same(pairs.values, C @ LOGITS)
    same(pairs.cov, C * VARIANCES @ C.T)


def test_pairs_of_four_levels_take_the_first_with_all_others_first():
    pairs = cf.Estimates([1, 2, 4, 8], np.eye(4), {"g": list("abcd")}).pairs("g")
    assert list(pairs.labels["g"]) == ["b - a", "c - a", "d - a", "c - b", "d - b", "d - c"]
    same(pairs.values, [1, 3, 7, 2, 6, 4])


def test_pairs_of_the_slower_label_and_pairs_of_pairs(logits):
    pairs = logits.pairs("sex")
    assert pairs.labels[["sex", "dose"]].to_numpy().tolist() == [["m - f", dose] for dose in DOSES]
    differences, variances = LOGITS[3:] - LOGITS[:3], VARIANCES[3:] + VARIANCES[:3]
    estimated(pairs, differences, np.sqrt(variances))
    earlier, later = EARLIER[:3], LATER[:3]
    estimated(
        pairs.pairs("dose"), differences[later] - differences[earlier], np.sqrt(variances[later] + variances[earlier])
    )


@each(cf.wls, cf.ml)
def test_pairs_of_predictions_follow_the_declared_order(estimator, backend):
    pairs = estimator("y ~ sex*dose", TRIAL, response="adjacent_logits", backend=backend).predict().pairs("dose")
    estimated(pairs, LOGITS[LATER] - LOGITS[EARLIER], np.sqrt(VARIANCES[LATER] + VARIANCES[EARLIER]))
    same(pairs.to_frame(adjust="tukey")["pvalue"], ADJUSTED_PAIRS["tukey"][0])


def test_pairs_need_a_label_that_exists(logits):
    with refused("dosage"):
        logits.pairs("dosage")


@pytest.mark.parametrize("alpha", [0.05, 0.2])
def test_the_frame_has_z_tests_and_wald_intervals(alpha, logits):
    frame, se = logits.to_frame(alpha), np.sqrt(VARIANCES)
    assert list(frame) == ["estimate", "se", "statistic", "pvalue", "lower", "upper"]
    assert frame.index.equals(logits.values.index)
    z, reach = LOGITS / se, stats.norm.isf(alpha / 2) * se
    same(frame, np.c_[LOGITS, se, z, 2 * stats.norm.sf(np.abs(z)), LOGITS - reach, LOGITS + reach], 1e-9)


def check_adjustment(estimates, adjust, pvalues, first_upper):
    frame = estimates.to_frame(adjust=adjust)
    same(frame["pvalue"], pvalues)
    values, se = estimates.values.to_numpy(), estimates.bse.to_numpy()
    reach = (first_upper - values[0]) / se[0] * se
    same(frame.drop(columns="pvalue"), np.c_[values, se, values / se, values - reach, values + reach])


@pytest.mark.parametrize("adjust", ADJUSTED_PAIRS)
def test_pairs_are_adjusted_within_each_combination_of_the_other_labels(adjust, logits):
    check_adjustment(logits.pairs("dose"), adjust, *ADJUSTED_PAIRS[adjust])


@pytest.mark.parametrize("adjust", ADJUSTED_LOGITS)
def test_other_values_are_adjusted_as_one_family(adjust, logits):
    check_adjustment(logits, adjust, *ADJUSTED_LOGITS[adjust])


def test_holm_p_values_keep_the_order_of_the_raw_ones():
    z = stats.norm.isf(np.array([0.04, 0.01, 0.011]) / 2)
    same(cf.Estimates(z, np.eye(3)).to_frame(adjust="holm")["pvalue"], [0.04, 0.03, 0.03])


def test_scheffe_goes_by_the_rank_of_the_covariance(three):
    frame = three.contrast([[-1, 1, 0], [0, -1, 1], [-1, 0, 1]]).to_frame(adjust="scheffe")
    same(frame["pvalue"], stats.chi2.sf([4 / 2, 16 / 6, 36 / 5], 2))


@pytest.mark.parametrize(("adjust", "message"), [("tukey", "pairs"), ("sidak", "bonferroni")])
def test_an_adjustment_that_does_not_apply_is_refused(adjust, message, logits):
    with refused(message):
        logits.to_frame(adjust=adjust)


def test_an_infinite_value_has_no_test_or_interval_in_the_frame(backend):
    fit = loudly(cf.multinomial, "y ~ g", table([7, 5, 0, 4], g="ab", y=NO_YES), coding="reference", backend=backend)
    frame = quietly(fit.estimates.to_frame)
    same(frame.loc["g[b]"], [INF, *[NAN] * 5])
    same(frame.loc["Intercept", "statistic"], np.log(5 / 7) / np.sqrt(1 / 5 + 1 / 7))


@pytest.fixture(params=[cf.multinomial, cf.ordinal, cf.proportions], ids=lambda estimator: estimator.__name__)
def probabilities(request, backend):
    """0.1 and 0.9 of ten subjects, then 0.6 and 0.4 of fifty."""
    return request.param("y ~ g", table([1, 9, 30, 20], g="ab", y=NO_YES), backend=backend).predict()


P = np.array([[0.1], [0.9], [0.6], [0.4]])
REACH = Z * np.sqrt(P * (1 - P) / [[10], [10], [50], [50]]) * [-1, 1]


def test_an_interval_for_a_probability_is_cut_at_zero_and_one(probabilities):
    same(probabilities.conf_int(), np.clip(P + REACH, 0, 1))
    same(probabilities.to_frame()[["lower", "upper"]], np.clip(P + REACH, 0, 1))


def test_intervals_on_the_logit_and_the_log_scale(probabilities):
    same(probabilities.conf_int(scale="logit"), special.expit(special.logit(P) + REACH / (P * (1 - P))))
    same(probabilities.conf_int(scale="log").iloc[[0, 2, 3]], (P * np.exp(REACH / P))[[0, 2, 3]])


def test_other_intervals_are_not_cut(probabilities):
    same(probabilities.contrast([1, 0, -1, 0]).conf_int(), -0.5 + np.hypot(REACH[0], REACH[2]) * [-1, 1])
    assert probabilities.pairs("g").conf_int()["lower"].min() < -0.5
    same(cf.Estimates([0.1], [[1]]).conf_int(), [0.1 - Z, 0.1 + Z])


def test_a_scale_goes_with_alpha_and_scheffe():
    reach = np.sqrt(stats.chi2.isf(0.1, 3)) * 2 / 5
    same(cf.Estimates([5], [[4]]).conf_int(0.1, 3, scale="log"), 5 * np.exp([-reach, reach]))


@pytest.mark.parametrize(("value", "scale"), [(0.5, "probit"), (1.5, "logit"), (-0.5, "log")])
def test_a_scale_that_does_not_apply_is_refused(value, scale):
    with refused("log"):
        cf.Estimates([value], [[0.01]]).conf_int(scale=scale)


def test_a_chi_square_test_has_a_method_and_no_denominator(dumping):
    fit = cf.ordinal("severity ~ operation", dumping)
    tests = [fit.gof, fit.pearson, fit.wald_test("operation[A] = 0")]
    assert [test.df_denom for test in tests] == [None] * 3
    assert all(isinstance(test.method, str) and test.method for test in tests)
    assert len({test.method for test in tests}) == 3


def test_the_method_takes_no_part_in_equality_but_the_denominator_does():
    test = cf.Test(3.0, 1.5, 0.14)
    assert test.df_denom is None
    assert replace(test, method="another") == test
    assert hash(replace(test, method="another")) == hash(test)
    assert replace(test, df_denom=20) != test
    assert "1.5" in str(test)


@pytest.mark.parametrize(
    ("estimator", "model"),
    [(cf.loglinear, "~ x + y"), (cf.multinomial, "y ~ 1"), (cf.ordinal, "y ~ 1"), (cf.ml, "y ~ 1")],
)
def test_pearson_is_the_test_of_x_squared(estimator, model, backend):
    options = {} if estimator is cf.loglinear else {"populations": ["x"]}
    test, expected = (
        estimator(model, cells(TABLE_O), backend=backend, **options).pearson,
        stats.chi2_contingency(TABLE_O),
    )
    assert isinstance(test, cf.Test)
    same([test.statistic, test.df, test.pvalue], [expected.statistic, 4, expected.pvalue], 1e-8)


def test_rc_has_a_pearson_test(backend):
    fit = cf.rc("~ x + y + mult(x, y)", cells(TABLE_O), backend=backend)
    statistic = np.sum((TABLE_O - fit.fittedvalues.counts) ** 2 / fit.fittedvalues.counts)
    same([fit.pearson.statistic, fit.pearson.df, fit.pearson.pvalue], [statistic, 1, stats.chi2.sf(statistic, 1)])


@pytest.mark.parametrize(
    ("name", "estimator", "model", "options", "likelihood"),
    [
        ("WLSFit", cf.wls, "y ~ x", {}, False),
        ("MLFit", cf.ml, "y ~ x", {}, True),
        ("ProportionsFit", cf.proportions, "y ~ x", {}, False),
        ("ProportionsFit", cf.proportions, "y ~ x", {"method": "ml"}, True),
        ("LoglinearFit", cf.loglinear, "~ x + y", {}, True),
        ("RCFit", cf.rc, "~ x + y + mult(x, y)", {}, True),
        ("OrdinalFit", cf.ordinal, "y ~ x", {}, True),
        ("MultinomialFit", cf.multinomial, "y ~ x", {}, True),
        ("AnotaFit", cf.anota, "y ~ x", {}, False),
    ],
)
def test_every_result_has_a_public_class(name, estimator, model, options, likelihood):
    results, fit = import_module("catfit.results"), estimator(model, cells(TABLE_O), **options)
    assert results.Fit is cf.Fit
    assert isinstance(fit, getattr(results, name))
    assert isinstance(fit, results.Fit)
    assert isinstance(fit, results.LikelihoodFit) == likelihood
    assert isinstance(fit.summary(), results.Summary)
    assert isinstance(fit.bootstrap(2, seed=1), results.Bootstrap)


USER_SCRIPT = """
from typing import assert_type

import catfit as cf
from catfit import results


def penalty(fit: results.LikelihoodFit) -> float:
    return fit.aic + 2 * fit.llf + fit.pearson.statistic


data = cf.datasets.load("dumping")
model = "severity ~ operation"
ordinal = assert_type(cf.ordinal(model, data), results.OrdinalFit)
wls = assert_type(cf.wls(model, data), results.WLSFit)
shares: results.ProportionsFit = cf.proportions(model, data)
anota: results.Fit = assert_type(cf.anota(model, data), results.AnotaFit)
penalty(assert_type(cf.multinomial(model, data), results.MultinomialFit))
penalty(assert_type(cf.ml(model, data), results.MLFit))
penalty(assert_type(cf.loglinear("~ operation + severity", data), results.LoglinearFit))
penalty(assert_type(cf.rc("~ operation + severity + mult(operation, severity)", data), results.RCFit))

assert_type(ordinal.summary(), results.Summary)
assert_type(ordinal.bootstrap(10, seed=1), results.Bootstrap)
assert_type(ordinal.contrast("operation[A] = operation[B]"), cf.Estimates)
assert_type(ordinal.predict().pairs("operation"), cf.Estimates).to_frame(0.1, adjust="tukey")
ordinal.predict().conf_int(scale="logit")
denominator: float | None = assert_type(ordinal.parallel_test(), cf.Test).df_denom
cf.Test(3.0, 1.5, 0.14)

# Strict mode reports an ignore that is not needed, so these must be errors.
penalty(wls)  # type: ignore[arg-type]
wls.odds_ratios()  # type: ignore[attr-defined]
"""


def test_a_users_script_passes_strict_type_checking(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "script.py").write_text(USER_SCRIPT)
    result = subprocess.run(
        [sys.executable, "-m", "mypy", "--strict", "script.py"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(Path(cf.__file__).parents[1])},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert result.returncode == 0, result.stdout + result.stderr
