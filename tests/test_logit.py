"""ordinal and multinomial."""

import numpy as np
import pandas as pd
import pytest
from helpers import BACKENDS, TABLE_O, cells, close, refused, slope, subjects, warned
from scipy import stats

import catfit as cf
from catfit._solvers import solvers
from catfit._solvers.problems import Choices, Control

MIXTURE = {"logit": 0.2, "probit": 0.1, "cloglog": 0.3, "loglog": 0.15, "cauchit": 0.25}
LAWS = [("cumulative", {name: 1.0}) for name in MIXTURE] + [("cumulative", MIXTURE)]
LAWS += [(family, {"logit": 1.0}) for family in ("baseline", "adjacent", "continuation")]
CROSSING = [[10, 20, 10], [18, 4, 18], [20, 0, 20], [3, 0, 3]]


def records(rows, levels=4, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {"x": rng.normal(50, 10, rows), "z": rng.normal(size=rows), "g": rng.choice(list("pqr"), rows)}
    )
    latent = frame["x"] / 20 - frame["z"] / 2 + (frame["g"] == "q") + rng.logistic(size=rows)
    return frame.assign(y=pd.qcut(latent, levels, labels=False))


@pytest.mark.parametrize(("family", "links"), LAWS)
@pytest.mark.parametrize("q", [1, 3, 6])
def test_derivatives_against_finite_differences(family, links, q, backend):
    rng = np.random.default_rng(q)
    Z = np.c_[np.ones(40), rng.uniform(-1, 1, (40, 3))]
    problem = Choices(Z, rng.integers(q + 1, size=40), rng.uniform(1, 3, 40), q, 2, family, links)
    theta = np.r_[np.c_[1.5 - 0.5 * np.arange(q), rng.uniform(-0.1, 0.1, q)].ravel(), 0.4, -0.3]

    def at(theta):
        return solvers(backend).choices(problem, theta, Control(1e-10, 0), False)

    close(at(theta).score, slope(lambda t: at(t).llf, theta), 1e-6)
    close(at(theta).information, -slope(lambda t: at(t).score, theta), 1e-6)
    eta = theta[: 2 * q : 2]
    slopes = solvers(backend).probabilities(eta[None], family, links)[1][0]
    close(slopes, slope(lambda e: solvers(backend).probabilities(e[None], family, links)[0][0], eta), 1e-8)


@pytest.mark.parametrize(
    ("link", "law", "far"),
    [
        ("logit", stats.logistic, 900),
        ("probit", stats.norm, 60),
        ("cloglog", stats.gumbel_l, 8),
        ("loglog", stats.gumbel_r, 8),
        ("cauchit", stats.cauchy, 1e9),
    ],
)
def test_far_into_the_tails(link, law, far, backend):
    for y, sign in ((0, 1), (0, -1), (1, 1), (1, -1)):
        problem = Choices(np.ones((1, 1)), np.array([y]), np.ones(1), 1, 1, "cumulative", {link: 1.0})
        result = solvers(backend).choices(problem, np.array([sign * far], dtype=float), Control(1e-10, 0), False)
        close(result.llf, (law.logcdf, law.logsf)[y](-sign * far))
        assert np.isfinite([*result.score, *result.information.flat]).all()


@pytest.mark.parametrize(
    "options",
    [
        *({"link": link} for link in (*MIXTURE, MIXTURE)),
        {"family": "adjacent", "nonparallel": ["g"]},
        {"family": "continuation", "nonparallel": True, "reverse": True},
        {"family": "continuation", "information": "expected"},
        {"nonparallel": ["z"], "information": "expected"},
    ],
)
def test_the_back_ends_agree(options):
    a, b = (cf.ordinal("y ~ x + g + z", records(600), backend=backend, **options) for backend in BACKENDS)
    close([a.params, a.bse], [b.params, b.bse])
    close([a.predict().values, a.predict().bse], [b.predict().values, b.predict().bse])


@pytest.mark.parametrize("estimator", [cf.ordinal, cf.multinomial])
def test_enough_rows_for_threads_and_a_pilot_fit(estimator):
    a, b = (estimator("y ~ x + g + z", records(30_011), backend=backend) for backend in BACKENDS)
    close([a.params, a.bse], [b.params, b.bse])


