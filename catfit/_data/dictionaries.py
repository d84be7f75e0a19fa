"""The levels of an Arrow dictionary column, whose chunks may each list their own."""

from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import pandas as pd


def categories_of(column: Any) -> pd.CategoricalDtype:
    """The levels of all chunks. They are ordered only if the orders of the chunks leave no choice."""
    lists = list(dict.fromkeys(tuple(chunk.dictionary.drop_null().unique().to_pylist()) for chunk in column.chunks))
    if len(lists) < 2:
        return pd.CategoricalDtype(list(lists[0]) if lists else [], column.type.ordered)
    steps = {step for levels in lists for step in pairwise(levels)}
    sorter = TopologicalSorter[Any]({level: () for levels in lists for level in levels})
    for low, high in steps:
        sorter.add(high, low)
    try:
        order = list(sorter.static_order())
        if steps.issuperset(pairwise(order)):
            return pd.CategoricalDtype(order, column.type.ordered)
    except CycleError:
        pass
    return pd.CategoricalDtype(sorted({level for levels in lists for level in levels}))


def is_mixed(column: Any) -> bool:
    return any(not chunk.dictionary.equals(column.chunk(0).dictionary) for chunk in column.chunks)


def decoded(column: Any) -> Any:
    return column.cast(column.type.value_type)


def to_categorical(column: Any) -> pd.Series:
    return (decoded(column) if is_mixed(column) else column).to_pandas().astype(categories_of(column))
