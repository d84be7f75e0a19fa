"""The heading of a printed cross-tabulation: its variables, and the labels of its columns."""

import re
from collections import defaultdict
from typing import NamedTuple

from catfit._errors import CatfitError, listing, warn
from catfit._files.layout import Block
from catfit._files.numerals import is_numeral
from catfit._files.sheet import Row
from catfit._files.words import DASHES, hints_total, is_marker

_MOST_ROWS = 8  # of a heading
_UNITS = {"", "n", "N", "(n)", "[n]", *DASHES}


class Heading(NamedTuple):
    """A name is empty if the file gives none. The counts in ``rows`` follow the row labels at once."""

    row_names: list[str]
    column_names: list[str]
    columns: list[list[str]]
    rows: list[Row]


def find_heading(block: Block, variables: int | None, header_rows: int | None, spaced: bool, file: str) -> Heading:
    """``variables`` is their number, if the caller has named them."""
    lines = [*block.above, block.header, *block.rows]
    top = len(block.above)
    depth = _label_columns(block.rows, len(block.header.cells))
    if (at := _names_row(lines, top, depth, spaced)) is not None:
        return _with_names_row(lines, top, at)
    if header_rows is None:
        first, last = _extent(lines, top, depth)
    else:
        first, last = _extent(lines[: top + 1], top, depth)[0], 0
        last = max(top, first + header_rows - 1)
    heads, rows = [line.cells for line in lines[first : last + 1]], lines[last + 1 :]
    if header_rows is None and rows and set(rows[0].cells) <= _UNITS and not any(rows[0].cells[:depth]):
        warn(
            f"line {rows[0].line} of {file} ({listing(map(repr, filter(None, rows[0].cells)))}) seemed to hold units, "
            f"and gave no counts. Pass header_rows={len(heads)} if it does not."
        )
        rows = rows[1:]
    # A row that has one word throughout names the variable below it.
    naming = [k < len(heads) - 1 and len(set(cells[depth:]) - {""}) == 1 for k, cells in enumerate(heads)]
    depth = depth if variables is None else variables - naming.count(False)
    if not rows or not 0 < depth < len(block.header.cells):
        raise CatfitError(
            f"{file} needs row labels on the left and columns of counts. For a list of cells or subjects, use "
            "catfit.read."
        )
    levels, names = [], []
    name = _first(lines[first - 1].cells[depth:]) if first else ""
    corner = [_first([cells[j] for cells in heads[::-1]]) for j in range(depth)]
    for cells, named in zip(heads, naming):
        if not named:
            levels.append(cells[depth:])
            names.append(name or _first([cell for cell in cells[:depth] if cell not in corner]))
        name = _first(cells[depth:]) if named else ""
    if len(split := re.split(r"\s*[\\/]\s*", corner[-1])) in (2, len(names) + 1) and all(split):
        corner[-1], names[len(names) + 1 - len(split) :] = split[0], split[1:]
    return Heading(corner, names, _columns(levels), rows)


def _first(cells: list[str]) -> str:
    return next(filter(None, cells), "")


def _label_columns(rows: list[Row], width: int) -> int:
    """The first column holds labels, and so does each next one that is mostly text."""
    rows = [row for row in rows if any(map(is_numeral, row.cells[1:]))] or rows
    depth = 1
    while depth < width:
        cells = [row.cells[depth] for row in rows if re.search(r"\w", row.cells[depth])]
        if 2 * sum(map(is_numeral, cells)) >= len(cells):
            break
        depth += 1
    return depth


def fill(labels: list[list[str]]) -> list[list[str]]:
    """Blanks before the first label of a row or column repeat those of the one before."""
    filled: list[list[str]] = []
    for own in labels:
        first = next((j for j, label in enumerate(own) if label), 0)
        filled.append([*filled[-1][:first], *own[first:]] if filled else own)
    return filled


def _columns(levels: list[list[str]]) -> list[list[str]]:
    return fill([list(labels) for labels in zip(*levels)])


