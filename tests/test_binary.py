"""`binary`, and offsets in the logit models."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import close, refused, warned
from limit_helpers import NAN, loudly, same
from regression_cases import BEETLES, LINKS, MODELS, SEPARATED, O, of_trials, one_row_each, people
from scipy import special, stats

import catfit as cf

G = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": stats.gumbel_l.cdf,
    "loglog": stats.gumbel_r.cdf,
    "cauchit": stats.cauchy.cdf,
}
with_offset = pytest.mark.parametrize("name", [name for name in MODELS if name != "baseline"])


def test_the_beetles(backend):
    fit = of_trials("y ~ x", BEETLES, link="cloglog", backend=backend)
    close([*fit.params, fit.bse["x"]], [-39.572311, 22.041170, 1.793088], 1e-6)
    close([fit.llf, fit.deviance, fit.df_resid], [-182.342507, 3.446439, 6], 1e-6)
    expected = of_trials("y ~ x", BEETLES, link="cloglog", information="expected", backend=backend)
    close(expected.bse["x"], 1.799355, 1e-6)
    other = cf.binary("y ~ x", one_row_each(BEETLES), link="cloglog", event=0, backend=backend)
    close(other.params["x"], -21.523980, 1e-6)


def test_a_row_far_in_the_tail_is_no_separation(backend):
    further = pd.concat([BEETLES, pd.DataFrame({"x": [3], "y": 60, "n": 60})])
    fit = of_trials("y ~ x", further, link="cloglog", backend=backend)
    close([*fit.params, fit.llf], [-39.572311, 22.041170, -182.342507], 1e-6)


@pytest.mark.parametrize("link", LINKS)
def test_the_link_gives_the_probability_of_the_event(link, backend):
    fit = of_trials("y ~ x", BEETLES, link=link, backend=backend)
    p = G[link](fit.params["Intercept"] + fit.params["x"] * BEETLES["x"])
    close(fit.predict(BEETLES).values, p)
    close(fit.predict().values, p)
    close(fit.llf, np.sum(special.xlogy(BEETLES["y"], p) + special.xlogy(BEETLES["n"] - BEETLES["y"], 1 - p)))
    assert f"P(y = 1) = G(x'β), link {link}" in str(fit.summary())


def test_all_forms_of_the_data_agree():
    rows, alive = one_row_each(BEETLES), BEETLES["n"] - BEETLES["y"]
    fits = [
        cf.binary("y ~ x", rows, link="probit"),
        cf.binary("y ~ x", rows.assign(y=rows["y"].map({0: "alive", 1: "dead"})), link="probit"),
        cf.binary("counts(y, alive) ~ x", BEETLES.assign(alive=alive), event="y", link="probit"),
        cf.binary(np.c_[np.ones(8), BEETLES["x"]], np.c_[alive, BEETLES["y"]], link="probit"),
        of_trials("y ~ x", pl.from_pandas(rows.assign(n=1)), link="probit"),
        of_trials("y ~ x", BEETLES.assign(y=BEETLES["y"][::-1].to_numpy() // 2), link="probit").refit(BEETLES),
    ]
    grouped = of_trials("y ~ x", BEETLES, link="probit")
    for fit in fits:
        close(
            np.r_[fit.params, fit.bse, fit.llf, fit.deviance],
            np.r_[grouped.params, grouped.bse, grouped.llf, grouped.deviance],
            1e-7,
        )


def test_it_is_named_as_multinomial_on_two_levels():
    colds = cf.datasets.load("colds")
    fit, twin = (estimator("outcome ~ treatment", colds) for estimator in (cf.binary, cf.multinomial))
    pd.testing.assert_series_equal(fit.params, twin.params)
    pd.testing.assert_frame_equal(fit.odds_ratios(), twin.odds_ratios())
    pd.testing.assert_frame_equal(fit.fittedvalues, twin.fittedvalues)
    close(fit.predict().bse, twin.predict().bse[1::2])
    assert ["Event:", twin.fittedvalues.columns[1]] in [line.split(None, 1) for line in str(fit.summary()).splitlines()]


def test_ordinal_on_two_levels_names_the_binary_call():
    rows = one_row_each(BEETLES)
    with warned(r"this is binary\(\.\.\., link='cloglog'\)"):
        fit = cf.ordinal("y ~ x", rows, link="loglog")
    close(fit.params, [39.572311, 22.041170], 1e-6)
    assert cf.compare(cf.binary("y ~ 1", rows, link="cloglog"), fit)["df"].iloc[1] == 1


@pytest.mark.parametrize(
    ("model", "data", "options", "message"),
    [
        ("y ~ x", O, {}, "two levels, but y has 'low', 'mid', 'high'"),
        ("y ~ x", BEETLES, {}, "name the `trials`"),
        ("y ~ x", SEPARATED.assign(y=0), {"trials": "n"}, "firth=True"),
        ("y ~ x", SEPARATED.assign(y=1), {"count": "n"}, "firth=True"),
        ("y ~ x", SEPARATED.assign(y="no"), {"count": "n", "firth": True}, "List its two `levels`"),
        ("y ~ x", SEPARATED, {"trials": "n", "event": 1}, "Leave `event` out"),
        ("y ~ x", SEPARATED, {"trials": "n", "count": "n"}, "count='n' has none"),
        ("y ~ x", SEPARATED, {"trials": "y"}, "another column"),
        ("y ~ x", SEPARATED, {"trials": 10}, "names a column"),
        ("y ~ x", SEPARATED.assign(y=[0, 11]), {"trials": "n"}, r"'y' is 11 and 'n' is 10 at \(x=1\)"),
        ("y ~ x", SEPARATED.assign(y=[-1, 1]), {"trials": "n"}, "between 0 and the trials"),
        ("y ~ x", SEPARATED.assign(y=[NAN, 1]), {"trials": "n"}, "missing"),
        ("y ~ 1", pl.from_pandas(SEPARATED.assign(y=[0, 11])), {"trials": "n"}, "between 0 and the trials"),
        ("counts(y, n) ~ x", SEPARATED, {}, "event='y'"),
        ("y ~ 1", SEPARATED, {"event": "dead", "count": "n"}, "no level of the response"),
        ("y ~ 1", SEPARATED, {"trials": "n", "offset": [0, np.inf]}, "infinite"),
        ("y ~ 1", SEPARATED, {"trials": "n", "offset": [0, 1, 2]}, "have 2 rows"),
        ("y ~ 1", SEPARATED.assign(o=["a", "b"]), {"trials": "n", "offset": "o"}, "holds text"),
        ("y ~ 1", SEPARATED, {"trials": "n", "offset": "y"}, "is the response"),
        ("y ~ 1", pl.from_pandas(SEPARATED), {"trials": "n", "offset": [0, 1]}, "Name a column"),
    ],
)
def test_refusals(model, data, options, message):
    with refused(message):
        cf.binary(model, data, **options)


def test_proportions_as_events_warn():
    with warned("looks like proportions"):
        of_trials("y ~ x", BEETLES.assign(y=BEETLES["y"] / BEETLES["n"]))


def test_an_offset_far_from_the_others(backend):
    data = pd.DataFrame({"y": [1, 2, 8], "n": 10, "o": [0, 0, -10]})
    for offset in ("o", data["o"].to_numpy(), data["o"][::-1]):
        fit = of_trials("y ~ 1", data, offset=offset, backend=backend)
        close([*fit.params, *fit.bse, fit.llf, fit.df_resid], [0.200559, 0.449439, -93.763331, 1], 1e-6)
    assert list(data) == ["y", "n", "o"]
    matrix = cf.binary(np.ones(3), np.c_[10 - data["y"], data["y"]], offset=data["o"], backend=backend)
    close(matrix.params, 0.200559, 1e-6)


@pytest.mark.parametrize("share", [0.5, 300])
@with_offset
def test_an_offset_within_the_model_only_moves_its_slope(name, share, backend):
    data = O.assign(o=share * O["x"])
    plain, fit = (MODELS[name]("y ~ x", data, backend=backend, offset=offset) for offset in (None, "o"))
    close(fit.params, plain.params - share * plain.params.index.str.startswith("x"), 1e-7)
    close(np.r_[fit.bse, fit.llf, fit.deviance], np.r_[plain.bse, plain.llf, plain.deviance], 1e-7)
    close(fit.predict({"x": [1.5], "o": [1.5 * share]}).values, plain.predict({"x": [1.5]}).values, 1e-7)
    close(fit.residuals("adjusted"), plain.residuals("adjusted"), 1e-6)
    close(fit.bootstrap(3, seed=1).pvalue, plain.bootstrap(3, seed=1).pvalue)


@with_offset
def test_refits_keep_the_offset(name):
    data = people()
    large, small = (MODELS[name](model, data, offset="off") for model in ("y ~ x + g", "y ~ x"))
    gain = 2 * (large.llf - small.llf)
    close([large.anova("lr").loc["g", "statistic"], cf.compare(small, large)["statistic"].iloc[1]], gain, 1e-7)
    close(large.refit(large.fittedvalues.to_numpy()).params, large.params, 1e-7)


@with_offset
def test_models_are_nested_only_if_the_larger_can_make_up_the_offset(name):
    data = people()
    held, free, other = (
        MODELS[name](model, data, offset=offset)
        for model, offset in [("y ~ x", "off"), ("y ~ x + off", None), ("y ~ x + z", None)]
    )
    close(cf.compare(held, free)["statistic"].iloc[1], 2 * (free.llf - held.llf))
    assert np.isnan(cf.compare(held, other)["pvalue"].iloc[1])


def test_the_test_of_a_lone_intercept_leaves_the_offset(backend):
    data = pd.DataFrame({"y": [1, 5], "n": 10, "o": [-1, 0.5]})
    fit, p = of_trials("y ~ 1", data, offset="o", link="cloglog", backend=backend), G["cloglog"](data["o"])
    null = np.sum(data["y"] * np.log(p) + (10 - data["y"]) * np.log(1 - p))
    close(fit.anova("lr")["statistic"], 2 * (fit.llf - null))


def test_new_rows_need_their_offset():
    data = O.assign(o=O["x"] / 2)
    fit = cf.ordinal("y ~ x", data, offset="o")
    close([fit.params["x"], fit.bse["x"]], [0.450578, 0.241392], 1e-6)
    assert "θ_j - x'β - offset" in str(fit.summary())
    same(fit.predict({"x": [1, 1], "o": [0.5, NAN]}).values, [*fit.predict().values[3:6], NAN, NAN, NAN])
    with refused("lack the offset 'o'"):
        fit.predict({"x": [1]})
    with refused("the offset was an array"):
        cf.ordinal("y ~ x", data, offset=data["o"]).predict(data)


def test_a_missing_offset_is_a_missing_predictor():
    data = people().assign(off=lambda d: d["off"].mask(d.index < 5))
    close(loudly(cf.ordinal, "y ~ x", data, offset="off").params, cf.ordinal("y ~ x", data[5:], offset="off").params)


def test_the_warning_of_separation_names_both_remedies():
    with warned(r'method="profile".*firth=True'):
        fit = of_trials("y ~ x", SEPARATED, offset=[3, -7])
    same(fit.params, [-np.inf, np.inf])
    close(fit.fittedvalues, [[10, 0], [4, 6]])
