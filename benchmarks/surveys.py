"""Seeded surveys, and the public calls that are timed on them: each from the frame, with its design."""

import numpy as np
import pandas as pd

import catfit as cf

DESIGN = {"weights": "w", "strata": "stratum", "clusters": "cluster"}
STRATA, PER_STRATUM = 100, 2


def _placed(rng, rows):
    """Rows in no order, with weights that vary between and within the strata."""
    cluster = rng.permutation(np.arange(rows) % (STRATA * PER_STRATUM))
    w = rng.uniform(200, 2000, STRATA)[cluster // PER_STRATUM] * rng.lognormal(sigma=0.5, size=rows)
    return pd.DataFrame({"stratum": cluster // PER_STRATUM, "cluster": cluster, "w": w})


def records(rows, predictors, levels, seed=0):
    """Numeric x0, x1, ... and an ordered y, all with an effect of the cluster."""
    rng = np.random.default_rng(seed)
    frame = _placed(rng, rows)
    effects = rng.normal(scale=0.3, size=(STRATA * PER_STRATUM, predictors + 1))[frame["cluster"]]
    x = rng.normal(size=(rows, predictors)) + effects[:, 1:]
    latent = x @ rng.normal(scale=0.3, size=predictors) + effects[:, 0] + rng.logistic(size=rows)
    y = pd.Categorical(pd.qcut(latent, levels, labels=False), ordered=True)
    return frame.assign(**{f"x{j}": own for j, own in enumerate(x.T)}, y=y)


def factors(rows, shape, seed=0):
    """Weakly associated v0, v1, ..., whose distributions vary by cluster."""
    rng = np.random.default_rng(seed)
    frame = _placed(rng, rows)
    effects = rng.normal(scale=0.2, size=(len(shape), STRATA * PER_STRATUM))[:, frame["cluster"]]
    latent = effects + rng.normal(scale=0.2, size=rows) + rng.normal(size=effects.shape)
    cut = (np.digitize(own, np.linspace(-1.5, 1.5, size + 1)[1:-1]) for own, size in zip(latent, shape))
    return frame.assign(**{f"v{j}": pd.Categorical(own) for j, own in enumerate(cut)})


def replicated(rows, predictors, replicates, seed=0):
    """Binary records with bootstrap weights r0, r1, ..., each of which keeps one cluster of a stratum's two."""
    frame = records(rows, predictors, 2, seed)
    kept = np.random.default_rng(seed).integers(PER_STRATUM, size=(replicates, STRATA))[:, frame["stratum"]]
    weights = (kept == frame["cluster"].to_numpy() % PER_STRATUM) * PER_STRATUM * frame["w"].to_numpy()
    return pd.concat([frame, pd.DataFrame(weights.T).add_prefix("r")], axis=1)


def _named(frame, letter):
    return [name for name in frame if name[0] == letter]


def _regression(estimator, frame, design):
    fit = estimator("y ~ " + " + ".join(_named(frame, "x")), cf.Survey(frame, **design))
    return np.r_[fit.params, fit.bse]


def binary(frame):
    return _regression(cf.binary, frame, DESIGN)


def ordinal(frame):
    return _regression(cf.ordinal, frame, DESIGN)


def refitted(frame):
    return _regression(cf.binary, frame, {"weights": "w", "replicates": _named(frame, "r"), "method": "bootstrap"})


def independence(frame):
    test = cf.independence(cf.Survey(frame, **DESIGN))
    return np.array([test.statistic, test.df, test.df_denom])


def loglinear(frame):
    """Sorted, as R has another order within a term, and no intercept."""
    fit = cf.loglinear(f"~ ({' + '.join(_named(frame, 'v'))})**2", cf.Survey(frame, **DESIGN))
    return np.r_[np.sort(fit.params.iloc[1:]), np.sort(fit.bse.iloc[1:])]
