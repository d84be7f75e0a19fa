"""Whatever comes with labels is matched by them; only plain arrays go by position."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from catfit._data.variables import Variable
from catfit._errors import CatfitError, listing
from catfit._types import Array


def has_labels(values: Any) -> bool:
    """Whether this is a pandas object with more than the default numbering on some axis."""
    return isinstance(values, pd.Series | pd.DataFrame) and any(
        index.name is not None or not index.equals(pd.RangeIndex(len(index))) for index in values.axes
    )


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
        if set(own.labels) != set(axis.labels):
            raise CatfitError(
                f"{axis.name!r} has the levels {listing(own.levels)} in {what}, but {listing(axis.levels)} are "
                "expected. Label them alike."
            )
        values = values.take(own.locate(axis.labels), axis=j)
    return np.ascontiguousarray(values)


def by_index(values: Any, index: pd.Index, what: str) -> Any:
    """A series in the order of an index with the same labels. Anything else stays as it is."""
    if not isinstance(values, pd.Series) or values.index.equals(index):
        return values
    if not (index.is_unique and values.index.is_unique and index.isin(values.index).all()):
        raise CatfitError(f"the index of {what} does not match. Give it the same labels, or pass its values in order.")
    return values.reindex(index)
