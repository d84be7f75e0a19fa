"""True regressions for the calibration. Each scenario returns a p-value, some estimates and their true values."""

import numpy as np
import pandas as pd
from scipy import special, stats

import catfit as cf

DESIGN = pd.DataFrame({"x": np.tile([-1.5, -0.5, 0.5, 1.5], 2), "g": np.repeat([0, 1], 4)})
BETA = np.array([-0.4, 0.5, 0.7])


class Profiled:
    """A fit whose intervals are profiled."""

    def __init__(self, fit):
        self.bse, self.conf_int = fit.bse, lambda: fit.conf_int(method="profile")


def _eta(design):
    return BETA[0] + design[["x", "g"]].to_numpy() @ BETA[1:]


def _trials(rng, p, size=300):
    return DESIGN.assign(n=size, y=rng.binomial(size, p))


def cloglog(rng):
    offset = np.log(np.linspace(0.3, 1, 8)) * [1, 2, 1, 1, 0, 1, 1, 3]
    fit = cf.binary(
        "y ~ x + g", _trials(rng, stats.gumbel_l.cdf(_eta(DESIGN) + offset)), trials="n", link="cloglog", offset=offset
    )
    return fit.gof.pvalue, Profiled(fit), BETA


def firth(rng):
    data = _trials(rng, special.expit(_eta(DESIGN)))
    fit = cf.binary("y ~ x * g", data, trials="n", firth=True)
    return fit.anova("lr").loc["x:g", "pvalue"], Profiled(fit), [*BETA, 0]


def averages(rng):
    fit = cf.binary("y ~ x * g", _trials(rng, special.expit(_eta(DESIGN))), trials="n")
    truth = np.array([special.expit(_eta(DESIGN.assign(g=g))).mean() for g in (0, 1)])
    return (found := fit.average("g")).wald_test(rhs=truth).pvalue, found, truth


def marginal_effects(rng):
    cuts = np.array([-0.8, 0.6]) - _eta(DESIGN)[:, None]
    counts = rng.multinomial(300, np.diff(special.expit(cuts), prepend=0, append=1))
    fit = cf.ordinal("counts(a, b, c) ~ x + g", DESIGN.assign(**dict(zip("abc", counts.T))))
    truth = np.outer(BETA[1:], -np.diff(stats.logistic.pdf(cuts), prepend=0, append=0).mean(axis=0)).ravel()
    return (found := fit.marginal_effects()).wald_test([np.eye(6)[0]], truth[0]).pvalue, found, truth


SCENARIOS = {
    "binary, cloglog, offset, profile: G²": cloglog,
    "binary, Firth, profile: penalised LR": firth,
    "binary, averages: Wald": averages,
    "ordinal, marginal effects: Wald": marginal_effects,
}


def small_samples(rng):
    """Whether 24 subjects are separated, and whether each 95% interval for a log odds ratio of 2 misses it."""
    data = _trials(rng, special.expit(-1.5 + 0.5 * DESIGN["x"] + 2 * DESIGN["g"]), 3)
    if data["y"].sum() in (0, 24):
        return small_samples(rng)
    plain, penalised = (cf.binary("y ~ x + g", data, trials="n", firth=firth) for firth in (False, True))
    misses = {"separated": not np.isfinite(plain.params["g"]), "no profile": False}
    for name, fit in [("likelihood", plain), ("Firth", penalised)]:
        for method in ("wald", "profile"):
            lower, upper = fit.conf_int(method=method).loc["g"]
            misses[f"{name}, {method}"] = not lower <= 2 <= upper
            misses["no profile"] |= method == "profile" and not lower < upper
    return pd.Series(misses)
