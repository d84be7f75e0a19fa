"""Weighted least squares for functions of multinomial proportions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import linalg

from catfit._data.populations import Populations
from catfit._design.coding import CodedTerm
from catfit._errors import CatfitError, listing
from catfit._models.functions import common
from catfit._models.functions.joint import joint_by_wls
from catfit._models.functions.ml import fit_ml, usual_control
from catfit._models.functions.model import FunctionModel
from catfit._models.functions.specify import Options, specify
from catfit._results.bootstrap import Simulator, multinomial_simulator
from catfit._results.fit import Fit, Tables
from catfit._results.linear import LinearFit
from catfit._solvers import solvers
from catfit._solvers.problems import Degenerate
from catfit._solvers.products import product
from catfit._types import Array, Count, Levels

_SUBJECTS_PER_FUNCTION = 10


def wls(
    model: Any,
    data: Any,
    *,
    response: Any = "logits",
    repeated: Mapping[str, Sequence[Any]] | None = None,
    populations: Sequence[str] | None = None,
    missing: str = "drop",
    zeros: str | float = "keep",
    count: Count = None,
    levels: Levels = None,
    coding: str = "effect",
    backend: str | None = None,
) -> "WLSFit":
    """Fit F(π) = Xβ by weighted least squares (Grizzle, Starmer and Koch 1969).

    Parameters
    ----------
    model : str, array_like or None
        A formula with the response variables on its left; a design matrix with a row for each population
        or for each function; or None for the hypothesis F(π) = 0.
    data : DataFrame, Table or array_like
        With a formula, a frame of subjects or of cells, or a table. With a matrix, counts as populations ×
        categories, or a list of rows of different lengths.
    response : str or response function
        F, by name or composed from `catfit.responses`.
    repeated : mapping, optional
        For each within-subject factor, its value for each response variable. The variables then share
        their coefficients.
    populations : list of str, optional
        Variables that keep populations apart, besides the predictors.
    missing : {"drop", "raise", "available"}
        Drop incomplete subjects with a warning, refuse them, or use the responses that they have (Koch,
        Imrey and Reinfurt 1971), which assumes that these are missing completely at random.
    zeros : {"keep", "berkson"} or float
        Leave the counts alone, put 1/r into each empty one of r cells, or add a number to every cell.
    count : str or False, optional
        The column of counts; by default a numeric column called ``count`` or ``freq``, if there is one.
    levels : mapping, optional
        The levels of some variables, in order. It also makes a numeric column categorical.
    coding : {"effect", "reference"}
        Effects that sum to zero, or differences from the first level.
    backend : {"compiled", "reference"}, optional
        By default the compiled path, if it was built.

    Returns
    -------
    Fit
        It adds ``functions``: the observed F with its covariance S.

    Examples
    --------
    >>> fit = cf.wls("severity ~ hospital + operation", cf.datasets.load("dumping"), response="means")
    >>> print(fit.gof)
    6.3262 on 9 df, p = 0.7069
    """
    options = Options(response, repeated, populations, missing, zeros, count, levels, coding, backend)
    return _fit(*specify(model, data, options))


def _second_stage(model: FunctionModel, samples: Populations) -> tuple[Array, Array]:
    """F and S from the estimated joint probabilities."""
    pi, cov, _, _ = joint_by_wls(samples, model.zeros, model.backend)
    if model.across:
        pi, cov = pi.reshape(1, -1), linalg.block_diag(*cov)[None]
    F, H = solvers(model.backend).linearise(model.pieces[0].steps, pi)
    if np.isnan(F).any():
        raise Degenerate(True, 0, int(np.argmax(np.isnan(F[:, 0]))), 0)
    return F, H @ cov @ H.transpose(0, 2, 1)


def _fit(model: FunctionModel, samples: Populations) -> "WLSFit":
    design, columns = model.design
    solver = solvers(model.backend)
    try:
        linear = (
            solver.gls(*_second_stage(model, samples), design)
            if model.staged
            else solver.wls(model.groups(samples), design)
        )
    except Degenerate as error:
        raise model.explain(error, samples) from None
    return WLSFit(
        backend=model.backend,
        _text=model.text,
        nobs=samples.total,
        _notes=tuple(model.notes()),
        _basis=columns,
        _linear=linear,
        _model=model,
        _samples=samples,
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WLSFit(common.OfFunctions, LinearFit):
    """The result of `wls`."""

    _title: ClassVar[str] = "Weighted least squares"

    def _observed(self) -> list[tuple[Array, Array]]:
        return [_second_stage(self._model, self._samples)] if self._model.staged else super()._observed()

    def _with_terms(self, terms: Sequence[CodedTerm]) -> Fit:
        return _fit(self._model.with_terms(terms), self._samples)

    @property
    def _in_basis(self) -> tuple[Array, Array]:
        return self._linear.beta, self._linear.cov

    def refit(self, counts: Any) -> "WLSFit":
        return _fit(self._model, self._samples.with_counts(counts))

    def _simulator(self) -> Simulator:
        model, samples = self._model, self._samples
        source = fit_ml(replace(model, zeros="keep"), samples, usual_control())
        if not source.converged:
            raise CatfitError("the bootstrap draws from the ml fit of this model, which did not converge. Simplify it.")

        def fit(stack: Array) -> tuple[Array, Array]:
            beta, chi2 = solvers(self.backend).wls_many(model.groups(samples, stack), model.design[0])
            return np.where(self._basis.aliased(), np.nan, product(beta, self._basis.back.T)), chi2

        return multinomial_simulator(samples, source._cells[1], fit)._replace(batch=1_500)

    def _tables(self) -> Tables:
        return [*common.pattern_table(self._samples), *super()._tables()]

    def _remarks(self) -> list[str]:
        model, samples = self._model, self._samples
        notes = [common.MCAR] if samples.incomplete else []
        if model.staged:
            notes.append(
                "the functions are those of the estimated joint table; the residual leaves out that first stage."
            )
        small = []
        for s, stratum in enumerate(samples.strata):
            q = 1 if model.across or model.staged else model.pieces[s].slots.size
            small += [(s, int(i)) for i in np.flatnonzero(stratum.counts.sum(axis=1) < _SUBJECTS_PER_FUNCTION * q)]
        if small:
            names = listing((samples.describe(*place) for place in small[:3]), 3, len(small))
            notes.append(
                f"too small for the asymptotics, with fewer than {_SUBJECTS_PER_FUNCTION} subjects per function: "
                f"{names}. Check the result with catfit.ml or bootstrap()."
            )
        return notes
