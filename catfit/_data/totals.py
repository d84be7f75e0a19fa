"""Rows of totals that stand among the cells of a frame or a labelled series."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd

from catfit._data.counts import is_total
from catfit._types import Array


def find_totals(labels: pd.DataFrame, counts: Array) -> tuple[str, str] | None:
    """A column and its label whose rows hold the sums of the other rows, if there is one."""
    texts = {name: _texts(column) for name, column in labels.items()}
    counts = np.nan_to_num(counts)
    words = {name: found for name, own in texts.items() if (found := [text for text in own if is_total(text)])}
    if sums := [rows for rows, hold in _marked(labels, counts, words) if hold]:
        return next((str(name), label) for name in words if (label := labels[name].iloc[sums[0][0]]) in words[name])
    # Under any other name, totals are known by being the one label that several variables share.
    shared = [text for text, times in Counter(text for own in texts.values() for text in own).items() if times > 1]
    if len(shared) == 1:
        marks = {name: shared for name, own in texts.items() if shared[0] in own}
        if len(found_sums := _marked(labels, counts, marks)) > 2 and all(hold for _, hold in found_sums):
            return str(next(iter(marks))), shared[0]
    return None


def _texts(column: pd.Series) -> list[str]:
    if column.dtype.kind in "biufmM":
        return []
    try:
        return [label for label in column.unique() if isinstance(label, str) and label]
    except TypeError:  # it holds lists or the like
        return []


def _marked(labels: pd.DataFrame, counts: Array, marks: Mapping[str, list[str]]) -> list[tuple[Array, bool]]:
    """The rows that are marked in the same columns, and whether they are the totals of the unmarked ones."""
    if not marks:
        return []
    marked = np.column_stack([labels[name].isin(own) for name, own in marks.items()])
    plain = np.flatnonzero(~marked.any(axis=1))
    found = []
    for pattern in np.unique(marked[marked.any(axis=1)], axis=0):
        rows = np.flatnonzero((marked == pattern).all(axis=1))
        # With a single other level, equal counts are as likely a balanced design.
        several = any(labels[name].iloc[plain].nunique() > 1 for name, has in zip(marks, pattern) if has)
        found.append((rows, several and _sums(labels, counts, rows, plain)))
    return found


def _sums(labels: pd.DataFrame, counts: Array, rows: Array, plain: Array) -> bool:
    """Whether two sets of rows have the same total, and the same margin in every column whose labels they share."""
    if not counts[rows].any() or not np.isclose(counts[rows].sum(), counts[plain].sum()):
        return False
    for _, column in labels.items():
        codes, found = pd.factorize(column.astype(str))
        if codes[rows].min() >= 0 and np.isin(codes[rows], codes[plain]).all():
            marked, others = (np.bincount(codes[own] + 1, counts[own], len(found) + 1) for own in (rows, plain))
            if not np.allclose(marked, others):
                return False
    return True
