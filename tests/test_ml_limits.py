"""The limits of ml under responses other than baseline logits, against the families that fit the same models."""

import numpy as np
import pandas as pd
import pytest
from limit_helpers import INF, NAN, loudly, quietly, same, table
from numpy.testing import assert_allclose

import catfit as cf
from catfit.responses import custom, exp, linear, log
from catfit.results._fit import model_of

LEVELS = ("low", "mid", "high", "top")
ODDS_RATIO = linear([1, -1, -1, 1]) @ log
# Rows are a = p, q, r by two values of x.
SEPARATED = {
    "only the cuts part": [[1, 0, 0], [0, 0, 3], [2, 3, 0], [0, 1, 0], [0, 0, 0], [2, 5, 0]],
    "whole levels run off": [[0, 0, 0, 30], [0, 0, 0, 48], [3, 0, 18, 0], [4, 0, 0, 0], [32, 11, 0, 0], [0] * 4],
    "nobody is at risk": [[137, 5, 0, 26], [0, 0, 43, 0], [0, 0, 24, 0], [16, 3, 33, 0], [0, 0, 0, 5], [0] * 4],
    "a cut has one subject": [[5, 0, 5], [0, 0, 1], [1, 0, 0], [1, 0, 0], [0, 1, 0], [0, 1, 1]],
}


def frame(counts, x=(0, 1)):
    return table(counts, a="pqr", x=x, y=LEVELS[: len(counts[0])])


@pytest.mark.parametrize("name", SEPARATED)
@pytest.mark.parametrize(
    ("family", "separate"),
    [("cumulative", False), ("adjacent", False), ("adjacent", True), ("continuation", False), ("continuation", True)],
)
def test_ordered_logits_have_the_limits_of_ordinal(name, family, separate, backend):
    data, terms = frame(SEPARATED[name], (2019, 2020)), "a + x"
    other = quietly(cf.ordinal, f"y ~ {terms}", data, family=family, nonparallel=separate, information="expected")
    fit = quietly(
        cf.ml, f"y ~ {'function + ' * (not separate)}{terms}", data, response=f"{family}_logits", backend=backend
    )
    assert fit.converged
    assert other.converged
    same([fit.llf, fit.df_resid], [other.llf, other.df_resid])
    slope, expected = quietly(fit.effects, "x"), quietly(other.effects, "x")
    same(np.isfinite(slope.bse), np.isfinite(slope.values))
    same([slope.values, slope.bse], [expected.values, expected.bse], 1e-5)


@pytest.mark.parametrize("x", [(0, 1), (2019, 2020)])
def test_a_flat_direction_does_not_spoil_the_likelihood(x, backend):
    counts = np.array([[0] * 4, [1, 8, 0, 0], [0] * 4, [0, 43, 0, 19], [0, 0, 6, 22], [0, 0, 0, 17]])
    fit = loudly(cf.ordinal, "y ~ a*x", frame(counts, x), family="continuation", nonparallel=True, backend=backend)
    seen = counts[counts.any(axis=1)]
    same(fit.fittedvalues, seen)
    same([fit.llf, fit.df_resid], [np.sum(seen * np.log(seen / seen.sum(axis=1, keepdims=True) + (seen == 0))), 0])
    assert fit.converged


@pytest.mark.parametrize(
    "counts",
    [
        [[5, 3, 2, 7], [0, 0, 4, 6], [3, 6, 5, 1]],  # a stratum that says nothing
        [[5, 0, 2, 7], [3, 0, 0, 6], [0, 0, 5, 1]],  # an infinite odds ratio
    ],
)
def test_a_common_odds_ratio_is_the_log_linear_one(counts, backend):
    data = table(counts, g="pqr", a="uv", b="uv")
    fit = quietly(cf.ml, "a + b ~ 1", data, populations=["g"], response=ODDS_RATIO, backend=backend)
    other = loudly(cf.loglinear, "~ (g + a + b)**2", data)
    same([fit.deviance, fit.df_resid, fit.params.iloc[0] / 4], [other.deviance, other.df_resid, other.params.iloc[-1]])
    same(np.isfinite(fit.bse), np.isfinite(fit.params))
    same(fit.bse / 4, other.bse.iloc[-1:])
    same(fit.residuals("adjusted"), other.residuals("adjusted"), 1e-5)


def test_marginal_logits_that_run_off(backend):
    data = table([[9, 4, 2, 6], [5, 3, 0, 0]], g="pq", a="uv", b="uv")
    fit = loudly(cf.ml, "a + b ~ g*t", data, repeated={"t": [0, 1]}, backend=backend)
    predicted = loudly(fit.predict)
    same(predicted.values, np.log([13 / 8, 11 / 10, INF, 5 / 3]))
    same(predicted.bse, np.sqrt([1 / 13 + 1 / 8, 1 / 11 + 1 / 10, NAN, 1 / 5 + 1 / 3]))


@pytest.mark.parametrize(
    ("response", "first"), [(exp @ ODDS_RATIO, 54 / 8), (custom(lambda p: np.log(p[0] / p[1])), np.log(9 / 4))]
)
def test_other_responses_that_run_off(response, first, backend):
    fit = loudly(
        cf.ml,
        "a + b ~ g",
        table([[9, 4, 2, 6], [5, 0, 3, 1]], g="pq", a="uv", b="uv"),
        response=response,
        backend=backend,
    )
    assert fit.converged
    same(loudly(fit.predict).values, [first, INF])


