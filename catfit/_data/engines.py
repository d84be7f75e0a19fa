"""Frames of other engines: group where the data live, and fetch only the cells."""

from collections.abc import Sequence
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from catfit._data.counts import count_column, describe_source, doubt_guess
from catfit._errors import CatfitError, unknown
from catfit._types import Count

_PROBE = 10_000  # rows fetched to judge whether the guess about the counts looks right


def open_frame(native: Any) -> Any:
    frame = nw.from_native(native, pass_through=True)
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        raise CatfitError(
            f"data must be a data frame or a Table here, not a {type(native).__name__}. Wrap an array of "
            "counts in catfit.Table, or open a file with catfit.read."
        )
    return frame


def fetch_cells(
    native: Any, names: Sequence[str] | None, count: Count
) -> tuple[pd.DataFrame, list[str], Sequence[str], str, str]:
    """A pandas frame of cells, all column names, those in use, that of the counts, and N's source."""
    frame = open_frame(native)
    schema = frame.collect_schema()
    counted = count_column(list(schema), lambda name: schema[name].is_numeric(), names, count)
    names = [name for name in schema if name != counted] if names is None else names
    for name in names:
        if name not in schema:
            raise unknown("column", name, schema)
    if counted is not None and not schema[counted].is_numeric():
        raise CatfitError(f"the count column {counted!r} is not numeric. Convert it to numbers.")
    if not names:
        raise CatfitError("the data have no variable. Name at least one.")
    if count is None:
        _doubt(frame, names, counted)
    cells = _group(frame, schema, names, counted)
    total = "n" + "_" * max(map(len, names))  # longer than every name, so none is the same
    return cells.set_axis([*names, total], axis=1), list(schema), names, total, describe_source(counted)


def _doubt(frame: Any, names: Sequence[str], counted: str | None) -> None:
    first = fetch_rows(frame.head(_PROBE))
    if len(first) < _PROBE or counted is not None:
        doubt_guess(first, names, counted)


def _number(name: str, dtype: Any) -> nw.Expr:
    """A numeric column in which NaN is missing, as it is for pandas."""
    column = nw.col(name)
    return column.fill_nan(None) if dtype.is_float() else column


def _group(frame: Any, schema: nw.Schema, names: Sequence[str], counted: str | None) -> pd.DataFrame:
    """The distinct values of the named columns, then their total count."""
    keys = {f"k{j}": _number(name, schema[name]) for j, name in enumerate(names)}
    if counted is None:
        cells = frame.select(**keys).group_by(*keys).agg(n=nw.len())
    else:
        n = _number(counted, schema[counted]).cast(nw.Float64)
        # Blank and negative counts form groups of their own, so that no sum hides them.
        kind = nw.when(n.is_null()).then(2).otherwise(nw.when(n < 0).then(1).otherwise(0))
        cells = frame.select(**keys, kind=kind, n=n).group_by(*keys, "kind").agg(nw.col("n").sum())
    if isinstance(cells, nw.LazyFrame):
        cells = cells.collect()
    fetched = pd.DataFrame({key: _column(cells[key], frame, name, schema[name]) for key, name in zip(keys, names)})
    total = np.array(cells["n"].to_list(), dtype=float)
    if counted is not None:
        total[np.array(cells["kind"].to_list()) == 2] = np.nan
    elif frame.implementation.is_dask():
        return fetched.assign(n=total)[total > 0]
    return fetched.assign(n=total)


def _column(cells: Any, frame: Any, name: str, dtype: Any) -> Any:
    """One key of the cells, with the levels and order that its type declares."""
    if dtype.is_numeric():
        return cells.to_numpy() if not cells.null_count() else np.array(cells.to_list(), dtype=float)
    values = [None if absent else value for value, absent in zip(cells.to_list(), cells.is_null().to_list())]
    if isinstance(dtype, nw.Enum):
        return pd.Categorical(values, categories=dtype.categories, ordered=True)
    if dtype == nw.Categorical and frame.implementation.is_pyarrow():
        column = frame[name].to_native().unify_dictionaries()
        if column.num_chunks:
            return pd.Categorical(values, column.chunk(0).dictionary.to_pylist(), ordered=column.type.ordered)
    if dtype == nw.Categorical and frame.implementation.is_dask():
        known = frame.to_native()[name]
        if known.cat.known:
            return pd.Categorical(values, dtype=known.dtype)
    return pd.Series(values, dtype=object)


def fetch_rows(native: Any) -> pd.DataFrame:
    """All rows of a small frame, in their order."""
    frame = open_frame(native)
    return pd.DataFrame((frame.collect() if isinstance(frame, nw.LazyFrame) else frame).to_dict(as_series=False))
