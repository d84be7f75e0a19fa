"""Read a printed cross-tabulation."""

import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from catfit._data.counts import is_total
from catfit._data.table import Table
from catfit._data.variables import as_list, distinct_names, plain
from catfit._errors import CatfitError, warn
from catfit._files import numerals
from catfit._files.layout import Block, existing, find_block, open_sheet
from catfit._types import Array


def read_table(
    path: str | os.PathLike[str],
    *,
    variables: Sequence[str] | None = None,
    structural_zeros: Any = None,
    na_values: Sequence[str] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip_rows: int | None = None,
    sheet: str | None = None,
) -> Table:
    r"""Read a cross-tabulation as it is printed: row labels, a column for each level, and perhaps totals.

    Totals are checked and not counted. Levels keep their printed order, which counts as declared. There may
    be several columns of row labels, in which a blank repeats the label above.

    Parameters
    ----------
    path : str or path
        A delimited text file or an Excel workbook.
    variables : list of str, optional
        The names of the row variables, then that of the column variable. By default they come from the
        header, a corner such as ``row\column``, or a line above the column labels.
    structural_zeros : optional
        As for `Table`; ``"blank"`` declares the empty cells.
    na_values, encoding, delimiter, decimal, skip_rows, sheet
        As in `read`.

    Returns
    -------
    Table

    Examples
    --------
    >>> _ = Path("colds.csv").write_text("group/cold,no,yes,Total\ntreated,122,17,139\nplacebo,109,31,140\n")
    >>> cf.read_table("colds.csv").variables
    {'group': ['treated', 'placebo'], 'cold': ['no', 'yes']}
    """
    file, blanks = existing(path), {"", *map(str, as_list(na_values))}
    numerals.check_decimal(decimal)
    page = open_sheet(file, encoding, delimiter, sheet)
    block = find_block(page, file.name, skip_rows)
    depth = _label_columns(block) if variables is None else len(distinct_names(variables)) - 1
    if not 0 < depth < len(block.header.cells):
        raise CatfitError(
            f"{file.name} needs row labels on the left and columns of counts. For a list of cells or subjects, use "
            "catfit.read."
        )
    names = _names(block, depth) if variables is None else distinct_names(variables)
    counts = _counts(block, depth, blanks, decimal, page.decimal)
    labels, columns = _row_labels(block, depth), block.header.cells[depth:]
    rows, kept = _check_totals(counts, labels, columns, [row.line for row in block.rows])
    cells = [(*labels[i], columns[j]) for i in rows for j in kept]
    if len(set(cells)) < len(cells) or any("" in cell for cell in cells) or not cells:
        raise CatfitError(
            f"the rows and columns of {file.name} need labels, each used once. If numbers label several row variables, "
            "name them all in variables=; for a list of cells or subjects, use catfit.read."
        )
    frame = pd.DataFrame({name: _typed(column) for name, column in zip(distinct_names(names), zip(*cells))})
    count = "n" + "_" * max(map(len, names))
    table = Table.from_frame(
        frame.assign(**{count: counts[np.ix_(rows, kept)].ravel()}), count=count, structural_zeros=structural_zeros
    )
    return Table(table.counts, table.variables, structural_zeros=table.structural_zeros)


def _label_columns(block: Block) -> int:
    """The first column holds labels, and so does each next one that is mostly text."""
    depth = 1
    while depth < len(block.header.cells):
        cells = [row.cells[depth] for row in block.rows if re.search(r"\w", row.cells[depth])]
        if 2 * sum(bool(numerals.readings([cell])) for cell in cells) >= len(cells):
            break
        depth += 1
    return depth


def _names(block: Block, depth: int) -> list[str]:
    names = [name or ("row" if depth == 1 else f"row{j + 1}") for j, name in enumerate(block.header.cells[:depth])]
    if len(corner := re.split(r"\s*[\\/]\s*", names[-1])) == 2 and all(corner):
        return names[:-1] + corner
    spanning = [cell for cell in block.above[-1].cells[depth:] if cell] if block.above else []
    return [*names, spanning[0] if spanning else "column"]


