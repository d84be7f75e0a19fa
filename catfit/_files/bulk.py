"""The middle of a long text file, parsed by pandas.

Titles, headers and notes stand at the ends of a file, which are split line by line. If the middle turns out to hold
anything but rows like those around it, the whole file is split that way.
"""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from catfit._errors import CatfitError, quietly
from catfit._files.numerals import EXACT, is_numeral, is_plain
from catfit._files.sheet import Bulk, Entries, Hints, Row, Sheet, Words, clean
from catfit._files.words import is_marker, says_total

_END_LINES = 100
_TOP = 25  # lines, within which the header stands
_PROBES = 300  # further lines, evenly spread, from which to tell what each column holds
_MANY = 0.9  # the share of distinct entries among the probes that tells measurements and identifiers from levels
_WORD = "\x01"  # put first in a column of levels, since pandas would take 01 for 1 if all were numbers
_TYPES = {"levels": "category", "text": str}  # other kinds are read faster if pandas finds their type
_CODES = 30  # distinct decimal numbers among the probes, which tell codes such as 1.1 from measurements
_LONG = 100_000  # lines, from which on it pays not to code a column of plain labels or numbers
_BLOCK = 1 << 18  # bytes that are scanned at once, and stay in the cache


class _Middle(NamedTuple):
    file: bytes
    raw: memoryview
    delimiter: str
    width: int
    padded: bool
    decimal: str
    markers: frozenset[str]

    @property
    def last_gap(self) -> str:
        """Up to this character, all may stand before a number: line breaks, padding, quotes, perhaps the comma."""
        return "," if self.delimiter == "," else '"'


class _Stream:
    """Pieces of memory as one file, without a copy of the whole. pandas would decode a subclass of `io.IOBase`."""

    def __init__(self, *pieces: memoryview) -> None:
        self.pieces = list(pieces)

    def __iter__(self) -> Iterator[bytes]:
        return iter(self.read, b"")

    def read(self, size: int = -1) -> bytes:
        while len(self.pieces) > 1 and not self.pieces[0]:
            del self.pieces[0]
        taken = self.pieces[0] if size < 0 else self.pieces[0][:size]
        self.pieces[0] = self.pieces[0][len(taken) :]
        return bytes(taken)


