"""Log-linear models."""

from dataclasses import dataclass
from functools import cached_property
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
from catfit._inference.solution import Solution, given
from catfit._models.loglinear.poisson import FittedCovariance, PoissonModel
from catfit._solvers import solvers
from catfit._solvers.problems import Fitted, Progress, TableDesign
from catfit._solvers.products import product
from catfit._types import Array

_DOUBTFUL = 1e-6  # a replicate that fits a cell below this share of the fit's count (or of 1) may have no estimate


@dataclass(frozen=True, eq=False)
class LoglinearModel(PoissonModel):
    """The model of `loglinear`. The counts come first, and the parameters only if somebody asks."""

    title = "Log-linear model"

    @cached_property
    def _fit(self) -> tuple[Fitted, str]:
        return self.design.fit(possible_counts(self.table)[None], self.support, self.span)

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
    def _kept(self) -> Array:
        return self.design.kept(self.support)

    @cached_property
    def _columns(self) -> TableDesign:
        return self.design.blocks.columns(self._kept)

    @cached_property
    def covariance(self) -> FittedCovariance:
        C = checked_inverse(solvers(self.backend).information(self._columns, self.counts), self.backend, overwrite=True)
        return FittedCovariance(self._columns, C, self.cells[1], self.backend)

    def jacobian(self, cells: Array) -> Array:
        return self._columns.rows(cells)

    def _padded(self, rows: Array) -> Array:
        """With zeros for the columns that the cells fitted as positive do not need."""
        if len(self._kept) == self.design.blocks.width:
            return rows
        full = np.zeros((len(rows), self.design.blocks.width))
        full[:, self._kept] = rows
        return full

    def _coefficients(self, stack: Array) -> Array:
        """θ for each of a stack of fitted tables: their logarithms lie in the model, so regression is exact."""
        # The logarithms are gone before the covariance is formed, which keeps the peak of memory low.
        return self._padded(product(self._weighted_logs(stack), self.covariance.C))

    def _weighted_logs(self, stack: Array) -> Array:
        """X'M (log m − offset) for each table."""
        logs = np.log(stack, out=np.zeros(stack.shape), where=stack > 0)
        if self.design.offset is not None:
            logs -= self.design.offset
        logs *= self.counts
        return solvers(self.backend).cross(self._columns, logs)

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

    def simulator(self) -> Simulator:
        return self.draws(self._replicates)._replace(batch=COMPILED_BATCH)

    def _replicates(self, stack: Array) -> tuple[Array, Array]:
        """Fit all in one compiled loop; only those whose estimate may not exist take the long way."""
        fitted, _ = self.design.fit(stack, self.support, self.span)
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
