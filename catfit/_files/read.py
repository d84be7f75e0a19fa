"""Read a file of subjects or of cells."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from catfit._data.counts import USUAL_NAMES
from catfit._errors import CatfitError, warn, whole_number
from catfit._files import headers, markers, numerals
from catfit._files.cell_totals import find_totals
from catfit._files.columns import convert
from catfit._files.doubts import check_counts
from catfit._files.gather import gather, take
from catfit._files.layout import Block, Source, find_block, open_sheet
from catfit._files.sheet import Bulk, Entries, Hints, Row
from catfit._files.typed import TYPED, read_typed
from catfit._files.unpack import opened
from catfit._types import Array


def read(
    path: str | os.PathLike[str],
    *,
    text: Sequence[str] = (),
    na_values: Sequence[Any] | Mapping[str, Sequence[Any]] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip_rows: int | None = None,
    sheet: str | None = None,
    header_rows: int | None = None,
    keep_totals: bool = False,
) -> pd.DataFrame:
    r"""Read a text, Excel, Parquet, SAS, SPSS or Stata file that has a row for each subject or cell.

    Labels stay as typed, so ``None`` and ``NA`` can be levels. A column becomes numeric when every entry is
    a number, none has a leading zero, and no two different entries would become equal. Whatever is left
    out on a guess gets a warning.

    Parameters
    ----------
    path : str or path
        The suffix tells the format; any unknown one means delimited text. It may be compressed.
    text : list of str
        Columns to keep as text.
    na_values : list, or dict of lists by column
        Entries, numbers, codes or value labels that mean missing, besides the empty cell.
    encoding : str, optional
        By default UTF-8 or UTF-16, or else Windows-1252 with a warning.
    delimiter : str, optional
        By default a comma, semicolon, tab, bar or ``" "`` (any run of spaces and tabs), whichever fits.
    decimal : {".", ","}, optional
        The decimal sign; the other one then separates thousands. By default it is told from the file.
    skip_rows : int, optional
        The number of lines above the header. By default titles are recognised.
    sheet : str, optional
        The Excel sheet; by default the first with a table.
    header_rows : int, optional
        The number of rows in the header, the first of which has the names. By default rows of questions
        or units are recognised.
    keep_totals : bool
        Keep the rows that look like totals.

    Returns
    -------
    DataFrame
        Value labels of SAS, SPSS and Stata files become categoricals, ordered if their codes are numbers.

    Examples
    --------
    >>> _ = Path("pain.csv").write_text("pain;region;count\nNone;NA;30\nMild;NA;12,5\n")
    >>> cf.read("pain.csv", text=["region"])
       pain region  count
    0  None     NA   30.0
    1  Mild     NA   12.5
    """
    numerals.check_decimal(decimal)
    extra = None if header_rows is None else whole_number("header_rows", header_rows) - 1
    with opened(path) as file:
        if file.suffix.lower() in TYPED:
            return read_typed(file, text, na_values, encoding)
        missing = markers.everywhere(na_values)
        hints = Hints(frozenset() if isinstance(na_values, Mapping) else missing, decimal)
        page = open_sheet(file, Source(encoding, delimiter, skip_rows, sheet), missing, hints)
    block = find_block(page, file.name, skip_rows is None)
    extra = headers.extra_rows(block.header, block.rows, file.name) if extra is None else extra
    if extra >= len(block.rows):
        raise CatfitError(f"{file.name} has no data below its {extra + 1} header rows. Lower header_rows=.")
    rows = block.rows[extra:]
    names = headers.column_names(block.header, block.rows[:extra], rows, file.name)
    as_text, missing_in = markers.known_columns("text", text, names), markers.by_column(na_values, names)
    found = {
        name: gather(rows, j, page.bulk, block.used[j], missing_in[name], name in as_text)
        for j, name in enumerate(names)
    }
    index = _row_names(found.pop(names[0]), page.delimiter, block, file.name) if block.row_names else None
    lines = _lines(rows, page.bulk)
    if not keep_totals and (totals := find_totals(found, lines, file.name)) is not None:
        found, lines = {name: take(column, ~totals) for name, column in found.items()}, lines[~totals]
        index = None if index is None else index[~totals]
    for name in found:
        if name.lower() in USUAL_NAMES and name not in as_text:
            check_counts(found[name], name, missing_in[name], lines, file.name)
    frame = pd.DataFrame(convert(found, missing_in, as_text, decimal, page), copy=False)
    return frame if index is None else frame.set_axis(index)


def _lines(rows: list[Row], bulk: Bulk | None) -> Array:
    """The line of each row, for messages."""
    ends = np.array([row.line for row in rows], dtype=np.int32)
    if bulk is None:
        return ends
    at, size = int(np.searchsorted(ends, bulk.lines[0])), len(bulk.lines)
    lines = np.arange(bulk.lines[0] - at, bulk.lines[0] - at + len(ends) + size, dtype=np.int32)
    lines[:at], lines[at + size :] = ends[:at], ends[at:]
    return lines


def _row_names(column: Any, delimiter: str, block: Block, file: str) -> pd.Index:
    """R's names of the rows, which are no variable."""
    names = pd.Index(column.labels).take(column.codes) if isinstance(column, Entries) else pd.Index(column).astype(str)
    if delimiter not in " \t" or not all(name.isdigit() for name in names[:100]):
        warn(
            f"the header on line {block.header.line} of {file} is one name short, so the first cells, such as "
            f"{names[0]!r}, were taken as the names of the rows. Add the name if they are a variable, or set "
            "skip_rows= if that line is a title."
        )
    return names
