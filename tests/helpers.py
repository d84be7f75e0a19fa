import subprocess
import sys
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import catfit as cf

BACKENDS = ("reference", "compiled")
TABLE_O = [[20, 10, 5], [12, 14, 9], [6, 11, 18]]


def close(actual, expected, tol=1e-9, *, equal_nan=False):
    """NaN equals nothing unless the test says so, and an empty result does not equal a number."""
    actual, expected = np.asarray(actual, dtype=float), np.asarray(expected, dtype=float)
    assert bool(actual.size) == bool(expected.size), "one side is empty"
    np.testing.assert_allclose(actual, expected, rtol=tol, atol=tol, equal_nan=equal_nan)


def share_answered(check, *strategies, often=1):
    """Run a property on drawn arguments, and give the share of them that ``check`` got through without a refusal.

    A property that allows refusals holds of a library that refuses everything, so its test must bound this share.
    """
    answered = []

    @settings(max_examples=often * settings.default.max_examples)
    @given(st.tuples(*strategies))
    def run(arguments):
        try:
            check(*arguments)
            answered.append(True)
        except cf.CatfitError:
            answered.append(False)

    run()
    return np.mean(answered)


def refused(match):
    return pytest.raises(cf.CatfitError, match=match)


def warned(match):
    return pytest.warns(cf.CatfitWarning, match=match)


@contextmanager
def unwarned():
    with warnings.catch_warnings(action="ignore", category=cf.CatfitWarning):
        yield


def cells(counts, levels=("low", "mid", "high")):
    """A frame of cells with a numeric x = 0, 1, ... and an ordered y."""
    counts = np.asarray(counts)
    x, y = np.indices(counts.shape).reshape(2, -1)
    return pd.DataFrame({"x": x, "y": pd.Categorical.from_codes(y, levels, ordered=True), "count": counts.ravel()})


def subjects(frame):
    return frame.loc[frame.index.repeat(frame["count"])].drop(columns="count").reset_index(drop=True)


def sparse_counts(rng, shape, mean=3):
    """Counts with many zeros, but none of whose rows is empty."""
    counts = rng.poisson(mean * rng.gamma(0.8, size=shape)).astype(float)
    counts[..., 0] += ~counts.any(axis=-1)
    return counts


def slope(function, x, step=1e-6):
    """Central differences, with the argument's index last."""
    x = np.asarray(x, dtype=float)
    return np.stack([(function(x + h) - function(x - h)) / (2 * step) for h in step * np.eye(len(x))], axis=-1)


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120, **options)
