"""From the bytes of a delimited text file to rows of cells."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

from catfit._errors import CatfitError, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SPACES = str.maketrans("\u00a0\u202f\u2009", "   ", "\ufeff\u200b")
_FULL_WIDTH = {0xFEE0 + code: code for code in range(0x21, 0x7F)}
_DELIMITERS = "\t;,|"
_SAMPLE = 1 << 16  # characters from which to tell the delimiter


class Row(NamedTuple):
    """The cells of a line, and its number for messages."""

    line: int
    cells: list[str]


class Sheet(NamedTuple):
    """All rows, and the decimal sign that such a file usually has; None if both occur."""

    rows: list[Row]
    decimal: str | None


def clean(cell: str) -> str:
    """Without padding, and with accents and spaces in one form, so that labels that look equal are equal."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).translate(_SPACES)
        if re.fullmatch(r"[-+0-9., ]+", narrow := cell.translate(_FULL_WIDTH)):
            cell = narrow
    return cell.strip()


def _decode(raw: bytes, encoding: str | None, name: str) -> str:
    chosen = encoding or next((codec for mark, codec in _MARKS.items() if raw.startswith(mark)), None)
    if chosen is None and raw[:2000].count(0) > len(raw[:2000]) / 4:
        chosen = "utf-16-le" if raw[1:2000:2].count(0) > raw[:2000:2].count(0) else "utf-16-be"
    try:
        try:
            text = raw.decode(chosen or "utf-8")
        except UnicodeDecodeError as error:
            # Text in a code page hardly ever holds a valid UTF-8 letter, so one points to damage instead.
            lossy = raw.decode("utf-8", "replace")
            if chosen or 2 * lossy.count("\ufffd") < len(re.findall(r"[^\x00-\x7f]", lossy)):
                line = raw.count(b"\n", 0, error.start) + 1
                raise UnicodeError(f"line {line} has a byte that is not {error.encoding}") from None
            text = raw.decode("cp1252")
            if "\0" not in text:
                warn(f"{name} is not UTF-8, and was read as Windows-1252. If its letters look wrong, pass encoding=.")
    except (UnicodeError, LookupError) as error:
        raise CatfitError(
            f"{name} cannot be decoded ({error}). Name its code page with encoding=, or save it as UTF-8."
        ) from None
    text = text.rstrip("\0\x1a").lstrip("\ufeff")
    if "\0" in text:
        raise CatfitError(
            f"{name} is not a text file. Give it the suffix of its format, or name its code page with encoding=."
        )
    return text


def _reader(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


def _delimiter(text: str, path: Path) -> str:
    """The sign that splits the most lines into equally many cells."""
    votes = {}
    for sign in _DELIMITERS:
        try:
            widths = Counter(len(row) for row in _reader(text[:_SAMPLE], sign) if len(row) > 1 and any(row))
        except csv.Error:
            continue
        votes[sign] = max(((lines, width) for width, lines in widths.items()), default=(0, 0))
    best = max(votes.values(), default=(0, 0))
    rivals = [sign for sign, vote in votes.items() if vote[0] == best[0]]
    if best[0] == 0:
        return ","  # a single column
    if len(rivals) > 1 and "\t" not in rivals:
        raise CatfitError(
            f"the lines of {path.name} split evenly at {rivals[0]!r} and at {rivals[1]!r}. Choose with delimiter=."
        )
    return rivals[0]


def read_text(path: Path, encoding: str | None, delimiter: str | None) -> Sheet:
    text, first = _decode(path.read_bytes(), encoding, path.name), 0
    if hint := re.match(r'"?sep=(.)"?[^\S\r\n]*(\r\n|\r|\n)', text):  # Excel's own convention
        text, delimiter, first = text[hint.end() :], delimiter or hint[1], 1
    delimiter = delimiter or _delimiter(text, path)
    if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n':
        raise CatfitError(f"delimiter must be a single character, not {delimiter!r}.")
    reader, line = _reader(text, delimiter), first + 1
    rows: list[Row] = []
    try:
        for cells in reader:
            if first + reader.line_num > line and any(_swallows(cell, delimiter, rows) for cell in cells):
                raise csv.Error("a quote is opened and not closed")
            rows.append(Row(line, [clean(cell) for cell in cells]))
            line = first + reader.line_num + 1
    except csv.Error as error:
        raise CatfitError(
            f"line {line} of {path.name} cannot be read: {error}. Look for a stray quote there."
        ) from None
    return Sheet(rows, "." if delimiter == "," else None)


def _swallows(cell: str, delimiter: str, rows: list[Row]) -> bool:
    """Whether a quoted cell holds what look like whole lines of the file."""
    width = max((len(row.cells) for row in rows[-5:]), default=2)
    return any(part.count(delimiter) >= width - 1 for part in cell.splitlines()[1:])
