"""Every summary states its equation and its coding."""

from functools import partial

import numpy as np
import pytest
from helpers import TABLE_O, cells

import catfit as cf
from catfit.responses import continuation_logits, linear, log, means

DATA = cells(TABLE_O)


def test_the_default_logits_name_their_baseline():
    assert "Equation: log(P(Y = j) / P(Y = high)) = x'β_j" in cf.wls("y ~ x", DATA).summary()
    assert "Equation: log(P(Y = j) / P(Y = last)) = x'β_j" in cf.wls(np.ones(3), TABLE_O).summary()


@pytest.mark.parametrize(
    ("fit", "equation"),
    [
        (partial(cf.ml, "y ~ function + x", response="cumulative_logits"), "log(P(Y > j) / P(Y ≤ j)) = x'β Coding"),
        (partial(cf.wls, "y ~ x", response=continuation_logits(reverse=True)), "log(P(Y = j) / P(Y > j)) = x'β_j"),
        (partial(cf.wls, "y ~ x", response=means([0, 2, 5])), "the mean score of Y = x'β, with scores 0, 2, 5"),
        (partial(cf.wls, "y ~ 0", response=linear([1, -2, 1]) @ log), "F(π) = 0"),
        (partial(cf.loglinear, "~ C(x) + y", offset=np.eye(3)), "log(expected count) = x'β + offset"),
        (partial(cf.rc, "~ C(x) + y + mult(x, y)"), "log(expected count) = x'β + Σ φ × scores"),
        (partial(cf.ordinal, "y ~ x"), "P(Y ≤ j) = G(θ_j - x'β)"),
        (partial(cf.multinomial, "y ~ x"), "log(P(Y = j) / P(Y = low)) = x'β_j"),
        (
            lambda data: cf.binary("y ~ C(x)", data.assign(y=data.y > "low"), count="count"),
            "P(y = True) = G(x'β), link logit Coding",
        ),
        (partial(cf.wls, "x + y ~ 1", response="tau_b"), "tau_b = x'β"),
        (partial(cf.anota, "y ~ x"), "P(Y = j) = average_j + a deviation_j for each predictor Coding: no level"),
        (partial(cf.proportions, "y ~ x"), "P(Y = j) = π_j"),
        (lambda data: cf.wls("y ~ x", data).functions.fit("~ function"), "E(estimate) = x'β Coding: effect"),
    ],
)
def test_equations(fit, equation):
    summary = fit(DATA).summary()
    assert "Equation: " + equation in summary
    assert summary.as_text().count("Equation:") == 1
    assert summary.as_latex().isascii()


@pytest.mark.parametrize("estimator", [cf.wls, cf.ml, cf.ordinal, cf.multinomial, cf.loglinear])
@pytest.mark.parametrize(
    ("coding", "omitted"), [("effect", ["hospital[4]", "operation[D]"]), ("reference", ["hospital[1]", "operation[A]"])]
)
def test_the_omitted_levels_are_those_without_a_parameter(estimator, coding, omitted, dumping):
    fit = estimator("severity " * (estimator is not cf.loglinear) + "~ hospital + operation", dumping, coding=coding)
    assert f"Coding: {coding}, omitting {', '.join(omitted)} (each" in fit.summary()
    assert not any(level in name for level in omitted for name in fit.params.index)


def test_scores_knots_and_full_factors(dumping):
    summary = cf.multinomial("severity ~ 0 + hospital + score(operation)", dumping).summary()
    assert "Coding: no level of hospital is omitted; score(operation) is -1.5, -0.5, 0.5, 1.5" in summary
    assert "Coding: spline(x, 2) has knots 0, 1, 2" in cf.ordinal("y ~ spline(x, 2)", DATA).summary()
    assert "Coding" not in cf.ordinal("y ~ x", DATA).summary()
