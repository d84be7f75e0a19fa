"""Log-linear models."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from catfit._data.inputs import is_array
from catfit._data.table import possible_counts
from catfit._design.parameters import Parameters
from catfit._design.predictors import new_frame
from catfit._errors import CatfitError
from catfit._inference.bootstrap import COMPILED_BATCH, Simulator
from catfit._inference.covariance import Covariance, Sandwich, checked_inverse
from catfit._inference.estimable import linear
from catfit._inference.quantities import Quantities
from catfit._inference.ridges import Landscape
from catfit._inference.solution import Solution, given
from catfit._lazy import cached_property
from catfit._models.loglinear.poisson import FittedCovariance, PoissonModel
from catfit._solvers import solvers
from catfit._solvers.problems import Control, Counts, Fitted, Progress, TableDesign
from catfit._solvers.products import product
from catfit._types import Array

_CYCLES, _CYCLES_BEFORE_NEWTON, _STEPS = 10_000, 100, 100  # the default limits on the iterations
_MOST_FOR_NEWTON = 2_000  # parameters; with more, even slow IPF is the faster
_UNDERFLOW = 600  # an offset further below the largest than this would start a cell at zero
_DOUBTFUL = 1e-6  # a replicate that fits a cell below this share of the fit's count (or of 1) may have no estimate


@dataclass(frozen=True, eq=False)
class LoglinearModel(PoissonModel):
    """The model of `loglinear`. The counts come first, and the parameters only if somebody asks."""

    title = "Log-linear model"
    remedy = ' conf_int(method="profile") gives limits, and firth=True finite estimates.'

    def _fit_stack(self, stack: Array) -> tuple[Fitted, str]:
        """Fit a stack of tables on the support of this one. Also tells which method gave the result."""
        design, solver = self.design, solvers(self.backend)
        if design.method == "ipf" and design.closure is None:
            raise CatfitError('IPF fits only hierarchical models of plain variables. Use method="newton" or "auto".')
        if design.closure is not None and design.method != "newton":
            may_switch = design.method == "auto" and design.max_iter is None and self.span <= _MOST_FOR_NEWTON
            most = design.max_iter or (_CYCLES_BEFORE_NEWTON if may_switch else _CYCLES)
            start = None
            if self.support is not None or design.offset is not None:
                offset = design.log_offset(self.support)
                start = np.exp(np.maximum(offset - offset.max(), -_UNDERFLOW)) * (offset > -np.inf)
            fitted = solver.ipf(stack, start, design.margins, Control(design.tol, most))
            if len(stack) > 1 or fitted.converged[0] or not may_switch:
                return fitted, "ipf"
        offset, each = design.log_offset(self.support), np.zeros(len(stack))
        if not self.span:
            return Fitted(np.broadcast_to(np.exp(offset), stack.shape).copy(), each == 0, each, each), "newton"
        return solver.poisson(stack, self.spanning(), offset, Control(design.tol, design.max_iter or _STEPS)), "newton"

    @cached_property
    def _fit(self) -> tuple[Fitted, str]:
        return self._fit_stack(possible_counts(self.table)[None])

    @property
    def counts(self) -> Array:
        return np.asarray(self._fit[0].counts[0])

    @property
    def method(self) -> str:
        return self._fit[1]

    @property
    def progress(self) -> Progress:
        return self._fit[0].progress()

    @property
    def parameters(self) -> Parameters:
        return self.design.parameters

    @cached_property
    def inverse(self) -> Array:
        """That of the information."""
        information = solvers(self.backend).information(self.columns, self.counts)
        return checked_inverse(information, self.backend, overwrite=True)

    @cached_property
    def covariance(self) -> FittedCovariance:
        return FittedCovariance(self.columns, self.inverse, self.cells[1], self.backend)

    def jacobian(self, cells: Array) -> Array:
        return self.columns.rows(cells)

    def _padded(self, rows: Array) -> Array:
        """With zeros for the columns that the cells fitted as positive do not need."""
        if len(self.kept) == self.design.blocks.width:
            return rows
        full = np.zeros((len(rows), self.design.blocks.width))
        full[:, self.kept] = rows
        return full

    def _coefficients(self, stack: Array) -> Array:
        """θ for each of a stack of fitted tables: their logarithms lie in the model, so regression is exact."""
        # The logarithms are gone before the covariance is formed, which keeps the peak of memory low.
        return self._padded(product(self._weighted_logs(stack), self.inverse))

    def _weighted_logs(self, stack: Array) -> Array:
        """X'M (log m − offset) for each table."""
        logs = np.log(stack, out=np.zeros(stack.shape), where=stack > 0)
        if self.design.offset is not None:
            logs -= self.design.offset
        logs *= self.counts
        return solvers(self.backend).cross(self.columns, logs)

    @cached_property
    def solution(self) -> Solution:
        design, theta = self.design, self._coefficients(self.counts[None])[0]
        cov = Sandwich(self._padded(self._padded(self.covariance.C).T))
        return Solution(theta, cov, design.back, design.null, design.dropped, self.cone(), progress=self.progress)

    def predict(self, new: Any) -> Quantities:
        """At cells of the table, or at new rows of a design matrix."""
        design = self.design
        columns = () if new is None or is_array(new) else list(new_frame(new))
        if new is None or design.columns is None or set(self.table.variables) <= set(columns):
            return super().predict(new)
        if design.offset is not None:
            raise CatfitError("new rows of the design have no offset. Predict cells of the table, by their levels.")
        rows = design.predictors.at(new)
        return Quantities(given(*self._at(rows.matrix(), np.zeros(1))), None, rows.labels())

    def moved(self, cells: Array, X: Array) -> tuple[Array, Covariance, Array]:
        return self._at(X, self.design.log_offset(self.design.possible).ravel()[cells])

    def _at(self, X: Array, offset: Array) -> tuple[Array, Covariance, Array]:
        logs = linear(self.solution, X)
        with np.errstate(over="ignore", invalid="ignore"):
            m = np.exp(logs.values + offset)
        return m, logs.cov.through(sparse.diags_array(np.where(np.isfinite(m), m, 0))), logs.values == -np.inf

    def _rough(self, table: Array, columns: TableDesign) -> Array:
        """A moderate θ: the weighted regression of log(n + ½) on these columns."""
        solver, possible = solvers(self.backend), ~self.table.structural_zeros
        weights = (table + 1 / 2) * possible
        logs = np.log(table + 1 / 2) - np.where(possible, self.design.log_offset(None), 0)
        return np.linalg.solve(solver.information(columns, weights), solver.cross(columns, (weights * logs)[None])[0])

    def ridges(self) -> Landscape:
        design, table = self.design, possible_counts(self.table)
        own, columns = design.unaliased, design.blocks.columns(design.unaliased)
        surface = solvers(self.backend).surface(
            Counts(table, columns, design.log_offset(design.possible)), self.penalised
        )
        summit = self.solution.theta[own] if self.lost is None else None
        top = -self.misfit / 2 if summit is None else surface.at(summit).value
        return Landscape(surface, own, top, summit, self._rough(table, columns))

    def simulator(self) -> Simulator:
        return self.draws(self._replicates)._replace(batch=COMPILED_BATCH)

    def _replicates(self, stack: Array) -> tuple[Array, Array]:
        """Fit all in one compiled loop; only those whose estimate may not exist take the long way."""
        fitted, _ = self._fit_stack(stack)
        flat, values = fitted.counts.reshape(len(stack), -1), linear(self.solution).values
        statistics = solvers(self.backend).goodness(stack.reshape(flat.shape), flat)[0]
        theta = self._coefficients(fitted.counts)
        parameters = np.where(
            np.isfinite(values), theta if self.design.back is None else theta @ self.design.back.T, values
        )
        doubtful = ~fitted.converged | np.any(flat < _DOUBTFUL * np.minimum(self.cells[1], 1), axis=1)
        parameters[doubtful], statistics[doubtful] = self.refit_each(stack[doubtful])
        return parameters, statistics

    def shortfall(self) -> str:
        return super().shortfall() + ' Or try method="newton".' * (self.method == "ipf")

    def remarks(self) -> list[str]:
        notes = super().remarks()
        if self.design.closure is not None:
            notes += self.parameters.aliasing(np.flatnonzero(~self.design.dropped), expected=True)
        return notes
