"""Designs on the cells of a table: their products, and Newton's method."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from catfit import _core
from catfit._compiled.arrays import contiguous, fitted, flat_rows
from catfit._solvers.problems import Axes, Control, Factors, Fitted, TableDesign
from catfit._types import Array

_FEW_CELLS = 2_000  # below this, visiting every cell is quicker than setting up the margins
_ROWS_PER_COLUMN = 16  # terms whose matrices have more rows for each column are far from hierarchical,
_CORNERS_PER_COLUMN = 2  # as is a design that needs more indicators for each column
_PANELS = 16  # a product in place takes a copy of one part in this many of its matrix

_Entries = tuple[Array, Array, Array]
_Kept = TypeVar("_Kept")


def _strides(shape: Sequence[int], axes: Axes) -> list[int]:
    """For each axis of a table, its stride in the margin on ``axes``."""
    strides, size = [0] * len(shape), 1
    for axis in reversed(axes):
        strides[axis], size = size, size * shape[axis]
    return strides


def _once_per_design(compute: Callable[[TableDesign], _Kept]) -> Callable[[TableDesign], _Kept]:
    """Keep a result, which must not refer to its design, for as long as the design lives."""
    known: WeakKeyDictionary[TableDesign, _Kept] = WeakKeyDictionary()
    return lambda design: known[design] if design in known else known.setdefault(design, compute(design))


def _stacked_rows(design: TableDesign) -> tuple[Array, Array, Array, Array, Array]:
    """Each term's strides and first row; and the compressed rows of all terms, one below the other."""
    rows, columns, data = [np.zeros(0, dtype=np.int64)], [np.zeros(0, dtype=np.int64)], [np.zeros(0)]
    bases, width = [0], 0
    for matrix in design.matrices:
        row, column = matrix.nonzero()
        rows.append(row + bases[-1])
        columns.append(column + width)
        data.append(matrix[row, column])
        bases.append(bases[-1] + len(matrix))
        width += matrix.shape[1]
    starts = np.concatenate(rows).searchsorted(np.arange(bases[-1] + 1))
    strides = np.array([_strides(design.shape, axes) for axes in design.axes])
    return strides, np.array(bases[:-1], dtype=np.int64), starts, np.concatenate(columns), np.concatenate(data)


_kept_rows = _once_per_design(_stacked_rows)  # for a small table; those of a large one would hold much memory


def table_model(
    design: TableDesign, products: Sequence[Factors] = (), extra: int = 0, owners: Array | None = None
) -> _core.TableModel:
    rows, width = (_kept_rows if design.cells < _FEW_CELLS else _stacked_rows)(design), design.width
    first = np.full(design.shape if products else 0, width)
    places = [np.array([(first + index).ravel() for index in p]) for p in products]
    return _core.TableModel(design.shape, *rows, width, places, width + extra, owners)


def _differences(matrix: Array, sizes: tuple[int, ...]) -> _Entries | None:
    """A term's columns in indicators: the levels, the column and the value of each entry."""
    if not np.array_equal(matrix, np.rint(matrix)):  # integers keep the rank of a 0/1 weighting exact
        return None
    differences = matrix.reshape(*sizes, matrix.shape[1]).copy()
    for axis in range(len(sizes)):
        along = differences.swapaxes(0, axis)
        along[1:] -= along[0].copy()
    places = np.argwhere(differences)
    return places[:, :-1], places[:, -1], differences[tuple(places.T)]


