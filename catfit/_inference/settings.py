"""The variables of a regression, and the values at which a user sets them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from catfit._data.records import Column, Records, beside, crossed, grid
from catfit._data.variables import Factor, Variable, as_list, finite, plain
from catfit._design.coding import CodedTerm, taken_as_factors
from catfit._design.factors import numeric
from catfit._errors import CatfitError, listing, unknown
from catfit._inference.regression import Subjects
from catfit._limits import check_size

Kinds = dict[str, Variable | None]  # the levels of each factor, and None for each number

_MOST_VALUES = 25  # of a number that is named without values


def kinds_of(terms: Sequence[CodedTerm], rows: Records) -> Kinds:
    """A column is a factor if any term takes it as one. They come in the order of the rows' columns."""
    levels = taken_as_factors(factor for term in terms for factor in term.factors)
    used = {name for term in terms for name in term.variables}
    return {name: levels.get(name) for name in rows.columns if name in used}


def names_in(given: Any, kinds: Kinds, option: str) -> list[str]:
    names = [str(name) for name in as_list(given)]
    for name in names:
        if name not in kinds:
            raise unknown(f"predictor (named in `{option}`)", name, kinds)
        if names.count(name) > 1:
            raise CatfitError(f"`{option}` names {name!r} twice. Name it once.")
    return names


def _values(name: str, given: Any, variable: Variable | None, rows: Records) -> Column:
    if given is None and variable is not None:
        return Factor(variable, np.arange(len(variable)))
    if given is None:
        x = np.unique(numeric(name, rows))
        return x if len(x) <= _MOST_VALUES else np.linspace(x[0], x[-1], _MOST_VALUES)
    if isinstance(given, set | frozenset | Mapping) or not (values := [plain(value) for value in as_list(given)]):
        raise CatfitError(f"`at` needs a list of values for {name!r}, or None for its own, not {given!r}.")
    if variable is None:
        codes = finite(values, f"the values of {name!r} in `at`")
    elif any(isinstance(v, list | dict | np.ndarray) for v in values):
        raise CatfitError(f"the values of {name!r} in `at` must be a flat list of its levels.")
    elif (codes := variable.locate(values)).min() < 0:
        raise unknown(f"level of {name!r} in the fit called", values[np.argmin(codes)], variable.levels)
    if codes.ndim != 1 or len(np.unique(codes)) < len(codes):
        raise CatfitError(f"`at` must list each value of {name!r} once, not {listing(values)}.")
    return codes if variable is None else Factor(variable, codes)


def read_at(at: Any, kinds: Kinds, rows: Records) -> Records:
    """A row for each combination of the values, last name fastest."""
    if hasattr(at, "columns"):  # its names would be read, and its values ignored
        raise CatfitError('`at` crosses lists of values, as in {"x": [0, 1]}. For the rows of a frame, use predict.')
    names = names_in(list(at) if isinstance(at, Mapping) else at, kinds, "at")
    given = at.values() if isinstance(at, Mapping) else [None] * len(names)
    columns = {name: _values(name, own, kinds[name], rows) for name, own in zip(names, given)}
    sizes = [len(column.codes if isinstance(column, Factor) else column) for column in columns.values()]
    check_size("cells", math.prod(sizes), "`at` has {} combinations")
    settings = Records({}, 1)
    for (name, column), size in zip(columns.items(), sizes):
        settings = crossed(settings, Records({name: column}, size))
    return settings


def each_row(settings: Records) -> Iterator[Records]:
    return (settings.take(np.array([j])) for j in range(settings.size))


def set_to(rows: Records, setting: Records) -> Records:
    """With the values of a single row in place of their own."""
    return beside(rows, setting.take(np.zeros(rows.size, dtype=np.intp)))


def balanced(subjects: Subjects, kinds: Kinds, apart: Sequence[str]) -> Subjects:
    """One subject at each combination of the factors but those ``apart``, with the numbers at their means."""
    rows, weights, offset = subjects
    cells = grid([v for name, v in kinds.items() if v is not None and name not in apart])
    numbers = [name for name, v in kinds.items() if v is None]
    means = {name: np.full(cells.size, np.average(numeric(name, rows), weights=weights)) for name in numbers}
    filled = set_to(replace(cells, columns=cells.columns | means), rows.select(apart).take(np.zeros(1, dtype=np.intp)))
    offset = None if offset is None else np.full(cells.size, np.average(offset, weights=weights))
    return Subjects(filled, np.ones(cells.size), offset)
