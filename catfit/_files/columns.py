"""From the entries of a column to numbers or labels."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from catfit._data.counts import USUAL_NAMES
from catfit._errors import CatfitError, warn
from catfit._files import numerals
from catfit._files.doubts import doubt_spelling, doubt_text
from catfit._files.markers import Markers
from catfit._files.sheet import Entries, Sheet
from catfit._files.words import names_counts

_LEADING_ZERO = re.compile(r"[-+−]?0[0-9]")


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
            doubt_spelling(name, labels[name])
            if name not in text:
                doubt_text(name, labels[name])
            kept = set(labels[name])
            converted[name] = _spread([label if label in kept else None for label in column.labels], column)
    return converted


def _spread(values: list[Any], column: Entries, dtype: Any = None) -> Any:
    array = pd.Series(values, dtype=dtype)
    return array.to_numpy().take(column.codes) if isinstance(array.dtype, np.dtype) else array.array.take(column.codes)


def _parsed(column: pd.Series, markers: Markers) -> pd.Series:
    if column.dtype.kind == "O":
        return column.mask(column.isin(markers.written)) if markers.written else column
    if markers.numbers and (missing := column.isin(markers.numbers)).any():
        return (column if column.abs().max() < numerals.EXACT else column.astype("Int64")).mask(missing)
    whole = (
        column.dtype.kind == "f" and not column[:100].mod(1).any() and not column.hasnans and (column % 1 == 0).all()
    )
    return column.astype(np.int64) if whole else column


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
    if rounded is not None and numerals.integer_type(values.values()) is None:
        warn(f"column {name!r} stays text, as {rounded!r} would be rounded as a number. List it in text=.")
        return False
    return True


def _numbers(column: Entries, values: dict[str, float]) -> Any:
    whole = numerals.integer_type(values.values())
    complete = len(values) == len(column.labels)
    if whole is None or (not complete and all(abs(value) < numerals.EXACT for value in values.values())):
        return _spread([float(values.get(label, np.nan)) for label in column.labels], column, float)
    exact = [int(values[label]) if label in values else None for label in column.labels]
    return _spread(exact, column, whole.lower() if complete else whole)