def test_counts_subjects_and_matrices_agree(backend):
    frame = cells(TABLE_O)
    for fit in (
        cf.ordinal("y ~ x", frame, backend=backend),
        cf.ordinal("y ~ x", subjects(frame), backend=backend),
        cf.ordinal("y ~ score(x, center=False)", cf.Table.from_frame(frame), backend=backend),
        cf.ordinal([0, 1, 2], TABLE_O, backend=backend),
    ):
        close(
            [*fit.params, fit.bse.iloc[2], fit.llf],
            [0.30110612, 1.88964441, 0.95057796, 0.24139172, -106.73197941],
            1e-8,
        )
        assert (fit.df_resid, fit.fittedvalues.shape) == (3, (3, 3))
    close(fit.predict([[2]]), fit.fittedvalues.iloc[2] / 35)


@pytest.mark.parametrize("estimator", [cf.ordinal, cf.multinomial])
@pytest.mark.parametrize(
    ("times", "scale", "origin"), [(50, 1, 0), (1e6, 1, 0), (1e-6, 1, 0), (1, 1, 2020), (1, 1e-6, 0), (1, 1e6, 0)]
)
def test_the_size_of_counts_and_covariates(estimator, times, scale, origin, backend):
    frame = cells(TABLE_O)
    plain = estimator("y ~ x", frame)
    fit = estimator("y ~ x", frame.assign(count=frame["count"] * times, x=frame["x"] * scale + origin), backend=backend)
    close(
        [fit.params.iloc[-1] * scale, fit.bse.iloc[-1] * scale * times**0.5],
        [plain.params.iloc[-1], plain.bse.iloc[-1]],
    )


@pytest.mark.parametrize("levels", [["low", "none", "mid", "high"], ["low", "mid", "high", "none"]])
def test_a_level_that_nobody_chose(levels, backend):
    with warned("nobody has the level 'none'"):
        fit = cf.ordinal("y ~ x", cells(TABLE_O), levels={"y": levels}, backend=backend)
    close(fit.params, cf.ordinal("y ~ x", cells(TABLE_O)).params)
    assert fit.params.index.tolist() == ["low|mid", "mid|high", "x"]


@pytest.mark.parametrize(
    "options", [*({"link": link} for link in MIXTURE), {"family": "adjacent"}, {"family": "continuation"}]
)
def test_ordinal_separation(options, backend):
    with warned("the estimate of x is infinite"):
        fit = cf.ordinal("y ~ x", cells([[8, 5, 3], [0, 0, 9]]), backend=backend, **options)
    assert fit.params["x"] == np.inf
    with warned("no Wald test of x"):
        assert np.isnan([fit.bse["x"], fit.pvalues["x"], fit.anova().loc["x", "pvalue"]]).all()
    alone = cf.ordinal("y ~ 1", cells([[8, 5, 3]]), **options)
    close([fit.params.iloc[:2], fit.bse.iloc[:2]], [alone.params, alone.bse], 1e-7)
    lr = fit.anova("lr").loc["x"]
    assert lr["df"] == 1
    assert lr["pvalue"] < 0.001
    with refused("no finite estimate"):
        fit.wald_test("x = 0")


def test_multinomial_separation(backend):
    frame = cells([[8, 5, 3], [4, 6, 0]])
    with warned("the estimate of x@high is infinite"):
        fit = cf.multinomial("y ~ x", frame, backend=backend)
    close(fit.params, [np.log(5 / 8), np.log(6 / 4 * 8 / 5), np.log(3 / 8), -np.inf])
    close(cf.ordinal("y ~ x", frame, backend=backend).params["x"], -0.04385, 1e-5)


def test_complete_separation_by_a_continuous_predictor(backend):
    frame = records(300)
    with warned("x is infinite"):
        fit = cf.multinomial("y ~ x", frame.assign(y=frame["x"] > 50), backend=backend)
    close(fit.llf, 0, 1e-7)


def test_a_strong_effect_is_not_separation(backend):
    fit = cf.multinomial("y ~ x", cells([[1e7, 1], [1, 1e7]], ["no", "yes"]), backend=backend)
    close(fit.params["x"], np.log(1e14), 1e-8)


def test_crossing_curves_are_refused(backend):
    with refused("curves cross"):
        cf.ordinal("y ~ x", cells(CROSSING), nonparallel=True, backend=backend)
    parallel = cf.ordinal("y ~ x", cells(CROSSING), backend=backend)
    with refused('parallel_test\\("score"\\)'):
        parallel.parallel_test()
    assert parallel.parallel_test("score").pvalue < 1e-4
    fit = cf.ordinal("y ~ x", cells([[10, 20, 10], [14, 12, 14], [16, 8, 16]]), nonparallel=["x"], backend=backend)
    assert fit.params.index[2:].tolist() == ["x@low|mid", "x@mid|high"]
    with refused(r"cross at \(x=9\)"):
        fit.predict({"x": [1, 9]})


