"""What a text file or a page of a workbook is split into, before anything is made of it."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any, NamedTuple

from catfit._types import Array

_SPACES = str.maketrans("\u00a0\u202f\u2009", "   ", "\ufeff\u200b")
_FULL_WIDTH = {0xFEE0 + code: code for code in range(0x21, 0x7F)}


class Row(NamedTuple):
    """The cells of a line, and its number for messages."""

    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")


class Entries(NamedTuple):
    """A column as codes into its distinct entries, so that each is judged once."""

    codes: Array
    labels: list[str]


class Words(NamedTuple):
    """A long column of labels that need no cleaning, and the distinct ones. Coding it would take as long as parsing."""

    column: Any
    labels: list[str]


class Hints(NamedTuple):
    """The options that pandas must know to parse the middle of a long file."""

    markers: frozenset[str]
    decimal: str | None


class Bulk(NamedTuple):
    """The regular middle of a long file.

    A column is `Entries`, `Words`, or a series of measurements or identifiers.
    """

    lines: range
    columns: list[Any]
    decimal: str  # with which the measurements were read
    again: Callable[[int, str], Any]  # a column once more, as "levels" or as "text"

    def has_entries(self, j: int) -> bool:
        return j < len(self.columns) and (any(getattr(self.columns[j], "labels", [True])))


class Sheet(NamedTuple):
    """All rows but those in ``bulk``. Cells set apart by spaces have the delimiter " ", and a workbook has ""."""

    rows: list[Row]
    delimiter: str
    bulk: Bulk | None = None

    @property
    def decimal(self) -> str | None:
        """The decimal sign that such a file usually has; None if both occur."""
        return "." if self.delimiter in (",", " ", "") else None


def clean(cell: str) -> str:
    """Without padding, and with accents and spaces in one form, so that labels that look equal are equal."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).translate(_SPACES)
        if re.fullmatch(r"[-+0-9., ]+", narrow := cell.translate(_FULL_WIDTH)):
            cell = narrow
    return cell.strip()