def _distinct(lines: list[Row], depth: int) -> bool:
    """Whether these rows tell all columns apart. A column of percentages need not have a label of its own."""
    columns = [tuple(c) for c in _columns([line.cells[depth:] for line in lines]) if "%" not in "".join(c)]
    return len(set(columns)) == len(columns) and all(map(any, columns[:-1]))


def _words(line: Row, depth: int) -> bool:
    cells = [cell for cell in line.cells[depth:] if cell]
    return any(cell[:1].isalpha() and not is_marker(cell) for cell in cells) and not any(map(is_numeral, cells))


def _nested(lines: list[Row], depth: int) -> bool:
    """Whether the last row has the same labels under each label above it, which counts hardly ever have."""
    groups = defaultdict(list)
    for *outer, inner in _columns([line.cells[depth:] for line in lines]):
        if not any(map(hints_total, (*outer, inner))):
            groups[tuple(outer)].append(inner)
    return len(groups) > 1 and len(inners := set(map(tuple, groups.values()))) == 1 < len(set(inners.pop()))


def _extent(lines: list[Row], top: int, depth: int) -> tuple[int, int]:
    """The first and the last row of column labels: as many as it takes to tell the columns apart."""
    first = last = top
    while not _distinct(lines[first : top + 1], depth) and first and any(lines[first - 1].cells[depth:]):
        first -= 1
    while first and len(set(lines[first - 1].cells[depth:]) - {""}) > 1 and _nested(lines[first - 1 : top + 1], depth):
        first -= 1
    if first < top and len({cell for line in lines[first:top] for cell in line.cells[depth:]} - {""}) == 1:
        first = top  # only the name of a variable, which tells nothing apart
    while last + 2 < len(lines) and last - top < _MOST_ROWS:
        apart = _distinct(lines[first : last + 1], depth)
        if apart or not (_words(lines[last + 1], depth) or _nested(lines[first : last + 2], depth)):
            break
        last += 1
    return first, last


def _names_row(lines: list[Row], top: int, least: int, spaced: bool) -> int | None:
    """Where pandas and R's ftable name the row variables: in a line of their own, below the column labels."""
    for at in range(top + 1, min(top + _MOST_ROWS, len(lines) - 1)):
        depth = lines[at].filled
        if not 0 < depth < len(lines[at].cells) - 1 or not all(lines[at].cells[:depth]):
            continue
        heads = lines[top:at]
        if any(sum(map(bool, line.cells[:depth])) > 1 for line in heads):
            return None
        if _is_ftable(lines[at - 1].cells, lines[at + 1 :], depth) and lines[at - 1].cells[depth] != lines[at].cells[0]:
            return at
        if depth < least:
            return None
        # Elsewhere such a line is a row of blank counts, unless it ends a heading of several rows.
        first = _extent(lines[:at], top, depth)[0]
        several = at - first > 1 and not _distinct(lines[first : at - 1], depth) and _distinct(lines[first:at], depth)
        return at if several or (spaced and at == top + 1) or (at > top + 1 and _words(heads[-1], depth)) else None
    return None


def _is_ftable(head: list[str], rows: list[Row], depth: int) -> bool:
    """R puts the names of the column variables above an empty column."""
    return bool(head[depth]) and not any(head[:depth]) and not any(row.cells[depth] for row in rows)


def _with_names_row(lines: list[Row], top: int, at: int) -> Heading:
    depth = lines[at].filled
    start = depth + _is_ftable(lines[at - 1].cells, lines[at + 1 :], depth)
    first = top
    while first and any(lines[first - 1].cells[start:]) and any(lines[first - 1].cells[:start]):
        first -= 1
    first = min(first, _extent(lines[:at], top, start)[0])
    heads = [line.cells for line in lines[first:at]]
    return Heading(
        lines[at].cells[:depth],
        [_first(cells[:start][::-1]) for cells in heads],
        _columns([cells[start:] for cells in heads]),
        [Row(row.line, row.cells[:depth] + row.cells[start:]) for row in lines[at + 1 :]],
    )
