"""Columns of a frame that describe the cells of a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from catfit._data.frames import from_frame
from catfit._data.records import Records
from catfit._data.table import Table, axes_of
from catfit._data.variables import Factor, describe_cell, describe_cells, recode
from catfit._errors import CatfitError, quietly, warn
from catfit._types import Array, Count, Levels

_MOSTLY = 0.5  # where fewer of the other axes' cells have a row, one row in each may be mere sparseness


def _rows(table: Table, data: Any, names: Sequence[str], count: Count, levels: Levels) -> tuple[Records, Array]:
    """The rows that lack no value, and the cell of each."""
    axes = list(table.variables)
    with quietly():  # the table has given the warnings
        rows = from_frame(data, [*axes, *names], categorical=axes, count=count, levels=levels, blanks=True)
    codes = [recode(rows.factor(axis.name), axis, "").codes for axis in axes_of(table)]
    return rows, np.ravel_multi_index(codes, table.counts.shape)


def cell_covariates(table: Table, data: Any, names: Sequence[str], count: Count, levels: Levels) -> Records:
    """A row for every cell. A structural zero borrows the values of another cell, as it is never fitted."""
    if not names:
        return Records({}, table.counts.size)
    rows, cells = _rows(table, data, names, count, levels)
    possible = np.flatnonzero(~table.structural_zeros.ravel()[cells])
    example = np.full(table.counts.size, -1)
    example[cells[possible]] = possible
    if (absent := (example < 0) & ~table.structural_zeros.ravel()).any():
        raise CatfitError(
            f"no row gives the covariates {list(names)} of {describe_cells(axes_of(table), absent)}. List every cell "
            "with its values, even if its count is 0, or declare it in `structural_zeros`."
        )
    for name in names:
        values = column.codes if isinstance(column := rows.columns[name], Factor) else column
        if (varies := values[possible] != values[example[cells[possible]]]).any():
            cell = describe_cell(axes_of(table), cells[possible[varies]][0])
            raise CatfitError(
                f"the covariate {name!r} varies within the cell {cell}. Keep the variables that tell those rows apart "
                "with `variables`, or make it an axis."
            )
    described = Records(rows.select(names).columns, rows.size).take(np.where(example < 0, example.max(), example))
    return described.without_unused_levels(names)


def _single(cells: Array, share: float) -> list[int]:
    """The axes along which no two cells are marked, and one is in at least this share of the lines."""
    sums = {j: cells.sum(axis=j) for j, size in enumerate(cells.shape) if 1 < size < cells.size}
    return [j for j, marked in sums.items() if marked.max() <= 1 and marked.mean() >= share]


def doubt_axes(table: Table, data: Any, count: Count) -> None:
    """Warn of an axis that the others determine in the rows of a frame, as a covariate would be."""
    counts = table.counts
    # With one subject in each cell, it is rather an identifier that determines the rest.
    if np.count_nonzero(counts) > counts.size / 2 or counts.max() <= 1 or not _single(counts > 0, 0):
        return
    listed = np.zeros(counts.size, dtype=bool)
    listed[_rows(table, data, (), count, None)[1]] = True
    if axes := _single(listed.reshape(counts.shape), _MOSTLY):
        name = axes_of(table)[axes[-1]].name
        warn(
            f"{name!r} was taken as an axis of the table, but the other axes determine it, so most cells are "
            f"empty by construction. If it describes the cells, pass covariates=[{name!r}]."
        )
