"""From the entries of a column to numbers or labels, and the doubts about them."""

import re
import unicodedata
from collections.abc import Collection
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from catfit._data.counts import USUAL_NAMES
from catfit._errors import CatfitError, listing, warn
from catfit._files import numerals
from catfit._files.markers import Markers
from catfit._files.sheet import Bulk, Entries, Row, Sheet
from catfit._files.words import is_marker, names_counts, says_total

_LEADING_ZERO = re.compile(r"[-+−]?0[0-9]")


def gather(rows: list[Row], j: int, bulk: Bulk | None, own: int, markers: Markers, as_text: bool) -> Any:
    """Cell j of the rows with column ``own`` of the bulk: a series if pandas parsed that and all fit, else `Entries`."""
    cells = [row.cells[j] for row in rows]
    if bulk is None:
        return _entries(cells)
    at, middle = sum(row.line < bulk.lines[0] for row in rows), bulk.columns[own]
    if not isinstance(middle, Entries):
        if as_text and middle.dtype.kind != "O":
            middle = bulk.again(own, "names")
        ends = _like(middle, cells, bulk.decimal, markers)
        if ends is not None:
            return pd.concat([ends[:at], middle, ends[at:]], ignore_index=True)
        middle = bulk.again(own, "levels")
    codes, labels = _entries(cells + middle.labels)
    codes = codes.astype(np.min_scalar_type(-len(labels)))
    inner = codes[len(cells) :].take(middle.codes)
    return Entries(np.concatenate([codes[:at], inner, codes[at : len(cells)]]), labels)


def _like(middle: pd.Series, cells: list[str], decimal: str, markers: Markers) -> pd.Series | None:
    """The cells in the type of the middle, if that loses nothing."""
    if middle.dtype.kind == "O":
        return None if any(map(says_total, cells)) else pd.Series(cells, dtype=middle.dtype)
    filled = {cell for cell in cells if cell and (cell not in markers.written or numerals.is_numeral(cell))}
    if not all(numerals.is_plain(cell, decimal) for cell in filled):
        return None
    values = numerals.readings(filled).get(decimal, {})
    if len(set(values.values())) < len(filled):
        return None
    if middle.dtype.kind == "i" and _integers(values.values()) == "Int64" and filled.issuperset(cells):
        return pd.Series([int(values[cell]) for cell in cells], dtype=np.int64)
    largest = max(-int(middle.min()), int(middle.max()), *map(abs, values.values()))
    return pd.Series([values.get(cell, np.nan) for cell in cells], dtype=float) if largest < numerals.EXACT else None


def _entries(cells: list[str]) -> Entries:
    codes, labels = pd.factorize(np.array(cells, dtype=object))
    return Entries(codes, labels.tolist())


def take(column: Any, kept: Any) -> Any:
    """Some of the rows, and only their entries."""
    if not isinstance(column, Entries):
        return column[kept].reset_index(drop=True)
    codes, used = pd.factorize(column.codes[kept])
    return Entries(codes, [column.labels[j] for j in used])


def convert(
    columns: dict[str, Any], markers: dict[str, Markers], text: Collection[str], decimal: str | None, sheet: Sheet
) -> dict[str, Any]:
    """Every column as numbers or as labels. The decimal sign is told from all of them."""
    labels, found = {}, {}
    for name, column in columns.items():
        if isinstance(column, Entries):
            missing = {"", *markers[name].among(column.labels)}
            labels[name] = [label for label in column.labels if label not in missing]
            found[name] = {} if name in text else numerals.readings(labels[name])
        elif sheet.bulk and column.dtype.kind == "f" and column[:100].mod(1).any():
            found[name] = {sheet.bulk.decimal: {}}
    stated = decimal or numerals.evidence(found.values())
    converted = {}
    for name, column in columns.items():
        if name not in labels:
            converted[name] = _parsed(column, markers[name])
            continue
        values = numerals.settle(found[name], f"column {name!r}", stated, sheet.decimal, names_counts(name))
        if values is not None and decimal is not None and decimal not in found[name]:
            raise CatfitError(
                f"column {name!r} holds numbers, but not with decimal={decimal!r}. Leave that option out."
            )
        if values is not None and (name.lower() in USUAL_NAMES or _loses_nothing(name, values)):
            values = {label: value for label, value in values.items() if value not in markers[name].numbers}
            converted[name] = _numbers(column, values)
        else:
            _doubt_spelling(name, labels[name])
            if name not in text:
                _doubt_text(name, labels[name])
            kept = set(labels[name])
            converted[name] = _spread([label if label in kept else None for label in column.labels], column)
    return converted


