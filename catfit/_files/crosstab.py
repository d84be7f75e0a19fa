"""Read a printed cross-tabulation."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from catfit._data.table import Table
from catfit._data.variables import distinct_names, plain
from catfit._errors import CatfitError, warn, whole_number
from catfit._files import numerals
from catfit._files.doubts import doubt_spelling
from catfit._files.heading import Heading, fill, find_heading
from catfit._files.layout import Source, find_block, open_sheet
from catfit._files.markers import Markers, markers
from catfit._files.percentages import named_percentages, unnamed_percentages
from catfit._files.table_totals import Side, without_totals
from catfit._files.unpack import opened
from catfit._types import Array


def read_table(
    path: str | os.PathLike[str],
    *,
    variables: Sequence[str] | None = None,
    structural_zeros: Any = None,
    na_values: Sequence[Any] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip_rows: int | None = None,
    sheet: str | None = None,
    header_rows: int | None = None,
    keep_totals: bool = False,
) -> Table:
    r"""Read a cross-tabulation as it is printed: row labels, a column for each level, and perhaps totals.

    Totals are checked and not counted, nor are percentages. Levels keep their printed order, which counts as
    declared. There may be several columns of row labels and several rows of column labels, as pandas and R's
    ``ftable`` write them, in which a blank repeats the label before.

    Parameters
    ----------
    path : str or path
        A delimited text file, which may be compressed, or an Excel workbook.
    variables : list of str, optional
        The names of the row variables, then those of the column variables. By default they come from the
        header, a corner such as ``row\column``, or a line above the column labels.
    structural_zeros : optional
        As for `Table`; ``"blank"`` declares the empty cells.
    na_values, encoding, delimiter, decimal, skip_rows, sheet
        As in `read`.
    header_rows : int, optional
        The number of rows of column labels; by default as many as tell the columns apart.
    keep_totals : bool
        Take every row and column as counts, also those that look like totals or percentages.

    Returns
    -------
    Table

    Examples
    --------
    >>> _ = Path("colds.csv").write_text("group/cold,no,yes,Total\ntreated,122,17,139\nplacebo,109,31,140\n")
    >>> cf.read_table("colds.csv").variables
    {'group': ['treated', 'placebo'], 'cold': ['no', 'yes']}
    """
    numerals.check_decimal(decimal)
    if isinstance(na_values, Mapping):
        raise CatfitError("the columns of a cross-tabulation are levels. Give na_values as one list for all of them.")
    blanks, names = markers(na_values), None if variables is None else distinct_names(variables)
    header_rows = None if header_rows is None else whole_number("header_rows", header_rows)
    with opened(path) as file:
        page = open_sheet(file, Source(encoding, delimiter, skip_rows, sheet), blanks.written)
    block = find_block(page, file.name, skip_rows is None)
    heading = find_heading(block, None if names is None else len(names), header_rows, page.delimiter == " ", file.name)
    depth = len(heading.row_names)
    rows = Side("row", fill([row.cells[:depth] for row in heading.rows]), [f"line {row.line}" for row in heading.rows])
    columns = Side("column", heading.columns, [f"column {' '.join(own)!r}" for own in heading.columns])
    texts = np.array([row.cells[depth:] for row in heading.rows], dtype=object)
    found = _names(heading)
    if not keep_totals:
        texts, columns, found[1] = _without_percentages(texts.T, columns, found[1])
        texts, rows, found[0] = _without_percentages(texts.T, rows, found[0])
    counts = _counts(texts, rows, columns, blanks, decimal, page.decimal)
    down, across = list(range(len(rows.labels))), list(range(len(columns.labels)))
    if not keep_totals:
        down, across = without_totals(counts, rows, columns)
        if shares := unnamed_percentages(np.nan_to_num(counts[down]), across):
            _warn_of_percentages(columns, shares)
            across = [j for j in across if j not in shares]
    cells = [(*rows.labels[i], *columns.labels[j]) for i in down for j in across]
    if len(set(cells)) < len(cells) or any("" in cell for cell in cells) or not cells:
        raise CatfitError(
            f"the rows and columns of {file.name} need labels, each used once. If numbers label several row variables, "
            "name them all in variables=; for several rows of column labels, set header_rows=; for a list of cells or "
            "subjects, use catfit.read."
        )
    names = distinct_names(names or [*found[0], *found[1]])
    if len(names) != len(cells[0]):
        raise CatfitError(f"{file.name} has {len(cells[0])} variables, but variables= names {len(names)}. Name each.")
    for name, labels in zip(names, zip(*cells)):
        doubt_spelling(name, list(dict.fromkeys(labels)))
    frame = pd.DataFrame({name: _typed(column) for name, column in zip(names, zip(*cells))})
    count = "n" + "_" * max(map(len, names))
    table = Table.from_frame(
        frame.assign(**{count: counts[np.ix_(down, across)].ravel()}), count=count, structural_zeros=structural_zeros
    )
    return Table(table.counts, table.variables, structural_zeros=table.structural_zeros)


def _names(heading: Heading) -> list[list[str]]:
    return [
        [name or (kind if len(names) == 1 else f"{kind}{j + 1}") for j, name in enumerate(names)]
        for kind, names in (("row", heading.row_names), ("column", heading.column_names))
    ]


def _warn_of_percentages(side: Side, shares: list[int]) -> None:
    warn(f"{side.quote(shares)} seemed to hold percentages, and gave no counts. Pass keep_totals=True if not.")


def _without_percentages(texts: Array, side: Side, names: list[str]) -> tuple[Array, Side, list[str]]:
    """Also without the label, such as "n", that only told the counts from the percentages."""
    signed = [i for i, own in enumerate(texts) if any(own) and all(cell.endswith("%") for cell in own if cell)]
    shares = sorted({*named_percentages(side), *(signed if len(signed) < len(texts) else ())})
    if not shares or len(shares) == len(texts):
        return texts, side, names
    _warn_of_percentages(side, shares)
    kept = sorted(set(range(len(texts))) - set(shares))
    if len(names) > 1 and len({side.labels[i][-1] for i in kept} - {""}) == 1:
        names = names[:-1]
    labels = [side.labels[i][: len(names)] for i in kept]
    return texts[kept], Side(side.kind, labels, [side.places[i] for i in kept]), names


def _counts(texts: Array, rows: Side, columns: Side, blanks: Markers, decimal: str | None, usual: str | None) -> Array:
    codes, labels = pd.factorize(texts.ravel())
    missing = {"", *blanks.among(labels.tolist())}
    entries = [label for label in labels if label not in missing]
    values = numerals.settle(numerals.readings(entries), "the table", decimal, usual, counts=True)
    if values is None:
        problem = "its counts mix decimal points and commas"
        if (bad := next((cell for cell in entries if not numerals.readings([cell])), None)) is not None:
            i, j = np.argwhere(texts == bad)[0]
            problem = f"{rows.places[i]} has {bad!r} for a count, in {columns.places[j]}"
        raise CatfitError(
            f"the table cannot be read: {problem}. Correct that, or name a marker of empty cells in na_values=."
        )
    counts = np.array([values.get(label, np.nan) for label in labels], dtype=float)
    return np.asarray(counts[codes].reshape(texts.shape))


def _typed(labels: Sequence[str]) -> pd.Categorical:
    """Labels in their printed order; numbers if they read back unchanged."""
    values = numerals.readings(labels).get(".", {})
    numeric = bool(values) and all(str(plain(value)) == label for label, value in values.items())
    typed = [plain(values[label]) if numeric else label for label in labels]
    return pd.Categorical(typed, list(dict.fromkeys(typed)), ordered=True)
