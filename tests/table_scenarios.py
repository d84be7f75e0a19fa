"""The scenarios of test_calibration.py for tables without a model."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import special

import catfit as cf

ASSOCIATED = np.array([[24, 8, 5], [8, 18, 7], [3, 9, 38]])  # far from the ties at which lambda has no derivative


def binomials(rng, sizes, risks):
    """Rows × (others, events) × strata."""
    events = rng.binomial(sizes, risks)
    return np.stack([sizes - events, events], axis=1)


def intervals(frame):
    """Those of `risks`, with the ratios on the log scale, and the standard errors that their lengths imply."""
    limits = frame[["lower", "upper"]].astype(float)
    limits.iloc[1:] = np.log(limits.iloc[1:])
    return SimpleNamespace(
        conf_int=lambda: limits, bse=(limits["upper"] - limits["lower"]) / (2 * special.ndtri(0.975))
    )


def independence(total, method="pearson", **options):
    def scenario(rng):
        n = rng.multinomial(total, np.outer([0.3, 0.3, 0.4], [0.2, 0.3, 0.5]).ravel()).reshape(3, 3)
        return cf.independence(n, method, seed=rng, **options).pvalue, None, None

    return scenario


def cmh(alternative, scores):
    """Strata of five subjects, whose margins confound the two variables."""
    tilt = np.exp(np.outer(np.linspace(-1, 1, 400), np.add.outer(np.arange(3), np.arange(4))))

    def scenario(rng):
        n = rng.multinomial(5, tilt / tilt.sum(axis=1, keepdims=True)).T.reshape(3, 4, -1)
        return cf.cmh(n, alternative, scores=scores).pvalue, None, None

    return scenario


def one_table(method):
    def scenario(rng):
        same, differing = (binomials(rng, np.array([3500, 4500]), [0.2, p]) for p in (0.2, 0.3))
        pvalue = cf.independence(same, alternative="less" if method == "score" else "greater").pvalue
        return pvalue, intervals(cf.risks(differing, method=method)), [0.1, np.log(1.5), np.log(12 / 7)]

    return scenario


def large_strata(rng):
    n = binomials(rng, np.full((2, 5), 300), special.expit(np.add.outer([0, 0.7], np.linspace(-1.5, 0.5, 5))))
    return cf.breslow_day(n).pvalue, intervals(cf.risks(n)), [np.nan, np.nan, 0.7]


def small_strata(which):
    """Two subjects against three in each of 1,000 strata, which share one of the three measures."""
    base, sizes = np.linspace(0.1, 0.5, 1000), np.repeat([[2], [3]], 1000, axis=1)
    truth = np.where(np.arange(3) == which, [0.2, np.log(1.5), 0.7], np.nan)
    treated = (base + 0.2, base * 1.5, special.expit(special.logit(base) + 0.7))[which]

    def scenario(rng):
        same, differing = (binomials(rng, sizes, [base, p]) for p in (base, treated))
        return cf.cmh(same).pvalue, intervals(cf.risks(differing)), truth

    return scenario


def measures(rng):
    """The values in the population are the reference's, and the test is that two strata have the same ones."""
    found = cf.measures(rng.multinomial(3000, ASSOCIATED.ravel() / ASSOCIATED.sum(), 2).T.reshape(3, 3, 2))
    truth = cf.reference.measures.values(ASSOCIATED, np.arange(3), np.arange(3), 3)
    return found.wald_test("1|somers_d = 2|somers_d").pvalue, found, np.tile(truth, 2)


def tau_b(rng):
    counts = rng.multinomial(800, ASSOCIATED.ravel() / ASSOCIATED.sum(), 3).reshape(3, 3, 3)
    fit = cf.wls("b + c ~ 1", counts, populations=["a"], response="tau_b")
    return fit.gof.pvalue, fit, cf.reference.measures.values(ASSOCIATED, np.arange(3), np.arange(3), 3)[1:2]


SCENARIOS = {
    "independence: X²": independence(1500),
    "independence: G²": independence(1500, "lr"),
    "independence, 90 subjects: Fisher": independence(90, "fisher"),
    "independence, 90 subjects: exact G²": independence(90, "lr", exact=True),
    "independence, 90 subjects: simulated X²": independence(90, simulate=999),
    "cmh, strata of five: general": cmh("general", "table"),
    "cmh, strata of five: row means of ranks": cmh("row_means", "rank"),
    "cmh, strata of five: correlation of ridits": cmh("correlation", "modridit"),
    "risks, score: one-sided X²": one_table("score"),
    "risks, Wald: one-sided X²": one_table("wald"),
    "risks, common odds ratio: Breslow-Day": large_strata,
    **{
        f"risks, strata of five, common {name}: cmh": small_strata(j)
        for j, name in enumerate(["difference", "ratio", "odds ratio"])
    },
    "measures: Wald": measures,
    "wls, tau-b: residual": tau_b,
}


def small_samples(rng):
    """Whether each 5% test rejects a true hypothesis, and each 95% interval misses, with a few dozen subjects."""
    table = rng.multinomial(20, np.full(9, 1 / 9)).reshape(3, 3)
    base = np.array([0.2, 0.4, 0.6])
    same, differing = (binomials(rng, np.full((2, 3), 8), [base, p]) for p in (base, 2 * base / (1 + base)))
    tests = {
        "G², 3 × 3": cf.independence(table, "lr"),
        "exact G², 3 × 3": cf.independence(table, "lr", exact=True),
        "Fisher, 3 × 3": cf.independence(table, "fisher"),
        "exact cmh, 2 × 2 × 3": cf.cmh(same, exact=True),
        "exact McNemar": cf.marginal_homogeneity(rng.multinomial(40, [0.25] * 4).reshape(2, 2), "exact"),
    }
    errors = {name: test.pvalue <= 0.05 for name, test in tests.items()}
    _, lower, upper, _ = cf.risks(differing, method="exact").loc["odds_ratio"]
    errors["exact odds ratio, 2 × 2 × 3"] = not lower <= 2 <= upper
    rare = binomials(rng, np.array([15, 15]), [0.05, 0.2])
    for method in ("wald", "score"):
        _, lower, upper, _ = cf.risks(rare, method=method).loc["difference"]
        errors[f"{method} difference, 2 × 2"] = not lower <= 0.15 <= upper
    return pd.Series(errors)
