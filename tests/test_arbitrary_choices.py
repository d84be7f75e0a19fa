"""Neither a coding, nor the order of levels, nor the sign of scores reaches a result."""

from itertools import permutations

import numpy as np
import pytest
from helpers import TABLE_O, cells
from limit_helpers import loudly, ordered, quietly, same, table

import catfit as cf

CROSSED = table([20, 12, 8, 10, 15, 14, 14, 13, 12, 7, 11, 24], a="pq", b="uv", y=("low", "mid", "high"))
SUM_TO_ZERO_LLF = -167.085702  # R's clm, with the product of the ±1 codes as its nominal part


@pytest.mark.parametrize("order", ["pq", "qp"])
def test_a_nonparallel_interaction_is_that_of_sum_to_zero_effects(order, backend):
    fit = cf.ordinal("y ~ a*b", ordered(CROSSED, a=order), nonparallel=["a:b"], backend=backend)
    same(fit.llf, SUM_TO_ZERO_LLF, 1e-8)


@pytest.mark.parametrize("order", ["pq", "qp"])
def test_reference_coding_gives_the_same_nonparallel_model_or_refuses(order, backend):
    data, options = ordered(CROSSED, a=order), {"coding": "reference", "backend": backend}
    try:
        fit = cf.ordinal("y ~ a*b", data, nonparallel=["a:b"], **options)
    except cf.CatfitError as error:
        refusal = str(error)
    else:
        return same(fit.llf, SUM_TO_ZERO_LLF, 1e-8)
    assert "nonparallel" in refusal
    same(cf.ordinal("y ~ a*b", data, nonparallel=["a", "b", "a:b"], **options).deviance, 0)


@pytest.mark.parametrize("covariance", ["paper", "sandwich"])
def test_anota_tests_do_not_depend_on_the_last_response_level_where_it_clips(covariance, backend):
    data = table([20, 4, 0, 6, 10, 1, 10, 12, 0, 1, 6, 18], g="pq", h="uv", y="abc")
    first, *others = (
        quietly(loudly(cf.anota, "y ~ g + h", ordered(data, y=order), covariance=covariance, backend=backend).anova)
        for order in permutations("abc")
    )
    assert first["df"].tolist() == [2, 2]
    assert 15 < first.loc["g", "statistic"] < 30
    for tests in others:
        same(tests, first)


def test_bootstrap_replicates_of_scores_are_turned_to_agree_with_the_estimate(backend):
    data = cf.Table([[40, 20, 10], [10, 25, 45], [38, 21, 11]], ["a", "b"])
    fit = cf.rc("~ a + b + mult(a, b)", data, backend=backend)
    result = fit.bootstrap(200 if backend == "compiled" else 20, seed=1)
    for name in "ab":
        scores = result.replicates.filter(like=f"score({name})")
        assert (scores @ fit.params[scores.columns] > 0.8).all()
    assert (result.replicates["mult(a, b)"] > 0).all()
    lower, upper = result.conf_int().loc["mult(a, b):score(a)[2]"]
    assert 0.74 < lower < upper <= np.sqrt(2 / 3)


def test_the_score_test_of_parallel_slopes_says_that_it_uses_the_expected_information(backend):
    observed, expected = (
        cf.ordinal("y ~ x", cells(TABLE_O), information=kind, backend=backend) for kind in ("observed", "expected")
    )
    same(observed.parallel_test("score").statistic, expected.parallel_test("score").statistic)
    assert "expected information" in " ".join(observed.parallel_test.__doc__.split())
