"""Rows of totals in a list of cells or subjects, which would count every subject twice."""

from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from catfit._data.counts import is_total
from catfit._errors import listing, warn
from catfit._files import numerals
from catfit._files.sheet import Entries
from catfit._files.words import hints_total, names_counts, says_total
from catfit._types import Array

_MOST_CELLS = 500_000  # a larger file is searched only if few of its rows are called totals
_FEW = 0.01  # the share of rows that tells totals in such a file from a level with such a name
_MOST_KINDS = 64  # all the margins of six variables; more patterns of such words are answers to a survey
_MISTYPED = 0.1  # the relative gap that tells totals with a slip from a level with such a name
_ROUNDING = 1e-6  # the relative gap that tells a rounded sum of fractional counts from another number


def find_totals(columns: dict[str, Any], lines: Array, file: str) -> Array | None:
    """The rows that are called totals and are the sums of others. Where only one of the two holds, a warning."""
    coded = {name: column for name, column in columns.items() if isinstance(column, Entries)}
    said = _rows(coded, says_total)
    if large := len(lines) * len(columns) > _MOST_CELLS:
        said = {name: rows for name, rows in said.items() if np.count_nonzero(rows) < _FEW * len(lines)}
    if not said and (large or not any(map(names_counts, columns))):
        return None
    keys = pd.DataFrame({name: c.codes if name in coded else pd.factorize(c)[0] for name, c in columns.items()})
    amounts = {name: found for name, column in columns.items() if (found := _amounts(column))}
    counted = [name for name in amounts if names_counts(name)]
    blank = _rows(coded, lambda label: not label)
    # A total shares no identifier with its parts; without a column of counts, that one may be what is summed.
    summable = counted or list(amounts)
    shared = [name for name in columns if name in summable or not keys[name].is_unique]
    totals, labels = np.zeros(len(lines), bool), set()
    for rows, summed in _kinds(said):
        # In another column, such a word is a level unless its rows have been found to be totals.
        parts = ~np.logical_or.reduce([totals, *(said[name] for name in summed)])
        candidates = [parts, ~np.logical_or.reduce(list(said.values()))]
        free = [name for name in shared if name not in summed and not (name in blank and blank[name][rows].all())]
        tests = (
            agree
            for name in summable
            if name in free
            for values in amounts[name]
            for among in candidates
            if counted or _same_sum(values, rows, among)
            for agree in _agreements(keys, _scopes(free, name, amounts), values, rows, among)
        )
        agree = max(tests, key=np.sum, default=np.zeros(1, bool))
        row = np.flatnonzero(rows)[np.argmin(agree)]
        label = coded[summed[0]].labels[coded[summed[0]].codes[row]]
        # "Total remission" or "all" may be a level that equals the others by chance.
        level = (" " in label and not is_total(label)) or (label.lower() == "all" and not rows[-1])
        if agree.all() and level and agree.size == 1 and len(columns) == len(free) + 1:
            continue
        if agree.all():
            totals |= rows
            labels.add(label)
        elif (counted and _nearly(agree, label, amounts[counted[0]][0], rows, parts)) or (
            is_total(label) and _bare_end(said[summed[0]], free, amounts)
        ):
            warn(
                f"line {lines[row]} of {file} reads {label!r} but is not the sum of the others, so such lines were "
                "kept as data. Remove the totals, or pass keep_totals=True if it is a level."
            )
    if totals.any():
        warn(
            f"what {file} calls {listing(map(repr, sorted(labels)))} holds the totals of other lines, and was left "
            f"out: line {listing(lines[totals])}. Pass keep_totals=True if these are data."
        )
    if counted and not large:
        _doubt_levels(keys[~totals], coded, amounts[counted[0]][0][~totals], counted[0], file)
    return totals if totals.any() else None


def _rows(coded: dict[str, Entries], test: Callable[[str], bool]) -> dict[str, Array]:
    """For the columns in which some entry passes a test, its rows."""
    passed = {name: np.array([test(label) for label in column.labels]) for name, column in coded.items()}
    return {name: found[coded[name].codes] for name, found in passed.items() if found.any()}


