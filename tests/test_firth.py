"""Firth's penalty."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import BACKENDS, cells, close, refused, sparse_counts, unwarned
from limit_helpers import loudly
from regression_cases import SEPARATED, O, of_trials, one_row_each, people
from scipy import optimize, special

import catfit as cf

adjacent = partial(cf.ordinal, family="adjacent")


def test_separated_data_get_finite_estimates(backend):
    fit = of_trials("y ~ x", SEPARATED, firth=True, backend=backend)
    close([fit.params["x"], fit.bse["x"], fit.llf], [3.412247, 1.648768, -7.197030], 1e-6)
    close(fit.aic, 2 * 7.197030 + 4, 1e-6)
    close(fit.conf_int(method="profile").loc["x"], [0.974312, 8.363424], 1e-6)
    close(fit.anova("lr").loc["x", ["statistic", "df"]], [8.570086, 1], 1e-6)
    table = cf.loglinear("~ a*b", [[10, 0], [4, 6]], firth=True, coding="reference", backend=backend)
    close([table.params.iloc[-1], table.bse.iloc[-1]], [3.412247, 1.572039], 1e-6)
    close(table.fittedvalues.counts, [[10.5, 0.5], [4.5, 6.5]])


def test_groups_on_which_scoring_diverges(backend):
    groups = pd.DataFrame({"g": list("abcd"), "y": [0, 0, 3, 1], "n": [1, 500, 4, 2000]})
    fit = cf.binary("y ~ 0 + g", one_row_each(groups), firth=True, backend=backend)
    close(fit.params, [-1.098612, -6.908755, 0.847298, -7.195187], 1e-6)


@pytest.mark.parametrize("y", [0, 1, False, True])
def test_everybody_has_the_same_outcome(y, backend):
    fit = cf.binary("y ~ 1", {"y": [y] * 7}, firth=True, backend=backend)
    close(fit.params, np.log(15) * (1 if y else -1))
    assert np.isfinite(fit.bootstrap(5, seed=0).replicates).all(axis=None)


@pytest.mark.parametrize("estimator", [cf.multinomial, partial(adjacent, nonparallel=True)])
def test_a_saturated_model_adds_a_half(estimator, backend):
    counts = np.array([[5, 0, 2], [0, 0, 9], [1, 3, 0]])
    fit = estimator("y ~ C(x)", cells(counts), firth=True, backend=backend)
    close(fit.predict().values, ((counts + 0.5) / (counts.sum(axis=1, keepdims=True) + 1.5)).ravel())


def test_it_maximises_the_penalised_likelihood(backend):
    data = people(15, 3).assign(y=lambda d: d["x"] > 0.2)
    X, y = np.c_[np.ones(15), data[["x", "z"]]], data["y"].to_numpy()

    def loss(beta):
        eta = X @ beta + data["off"].to_numpy()
        w = special.expit(eta) * special.expit(-eta)
        return -special.log_expit(np.where(y, eta, -eta)).sum() - np.linalg.slogdet(X.T * w @ X)[1] / 2

    best = optimize.minimize(loss, np.zeros(3), jac="3-point", tol=1e-10).x
    close(cf.binary("y ~ x + z", data, offset="off", firth=True, backend=backend).params, best, 1e-6)


def test_a_long_frame_agrees_with_its_counts():
    grouped = pd.DataFrame({"x": [0, 1, 2], "y": [3, 40, 300], "n": 500})
    close(cf.binary("y ~ x", one_row_each(grouped), firth=True).params, of_trials("y ~ x", grouped, firth=True).params)


@pytest.mark.parametrize("estimator", [cf.binary, cf.multinomial, partial(adjacent, nonparallel=["x", "g"])])
def test_many_columns_on_both_paths(estimator):
    data = people(60)
    data = data.assign(y=data["y"] == "high") if estimator is cf.binary else data
    close(*(estimator("y ~ x * g + z * h + off", data, firth=True, backend=name).params for name in BACKENDS), 1e-7)


def test_log_linear_models_gain_half_a_subject_for_each_parameter(backend):
    counts = np.array([[0, 0, 0], [3, 0, 1], [0, 2, 0]])
    fit = cf.loglinear("~ a + b", counts, structural_zeros=np.eye(3, dtype=bool), firth=True, backend=backend)
    m = fit.fittedvalues.counts
    close([m.sum(), fit.df_resid], [6 + 5 / 2, 1])
    assert ((m > 0) != np.eye(3)).all()
    assert np.isfinite(fit.bse).all()
    close(fit.llf, np.sum(special.xlogy(counts, m) - m - special.gammaln(counts + 1)))
    assert np.isfinite(fit.bootstrap(3, seed=0).replicates).all(axis=None)


@pytest.mark.parametrize("seed", range(6))
def test_sparse_tables_on_both_paths_and_in_either_coding(seed):
    counts = sparse_counts(np.random.default_rng(seed), (3, 2, 3), 1)
    counts[0, 0] += 1
    for estimator, model in [
        (cf.multinomial, "c ~ a + b"),
        (adjacent, "c ~ a + b"),
        (cf.loglinear, "~ a*b + b*c + a*c"),
    ]:
        first, second = (
            estimator(model, counts, firth=True, backend=backend, coding=coding)
            for backend, coding in zip(BACKENDS, ["effect", "reference"])
        )
        assert first.converged
        assert second.converged
        close(first.predict().to_frame(), second.predict().to_frame(), 1e-7)
        close(*(fit.anova("lr").drop(index="Intercept", errors="ignore") for fit in (first, second)), 1e-6)


def test_an_aliased_term_is_left_out_of_the_penalty():
    data = O.assign(twice=2 * O["x"])
    fit = loudly(adjacent, "y ~ x + twice", data, firth=True)
    close(fit.params[:3], adjacent("y ~ x", data, firth=True).params)
    with unwarned():
        assert fit.anova("lr")["df"].tolist() == [0, 0]


def test_refusals():
    for options in ({}, {"family": "continuation"}):
        with refused("firth=True is for"):
            cf.ordinal("y ~ x", O, firth=True, **options)
    with refused("firth=True is for"):
        of_trials("y ~ x", SEPARATED, firth=True, link="probit")
    with refused("IPF cannot"):
        cf.loglinear("~ x + y", O, firth=True, method="ipf")
    with refused(r'anova\(test="lr"\)'):
        cf.compare(adjacent("y ~ 1", O), adjacent("y ~ x", O, firth=True))
    with refused("different penalties"):
        adjacent("y ~ x", O, firth=True).parallel_test()
