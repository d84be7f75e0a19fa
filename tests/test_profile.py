"""Profile-likelihood intervals."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import BACKENDS, TABLE_O, cells, close, refused, sparse_counts, unwarned
from limit_helpers import INF, NAN, either_coding, loudly, same
from regression_cases import BEETLES, LINKS, MODELS, SEPARATED, O, of_trials, people
from scipy import optimize, special, stats

import catfit as cf
from catfit.reference import inference, logit

CRITICAL = stats.chi2.isf(0.05, 1)


def profile(fit, *args, **options):
    return fit.conf_int(*args, **options, method="profile")


def test_thresholds_and_slopes(backend):
    expected = [[-0.286192, 0.908704], [1.210501, 2.627783], [0.487602, 1.437018]]
    close(profile(cf.ordinal("y ~ x", O, backend=backend)), expected, 1e-6)


@either_coding
def test_an_odds_ratio_is_profiled_as_its_own_contrast(coding, backend):
    ratios = cf.ordinal("y ~ C(x)", O, coding=coding, backend=backend).odds_ratios(method="profile")
    close(ratios.iloc[1], [6.686930, 2.649885, 17.684254], 1e-6)


def test_an_infinite_estimate_has_one_finite_limit(backend):
    options = {"coding": "reference", "backend": backend}
    rows = cells([[10, 0], [4, 6]], ["no", "yes"])
    same(profile(loudly(of_trials, "y ~ x", SEPARATED, backend=backend)), [[-INF, -1.552307], [1.641642, INF]])
    same(profile(loudly(cf.ml, "y ~ x", rows, **options)), [[1.552307, INF], [-INF, -1.641642]])
    same(profile(loudly(cf.loglinear, "~ x*y", rows, **options)).iloc[2:], [[-INF, -1.552307], [1.641642, INF]])


def test_a_parameter_that_can_go_either_way_has_no_limit():
    fit = loudly(cf.binary, "y ~ x", {"x": [-2, -1, 2, 3], "y": [0, 0, 1, 1]})
    limits = profile(fit)
    same(limits.loc["Intercept"], [-INF, INF])
    held = cf.binary("y ~ 1", {"y": [0, 0, 1, 1]}, offset=limits.loc["x", "lower"] * np.array([-2, -1, 2, 3]))
    close(-2 * held.llf, CRITICAL, 1e-6)


@pytest.mark.parametrize("size", [14, 120])
@pytest.mark.parametrize("name", [name for name in MODELS if name != "baseline"])
def test_holding_a_slope_at_its_limit_costs_the_critical_value(name, size):
    data = people(size, 4)
    with unwarned():
        fit = MODELS[name]("y ~ x + z", data)
        limits = profile(fit).loc["z"]
        falls = [2 * (fit.llf - MODELS[name]("y ~ x", data, offset=t * data["z"]).llf) for t in limits]
    close(falls, [CRITICAL] * 2, 2e-6)


@pytest.mark.parametrize("link", LINKS)
def test_the_literal_profile_agrees(link):
    fit = of_trials("y ~ I(10*x - 18)", BEETLES, link=link)
    X = np.tile(np.c_[np.ones(8), 10 * BEETLES["x"] - 18], (2, 1))[:, None]
    n = np.r_[BEETLES["y"], BEETLES["n"] - BEETLES["y"]]

    def loglik(beta):  # the first level of a cumulative model is the event, with the signs changed
        return logit.derivatives(beta, -X, np.repeat([0, 1], 8), n, "cumulative", {link: 1}, False)[:2]

    b, se = fit.params.to_numpy(), fit.bse.to_numpy()
    with np.errstate(all="ignore"):
        literal = [[inference.profile(loglik, c, b, c @ (b + side * se)) for side in (-4, 4)] for c in np.eye(2)]
    close(profile(fit), literal, 1e-6)


def test_alpha_and_scheffe():
    fit = cf.ordinal("y ~ x", O)
    close(profile(fit, 0.05, 3), profile(fit, stats.chi2.sf(stats.chi2.isf(0.05, 3), 1)), 1e-6)
    close(profile(fit, 0.999), fit.conf_int(0.999), 1e-6)


@pytest.mark.parametrize("events", [0, 3, 10])
def test_a_proportion_stays_within_its_range(events, backend):
    def excess(p):
        top = special.xlogy(events, events / 10) + special.xlogy(10 - events, 1 - events / 10)
        return 2 * (top - special.xlogy(events, p) - special.xlogy(10 - events, 1 - p)) - CRITICAL

    lower = optimize.brentq(excess, 1e-9, events / 10) if events else 0
    upper = optimize.brentq(excess, events / 10, 1 - 1e-9) if events < 10 else 1
    fit = cf.ml([[1]], [[events, 10 - events]], response="marginals", backend=backend)
    close(profile(fit), [[lower, upper]], 1e-6)


def test_three_families_give_one_interval(backend):
    options = {"coding": "reference", "backend": backend}
    logits = profile(cf.multinomial("b ~ a", TABLE_O, baseline=3, **options))
    close(profile(cf.ml("b ~ a", TABLE_O, response="logits", **options)), logits, 1e-6)
    slope = profile(cf.ordinal("b ~ score(a)", TABLE_O, family="adjacent", **options)).iloc[-1]
    close(profile(cf.loglinear("~ a + b + score(a):score(b)", TABLE_O, **options)).iloc[-1], slope, 1e-6)


def test_sparse_tables_give_one_interval_in_two_families():
    infinite = 0
    for seed in range(8):
        counts = sparse_counts(np.random.default_rng(seed), (3, 2, 2), 1.5)
        counts[0, 0, 1] += 1
        with unwarned():
            first, second = (
                profile(estimator(model, counts, coding="reference", backend=backend))
                for estimator, model, backend in zip(
                    [cf.binary, cf.loglinear], ["c ~ a + b", "~ a*b + a*c + b*c"], BACKENDS
                )
            )
        same(first, second[second.index.str.contains("c[", regex=False)], 1e-5)
        assert first.notna().all(axis=None)
        infinite += np.isinf(first).any(axis=None)
    assert 2 <= infinite < 8


def test_thresholds_keep_their_order_on_the_way():
    fit = cf.ordinal("y ~ x", cells([[3, 1, 2], [1, 0, 4]]))
    limits = profile(fit, 0.001)
    assert limits.loc["low|mid", "upper"] > fit.params["mid|high"]
    assert np.isfinite(limits).all(axis=None)
    X, counts = np.array([[1, 0, 0], [0, 1, 0], [1, 0, -1], [0, 1, -1]]), [[3, 1, 2], [1, 0, 4]]
    twin = profile(cf.ml(-X, counts, response="cumulative_logits"), 0.001)
    close(limits, twin, 1e-5)


def test_units_do_not_matter():
    plain = profile(cf.ordinal("y ~ x", O)).loc["x"]
    close(profile(cf.ordinal("y ~ x", O.assign(x=2020 + 1e-3 * O["x"]))).loc["x"], 1e3 * plain, 1e-6)
    large = cf.ordinal("y ~ x", O.assign(count=O["count"] * 1e6))
    close(profile(large), large.conf_int(), 1e-6)


def test_an_aliased_parameter_has_none():
    limits = profile(loudly(cf.ordinal, "y ~ x + twice", O.assign(twice=2 * O["x"])))
    same(limits.iloc[2:], [[0.487602, 1.437018], [NAN, NAN]])


@pytest.mark.parametrize(
    "fit",
    [
        partial(cf.wls, "b ~ a"),
        partial(cf.anota, "b ~ a"),
        partial(cf.proportions, "b ~ a", method="ml"),
        partial(cf.rc, "~ a + b + mult(a, b)"),
    ],
)
def test_other_families_refuse(fit):
    with refused("profile intervals are for binary"):
        profile(fit(TABLE_O))


def test_a_fit_that_stopped_short_refuses():
    with refused("did not converge"):
        profile(loudly(cf.ordinal, "y ~ x", O, max_iter=1))
    pd.testing.assert_frame_equal((fit := cf.wls("y ~ x", O)).conf_int(method="wald"), fit.estimates.conf_int())
