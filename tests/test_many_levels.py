"""Factors with many rare levels, whose separation falls apart into a small problem for each level."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import catfit as cf
from catfit._inference import cone

pytestmark = pytest.mark.filterwarnings("ignore::catfit.CatfitWarning")


def records(rows, levels, responses, seed=0):
    rng = np.random.default_rng(seed)
    shares = np.arange(1, levels + 1) ** -1.3
    g = pd.Categorical(rng.choice(levels, rows, p=shares / shares.sum()))
    year, h = 2000 + rng.integers(20, size=rows), pd.Categorical(rng.integers(3, size=rows))
    return pd.DataFrame({"g": g, "h": h, "year": year, "y": rng.integers(responses, size=rows)})


@pytest.mark.parametrize("formula", ["y ~ g*year", "y ~ g*h"])
def test_limits_found_level_by_level_are_those_of_the_whole(formula, in_codes, monkeypatch):
    in_codes(3)
    data, found = records(200, 25, 3), []
    for directions in (2, np.inf):
        monkeypatch.setattr(cone, "_MANY_DIRECTIONS", directions)
        fit = cf.multinomial(formula, data, coding="reference")
        found.append(np.r_[fit.params, fit.bse, fit.df_resid, np.ravel(fit.probabilities(data.assign(year=2010)))])
    assert np.isfinite(fit.bse).any()
    assert np.isinf(found[0]).sum() > 10
    assert_allclose(*found, rtol=1e-6, atol=1e-8)


def test_a_slope_for_each_level_is_judged_in_small_problems(monkeypatch):
    widths, pinv = [], np.linalg.pinv
    monkeypatch.setattr(np.linalg, "pinv", lambda faces: widths.append(faces.shape[1]) or pinv(faces))
    data = records(1000, 100, 2)
    together = cf.binary("y ~ g*year", data).probabilities(data)[1]
    assert max(widths) == 2
    for _, own in list(data.groupby("g", observed=True))[::10]:
        alone = cf.binary("y ~ year", own).probabilities(own)[1] if own["y"].nunique() > 1 else own["y"]
        assert_allclose(together[own.index], alone, atol=1e-7)
