"""Frames of other engines must behave as those of pandas do."""

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from distributed import Client, LocalCluster
from helpers import TABLE_O, cells, close, refused, subjects, warned

import catfit as cf

LEVELS = {"y": ["low", "mid", "high"]}


@pytest.fixture(scope="module")
def cluster():
    options = {"processes": True, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **options) as workers, Client(workers):
        yield


@pytest.fixture(scope="module")
def spark():
    from pyspark.sql import SparkSession

    builder = SparkSession.builder.master("local[2]").config("spark.driver.host", "127.0.0.1")
    session = builder.config("spark.driver.bindAddress", "127.0.0.1").config("spark.ui.enabled", "false").getOrCreate()
    yield session
    session.stop()


# PySpark leaves its sockets to the garbage collector, and warns of the version of pandas.
SPARK = [pytest.mark.spark, pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::FutureWarning")]


@pytest.fixture(params=["polars", "polars lazy", "arrow", "duckdb", "dask", pytest.param("spark", marks=SPARK)])
def convert(request, tmp_path):
    def to_engine(frame):
        path = str(tmp_path / f"{len(list(tmp_path.iterdir()))}.parquet")
        frame.to_parquet(path, index=False, row_group_size=7)
        if request.param == "spark":
            return request.getfixturevalue("spark").read.parquet(path)
        if request.param == "dask":
            request.getfixturevalue("cluster")
            return dd.read_parquet(path, split_row_groups=4)
        readers = {"polars": pl.read_parquet, "polars lazy": pl.scan_parquet, "duckdb": duckdb.read_parquet}
        return (
            readers[request.param](path)
            if request.param in readers
            else pa.Table.from_pandas(frame, preserve_index=False)
        )

    return to_engine


def test_subjects_and_cells(convert):
    frame = cells(TABLE_O).astype({"y": str}).rename(columns={"x": "dose in mg"})
    expected = cf.ordinal("y ~ `dose in mg`", frame, levels=LEVELS)
    for data in map(convert, (frame, subjects(frame))):
        close(cf.ordinal("y ~ `dose in mg`", data, levels=LEVELS).params, expected.params)
        table = cf.Table.from_frame(data)
        assert table.variables == {"dose in mg": [0, 1, 2], "y": ["high", "low", "mid"]}
        close(table, cf.Table.from_frame(frame))
        with refused("nobody declared"):
            cf.ordinal("y ~ 1", data)
    with refused("no column 'z'"):
        cf.loglinear("~ y + z", data)


def test_tables_without_a_model(convert):
    frame = cf.datasets.load("admissions").astype(dict.fromkeys(["department", "sex", "admitted"], str))
    data, pair = convert(frame), ["sex", "admitted"]
    assert cf.independence(data, "fisher", variables=pair) == cf.independence(frame, "fisher", variables=pair)
    for tool in (cf.cmh, cf.breslow_day, cf.risks, cf.measures):
        assert str(tool(data, between=pair)) == str(tool(frame, between=pair))


@pytest.mark.parametrize(
    "design",
    [{"strata": "h", "clusters": "i"}, {"strata": "h"}, {"replicates": ["r1", "r2", "r3"], "method": "bootstrap"}],
    ids=["clusters", "strata", "replicates"],
)
def test_surveys(convert, design):
    rng = np.random.default_rng(0)
    codes = {name: rng.integers(3, size=90) for name in "hiab"}
    frame = pd.DataFrame(codes | {name: rng.uniform(1, 3, 90) for name in ("w", "r1", "r2", "r3")})
    frame["inside"] = rng.random(90) < 0.8
    surveys = (cf.Survey(data, weights="w", **design).where("inside") for data in (convert(frame), frame))
    close(*(cf.loglinear("~ a + b", survey).estimates.to_frame() for survey in surveys))


def test_missing_values(convert):
    frame = cf.datasets.load("drugs_incomplete").astype(dict.fromkeys("abc", "string"))
    fit = cf.wls("a + b + c ~ 1", convert(frame), missing="available")
    close(fit.params, cf.wls("a + b + c ~ 1", frame, missing="available").params)
    with warned("2 of 5 subjects lack x"):
        assert cf.Table.from_frame(convert(pd.DataFrame({"x": [1, np.nan, 2, np.nan, 2]}))).variables == {"x": [1, 2]}


def test_blank_and_negative_counts_are_not_summed_away(convert):
    frame = cf.datasets.load("monkeys").astype({"active": str, "passive": str})
    close(cf.loglinear("~ active + passive", convert(frame), structural_zeros="blank").deviance, 135.17, 1e-4)
    with refused("is missing"):
        cf.loglinear("~ active", convert(frame))
    with refused("non-negative"):
        cf.loglinear("~ active", convert(frame.fillna(-1)))
    with warned("count='n'"):
        cf.loglinear("~ active", convert(frame.dropna().rename(columns={"count": "n"})))


def test_an_ordered_column_keeps_its_order(cluster):
    frame = cells(TABLE_O)
    plain = frame.astype({"y": str})
    for data in (
        pa.Table.from_pandas(frame),
        pa.Table.from_pandas(frame).to_pandas(types_mapper=pd.ArrowDtype),
        pl.from_pandas(plain).cast({"y": pl.Enum(LEVELS["y"])}),
        pl.from_pandas(plain).cast({"y": pl.Enum(LEVELS["y"])}).lazy(),
        duckdb.from_df(frame),
        dd.from_pandas(frame, npartitions=2),
    ):
        fit = cf.ordinal("y ~ x", data)
        pd.testing.assert_series_equal(fit.params, cf.ordinal("y ~ x", frame).params)
    close(fit.predict(pl.DataFrame({"x": [2, 0]})), fit.predict({"x": [2, 0]}))


def test_only_the_cells_are_fetched(monkeypatch):
    from catfit._data import engines

    fetched, group = [], engines._group
    monkeypatch.setattr(engines, "_group", lambda *arguments: fetched.append(group(*arguments)) or fetched[-1])
    table = cf.Table.from_frame(duckdb.sql("select range % 3 as a, range % 2 as b from range(6000000)"))
    assert (len(fetched[0]), table.counts.tolist()) == (6, [[1e6, 1e6]] * 3)