def test_tiny_fitted_counts_are_no_boundary():
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    data = {"x": x, "y": 15 * x + rng.logistic(size=300) > 0}
    fit, other = cf.ml("y ~ x", data), cf.multinomial("y ~ x", data, baseline=True)
    assert 0 < fit.fittedvalues.to_numpy().min() < 1e-9
    assert_allclose([*fit.params, *fit.bse, fit.df_resid], [*other.params, *other.bse, 298], 1e-6, equal_nan=False)


def test_a_function_that_the_boundary_pins_has_no_error(backend):
    fit = cf.ml("y ~ g", table([[0, 10], [2, 8], [9, 1]], g="pqr", y="ny"), response="marginals", backend=backend)
    predicted = loudly(fit.predict)
    same([predicted.values, predicted.bse], [[0, 0.2, 0.9], np.sqrt([NAN, 0.016, 0.009])])


def test_a_constraint_that_cannot_bind_is_not_tested(backend):
    data = table([[20, 9, 0], [2, 15, 0], [0, 0, 10]], a="uvw", b="uvw")
    fit = cf.ml("a + b ~ t", data, response="marginals", repeated={"t": [0, 1]}, backend=backend)
    for test, method in (("wald", "bhapkar"), ("lr", "ml")):
        row, expected = quietly(fit.anova, test).loc["t"], cf.marginal_homogeneity(data, method)
        same([row.statistic, row.df], [expected.statistic, 1])


def test_a_pinned_population_has_no_residual(backend):
    data = table([[0, 2, 0, 3], [0, 2, 0, 1], [18, 0, 0, 2]], g="pqr", a="uv", b="uv")
    fit = cf.ml("a + b ~ g + t", data, repeated={"t": [0, 1]}, backend=backend)
    same([fit.fittedvalues.iloc[2], fit.residuals("adjusted").iloc[2]], [[18, 0, 0, 2], [0] * 4])


@pytest.mark.parametrize("weight", [1, 1e-9, 1e9])
def test_an_estimate_that_empty_cells_leave_open_is_said_to_be_so(weight, backend):
    # The second population must put 2/3 into its empty cells, and nothing tells how to divide that.
    response, X = cf.responses.linear([[1, 1, 0], [1, 0, 0]]), np.eye(3)[[0, 1, 0, 2]]
    design = pd.DataFrame(X, columns=["common", "first", "second"])
    with pytest.warns(cf.CatfitWarning, match="estimates of second are not unique"):
        fit = cf.ml(design, weight * np.array([[5, 5, 0], [0, 0, 5]]), response=response, backend=backend)
    assert_allclose(fit.params.iloc[:2], [2 / 3, 1 / 3], atol=1e-8)


def test_a_trade_between_empty_cells_that_is_free_only_to_first_order_is_no_plateau(backend):
    response = cf.responses.linear([[1, 0, -1], [0, 1, -1]]) @ cf.responses.log
    X = np.kron([[1, -1], [1, 0], [1, 1]], np.eye(2))
    fit = cf.ml(X, [[0, 0, 4], [3, 3, 3], [0, 0, 4]], response=response, backend=backend)
    assert model_of(fit)._maximum.trading().shape[1] == 1
    assert "unique" not in str(fit.summary())
    assert_allclose(fit.params, [np.log(3 / 11)] * 2 + [0, 0], atol=1e-8)


@pytest.mark.parametrize("size", [1, 1000])
def test_a_cell_with_no_pull_either_way_is_fitted_as_zero(size, backend):
    # Along the model the log-likelihood is 2 log(1/2 + π₃) + log(1/2 - 2π₃), which is level at π₃ = 0.
    response = cf.responses.linear([[-0.5, 0.5, 1.5]])
    fit = cf.ml(np.zeros((1, 0)), [[2 * size, size, 0]], response=response, backend=backend)
    assert np.ravel(fit.fittedvalues)[2] == np.ravel(fit.residuals("adjusted"))[2] == 0


@pytest.mark.parametrize(("slope", "cut"), [(3, 0.5), (2.5, 0.1), (5, 0.5), (10, 1)])
def test_a_middle_level_that_is_rare_at_extreme_values_is_no_boundary(slope, cut):
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    data = {"x": x, "y": np.digitize(slope * x + rng.logistic(size=2000), [0, cut])}
    fit = cf.ml("y ~ function + x", data, response="cumulative_logits")
    other = cf.ordinal("y ~ x", data, information="expected")
    assert 0 < fit.fittedvalues.to_numpy()[:, 1].min() < 1e-5
    assert_allclose([fit.bse["x"], fit.df_resid], [other.bse["x"], other.df_resid], 1e-6, equal_nan=False)


@pytest.mark.parametrize("response", ["marginals", "cumulative_logits"])
def test_a_level_that_is_rare_in_a_small_population_is_no_boundary(response, backend):
    fit = cf.ml(np.tile(np.eye(2), (2, 1)), [[5e5, 1, 5e5], [1, 0, 1]], response=response, backend=backend)
    assert np.ravel(fit.fittedvalues)[4] == pytest.approx(2e-6, 1e-4)
    assert fit.df_resid == 2
    pooled = cf.wls(np.eye(2), [[5e5 + 1, 1, 5e5 + 1]], response=response)
    assert_allclose(fit.bse, pooled.bse, 1e-4, equal_nan=False)
