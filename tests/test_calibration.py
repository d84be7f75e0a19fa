"""Under a true model with ample counts, 5% tests must reject and 95% intervals cover at those rates.

Agreement of the two back ends cannot show this. `make calibrate` runs it at full length and prints the table.
Each scenario returns the p-value of a true hypothesis, some estimates, and their true values.
"""

import numpy as np
import pandas as pd
import pytest
import regression_scenarios
import survey_scenarios
import table_scenarios
from scipy import special, stats

import catfit as cf

X = np.arange(5.0)
DESIGN = np.c_[np.ones(5), X]
BASELINE = special.softmax(np.c_[DESIGN @ [[0.3, -0.2], [-0.2, 0.1]], 0 * X], axis=1)
ROWS, COLUMNS = np.array([-3.0, -1, 1, 3]) / 20**0.5, np.array([-2.0, 1, -1, 2]) / 10**0.5
JOINT = np.array([[0.30, 0.10, 0.05], [0.05, 0.15, 0.10], [0.10, 0.05, 0.10]])  # with equal margins


def draw(rng, weights, total):
    return rng.multinomial(total, np.ravel(weights) / np.sum(weights)).reshape(np.shape(weights))


def wls(rng):
    fit = cf.wls(DESIGN, rng.multinomial(500, BASELINE))
    return fit.gof.pvalue, fit, [0.3, -0.2, -0.2, 0.1]


def ml_means(rng):
    p = np.c_[0.5 - 0.05 * X, 0.3 + 0 * X, 0.2 + 0.05 * X]
    fit = cf.ml(DESIGN, rng.multinomial(500, p), response="means")
    return fit.gof.pvalue, fit, [1.7, 0.1]


def kappa(rng):
    fit = cf.wls([1, 1, 1], rng.multinomial(800, JOINT.ravel(), 3), response="kappa")
    return fit.gof.pvalue, fit, [(0.55 - 0.355) / (1 - 0.355)]


def incomplete(rng, first_only=(0.25, 0.25, 0.25)):
    """Some subjects lack one response; that may depend on the first, which is then missing at random."""
    n = draw(rng, JOINT, 2000)
    partial = rng.binomial(n, np.array(first_only)[:, None])
    rows = [(a, b, count) for (a, b), count in np.ndenumerate(n - partial)]
    rows += [(a, None, count) for a, count in enumerate(partial.sum(axis=1))]
    rows += [(None, b, count) for b, count in enumerate(draw(rng, JOINT.sum(axis=0), 400))]
    return pd.DataFrame(rows, columns=["a", "b", "count"])


def margins_available(estimator):
    def scenario(rng):
        fit = estimator("a + b ~ 1", incomplete(rng), repeated={"time": [0, 1]}, missing="available", count="count")
        return fit.gof.pvalue, fit, np.log([0.45 / 0.25, 0.30 / 0.25])

    return scenario


def proportions_wls(rng):
    fit = cf.proportions("a + b ~ 1", incomplete(rng), count="count")
    return fit.gof.pvalue, fit, JOINT.ravel()


def proportions_ml(rng):
    fit = cf.proportions("a + b ~ 1", incomplete(rng, (0.1, 0.3, 0.6)), method="ml", count="count")
    return fit.estimates.transform("marginals").wald_test(np.hstack([np.eye(2), -np.eye(2)])).pvalue, fit, JOINT.ravel()


def homogeneity(method):
    symmetric = JOINT + JOINT.T
    return lambda rng: (cf.marginal_homogeneity(draw(rng, symmetric, 1500), method).pvalue, None, None)


def cochran(rng):
    weights = np.array([3, 1, 2, 4])[np.indices((2, 2, 2)).sum(axis=0)]
    return cf.cochran_q(draw(rng, weights, 1500)).pvalue, None, None


def loglinear_ipf(rng):
    a, b, c = np.ix_([1, -1], [1, 0, -1], [1, -1])
    fit = cf.loglinear("~ (a + b + c)**2", draw(rng, np.exp(0.3 * a * b - 0.2 * a * c), 3000))
    return fit.gof.pvalue, fit.effects("a:b"), 0.3 * np.ravel(a * b)


def loglinear_scores(rng):
    counts = draw(rng, np.exp(0.2 * np.outer(X - 2, X - 2)), 5000)
    fit = cf.loglinear("~ a + b + score(a):score(b)", counts, structural_zeros="diagonal")
    return fit.gof.pvalue, fit.effects("score(a):score(b)"), [0.2]


