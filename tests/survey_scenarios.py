"""Stratified cluster samples from a finite population, for the calibration."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import special

import catfit as cf

CLUSTERS, SIZE = 60, 50  # in each stratum of the population, before each is copied; and the subjects in each


@cache
def population(strata):
    """Arrays of clusters × subjects, and the true values. Each cluster has a copy for each rotation of k's levels.

    So k is clustered, and yet exactly independent of the rest.
    """
    rng, shape = np.random.default_rng(1975), (strata * CLUSTERS, SIZE)
    x = rng.random(shape) < special.expit(rng.normal(0, 0.5, (shape[0], 1)))
    latent = 0.7 * x + rng.normal(0, 0.8, (shape[0], 1)) + np.repeat(rng.normal(0, 0.3, strata), CLUSTERS)[:, None]
    y = np.digitize(latent + rng.logistic(size=shape), [-0.3, 1])
    k = np.where(rng.random(shape) < 0.6, 0, rng.integers(3, size=shape))
    census = cf.ordinal("y ~ x", pd.DataFrame({"x": x.ravel(), "y": y.ravel()}))
    return x, y, k, [np.mean(y == 2), census.params.iloc[-1], census.average("x").values.iloc[-1]]


def errors(rng, strata):
    """Whether each 95% interval misses and each 5% test rejects, with three clusters from each stratum."""
    x, y, k, truth = population(strata)
    stratum = np.repeat(np.arange(strata), 3)
    drawn = stratum * CLUSTERS + rng.integers(CLUSTERS, size=len(stratum))
    chance = np.array([0.5, 0.7, 0.9])[y[drawn]]  # so the weights matter
    i, j = np.nonzero(rng.random(chance.shape) < chance)
    turned = (k[drawn] + rng.integers(3, size=(len(drawn), 1))) % 3
    columns = {"h": stratum[i], "i": i, "w": 1 / chance[i, j], "x": x[drawn][i, j], "y": y[drawn][i, j]}
    frame = pd.DataFrame(columns | {"k": pd.Categorical(turned[i, j])})
    survey = cf.Survey(frame, weights="w", strata="h", clusters="i")
    fit, larger = cf.ordinal("y ~ x", survey), cf.ordinal("y ~ x + k", survey)
    estimates = cf.proportions("y ~ 1", survey).estimates, fit.estimates, fit.average("x")
    limits = [own.conf_int().to_numpy()[-1] for own in estimates]
    names = "interval for a proportion", "interval for an ordinal slope", "interval for an average"
    tests = {
        "independence, Rao-Scott X²": cf.independence(survey, variables=["k", "y"]).pvalue,
        "ordinal, Rao-Scott likelihood ratio": larger.anova("lr").loc["k", "pvalue"],
        "ordinal, adjusted Wald F": larger.wald_test(np.eye(5)[3:]).pvalue,
        "independence, ignoring the design": cf.independence(frame, variables=["k", "y"], count=False).pvalue,
    }
    missed = {name: not lower < true < upper for name, (lower, upper), true in zip(names, limits, truth)}
    return missed | {name: pvalue < 0.05 for name, pvalue in tests.items()}