def test_parallel_tests(dumping, backend):
    fit = cf.ordinal("severity ~ operation", dumping, backend=backend)
    # The larger model is saturated here, so these are G² and X².
    close([fit.parallel_test().statistic, fit.parallel_test("score").statistic], [fit.deviance, fit.pearson_chi2], 1e-8)
    assert fit.parallel_test().df == 3


def test_adjacent_logits_are_uniform_association(dumping, backend):
    fit = cf.ordinal("severity ~ score(operation)", dumping, family="adjacent", backend=backend)
    other = cf.loglinear("~ operation + severity + score(operation):score(severity)", dumping)
    close(
        [fit.params.iloc[-1], fit.bse.iloc[-1], fit.deviance],
        [other.params.iloc[-1], other.bse.iloc[-1], other.deviance],
    )
    close(np.ravel(fit.residuals("adjusted")), other.residuals("adjusted"))


def test_baseline_logits_are_a_log_linear_model(dumping, backend):
    fit = cf.multinomial("severity ~ hospital + operation", dumping, coding="reference", backend=backend)
    other = cf.loglinear("~ (hospital + operation + severity)**2", dumping, coding="reference")
    close(np.ravel(fit.fittedvalues), other.predict(), 1e-8)
    close(fit.bse["operation[C]@slight"], other.bse["operation[C]:severity[slight]"])
    moved = cf.multinomial("severity ~ hospital + operation", dumping, baseline="slight", coding="reference")
    close(moved.params["operation[C]@none"], -fit.params["operation[C]@slight"])
    close(moved.fittedvalues, fit.fittedvalues)


def test_loglog_is_cloglog_on_the_reversed_response(dumping, backend):
    fit = cf.ordinal("severity ~ operation", dumping, link="loglog", backend=backend)
    turned = cf.ordinal(
        "severity ~ operation", dumping, link="cloglog", levels={"severity": ["moderate", "slight", "none"]}
    )
    close(fit.params, -turned.params.iloc[[1, 0, 2, 3, 4]])
    close(fit.params, -cf.ordinal("severity ~ operation", dumping, link="cloglog", reverse=True).params)


@pytest.mark.parametrize("reverse", [False, True])
def test_continuation_logits_are_those_of_ml(reverse, backend):
    fit = cf.ordinal("y ~ x", cells(TABLE_O), family="continuation", reverse=reverse, nonparallel=True, backend=backend)
    other = cf.ml("y ~ x", cells(TABLE_O), response=cf.responses.continuation_logits(reverse=reverse))
    close(fit.params, other.params.iloc[[0, 2, 1, 3]] * [-1, -1, 1, 1], 1e-8)


def test_odds_ratios_do_not_depend_on_the_coding():
    data = cf.datasets.load("admissions")
    a, b = (
        cf.multinomial("admitted ~ department * sex", data, coding=c).odds_ratios() for c in ("effect", "reference")
    )
    close(a, b)
    assert a.index[-1] == "sex[female] vs sex[male] at department[F]"
    logs = cf.odds_ratios(data, between=["sex", "admitted"])
    close(a.iloc[-4:], np.exp(np.c_[logs.values, logs.conf_int()]))
    close(cf.ordinal("y ~ x", cells(TABLE_O)).odds_ratios().loc["x", "odds_ratio"], np.exp(0.95057796), 1e-8)


def test_sparse_populations_are_flagged():
    fit = cf.ordinal("y ~ x", records(100))
    assert "too sparse" in fit.summary()
    assert "P(Y ≤ j) = G(θ_j - x'β)" in fit.summary()
    assert "0 < 1 < 2 < 3" in fit.summary()
    with warned("too sparse"):
        assert fit.gof.df == 296


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"link": "logistic"}, "'logit'"),
        ({"link": {"logit": 0.5, "probit": 0.6}}, "add up to 1"),
        ({"link": "probit", "family": "adjacent"}, "made of logits"),
        ({"nonparallel": ["z"]}, "no term"),
        ({"tol": 0}, "between 0 and 1"),
        ({"missing": "available"}, "'drop', 'raise'"),
    ],
)
def test_bad_options(options, message):
    with refused(message):
        cf.ordinal("y ~ x", cells(TABLE_O), **options)


def test_running_out_of_iterations(backend):
    with warned("did not converge in 1 iter"):
        assert not cf.ordinal("y ~ x", cells(TABLE_O), max_iter=1, backend=backend).converged
