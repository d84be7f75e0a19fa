"""Every shape of data in the frames of other engines, which must group it themselves."""

import datetime

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from dask import config
from dask import dataframe as dd
from helpers import close, refused, subjects, warned
from shape_helpers import BY_TIME, CELLS, DIET_LEVELS, GRADES, LONG, LONG_DIETS, RATES, SLOPE, WIDE, square, with_x
from test_engines import SPARK, spark  # noqa: F401

import catfit as cf
from catfit._data import engines

COUNTS = "counts(low, mid, high) ~ x"


@pytest.fixture(params=["polars", "polars lazy", "arrow", "duckdb", "dask", pytest.param("spark", marks=SPARK)])
def convert(request, tmp_path):
    def to_engine(frame):
        if request.param == "spark":
            frame.to_parquet(path := str(tmp_path / f"{len(list(tmp_path.iterdir()))}.parquet"), index=False)
            return request.getfixturevalue("spark").read.parquet(path)
        if request.param == "dask":
            return dd.from_pandas(frame.reset_index(drop=True), npartitions=2)
        if request.param == "duckdb":
            return duckdb.from_df(frame)
        table = pa.Table.from_pandas(frame, preserve_index=False)
        if request.param == "arrow":
            return table
        return pl.from_arrow(table) if request.param == "polars" else pl.from_arrow(table).lazy()

    with config.set(scheduler="synchronous"):
        yield to_engine


def test_counts_in_columns(convert):
    data = convert(pd.concat([WIDE, WIDE]))
    fit = cf.ordinal(COUNTS, data)
    close([fit.params["x"], fit.nobs, cf.wls("counts(low, high) ~ 1", data).nobs], [SLOPE, 210, 140], 1e-6)
    with refused(r"'mid' at \(x=1\) is -1"):
        cf.ordinal(COUNTS, convert(pd.concat([WIDE, WIDE.assign(mid=[0, -1, 0])])))
    with refused(r"'low' at \(x=0\) is missing"):
        cf.ordinal(COUNTS, convert(pd.concat([WIDE, WIDE.assign(low=[np.nan, 1, 1])])))


def test_covariates_and_offsets(convert):
    people = subjects(square().astype({"a": int, "b": int}))
    close(cf.loglinear("~ a + b + same", convert(people), covariates=["same"]).deviance, 6.548106, 1e-6)
    with refused("'v' varies"):
        cf.loglinear("~ a + v", convert(people), covariates=["v"])
    fit = cf.loglinear("~ age + smoke", convert(RATES), offset="lt")
    close(fit.predict(convert(RATES.tail(1).assign(lt=np.log(100)))), 5, 1e-6)
    with warned("added up"):
        cf.loglinear("~ age", convert(RATES.tail(3).drop(columns="smoke")), count="count")


def test_long_data(convert):
    options = {"missing": "available", "levels": DIET_LEVELS, **BY_TIME}
    data = LONG_DIETS.astype({"id": str, "y": "category", "time": "float32"})
    fit, expected = (cf.wls("y ~ diet * time", own, **options) for own in (convert(data), LONG_DIETS))
    pd.testing.assert_frame_equal(fit.estimates.to_frame(), expected.estimates.to_frame())
    assert fit.nobs == expected.nobs


def test_long_data_with_dates_weights_and_gaps(convert):
    data = LONG.assign(time=pd.Timestamp("2024-01-01") + pd.to_timedelta(LONG["time"], "D"), w=LONG["id"] % 3 + 1)
    data = data.assign(
        id=data["id"].mask(data["id"] == 100), y=(data["y"] == "yes").astype(float).mask(data.index == 0)
    )
    with warned("2 rows lack id or time"), warned("subjects lack"):
        fit, expected = (cf.wls("y ~ C(time)", own, count="w", **BY_TIME) for own in (convert(data), data))
    close([*fit.params, *fit.bse, fit.nobs], [*expected.params, *expected.bse, expected.nobs])


def test_faulty_long_data(convert):
    with refused(r"\(id=103\) has two rows"):
        cf.wls("y ~ time", convert(pd.concat([LONG, LONG[LONG["id"] == 103]])), **BY_TIME)
    with refused("'n' is not numeric"):
        cf.wls("y ~ time", convert(LONG.assign(n="one")), count="n", **BY_TIME)
    with refused(r"'dose' changes within the subject \(id=107\)"):
        cf.wls("y ~ dose", convert(LONG.assign(dose=LONG["time"] * (LONG["id"] == 107))), **BY_TIME)


def test_exact_levels(convert):
    large = [2**53, 2**53 + 1, 2**53 + 2]
    for values, dtype in ((large, "Int64"), ([0.1, 0.2, 0.3], "float32")):
        data = with_x(values, dtype)
        with warned("20 of 125"):
            table = cf.Table.from_frame(convert(pd.concat([data, with_x([None] * 3, dtype).head(1)])))
        assert table.variables["x"] == values
    with warned("'x' were taken as a factor"):
        cf.multinomial("y ~ x", convert(with_x(pd.to_datetime([datetime.date(2024, 1, day) for day in (1, 8, 15)]))))


def test_only_the_patterns_are_fetched(monkeypatch):
    sizes, fetch = [], engines.Engine.fetch
    monkeypatch.setattr(
        engines.Engine, "fetch", lambda self, rows, names: sizes.append(len(rows)) or fetch(self, rows, names)
    )
    rows = duckdb.sql("select range // 2 as id, range % 2 as time, hash(range) % 2 as y from range(100000)")
    assert (cf.wls("y ~ time", rows, **BY_TIME).nobs, max(sizes)) == (50_000, 4)


def chunks(*orders):
    """CELLS in Arrow, each chunk with its own ordered dictionary, and each row in the first that has its level."""
    parts, left = [], CELLS.astype({"y": str})
    for order in orders:
        own = left["y"].isin(order) & ((left["x"] > 0) | (order is orders[-1]) | ~left["y"].isin(orders[-1]))
        part, left = left[own].astype({"y": pd.CategoricalDtype(order, ordered=True)}), left[~own]
        parts.append(pa.Table.from_pandas(part, preserve_index=False))
    table = pa.concat_tables(parts)
    return table, table.to_pandas(types_mapper=pd.ArrowDtype)


@pytest.mark.parametrize("orders", [(GRADES[:2], GRADES), (GRADES[1:], GRADES), (GRADES[1:], GRADES[:2])])
def test_chunks_with_dictionaries_of_their_own(orders, backend):
    for data in chunks(*orders):
        close(cf.ordinal("y ~ x", data, backend=backend).params["x"], SLOPE, 1e-6)


@pytest.mark.parametrize("orders", [(GRADES[::-1], GRADES), (GRADES[::2], GRADES[:2])])
def test_chunks_that_agree_on_no_order_declare_none(orders):
    for data in chunks(*orders):
        with refused("nobody declared"):
            cf.ordinal("y ~ x", data)
        close(cf.ordinal("y ~ x", data, levels={"y": GRADES}).params["x"], SLOPE, 1e-6)
