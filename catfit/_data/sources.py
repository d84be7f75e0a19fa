"""The columns that an analysis needs from any frame, as a pandas frame. Other engines group them first."""

from collections.abc import Collection, Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from catfit._data.columns import Columns, list_of
from catfit._data.counts import count_column, describe_source
from catfit._data.doubts import MOST_CELL_ROWS, doubt_guess, doubt_totals, like_sampling_weights
from catfit._data.precision import EXACT, floats
from catfit._errors import CatfitError, unknown
from catfit._types import Array, Count

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")
_PROBE = 10_000  # rows fetched from another engine to judge whether a guess looks right


class Source(NamedTuple):
    """Rows with the columns ``names``. Without ``weights``, every row is one subject."""

    frame: pd.DataFrame
    names: Sequence[str]
    weights: Array | None
    text: str  # where N comes from
    available: Sequence[str]  # all columns of the data
    counted: str | None = None  # the column that gave the weights
    merged: Array | None = None  # how many rows of the data each row stands for, if not one
    fetched: Columns | None = None  # the frame, with the columns that were already looked at


def as_pandas(data: Any) -> pd.DataFrame | None:
    """A pandas frame or a mapping, with its columns named by text; None for a frame of another engine."""
    if isinstance(data, Mapping):
        try:
            data = pd.DataFrame({name: _exact(values) for name, values in data.items()})
        except ValueError as error:
            raise CatfitError(f"the mapping does not make a frame: {error}.") from None
    if not isinstance(data, pd.DataFrame):
        return None
    if isinstance(data.columns.dtype, pd.StringDtype) and not data.columns.hasnans:
        return data
    given = list_of(data.columns)
    return data if (names := [str(name) for name in given]) == given else data.set_axis(names, axis=1)


def _exact(values: Any) -> Any:
    """Beside a missing value, pandas would turn large integers into floats."""
    large = isinstance(values, list) and any(isinstance(value, int) and abs(value) > EXACT for value in values)
    return pd.array(values, dtype=object) if large else values


def column_names(data: Any) -> list[str]:
    """The columns of any frame, without touching its rows."""
    if isinstance(data, pd.DataFrame | Mapping):
        return [str(name) for name in (data if isinstance(data, Mapping) else list_of(data.columns))]
    from catfit._data.engines import numeric_columns  # narwhals is loaded only when it is needed

    return list(numeric_columns(data))


def in_order(names: Sequence[str], order: Sequence[str]) -> list[str]:
    """Some names as they stand in the data; unknown ones first, to be refused."""
    return sorted(names, key=lambda name: order.index(name) if name in order else -1)


def require_columns(available: Sequence[str], names: Sequence[str]) -> None:
    for name in names:
        if name not in available:
            raise unknown("column", name, available)
        if available.count(name) > 1:
            raise CatfitError(f"two columns are called {name!r}. Rename one.")


def is_numeric(column: pd.Series) -> bool:
    if (dtype := column.dtype).type is np.object_:
        return pd.api.types.infer_dtype(column, skipna=True) in _NUMBERS
    return bool(dtype.kind in "iuf" or dtype.type is Decimal)


def find_counts(data: Any, used: Collection[str] | None, count: Count) -> str | None:
    """The column of counts of any frame, if it has one."""
    if (frame := as_pandas(data)) is None:
        from catfit._data.engines import numeric_columns

        numeric = numeric_columns(data)
        return count_column(list(numeric), numeric.__getitem__, used, count)
    return _counts_among(Columns(frame), used, count)


def _counts_among(columns: Columns, used: Collection[str] | None, count: Count) -> str | None:
    return count_column(columns.names, lambda name: is_numeric(columns[name]), used, count)


def weights_of(column: pd.Series) -> Array:
    """A column of counts as numbers. True counts as 1."""
    if not (is_numeric(column) or pd.api.types.infer_dtype(column) == "boolean" or column.isna().all()):
        text = column[pd.to_numeric(column.astype(object), errors="coerce").isna() & column.notna()]
        example = f", such as {text.iloc[0]!r}" if len(text) else ""
        raise CatfitError(f"the count column {column.name!r} holds text{example}. Convert it to numbers.")
    return floats(column)


def first_rows(data: Any) -> tuple[pd.DataFrame, bool]:
    """Rows on which to judge a guess, and whether they are all. Another engine gives only its first."""
    if (frame := as_pandas(data)) is not None:
        return frame, True
    from catfit._data.engines import fetch_rows

    frame = fetch_rows(data, _PROBE)
    return frame, len(frame) < _PROBE


def cells_of(data: Any, names: Sequence[str], counts: Sequence[str]) -> tuple[pd.DataFrame, Array | None]:
    """A frame with these columns, and the number of rows behind each of its own if an engine has grouped them."""
    require_columns(column_names(data), [*names, *counts])
    if (frame := as_pandas(data)) is not None:
        return frame, None
    if not names and not counts:
        raise CatfitError("the data have no variable. Name at least one.")
    from catfit._data.engines import fetch_cells

    return fetch_cells(data, names, counts)


def locate(
    data: Any, names: Sequence[str] | None, count: Count, listed: Collection[str] = (), extra: Sequence[str] = ()
) -> Source:
    """Some columns (all but the count, if None) of a frame of subjects or of cells.

    ``listed`` are those whose levels the user gave. The frame also has the ``extra`` ones, which describe the cells.
    """
    used, own = [*(names or ()), *extra], None if (plain := as_pandas(data)) is None else Columns(plain)
    available = column_names(data) if own is None else own.names
    counted = find_counts(data, used, count) if own is None else _counts_among(own, used, count)
    names = [name for name in available if name != counted] if names is None else names
    if own is None:
        frame, merged = cells_of(data, [*names, *extra], [] if counted is None else [counted])
        cells = Columns(frame)
    else:
        require_columns(available, [*names, *extra, *([] if counted is None else [counted])])
        cells, merged = own, None
    weights = merged if counted is None else weights_of(cells[counted])
    text = describe_source(counted)
    if count is None or counted is not None:
        rows, whole = first_rows(data) if own is None else (own.frame, True)
        first = Columns(rows) if own is None else own
        if counted is not None and like_sampling_weights(first, names, counted):
            text += "; if these are sampling weights, the standard errors are wrong without catfit.Survey"
        if count is None and counted is not None:
            doubt_guess(first, names, counted)
        elif count is None and whole:
            doubt_guess(Columns(rows.drop(columns=list(extra))) if extra else first, names, None)
        if counted is not None and whole and len(first) <= MOST_CELL_ROWS:
            counts = weights if merged is None and weights is not None else weights_of(first[counted])
            doubt_totals(first, counts, listed, [counted, *extra])
    return Source(cells.frame, names, weights, text, available, counted, merged, cells)
