"""`probabilities`: those of `predict`, as a frame on the user's index."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import catfit as cf


@pytest.fixture
def people():
    rng = np.random.default_rng(0)
    columns = {"g": rng.choice(list("abc"), 150), "x": rng.normal(size=150), "shift": rng.normal(size=150) / 4}
    y = pd.Categorical(rng.choice(["low", "mid", "high"], 150), ["low", "mid", "high"], ordered=True)
    return pd.DataFrame(columns, rng.permutation(150) + 7).assign(y=y, z=y != "low")


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (cf.multinomial, {"baseline": "mid"}),
        (cf.ordinal, {"offset": "shift"}),
        (cf.ordinal, {"link": "cloglog", "reverse": True}),
        (cf.ordinal, {"family": "adjacent", "nonparallel": ["x"]}),
        (cf.ordinal, {"family": "continuation"}),
    ],
)
def test_they_are_those_of_predict(estimator, options, people, backend):
    fit = estimator("y ~ g + x", people, backend=backend, **options)
    new = people.assign(x=people["x"].mask(people["x"] > 1), g=people["g"].mask(people["x"] < -1))
    before, found = new.copy(), fit.probabilities(new)
    assert found.index.equals(new.index)
    assert (found.columns.name, list(found)) == ("y", ["low", "mid", "high"])
    assert found.isna().all(axis=1).equals(new[["g", "x"]].isna().any(axis=1))
    assert_allclose(found.to_numpy().ravel(), fit.predict(new).values, rtol=1e-12)
    assert_allclose(fit.probabilities().to_numpy().ravel(), fit.predict().values, rtol=1e-12)
    pd.testing.assert_frame_equal(new, before)


def test_a_binary_fit_has_both_levels_in_their_order(people, backend):
    fit = cf.binary("z ~ g", people, event=False, link="cloglog", backend=backend)
    shares = pd.crosstab(people["g"], people["z"], normalize="index")
    found = fit.probabilities()
    assert (list(found.index), list(found)) == (list("abc"), [False, True])
    assert_allclose(found, shares, atol=1e-9)
    assert_allclose(fit.probabilities({"g": "b"}), shares.loc[["b"]], atol=1e-9)
    with pytest.raises(cf.CatfitError, match="'g' has the level 'd'"):
        fit.probabilities({"g": "d"})


def test_a_design_matrix_takes_rows(backend):
    fit = cf.multinomial(np.eye(2), [[1, 3, 4], [5, 3, 2]], backend=backend)
    assert_allclose(fit.probabilities([[0, 1], [np.nan, 0]]), [[0.5, 0.3, 0.2], [np.nan] * 3])


def test_limits_are_exact_and_what_is_not_determined_is_named(people, backend):
    people = people.assign(z=people["z"] & (people["g"] != "a"), h=people["g"] == "b")
    with pytest.warns(cf.CatfitWarning):
        fit = cf.binary("z ~ g + h", people, backend=backend)
    assert fit.probabilities({"g": "a", "h": False}).to_numpy().tolist() == [[1, 0]]
    with pytest.warns(cf.CatfitWarning, match=r"do not determine some probabilities at \(g='c', h=True\)"):
        assert fit.probabilities({"g": "c", "h": True}).isna().all(axis=None)


@pytest.mark.parametrize("estimator", [cf.binary, cf.ordinal, cf.multinomial])
def test_separated_probabilities_at_vast_values(estimator, backend):
    with pytest.warns(cf.CatfitWarning, match="infinite"):
        fit = estimator("y ~ x", {"x": [-2.0, -1, 1, 2], "y": [0, 0, 1, 1]}, backend=backend)
    assert fit.probabilities({"x": [-1e300, 1e300]}).to_numpy().tolist() == [[1, 0], [0, 1]]