def _amounts(column: Any) -> list[Array]:
    """The readings of a column that is mostly numbers, with NaN for the rest."""
    if not isinstance(column, Entries):
        return [] if column.dtype.kind == "O" else [column.to_numpy(float)]
    numbers = [label for label in column.labels if numerals.is_numeral(label)]
    found = numerals.readings(numbers).values() if 2 * len(numbers) >= sum(map(bool, column.labels)) > 0 else ()
    return [np.array([float(values.get(label, np.nan)) for label in column.labels])[column.codes] for values in found]


def _kinds(said: dict[str, Array]) -> Iterator[tuple[Array, list[str]]]:
    """The rows that say total in the same columns, and those columns; the fewest columns first."""
    if not said:
        return
    marks = np.column_stack(list(said.values()))
    kinds = np.unique(marks[marks.any(axis=1)], axis=0)
    for kind in sorted(kinds, key=np.sum) if len(kinds) <= _MOST_KINDS else ():
        yield (marks == kind).all(axis=1), [name for name, summed in zip(said, kind) if summed]


def _scopes(free: list[str], measure: str, amounts: dict[str, list[Array]]) -> list[list[str]]:
    """The columns that a total may share with its parts. Those after the counts are often notes or percentages."""
    others = [name for name in free if name != measure]
    before = free[: free.index(measure)] if measure in free else others
    scopes = [scope for names in (others, before) for scope in (names, [n for n in names if n not in amounts])]
    return [list(scope) for scope in dict.fromkeys(map(tuple, scopes))]


def _agreements(
    keys: pd.DataFrame, scopes: list[list[str]], values: Array, rows: Array, parts: Array
) -> Iterator[Array]:
    """For each way to tell the parts of a total, which of the rows equal their sum."""
    groups = [keys.groupby(scope, sort=False).ngroup().to_numpy() if scope else 0 * rows for scope in scopes]
    passed = np.cumsum(~parts)
    for group in (*groups, passed - ~parts, passed):  # the last two: the run of rows above, and that below
        sums = np.bincount(group, np.where(parts, np.nan_to_num(values), 0))[group[rows]]
        sizes = np.bincount(group, parts & (values != 0))[group[rows]]
        # One part that equals a row is a tie between two levels, such as "partial" and "total".
        yield np.isclose(sums, values[rows], rtol=_ROUNDING, atol=0) & (sizes.max() > 1 and sums.any())


def _same_sum(values: Array, rows: Array, parts: Array) -> bool:
    total = np.nansum(values[rows])
    return bool(total and np.isclose(total, np.nansum(values[parts]), rtol=_ROUNDING))


def _nearly(agree: Array, label: str, counts: Array, rows: Array, parts: Array) -> bool:
    """Whether these may be mistyped totals: half of them add up, or they are called so and come close."""
    named = is_total(label) and "total" in label.lower() and np.count_nonzero(parts) >= 2 * np.count_nonzero(rows)
    close = np.isclose(np.nansum(counts[rows]), np.nansum(counts[parts]), rtol=_MISTYPED)
    return bool(2 * np.count_nonzero(agree & (counts[rows] > 0)) >= agree.size or (named and close))


def _bare_end(rows: Array, free: list[str], amounts: Collection[str]) -> bool:
    """Whether these are just the last line, and it has nothing but numbers beside its word."""
    return bool(np.count_nonzero(rows) == 1 < len(rows) and rows[-1] and free and set(free) <= set(amounts))


def _doubt_levels(keys: pd.DataFrame, coded: dict[str, Entries], counts: Array, measure: str, file: str) -> None:
    """Warn of a level under any other name whose counts are the sums of the other levels throughout."""
    counts = np.nan_to_num(counts)
    for name in (name for name in coded if name != measure):
        codes = keys[name].to_numpy()
        margin = np.bincount(codes, counts)
        rows, label = codes == margin.argmax(), coded[name].labels[margin.argmax()]
        if np.count_nonzero(margin) < 3 or not np.isclose(2 * margin.max(), margin.sum()):
            continue
        if not (rows.sum() > 1 or hints_total(label)):
            continue
        scope = [other for other in keys if other not in (name, measure)]
        if next(_agreements(keys, [scope], counts, rows, ~rows)).all() and (hints_total(label) or np.ptp(counts[rows])):
            warn(
                f"in {file}, the counts of {label!r} in column {name!r} equal the sums of the other levels, but were "
                "kept as data. If they are totals, call them 'Total'; if not, pass keep_totals=True."
            )