@_once_per_design
def _corners(design: TableDesign) -> tuple[Array, sparse.csr_array | None] | None:
    """The design as X = I C, where I has indicators of levels other than the first and of their products.

    Returns each indicator's cell, and C unless the columns are the indicators themselves; or None unless the model
    is close to hierarchical, with few of them.
    """
    if design.cells < _FEW_CELLS or sum(map(len, design.matrices)) > _ROWS_PER_COLUMN * design.width:
        return None
    strides = _strides(design.shape, tuple(range(len(design.shape))))
    cells, columns, data, width = [], [], [], 0
    alike: dict[tuple[tuple[int, ...], bytes], _Entries | None] = {}  # most terms repeat the matrix of an earlier one
    for axes, matrix in zip(design.axes, design.matrices):
        sizes = tuple(design.shape[axis] for axis in axes)
        if (key := (sizes, matrix.tobytes())) not in alike:
            alike[key] = _differences(matrix, sizes)
        if (found := alike[key]) is None:
            return None
        levels, column, values = found
        cells.append(levels @ np.array([strides[axis] for axis in axes], dtype=np.int64))
        columns.append(column + width)
        data.append(values)
        width += matrix.shape[1]
    corners, row = np.unique(np.concatenate(cells), return_inverse=True)
    if not 0 < len(corners) <= _CORNERS_PER_COLUMN * width:
        return None
    column, entries = np.concatenate(columns), np.concatenate(data)
    if np.array_equal(np.sort(column), np.arange(width)) and np.all(entries == 1):
        return corners[row[np.argsort(column)]], None
    return corners, sparse.csr_array((entries, (column, row)), (width, len(corners)))


def _totalled(table: Array, shape: Sequence[int]) -> Array:
    totals = np.array(table, dtype=float, order="C").reshape(-1)
    _core.total_first_levels(totals, shape)
    return totals


def _both_sides(Ct: sparse.csr_array, P: Array) -> Array:
    """C'PC for a symmetric P. With a square C, as in any hierarchical model, it takes the place of P."""
    if Ct.shape[0] != Ct.shape[1]:
        return np.asarray(Ct @ (Ct @ P).T)
    for side in (P, P.T):
        for panel in np.array_split(side, _PANELS, axis=1):
            panel[:] = Ct @ panel
    return P


def information(design: TableDesign, weights: Array) -> Array:
    """For a hierarchical model every entry follows from margins of the weights, at a few passes in all."""
    if (found := _corners(design)) is None:
        return table_model(design).gram(contiguous(weights).reshape(-1))
    corners, Ct = found
    strides = _strides(design.shape, tuple(range(len(design.shape))))
    places = np.column_stack(np.unravel_index(corners, design.shape)) * strides
    products = _core.corner_products(_totalled(weights, design.shape), places)
    return products if Ct is None else _both_sides(Ct, products)


def cross(design: TableDesign, tables: Array) -> Array:
    if (found := _corners(design)) is None:
        return table_model(design).cross(flat_rows(tables))
    corners, Ct = found
    sums = np.array([_totalled(table, design.shape)[corners] for table in tables])
    return sums if Ct is None else np.asarray(Ct @ sums.T).T


def variances(design: TableDesign, cov: Array) -> Array:
    return table_model(design).variances(contiguous(cov))


def invert(matrix: Array, tol: Any, overwrite: bool = False, blocks: Array | None = None) -> tuple[Array, Array]:
    floor = contiguous(tol * np.diag(matrix))
    if blocks is not None:
        factor = _core.Cholesky(len(matrix), blocks)
        kept = factor.of(contiguous(matrix), floor)
        return factor.inverse(), kept
    matrix = contiguous(matrix) if overwrite else np.array(matrix, dtype=float, order="C")
    return matrix, _core.invert_in_place(matrix, floor)


def goodness(n: Array, m: Array) -> tuple[Array, Array]:
    G2, X2 = _core.goodness(flat_rows(n), flat_rows(m)).T
    return np.maximum(G2, 0), X2


def poisson(tables: Array, design: TableDesign, offset: Array, control: Control) -> Fitted:
    beta = np.zeros((len(tables), design.width))
    counts, ends = table_model(design).fit(flat_rows(tables), offset, beta, *control)
    return fitted(counts.reshape(tables.shape), ends)


def linear_predictor(design: TableDesign, theta: Array) -> Array:
    total, start = np.zeros(design.shape), 0
    for axes, matrix in zip(design.axes, design.matrices):
        margin = matrix @ theta[start : (start := start + matrix.shape[1])]
        total += margin.reshape([size if axis in axes else 1 for axis, size in enumerate(design.shape)])
    return total
