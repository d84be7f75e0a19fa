"""Cells told by their position, in lines that were padded into columns and have blanks or labels with spaces."""

import re
from itertools import takewhile

from catfit._files.numerals import is_numeral

QUOTED = r""""(?:[^"\\]|\\.|"")*"|'[^']*'"""
WORD = re.compile(rf"(?:{QUOTED})(?![^ \t])|[^ \t]+")
PADDED = re.compile(r"\S(  | \t|\t )[ \t]*\S")
_MOST_HEADERS = 6
_WIDEST = 10_000  # characters in a line that someone meant to be looked at


def aligned(lines: list[str]) -> list[list[str]] | None:
    """The cells between the gutters that run through all lines, or None if there are no such columns."""
    padded = sum(bool(PADDED.search(line)) or line.startswith(" ") for line in lines)
    if 2 * padded < len(lines) or max(map(len, lines)) > _WIDEST:
        return None
    lines = [line.expandtabs().rstrip() for line in lines]
    top = _header_lines(lines)
    # pandas prints the name of a column variable across those of the row variables below it.
    corner = [WORD.match(line) if j < top - 1 and _names_rows(lines, top - 1) else None for j, line in enumerate(lines)]
    lines = [" " * name.end() + line[name.end() :] if name else line for line, name in zip(lines, corner)]
    spans = _spans(lines[:top], lines[top:], lines[0].startswith(" ") and not any(corner))
    rows = [[line[start:end].strip() for start, end in spans] for line in lines]
    several = [cell for row in rows for cell in row if " " in cell and not WORD.fullmatch(cell)]
    if len(spans) < 2 or any("  " in cell or all(map(is_numeral, cell.split())) for cell in several):
        return None
    return [[name[0], *row[1:]] if name else row for name, row in zip(corner, rows)]


def _names_rows(lines: list[str], at: int) -> bool:
    """Whether a line holds only names, to the left of the column labels above it."""
    return not lines[at].startswith(" ") and len(lines[at]) < len(lines[at - 1].rsplit(" ", 2)[0]) + 1


def _header_lines(lines: list[str]) -> int:
    first = lines[:-1][:_MOST_HEADERS]
    words = [[is_numeral(word) for word in WORD.findall(line)] for line in first]
    names = next((at for at in range(1, len(first)) if not any(words[at]) and _names_rows(lines, at)), None)
    if names is not None:
        return names + 1
    return max(1, len(list(takewhile(lambda numbers: not any(numbers), words))))


def _spans(head: list[str], body: list[str], ftable: bool) -> list[list[int]]:
    """Where the columns start and end. A gutter of one space may also run through labels of several words."""
    covered = bytearray(b" ") * max(map(len, head + body))
    for start, end in {word.span() for line in head + body for word in WORD.finditer(line)}:
        covered[start:end] = b"x" * (end - start)
    spans: list[list[int]] = []
    before = "cells"
    for start, end in (run.span() for run in re.finditer(b"x+", covered)):
        above, below = ([line for line in part if line[start:end].strip()] for part in (head, body))
        near = bool(spans) and start - spans[-1][1] == 1
        goes_on = near and all(line[start - 2] != " " for line in (above or below))
        numbers = near and any(is_numeral(line[slice(*spans[-1])].strip()) for line in body)
        if near and before == "word":
            spans[-1][1], before = end, "cells" if below else "word"
        elif goes_on and (not above or not (below or ftable or numbers or before == "name")):
            spans[-1][1] = end
        elif not above and spans:
            return []
        else:
            spans.append([start, end])
            # In R's ftable, the first column with nothing below it holds names; any other begins a label.
            before, ftable = "cells" if below else "name" if ftable else "word", ftable and bool(below)
    return spans
