"""What `predict` makes of its rows."""

import numpy as np
import pandas as pd
import pytest
from helpers import TABLE_O, refused
from limit_helpers import same
from shape_helpers import CELLS, ONE_RESPONSE, RATES, square, with_x

import catfit as cf

AT_0, AT_2 = [0.574713, 0.294002, 0.131285], [0.167975, 0.329147, 0.502878]


def test_a_missing_predictor_gives_nan(backend):
    found = cf.ordinal("y ~ x", CELLS, backend=backend).predict({"x": [2, np.nan, 0]})
    same(found, [*AT_2, *[np.nan] * 3, *AT_0], 1e-6)
    same(found.labels["x"], np.repeat([2, np.nan, 0], 3))
    assert found.to_frame().isna().sum().tolist() == [3] * 6
    with refused("a label of 'x' is missing"):
        found.pairs("x")
    same(found.contrast(np.eye(9)[0] - np.eye(9)[6]), AT_2[0] - AT_0[0], 1e-6)


@pytest.mark.parametrize("values", [[0, 1, 2], list("pqr")])
@pytest.mark.parametrize("estimator", ONE_RESPONSE)
def test_every_estimator_keeps_the_order_and_the_gaps(estimator, values, backend):
    fit = estimator("y ~ x", with_x(values), backend=backend)
    own = fit.predict()
    assert own.bse.notna().all()
    found = fit.predict(pd.DataFrame({"x": [None, values[2], values[0], values[2]], "other": None}, [7, 7, 1, 0]))
    for given, expected in ((found.values, own.values), (found.bse, own.bse)):
        blocks = expected.to_numpy().reshape(3, -1)
        same(given, np.concatenate([np.nan * blocks[0], *blocks[[2, 0, 2]]]))
    assert found.labels["x"].isna().sum() == blocks.shape[1]
    same(fit.predict({"x": None}), np.nan * blocks[0])


def test_gaps_in_other_kinds_of_rows(backend):
    cells = cf.loglinear("~ a + b + same", square(), covariates=["same"], backend=backend)
    same(
        cells.predict({"a": [3, None, 1], "b": 1, "same": [0, 0, None]}), [cells.predict().values[3, 1], np.nan, np.nan]
    )
    association = cf.rc("~ x + y + mult(x, y)", CELLS, backend=backend)
    same(association.predict({"x": [None, 0], "y": "low"}), [np.nan, association.predict().values.iloc[0]])
    rates = cf.Estimates([0.1, 0.2, 0.3], np.eye(3), {"x": [0, 1, 2]}).fit("~ x", backend=backend)
    same(rates.predict({"x": [np.nan, 4]}), [np.nan, 0.5])
    matrix = cf.ordinal(pd.DataFrame({"x": range(3)}), TABLE_O, backend=backend)
    for new in ([[np.nan], [2]], pd.DataFrame({"x": [np.nan, 2]}), pd.Series([np.nan, 2], name="x")):
        same(matrix.predict(new), [*[np.nan] * 3, *AT_2], 1e-6)
    same(matrix.predict([[np.nan]]), [np.nan] * 3)


def test_a_series_is_a_row_or_a_column(backend):
    fit = cf.ordinal("y ~ x", CELLS, backend=backend)
    same(fit.predict(CELLS.iloc[0]), AT_0, 1e-6)
    same(fit.predict(pd.Series([2, 0], name="x")), [*AT_2, *AT_0], 1e-6)
    with refused("neither a row with x"):
        fit.predict(pd.Series([2, 0]))
    assert len(cf.ordinal("y ~ 1", CELLS).predict(CELLS.iloc[0])) == 3


@pytest.mark.parametrize("estimator", [*ONE_RESPONSE, cf.loglinear])
def test_every_estimator_takes_a_series(estimator):
    fit = estimator("~ x + y" if estimator is cf.loglinear else "y ~ x", CELLS)
    same(fit.predict(CELLS.iloc[4]), fit.predict(CELLS.iloc[[4]]))


def test_a_number_between_the_levels_of_a_score(backend):
    for data in (CELLS, cf.Table.from_frame(CELLS)):
        same(
            cf.ordinal("y ~ score(x)", data, backend=backend).predict({"x": 0.5}), [0.456564, 0.347888, 0.195548], 1e-6
        )
    same(*(cf.wls(model, CELLS, backend=backend).predict({"x": 7}) for model in ("y ~ score(x)", "y ~ x")))
    with refused("has the level 0.5"):
        cf.ordinal("y ~ score(x, [0, 1, 5])", CELLS, backend=backend).predict({"x": 0.5})


def test_booleans_stand_for_0_and_1(backend):
    fit = cf.ordinal("y ~ z", CELLS.assign(z=1 * (CELLS["x"] > 0)), backend=backend)
    same(fit.predict({"z": True}), [0.257826, 0.355895, 0.386279], 1e-6)
    same(fit.predict({"z": [True, None]}), [0.257826, 0.355895, 0.386279, *[np.nan] * 3], 1e-6)


@pytest.mark.parametrize("estimator", ONE_RESPONSE)
def test_booleans_and_numbers_name_the_same_levels(estimator):
    flags, numbers = (CELLS.assign(x=(CELLS["x"] > 0).astype(dtype)) for dtype in (bool, int))
    for data, other in ((flags, numbers), (numbers, flags)):
        fit = estimator("y ~ x", data, count="count")
        same(fit.predict(other), fit.predict(data))
        same(fit.refit(other.groupby(["x", "y"], as_index=False, observed=True).sum()).params, fit.params)


def test_a_new_offset(backend):
    fit = cf.loglinear("~ age + smoke", RATES, offset="lt", backend=backend)
    own, new = fit.predict({"age": "old", "smoke": "yes"}), {"age": "old", "smoke": "yes", "lt": np.log(100)}
    assert own.bse.item() > 0
    same([*own, *fit.predict(new), *fit.predict(new).bse], [45, 5, *own.bse / 9], 1e-6)
    same(fit.predict(new | {"lt": [np.nan, -np.inf, np.log(900)]}), [np.nan, 0, 45], 1e-6)
    same(fit.refit(RATES.assign(count=2 * RATES["count"])).predict(new), 10, 1e-6)
    data = square().assign(lt=np.arange(9) / 7)
    for other in (
        cf.rc("~ a + b + mult(a, b)", data, offset="lt", backend=backend),
        cf.loglinear("~ a + b + same", data, covariates=["same"], offset="lt", backend=backend),
    ):
        same(other.predict(data.assign(lt=data["lt"] + np.log(3))), 3 * other.predict().values, 1e-7)
