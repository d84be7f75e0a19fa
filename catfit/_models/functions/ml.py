"""Maximum likelihood for any model of the response functions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import special

from catfit._data.populations import Populations, adjusted
from catfit._design.coding import CodedTerm
from catfit._errors import CatfitError, listing, warn
from catfit._models.functions import common
from catfit._models.functions.model import FunctionModel
from catfit._models.functions.specify import Options, specify
from catfit._results.bootstrap import Simulator, multinomial_simulator
from catfit._results.fit import Facts, Fit, Tables
from catfit._results.likelihood import LikelihoodFit, report_progress
from catfit._solvers import solvers
from catfit._solvers.problems import Constrained, Control, Degenerate, Samples, control
from catfit._types import Array, Count, Levels

_VANISHED = 1e-7  # an empty cell fitted below this share of the smallest count is on the boundary
_UNBOUNDED = 1e3  # a variance this many times that of a log of the smallest count means an infinite estimate


def ml(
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
    tol: float = 1e-10,
    max_iter: int | None = None,
    backend: str | None = None,
) -> "MLFit":
    """Fit F(π) = Xβ by maximum likelihood, with a multinomial sample in each population.

    Empty cells need no adjustment: they get the probability that the model requires, which may be 0.

    Parameters
    ----------
    model, data, response, repeated, populations, missing, zeros, count, levels, coding, backend
        As in `wls`. With ``missing="available"`` the functions must be those of margins.
    tol : float
        Stop when no probability moves by more than this times its square root.
    max_iter : int, optional
        500 by default.

    Returns
    -------
    Fit
        A likelihood fit, which adds ``functions``. Its ``fittedvalues`` are the fitted counts, and
        ``predict()`` gives the fitted functions.

    Examples
    --------
    >>> fit = cf.ml("severity ~ score(operation)", cf.datasets.load("dumping"), response="means")
    >>> fit.params.round(3).to_dict()
    {'Intercept': 1.537, 'score(operation)': 0.075}
    """
    options = Options(response, repeated, populations, missing, zeros, count, levels, coding, backend)
    return fit_ml(*specify(model, data, options), usual_control(tol, max_iter))


def usual_control(tol: float = 1e-10, max_iter: int | None = None) -> Control:
    return control(tol, max_iter, 500)


def _totals(group: Samples) -> Array:
    return np.repeat(np.add.reduceat(group.counts, np.cumsum([0, *group.sizes[:-1]]), axis=1), group.sizes, axis=1)


def fitted_counts(groups: Sequence[Samples], pi: Sequence[Array]) -> list[Array]:
    """N π, with exact zeros on the boundary."""
    unit = min(group.counts[group.counts > 0].min() for group in groups)
    fitted = [p * _totals(group) for p, group in zip(pi, groups)]
    return [np.where((g.counts == 0) & (m < _VANISHED * unit), 0, m) for m, g in zip(fitted, groups)]


def fit_ml(model: FunctionModel, samples: Populations, stop: Control) -> "MLFit":
    if model.staged:
        raise CatfitError(
            f"ml cannot fit {model.response}, a function of the joint distribution, to incomplete responses. Use "
            'catfit.proportions(..., method="ml"), then estimates.transform(response).fit(model).'
        )
    groups, solver = model.groups(samples), solvers(model.backend)
    design, columns = model.design
    try:
        solution = solver.constrained(groups, design, stop)
    except Degenerate as error:
        raise model.explain(error, samples) from None
    _require_feasible(model, groups, solution, stop)
    fitted = fitted_counts(groups, solution.pi)
    notes = model.notes() + report_progress(solution.progress)
    infinite = np.zeros(len(columns.back), dtype=bool)
    if (solution.progress.converged or solution.progress.n_iter >= 100) and not all(m.all() for m in fitted):
        if any(np.isnan(solver.functions(g._replace(counts=m))[0]).any() for g, m in zip(groups, fitted)):
            infinite = _unbounded(model, groups, solution)
        notes.append(_boundary_note(model, sum(int(np.sum(m == 0)) for m in fitted), infinite))
    return MLFit(
        backend=model.backend,
        _text=model.text,
        nobs=samples.total,
        _notes=tuple(notes),
        _progress=solution.progress,
        _model=model,
        _samples=samples,
        _control=stop,
        _constrained=solution,
        _infinite=infinite,
        _fitted=fitted[0].ravel() if model.across else samples.flatten(fitted),
    )


def _require_feasible(model: FunctionModel, groups: Sequence[Samples], solution: Constrained, stop: Control) -> None:
    """Refuse if the iteration had every chance and still does not satisfy the model."""
    if not solution.progress.converged and solution.progress.n_iter == stop.max_iter < 100:
        return
    solver, (Z, copies) = solvers(model.backend), model.design[0]
    F, S = zip(*(solver.functions(g._replace(counts=p * _totals(g))) for g, p in zip(groups, solution.pi)))
    values, variances = np.concatenate(F, axis=None), np.concatenate([np.einsum("ijj->ij", s) for s in S], axis=None)
    miss = np.abs(values - (Z @ solution.beta.reshape(copies, -1).T).ravel())
    crushed = any(np.any(p * _totals(g) < 1e-12 * g.counts) for g, p in zip(groups, solution.pi))
    if crushed or not np.all(miss <= 1e-3 * np.sqrt(np.abs(variances)) + 1e-9 * (1 + np.abs(values))):
        raise CatfitError(
            "no probabilities were found that satisfy the model and give every observed cell a positive one. "
            "Check that the response functions can take the values that the model asks of them."
        )


def _unbounded(model: FunctionModel, groups: Sequence[Samples], solution: Constrained) -> Array:
    """The parameters that run off as cells vanish: their variance grows as those cells shrink."""
    columns = model.design[1]
    Z = model.predictors.matrix()
    spread = np.tile(
        np.where(np.ptp(Z, axis=0) > 0, np.ptp(Z, axis=0), np.abs(Z).max(axis=0)), len(model.copies or ".")
    )
    unit = min(group.counts[group.counts > 0].min() for group in groups)
    return np.asarray(np.diag(columns.restore(solution.beta, solution.cov)[1]) * spread**2 * unit > _UNBOUNDED)


def _boundary_note(model: FunctionModel, cells: int, infinite: Array) -> str:
    note = f"the estimate is on the boundary: {cells:,} empty cell{'s are' if cells > 1 else ' is'} fitted as zero."
    if not infinite.any():
        return note
    names = listing(np.array(model.parameters.names)[infinite])
    return warn(f"{note} No finite estimate exists for {names}. Merge levels or drop the term.")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MLFit(common.OfFunctions, LikelihoodFit):
    """The result of `ml`."""

    nobs: float
    _control: Control
    _constrained: Constrained
    _fitted: Array
    _infinite: Array

    _title: ClassVar[str] = "Maximum likelihood for response functions"

    @property
    def _in_basis(self) -> tuple[Array, Array]:
        return self._constrained.beta, self._constrained.cov

    @cached_property
    def _solution(self) -> tuple[Array, Array]:
        beta, cov = self._model.design[1].restore(*self._in_basis)
        return np.where(self._aliased(), np.nan, np.where(self._infinite, np.copysign(np.inf, beta), beta)), cov

    def _null(self) -> Array:
        return self._model.design[1].null

    def _aliased(self) -> Array:
        return self._model.design[1].aliased()

    @cached_property
    def _cells(self) -> tuple[Array, Array]:
        samples = self._samples
        return samples.flatten([adjusted(s.counts, self._model.zeros) for s in samples.strata]), self._fitted

    @property
    def _dimension(self) -> int:
        return sum(s.counts.size - len(s.counts) for s in self._samples.strata) - self.df_resid

    @cached_property
    def llf(self) -> float:
        groups = self._model.groups(self._samples)
        return float(sum(special.xlogy(g.counts, p).sum() for g, p in zip(groups, self._constrained.pi)))

    @property
    def fittedvalues(self) -> Any:
        """The fitted counts: populations × cells, or a series of cells if the samples differ in shape."""
        return self._label_cells(self._fitted)

    def _label_cells(self, values: Array) -> Any:
        return self._samples.label_cells(values)

    def _residual_variances(self) -> Array:
        """The diagonal of N V H' (S⁻¹ - S⁻¹ X cov X' S⁻¹) H V N, population by population."""
        model, solver = self._model, solvers(self.backend)
        groups, X = model.groups(self._samples), model.full_rows() @ model.design[1].back
        blocks, at = [], 0
        for group, pi in zip(groups, self._constrained.pi):
            H = solver.linearise(group.steps, pi)[1]
            means = np.add.reduceat(H * pi[:, None], np.cumsum([0, *group.sizes[:-1]]), axis=2)
            HVN = (H - np.repeat(means, group.sizes, axis=2)) * pi[:, None]
            S = solver.functions(group._replace(counts=pi * _totals(group)))[1]
            weighted = np.linalg.solve(S * (1 + 1e-14 * np.eye(group.q)), HVN)
            rows = X[at : (at := at + len(pi) * group.q)].reshape(len(pi), group.q, -1)
            explained = rows @ self._constrained.cov @ rows.transpose(0, 2, 1)
            blocks.append(np.sum(weighted * (HVN - explained @ weighted), axis=1))
        return blocks[0].ravel() if model.across else self._samples.flatten(blocks)

    def _with_terms(self, terms: Sequence[CodedTerm]) -> Fit:
        return fit_ml(self._model.with_terms(terms), self._samples, self._control)

    def refit(self, counts: Any) -> "MLFit":
        return fit_ml(self._model, self._samples.with_counts(counts), self._control)

    def _simulator(self) -> Simulator:
        return multinomial_simulator(self._samples, self._fitted, self._refit_each)

    def _facts(self) -> Facts:
        return super()._facts() + self._likelihood_facts()

    def _tables(self) -> Tables:
        return [*common.pattern_table(self._samples), *super()._tables()]

    def _remarks(self) -> list[str]:
        return [common.MCAR] * self._samples.incomplete + super()._remarks()
