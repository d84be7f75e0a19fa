"""What the fits of `loglinear` and `rc` share."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse, special

from catfit._data.inputs import is_array
from catfit._data.records import Records, grid
from catfit._data.table import Table, axes_of, make_table, possible_counts, source_of, structural_of
from catfit._data.variables import cell_index, describe_cells, recode
from catfit._design.predictors import new_frame, new_records, require_estimable
from catfit._design.recession import moves, null_space
from catfit._errors import CatfitError, listing, warn
from catfit._models.tables.model import Span, TableModel
from catfit._results.bootstrap import Simulator, sizes_to_draw
from catfit._results.covariance import Sandwich
from catfit._results.estimates import Cells, Estimates
from catfit._results.fit import Facts, subjects
from catfit._results.likelihood import LikelihoodFit
from catfit._solvers import solvers
from catfit._solvers.problems import TableDesign
from catfit._types import Array


@dataclass(frozen=True, eq=False)
class FittedCovariance:
    """The covariance M X C X' M of fitted counts m, without the design X."""

    design: TableDesign
    C: Array
    m: Array
    backend: str

    def diagonal(self) -> Array:
        return np.asarray(self.m**2 * solvers(self.backend).variances(self.design, self.C))

    def through(self, J: Any) -> Sandwich:
        weighted = (J.toarray() if sparse.issparse(J) else J) * self.m
        return Sandwich(self.C, solvers(self.backend).cross(self.design, weighted.reshape(-1, *self.design.shape)))

    def dense(self) -> Array:
        return Sandwich(self.C, self.m[:, None] * self.design.rows(np.arange(self.m.size))).dense()


def observed_counts(table: Table) -> Array:
    n = possible_counts(table)
    if not n.max() > 0:
        raise CatfitError("every count is zero, so there is nothing to fit. Check the data and the count column.")
    return n


def inestimable(model: TableModel, support: Array | None) -> Array:
    """Which parameters the cells that remain do not determine, although all possible cells would."""
    if support is model.possible:
        return np.zeros(len(model.parameters.owners), dtype=bool)
    back = np.eye(model.design.width) if model.columns is None else model.columns.back
    gram = model.gram(support)[np.ix_(model.unaliased, model.unaliased)]
    free = null_space(gram, *solvers(model.backend).invert(gram, 1e-10))
    return np.asarray(moves(back[:, model.unaliased], free).any(axis=1))


def unaliased_parameters(model: TableModel) -> Array:
    return model.unaliased if model.columns is None else model.columns.kept[model.unaliased]


def to_parameters(model: TableModel, kept: Array, rows: Array) -> Array:
    """Rows of coefficients for some columns of the design, as rows for all the model's parameters."""
    full = rows
    if len(kept) < model.design.width:
        full = np.zeros((len(rows), model.design.width))
        full[:, kept] = rows
    return full if model.columns is None else full @ model.columns.back.T


def structure_notes(model: TableModel, support: Array | None) -> list[str]:
    """Warn of aliased terms, and of cells that sampling zeros force to zero."""
    notes = []
    if model.closure is None:  # a hierarchical model has no surprises, and may be too large to name
        notes = model.parameters.aliasing(unaliased_parameters(model), expected=model.possible is not None)
    if support is None or support is model.possible:
        return notes
    lost = ~support if model.possible is None else model.possible & ~support
    names = "some parameters"
    if not model.saturated or model.nominal.rank <= 1000:
        names = listing(np.array(model.parameters.names)[inestimable(model, support)])
    return [
        *notes,
        warn(
            f"sampling zeros leave no finite estimate. The cells {describe_cells(model.axes, lost)} are fitted as "
            f"zero, and {names} cannot be estimated. The other cells are fitted as usual, and df comes from them alone."
        ),
    ]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OfTable(LikelihoodFit):
    """A Poisson model of the cells of a table."""

    _model: TableModel
    _table: Table
    _fitted: Array
    _support: Array | None
    _span: Span

    _untested: ClassVar[tuple[str, ...]] = ("Intercept",)

    @property
    @abstractmethod
    def _covariance(self) -> FittedCovariance: ...

    @property
    def _cells(self) -> tuple[Array, Array]:
        return possible_counts(self._table).reshape(-1), self._fitted.reshape(-1)

    @property
    def df_resid(self) -> int:
        """The cells fitted as positive, less the rank of the model on them."""
        return int(self._fitted.size if self._support is None else self._support.sum()) - self._span.rank

    @cached_property
    def llf(self) -> float:
        n = self._cells[0]
        return float(np.sum(special.xlogy(n, n) - n - special.gammaln(n + 1))) - self.deviance / 2

    @property
    def fittedvalues(self) -> Table:
        """The fitted counts."""
        return make_table(self._fitted, axes_of(self._table), structural_of(self._table), "fitted counts", self)

    def _label_cells(self, values: Array) -> pd.Series:
        return pd.Series(values, cell_index(self._model.axes), name="residual")

    def _null(self) -> Array:
        null = self._model.null
        return np.pad(null, ((0, len(self._solution[0]) - len(null)), (0, 0)))

    def _residual_variances(self) -> Array:
        return np.asarray(self._cells[1] - self._covariance.diagonal())

    def predict(self, new: Any = None) -> Estimates:
        axes, m = self._model.axes, self._cells[1]
        if new is None:
            return self._estimates(m, self._covariance, grid(axes).to_frame(), Cells(Records({}, 1), axes, counts=True))
        if self._model.columns is not None and (is_array(new) or not set(self._table.variables) <= set(new_frame(new))):
            return self._at_design_rows(new)
        rows = new_records(new, [axis.name for axis in axes])
        codes = [recode(rows.factor(axis.name), axis, "Use a level of the table.").codes for axis in axes]
        cells, cov = np.ravel_multi_index(codes, self._model.shape), self._covariance
        return self._estimates(m[cells], Sandwich(cov.C, m[cells, None] * cov.design.rows(cells)), rows.to_frame())

    def _at_design_rows(self, new: Any) -> Estimates:
        rows, (beta, cov) = self._model.predictors.at(new), self._solution
        if self._model.offset is not None:
            raise CatfitError("new rows of the design have no offset. Predict cells of the table, by their levels.")
        require_estimable(X := rows.matrix(), self._model.null)
        self.estimates._require_finite(np.asarray(X.any(axis=0)) & ~self._aliased())
        m = np.exp(X @ np.nan_to_num(beta))
        return self._estimates(m, Sandwich(cov, m[:, None] * X), rows.labels())

    def _draws(self, fit: Callable[[Array], tuple[Array, Array]]) -> Simulator:
        total, m = sizes_to_draw(self.nobs), self._cells[1]
        positive = np.flatnonzero(m)  # rounding must not put the last subject into an impossible cell

        def draw(rng: np.random.Generator, size: int) -> Array:
            stack = np.zeros((size, m.size))
            stack[:, positive] = rng.multinomial(total, m[positive] / m.sum(), size)
            return stack.reshape(size, *self._model.shape)

        return Simulator(m.size, draw, fit)

    def _facts(self) -> Facts:
        model = self._model
        cells = " × ".join(f"{axis.name} ({len(axis)})" for axis in model.axes)
        if model.possible is not None:
            cells += f"; {int(np.sum(~model.possible)):,} structural zeros"
        return [("Table", cells), subjects(self.nobs, source_of(self._table)), *self._likelihood_facts()]
