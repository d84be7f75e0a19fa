"""Counts in several columns, columns that describe cells, and long data."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import TABLE_O, close, refused, subjects, unwarned, warned
from shape_helpers import (
    BY_TIME,
    CELLS,
    DIET_LEVELS,
    DIETS,
    GRADES,
    LONG,
    LONG_DIETS,
    ONE_RESPONSE,
    PAIRED,
    SLOPE,
    WIDE,
    lengthened,
    square,
)

import catfit as cf
from catfit._cli import main
from catfit.responses import linear

COUNTS = "counts(low, mid, high) ~ x"


def test_counts_in_columns(backend):
    fit = cf.ordinal(COUNTS, WIDE, backend=backend)
    assert list(fit.params.index) == ["low|mid", "mid|high", "x"]
    close([fit.params["x"], fit.nobs], [SLOPE, 105], 1e-6)
    assert list(fit.predict().labels) == ["x", "response"]
    assert "105 (the sum of columns 'low', 'mid', 'high')" in fit.summary()
    close(cf.ordinal("counts(high, mid, low) ~ x", WIDE, backend=backend).params["x"], -SLOPE, 1e-6)


@pytest.mark.parametrize("estimator", ONE_RESPONSE)
def test_counts_serve_wherever_a_response_does(estimator, backend):
    split = pd.concat([WIDE.assign(low=1, mid=0), WIDE.assign(low=WIDE["low"] - 1, high=0)])
    split.loc[len(split)] = [0, 0, 0, 7]
    fit, expected = estimator(COUNTS, split, backend=backend), estimator("y ~ x", CELLS, backend=backend)
    close([fit.params, fit.bse], [expected.params, expected.bse])
    close(fit.predict({"x": [2, 0]}), expected.predict({"x": [2, 0]}))
    close(fit.bootstrap(2, seed=1).statistics, expected.bootstrap(2, seed=1).statistics)
    other = WIDE.assign(mid=[9, 20, 12]).iloc[::-1, ::-1]
    again = pickle.loads(pickle.dumps(fit)).refit(CELLS.rename(columns={"y": "response"})).refit(other)
    close(again.params, estimator(COUNTS, other, backend=backend).params)


def test_counts_with_other_options():
    fits = [cf.ordinal(model, WIDE) for model in ("counts(low, mid, high) ~ 1", COUNTS)]
    close(cf.compare(*fits)["statistic"].iloc[1], cf.ordinal("y ~ x", CELLS).anova("lr").loc["x", "statistic"])
    close(cf.ordinal(COUNTS, WIDE, levels={"response": GRADES[::-1]}).params["x"], -SLOPE, 1e-6)
    assert cf.ordinal(COUNTS, WIDE.assign(count=35, response="unused")).nobs == 105
    named = cf.ordinal("counts(low, mid, high) ~ response", WIDE.rename(columns={"x": "response"}))
    assert list(named.predict().labels) == ["response", "response_"]
    both = cf.wls("x + counts(low, mid, high) ~ 1", WIDE, response="gamma")
    close(both.params, cf.wls("x + y ~ 1", CELLS, response="gamma").params)
    numbered = WIDE.set_axis([0, 1, 5, "x"], axis=1)
    close(cf.wls("counts(`0`, `1`, `5`) ~ 1", numbered, response="means").params, (35 + 5 * 32) / 105)
    dummies = pd.get_dummies(subjects(CELLS), prefix="", prefix_sep="")
    close(cf.ordinal(COUNTS, dummies).params["x"], SLOPE, 1e-6)
    with warned("35 of 105 subjects lack x"):
        assert cf.ordinal(COUNTS, WIDE.assign(x=[0, None, 2])).nobs == 70


@pytest.mark.parametrize(
    ("model", "data", "options", "message"),
    [
        (COUNTS, WIDE.assign(mid=[1, -2, 3]), {}, r"'mid' at \(x=1\) is -2"),
        (COUNTS, WIDE.assign(high=[1, 2, None]), {}, r"'high' at \(x=2\) is missing"),
        (COUNTS, WIDE.assign(low=["1", "<5", "3"]), {}, "'low' holds text, such as '<5'"),
        ("counts(low, mid, low) ~ x", WIDE, {}, "'low' twice"),
        (COUNTS, WIDE.assign(n=1), {"count": "n"}, "count='n'"),
        ("counts(low) ~ x", WIDE, {}, "two or more"),
        ("counts(1, 2) ~ x", WIDE, {}, "backticks"),
        ("counts(low, hihg) ~ x", WIDE, {}, "Did you mean 'high'"),
        ("counts(low, mid) ~ mid", WIDE, {}, "both sides"),
        (COUNTS, WIDE, {"populations": ["low"]}, "both a column of counts"),
        ("x ~ counts(low, mid)", WIDE, {}, "on the left"),
        ("counts(low, mid) + counts(high, x) ~ 1", WIDE, {}, "One of them"),
        (COUNTS, cf.Table(TABLE_O), {}, "the data are a table"),
    ],
)
@pytest.mark.parametrize("estimator", [cf.wls, cf.ordinal])
def test_bad_counts(estimator, model, data, options, message):
    with refused(message):
        estimator(model, data, **options)


def test_a_log_linear_model_has_no_counts_in_columns():
    with refused("Stack the columns"):
        cf.loglinear(COUNTS, WIDE)


@pytest.mark.parametrize(
    ("term", "names", "deviance", "estimate"),
    [("same", ["same"], 6.548106, 1.443009), ("I(u*v)", ["u", "v"], 8.772049, 0.794382)],
)
def test_covariates(term, names, deviance, estimate, backend):
    for data in (square(), square().iloc[::-1, ::-1], subjects(square())):
        fit = cf.loglinear("~ a + b + " + term, data, covariates=names, backend=backend)
        close([fit.deviance, fit.df_resid, fit.params[term]], [deviance, 3, estimate], 1e-6)
    with unwarned(), warned(f"covariates=\\{names}"):
        cf.loglinear("~ a + b + " + term, square(), backend=backend)


def test_the_axis_that_is_named_is_the_finest():
    with unwarned(), warned(r"covariates=\['d'\]"):
        cf.loglinear("~ d + a + b", square().assign(d=np.subtract.outer(range(3), range(3)).ravel()))


def test_quasi_symmetry_by_dummy_variables(vision, backend):
    """Anderson (1987), appendix 6: one dummy variable (table A6.1), or the higher and the lower grade."""
    codes = vision[["right", "left"]].apply(lambda column: column.cat.codes).to_numpy()
    dummy = np.array([[1, 1, 1, 1], [1, 2, 5, 6], [1, 5, 3, 7], [1, 6, 7, 4]])[tuple(codes.T)]
    data = vision.assign(dummy=dummy, text=dummy.astype(str), high=codes.max(axis=1), low=codes.min(axis=1))
    fits = [
        cf.loglinear(f"~ right + left + {term}", data, covariates=name, backend=backend)
        for term, name in (("C(dummy)", "dummy"), ("text", "text"))
    ]
    with warned("aliased"):
        fits.append(cf.loglinear("~ right + left + C(high)*C(low)", data, covariates=["high", "low"], backend=backend))
    for fit in fits:
        assert (round(fit.deviance, 2), fit.df_resid) == (7.27, 3)
        close(fit.fittedvalues.counts[0].round(2), [1520, 263.38, 133.58, 59.04])


@pytest.mark.parametrize("estimator", [cf.loglinear, cf.rc])
def test_covariates_after_the_fit(estimator, vision, backend):
    data = vision.assign(same=vision["right"] == vision["left"], far=np.eye(4, k=3).ravel())
    start = "~ right + left" + " + mult(right, left)" * (estimator is cf.rc)
    small, fit = (estimator(start + term, data, covariates=["same"], backend=backend) for term in ("", " + same"))
    assert cf.compare(small, fit)["df"].iloc[1] == 1
    assert "same[False]" in fit.summary()
    close(fit.refit(data.assign(count=2 * data["count"])).deviance, 2 * fit.deviance, 1e-6)
    assert np.isfinite(fit.bootstrap(2, seed=0).statistics).all()
    own, given = fit.predict(), fit.predict(data)
    close([given.values, given.bse], [own.values, own.bse], 1e-6)
    both = fit.predict(data.iloc[[1, 1]].assign(same=[False, True])).transform(linear([-1, 1]) @ cf.responses.log)
    effect = fit.contrast("same[True] - same[False]")
    close([both.values, both.bse], [effect.values, effect.bse], 1e-6)


def test_covariates_are_not_taken_for_counts():
    fit = cf.loglinear("~ a + b + same", square(), covariates=["same"])
    close(fit.refit(subjects(square()).drop(columns=["u", "v"])).params, fit.params)
    with warned("count='n'"):
        cf.loglinear(
            "~ a + b + I(u*v)", square().drop(columns="same").rename(columns={"count": "n"}), covariates=["u", "v"]
        )


def test_a_covariate_must_be_known_and_constant(backend):
    model, options = "~ a + b + same", {"covariates": ["same"], "backend": backend}
    with refused(r"'same' varies within the cell \(a=1, b=1\)"):
        cf.loglinear(model, pd.concat([square(), square().head(1).assign(same=0)]), **options)
    for data in (square().drop(2), square().assign(same=square()["same"].mask(square().index == 2))):
        with refused(r"'same' of \(a=1, b=3\) is unknown"):
            cf.loglinear(model, data, **options)
        close(cf.loglinear(model, data, structural_zeros=[(1, 3)], missing="raise", **options).df_resid, 2)
    people = subjects(square())
    people.loc[:1, "same"] = np.nan
    with warned("2 of 110 subjects lack same"):
        close(cf.loglinear(model, people, **options).params, cf.loglinear(model, people.dropna(), **options).params)
    with refused("lack same"):
        cf.loglinear(model, people, missing="raise", **options)
    with refused("the data are a table"):
        cf.loglinear(model, cf.Table(TABLE_O), **options)


def test_a_covariate_may_be_infinite_where_a_cell_cannot_occur():
    data = square().assign(gap=[-np.inf, 0, 0.7, 0, -np.inf, 0.2, 0.5, 0, -np.inf])
    fit = cf.loglinear("~ a + gap", data, variables=["b"], covariates=["gap"], structural_zeros="diagonal")
    assert (fit.df_resid, fit.nobs) == (2, 35)


def test_long_data(backend):
    for data in (LONG, LONG.sort_values(["time", "y"])):
        fit = cf.wls("y ~ time", data, response="marginals", backend=backend, **BY_TIME)
        close([fit.params["time"], fit.anova().loc["time", "statistic"], fit.nobs], [-0.152174, 4.932166, 46], 1e-6)
    assert "46 (subjects by 'id')" in fit.summary()


@pytest.mark.parametrize("estimator", [cf.wls, cf.ml])
def test_long_data_are_wide_data(estimator, backend):
    options = {"missing": "available", "backend": backend}
    fit = estimator("y ~ diet * time", LONG_DIETS, levels=DIET_LEVELS, **BY_TIME, **options)
    wide = estimator("time0 + time1 + time2 ~ diet * time", DIETS, repeated={"time": [0, 1, 2]}, **options)
    pd.testing.assert_series_equal(fit.params, wide.params)
    close([fit.gof.statistic, *fit.bse], [wide.gof.statistic, *wide.bse], 1e-7)
    new = {"diet": DIET_LEVELS["diet"][:2], "time": [0.5, 4]}
    close(fit.predict(new), wide.predict(new), 1e-7)
    close(fit.refit(LONG_DIETS.iloc[::-1]).params, fit.params, 1e-7)


@pytest.mark.parametrize("method", ["wls", "ml"])
def test_proportions_of_long_data(method, backend):
    fit = cf.proportions("y ~ diet", LONG_DIETS, levels=DIET_LEVELS, method=method, backend=backend, **BY_TIME)
    assert list(fit.estimates.labels) == ["diet", "y[0]", "y[1]", "y[2]"]
    close(
        fit.params, cf.proportions("time0 + time1 + time2 ~ diet", DIETS, method=method, backend=backend).params, 1e-7
    )


def test_long_data_after_the_fit():
    small, large = (cf.ml(model, LONG, response="marginals", **BY_TIME) for model in ("y ~ 1", "y ~ time"))
    close(cf.compare(small, large)["statistic"].iloc[1], cf.marginal_homogeneity(PAIRED, "ml").statistic, 1e-7)
    wide = cf.ml("first + second ~ 1", PAIRED, response="marginals", repeated={"time": [1, 2]})
    close(small.bootstrap(3, seed=1).statistics, wide.bootstrap(3, seed=1).statistics)
    close(large.refit(LONG.assign(time=3 - LONG["time"])).params["time"], 0.152174, 1e-6)
    with refused(r"no occasion for y\[3\]"):
        large.refit(LONG.assign(time=LONG["time"] + 1))


def test_functions_of_several_occasions():
    for response in ("kappa", "joint", linear([0, 1, -1, 0])):
        fit = cf.wls("y ~ 1", LONG, response=response, **BY_TIME)
        close(fit.params, cf.wls("first + second ~ 1", PAIRED, response=response).params)
    close(cf.wls(None, LONG, response=linear([0, 1, -1, 0]), **BY_TIME).gof.statistic, 4.932166, 1e-6)
    margins = linear([[1, 1, 0, 0], [1, 0, 1, 0]])
    close(cf.wls("y ~ time", LONG, response=margins, **BY_TIME).params["time"], -0.152174, 1e-6)
    with refused("margin"):
        cf.wls("y ~ time", LONG, response="kappa", **BY_TIME)


def test_table_tools_take_long_data(backend):
    drugs = cf.datasets.load("drugs")
    long = lengthened(drugs, dict(zip("abc", "abc")))
    for test in (cf.cochran_q, cf.marginal_homogeneity):
        close(test(long, backend=backend, **BY_TIME).statistic, test(drugs, backend=backend).statistic)
        with refused("one response"):
            test(long.assign(age=1), **BY_TIME)
        close(test(long.assign(age=1), variables=["y"], **BY_TIME).statistic, test(drugs).statistic)


def test_occasions_follow_the_rules_of_levels():
    options = {"response": "marginals", "coding": "reference", **BY_TIME}
    text = LONG.assign(time=LONG["time"].map({1: "before", 2: "after"}))
    close(cf.wls("y ~ time", text, **options).params["time[before]"], 0.152174, 1e-6)
    order = {"time": ["before", "during", "after"]}
    close(cf.wls("y ~ time", text, levels=order, **options).params["time[after]"], -0.152174, 1e-6)
    close(cf.wls("y ~ score(time)", text, levels=order, **options).params["score(time)"], -0.152174 / 2, 1e-6)
    close(cf.wls("y ~ time", LONG.assign(time=LONG["time"] ** 3), **options).params["time"], -0.152174 / 7, 1e-6)
    with refused("nobody declared"):
        cf.wls("y ~ score(time)", LONG_DIETS.astype({"time": str}), missing="available", **options)


def test_several_columns_of_occasions_subjects_and_responses():
    counts = np.random.default_rng(2).integers(2, 9, [2] * 4)
    wide = cf.Table(counts, dict.fromkeys("abcd", ("no", "yes"))).to_frame()
    long = lengthened(wide, dict(zip("abcd", range(4))))
    long = long.assign(side=np.where(long["time"] % 2, "right", "left"), time=long["time"] // 2)
    expected = cf.wls(
        "a + b + c + d ~ time + side", wide, repeated={"time": [0, 0, 1, 1], "side": ["left", "right"] * 2}
    )
    nested = long.assign(site=long["id"] % 2, id=long["id"] // 2)
    close(cf.wls("y ~ time + side", nested, subject=["site", "id"], repeated=["time", "side"]).params, expected.params)
    pairs = long.pivot(index=["id", "time"], columns="side", values="y").reset_index()
    fit = cf.wls("left + right ~ time", pairs, **BY_TIME)
    apart = [cf.wls(f"{side} ~ time", pairs, **BY_TIME).params["time"] for side in ("left", "right")]
    close(fit.params[["time@left", "time@right"]], apart)


def test_subjects_may_have_counts():
    patterns = lengthened(PAIRED.assign(n=PAIRED["count"], count=1), {"first": 1, "second": 2})
    fit = cf.wls("y ~ time", patterns, count="n", response="marginals", **BY_TIME)
    close([fit.params["time"], fit.nobs, fit.refit(patterns).nobs], [-0.152174, 46, 46], 1e-6)
    with refused("'n' changes within"):
        cf.wls("y ~ time", patterns.assign(n=patterns["time"]), count="n", **BY_TIME)


def test_an_absent_occasion_is_a_missing_response():
    gone = (LONG["id"] == 100) & (LONG["time"] == 2)
    expected = cf.wls("y ~ time", LONG[LONG["id"] != 100], **BY_TIME).params
    rare = LONG.assign(y=LONG["y"].mask(LONG["id"] == 100, "unsure"))
    for data in (LONG[~gone], LONG.assign(y=LONG["y"].mask(gone)), rare[~gone]):
        with warned(r"1 of 46 subjects lack y\[2\]"):
            close(cf.wls("y ~ time", data, **BY_TIME).params, expected)
        with refused("values are missing"):
            cf.wls("y ~ time", data, missing="raise", **BY_TIME)
    with warned("2 rows lack id or time"):
        close(cf.wls("y ~ time", LONG.assign(id=LONG["id"].mask(LONG["id"] == 100)), **BY_TIME).params, expected)


def test_a_level_that_one_occasion_lacks_stays():
    data = LONG.assign(y=np.where(LONG["y"] == "no", 0, LONG["time"]))
    with warned("1 of 46"):
        fit = cf.wls("y ~ time", data[(data["id"] != 100) | (data["time"] == 1)], response="means", **BY_TIME)
    close(fit.params["time"], (2 * 24 - 17) / 45)


@pytest.mark.parametrize(
    ("model", "data", "options", "message"),
    [
        ("y ~ time", pd.concat([LONG, LONG[LONG["id"] == 103]]), BY_TIME, r"\(id=103\) has two rows at \(time="),
        ("y ~ dose", LONG.assign(dose=LONG["time"] * (LONG["id"] == 107)), BY_TIME, r"'dose' changes .*\(id=107\)"),
        ("y ~ 1", LONG, {"subject": "id"}, "both options"),
        ("y ~ 1", LONG, {"repeated": "time"}, "also need subject="),
        ("y ~ 1", LONG, {"subject": "id", "repeated": {"time": [1]}}, "both options"),
        ("y ~ 1", LONG, {"subject": "id", "repeated": "tme"}, "Did you mean 'time'"),
        ("y ~ 1", LONG, {"subject": "id", "repeated": "id"}, "named twice"),
        ("y ~ 1", LONG, BY_TIME | {"populations": ["time"]}, "cannot define populations"),
        ("y ~ 1", LONG.assign(time=range(92)), BY_TIME, "92 occasions"),
        ("y ~ 1", LONG.assign(time=np.nan), BY_TIME, "92 rows lack"),
        ("y ~ 1", LONG.head(0), BY_TIME, "no rows"),
        ("a ~ 1", cf.Table(TABLE_O), BY_TIME, "the data are a table"),
        ("counts(low, mid) ~ 1", WIDE, {"subject": "high", "repeated": "x"}, "no subjects"),
        (np.eye(3), TABLE_O, BY_TIME, "subject= names variables"),
    ],
)
def test_bad_long_data(model, data, options, message):
    with refused(message):
        cf.wls(model, data, **options)


@pytest.mark.parametrize(
    ("data", "line", "name", "value"),
    [
        (WIDE, ["ordinal", COUNTS], "x", SLOPE),
        (square(), ["loglinear", "~ a + b + I(u*v)", "--covariates", "u,v"], "I(u*v)", 0.794382),
        (LONG, ["ml", "y ~ time", "--subject=id", "--repeated=time", "--response=marginals"], "time", -0.152174),
        (
            LONG.assign(arm="one"),
            ["wls", "y ~ time", "--subject=id", "--repeated=time,arm", "--response=marginals"],
            "time",
            -0.152174,
        ),
    ],
)
def test_the_command_line(data, line, name, value, tmp_path, capsys):
    data.to_csv(path := tmp_path / "data.csv", index=False)
    assert main([line[0], str(path), *line[1:], "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    close(result["params"][name], value, 1e-6)
    assert not result["warnings"]


def test_a_constant_column_is_not_taken_for_counts():
    frame = pd.DataFrame({"a": list("xxyy"), "b": list("uvuv"), "finished": 1})
    assert cf.loglinear("~ a + b", frame).nobs == 4
