"""The rows and columns of a printed cross-tabulation that hold totals."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from catfit._data.counts import is_total
from catfit._errors import CatfitError, listing, warn
from catfit._files.words import hints_total, says_total
from catfit._types import Array

_ROUNDED = 0.05  # by which each printed fractional count may be off
_TELLING = 4  # so many different sums that all agree are no coincidence
Groups = dict[tuple[int, ...], dict[tuple[str, ...], list[int]]]  # rows by their labels at some positions


class Side(NamedTuple):
    """The rows of a table or its columns: what they are called, their labels, and their places for messages."""

    kind: str
    labels: list[list[str]]
    places: list[str]

    def quote(self, chosen: list[int]) -> str:
        return f"{self.kind} {listing(dict.fromkeys(repr(' '.join(filter(None, self.labels[i]))) for i in chosen))}"


def _agree(total: Array, parts: Array) -> Array:
    """Printed fractions may be rounded, but whole numbers must add up."""
    slack = 0 if np.all(np.nan_to_num(parts) % 1 == 0) else _ROUNDED * len(parts)
    return np.asarray(np.isnan(total) | (np.abs(total - np.nansum(parts, axis=0)) <= slack))


def _scopes(i: int, labels: list[list[str]], counted: set[int], groups: Groups) -> Iterator[list[int]]:
    """What a total may sum: those with its other labels, the run before it, the run after it, or all."""
    shared = tuple(k for k, label in enumerate(labels[i]) if label and not says_total(label))
    if shared not in groups:
        groups[shared] = _grouped(labels, sorted(counted), shared)
    yield groups[shared].get(tuple(labels[i][k] for k in shared), [])
    for step in (-1, 1):
        end = i + step
        while end in counted:
            end += step
        yield list(range(i + step, end, step))
    yield list(counted)


def _grouped(labels: list[list[str]], rows: list[int], by: Sequence[int]) -> dict[tuple[str, ...], list[int]]:
    groups = defaultdict(list)
    for i in rows:
        groups[tuple(labels[i][k] for k in by)].append(i)
    return groups


def _named_totals(counts: Array, side: Side, other: Side) -> list[int]:
    """Those that are called totals, or lack their last label, and add up. A plain "Total" must."""
    labels = side.labels
    called = [i for i, own in enumerate(labels) if any(map(says_total, own)) or not own[-1]]
    while True:
        counted = set(range(len(labels))) - set(called)
        groups: Groups = {}
        levels: list[int] = []
        wrong: list[int] = []
        for i in called:
            strict = any(is_total(label) or re.fullmatch(r"sub-? ?totals?", label.lower()) for label in labels[i])
            scopes = (scope for scope in _scopes(i, labels, counted, groups) if strict or len(scope) > 1)
            if not any(_agree(counts[i], counts[scope]).all() for scope in scopes):
                (wrong if strict else levels).append(i)
        if not levels:
            break
        # Such as "total remission", which may be a part of the others. So those are tried again.
        likely = [i for i in levels if len(" ".join(labels[i]).split()) > len(labels[i])] or levels
        called = sorted(set(called) - set(likely))
    for i in wrong[:1]:
        parts = counts[next(filter(None, _scopes(i, labels, counted, groups)), [])]
        j = int(np.argmin(_agree(counts[i], parts)))
        place = other.places[j] if side.kind == "column" else f"{other.places[j]} on {side.places[i]}"
        raise CatfitError(
            f"the total of {place} is {counts[i, j]:,.10g}, but its counts add up to {np.nansum(parts[:, j]):,.10g}. "
            "Correct the table, or pass keep_totals=True if that label is a level."
        )
    return called


def _sums(counts: Array, labels: list[list[str]], kept: list[int]) -> Iterator[list[int]]:
    """The levels that equal the sums of the other levels wherever they occur, and a row that is the sum of all."""
    sizes = np.nansum(counts, axis=1)
    for k in range(len(labels[0]) if len(labels[0]) > 1 else 0):
        groups = _grouped(labels, kept, [other for other in range(len(labels[0])) if other != k])
        found = [_sum_among(counts, sizes, group) for group in groups.values() if len(group) > 1]
        sums = [i for i in found if i is not None]
        names = {labels[i][k] for i in sums}
        if len(sums) == len(found) > 1 and (len(names) == 1 or all(map(hints_total, names))):
            yield sums
    if (last := _sum_among(counts, sizes, kept)) is not None:
        yield [last]


def _sum_among(counts: Array, sizes: Array, group: list[int]) -> int | None:
    largest = max(group[::-1], key=sizes.__getitem__, default=0)
    others = [i for i in group if i != largest]
    fits = np.count_nonzero(sizes[others]) > 1 and _agree(counts[largest], counts[others]).all()
    return largest if fits else None


def without_totals(counts: Array, rows: Side, columns: Side) -> tuple[list[int], list[int]]:
    """The rows and the columns that hold counts, once those that hold totals have been checked."""
    sides = [(counts, rows), (counts.T, columns)]
    totals = [_named_totals(counts.T, columns, rows), _named_totals(counts, rows, columns)][::-1]
    named = [bool(found) for found in totals]
    lone: list[list[int]] = [[], []]
    for axis, (whole, side) in enumerate(sides):
        values = np.delete(whole, totals[1 - axis], axis=1)
        while True:
            kept = sorted(set(range(len(values))) - set(totals[axis]))
            found = next(_sums(values, side.labels, kept), [])
            hinted = any(hints_total(label) for i in found for label in side.labels[i])
            if len(found) < 2 or not (hinted or len(np.unique(values[found])) >= _TELLING):
                break
            totals[axis] += found
        lone[axis] = [] if named[axis] and not hinted else found
    for axis, (values, side) in enumerate(sides):
        hinted = any(hints_total(label) for i in lone[axis] for label in side.labels[i])
        if lone[axis] and (lone[1 - axis] or totals[1 - axis]):
            totals[axis] += lone[axis]
        elif lone[axis] and (hinted or lone[axis][-1] in (0, len(values) - 1)):
            warn(
                f"{side.quote(lone[axis])} equals the sum of the others but was counted. If it is a total, call it "
                "'Total'; if not, pass keep_totals=True."
            )
    guessed = [
        side.quote(found)
        for (_, side), own in zip(sides, totals)
        if (found := [i for i in sorted(own) if not any(map(is_total, side.labels[i]))])
    ]
    if guessed:
        warn(
            f"{' and '.join(guessed)} equal the sums of others, and were taken as totals. Pass keep_totals=True if "
            "they hold counts."
        )
    kept_rows, kept_columns = (sorted(set(range(len(values))) - set(own)) for (values, _), own in zip(sides, totals))
    return kept_rows, kept_columns
