"""From a delimited text file to rows of cells."""

import csv
import io
import re
from collections import Counter
from itertools import islice
from pathlib import Path
from typing import Any

from catfit._errors import CatfitError, warn
from catfit._files import bulk, spaced
from catfit._files.encoding import as_utf8
from catfit._files.numerals import is_numeral
from catfit._files.sheet import Hints, Row, Sheet, clean

_DELIMITERS = "\t;,|"
_SAMPLE = 1 << 16  # bytes from which to tell the delimiter
_SAMPLE_LINES = 500  # and the most lines


def read_text(path: Path, encoding: str | None, delimiter: str | None, skip: int, hints: Hints | None) -> Sheet:
    data, first = as_utf8(path.read_bytes(), encoding, path.name), 0
    if hint := re.match(rb'"?sep=(.)"?[^\S\r\n]*(\r\n|\r|\n)', data):  # Excel's own convention
        data, delimiter, first = data[hint.end() :], delimiter or hint[1].decode(), 1
    if skip > first:
        ends = list(islice(re.finditer(rb"\r\n|\r|\n|\Z", data), min(skip - first, len(data) + 1)))
        data, first = data[ends[-1].end() :], skip
    delimiter = delimiter or _delimiter(data[:_SAMPLE].decode(errors="ignore"), len(data) > _SAMPLE, path)
    if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n\0':
        raise CatfitError(f"delimiter must be a single character, not {delimiter!r}.")

    def split(part: str, before: int) -> list[Row]:
        return spaced.split(part, before) if delimiter == " " else _split(part, before, delimiter, path.name)

    return (hints and bulk.read(data, first, delimiter, split, hints)) or Sheet(split(data.decode(), first), delimiter)


def _reader(text: str, delimiter: str, strict: bool = False) -> Any:
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=strict)


def _delimiter(text: str, cut: bool, path: Path) -> str:
    """The sign that splits the most lines into equally many cells."""
    votes = {}
    for sign in filter(text.__contains__, _DELIMITERS):
        try:
            rows = islice(_reader(text, sign), _SAMPLE_LINES)
            widths = Counter(len(row) for row in rows if len(row) > 1 and any(row))
        except csv.Error:
            continue
        votes[sign] = max(((lines, width) for width, lines in widths.items()), default=(0, 0))
    best = max(votes.values(), default=(0, 0))
    rivals = [sign for sign, vote in votes.items() if vote[0] == best[0] > 0]
    lines = spaced.lines_of(text)[: -1 if cut else None][:_SAMPLE_LINES]
    if not any(spaced.yields_to(sign, lines) for sign in rivals) and spaced.has_columns(lines, path):
        return " "
    if len(rivals) > 1 and "\t" not in rivals:
        raise CatfitError(
            f"the lines of {path.name} split evenly at {rivals[0]!r} and at {rivals[1]!r}. Choose with delimiter=."
        )
    return rivals[0] if rivals else ","  # a single column


def _split(text: str, before: int, delimiter: str, name: str) -> list[Row]:
    lines = spaced.lines_of(text)
    reader, done, doubts = _reader(text, delimiter), 0, []
    rows: list[Row] = []
    try:
        for cells in reader:
            record = lines[done : reader.line_num]
            if len(record) > 1 or reader.line_num == len(lines):
                doubts += [before + done + 1] * _check_quotes("\n".join(record), cells, delimiter, rows[-5:])
            rows.append(Row(before + done + 1, [clean(cell) for cell in cells]))
            done = reader.line_num
    except csv.Error as error:
        raise CatfitError(
            f"line {before + done + 1} of {name} cannot be read: {error}. Look for a stray quote there."
        ) from None
    if doubts:
        warn(
            f"a quoted cell on line {doubts[0]} of {name} holds what look like further rows, and was read as one "
            f"cell: {lines[doubts[0] - before][:40]!r}. If they are rows, remove the stray quotes."
        )
    return rows


def _check_quotes(record: str, cells: list[str], delimiter: str, previous: list[Row]) -> bool:
    """Refuse a quote that is not closed where a cell ends. True if a closed one holds what look like rows."""
    width = max((len(row.cells) for row in previous), default=2)
    inner = [part.split(delimiter) for cell in cells for part in cell.splitlines()[1:]]
    swallows = any(len(part) >= width for part in inner)
    try:
        list(_reader(re.sub(rf'" +(?={re.escape(delimiter)}|$)', '"', record), delimiter, strict=True))
    except csv.Error as error:
        if swallows or "end of data" in str(error):
            raise csv.Error("a quote is opened and not closed") from None
    if swallows and previous and len(cells) != width:
        raise csv.Error("a quote is opened and not closed")
    if len(previous) < 2 or width < 2:
        return swallows and width > 1 and any(is_numeral(clean(cell)) for part in inner for cell in part)
    numbers = [is_numeral(cell) for cell in previous[-1].cells]
    return any([is_numeral(clean(cell)) for cell in part] == numbers for part in inner)
