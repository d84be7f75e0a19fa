"""Labelled input is matched by label, and results do not depend on which aliased columns were dropped."""

import numpy as np
import pandas as pd
import pytest
from helpers import TABLE_O, cells, close, refused, subjects, unwarned, warned

import catfit as cf

AXES = {"a": list("pqr"), "b": list("uvw")}
TABLE = cf.Table(TABLE_O, AXES)


def labelled(values):
    return pd.DataFrame(values, pd.Index(AXES["a"], name="a"), pd.Index(AXES["b"], name="b"))


@pytest.mark.parametrize(
    ("option", "values"),
    [("offset", np.log(np.arange(1, 10).reshape(3, 3))), ("structural_zeros", np.eye(3, k=1, dtype=bool))],
)
def test_offsets_and_masks(option, values):
    expected, frame = cf.loglinear("~ a + b", TABLE, **{option: values}).deviance, labelled(values)
    for given in (
        frame.iloc[::-1],
        frame.T,
        frame.stack().iloc[::-1],
        frame.iloc[:, ::-1].rename_axis(index=None, columns=None),
    ):
        close(cf.loglinear("~ a + b", TABLE, **{option: given}).deviance, expected)
    close(cf.loglinear("~ a + b", TABLE, levels={"b": list("wuv")}, **{option: values}).deviance, expected)
    with refused("Label them alike"):
        cf.loglinear("~ a + b", TABLE, **{option: frame.rename(index={"p": "z"})})


def test_an_offset_by_row_follows_the_index():
    frame = TABLE.to_frame().assign(exposure=np.arange(9) ** 2 / 50)
    fit = cf.loglinear("~ a + b", frame.sort_values("count"), offset=frame["exposure"])
    close(fit.deviance, cf.loglinear("~ a + b", frame, offset="exposure").deviance)


@pytest.mark.parametrize(
    ("estimator", "formula"), [(cf.ordinal, "b ~ a"), (cf.wls, "b ~ a"), (cf.loglinear, "~ a + b")]
)
def test_refit(estimator, formula):
    fit, crosstab = estimator(formula, TABLE), labelled(TABLE_O)
    for counts in (crosstab.iloc[:, ::-1], crosstab.T, crosstab.stack().iloc[::-1], subjects(TABLE.to_frame())):
        close(fit.refit(counts).params, fit.params)
    with refused("Pass the whole frame"):
        fit.refit(TABLE.to_frame()["count"])
    with refused("call the column of counts 'count'"):
        fit.refit(TABLE.to_frame().rename(columns={"count": "n"}))
    with refused("no cell"):
        fit.refit(crosstab.rename(index={"p": "z"}))


def test_refit_of_incomplete_responses():
    data = cf.datasets.load("cholesterol_incomplete")
    fit = cf.ml("time0 + time1 + time2 ~ diet + time", data, repeated={"time": [0, 1, 2]}, missing="available")
    close(fit.refit(data).params, fit.params)
    close(fit.refit(fit.fittedvalues).deviance, 0, 1e-7)


def test_contrasts_scores_labels_and_design_rows():
    fit = cf.ordinal("y ~ x", cells(TABLE_O))
    assert fit.wald_test(pd.Series({"x": 1, "low|mid": 0})) == fit.wald_test("x")
    with refused("Did you mean 'low|mid'"):
        fit.wald_test(pd.DataFrame({"low|mi": [1]}))
    means = [
        cf.wls("b ~ a", TABLE, response=cf.responses.means(s)) for s in ([0, 1, 9], pd.Series({"w": 9, "u": 0, "v": 1}))
    ]
    close(means[0].params, means[1].params)
    for column in (pd.Series([30, 10, 20], [2, 0, 1]), pd.Series({"x": 30, "low|mid": 10, "mid|high": 20})):
        assert fit.estimates.assign(k=column).labels["k"].tolist() == [10, 20, 30]
    with refused("different orders"):
        cf.wls(pd.DataFrame({"one": 1, "x": [2, 0, 1]}, list("rpq")), labelled(TABLE_O))


@pytest.mark.parametrize(
    ("estimator", "formula"),
    [
        (cf.loglinear, "~ hospital*operation + severity + score(severity)"),
        (cf.multinomial, "severity ~ hospital * operation"),
        (cf.ordinal, "severity ~ hospital * operation"),
        (cf.ml, "severity ~ hospital * operation"),
        (cf.wls, "severity ~ hospital * operation"),
    ],
)
def test_anova_with_aliased_columns(estimator, formula, dumping):
    data = dumping[(dumping["hospital"] != 2) | (dumping["operation"] != "B")]
    options = {"structural_zeros": {"hospital": 2, "operation": "B"}} if estimator is cf.loglinear else {}
    with unwarned():
        fit, turned = (
            estimator(formula, data, levels={"operation": list(order)}, **options) for order in ("ABCD", "BDAC")
        )
    with warned("only the part"):
        wald, other = fit.anova(), turned.anova()
    close(wald, other, 1e-7)
    assert wald.loc["hospital:operation", "df"] == (8 if estimator in (cf.loglinear, cf.ordinal) else 16)
    if estimator is not cf.wls:
        with warned("only the part"):
            close(wald["df"], fit.anova("lr")["df"])


def test_odds_ratios_with_an_empty_combination(dumping):
    data = dumping[(dumping["hospital"] != 2) | (dumping["operation"] != "B")]
    with unwarned():
        a, b = (
            cf.ordinal("severity ~ hospital * operation", data, coding=c).odds_ratios() for c in ("effect", "reference")
        )
    close(a, b, equal_nan=True)
    assert a["odds_ratio"].isna().sum() == 2


def test_compare_ml_with_other_fits(dumping):
    both = "severity ~ operation + hospital"
    assert cf.compare(cf.multinomial("severity ~ operation", dumping), cf.ml(both, dumping))["df"].iloc[1] == 6
    with warned("same `populations`"):
        cf.compare(*(cf.ml(formula, dumping, response="means") for formula in ("severity ~ operation", both)))


def test_predicting_from_rows_of_a_log_linear_design():
    X = np.c_[np.ones(5), range(5)]
    fit = cf.loglinear(X, [3, 7, 8, 20, 31])
    close([fit.predict(X[3:]).values, fit.predict(X[3:]).bse], [fit.predict().values[3:], fit.predict().bse[3:]])


def test_dates_are_in_order():
    frame = cells(TABLE_O)
    months = frame.assign(x=pd.period_range("2024-01", periods=3, freq="M")[frame["x"]])
    close(cf.ordinal("y ~ score(x)", months).params, cf.ordinal("y ~ score(x)", frame).params)
