"""Log-linear models."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from catfit._data.table import Table, axes_of
from catfit._design.coding import CodedTerm
from catfit._design.parameters import Parameters
from catfit._errors import choice
from catfit._models.tables import common, specify
from catfit._models.tables.model import TableModel
from catfit._results.bootstrap import Simulator
from catfit._results.fit import Fit
from catfit._results.likelihood import checked_inverse, report_progress
from catfit._results.linear import describe_model
from catfit._solvers import solvers
from catfit._solvers.products import product
from catfit._types import Array, Count, Levels


def loglinear(
    model: Any,
    data: Any,
    *,
    method: str = "auto",
    variables: Sequence[str] | None = None,
    structural_zeros: Any = None,
    offset: Any = None,
    missing: str = "drop",
    count: Count = None,
    levels: Levels = None,
    coding: str = "effect",
    tol: float = 1e-10,
    max_iter: int | None = None,
    backend: str | None = None,
) -> "LoglinearFit":
    """Fit log m = offset + Xβ to a table by maximum likelihood (Anderson 1987; Bush).

    If sampling zeros leave no finite estimate, it warns and fits the cells that remain.

    Parameters
    ----------
    model : str or array_like
        A formula with no left side, or a design matrix with a row for each cell, last variable fastest.
    data : DataFrame, Table or array_like
        Every variable is categorical. Those that the formula does not name are summed over.
    method : {"auto", "ipf", "newton"}
        ``"auto"`` uses iterative proportional fitting for a hierarchical model unless that proves slow,
        and Newton-Raphson otherwise.
    variables : list of str, optional
        Variables to keep in the table although the formula does not name them.
    structural_zeros : optional
        Cells that cannot occur, as for `Table`. They are left out, whatever their counts.
    offset : array_like or str, optional
        Added to log m: an array shaped like the table, or for a frame of cells a column or a value a row.
    missing : {"drop", "raise"}
        Drop subjects with a missing value, with a warning, or refuse them.
    count, levels, coding, backend
        As in `wls`.
    tol : float
        Stop when no fitted count (Newton) or margin (IPF) changes by more than this, relatively.
    max_iter : int, optional
        10,000 cycles of IPF or 100 Newton steps by default.

    Returns
    -------
    Fit
        A likelihood fit, which adds ``df_unadjusted`` and ``method``. Its ``fittedvalues`` are a `Table`.

    Examples
    --------
    >>> fit = cf.loglinear("~ operation + severity + score(operation):score(severity)", cf.datasets.load("dumping"))
    >>> print(fit.gof)
    4.5898 on 5 df, p = 0.468
    """
    choice("method", method, ("auto", "ipf", "newton"))
    options = specify.Options(
        variables, structural_zeros, offset, missing, count, levels, coding, tol, max_iter, backend
    )
    formula = specify.table_formula(model) if isinstance(model, str) else None
    table = specify.read_table(formula, data, options)
    if formula is None:
        predictors = specify.matrix_predictors(model, table)
    else:
        predictors = specify.table_predictors(formula.terms, axes_of(table), coding)
    return fit_loglinear(specify.make_model(describe_model(model), predictors, table, data, options, method), table)


def fit_loglinear(model: TableModel, table: Table) -> "LoglinearFit":
    n = common.observed_counts(table)
    support = model.support(n)
    span = model.nominal if support is model.possible else model.span(support)
    fitted, method = model.fit(n[None], support, span)
    advice = "Raise max_iter" + ', or try method="newton"' * (method == "ipf")
    notes = common.structure_notes(model, support) + report_progress(fitted.progress(), advice)
    return LoglinearFit(
        backend=model.backend,
        _text=model.text,
        nobs=float(n.sum()),
        method=method,
        _notes=tuple(notes),
        _progress=fitted.progress(),
        _model=model,
        _table=table,
        _fitted=fitted.counts[0],
        _support=support,
        _span=span,
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LoglinearFit(common.OfTable):
    """The result of `loglinear`.

    Attributes
    ----------
    method : str
        ``"ipf"`` or ``"newton"``: the one that gave the result.
    """

    method: str

    _title: ClassVar[str] = "Log-linear model"

    @property
    def df_unadjusted(self) -> int:
        """The residual degrees of freedom with no adjustment for cells that sampling zeros force to zero."""
        possible = self._model.possible
        return int(self._fitted.size if possible is None else possible.sum()) - self._dimension

    @property
    def _dimension(self) -> int:
        return self._model.nominal.rank

    @property
    def _parameters(self) -> Parameters:
        return self._model.parameters

    @property
    def _terms(self) -> tuple[CodedTerm, ...]:
        return self._model.predictors.terms

    @cached_property
    def _kept(self) -> Array:
        return self._model.kept(self._support)

    @cached_property
    def _covariance(self) -> common.FittedCovariance:
        design, solver = self._model.design.columns(self._kept), solvers(self.backend)
        C = checked_inverse(solver.information(design, self._fitted), self.backend, overwrite=True)
        return common.FittedCovariance(design, C, self._cells[1], self.backend)

    def _coefficients_of(self, stack: Array) -> Array:
        """β for each of a stack of fitted tables: their logarithms lie in the model, so regression is exact."""
        return common.to_parameters(self._model, self._kept, product(self._weighted_logs(stack), self._covariance.C))

    def _weighted_logs(self, stack: Array) -> Array:
        """X'M (log m − offset) for each table."""
        logs = np.log(stack, out=np.zeros(stack.shape), where=stack > 0)
        if self._model.offset is not None:
            logs -= self._model.offset
        logs *= self._fitted
        return solvers(self.backend).cross(self._model.design.columns(self._kept), logs)

    def _aliased(self) -> Array:
        return np.isin(np.arange(len(self._parameters.owners)), common.unaliased_parameters(self._model), invert=True)

    @cached_property
    def _absent(self) -> Array:
        return np.asarray(self._aliased() | common.inestimable(self._model, self._support))

    @cached_property
    def _solution(self) -> tuple[Array, Array]:
        beta = self._coefficients_of(self._fitted[None])[0]
        half = common.to_parameters(self._model, self._kept, self._covariance.C)
        return np.where(self._absent, np.nan, beta), common.to_parameters(self._model, self._kept, half.T)

    def _with_terms(self, terms: Sequence[CodedTerm]) -> Fit:
        model = replace(self._model, predictors=self._model.predictors.with_terms(terms), method="auto")
        return fit_loglinear(model, self._table)

    def refit(self, counts: Any) -> "LoglinearFit":
        return fit_loglinear(self._model, specify.like(self._table, counts))

    def _simulator(self) -> Simulator:
        return self._draws(self._replicates)._replace(batch=1_500)

    def _replicates(self, stack: Array) -> tuple[Array, Array]:
        """Fit all in one compiled loop; only those whose estimate may not exist take the long way."""
        fitted, _ = self._model.fit(stack, self._support, self._span)
        flat = fitted.counts.reshape(len(stack), -1)
        statistics = solvers(self.backend).goodness(stack.reshape(flat.shape), flat)[0]
        parameters = np.where(self._absent, np.nan, self._coefficients_of(fitted.counts))
        doubtful = ~fitted.converged | np.any(flat < 1e-6 * np.minimum(self._cells[1], 1), axis=1)
        parameters[doubtful], statistics[doubtful] = self._refit_each(stack[doubtful])
        return parameters, statistics

    def _remarks(self) -> list[str]:
        notes = super()._remarks()
        if self._model.closure is not None:
            notes += self._parameters.aliasing(np.flatnonzero(~self._aliased()), expected=True)
        return notes
