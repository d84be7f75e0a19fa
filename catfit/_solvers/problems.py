"""What goes to a solver and what comes back: arrays only, with no labels."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from catfit._errors import CatfitError, fraction, whole_number
from catfit._lazy import cached_property
from catfit._types import Array

Axes = tuple[int, ...]
Design = Any  # rows × columns: an array or, on the compiled path, a `Coded`
Factors = tuple[Array, ...]  # of a product: for each, the place in θ of every cell's value, to broadcast to the table


class Step(NamedTuple):
    """One link of a response function.

    ``linear`` has a matrix, ``shift`` a vector, ``log`` and ``exp`` nothing, and ``custom`` an object
    with ``size``, ``value(x)``, ``jacobian(x)`` and ``hessian(x, weights)``.
    """

    kind: str
    value: Any = None


class Samples(NamedTuple):
    """Rows of counts that share a response function of ``q`` values.

    A row is one population, or several end to end if the function crosses them; ``sizes`` has their lengths.
    """

    counts: Array
    sizes: tuple[int, ...]
    steps: tuple[Step, ...]
    q: int

    def totals(self) -> Array:
        """For each cell, the size of its population."""
        return np.repeat(np.add.reduceat(self.counts, np.cumsum([0, *self.sizes[:-1]]), axis=1), self.sizes, axis=1)


class LinearDesign(NamedTuple):
    """The design X without its repeats: each row of Z serves ``copies`` successive functions.

    Each of these has its own copy of the coefficients. Functions run group by group, then row by row.
    """

    Z: Design
    copies: int


class Restriction(NamedTuple):
    """Changes to a `LinearDesign` that keep its structure.

    The parameters keep their values in ``fixed``, unless those are NaN. Each group has a ``mixing`` matrix N or None;
    with N, the model for a population's functions is N times its rows of Xβ.
    """

    fixed: Array
    mixing: Sequence[Array | None]


class Control(NamedTuple):
    """When to stop iterating."""

    tol: float
    max_iter: int


def control(tol: Real | float, max_iter: int | None, usual: int) -> Control:
    most = usual if max_iter is None else min(whole_number("max_iter", max_iter), 2**31)
    return Control(fraction("tol", tol), most)


class Progress(NamedTuple):
    """How an iteration ended; ``gap`` is the size of the step or discrepancy that remained."""

    converged: bool
    n_iter: int
    gap: float


EXACT = Progress(True, 0, 0.0)  # of a solution that needs no iteration


class Linear(NamedTuple):
    """A weighted least squares fit."""

    beta: Array
    cov: Array
    chi2: float


class Constrained(NamedTuple):
    """A maximum of the likelihood under F(π) = Xβ; ``pi`` is shaped like each group's counts."""

    pi: list[Array]
    beta: Array
    cov: Array
    progress: Progress


class Degenerate(CatfitError):
    """A function is undefined, or has no variance of its own. The model words this in the user's labels."""

    def __init__(self, undefined: bool, group: int, row: int, function: int) -> None:
        super().__init__(undefined, group, row, function)
        self.undefined, self.group, self.row, self.function = undefined, group, row, function


@dataclass(frozen=True, eq=False)
class TableDesign:
    """A design on the cells of a table, as a small matrix for each term: cells of its axes × columns.

    The matrices are built on first use, as IPF does not need them. Axes are in rising order.
    """

    shape: tuple[int, ...]
    axes: tuple[Axes, ...]
    build: Callable[[], Sequence[Array]]

    @cached_property
    def matrices(self) -> Sequence[Array]:
        return self.build()

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    @property
    def width(self) -> int:
        return sum(matrix.shape[1] for matrix in self.matrices)

    @property
    def sizes(self) -> Array:
        """The largest entry of each column."""
        return np.concatenate([np.zeros(0), *(np.abs(matrix).max(axis=0) for matrix in self.matrices)])

    def rows(self, cells: Array) -> Array:
        """The rows of the design for some cells."""
        index = np.unravel_index(cells, self.shape)
        blocks = [
            matrix[np.ravel_multi_index([index[a] for a in axes], [self.shape[a] for a in axes]) if axes else 0 * cells]
            for axes, matrix in zip(self.axes, self.matrices)
        ]
        return np.hstack([np.empty((len(cells), 0)), *blocks])

    def columns(self, kept: Array) -> "TableDesign":
        """The design with only some columns."""
        if len(kept) == self.width:
            return self
        starts = np.cumsum([0, *(matrix.shape[1] for matrix in self.matrices)])
        parts = [m[:, kept[(kept >= a) & (kept < b)] - a] for m, a, b in zip(self.matrices, starts, starts[1:])]
        return TableDesign(self.shape, self.axes, parts.copy)


class Product(NamedTuple):
    """A term φ μ_i ν_j: its two axes, and where φ, μ and ν start among the multiplicative parameters."""

    row_axis: int
    column_axis: int
    phi: int
    mu: int
    nu: int

    def factors(self, shape: Sequence[int]) -> Factors:
        level = np.indices(shape, sparse=True)
        return np.full([1] * len(shape), self.phi), self.mu + level[self.row_axis], self.nu + level[self.column_axis]


class Blocks(NamedTuple):
    """A design of any rank, ``whole``, and the same in parts: all indicators of some margins, and other terms.

    The margins that have ``axis`` give each layer parameters of its own. There is at least one.
    """

    whole: TableDesign
    axis: int
    margins: Sequence[Axes]
    rest: TableDesign


class Fitted(NamedTuple):
    """The fits of a stack of tables, each of these with an entry a table."""

    counts: Array
    converged: Array
    n_iter: Array
    gap: Array

    def progress(self) -> Progress:
        return Progress(bool(self.converged[0]), int(self.n_iter[0]), float(self.gap[0]))


class Choices(NamedTuple):
    """Observations of one response with levels 0..q, whose q linear predictors depend on the rows of Z.

    Each predictor has its own coefficients for the first ``own`` columns, and shares those of the others.
    Parameters run predictor by predictor, then the shared ones. ``family`` says what the predictors are:
    ``baseline`` log(π_j / π_0), ``adjacent`` log(π_j / π_(j-1)), ``continuation`` log(π_j / P(Y < j)),
    or ``cumulative``, with P(Y < j) = G(-η_j) for the mixture G of the ``links``. A row's ``offset`` is added to all.
    """

    Z: Design
    y: Array
    weights: Array
    q: int
    own: int
    family: str
    links: dict[str, float]
    offset: Array | None = None

    def take(self, rows: Array | slice) -> "Choices":
        offset = None if self.offset is None else self.offset[rows]
        Z = np.asfortranarray(self.Z[rows]) if isinstance(self.Z, np.ndarray) else self.Z[rows]
        return self._replace(Z=Z, y=self.y[rows], weights=self.weights[rows], offset=offset)


class Counts(NamedTuple):
    """A table of Poisson counts with log m = offset + Xθ, for X of full rank. An offset of -inf omits a cell."""

    table: Array
    design: TableDesign
    offset: Array


class Point(NamedTuple):
    """A log-likelihood and its derivatives. Where the model has no meaning the value is -inf, and the rest is void."""

    value: float
    gradient: Array
    information: Array


class Surface(NamedTuple):
    """A log-likelihood, up to a constant. Unless ``exact``, the information is only close to its curvature.

    A step s changes the linear predictors by a mean square of s' metric s.
    """

    at: Callable[[Array], Point]
    metric: Array
    exact: bool


class Likelihood(NamedTuple):
    """A log-likelihood with its derivatives, at the end of an iteration."""

    theta: Array
    llf: float
    score: Array
    information: Array
    progress: Progress