def _spread(values: list[Any], column: Entries, dtype: Any = None) -> Any:
    array = pd.Series(values, dtype=dtype)
    return array.to_numpy().take(column.codes) if isinstance(array.dtype, np.dtype) else array.array.take(column.codes)


def _parsed(column: pd.Series, markers: Markers) -> pd.Series:
    if column.dtype.kind == "O":
        missing = column.isin({"", *markers.written}) if markers.written else column == ""
        return column.mask(missing) if missing.any() else column
    if markers.numbers and (missing := column.isin(markers.numbers)).any():
        return (column if column.abs().max() < numerals.EXACT else column.astype("Int64")).mask(missing)
    whole = column.dtype.kind == "f" and not column[:100].mod(1).any() and (column % 1 == 0).all()
    return column.astype(np.int64) if whole else column


def _integers(values: Collection[float]) -> str | None:
    """The type that holds these numbers exactly, if they are whole."""
    if not all(isinstance(value, int) or (value.is_integer() and abs(value) < numerals.EXACT) for value in values):
        return None
    low, high = min(values, default=0), max(values, default=0)
    return "Int64" if low >= -(2**63) and high < 2**63 else "UInt64" if low >= 0 and high < 2**64 else None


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
    rounded = next((label for label, value in values.items() if float(value) != value), None)
    if rounded is not None and _integers(values.values()) is None:
        warn(f"column {name!r} stays text, as {rounded!r} would be rounded as a number. List it in text=.")
        return False
    return True


def _numbers(column: Entries, values: dict[str, float]) -> Any:
    whole = _integers(values.values())
    complete = len(values) == len(column.labels)
    if whole is None or (not complete and all(abs(value) < numerals.EXACT for value in values.values())):
        return _spread([float(values.get(label, np.nan)) for label in column.labels], column, float)
    exact = [int(values[label]) if label in values else None for label in column.labels]
    return _spread(exact, column, whole.lower() if complete else whole)


def _doubt_spelling(name: str, labels: list[str]) -> None:
    spellings: dict[str, list[str]] = {}
    for label in labels:
        plain = " ".join(unicodedata.normalize("NFKC", label).casefold().rstrip(".").split())
        spellings.setdefault(plain, []).append(label)
    if alike := [" and ".join(map(repr, group)) for group in spellings.values() if len(group) > 1]:
        warn(
            f"in column {name!r}, {listing(alike, 3)} differ only in letter case, spacing or a stop, and stay "
            "separate levels."
        )


def _doubt_text(name: str, labels: list[str]) -> None:
    """Warn of a stray word among numbers, and of a marker of missing values among labels."""
    words = list(islice((label for label in labels if not numerals.is_numeral(label)), 4))
    rest = [label for label in labels if label not in words]
    signs = any(label.strip("+") == "" for label in labels)  # beside "+", a "-" is a result
    marks = [label for label in labels if is_marker(label) and not (signs and label.strip("-–") == "")]
    if words and len(words) <= 3 and rest:
        # Levels such as 0, 1, 2+ are meant as text; a stray word among measurements is not.
        measured = len(rest) > 4 or not all(label.isdigit() for label in rest)
        if measured or marks or any(word.lower() in ("none", "nan") or word.startswith("#") for word in words):
            warn(
                f"column {name!r} stays text because of {listing(map(repr, words))}. Correct that, pass "
                f"na_values={words} if it means missing, or list the column in text=."
            )
    elif marks:
        warn(
            f"column {name!r} has {listing(map(repr, marks))}, which stays a level. Pass na_values={marks[:8]} if it "
            f"means missing, or text={[name]} if it is a label."
        )


def check_counts(columns: dict[str, Any], name: str, markers: Markers, lines: Any, file: str) -> None:
    """Refuse text among the counts of a list of cells, whose every row would else count as one subject."""
    counts = columns[name]
    if not isinstance(counts, Entries):
        return
    missing = {"", *markers.among(counts.labels)}
    numbers = np.array([numerals.is_numeral(label) for label in counts.labels])
    # "3+" is the last level of a variable that is called count.
    words = ~numbers & [label not in missing and not re.fullmatch(r"[0-9]+\+", label) for label in counts.labels]
    if not words.any() or np.count_nonzero(numbers[counts.codes]) < np.count_nonzero(words[counts.codes]):
        return
    others = {n: c.codes if isinstance(c, Entries) else c for n, c in columns.items() if n != name}
    if others and not pd.DataFrame(others).duplicated().any():
        row = int(np.argmax(words[counts.codes]))
        entry = counts.labels[counts.codes[row]]
        raise CatfitError(
            f"line {lines[row]} of {file} has {entry!r} for a count in column {name!r}. Correct it, pass "
            f"na_values={[entry]} if the count is unknown, or text={[name]} if the column holds no counts."
        )
