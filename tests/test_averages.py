"""Mean predictions, marginal effects and the diagnostics of rows."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import BACKENDS, TABLE_O, cells, close, refused, slope, subjects, unwarned
from limit_helpers import INF, NAN, estimated, loudly, same
from regression_cases import HUMP, MODELS, SEPARATED, O, every_model, of_trials, one_row_each, people
from scipy import special

import catfit as cf

RICH = "y ~ x * g + log(z):h + I(x*z) + poly(z, 2)"
CROSSED = pd.DataFrame({"a": list("ppqqr"), "b": list("uvuvu"), "y": [2, 12, 5, 9, 4], "n": [10, 30, 10, 10, 10]})


def mean_of(fit, new):
    """The mean of `predict` over rows, for each level."""
    found = fit.predict(new)
    return found.contrast(np.tile(np.eye(len(found) // len(new)), len(new)) / len(new))


def alike(actual, expected, tol=1e-9):
    close(actual.values, expected.values, tol)
    close(actual.cov, expected.cov, tol)


def test_marginal_effects_hold_the_offset(backend):
    effects = cf.ordinal("y ~ x", O.assign(o=O["x"] / 2), offset="o", backend=backend).marginal_effects()
    close([*effects.values, effects.bse.iloc[0]], [-0.091552, 0.006525, 0.085027, 0.044031], 1e-6)
    assert effects.labels.to_numpy().tolist() == [["x", "dy/dx", level] for level in ("low", "mid", "high")]


def test_a_variable_in_two_terms_has_one_effect(backend):
    estimated(of_trials("y ~ x + I(x**2)", HUMP, backend=backend).marginal_effects(), [0.009694], [0.013950])


def test_averages_under_separation(backend):
    fit = loudly(of_trials, "y ~ x", SEPARATED, backend=backend)
    estimated(loudly(fit.average, "x"), [0, 0.6], [NAN, np.sqrt(0.024)])
    estimated(fit.average(), [0.3], [np.sqrt(0.024) / 2])
    same(loudly(fit.average, "x", scale="link").values, [-INF, np.log(1.5)])
    estimated(loudly(fit.marginal_effects), [INF], [NAN])
    estimated(loudly(fit.marginal_effects, at={"x": [0]}), [0], [NAN])
    estimated(loudly(of_trials, "y ~ C(x)", SEPARATED).marginal_effects(), [0.6], [np.sqrt(0.024)])


def test_a_mean_that_needs_an_inestimable_prediction_is_nan(backend):
    fit = loudly(of_trials, "y ~ a*b", CROSSED, backend=backend)
    estimated(loudly(fit.average, "a"), [0.314286, 0.728571, NAN], [0.074505, 0.086779, NAN])
    estimated(loudly(fit.average, "a", over="levels"), [0.3, 0.7, NAN], [0.077460, np.sqrt(0.034) / 2, NAN])
    same(loudly(fit.average, "a", over="levels", scale="link").values, [-0.895880, 1.098612, NAN])
    same(loudly(fit.marginal_effects).values, [0.728571 - 0.314286, NAN, NAN])
    same(loudly(loudly(fit.average, "a").pairs, "a").values, [0.728571 - 0.314286, NAN, NAN])


def test_the_slope_of_an_aliased_number_is_nan():
    fit = loudly(cf.ordinal, "y ~ x + twice + z", people().assign(twice=lambda d: 2 * d["x"]))
    same(loudly(fit.marginal_effects).values, [*[NAN] * 6, *cf.ordinal("y ~ x + z", people()).marginal_effects("z")])


@every_model
def test_an_average_is_the_mean_of_predictions(estimator, backend):
    data = people()
    fit = estimator(RICH, data, backend=backend)
    alike(fit.average(), mean_of(fit, data))
    found = fit.average({"x": [1, -0.5], "g": None})
    parts = [mean_of(fit, data.assign(x=x, g=g)) for x in (1, -0.5) for g in "abc"]
    close(np.c_[found.values, found.bse], np.vstack([np.c_[part.values, part.bse] for part in parts]))
    assert list(found.labels)[:2] == ["x", "g"]
    assert found.labels["x"].iloc[0] == 1
    typical = pd.DataFrame({"x": data["x"].mean(), "z": data["z"].mean(), "g": "b", "h": ["u", "v"]})
    alike(fit.average({"g": "b"}, over="levels"), mean_of(fit, typical))


@every_model
def test_marginal_effects_are_the_changes_of_averages(estimator, backend):
    data, step = people(), 1e-4
    fit = estimator(RICH, data, backend=backend)
    for name in "xz":
        found = fit.predict(pd.concat([data.assign(**{name: data[name] + h}) for h in (step, -step)]))
        mean = np.tile(np.eye(len(found) // len(data) // 2), len(data)) / len(data)
        alike(fit.marginal_effects(name), found.contrast(np.c_[mean, -mean] / (2 * step)), 1e-6)
    averages = fit.average("g")
    alike(fit.marginal_effects("g"), averages.contrast(np.kron([[-1, 1, 0], [-1, 0, 1]], np.eye(len(averages) // 3))))
    assert fit.marginal_effects().labels["variable"].unique().tolist() == ["x", "g", "z", "h"]


@every_model
def test_plain_terms_and_the_values_of_at(estimator):
    fit, step = estimator("y ~ x + z + g", people()), 1e-4
    averages = fit.average({"g": "c", "x": [1 + step, 1 - step]})
    expected = averages.contrast(np.kron([[1, -1]], np.eye(len(averages) // 2)) / (2 * step))
    alike(fit.marginal_effects("x", at={"g": "c", "x": 1}), expected, 1e-6)
    alike(fit.marginal_effects("g", at={"g": "c"}), fit.marginal_effects("g"))


def test_a_spline_has_its_exact_slope():
    fit = of_trials("y ~ spline(x, 3)", HUMP)
    close(fit.marginal_effects(at={"x": 2.5}).values, slope(lambda x: np.array(fit.predict({"x": x})), [2.5])[0], 1e-7)


@every_model
def test_coding_order_and_counts_do_not_matter(estimator):
    rows = people(200).assign(x=lambda d: d["x"].round())[["x", "g", "y"]]
    counted = rows.value_counts().reset_index()
    fits = estimator("y ~ x + g", rows), estimator("y ~ g + x", counted, coding="reference")
    alike(*(fit.marginal_effects(["g", "x"]) for fit in fits), 1e-7)
    alike(*(fit.average("g", over="levels", scale="link") for fit in fits), 1e-7)


@pytest.mark.parametrize("reverse", [False, True])
def test_the_link_scale_is_the_linear_side_of_the_equation(reverse):
    data = O.assign(o=0.3)
    fit = cf.ordinal("y ~ x", data, offset="o", reverse=reverse)
    found, below = fit.average({"x": 2}, scale="link"), np.cumsum(fit.average({"x": 2}).values)[:2]
    close(found.values, special.logit(1 - below if reverse else below))
    assert found.labels["y"].tolist() == ["low|mid", "mid|high"]
    adjacent = cf.ordinal("y ~ x", data, offset="o", family="adjacent", reverse=reverse)
    logits = np.diff(np.log(adjacent.average({"x": 2}).values))
    close(adjacent.average({"x": 2}, scale="link").values, -logits if reverse else logits)
    baseline = cf.multinomial("y ~ x", data, baseline="mid")
    low, mid, high = baseline.average({"x": 2})
    close(baseline.average({"x": 2}, scale="link").values, np.log([low / mid, high / mid]))


def test_numbers_without_values():
    fit = cf.ordinal("y ~ x + k + score(s)", data := people().assign(k=np.arange(120) % 2, s=np.arange(120) % 3))
    close(fit.average("x").labels["x"].unique(), np.linspace(data["x"].min(), data["x"].max(), 25))
    assert fit.average("k").labels["k"].unique().tolist() == [0, 1]
    assert fit.marginal_effects(["s", "k"]).labels["contrast"].unique().tolist() == ["1 - 0", "2 - 0", "dy/dx"]


def test_variables_come_as_the_formula_names_them():
    fit = cf.ordinal("y ~ x + z + g", people(), populations=["g", "h"])
    assert fit.marginal_effects().labels["variable"].unique().tolist() == ["x", "z", "g"]
    assert cf.select(fit).marginal_effects().labels["variable"].iloc[0] == "x"


def test_labels_give_way_to_the_users():
    fit = cf.ordinal("contrast ~ variable", O.rename(columns={"x": "variable", "y": "contrast"}))
    assert list(fit.marginal_effects(at="variable").labels) == ["variable", "variable_", "contrast_", "contrast"]


def test_panels_add_up_in_little_memory():
    small = people(400)
    large = small.loc[np.tile(small.index, 250)]
    fit, twin = (cf.multinomial("y ~ x * g + z * h", data) for data in (large, small))
    tracemalloc.start()
    found = fit.marginal_effects()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    close(np.c_[found.values, found.bse * np.sqrt(250)], twin.marginal_effects().to_frame().iloc[:, :2], 1e-7)
    assert peak < 8 * len(large) * len(fit.params)


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ("off", "no predictor"),
        ("y", "no predictor"),
        (["g", "g"], "twice"),
        ({"g": ["a", "d"]}, "no level of 'g'"),
        ({"g": [["a"]]}, "flat list"),
        (pd.DataFrame({"x": [1]}), "use predict"),
        ({"x": []}, "list of values"),
        ({"x": [1, 1]}, "once"),
        ({"x": [NAN]}, "finite"),
        ({"x": ["high"]}, "real numbers"),
    ],
)
def test_bad_values_are_refused(at, message):
    with refused(message):
        cf.ordinal("y ~ x + g", people(), offset="off").average(at)


def test_models_without_variables_refuse():
    with refused("design matrix has no variables"):
        cf.ordinal([0, 1, 2], TABLE_O).average()
    with refused("no marginal effect"):
        cf.ordinal("y ~ 1", O).marginal_effects()


def test_rows_of_an_ordinal_model(backend):
    rows = cf.ordinal("y ~ x", O, backend=backend).per_row()
    expected = [
        [0.131285, 2.572356, 2.015135, 0.031241, 0.033722],
        [0.329147, -1.427638, -1.490805, 0.032958, 0.008542],
    ]
    close(rows.loc[[2, 7]], expected, 1e-6)
    close(cf.ordinal("y ~ x", subjects(O), backend=backend).per_row(), rows.loc[O.index.repeat(O["count"])])


@pytest.mark.parametrize("firth", [False, True])
def test_rows_of_a_binary_model_have_the_usual_formulas(firth):
    data = people().assign(y=lambda d: d["y"] == "high")
    fit = cf.binary("y ~ x + z", data, offset="off", firth=firth)
    X, p = np.c_[np.ones(120), data[["x", "z"]]], fit.predict(data).values.to_numpy()
    leverage = np.sum(np.linalg.qr(X * np.sqrt(p * (1 - p))[:, None])[0] ** 2, axis=1)
    pearson = (data["y"] - p) / np.sqrt(p * (1 - p))
    expected = np.c_[pearson, leverage, (pearson / (1 - leverage)) ** 2 * leverage / 3]
    close(fit.per_row()[["pearson", "leverage", "cook"]], expected)


@every_model
def test_leverages_add_up_to_the_rank(estimator):
    fits = [estimator(RICH, people(), backend=backend) for backend in BACKENDS]
    rows = fits[0].per_row()
    close([rows["leverage"].sum(), np.sum(rows["deviance"] ** 2)], [len(fits[0].params), -2 * fits[0].llf])
    close(rows, fits[1].per_row(), 1e-6)


def test_rows_that_were_left_out_are_nan():
    data = people().set_axis([f"id{j}" for j in range(120)]).assign(count=1)
    data.loc["id3", "x"], data.loc["id5", "y"], data.loc["id7", ["count", "g"]] = NAN, NAN, [0, "d"]
    with unwarned():
        rows = cf.multinomial("y ~ x + g", data, count="count").per_row()
    assert rows.index.equals(data.index)
    assert rows.index[rows.isna().any(axis=1)].tolist() == ["id3", "id5", "id7"]
    close(rows.dropna(), cf.multinomial("y ~ x + g", data.drop(index=["id3", "id5", "id7"], columns="count")).per_row())


def test_rows_under_separation():
    data = one_row_each(SEPARATED)
    rows = loudly(cf.binary, "y ~ x", data).per_row()
    same(rows.iloc[0], [1, 0, 0, NAN, NAN])
    close(rows[10:], cf.binary("y ~ 1", data[10:]).per_row(), 1e-7)


def test_an_indispensable_subject_has_no_distance():
    data = cells([[3, 4, 5], [0, 1, 0]])
    for name in ("cumulative", "adjacent"):
        rows = MODELS[name]("y ~ x", data).per_row()
        assert rows["cook"].notna().tolist() == [True] * 3 + [False] * 3
        assert rows["leverage"][4] >= 1


@pytest.mark.parametrize(
    "fit",
    [
        lambda: cf.ordinal("b ~ a", TABLE_O),
        lambda: cf.ordinal("y ~ x", pd.crosstab(subjects(O)["x"], subjects(O)["y"])),
        lambda: cf.ordinal("y ~ x", O).refit(np.array(TABLE_O)),
        lambda: cf.multinomial("y ~ x", pl.from_pandas(O)),
        lambda: of_trials("y ~ x", HUMP),
        lambda: cf.multinomial("counts(y, n) ~ x", HUMP),
    ],
)
def test_counts_have_no_rows(fit):
    with refused("Use residuals"):
        fit().per_row()
