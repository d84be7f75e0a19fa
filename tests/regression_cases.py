"""Small data sets for the regressions, and every kind of logit model."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import TABLE_O, cells

import catfit as cf

LINKS = ["logit", "probit", "cloglog", "loglog", "cauchit"]
O = cells(TABLE_O)  # noqa: E741
SEPARATED = pd.DataFrame({"x": [0, 1], "y": [0, 6], "n": 10})
HUMP = pd.DataFrame({"x": range(5), "y": [2, 9, 14, 5, 3], "n": [20, 20, 20, 10, 30]})
BEETLES = pd.DataFrame(  # Bliss (1935)
    {
        "x": [1.6907, 1.7242, 1.7552, 1.7842, 1.8113, 1.8369, 1.861, 1.8839],
        "y": [6, 13, 18, 28, 52, 53, 61, 60],
        "n": [59, 60, 62, 56, 63, 59, 62, 60],
    }
)


def _of_high(model, data, **options):
    count = "count" if "count" in data else None
    return cf.binary(model, data.assign(y=data["y"] == "high"), count=count, **options)


MODELS = {
    "binary": _of_high,
    "cloglog": partial(_of_high, link="cloglog", event=False),
    "cumulative": cf.ordinal,
    "reversed": partial(cf.ordinal, link="loglog", reverse=True),
    "nonparallel": partial(cf.ordinal, family="continuation", nonparallel=["x"]),
    "adjacent": partial(cf.ordinal, family="adjacent"),
    "baseline": partial(cf.multinomial, baseline="mid"),
}
every_model = pytest.mark.parametrize("estimator", MODELS.values(), ids=MODELS)


def people(size=120, seed=0):
    """A number x, a positive number z, factors g and h, an offset and an ordered response."""
    rng = np.random.default_rng(seed)
    x, g = rng.normal(size=size), rng.choice(list("abc"), size)
    latent = 0.8 * x + (g == "b") + rng.logistic(size=size)
    y = pd.Categorical.from_codes(np.digitize(latent, [-0.5, 1]), ["low", "mid", "high"], ordered=True)
    others = {"z": rng.uniform(1, 3, size), "h": rng.choice(["u", "v"], size), "off": rng.normal(0, 0.3, size)}
    return pd.DataFrame({"x": x, "g": g, **others, "y": y})


def of_trials(model, data, **options):
    return cf.binary(model, data, trials="n", coding="reference", **options)


def one_row_each(grouped):
    """From events and trials to subjects."""
    rows = grouped.loc[grouped.index.repeat(grouped["n"])]
    return rows.assign(y=(rows.groupby(level=0).cumcount() < rows["y"]) * 1).drop(columns="n").reset_index(drop=True)
