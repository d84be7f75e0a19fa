"""From a data frame of subjects or of cells to records."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from catfit._data.counts import check_counts, count_column, describe_source, doubt_guess
from catfit._data.records import Column, Records
from catfit._data.variables import Factor, factorize, recode, variable
from catfit._errors import CatfitError, choice, listing, unknown, warn
from catfit._types import Array, Count, Levels

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")


def from_frame(
    frame: Any,
    names: Sequence[str] | None,
    *,
    categorical: Collection[str] | None = None,
    count: Count = None,
    levels: Levels = None,
    missing: str = "drop",
    incomplete: Collection[str] = (),
    blanks: bool = False,
    copy: bool = True,
) -> Records:
    """The named columns (all but the count, if None), copied, checked and coded.

    Only the columns in ``categorical`` (all, if None) are factors whatever their type. Those in
    ``incomplete`` may keep missing values. With ``blanks``, an empty count stays NaN. Without ``copy``,
    codes may be views of the frame, for a caller that does not keep them.
    """
    choice("missing", missing, ("drop", "raise"))
    frame, available, names, counted, source = _locate(frame, names, count)
    declared = declared_levels(levels, available)
    if len(frame) == 0:
        raise CatfitError("the data have no rows. Check the filter or the file that produced them.")
    weights = None if counted is None else _weights(frame[counted], counted)
    columns = {
        name: _column(name, frame[name], categorical is None or name in categorical, declared.get(name), copy)
        for name in names
    }
    records = Records(columns, len(frame), weights, source, tuple(available))
    if weights is not None:
        checked = np.where(np.isnan(weights), 0, weights) if blanks else weights
        check_counts(checked, lambda row: f"cell {records.describe(row)}")
    complete = _drop_missing(records, missing, incomplete)
    if complete is records:
        return records
    # A level seen only in dropped rows goes with them, unless the user or the dtype listed it.
    found = [n for n in names if n not in declared and not isinstance(frame[n].dtype, pd.CategoricalDtype)]
    return complete.without_unused_levels(found)


def declared_levels(levels: Levels, available: Collection[str]) -> dict[str, Sequence[Any]]:
    """The option ``levels``, with its names checked."""
    if levels is not None and not isinstance(levels, Mapping):
        raise CatfitError('levels must map a variable to its levels, as in levels={"dose": ["low", "high"]}.')
    declared = {str(name): order for name, order in (levels or {}).items()}
    for name in declared:
        if name not in available:
            raise unknown("variable (named in `levels`)", name, available)
    return declared


def declare(factor: Factor, levels: Sequence[Any]) -> Factor:
    """A factor on the levels that the user listed."""
    return recode(factor, variable(factor.variable.name, levels, True), "Add it to `levels`.")


def _locate(
    frame: Any, names: Sequence[str] | None, count: Count
) -> tuple[pd.DataFrame, list[str], Sequence[str], str | None, str]:
    """A pandas frame, all column names, those in use, that of the counts, and where N comes from."""
    if isinstance(frame, Mapping):
        try:
            frame = pd.DataFrame(frame)
        except ValueError as error:
            raise CatfitError(f"the mapping does not make a frame: {error}.") from None
    if not isinstance(frame, pd.DataFrame):
        from catfit._data.engines import fetch_cells  # narwhals is loaded only when it is needed

        return fetch_cells(frame, names, count)
    available = [str(name) for name in frame.columns]
    if available != list(frame.columns):
        frame = frame.set_axis(available, axis=1)
    counted = count_column(
        available, lambda n: _is_numeric(frame[n] if available.count(n) == 1 else frame[n].iloc[:, 0]), names, count
    )
    names = [name for name in available if name != counted] if names is None else names
    for name in [*names, *([counted] if counted else [])]:
        if name not in available:
            raise unknown("column", name, available)
        if available.count(name) > 1:
            raise CatfitError(f"two columns are called {name!r}. Rename one.")
    if count is None:
        doubt_guess(frame, names, counted)
    return frame, available, names, counted, describe_source(counted)


def _is_numeric(column: pd.Series) -> bool:
    if pd.api.types.is_object_dtype(column.dtype):
        return pd.api.types.infer_dtype(column, skipna=True) in _NUMBERS
    return bool(column.dtype.kind in "iuf" or column.dtype.type is Decimal)


def _floats(column: pd.Series) -> Array:
    if column.dtype == np.float64:
        return np.array(column)
    return np.array(column.to_numpy(dtype=float, na_value=np.nan))


def _weights(column: pd.Series, name: str) -> Array:
    if not _is_numeric(column) and not column.isna().all():
        text = column[pd.to_numeric(column.astype(object), errors="coerce").isna() & column.notna()]
        example = f", such as {text.iloc[0]!r}" if len(text) else ""
        raise CatfitError(f"the count column {name!r} holds text{example}. Convert it to numbers.")
    return _floats(column)


def _column(name: str, column: pd.Series, categorical: bool, levels: Sequence[Any] | None, copy: bool) -> Column:
    if isinstance(column.dtype, pd.ArrowDtype) and hasattr(column.dtype.pyarrow_dtype, "ordered"):
        column = column.array.__arrow_array__().to_pandas()  # an Arrow dictionary keeps its order
    if _is_numeric(column) and (column.dtype.kind == "O" or (not categorical and levels is None)):
        values = _floats(column)
        if not categorical and levels is None:
            return values
        column = pd.Series(values)
    factor = factorize(name, column)
    if copy:
        factor = Factor(factor.variable, factor.codes.copy())
    return factor if levels is None else declare(factor, levels)


def _drop_missing(records: Records, missing: str, incomplete: Collection[str]) -> Records:
    absent = {}
    for name, column in records.columns.items():
        if isinstance(column, Factor):
            if name not in incomplete and column.codes.min() < 0:
                absent[name] = column.codes < 0
        elif not np.isfinite(column).all():
            if np.isinf(column).any():
                raise CatfitError(f"column {name!r} holds an infinite value. Correct or remove that row.")
            absent[name] = np.isnan(column)
    lost = np.logical_or.reduce(list(absent.values())) if absent else np.False_
    if incomplete:
        nothing = np.logical_and.reduce([records.factor(name).codes < 0 for name in incomplete])
        absent |= {"every response": nothing} if nothing.any() else {}
        lost = lost | nothing
    if not absent:
        return records
    subjects = float(np.nansum(records.counts()[lost]))
    problem = f"{subjects:,.10g} of {np.nansum(records.counts()):,.10g} subjects lack {listing(absent)}"
    if missing == "raise" or lost.all():
        example = records.describe(int(np.argmax(lost)))
        remedy = "No subject is left to analyse." if lost.all() else "Fill them in, or drop those rows."
        raise CatfitError(f"values are missing: {problem}, as in {example}. {remedy}")
    kept = records.take(np.flatnonzero(~lost))
    if not subjects:
        return kept
    warn(f"{problem} and were dropped for their missing values.")
    return replace(kept, source=f"{records.source}; {subjects:,.10g} dropped for missing values")


def column_names(frame: Any) -> list[str]:
    """The columns of any frame, without touching its rows."""
    if isinstance(frame, pd.DataFrame | Mapping):
        return [str(name) for name in frame]
    from catfit._data.engines import open_frame

    return list(open_frame(frame).collect_schema())