def read(
    data: bytes, before: int, delimiter: str, split: Callable[[str, int], list[Row]], hints: Hints
) -> Sheet | None:
    """None if the file is short or irregular."""
    start, end = 0, len(data)
    for _ in range(_END_LINES):
        start, end = data.find(b"\n", start) + 1, data.rfind(b"\n", 0, max(end - 1, 0)) + 1
        if not 0 < start < end or not delimiter.isascii():
            return None
    raw = memoryview(data)[start:end]
    size, delimiters = _count(raw, "\n" + delimiter)
    lines = range(before + _END_LINES + 1, before + _END_LINES + 1 + size)
    places = sorted({data.rfind(b"\n", 0, at) + 1 for at in range(start, end, max(1, (end - start) // _PROBES))})
    probe = b"".join(data[at : data.index(b"\n", at) + 1] for at in places).decode()
    try:
        with quietly():
            head, tail = split(data[:start].decode(), before), split(data[end:].decode(), lines[-1])
            probes = split(probe, 0)
    except CatfitError:
        return None
    if len(head) != _END_LINES or len(tail) != _END_LINES or _WORD.encode() in data:  # a cell of several lines
        return None
    width = len(head[-1].cells)
    header = next((row.cells for row in head[:_TOP] if 2 * row.filled > width), [])
    if any(len(row.cells) != width for row in probes) or not 0 <= width - len(header) <= 1 <= width:
        return None
    commas = delimiter != "," and re.search(r"[0-9],[0-9]", probe) and not re.search(r"[0-9]\.[0-9]", probe)
    markers = frozenset({"", *(marker for marker in hints.markers if not is_numeral(marker))})
    decimal = hints.decimal or ("," if commas else ".")
    middle = _Middle(data, raw, delimiter, width, delimiter + " " in probe, decimal, markers)
    kinds = {j: _kind(cells, middle, size > _LONG) for j, cells in enumerate(zip(*(row.cells for row in probes)))}
    columns = _columns(middle, kinds, size)
    if columns is None or not _regular(middle, columns, header, delimiters - size * (width - 1)):
        return None

    def again(j: int, kind: str) -> Any:
        return _column(_parse(middle, {j: kind}, usecols=[j])[j], middle)

    return Sheet(head + tail, delimiter, Bulk(lines, columns, middle.decimal, again))


def _count(raw: memoryview, signs: str) -> list[int]:
    data = np.frombuffer(raw, np.uint8)
    blocks = (data[at : at + _BLOCK] for at in range(0, len(data), _BLOCK))
    return list(map(sum, zip(*([int(np.count_nonzero(block == ord(sign))) for sign in signs] for block in blocks))))


def _kind(probes: Sequence[str], middle: _Middle, long: bool) -> str:
    """The entries of a column are coded and judged as "levels", unless they are plain enough for a faster way."""
    filled = [cell for cell in probes if cell not in middle.markers]
    labels = set(filled)
    words = not any(is_numeral(label) or is_marker(label) or says_total(label) for label in labels)
    plain = bool(labels) and all(is_plain(label, middle.decimal) for label in labels)
    if len(labels) <= _MANY * max(len(filled), _PROBES // 4):
        if not long or not labels or not (words or plain):
            return "levels"
        if words:
            return "words"
        if len(labels) <= _CODES and any(middle.decimal in label for label in labels):
            return "levels"
    elif not plain:
        return "names" if words else "levels"
    parts = [label.partition(middle.decimal) for label in labels if "e" not in label.lower()]
    decimals = {part[2] for part in parts}
    # Trailing zeros after unequally many decimals suggest codes, such as 1.1 and 1.10.
    codes = len(set(map(len, decimals))) > 1 and any(len(part) > 1 and part.endswith("0") for part in decimals)
    thousands = any(decimals) and all(not d or (len(d) == 3 and 0 < abs(int(w)) < 1000) for w, _, d in parts)
    return "levels" if codes or (thousands and (middle.delimiter, middle.decimal) != (",", ".")) else "numbers"


def _parse(middle: _Middle, kinds: dict[int, str], **more: Any) -> pd.DataFrame:
    missing = {j: list(middle.markers) for j, kind in kinds.items() if kind in ("numbers", "words")}
    first = middle.delimiter.join("0" if kinds.get(j) == "numbers" else _WORD for j in range(middle.width))
    with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
        frame = pd.read_csv(
            _Stream(memoryview(f"{first}\n".encode()), middle.raw),
            sep=r"\s+" if middle.delimiter == " " else middle.delimiter,
            header=None,
            dtype={j: _TYPES[kind] for j, kind in kinds.items() if kind in _TYPES},
            na_filter=bool(missing),
            na_values=missing,
            keep_default_na=False,
            skipinitialspace=middle.padded,
            decimal=middle.decimal,
            **more,
        )
    return frame[1:]


def _column(column: pd.Series, middle: _Middle) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels, codes = column.cat.categories.tolist(), column.array.codes
        labels[labels.index(_WORD)] = labels[codes[0]]
        return Entries(codes, [clean(label) for label in labels])
    if column.dtype.kind != "O":
        return column
    column = column.str.strip()
    if not middle.file.isascii() and (wide := column.str.contains(r"[^ -~]")).any():
        column[wide] = column[wide].map(clean)
    return column.mask(blank) if (blank := column == "").any() else column


def _words(column: pd.Series) -> Words | Entries:
    labels = [label if isinstance(label, str) else "" for label in column.unique().tolist()]
    if all(label == clean(label) for label in labels):
        return Words(column, labels)
    codes, found = pd.factorize(column.fillna(""))
    return Entries(codes, [clean(label) for label in found])


def _columns(middle: _Middle, kinds: dict[int, str], size: int) -> list[Any] | None:
    try:
        frame = _parse(middle, kinds)
        if frame.shape != (size, len(kinds)):  # blank lines, or cells of several lines
            return None
        texts = {j: frame[j] for j, kind in kinds.items() if kind != "numbers"}
        if not all(_all_text(column, kinds[j]) for j, column in texts.items()):
            return None
        columns = {j: _words(c) if kinds[j] == "words" else _column(c, middle) for j, c in texts.items()}
        numbers = [j for j in kinds if j not in texts]
        zeros = _leading_zeros(middle) if numbers else 0
        if zeros:
            gaps = rf"[\x00-{middle.last_gap}{re.escape(middle.delimiter)}]"
            zeros -= _occurrences(columns.values(), f"(?:^|{gaps})0[0-9]")
        if again := [j for j in numbers if zeros or not _exact(frame[j], middle)]:
            frame = frame.drop(columns=again).join(_parse(middle, dict.fromkeys(again, "levels"), usecols=again))
    except (ValueError, IndexError, OverflowError):
        return None
    return [columns[j] if j in columns else _column(frame[j], middle) for j in kinds]


def _all_text(column: pd.Series, kind: str) -> bool:
    text = kind == "levels" or pd.api.types.infer_dtype(column) == "string"
    return bool(text and (kind == "words" or not column.hasnans))


def _exact(column: pd.Series, middle: _Middle) -> bool:
    """Whether pandas found numbers only, rounded no whole one, and took no code such as -07 for one."""
    values = column.to_numpy()
    if values.dtype.kind == "i":
        return bool(values.min() >= 0 or not re.search(rb"-0[0-9](?<!\w-0[0-9])", middle.raw))
    return bool(values.dtype.kind == "f" and -EXACT < np.fmin.reduce(values) <= np.fmax.reduce(values) < EXACT)


def _leading_zeros(middle: _Middle) -> int:
    """How many words start like 007, which pandas would take for 7."""
    data, found = np.frombuffer(middle.raw, np.uint8), bool(re.match(rb"0[0-9]", middle.raw)) + 0
    for at in range(0, len(data), _BLOCK):
        part = data[at : at + _BLOCK + 2]
        starts = part[:-2] <= ord(middle.last_gap)
        if middle.delimiter > middle.last_gap:
            starts |= part[:-2] == ord(middle.delimiter)
        starts &= part[1:-1] == ord("0")
        if starts.any():
            found += int(np.count_nonzero(starts & (part[2:] - np.uint8(ord("0")) < 10)))
    return found


def _occurrences(columns: Any, pattern: str) -> int:
    """How often a pattern occurs in the cells that are text."""
    found = 0
    for column in columns:
        if isinstance(column, Entries):
            times = np.array([len(re.findall(pattern, label)) for label in column.labels])
            found += int(times[column.codes].sum()) if times.any() else 0
        elif isinstance(column, Words):
            if any(re.search(pattern, label) for label in column.labels):
                found += sum(n * len(re.findall(pattern, label)) for label, n in column.column.value_counts().items())
        elif column.dtype.kind == "O":
            found += int(column.str.count(pattern).sum())
    return found


def _blank(column: Any) -> Any:
    if isinstance(column, Words):
        return column.column.isna().to_numpy() if "" in column.labels else np.False_
    if isinstance(column, Entries):
        return np.array([not label for label in column.labels])[column.codes] if "" in column.labels else np.False_
    return column.isna().to_numpy()


def _regular(middle: _Middle, columns: list[Any], header: list[str], spare: int) -> bool:
    """Whether no line is short, empty, a comment, a repeat of the header, or quoted as pandas does not expect.

    ``spare`` is the number of delimiters beyond those that the cells need.
    """
    coded = [column for column in columns if isinstance(column, Entries | Words)]
    if _occurrences(coded, "^[\"']" if middle.delimiter == " " else '^"'):
        return False
    if b"#" in middle.file and _occurrences(columns[:1], "^#(?![0-9]+$)"):
        return False
    named = list(zip(header[::-1], columns[::-1]))
    if all(name in column.labels for name, column in named if isinstance(column, Entries | Words)) and all(
        (column == name).any() for name, column in named if isinstance(column, pd.Series)
    ):
        return False
    empty = _blank(columns[-1])
    if not np.any(empty):
        return True
    for column in columns[:-1]:
        empty = empty & _blank(column) if np.any(empty) else empty
    if np.any(empty) or middle.delimiter == " ":
        return False
    quoted = _occurrences(columns, re.escape(middle.delimiter)) if b'"' in middle.file else 0
    return spare == quoted
