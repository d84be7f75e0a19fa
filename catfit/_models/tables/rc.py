"""Goodman's log-multiplicative row-column model."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import linalg

from catfit._data.table import Table, axes_of
from catfit._data.variables import describe_cells
from catfit._design.coding import CodedTerm
from catfit._design.factors import Categories
from catfit._design.formula import is_mult
from catfit._design.parameters import Parameters
from catfit._errors import CatfitError, choice, warn
from catfit._models.tables import common, specify
from catfit._models.tables.model import Span, TableModel
from catfit._models.tables.scores import Scores, read_pair
from catfit._models.tables.wishart import largest_root
from catfit._results.bootstrap import Simulator
from catfit._results.covariance import Deferred
from catfit._results.estimates import Estimates
from catfit._results.fit import Facts, Fit
from catfit._results.inference import Test
from catfit._results.likelihood import report_progress
from catfit._solvers import solvers
from catfit._solvers.problems import Control, TableDesign
from catfit._types import Array, Count, Levels

_STEPS = 200
_UNDETERMINED = "the scores are not determined at this fit (φ is zero, tied or infinite), so have no standard errors."


def rc(
    model: str,
    data: Any,
    *,
    weights: str = "unit",
    shared_scores: bool = False,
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
) -> "RCFit":
    """Fit log-linear terms plus φ μ_i ν_j with estimated scores (Anderson 1987, chapter 5).

    The likelihood has local maxima, so the best of several deterministic starts is returned.

    Parameters
    ----------
    model : str
        A log-linear formula with the main effects, and one or more terms ``mult(a, b, rank=1)``.
    data, variables, structural_zeros, offset, missing, count, levels, coding, tol, backend
        As in `loglinear`.
    weights : {"unit", "uniform", "marginal"}
        The weights w in Σ w μ = 0 and Σ w μ² = 1: 1, 1/r, or the marginal proportions.
    shared_scores : bool
        Give a variable one set of scores in all its terms (section 5.4). These must have rank 1.
    max_iter : int, optional
        200 Newton steps from each start by default; the reference gets ten times as many cycles.

    Returns
    -------
    Fit
        A likelihood fit, which adds ``phi``, ``scores`` and ``independence_test()``.

    Examples
    --------
    >>> fit = cf.rc("~ operation + severity + mult(operation, severity)", cf.datasets.load("dumping"))
    >>> fit.scores["severity"].values.round(3).to_dict()
    {'none': -0.797, 'slight': 0.553, 'moderate': 0.244}
    """
    choice("weights", weights, ("unit", "uniform", "marginal"))
    options = specify.Options(
        variables, structural_zeros, offset, missing, count, levels, coding, tol, max_iter, backend
    )
    formula = specify.table_formula(model) if isinstance(model, str) else None
    if formula is None or not any(map(is_mult, formula.terms)):
        raise CatfitError("rc needs a formula with a term mult(a, b), as in '~ a + b + mult(a, b)'.")
    table = specify.read_table(formula, data, options)
    pairs = tuple(read_pair(term, axes_of(table)) for term in formula.terms if is_mult(term))
    if len({frozenset(pair[1:3]) for pair in pairs}) < len(pairs):
        raise CatfitError("two mult() terms have the same variables. Use one, with rank=2.")
    if shared_scores and any(pair.rank > 1 for pair in pairs):
        raise CatfitError("shared scores need terms of rank 1. Lower the rank, or leave shared_scores out.")
    predictors = specify.table_predictors([term for term in formula.terms if not is_mult(term)], axes_of(table), coding)
    mains = {
        f.variables[0].name for t in predictors.terms for f in t.factors if _plain(t) and isinstance(f, Categories)
    }
    for name in (axes_of(table)[axis].name for pair in pairs for axis in pair[1:3]):
        if name not in mains:
            raise CatfitError(f"mult() needs the main effect of {name!r}, as its scores are centred. Add '+ {name}'.")
    linear = specify.make_model(model, predictors, table, data, options, "auto")
    return fit_rc(linear, Scores(axes_of(table), pairs, bool(shared_scores), weights), table)


def _plain(term: CodedTerm) -> bool:
    return all(isinstance(factor, Categories) and factor.whole for factor in term.factors)


def _derivatives(design: TableDesign, scores: Scores, theta: Array) -> tuple[TableDesign, Array]:
    """The Jacobian of log m as a design, and the matrix that gathers its columns into the parameters."""
    axes, matrices, places = scores.jacobian(theta)
    gather = linalg.block_diag(np.eye(design.width), np.eye(scores.size)[places])
    return TableDesign(design.shape, (*design.axes, *axes), [*design.matrices, *matrices].copy), gather


def _rank(design: TableDesign, scores: Scores, theta: Array, cells: Array, backend: str) -> int:
    """The rank of the Jacobian of log m on some cells."""
    jacobian, gather = _derivatives(design, scores, theta)
    gram = gather.T @ solvers(backend).information(jacobian, cells) @ gather
    roots = np.linalg.eigvalsh(gram / np.sqrt(np.maximum(np.outer(np.diag(gram), np.diag(gram)), 1e-300)))
    return int(np.sum(roots > 1e-11))


def _free_scores(model: TableModel, scores: Scores, design: TableDesign, support: Array | None) -> int:
    """How many parameters the products add. They are refused unless the cells determine them all."""
    generic = np.random.default_rng(1981).normal(size=scores.size)
    free = scores.size - len(list(scores.restrictions(generic)))
    if support is None and model.closure and not any(tuple(sorted(p[1:3])) in model.closure for p in scores.pairs):
        return free
    cells = np.ones(model.shape) if support is None else support
    if _rank(design, scores, generic, cells, model.backend) < design.width + free:
        raise CatfitError(
            "the cells do not determine the scores: a level is empty, or the other terms already take up the "
            "association. Drop empty levels, lower the rank, or remove a term."
        )
    return free


def fit_rc(model: TableModel, scores: Scores, table: Table) -> "RCFit":
    n, solver = common.observed_counts(table), solvers(model.backend)
    support = model.support(n)
    span = model.nominal if support is model.possible else model.span(support)
    design = model.spanning(support)
    free = _free_scores(model, scores, design, support)
    linear = (
        (model if model.max_iter is None else replace(model, max_iter=None)).fit(n[None], support, span)[0].counts[0]
    )
    stop = Control(model.tol, model.max_iter or _STEPS)
    m, theta, progress = solver.multiplicative(
        n, design, model.log_offset(support), scores.products, scores.starts(n, linear), stop
    )
    notes = common.structure_notes(model, support)
    fading = (n == 0) & (linear > 0) & (m < 1e-8 * linear)
    if fading.any() and progress.converged:
        # An iteration also comes to rest once such cells drop below its rounding error, if only they held it.
        with_them, without = (_rank(design, scores, theta, c, model.backend) for c in (m > 0, (m > 0) & ~fading))
        progress = progress._replace(converged=with_them == without)
    if fading.any() and not progress.converged:
        notes.append(
            warn(
                "the RC model has no finite estimate here: the scores run off as the cells "
                f"{describe_cells(model.axes, fading)} go to zero. G² is near its limit, but φ and the scores mean "
                "little. Merge sparse levels."
            )
        )
    else:
        notes += report_progress(progress)
    if not (np.isfinite(m).all() and np.isfinite(theta).all()):
        raise CatfitError("no start led to a finite fit: the table is too sparse for this model. Merge levels.")
    return RCFit(
        backend=model.backend,
        _text=model.text,
        nobs=float(n.sum()),
        _notes=tuple(notes),
        _progress=progress,
        _model=model,
        _table=table,
        _fitted=m,
        _support=support,
        _span=Span(span.rank + free, model.kept(support)),
        _scores=scores,
        _free=free,
        _theta=scores.normalised(theta, m),
        _baseline=float(solver.goodness(n.reshape(1, -1), linear.reshape(1, -1))[0][0]),
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RCFit(common.OfTable):
    """The result of `rc`."""

    _scores: Scores
    _theta: Array
    _free: int
    _baseline: float  # G² without the products

    _title: ClassVar[str] = "Row-column association model"

    @property
    def _dimension(self) -> int:
        return self._model.nominal.rank + self._free

    @property
    def _terms(self) -> tuple[CodedTerm, ...]:
        return self._model.predictors.terms

    @cached_property
    def _parameters(self) -> Parameters:
        layout = self._scores
        names = [""] * layout.size
        for t, pair in enumerate(layout.pairs):
            for k in range(pair.rank):
                suffix, stem = f"@{k + 1}" * (pair.rank > 1), "" if layout.shared else pair.label + ":"
                names[layout.phi(t)[k]] = pair.label + suffix
                for axis in (pair.a, pair.b):
                    for place, level in zip(layout.where(t, axis)[k], layout.axes[axis].labels):
                        names[place] = f"{stem}score({layout.axes[axis].name})[{level}]{suffix}"
        return Parameters((*self._model.parameters.blocks, *((CodedTerm(name, ()), "") for name in names)))

    @cached_property
    def _linear_design(self) -> TableDesign:
        assert self._span.kept is not None
        return self._model.design.columns(self._span.kept)

    @cached_property
    def _restricted(self) -> tuple[TableDesign, Array, Array, bool]:
        """The Jacobian, its gathering matrix, the covariance under the normalisation, and whether it exists."""
        solver, layout, m, width = (solvers(self.backend), self._scores, self._fitted, self._linear_design.width)
        jacobian, gather = _derivatives(self._linear_design, layout, self._theta)
        rows = []
        for axis, g, slope in layout.restrictions(self._theta):
            w = layout.weights(axis, m)
            rows.append(np.r_[np.zeros(width), w @ slope])
            if layout.weighting == "marginal":  # these weights are estimates too
                rows[-1] += solver.cross(jacobian, (m * layout.spread(g - w @ g, axis) / m.sum())[None])[0] @ gather
        free = linalg.null_space(np.array(rows))
        inverse, kept = solver.invert(free.T @ gather.T @ solver.information(jacobian, m) @ gather @ free, 1e-12)
        return jacobian, gather, free @ inverse @ free.T, bool(kept.all())

    @cached_property
    def _covariance(self) -> common.FittedCovariance:
        jacobian, gather, cov, _ = self._restricted
        return common.FittedCovariance(jacobian, gather @ cov @ gather.T, self._cells[1], self.backend)

    def _aliased(self) -> Array:
        width = self._model.design.width
        linear = np.isin(np.arange(width), self._model.unaliased, invert=True)
        return np.append(linear, np.zeros(self._scores.size, bool))

    @cached_property
    def _solution(self) -> tuple[Array, Array]:
        model, design, m, solver = self._model, self._linear_design, self._fitted, solvers(self.backend)
        rest = (
            np.log(m, out=np.zeros(m.shape), where=m > 0)
            - model.log_offset(None)
            - self._scores.association(self._theta)
        )
        beta = solver.invert(solver.information(design, m), 1e-15)[0] @ solver.cross(design, (m * rest)[None])[0]
        assert self._span.kept is not None
        spread = linalg.block_diag(np.eye(model.design.width)[:, self._span.kept], np.eye(self._scores.size))
        values = spread @ np.r_[beta, self._theta]
        values[self._aliased() | np.r_[common.inestimable(model, self._support), np.zeros(self._scores.size, bool)]] = (
            np.nan
        )
        *_, cov, regular = self._restricted
        if not regular:
            warn(_UNDETERMINED)
        return values, spread @ cov @ spread.T * (1 if regular else np.nan)

    def _remarks(self) -> list[str]:
        return super()._remarks() + ([] if self._restricted[-1] else [_UNDETERMINED])

    def _part(self, places: Array, labels: pd.DataFrame) -> Estimates:
        own = self._model.design.width + places.ravel()
        return self._estimates(self._theta[places.ravel()], Deferred(partial(RCFit._block, self, own)), labels)

    def _block(self, places: Array) -> Array:
        return np.asarray(self._solution[1][np.ix_(places, places)])

    @property
    def phi(self) -> Estimates:
        """The strength of the association in each term and dimension."""
        count = len(self._scores.products)
        return self._part(
            np.arange(count), pd.DataFrame({"term": self._parameters.names[-self._scores.size :][:count]})
        )

    @property
    def scores(self) -> dict[Any, Estimates]:
        """The scores, as ``scores[name]``; or as ``scores["mult(a, b)", name]`` if a variable has several sets."""
        layout, found = self._scores, _ScoreSets()
        uses = [(t, pair, axis) for t, pair in enumerate(layout.pairs) for axis in (pair.a, pair.b)]
        for t, pair, axis in uses:
            variable = layout.axes[axis]
            labels = pd.DataFrame({variable.name: list(variable.levels) * pair.rank})
            if pair.rank > 1:
                labels.insert(
                    0,
                    "dimension" + "_" * (variable.name == "dimension"),
                    np.repeat(np.arange(pair.rank) + 1, len(variable)),
                )
            single = layout.shared or sum(other == axis for _, _, other in uses) == 1
            found[variable.name if single else (pair.label, variable.name)] = self._part(layout.where(t, axis), labels)
        return found

    def independence_test(self) -> Test:
        """Haberman's (1981) test that φ = 0: the fall in G², against the largest root of a Wishart matrix.

        Its ``df`` is the number of parameters that the product adds; the law is not chi-square.
        """
        _, a, b, rank = self._scores.pairs[0]
        model = self._model
        plain = model.closure and model.offset is None and self._support is None
        if len(self._scores.pairs) > 1 or rank > 1 or not plain or not {(a,), (b,)} <= set(model.margins):
            raise CatfitError(
                "Haberman's test needs one mult() of rank 1, whose variables otherwise have main effects only, in a "
                "complete table. For any other model, compare fits by AIC."
            )
        statistic = max(self._baseline - self.deviance, 0.0)
        return Test(statistic, self._free, float(largest_root(model.shape[a] - 1, model.shape[b] - 1).sf(statistic)))

    def _with_terms(self, terms: Sequence[CodedTerm]) -> Fit:
        return fit_rc(
            replace(self._model, predictors=self._model.predictors.with_terms(terms)), self._scores, self._table
        )

    def _drop_term(self, label: str) -> Test:
        if any(label == self._model.axes[axis].name for pair in self._scores.pairs for axis in pair[1:3]):
            return Test(np.nan, len(self._model.axes[[v.name for v in self._model.axes].index(label)]) - 1, np.nan)
        return super()._drop_term(label)

    def refit(self, counts: Any) -> "RCFit":
        return fit_rc(self._model, self._scores, specify.like(self._table, counts))

    def _simulator(self) -> Simulator:
        return self._draws(self._refit_each)

    def _facts(self) -> Facts:
        facts = [*super()._facts(), ("Scores", f"{self._scores.weighting} weights" + ", shared" * self._scores.shared)]
        try:
            test = self.independence_test()
        except CatfitError:
            return facts
        return [*facts, ("Independence", f"G² falls by {test.statistic:.4f}, p = {test.pvalue:.4g} (Haberman's test)")]

    def _coefficients(self) -> pd.DataFrame:
        table = super()._coefficients()
        table.iloc[-self._scores.size :, 2:4] = np.nan  # z-tests do not hold at φ = 0, nor for normalised scores
        return table


class _ScoreSets(dict[Any, Estimates]):
    """Also finds a set under its term, however that is spaced, and explains a miss."""

    def __missing__(self, key: Any) -> Estimates:
        if isinstance(key, tuple) and len(key) == 2:
            term, name = str(key[0]).replace(" ", ""), key[1]
            for known, scores in self.items():
                if known == name or (
                    known[1:] == (name,) and re.sub(r",(rank=)?\d+\)$", ")", term) == known[0].replace(" ", "")
                ):
                    return scores
        raise CatfitError(f"there are no scores under {key!r}. Choose from {list(self)}.")
