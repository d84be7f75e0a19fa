"""Whatever comes with labels is matched by them; only plain arrays go by position."""

from collections.abc import Iterator, Sequence
from itertools import islice, permutations
from typing import Any

import numpy as np
import pandas as pd

from catfit._data.variables import Variable, plain
from catfit._errors import CatfitError, listing
from catfit._types import Array

_MOST_SPELLINGS = 120  # ways to pair the levels of an unnamed index with the columns of labels


def is_labelled(index: pd.Index) -> bool:
    """Whether an index has more than the default numbering."""
    return index.name is not None or not index.equals(pd.RangeIndex(len(index)))


def has_labels(values: Any) -> bool:
    """Whether this is a pandas object with labels on some axis."""
    return isinstance(values, pd.Series | pd.DataFrame) and any(map(is_labelled, values.axes))


def labels_on(values: Any, axis: int = 0) -> pd.Index | None:
    """The labels along one axis of a pandas object, if it has any."""
    index = values.axes[axis] if isinstance(values, pd.Series | pd.DataFrame) else None
    return index if index is not None and is_labelled(index) else None


def flat_labels(values: Any) -> pd.Index | None:
    """The labels of a series, or those of the entries of a frame, row by row."""
    if not isinstance(values, pd.DataFrame) or not has_labels(values):
        return labels_on(values)
    if 1 in values.shape:
        return labels_on(values, int(values.shape[1] > 1))
    return pd.MultiIndex.from_frame(as_labels(values.index).merge(as_labels(values.columns), how="cross"))


def as_labels(labels: Any) -> pd.DataFrame:
    """An index or a list, as a frame with a row of labels for each entry."""
    if isinstance(labels, pd.DataFrame):
        return labels
    index = labels if isinstance(labels, pd.Index) else pd.Index(list(labels), dtype=object, tupleize_cols=False)
    names = [j if name is None else str(name) for j, name in enumerate(index.names)]
    return pd.DataFrame({j: index.get_level_values(j) for j in range(index.nlevels)}).set_axis(names, axis=1)


def spelt(labels: Any, sign: str = "|") -> list[str]:
    """Each row of labels as one text."""
    return [sign.join(str(plain(label)) for label in row) for row in as_labels(labels).to_numpy(dtype=object)]


def order_of(given: pd.Index | None, expected: Any, what: str, *, strict: bool = True) -> Array | slice:
    """Where each expected entry stands among those given. ``expected`` is as for `as_labels`, or None.

    The expected labels in another order are matched. With none of them, the entries go by position. Only some are
    refused, unless not ``strict`` or the expected ones are a default numbering.
    """
    if given is None or expected is None:
        return slice(None)
    strict = strict and not (isinstance(expected, pd.Index) and not is_labelled(expected))
    expected = as_labels(expected)
    if set(expected.columns) < set(given.names):
        given = given.droplevel([name for name in given.names if name not in expected.columns])
    has, near = pd.Index(spelt(given)), None
    for wanted in map(pd.Index, _spellings(given, expected)):
        if has.equals(wanted):
            return slice(None)
        if has.is_unique and len(has) == len(wanted) and has.isin(wanted).all():
            return np.asarray(has.get_indexer(wanted))
        known = has.isin(wanted)
        # A column that repeats cannot name the entries, so a few of its values are chance.
        if near is None and (known.any() if wanted.is_unique or given.names != [None] else known.all()):
            near = wanted
    if near is None or not strict:
        return slice(None)
    faults = {"lacks": near.difference(has, sort=False), "has the unknown": has.difference(near, sort=False)}
    found = " and ".join(f"{fault} {listing(map(repr, own))}" for fault, own in faults.items() if len(own))
    raise CatfitError(
        f"the labels of {what} are not those expected: it {found or 'repeats some'}. Give each of "
        f"{listing(map(repr, near.unique()))} once, or pass a plain array, which goes by position."
    )


def _spellings(given: pd.Index, expected: pd.DataFrame) -> Iterator[list[str]]:
    """The ways in which an index like this one could name the expected entries, likeliest first."""
    names = [name if name is None else str(name) for name in given.names]
    if expected.columns.is_unique and set(names) <= set(expected.columns):
        yield spelt(expected[names])
        return
    for places in islice(permutations(range(expected.shape[1]), given.nlevels), _MOST_SPELLINGS):
        yield spelt(expected.iloc[:, list(places)])
    if given.nlevels < expected.shape[1]:
        yield from (spelt(expected, sign) for sign in "|,")


def aligned(values: Any, expected: Any, what: str, axis: int = 0) -> Any:
    """A pandas object with one axis in the expected order. Anything else stays as it is."""
    order = order_of(labels_on(values, axis), expected, what)
    return values if isinstance(order, slice) else values.take(order, axis=axis % values.ndim)


def aligned_table(values: Any, rows: Variable, columns: Variable, what: str) -> Any:
    """A frame with its rows and columns on the levels of two variables, whichever way round it names them."""
    if isinstance(values, pd.DataFrame) and [values.columns.name, values.index.name] == [rows.name, columns.name]:
        values = values.T
    return aligned(aligned(values, rows.levels, what), columns.levels, what, 1)


def arrange(values: Array, has: Sequence[Variable], wanted: Sequence[Variable], what: str) -> Array:
    """An array on the axes ``has``, with its axes and levels in the order of ``wanted``."""
    names = [axis.name for axis in has]
    if sorted(names) != sorted(axis.name for axis in wanted):
        raise CatfitError(
            f"{what} has the variables {listing(names)}, not {listing(a.name for a in wanted)}. Name them alike."
        )
    order = [names.index(axis.name) for axis in wanted]
    values = values.transpose(order)
    for j, (own, axis) in enumerate(zip((has[k] for k in order), wanted)):
        places = own.locate(axis.levels)
        if not np.array_equal(np.sort(places), np.arange(len(own))):
            raise CatfitError(
                f"{axis.name!r} has the levels {listing(own.levels)} in {what}, but {listing(axis.levels)} are "
                "expected. Label them alike."
            )
        values = values.take(places, axis=j)
    return np.ascontiguousarray(values)


def by_index(values: Any, index: pd.Index, what: str) -> Any:
    """A series on the rows of a frame, which may be only some of its own. Anything else stays as it is."""
    if not isinstance(values, pd.Series) or values.index.equals(index):
        return values
    if not (index.is_unique and values.index.is_unique and index.isin(values.index).all()):
        raise CatfitError(f"the index of {what} does not match. Give it the same labels, or pass its values in order.")
    return values.reindex(index)
