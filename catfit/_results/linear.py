"""Fits by weighted least squares, and that of a model to given estimates."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from catfit._data.frames import from_frame
from catfit._design.coding import CodedTerm, code_terms
from catfit._design.formula import parse
from catfit._design.parameters import Parameters, copied
from catfit._design.predictors import Predictors, from_matrix, require_estimable
from catfit._design.rank import Basis, basis
from catfit._errors import CatfitError, choice
from catfit._results.bootstrap import Simulator
from catfit._results.covariance import Sandwich
from catfit._results.estimates import Estimates
from catfit._results.fit import Facts, Fit, standardise, subjects
from catfit._results.inference import Test, chi_square
from catfit._solvers import resolve, solvers
from catfit._solvers.problems import Degenerate, Linear, LinearDesign
from catfit._types import Array, Levels

_NO_COUNTS = "this model was fitted to estimates, not to counts. Repeat all its stages on new counts instead."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LinearFit(Fit):
    """A fit by weighted least squares, made in the coordinates of ``_basis``."""

    _basis: Basis
    _linear: Linear

    @property
    @abstractmethod
    def functions(self) -> Estimates:
        """The observed response functions F, with their covariance S."""

    @cached_property
    def _solution(self) -> tuple[Array, Array]:
        beta, cov = self._basis.restore(*self._linear[:2])
        return np.where(self._basis.aliased(), np.nan, beta), cov

    def _null(self) -> Array:
        return self._basis.null

    @property
    def gof(self) -> Test:
        """The residual chi-square."""
        return chi_square(self._linear.chi2 if self.df_resid else 0, self.df_resid)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted response functions Xb."""
        return self.predict().values.rename("fitted")

    def residuals(self, kind: str = "raw") -> pd.Series:
        choice("kind", kind, ("raw", "pearson", "adjusted"))
        fitted = self.predict()
        values, variance = self.functions._values - fitted._values, self.functions._cov.diagonal()
        if kind != "raw":
            values = standardise(values, variance - (kind == "adjusted") * fitted._cov.diagonal(), variance)
        return pd.Series(values, self.functions._index(), name="residual")


def predictions(fit: Fit, X: Any, beta: Array, cov: Array, labels: pd.DataFrame) -> Estimates:
    return fit._estimates(X @ beta, Sandwich(cov, X), labels)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EstimatesFit(LinearFit):
    """A linear model of estimates that came with their own covariance."""

    _given: Estimates
    _predictors: Predictors

    _title: ClassVar[str] = "Weighted least squares on estimates"

    @property
    def functions(self) -> Estimates:
        """The estimates that were fitted."""
        return self._given

    @property
    def df_resid(self) -> int:
        return len(self._given) - len(self._basis.kept)

    @cached_property
    def _parameters(self) -> Parameters:
        return copied(self._terms, [""])

    @property
    def _terms(self) -> tuple[CodedTerm, ...]:
        return self._predictors.terms

    def _with_terms(self, terms: Sequence[CodedTerm]) -> Fit:
        return _fit(self._given, self._predictors.with_terms(terms), self._text, self.backend)

    def predict(self, new: Any = None) -> Estimates:
        if new is None:
            labels = self._given.labels[self._given._keys]
            return predictions(self, self._basis.matrix, *self._linear[:2], labels)
        rows = self._predictors.at(new)
        require_estimable(X := rows.matrix(), self._basis.null)
        return predictions(self, X @ self._basis.back, *self._linear[:2], rows.labels())

    def refit(self, counts: Any) -> Self:
        raise CatfitError(_NO_COUNTS)

    def _simulator(self) -> Simulator:
        raise CatfitError(_NO_COUNTS)

    def _facts(self) -> Facts:
        return [subjects(self.nobs, "from the first stage"), ("Estimates", str(len(self._given)))]


def describe_model(model: Any) -> str:
    return model if isinstance(model, str) else "all functions are zero" if model is None else "a design matrix"


def fit_estimates(given: Estimates, model: Any, levels: Levels, coding: str, backend: str | None) -> Fit:
    if isinstance(model, str):
        formula = parse(model)
        if formula.responses:
            raise CatfitError("the estimates are the response, so the formula has no left side. Start it with '~'.")
        rows = from_frame(
            given._labels, formula.predictors, categorical=(), count=False, levels=levels, missing="raise"
        )
        rows = rows.without_unused_levels(formula.predictors)
        predictors = Predictors(code_terms(formula.terms, rows, coding), rows)
    else:
        predictors = from_matrix(np.empty((len(given), 0)) if model is None else model)
        if len(predictors.matrix()) != len(given):
            raise CatfitError(
                f"the design has {len(predictors.matrix())} rows, but needs one for each of {len(given)} values."
            )
    return _fit(given, predictors, describe_model(model), resolve(backend))


def _fit(given: Estimates, predictors: Predictors, text: str, backend: str) -> Fit:
    columns = basis(predictors.matrix())
    try:
        linear = solvers(backend).gls(given._values[None], given._dense()[None], LinearDesign(columns.matrix, 1))
    except Degenerate as error:
        raise CatfitError(
            f"the covariance matrix is singular: {given._names()[error.function]} has no variance apart from the "
            "values before it. Leave it out with transform(linear(...)); of probabilities that add up to 1, drop one."
        ) from None
    return EstimatesFit(
        backend=backend,
        nobs=given._origin.nobs,
        _notes=tuple(copied(predictors.terms, [""]).aliasing(columns.kept)),
        _basis=columns,
        _linear=linear,
        _given=given,
        _predictors=predictors,
        _text=text,
    )
