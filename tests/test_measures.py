"""Measures of association, on their own and as response functions."""

import pickle

import numpy as np
import pytest
from helpers import BACKENDS, TABLE_O, cells, close, refused, slope, subjects, unwarned, warned
from scipy import stats

import catfit as cf
from catfit._solvers import solvers

NAMES = ["gamma", "tau_b", "tau_c", "somers_d", "pearson", "spearman", "lambda", "uncertainty"]
RESPONSES = [name for name in NAMES if name != "lambda"]
GROUPS = np.array([TABLE_O, [[9, 12, 5], [15, 0, 11], [3, 10, 22]], [[30, 8, 6], [9, 21, 7], [5, 9, 13]]])


@pytest.mark.parametrize("scale", [1, 10**9])
def test_values_and_errors_at_any_scale(scale, backend):
    found = cf.measures(np.array(TABLE_O) * scale, backend=backend)
    assert list(found.values.index) == NAMES
    close(found, [0.502754, 0.348182, 0.347755, 0.347755, 0.386662, 0.386682, 0.208955, 0.073571], 5e-7)
    errors = [0.105414, 0.079247, 0.079178, 0.079178, 0.086942, 0.086954, 0.093867, 0.034391]
    close(found.bse * scale**0.5, errors, 5e-7)


def test_against_the_subjects_one_by_one(backend):
    frame = cells([[9, 2, 5], [0, 0, 0], [15, 0, 11], [3, 10, 22]])
    frame["x"] **= 2
    rows = subjects(frame)
    x, y = rows["x"], rows["y"].cat.codes
    taus = [stats.kendalltau(x, y, variant=variant) for variant in "bc"]
    expected = [test.statistic for test in (*taus, stats.somersd(x, y), stats.pearsonr(x, y), stats.spearmanr(x, y))]
    close(cf.measures(frame, NAMES[1:6], backend=backend), expected)


def test_the_derivatives(backend):
    p, u, v = np.random.default_rng(0).dirichlet(np.ones(12)), np.array([0.0, 3, 1]), np.arange(4.0) ** 2

    def both(x):
        return solvers(backend).measure_slopes(x.reshape(3, 4) / x.sum(), u, v, 3)

    close(both(p)[1], slope(lambda x: both(x)[0], p, 1e-7), 1e-6)


@pytest.mark.parametrize("shape", [(2, 2, 9), (3, 5, 6), (6, 2, 6), (1, 3, 2), (3, 1, 2), (3, 3, 30)])
def test_the_kernel_against_the_reference(shape):
    rng = np.random.default_rng(1)
    n = rng.poisson(rng.choice([0.15, 1, 30], shape[2]), shape) * 0.7
    with unwarned():
        a, b = (cf.measures(n, backend=backend) for backend in BACKENDS)
    close(b, a, equal_nan=True)
    assert np.isfinite(a.cov).any(axis=None)
    close(b.cov, a.cov, equal_nan=True)


def test_strata_are_labelled_and_independent(dumping):
    found = cf.measures(dumping, ["tau_b", "gamma"], between=["operation", "severity"])
    assert list(found.labels) == ["hospital", "measure"]
    assert list(found.labels["measure"]) == ["tau_b", "gamma"] * 4
    last = cf.measures(dumping[dumping["hospital"] == 4], ["tau_b", "gamma"], variables=["operation", "severity"])
    close(found.cov.iloc[-2:], np.c_[np.zeros((2, 6)), last.cov])
    close(found.values.iloc[-2:], last)
    assert found.fit("~ measure").gof.df == 6
    named = cf.Table(np.moveaxis(GROUPS, 0, 2), ["x", "y", "measure"])
    assert list(cf.measures(named, "gamma").labels) == ["measure", "measure_"]


def test_tau_c_counts_the_levels_of_the_whole_table(backend):
    n = np.zeros((4, 4, 2))
    n[:3, :3, 0], n[:2, :2, 1] = TABLE_O, np.eye(2)
    close(cf.measures(n, "tau_c", backend=backend), [0.347755, 0.75], 1e-6)


