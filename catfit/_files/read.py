"""Read a file of subjects or of cells."""

import math
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from catfit._data.counts import USUAL_NAMES, is_total
from catfit._data.variables import as_list, plain
from catfit._errors import CatfitError, listing, unknown, warn
from catfit._files import binary, numerals
from catfit._files.layout import Block, existing, find_block, open_sheet

_MARKERS = {"na", "n/a", "#n/a", "nan", "null", "none", "missing", ".", "-", "–", "--", "?"}
_LEADING_ZERO = re.compile(r"[-+−]?0[0-9]")


def read(
    path: str | os.PathLike[str],
    *,
    text: Sequence[str] = (),
    na_values: Sequence[str] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip_rows: int | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    r"""Read a CSV, TSV, Excel, Parquet, SAS, SPSS or Stata file that has a row for each subject or cell.

    Labels stay as typed, so ``None`` and ``NA`` can be levels. A column becomes numeric when every entry is
    a number, none has a leading zero, and no two different entries would become equal.

    Parameters
    ----------
    path : str or path
        The suffix tells the format; any unknown one means delimited text.
    text : list of str
        Columns to keep as text.
    na_values : list of str
        Entries that mean missing, besides the empty cell.
    encoding : str, optional
        By default UTF-8 or UTF-16, or else Windows-1252 with a warning.
    delimiter : str, optional
        By default a comma, semicolon, tab or bar, whichever fits.
    decimal : {".", ","}, optional
        The decimal sign; the other one then separates thousands. By default it is told from the file.
    skip_rows : int, optional
        The number of lines above the header. By default titles are recognised.
    sheet : str, optional
        The Excel sheet; by default the first with a table.

    Returns
    -------
    DataFrame
        Value labels of SAS, SPSS and Stata files become ordered categoricals.

    Examples
    --------
    >>> _ = Path("pain.csv").write_text("pain;region;count\nNone;NA;30\nMild;NA;12,5\n")
    >>> cf.read("pain.csv")
       pain region  count
    0  None     NA   30.0
    1  Mild     NA   12.5
    """
    file, markers = existing(path), {str(marker) for marker in as_list(na_values)}
    numerals.check_decimal(decimal)
    if file.suffix.lower() in (*binary.PARQUET, *binary.STATISTICAL):
        frame = (
            binary.read_parquet(file)
            if file.suffix.lower() in binary.PARQUET
            else binary.read_statistical(file, encoding)
        )
        return _retyped(frame, _columns(text, list(frame)), markers)
    page = open_sheet(file, encoding, delimiter, sheet)
    block = find_block(page, file.name, skip_rows)
    names = _names(block, file.name)
    block = _without_total(block, file.name)
    columns: dict[str, Any] = {name: [row.cells[j] for row in block.rows] for j, name in enumerate(names)}
    labels = {name: dict.fromkeys(c for c in cells if c and c not in markers) for name, cells in columns.items()}
    as_text = _columns(text, names)
    found = {name: {} if name in as_text else numerals.readings(labels[name]) for name in names}
    stated = decimal or numerals.evidence(found.values())
    for name in names:
        counts = name.lower() in (*USUAL_NAMES, "n", "frequency")
        values = numerals.settle(found[name], f"column {name!r}", stated, page.decimal, counts)
        if values is not None and decimal is not None and decimal not in found[name]:
            raise CatfitError(
                f"column {name!r} holds numbers, but not with decimal={decimal!r}. Leave that option out."
            )
        if values is not None and (name.lower() in USUAL_NAMES or _loses_nothing(name, values)):
            columns[name] = _numbers(columns[name], values)
        else:
            _doubt_labels(name, list(labels[name]), name in as_text)
            columns[name] = [cell if cell in labels[name] else None for cell in columns[name]]
    return pd.DataFrame(columns)


def _columns(text: Sequence[str], names: list[str]) -> list[str]:
    for name in as_list(text):
        if name not in names:
            raise unknown("column (named in `text`)", name, names)
    return as_list(text)


def _retyped(frame: pd.DataFrame, text: list[str], markers: set[str]) -> pd.DataFrame:
    """The options of text files, for a file whose columns have types of their own."""
    for name in frame if markers else text:
        written = frame[name].astype(object).map(lambda value: str(plain(value)), na_action="ignore")
        column = (written if name in text else frame[name]).mask(written.isin(markers))
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.cat.remove_categories([c for c in column.cat.categories if str(c) in markers])
        frame[name] = column
    return frame


def _names(block: Block, file: str) -> list[str]:
    header = block.header.cells
    recurs = [
        any(row.cells[j] == name for row in block.rows[:1000])
        for j, name in enumerate(header)
        if not numerals.readings([name])
    ]
    if recurs and all(recurs):
        raise CatfitError(
            f"line {block.header.line} of {file} looks like data, not like a header. Add a line of column names."
        )
    names = [" ".join(name.split()) or f"column{j + 1}" for j, name in enumerate(header)]
    twice = [name for name, times in Counter(names).items() if times > 1]
    if twice:
        raise CatfitError(
            f"two columns of {file} are called {twice[0]!r}. Rename one, or set skip_rows= if that line is not the "
            "header."
        )
    return names


def _without_total(block: Block, file: str) -> Block:
    """A last row of totals would count every subject twice."""
    *rows, last = block.rows
    label = next((cell for cell in last.cells if is_total(cell)), None)
    others = [cell for cell in last.cells if cell and not is_total(cell)]
    if (
        label is None
        or not rows
        or not others
        or not numerals.readings(others)
        or any(label in row.cells for row in rows)
    ):
        return block
    for j, cell in enumerate(last.cells):
        cells = [row.cells[j] for row in rows if row.cells[j]]
        for values in numerals.readings([cell, *cells]).values():
            if math.isclose(sum(values[c] for c in cells), values[cell], rel_tol=1e-6):
                warn(f"line {last.line} of {file} holds the totals, and was left out.")
                return block._replace(rows=rows)
    warn(
        f"line {last.line} of {file} reads {label!r} but is not the sum of the others, so it was kept as data. Remove "
        "it if it is a total."
    )
    return block


def _loses_nothing(name: str, values: dict[str, float]) -> bool:
    if any(map(_LEADING_ZERO.match, values)):
        return False
    first: dict[float, str] = {}
    for label, value in values.items():
        if first.setdefault(value, label) != label:
            warn(
                f"column {name!r} stays text, as {first[value]!r} and {label!r} would become one number. Write them "
                "alike, or list it in text=."
            )
            return False
    return True


def _numbers(cells: list[str], values: dict[str, float]) -> Any:
    column = np.array([values.get(cell, np.nan) for cell in cells])
    return column.astype(np.int64) if np.all(np.abs(column) < 2**53) and np.all(column == np.rint(column)) else column


def _doubt_labels(name: str, labels: list[str], wanted_as_text: bool) -> None:
    spellings: dict[str, list[str]] = {}
    for label in labels:
        spellings.setdefault(" ".join(unicodedata.normalize("NFKC", label).casefold().rstrip(".").split()), []).append(
            label
        )
    if alike := [" and ".join(map(repr, group)) for group in spellings.values() if len(group) > 1]:
        warn(
            f"in column {name!r}, {listing(alike, 3)} differ only in letter case, spacing or a stop, and stay "
            "separate levels."
        )
    words = list(islice((label for label in labels if not numerals.readings([label])), 4))
    rest = [label for label in labels if label not in words]
    if not words or len(words) > 3 or not rest or wanted_as_text:
        return
    # Levels such as 0, 1, 2+ are meant as text; a stray word among measurements is not.
    measured = len(rest) > 4 or not all(label.isdigit() for label in rest)
    if measured or any(word.lower() in _MARKERS or word.startswith("#") for word in words):
        warn(
            f"column {name!r} stays text because of {listing(map(repr, words))}. Correct that, pass "
            f"na_values={words} if it means missing, or list the column in text=."
        )
