import numpy as np
import pandas as pd
import pytest
from helpers import close, refused

import catfit as cf
from catfit.responses import exp, linear


@pytest.fixture
def outside():
    return cf.Estimates([1.0, 2, 4], np.diag([0.25, 1, 4]), ["a", "b-c", "3"])


def test_intervals(outside):
    close(outside.conf_int().iloc[0], 1 + 0.5 * 1.959963985 * np.array([-1, 1]))
    close(outside.conf_int(0.05, scheffe_df=3)["upper"].iloc[0], 1 + 0.5 * np.sqrt(7.814727903))
    with refused("between 0 and 1"):
        outside.conf_int(95)


@pytest.mark.parametrize(
    ("text", "C", "rhs"),
    [
        ("a = b-c", [1, -1, 0], 0),
        ("2*(a - 1) = b-c/4 + 3", [2, -0.25, 0], 5),
        ("a = b-c = `3`", [[1, -1, 0], [0, 1, -1]], 0),
        ("-a; b-c == 1", [[1, 0, 0], [0, 1, 0]], [0, 1]),
    ],
)
def test_hypotheses_as_text(outside, text, C, rhs):
    assert outside.wald_test(text).df == outside.wald_test(C, rhs).df == len(np.atleast_2d(C))
    close(outside.wald_test(text).statistic, outside.wald_test(C, rhs).statistic)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a*a", "linear"),
        ("a/0", "linear"),
        ("ab", "no parameter 'ab'"),
        ("(a", "bracket"),
        ("a = 0, a = 1", "contradictory"),
        *[(text, "too large or too small") for text in ("a/1e999", "a*1e-999", "a*1e200*1e200", "a*1e-200*1e-200")],
        ("a = 1e200", "too large or too small"),
    ],
)
def test_bad_hypotheses(outside, text, message):
    with refused(message):
        outside.wald_test(text)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_scale_of_a_contrast_does_not_matter(outside, scale):
    close(outside.wald_test([scale, 0, 0], 3 * scale).statistic, 16)
    close(outside.wald_test(f"{scale}*a").statistic, 4)


def test_redundant_rows_cost_nothing_and_tails_are_kept(outside):
    test = outside.wald_test([[1, 0, 0], [2, 0, 0]], [-6, -12])
    assert (test.df, test.statistic) == (1, pytest.approx(196))
    assert test.pvalue == pytest.approx(1.5587e-44, rel=1e-4, abs=0)


def test_delta_method_and_fit(outside, backend):
    close(outside.transform(exp, backend=backend).bse, np.exp([1, 2, 4]) * [0.5, 1, 2])
    fit = outside.fit("~ 1", backend=backend)
    close([fit.params["Intercept"], fit.bse["Intercept"]], [7 / 5.25, 5.25**-0.5])
    close(outside.fit(None, backend=backend).gof.statistic, 12)
    line = outside.assign(dose=[0, 1, 3]).fit("~ dose", backend=backend)
    close(line.predict({"dose": [10]}), [11])
    with refused("not to counts"):
        fit.bootstrap(10, seed=1)
    with refused("singular"):
        outside.transform(linear([[1, 0, 0], [2, 0, 0]])).fit("~ 1", backend=backend)


def test_a_second_stage_repeats_the_first(dumping, backend):
    fit = cf.wls("severity ~ hospital + operation", dumping, response="means", backend=backend)
    cells = cf.proportions("severity ~ hospital + operation", dumping, backend=backend)
    for functions in (fit.functions, cells.estimates.transform("means")):
        again = functions.fit("~ hospital + operation", coding="reference")
        close(again.anova().iloc[1:], fit.anova().iloc[1:])
        assert (again.backend, again.nobs) == (backend, 417)


def test_a_labelled_covariance_is_aligned():
    cov = pd.DataFrame([[4.0, 0], [0, 1]], ["b", "a"], ["b", "a"])
    assert cf.Estimates(pd.Series({"a": 1, "b": 2}), cov).bse.to_dict() == {"a": 1, "b": 2}


@pytest.mark.parametrize(
    ("cov", "message"), [([1, 2], "np.diag"), ([[1, 2], [2, 1]], "semi-definite"), ([[1, 0.5], [0, 1]], "symmetric")]
)
def test_bad_covariances(cov, message):
    with refused(message):
        cf.Estimates([1, 2], cov)
