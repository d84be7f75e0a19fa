"""Frames of other engines: group where the data live, and fetch only the cells."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np
import pandas as pd

from catfit._data.dictionaries import categories_of, decoded, is_mixed
from catfit._data.precision import values_of
from catfit._data.refusal import refuse_survey
from catfit._errors import CatfitError
from catfit._types import Array

_VALID, _NEGATIVE, _BLANK = range(3)


def open_frame(native: Any) -> Any:
    refuse_survey(native)
    frame = nw.from_native(native, pass_through=True)
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        raise CatfitError(
            f"data must be a data frame or a Table here, not a {type(native).__name__}. Wrap an array of "
            "counts in catfit.Table, or open a file with catfit.read."
        )
    return frame


def numeric_columns(native: Any) -> dict[str, bool]:
    """Every column, and whether it holds numbers."""
    return {name: dtype.is_numeric() for name, dtype in open_frame(native).collect_schema().items()}


class Engine(NamedTuple):
    """A frame that is ready to be grouped, and the levels that the types of its columns declare."""

    frame: Any
    schema: nw.Schema
    declared: dict[str, pd.CategoricalDtype]

    def key(self, name: str) -> nw.Expr:
        """A column in which NaN is missing, as it is for pandas."""
        return nw.col(name).fill_nan(None) if self.schema[name].is_float() else nw.col(name)

    def require_counts(self, names: Sequence[str]) -> None:
        for name in names:
            if not (self.schema[name].is_numeric() or self.schema[name] == nw.Boolean):
                raise CatfitError(f"the count column {name!r} is not numeric. Convert it to numbers.")

    def fetch(self, collected: Any, names: Mapping[str, str]) -> pd.DataFrame:
        """Some columns of a result, under the names of the columns from which they come."""
        columns = {name: self._column(collected[alias], name) for alias, name in names.items()}
        return pd.DataFrame(columns, pd.RangeIndex(len(collected)))

    def _column(self, series: Any, name: str) -> Any:
        dtype = self.schema[name]
        if dtype.is_numeric() and not series.null_count():
            return values_of(pd.Series(series.to_numpy())) if dtype == nw.Float32 else series.to_numpy()
        values = listed(series)
        if name in self.declared:
            return pd.Categorical(values, dtype=self.declared[name])
        column = pd.Series(values, dtype=np.float32 if dtype == nw.Float32 else object)
        return values_of(column) if dtype.is_numeric() else column


def listed(series: Any) -> list[Any]:
    return [None if absent else value for value, absent in zip(series.to_list(), series.is_null().to_list())]


def prepare(native: Any, names: Sequence[str]) -> Engine:
    frame = open_frame(native)
    native, schema, declared = frame.to_native(), frame.collect_schema(), {}
    for name in names:
        if isinstance(dtype := schema[name], nw.Enum):
            declared[name] = pd.CategoricalDtype(list(dtype.categories), ordered=True)
        elif dtype == nw.Categorical and frame.implementation.is_pyarrow():
            declared[name] = categories_of(native[name])
            if is_mixed(native[name]):  # Arrow cannot group these
                native = native.set_column(native.column_names.index(name), name, decoded(native[name]))
                frame = open_frame(native)
        elif dtype == nw.Categorical and frame.implementation.is_dask() and native[name].cat.known:
            declared[name] = native[name].dtype
    return Engine(frame, schema, declared)


def collect(frame: Any) -> Any:
    return frame.collect() if isinstance(frame, nw.LazyFrame) else frame


def grouped(frame: Any, keys: Sequence[str], sums: Sequence[str] = ()) -> Any:
    """The distinct keys, with the sums of some columns and the number of ``rows``."""
    groups = frame.group_by(*keys).agg(*(nw.col(name).sum() for name in sums), rows=nw.len())
    return groups.filter(nw.col("rows") > 0)  # Dask lists every combination of categories


def totals(frame: Any, keys: Sequence[str], counts: Sequence[nw.Expr]) -> tuple[Any, list[Array]]:
    """The collected groups, and their sums of some counts. Blank and negative ones stay apart, so no sum hides them."""
    sums = {f"n{j}": count.cast(nw.Float64) for j, count in enumerate(counts)}
    kinds = {
        f"kind_{name}": nw.when(n.is_null()).then(_BLANK).otherwise(nw.when(n < 0).then(_NEGATIVE).otherwise(_VALID))
        for name, n in sums.items()
    }
    cells = collect(grouped(frame.select(*keys, **kinds, **sums), [*keys, *kinds], list(sums)))
    blank = (np.array(cells[kind].to_list()) == _BLANK for kind in kinds)
    return cells, [np.where(gap, np.nan, np.array(listed(cells[n]), dtype=float)) for n, gap in zip(sums, blank)]


def fetch_cells(native: Any, names: Sequence[str], counts: Sequence[str]) -> tuple[pd.DataFrame, Array]:
    """The distinct values of some columns beside the sums of others, and the number of rows behind each."""
    engine = prepare(native, names)
    engine.require_counts(counts)
    cells = _group(engine, names, counts)
    return cells.reset_index(drop=True), cells.index.to_numpy(dtype=float)


def _group(engine: Engine, names: Sequence[str], counts: Sequence[str]) -> pd.DataFrame:
    """The cells, indexed by their numbers of rows."""
    keys, sums = {f"k{j}": name for j, name in enumerate(names)}, {f"c{j}": name for j, name in enumerate(counts)}
    frame = engine.frame.select(**{alias: engine.key(name) for alias, name in (keys | sums).items()})
    cells, found = totals(frame, list(keys), [nw.col(alias) for alias in sums])
    fetched = engine.fetch(cells, keys)
    for name, total in zip(counts, found):
        fetched[name] = total
    return fetched.set_axis(cells["rows"].to_list())


def fetch_rows(native: Any, most: int | None = None) -> pd.DataFrame:
    """The first rows of a frame, or all of a small one, in their order."""
    frame = open_frame(native)
    rows = collect(frame if most is None else frame.head(most))
    return Engine(rows, rows.schema, {}).fetch(rows, dict(zip(rows.columns, rows.columns)))
