"""What is kept from one small fit for the next must never show."""

import enum
import gc
import pickle
import tracemalloc
import weakref
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from helpers import TABLE_O, close, refused, warned

import catfit as cf

COUNTS = np.array(TABLE_O)
RESPONSE = ["low", "mid", "high"]


def table(levels, counts=COUNTS):
    return cf.Table(counts, {"x": levels, "y": RESPONSE})


def frame(x):
    y = pd.Categorical(RESPONSE * 3, RESPONSE, ordered=True)
    return pd.DataFrame({"x": pd.Series(x).repeat(3).array, "y": y, "count": COUNTS.ravel()})


DATA = [
    table([0, 1, 2]),
    table([0, 1, 2], COUNTS.T),
    table([False, True, 2]),
    table([0, 1, 5]),
    table(["0", "1", "5"]),
    table(["1", "0", "5"]),
    frame([0, 1, 2]),
    frame([0, 1, 5]),
    frame(["a", "b", "c"]),
    frame(pd.Categorical(["a", "b", "c"], ordered=True)),
    frame(pd.Categorical(["a", "b", "c"], ["a", "b", "gap", "c"], ordered=True)),
    frame(pd.Categorical(["a", "b", "c"], ["a", "gap", "b", "c"], ordered=True)),
]


def outcome(estimator, formula, data, options):
    try:
        fit = estimator(formula, data, **options)
    except cf.CatfitError as error:
        return str(error)
    return fit.params.to_dict(), fit.bse.to_dict(), fit.backend, repr(fit), repr(fit.predict().labels.to_dict())


@pytest.mark.filterwarnings("ignore::catfit.CatfitWarning")
@pytest.mark.parametrize(
    ("estimator", "formulas", "choices"),
    [
        (cf.wls, ["y ~ x", "y ~ score(x)"], [{"response": "means"}, {"zeros": 0.5}]),
        (cf.loglinear, ["~ x + y", "~ y + score(x):y"], [{"method": "newton"}, {"structural_zeros": [{"y": "mid"}]}]),
        (cf.rc, ["~ x + y + mult(x, y)"], [{"weights": "marginal"}, {"weights": "uniform"}]),
        (cf.ordinal, ["y ~ x", "y ~ score(x)"], [{"reverse": True}, {"nonparallel": "x"}, {"link": "probit"}]),
        (cf.multinomial, ["y ~ x"], [{"baseline": "mid"}]),
        (cf.anota, ["y ~ x"], [{"covariance": "sandwich"}]),
    ],
)
def test_a_fit_is_the_same_whatever_came_before(estimator, formulas, choices):
    calls = [(formula, data, {}) for formula in formulas for data in DATA]
    calls += [(formulas[0], DATA[0], own) for own in [{}, *choices, {"coding": "reference"}, {"backend": "reference"}]]
    for call in calls:
        with cf.limits(terms=999):  # under which no design is reused
            alone = outcome(estimator, *call)
        np.testing.assert_equal(outcome(estimator, *call), alone)
    assert estimator(*calls[0][:2]).bse.notna().any()


def test_the_knots_of_a_spline_follow_the_counts():
    def fitted(counts):
        return cf.wls("b ~ spline(x, 2)", cf.Table(counts, ["x", "b"])).params

    counts = np.arange(1.0, 15).reshape(7, 2)
    rising, falling = fitted(counts**2), fitted(counts[::-1] ** 2)
    with cf.limits(terms=999):
        close([rising, falling], [fitted(counts**2), fitted(counts[::-1] ** 2)])


def test_levels_that_only_read_alike_are_not_confused():
    for _ in range(2):
        levels = list(enum.Enum("Dose", "none some much"))
        assert list(cf.loglinear("~ x + y", table(levels)).fittedvalues.variables["x"]) == levels


def test_every_fit_gets_its_warnings_and_refusals():
    dated = frame(pd.date_range("2020-01-01", periods=3))
    for _ in range(2):
        with warned("taken as a factor"):
            cf.wls("y ~ x", dated)
        with warned("aliased"):
            cf.wls("y ~ x + I(2 * x)", DATA[6])
        cf.loglinear("~ (x + y)**2", DATA[0])
        with cf.limits(terms=2), refused("expands to"):
            cf.loglinear("~ (x + y)**2", DATA[0])
        cf.wls("y ~ x", DATA[0])
        with cf.limits(parameters=2), refused("parameters"):
            cf.wls("y ~ x", DATA[0])


def test_the_labels_of_one_fit_are_not_those_of_the_next():
    first, second = (cf.wls("y ~ x", DATA[0]).params.index for _ in range(2))
    assert first.equals(second)
    assert first.values is not second.values
    assert first.dtype != object or not np.shares_memory(first.values, second.values)


def test_the_numbers_of_many_strata_are_listed_only_on_request():
    counts = np.ones((2, 2, 50_000))
    cf.cmh(cf.Table(counts[..., :2]))
    tracemalloc.start()
    made = cf.Table(counts)
    cf.cmh(made)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 1.2 * counts.nbytes
    assert pickle.loads(pickle.dumps(made)).variables["c"] == made.variables["c"] == list(range(1, 50_001))


FITS = {
    cf.wls: "y ~ x",
    cf.ml: "y ~ x",
    cf.loglinear: "~ x + y",
    cf.rc: "~ x + y + mult(x, y)",
    cf.ordinal: "y ~ x",
    cf.multinomial: "y ~ x",
    cf.anota: "y ~ x",
}


def spoil(value):
    """Overwrite all that a user can reach and write to."""
    if isinstance(value, cf.Estimates):
        value = [value.values, value.bse, value.cov, value.labels]
    if isinstance(value, pd.Series | pd.DataFrame):
        for axis in value.axes:
            axis.names = ["spoilt"] * axis.nlevels
        value = [value.values, *(axis.values for axis in value.axes)]
    if isinstance(value, dict | list):
        for part in list(value.values() if isinstance(value, dict) else value):
            spoil(part)
        value.clear()
    elif hasattr(value, "dtype") and np.ndim(value):
        with suppress(ValueError, TypeError):  # it is read-only
            value[:] = 7 if value.dtype.kind in "iufb" else "7"


@pytest.mark.parametrize("estimator", FITS)
def test_what_is_done_to_the_results_of_one_fit_does_not_reach_the_next(estimator):
    call = estimator, FITS[estimator], DATA[9], {}
    before, fit = outcome(*call), estimator(*call[1:3])
    assert fit.bse.notna().any()
    for name in (name for name in dir(fit) if not name.startswith("_")):
        with suppress(cf.CatfitError):
            spoil(getattr(fit, name))
    spoil(fit.predict())
    np.testing.assert_equal(outcome(*call), before)


@pytest.mark.parametrize("estimator", [cf.wls, cf.loglinear, cf.rc, cf.ordinal])
def test_a_kept_design_does_not_keep_the_data(estimator):
    data = table([0, 1, 2])
    counts = weakref.ref(data.counts if data.counts.base is None else data.counts.base)
    assert np.isfinite(estimator(FITS[estimator], data).bse).all()
    del data
    gc.collect()
    assert counts() is None