def test_zero_over_zero(backend):
    n = np.stack([[[0.1, 0.7, 0.2], [0, 0, 0]], [[0, 3, 0], [0, 4, 0]], np.zeros((2, 3)), TABLE_O[:2]], axis=2)
    with warned("c=1, measure='gamma'.* is 0 / 0"):
        found = cf.measures(n, backend=backend)
    nan = np.nan
    expected = [[nan, nan, 0, nan, nan, nan, 0, 0], [nan, nan, 0, 0, nan, nan, nan, nan], [nan] * 8]
    close(found.values.iloc[:24], np.ravel(expected), equal_nan=True)
    assert found.bse.isna().equals(found.values.isna())
    close(found.cov.iloc[24:, 24:], cf.measures(TABLE_O[:2], backend=backend).cov)


@pytest.mark.parametrize("tied", [[[9, 9, 1], [1, 5, 20]], [[9, 2, 1], [2, 9, 3]]], ids=["in a row", "in the margin"])
def test_a_tie_leaves_lambda_without_a_variance(tied, backend):
    with warned(r"^\(c=1, measure='lambda'\) has no standard error"):
        found = cf.measures(np.stack([tied, TABLE_O[:2]], axis=2), ["lambda", "gamma"], backend=backend)
    assert np.isfinite(found.values).all()
    assert list(found.bse.isna()) == [True, False, False, False]
    assert found.cov.isna().sum().tolist() == [4, 1, 1, 1]
    pairs = pickle.loads(pickle.dumps(found)).pairs("c")
    assert list(pairs.bse.isna()) == [True, False]
    close(found.wald_test([0, -1, 0, 1]).statistic, (pairs.values.iloc[1] / pairs.bse.iloc[1]) ** 2)
    with refused("no standard errors"):
        found.wald_test([-1, 0, 1, 0])
    with refused("singular"):
        found.fit("~ measure")


def test_a_perfect_association_has_no_variance(backend):
    found = cf.measures(np.diag([3, 4, 5]), [name for name in NAMES if name != "tau_c"], backend=backend)
    close(found, 1)
    assert not found.bse.any()


def test_only_the_nominal_measures_need_no_order():
    text = cells(TABLE_O).astype({"y": str})
    close(cf.measures(text, NAMES[6:]), cf.measures(TABLE_O, NAMES[6:]))
    for name in NAMES[:6]:
        with refused(f"{name} needs the order"):
            cf.measures(text, name)
    for names, message in (("tau", "tau_b"), ([], "at least one"), (["gamma", "gamma"], "only once"), (3, "gamma")):
        with refused(message):
            cf.measures(TABLE_O, names)


@pytest.mark.parametrize("name", RESPONSES)
def test_as_a_response_function(name, backend):
    expected = cf.measures(GROUPS, name, between=["b", "c"], backend=backend)
    fit = cf.wls("b + c ~ 1", GROUPS, populations=["a"], response=name, backend=backend)
    close([fit.functions.values, fit.functions.bse], [expected.values, expected.bse])
    close(fit.gof.statistic, expected.fit("~ 1").gof.statistic)


@pytest.mark.parametrize("name", RESPONSES[1:])
def test_maximum_likelihood_gives_every_population_the_same_measure(name):
    fit = cf.ml("b + c ~ 1", GROUPS[1:], populations=["a"], response=name)
    fitted = np.reshape(fit.fittedvalues, (2, 3, 3))
    close(cf.measures(fitted, name, between=["b", "c"]), [fit.params.iloc[0]] * 2, 1e-7)


def test_maximum_likelihood_on_both_paths():
    options = {"populations": ["a"], "response": "somers_d"}
    a, b = (cf.ml("b + c ~ 1", GROUPS[:, :2, 1:] + 1, backend=backend, **options) for backend in BACKENDS)
    close([b.deviance, *b.params, *b.bse], [a.deviance, *a.params, *a.bse], 1e-6)


def test_the_reference_computes_its_own_response(monkeypatch):
    monkeypatch.setattr("catfit._core.association", None)
    across = cf.responses.linear([1, -1, 0]) @ cf.responses.tau_b
    fit = cf.wls("b + c ~ 0", GROUPS, populations=["a"], response=across, backend="reference")
    taus = cf.measures(GROUPS, "tau_b", between=["b", "c"], backend="reference")
    close(fit.gof.statistic, taus.wald_test([1, -1, 0]).statistic)


def test_the_response_counts_declared_levels_and_needs_two_variables():
    n = np.pad(TABLE_O, (0, 1))
    with unwarned():
        close(cf.wls("a + b ~ 1", n, response="tau_c").params, 0.347755 * (4 / 3) / (3 / 2), 1e-6)
    with refused("two response variables"):
        cf.wls("b ~ a", TABLE_O, response="somers_d")
