"""Surveys for the tests, and a second opinion on their covariances that knows nothing of scores."""

import numpy as np
import pandas as pd
from helpers import unwarned

import catfit as cf
from catfit.reference import survey as literal

DESIGN = {"weights": "w", "strata": "stratum", "clusters": "cluster"}
CLUSTERS = [
    (1, 1, 10, [5, 3, 1, 2, 4, 3]),
    (1, 2, 20, [4, 1, 2, 1, 2, 6]),
    (2, 1, 15, [6, 2, 2, 3, 3, 2]),
    (2, 2, 30, [2, 4, 1, 0, 5, 4]),
    (2, 3, 10, [7, 1, 0, 2, 2, 5]),
    (3, 1, 40, [3, 3, 3, 1, 1, 4]),
    (3, 2, 25, [5, 2, 1, 4, 2, 2]),
]


def sample_t():
    """116 subjects in seven clusters, as a frame of counts."""
    rows = [(h, i, w, "ab"[j // 3], j % 3 + 1, n) for h, i, w, counts in CLUSTERS for j, n in enumerate(counts)]
    return pd.DataFrame(rows, columns=["stratum", "cluster", "w", "x", "y", "count"])


def jackknife(frame):
    """The frame with a column for each cluster that is left out, and the options that go with them."""
    columns, scale = {}, []
    for (h, i), _ in frame.groupby(["stratum", "cluster"]):
        inside, size = frame["stratum"] == h, frame.loc[frame["stratum"] == h, "cluster"].nunique()
        columns[f"r{h}_{i}"] = frame["w"] * np.where(inside, (frame["cluster"] != i) * size / (size - 1), 1)
        scale.append((size - 1) / size)
    return frame.assign(**columns), {"weights": "w", "replicates": list(columns), "method": "jackknife", "scale": scale}


def people(size=600, strata=4, clusters=4, seed=0):
    """Subjects with ordered a, b and y of three levels, binary g and e, and a number z."""
    rng = np.random.default_rng(seed)
    unit = rng.integers(strata * clusters, size=size)
    shared, z, g = rng.normal(0, 0.4, strata * clusters)[unit], rng.normal(size=size), rng.integers(2, size=size)
    common = shared + 0.6 * rng.normal(size=size)
    a, b, y = (np.digitize(common + s * z + 0.3 * g + rng.normal(size=size), [-0.4, 0.7]) for s in (0, 0.1, 0.5))
    design = {"stratum": unit // clusters, "cluster": unit % clusters, "w": rng.uniform(5, 30, size)}
    e = (y + rng.normal(size=size) > 1) * 1
    return pd.DataFrame(design | {"a": a, "b": b, "y": y, "g": np.array(["f", "m"])[g], "e": e, "z": z})


def by_differences(estimate, frame, step=1e-4):
    """The covariance of ``estimate(frame, count=...)``, from its slope in the weight of each cluster."""
    groups, slopes = frame.groupby(["stratum", "cluster"]), []
    for number in range(groups.ngroups):
        own, ends = groups.ngroup() == number, []
        for sign in (1, -1):
            w = frame["w"] * (1 + sign * step * own)
            with unwarned():
                ends.append(np.asarray(estimate(frame.assign(n=w * len(frame) / w.sum()), count="n")))
        slopes.append((ends[0] - ends[1]) / (2 * step))
    return literal.linearised(np.array(slopes), *np.array(list(groups.groups)).T)


def table_and_covariance(frame, names):
    """The weighted proportions of the cells, and V."""
    codes, levels = zip(*(pd.factorize(frame[name], sort=True) for name in names))
    shape = tuple(map(len, levels))
    p, z = literal.proportions(np.ravel_multi_index(codes, shape), np.prod(shape), frame["w"].to_numpy())
    return p.reshape(shape), literal.linearised(z, frame["stratum"].to_numpy(), frame["cluster"].to_numpy())


def numbers(test):
    return [test.statistic, test.df, test.df_denom]


def survey(frame, **options):
    return cf.Survey(frame, **DESIGN | options)
