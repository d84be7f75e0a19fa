"""The columns of a table, from its rows and from what pandas has parsed."""

from typing import Any

import numpy as np
import pandas as pd

from catfit._files import numerals
from catfit._files.doubts import alike_spellings
from catfit._files.markers import Markers
from catfit._files.sheet import Bulk, Entries, Row, Words
from catfit._files.words import is_marker, says_total


def gather(rows: list[Row], j: int, bulk: Bulk | None, own: int, markers: Markers, as_text: bool) -> Any:
    """Cell j of the rows with column ``own`` of the bulk: a series if that is one and they fit, else `Entries`."""
    cells = [row.cells[j] for row in rows]
    if bulk is None:
        return _entries(cells)
    at, middle = sum(row.line < bulk.lines[0] for row in rows), bulk.columns[own]
    if isinstance(middle, Words):
        if _unremarkable({*cells, *middle.labels} - {"", *markers.written}):
            ends = pd.Series([cell or None for cell in cells], dtype=middle.column.dtype)
            return pd.concat([ends[:at], middle.column, ends[at:]], ignore_index=True)
        codes, labels = pd.factorize(middle.column.fillna(""))
        middle = Entries(codes, labels.tolist())
    if not isinstance(middle, Entries):
        if as_text and middle.dtype.kind != "O":
            middle = bulk.again(own, "text")
        ends = _like(middle, cells, bulk.decimal, markers)
        if ends is not None:
            return pd.concat([ends[:at], middle, ends[at:]], ignore_index=True)
        middle = bulk.again(own, "levels")
    codes, labels = _entries(cells + middle.labels)
    codes = codes.astype(np.min_scalar_type(-len(labels)))
    inner = codes[len(cells) :].take(middle.codes)
    return Entries(np.concatenate([codes[:at], inner, codes[at : len(cells)]]), labels)


def _unremarkable(labels: set[str]) -> bool:
    """Whether these are text, and give no cause for a doubt."""
    odd = any(numerals.is_numeral(label) or is_marker(label) or says_total(label) for label in labels)
    return not odd and not alike_spellings(list(labels))


def _like(middle: pd.Series, cells: list[str], decimal: str, markers: Markers) -> pd.Series | None:
    """The cells in the type of the middle, if that loses nothing."""
    if middle.dtype.kind == "O":
        odd = any(says_total(cell) or is_marker(cell) for cell in set(cells) - markers.written)
        return None if odd else pd.Series([cell or None for cell in cells], dtype=middle.dtype)
    filled = {cell for cell in cells if cell and (cell not in markers.written or numerals.is_numeral(cell))}
    if not all(numerals.is_plain(cell, decimal) for cell in filled):
        return None
    values = numerals.readings(filled).get(decimal, {})
    if len(set(values.values())) < len(filled):
        return None
    if middle.dtype.kind == "i" and numerals.integer_type(values.values()) == "Int64" and filled.issuperset(cells):
        return pd.Series([int(values[cell]) for cell in cells], dtype=np.int64)
    bounds = [-int(middle.min()), int(middle.max())] if middle.dtype.kind == "i" else []
    largest = max([0, *bounds, *map(abs, values.values())])
    return pd.Series([values.get(cell, np.nan) for cell in cells], dtype=float) if largest < numerals.EXACT else None


def _entries(cells: list[str]) -> Entries:
    codes, labels = pd.factorize(np.array(cells, dtype=object))
    return Entries(codes, labels.tolist())


def take(column: Any, kept: Any) -> Any:
    """Some of the rows, and only their entries."""
    if not isinstance(column, Entries):
        return column[kept].reset_index(drop=True)
    codes, used = pd.factorize(column.codes[kept])
    return Entries(codes, [column.labels[j] for j in used])
