"""Frames that hold their responses in another way than a column each, and how they become ordinary records."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from catfit._data.counts import MOST
from catfit._data.doubts import MOST_CELL_ROWS, doubt_totals
from catfit._data.frames import coded, complete, listed_in
from catfit._data.records import Records
from catfit._data.sources import Source, cells_of, column_names, first_rows, weights_of
from catfit._data.variables import plain
from catfit._errors import CatfitError, listing
from catfit._types import Array, Count, Levels


@dataclass(frozen=True)
class Rules:
    """How to read some columns; see `frames.from_frame`."""

    categorical: Collection[str] | None
    count: Count
    levels: Levels
    missing: str
    incomplete: Collection[str] = ()


class Shape(ABC):
    """A way to read a frame. The records keep it, so that `refit` can read another frame alike."""

    @property
    @abstractmethod
    def needs(self) -> Sequence[str]:
        """The columns by which a frame of this shape is known."""

    @property
    @abstractmethod
    def option(self) -> str:
        """How the user asked for it."""

    @abstractmethod
    def read(self, data: Any, names: Sequence[str], rules: Rules) -> Records:
        """The named variables, with a row for each subject or cell."""

    @abstractmethod
    def read_again(self, data: Any, names: Sequence[str]) -> Records:
        """The columns ``names`` that `read` gave, from other data."""


@dataclass(frozen=True)
class CountColumns(Shape):
    """A response whose counts stand in a column for each level."""

    response: str
    columns: tuple[str, ...]

    @property
    def needs(self) -> Sequence[str]:
        return self.columns

    @property
    def option(self) -> str:
        return "counts()"

    def read(self, data: Any, names: Sequence[str], rules: Rules) -> Records:
        if rules.count is not None and rules.count is not False:
            raise CatfitError(f"counts() names the columns of counts, so count={rules.count!r} has none. Leave it out.")
        others = [name for name in names if name != self.response]
        if both := [name for name in others if name in self.columns]:
            raise CatfitError(f"{both[0]!r} is both a column of counts() and a variable. Take it out of one.")
        frame, _ = cells_of(data, others, self.columns)
        stacked, counts = self._stacked(frame, others)
        available = [*column_names(data), self.response]
        source = Source(stacked, names, None, f"the sum of columns {listing(map(repr, self.columns))}", available)
        records = replace(coded(source, rules.categorical, rules.levels), weights=counts, order=tuple(names))
        if (wrong := np.flatnonzero(~((counts >= 0) & (counts < MOST)))).size:
            value, column = counts[wrong[0]], self.columns[wrong[0] % len(self.columns)]
            place = f" at {records.select(others).describe(wrong[0])}" if others else ""
            problem = "is missing. Write 0 if nobody was seen" if np.isnan(value) else f"is {value:g}. Correct it"
            raise CatfitError(f"counts must be non-negative and finite, but that in {column!r}{place} {problem}.")
        self._doubt(data, listed_in(rules.levels))
        return replace(complete(records, rules.missing, rules.incomplete), shape=self)

    def read_again(self, data: Any, names: Sequence[str]) -> Records:
        return self.read(data, names, Rules(None, None, None, "drop", names))

    def _stacked(self, frame: pd.DataFrame, others: Sequence[str]) -> tuple[pd.DataFrame, Array]:
        """Each row once for every level, and its counts."""
        rows, codes = np.divmod(np.arange(len(frame) * len(self.columns)), len(self.columns))
        stacked = frame[list(others)].take(rows).reset_index(drop=True)
        stacked[self.response] = pd.Categorical.from_codes(codes, _levels(self.columns), ordered=True)
        return stacked, np.column_stack([weights_of(frame[name]) for name in self.columns]).ravel()

    def _doubt(self, data: Any, listed: Collection[str]) -> None:
        first, whole = first_rows(data)
        if whole and len(first) <= MOST_CELL_ROWS:
            others = [name for name in dict.fromkeys(first) if name not in (*self.columns, self.response)]
            doubt_totals(*self._stacked(first, others), listed)


def _levels(columns: Sequence[str]) -> Sequence[Any]:
    """Columns that are all called by numbers give numeric levels, which are their own scores."""
    numbers = [plain(number) for number in pd.to_numeric(pd.Series(columns), errors="coerce")]
    return numbers if [str(number) for number in numbers] == list(columns) and np.isfinite(numbers).all() else columns