def _counts(block: Block, depth: int, blanks: set[str], decimal: str | None, usual: str | None) -> Array:
    entries = {cell: row.line for row in block.rows for cell in row.cells[depth:] if cell not in blanks}
    values = numerals.settle(numerals.readings(entries), "the table", decimal, usual, counts=True)
    if values is None:
        bad = next((cell for cell in entries if not numerals.readings([cell])), None)
        problem = (
            "its counts mix decimal points and commas"
            if bad is None
            else f"line {entries[bad]} has {bad!r} for a count"
        )
        raise CatfitError(
            f"the table cannot be read: {problem}. Correct that, or name a marker of empty cells in na_values=."
        )
    return np.array([[values.get(cell, np.nan) for cell in row.cells[depth:]] for row in block.rows])


def _row_labels(block: Block, depth: int) -> list[list[str]]:
    labels: list[list[str]] = []
    for row in block.rows:
        own = row.cells[:depth]
        first = next((j for j, label in enumerate(own) if label), 0)
        labels.append([*labels[-1][:first], *own[first:]] if labels else own)
    return labels


def _agree(total: Array, parts: Array) -> Array:
    """Printed fractions may be rounded, but whole numbers must add up."""
    slack = 0 if np.all(np.nan_to_num(parts) % 1 == 0) else 0.05 * len(parts)
    return np.asarray(np.isnan(total) | (np.abs(total - np.nansum(parts, axis=0)) <= slack))


def _check_totals(
    counts: Array, labels: list[list[str]], columns: list[str], lines: list[int]
) -> tuple[list[int], list[int]]:
    """The rows and the columns that hold counts, once those that hold totals have been checked."""
    rows = [i for i, own in enumerate(labels) if not any(map(is_total, own))]
    kept = [j for j, label in enumerate(columns) if not is_total(label)]
    if len(rows) == len(labels) and len(kept) == len(columns):
        last_row = len(rows) > 2 and _agree(counts[-1], counts[:-1]).all()
        last_column = len(kept) > 2 and _agree(counts[:, -1], counts[:, :-1].T).all()
        if last_row and last_column:
            warn(
                f"row {labels[-1][0]!r} and column {columns[-1]!r} equal the sums of the others, and were taken as "
                "totals."
            )
            return rows[:-1], kept[:-1]
        if last_row or last_column:
            warn(
                f"{labels[-1][0] if last_row else columns[-1]!r} equals the sum of the others but was counted. If it "
                "is a total, call it 'Total'."
            )
    for j in set(range(len(columns))) - set(kept):
        if not (fits := _agree(counts[:, j], counts[:, kept].T)).all():
            i = int(np.argmin(fits))
            raise _wrong_total(f"line {lines[i]}", counts[i, j], counts[i, kept])
    for i in set(range(len(labels))) - set(rows):
        scope = [(k, label) for k, label in enumerate(labels[i]) if label and not is_total(label)]
        parts = counts[[h for h in rows if all(labels[h][k] == label for k, label in scope)]]
        if not (fits := _agree(counts[i], parts) | _agree(counts[i], counts[rows])).all():
            j = int(np.argmin(fits))
            raise _wrong_total(f"column {columns[j]!r} on line {lines[i]}", counts[i, j], parts[:, j])
    return rows, kept


def _wrong_total(place: str, total: float, parts: Array) -> CatfitError:
    return CatfitError(
        f"the total of {place} is {total:,.10g}, but its counts add up to {np.nansum(parts):,.10g}. Correct the table, "
        "or rename that label if it is a level."
    )


def _typed(labels: Sequence[str]) -> pd.Categorical:
    """Labels in their printed order; numbers if they read back unchanged."""
    values = numerals.readings(labels).get(".", {})
    numeric = bool(values) and all(str(plain(value)) == label for label, value in values.items())
    typed = [plain(values[label]) if numeric else label for label in labels]
    return pd.Categorical(typed, list(dict.fromkeys(typed)), ordered=True)