def odds_ratios(rng):
    logs = cf.odds_ratios(draw(rng, np.outer([1, 2, 3], [2, 2, 1]), 2000), "global")
    return logs.wald_test().pvalue, logs, np.zeros(4)


def rc(rng):
    fit = cf.rc("~ a + b + mult(a, b)", draw(rng, np.exp(1.5 * np.outer(ROWS, COLUMNS)), 8000))
    return fit.gof.pvalue, fit, np.r_[np.full(7, np.nan), 1.5, ROWS, COLUMNS]


def unidiff(rng):
    psi = np.array([[0.6, 0, -0.6], [-0.2, 0.3, -0.1], [-0.4, -0.3, 0.7]])
    fit = cf.rc("~ a*c + b*c + unidiff(a, b, c)", draw(rng, np.exp(psi[..., None] * [1, 0.6, -0.4]), 8000))
    return fit.gof.pvalue, fit, np.r_[np.full(16, np.nan), 0.6, -0.4, psi.ravel()]


def haberman(rng):
    fit = cf.rc("~ a + b + mult(a, b)", draw(rng, np.outer([1, 2, 2, 3], [3, 2, 2, 1, 2]), 5000))
    return fit.independence_test().pvalue, None, None


def cumulative(link, law):
    def scenario(rng):
        p = np.diff(law.cdf(np.array([-np.inf, -0.3, 0.8, np.inf]) - 0.2 * X[:, None]))
        fit = cf.ordinal(X, rng.multinomial(400, p), link=link)
        return fit.parallel_test().pvalue, fit, [-0.3, 0.8, 0.2]

    return scenario


def continuation(rng):
    h = special.expit(0.2 * X[:, None] - [0.1, 1])
    p = np.c_[(1 - h).prod(axis=1), h[:, 0] * (1 - h[:, 1]), h[:, 1]]
    fit = cf.ordinal(X, rng.multinomial(400, p), family="continuation")
    return fit.gof.pvalue, fit, [0.1, 1, 0.2]


def multinomial(rng):
    fit = cf.multinomial(DESIGN, rng.multinomial(400, BASELINE), baseline=3)
    return fit.gof.pvalue, fit, [0.3, -0.2, -0.2, 0.1]


def anota(covariance):
    sizes = np.array([[400, 200], [200, 300], [100, 400]])
    effects = np.array([-0.05, 0, 0.05])
    p = np.array([0.3, 0.3, 0.4]) + np.outer(effects, [1, -1, 0])[:, None] + np.zeros((3, 2, 3))

    def scenario(rng):
        fit = cf.anota("c ~ a + b", rng.multinomial(sizes, p), covariance=covariance)
        deviations = effects - np.average(effects, weights=sizes.sum(axis=1))
        pvalue = fit.gof.pvalue if covariance == "sandwich" else fit.anova().loc["b", "pvalue"]
        return pvalue, fit.effects("a"), np.outer([1, -1, 0], deviations).ravel()

    return scenario


SCENARIOS = {
    "wls, logits: residual": wls,
    "wls, kappa: residual": kappa,
    "wls, incomplete: residual": margins_available(cf.wls),
    "ml, means: G²": ml_means,
    "ml, incomplete: G²": margins_available(cf.ml),
    "proportions, wls: MCAR test": proportions_wls,
    "proportions, ml, missing at random: Wald": proportions_ml,
    **{f"marginal_homogeneity, {m}": homogeneity(m) for m in ("bhapkar", "stuart-maxwell", "ml", "conditional")},
    "cochran_q": cochran,
    "loglinear, IPF: G²": loglinear_ipf,
    "loglinear, scores, structural zeros: G²": loglinear_scores,
    "odds_ratios, global: Wald": odds_ratios,
    "rc: G²": rc,
    "rc, unidiff: G²": unidiff,
    "rc: Haberman's test": haberman,
    "ordinal, logit: parallel test": cumulative("logit", stats.logistic),
    "ordinal, cloglog: parallel test": cumulative("cloglog", stats.gumbel_l),
    "ordinal, continuation: G²": continuation,
    "multinomial: G²": multinomial,
    "anota, paper: Wald": anota("paper"),
    "anota, sandwich: residual": anota("sandwich"),
    **regression_scenarios.SCENARIOS,
    **table_scenarios.SCENARIOS,
}


