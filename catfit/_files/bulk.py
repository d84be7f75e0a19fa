"""The middle of a long text file, parsed by pandas.

Titles, headers and notes stand at the ends of a file, which are split line by line. If the middle turns out to hold
anything but rows like those around it, the whole file is split that way.
"""

import io
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from catfit._errors import CatfitError, quietly
from catfit._files.numerals import EXACT, is_numeral, is_plain
from catfit._files.sheet import Bulk, Entries, Hints, Row, Sheet, clean
from catfit._files.words import is_marker, says_total

_END_LINES = 200
_TOP = 25  # lines, within which the header stands
_PROBES = 500  # further lines, evenly spread, from which to tell what each column holds
_MANY = 0.9  # the share of distinct entries among the probes that tells measurements and identifiers from levels
_BLOCK = 1 << 18  # bytes that are scanned at once, and stay in the cache


class _Middle(NamedTuple):
    raw: bytes
    delimiter: str
    padded: bool
    decimal: str
    markers: frozenset[str]


def read(text: str, before: int, delimiter: str, split: Callable[[str, int], list[Row]], hints: Hints) -> Sheet | None:
    """None if the file is short or irregular."""
    start, end = 0, len(text)
    for _ in range(_END_LINES):
        start, end = text.find("\n", start) + 1, text.rfind("\n", 0, max(end - 1, 0)) + 1
        if not 0 < start < end or not delimiter.isascii():
            return None
    raw = text[start:end].encode(errors="replace")
    lines = range(before + _END_LINES + 1, before + _END_LINES + 1 + _count(raw, "\n"))
    places = sorted({text.rfind("\n", 0, at) + 1 for at in range(start, end, max(1, (end - start) // _PROBES))})
    probe = "".join(text[at : text.index("\n", at) + 1] for at in places)
    try:
        with quietly():
            head, probes, tail = split(text[:start], before), split(probe, 0), split(text[end:], lines[-1])
    except CatfitError:
        return None
    if len(head) != _END_LINES or len(tail) != _END_LINES:  # a cell of several lines
        return None
    width = len(head[-1].cells)
    header = next((row.cells for row in head[:_TOP] if 2 * row.filled > width), [])
    if any(len(row.cells) != width for row in probes) or not 0 <= width - len(header) <= 1 <= width:
        return None
    commas = delimiter != "," and re.search(r"[0-9],[0-9]", probe) and not re.search(r"[0-9]\.[0-9]", probe)
    markers = frozenset({"", *(marker for marker in hints.markers if not is_numeral(marker))})
    middle = _Middle(raw, delimiter, delimiter + " " in probe, hints.decimal or ("," if commas else "."), markers)
    kinds = {j: _kind(cells, middle) for j, cells in enumerate(zip(*(row.cells for row in probes)))}
    columns = _columns(middle, kinds, len(lines))
    if columns is None or not _regular(middle, columns, header, len(lines)):
        return None

    def again(j: int, kind: str) -> Any:
        return _column(_parse(middle, {j: kind}, usecols=[j])[j], middle)

    return Sheet(head + tail, delimiter, Bulk(lines, columns, middle.decimal, again))


def _count(raw: bytes, sign: str) -> int:
    data = np.frombuffer(raw, np.uint8)
    return sum(int(np.count_nonzero(data[at : at + _BLOCK] == ord(sign))) for at in range(0, len(data), _BLOCK))


def _kind(probes: Sequence[str], middle: _Middle) -> str:
    """The entries of a column are kept and judged as "levels", unless nearly all differ and all look alike."""
    filled = [cell for cell in probes if cell not in middle.markers]
    labels = set(filled)
    if len(labels) <= _MANY * max(len(filled), _PROBES // 4):
        return "levels"
    if not all(is_plain(label, middle.decimal) for label in labels):
        names = not any(is_numeral(label) or is_marker(label) or says_total(label) for label in labels)
        return "names" if names else "levels"
    parts = [label.partition(middle.decimal) for label in labels if "e" not in label.lower()]
    decimals = {part[2] for part in parts}
    # Trailing zeros after unequally many decimals suggest codes, such as 1.1 and 1.10.
    codes = len(set(map(len, decimals))) > 1 and any(len(part) > 1 and part.endswith("0") for part in decimals)
    thousands = any(decimals) and all(not d or (len(d) == 3 and 0 < abs(int(w)) < 1000) for w, _, d in parts)
    return "levels" if codes or (thousands and (middle.delimiter, middle.decimal) != (",", ".")) else "numbers"


def _parse(middle: _Middle, kinds: dict[int, str], **more: Any) -> pd.DataFrame:
    missing = {j: list(middle.markers) for j, kind in kinds.items() if kind == "numbers"}
    with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
        return pd.read_csv(
            io.BytesIO(middle.raw),
            sep=r"\s+" if middle.delimiter == " " else middle.delimiter,
            header=None,
            dtype={j: "category" if kind == "levels" else str for j, kind in kinds.items() if kind != "numbers"},
            na_filter=bool(missing),
            na_values=missing,
            keep_default_na=False,
            skipinitialspace=middle.padded,
            decimal=middle.decimal,
            **more,
        )


def _column(column: pd.Series, middle: _Middle) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return Entries(column.array.codes, [clean(label) for label in column.cat.categories.tolist()])
    if column.dtype.kind != "O":
        return column
    column = column.str.strip()
    if not middle.raw.isascii() and (wide := column.str.contains(r"[^ -~]")).any():
        column[wide] = column[wide].map(clean)
    return column


def _columns(middle: _Middle, kinds: dict[int, str], size: int) -> list[Any] | None:
    try:
        frame = _parse(middle, kinds)
        if frame.shape != (size, len(kinds)):  # blank lines, or cells of several lines
            return None
        texts = {j: frame[j] for j, kind in kinds.items() if kind != "numbers"}
        if any(column.hasnans for column in texts.values()):
            return None
        columns = {j: _column(column, middle) for j, column in texts.items()}
        numbers = [j for j in kinds if j not in texts]
        zeros = _leading_zeros(middle) if numbers else 0
        if zeros:
            zeros -= _occurrences(columns.values(), rf'(?:^|[\t -"{re.escape(middle.delimiter)}])0[0-9]')
        if again := [j for j in numbers if zeros or not _exact(frame[j])]:
            frame[again] = _parse(middle, dict.fromkeys(again, "levels"), usecols=again)
    except (ValueError, IndexError, OverflowError):
        return None
    return [columns[j] if j in columns else _column(frame[j], middle) for j in kinds]


def _exact(column: pd.Series) -> bool:
    """Whether pandas found numbers only, and rounded no whole one."""
    return column.dtype.kind == "i" or (column.dtype.kind == "f" and -EXACT < column.min() <= column.max() < EXACT)


def _leading_zeros(middle: _Middle) -> int:
    """How many words start like 007, which pandas would take for 7."""
    data, found = np.frombuffer(middle.raw, np.uint8), bool(re.match(rb"0[0-9]", middle.raw)) + 0
    for at in range(0, len(data), _BLOCK):
        part = data[at : at + _BLOCK + 2]
        starts = (part[:-2] == ord(middle.delimiter)) | (part[:-2] <= ord('"'))  # also a line break or padding
        found += int(np.count_nonzero(starts & (part[1:-1] == ord("0")) & (part[2:] - np.uint8(ord("0")) < 10)))
    return found


def _occurrences(columns: Any, pattern: str) -> int:
    """How often a pattern occurs in the cells that are text."""
    found = 0
    for column in columns:
        if isinstance(column, Entries):
            times = np.array([len(re.findall(pattern, label)) for label in column.labels])
            found += int(times[column.codes].sum()) if times.any() else 0
        elif column.dtype.kind == "O":
            found += int(column.str.count(pattern).sum())
    return found


def _blank(column: Any) -> Any:
    if isinstance(column, Entries):
        return np.array([not label for label in column.labels])[column.codes] if "" in column.labels else np.False_
    return (column == "" if column.dtype.kind == "O" else column.isna()).to_numpy()


def _regular(middle: _Middle, columns: list[Any], header: list[str], size: int) -> bool:
    """Whether no line is short, empty, a comment, a repeat of the header, or quoted as pandas does not expect."""
    coded = [column for column in columns if isinstance(column, Entries)]
    if _occurrences(coded, "^[\"']" if middle.delimiter == " " else '^"'):
        return False
    if b"#" in middle.raw and _occurrences(columns[:1], "^#(?![0-9]+$)"):
        return False
    named = list(zip(header[::-1], columns[::-1]))
    if all(name in column.labels for name, column in named if isinstance(column, Entries)) and all(
        (column == name).any() for name, column in named if not isinstance(column, Entries)
    ):
        return False
    empty = _blank(columns[-1])
    if not np.any(empty):
        return True
    for column in columns[:-1]:
        empty = empty & _blank(column) if np.any(empty) else empty
    if np.any(empty) or middle.delimiter == " ":
        return False
    quoted = _occurrences(columns, re.escape(middle.delimiter)) if b'"' in middle.raw else 0
    return _count(middle.raw, middle.delimiter) - quoted == size * (len(columns) - 1)