@pytest.mark.parametrize("runs", [100, pytest.param(4000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", SCENARIOS)
def test_nominal_rates(name, runs):
    rng = np.random.default_rng(2026)
    pvalues, covered, errors = [], [], []
    for _ in range(runs):
        pvalue, result, truth = SCENARIOS[name](rng)
        pvalues.append(pvalue)
        if result is not None:
            known = ~np.isnan(truth)
            lower, upper = result.conf_int().to_numpy()[known].T
            covered.append((lower < np.array(truth)[known]) & (np.array(truth)[known] < upper))
            errors.append(((lower + upper) / 2 - np.array(truth)[known]) / result.bse.to_numpy()[known])
    rejected, coverage = np.mean(np.less(pvalues, 0.05)), np.mean(covered, axis=0) if covered else None
    shown = "" if coverage is None else f"{100 * coverage.min():.1f} to {100 * coverage.max():.1f}"
    print(f"\n| {name} | {100 * rejected:.1f} | {shown} |")
    # Four standard errors, since some 150 rates are checked. The whole law has more power in a short run.
    slack = 4 * np.sqrt(0.05 * 0.95 / runs)
    assert abs(rejected - 0.05) < slack
    assert stats.kstest(pvalues, "uniform").pvalue > 1e-4
    if coverage is not None:
        assert np.abs(coverage - 0.95).max() < slack
        assert np.abs(np.std(errors, axis=0) - 1).max() < 4 / np.sqrt(2 * runs)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::catfit.CatfitWarning")
def test_the_bootstrap_where_the_asymptotics_fail():
    """Equal mean scores in six populations of ten subjects."""
    rng, runs, pvalues = np.random.default_rng(2026), 4000, []
    while len(pvalues) < runs:
        counts = rng.multinomial(10, [0.45, 0.35, 0.2], 6)
        if counts.max() < 10:
            fit = cf.wls(np.ones(6), counts, response="means")
            pvalues.append([fit.gof.pvalue, fit.bootstrap(399, seed=rng).pvalue])
    asymptotic, simulated = np.mean(np.less_equal(pvalues, 0.05), axis=0)
    print(f"\nsmall samples: chi-square rejects {100 * asymptotic:.1f}%, the bootstrap {100 * simulated:.1f}%")
    assert asymptotic > 0.1
    assert abs(simulated - 0.05) < 4 * np.sqrt(0.05 * 0.95 / runs)


@pytest.mark.filterwarnings("ignore::catfit.CatfitWarning")
@pytest.mark.parametrize("runs", [100, pytest.param(4000, marks=pytest.mark.slow)])
def test_exact_methods_keep_their_level_in_small_samples(runs):
    rng = np.random.default_rng(2026)
    rates = pd.DataFrame([table_scenarios.small_samples(rng) for _ in range(runs)]).mean()
    print("", *(f"| {name} | {100 * rate:.1f} |" for name, rate in rates.items()), sep="\n")
    assert rates.filter(regex="exact|Fisher|score").max() < 0.05 + 3 * np.sqrt(0.05 * 0.95 / runs)
    assert rates["G², 3 × 3"] > rates["exact G², 3 × 3"] > 0


@pytest.mark.filterwarnings("ignore::catfit.CatfitWarning")
@pytest.mark.parametrize("runs", [40, pytest.param(1000, marks=pytest.mark.slow)])
def test_profile_intervals_in_small_samples(runs):
    rng = np.random.default_rng(2026)
    rates = pd.DataFrame([regression_scenarios.small_samples(rng) for _ in range(runs)]).mean()
    print("", *(f"| {name} | {100 * rate:.1f} |" for name, rate in rates.items()), sep="\n")
    assert rates["Firth, profile"] < 0.05 + 3 * np.sqrt(0.05 * 0.95 / runs)
    assert rates["likelihood, wald"] >= rates["separated"] > 0  # an infinite estimate has no Wald interval
    assert rates["no profile"] == 0


@pytest.mark.parametrize("runs", [20, pytest.param(1000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("strata", [4, 30])
def test_surveys_with_few_and_many_clusters(strata, runs):
    rng = np.random.default_rng(2026)
    rates = pd.DataFrame([survey_scenarios.errors(rng, strata) for _ in range(runs)]).mean()
    print("", *(f"| {3 * strata} clusters, {name} | {100 * rate:.1f} |" for name, rate in rates.items()), sep="\n")
    naive = rates.pop("independence, ignoring the design")
    # On 8 df the tests of k are liberal, as the manual reports, so there they must only stay below twice their level.
    liberal, slack = (strata == 4) & ~rates.index.str.startswith("interval"), 4 * np.sqrt(0.05 * 0.95 / runs)
    assert (rates > 0.05 - slack).all()
    assert (rates < 0.05 + np.where(liberal, max(slack, 0.05), slack)).all()
    assert naive > rates["independence, Rao-Scott X²"]
