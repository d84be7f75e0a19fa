"""Goodman's log-multiplicative row-column model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from scipy import linalg

from catfit._data.table import possible_counts
from catfit._data.variables import describe_cells
from catfit._design.coding import CodedTerm
from catfit._design.parameters import Parameters
from catfit._design.rank import TINY
from catfit._errors import CatfitError, warn
from catfit._inference.bootstrap import Simulator
from catfit._inference.covariance import SINGULAR, Covariance, Deferred, Sandwich
from catfit._inference.estimable import linear
from catfit._inference.model import Facts
from catfit._inference.outcome import Test
from catfit._inference.quantities import Quantities
from catfit._inference.solution import Solution, given
from catfit._inference.wishart import largest_root
from catfit._lazy import cached_property
from catfit._models.loglinear.loglinear import LoglinearModel
from catfit._models.loglinear.poisson import FittedCovariance, PoissonModel
from catfit._models.loglinear.scores import Scores
from catfit._solvers import solvers
from catfit._solvers.problems import Control, Progress, TableDesign
from catfit._types import Array

_STEPS = 200  # of Newton's method from each start, by default
_FADED = 1e-8  # an empty cell fitted below this share of its log-linear fit is on its way to zero
_DEPENDENT = 1e-11  # a root of a correlation matrix below this is zero
_IRREGULAR = 1e-12  # a pivot of the information below this share of its diagonal entry leaves a score undetermined
_NO_ASSOCIATION = 1e-6  # a product, or a difference of two φ, that moves no log count by more than this is zero
_UNDETERMINED = "the scores are not determined at this fit (φ is zero, tied or infinite), so have no standard errors."


@dataclass(frozen=True, eq=False)
class RCModel(PoissonModel):
    """The model of `rc`. Its parameters are the log-linear ones, and then those of ``scores``."""

    scores: Scores

    title = "Row-column association model"

    def _derivatives(self, design: TableDesign, theta: Array) -> tuple[TableDesign, Array]:
        """The Jacobian of log m as a design, and the matrix that gathers its columns into the parameters."""
        axes, matrices, places = self.scores.jacobian(theta)
        gather = linalg.block_diag(np.eye(design.width), np.eye(self.scores.size)[places])
        return TableDesign(design.shape, (*design.axes, *axes), [*design.matrices, *matrices].copy), gather

    def _rank_on(self, cells: Array, theta: Array) -> int:
        jacobian, gather = self._derivatives(self._spanning, theta)
        gram = gather.T @ solvers(self.backend).information(jacobian, cells) @ gather
        roots = np.linalg.eigvalsh(gram / np.sqrt(np.maximum(np.outer(np.diag(gram), np.diag(gram)), TINY)))
        return int(np.sum(roots > _DEPENDENT))

    @cached_property
    def _spanning(self) -> TableDesign:
        return self.spanning()

    @cached_property
    def _free(self) -> int:
        """How many parameters the products add. They are refused unless the cells determine them all."""
        closure, support = self.design.closure, self.support
        generic = np.random.default_rng(1981).normal(size=self.scores.size)
        free = self.scores.size - len(list(self.scores.restrictions(generic)))
        if support is None and closure and not any(tuple(sorted(p[1:3])) in closure for p in self.scores.pairs):
            return free
        if (
            self._rank_on(np.ones(self.design.shape) if support is None else support, generic)
            < self._spanning.width + free
        ):
            raise CatfitError(
                "the cells do not determine the scores: a level is empty, or the other terms already take up the "
                "association. Drop empty levels, lower the rank, or remove a term."
            )
        return free

    @property
    def rank(self) -> int:
        return super().rank + self._free

    @cached_property
    def _baseline(self) -> LoglinearModel:
        """The model without the products."""
        design = self.design if self.design.max_iter is None else replace(self.design, max_iter=None)
        return LoglinearModel(design, self.table)

    @cached_property
    def support(self) -> Array | None:
        support = self._baseline.support
        return self.design.possible if support is self._baseline.design.possible else support

    @cached_property
    def _fit(self) -> tuple[Array, Array, Progress, Array]:
        """The counts, the normalised scores, the progress, and the cells that fade as the scores run off."""
        design, n, _ = self.design, possible_counts(self.table), self._free
        plain, stop = self._baseline.counts, Control(design.tol, design.max_iter or _STEPS)
        m, theta, progress = solvers(self.backend).multiplicative(
            n, self._spanning, design.log_offset(self.support), self.scores.products, self.scores.starts(n, plain), stop
        )
        if not (np.isfinite(m).all() and np.isfinite(theta).all()):
            raise CatfitError("no start led to a finite fit: the table is too sparse for this model. Merge levels.")
        fading = (n == 0) & (plain > 0) & (m < _FADED * plain)
        if fading.any() and progress.converged:
            # An iteration also comes to rest once such cells drop below its rounding error, if only they held it.
            progress = progress._replace(
                converged=self._rank_on(m > 0, theta) == self._rank_on((m > 0) & ~fading, theta)
            )
        return m, self.scores.normalised(theta, m), progress, fading

    @property
    def counts(self) -> Array:
        return self._fit[0]

    @property
    def progress(self) -> Progress:
        return self._fit[2]

    @cached_property
    def _point(self) -> tuple[Array, Array, Array]:
        """The scores with each vanishing φ made 0; which of them that leaves idle; and which are not determined."""
        layout, theta = self.scores, self._fit[1].copy()
        acting, tied = np.zeros((2, layout.size), dtype=bool)
        for t, (_, a, b, _) in enumerate(layout.pairs):
            phi, places = layout.phi(t), np.hstack([layout.where(t, a), layout.where(t, b)])
            least = _NO_ASSOCIATION / np.prod([np.abs(theta[layout.where(t, axis)]).max() for axis in (a, b)])
            theta[phi] *= np.abs(theta[phi]) > least
            acting[np.c_[phi, places][theta[phi] != 0]] = True
            tied[places[np.sum(np.abs(np.subtract.outer(theta[phi], theta[phi])) < least, axis=1) > 1]] = True
        unknown = ~acting | tied
        unknown[: len(layout.products)] = False
        return theta, ~acting, unknown

    @cached_property
    def parameters(self) -> Parameters:
        layout = self.scores
        names = [""] * layout.size
        for t, pair in enumerate(layout.pairs):
            for k in range(pair.rank):
                suffix, stem = f"@{k + 1}" * (pair.rank > 1), "" if layout.shared else pair.label + ":"
                names[layout.phi(t)[k]] = pair.label + suffix
                for axis in (pair.a, pair.b):
                    for place, level in zip(layout.where(t, axis)[k], layout.axes[axis].labels):
                        names[place] = f"{stem}score({layout.axes[axis].name})[{level}]{suffix}"
        return Parameters((*self.design.parameters.blocks, *((CodedTerm(name, ()), "") for name in names)))

    @cached_property
    def _restricted(self) -> tuple[TableDesign, Array, Array, Array, bool]:
        """The Jacobian, its gathering matrix, a basis for the restrictions, the covariance, and if it exists."""
        solver, layout, m, width = solvers(self.backend), self.scores, self.counts, len(self.kept)
        theta, idle, _ = self._point
        jacobian, gather = self._derivatives(self.columns, theta)
        rows = list(np.eye(width + layout.size)[width:][idle])
        for axis, g, slope in layout.restrictions(theta):
            if not slope[:, idle].any():
                w = layout.weights(axis, m)
                rows.append(np.r_[np.zeros(width), w @ slope])
                if layout.weighting == "marginal":  # these weights are estimates too
                    rows[-1] += solver.cross(jacobian, (m * layout.spread(g - w @ g, axis) / m.sum())[None])[0] @ gather
        free = linalg.null_space(np.array(rows))
        free[width:][idle] = 0
        inverse, kept = solver.invert(free.T @ gather.T @ solver.information(jacobian, m) @ gather @ free, _IRREGULAR)
        return jacobian, gather, free[:, kept], free @ inverse @ free.T, bool(kept.all())

    @cached_property
    def covariance(self) -> FittedCovariance:
        jacobian, gather, _, cov, _ = self._restricted
        return FittedCovariance(jacobian, gather @ cov @ gather.T, self.cells[1], self.backend)

    def jacobian(self, cells: Array) -> Array:
        jacobian, gather, free, *_ = self._restricted
        return np.asarray(jacobian.rows(cells) @ gather @ free)

    @cached_property
    def solution(self) -> Solution:
        design, m, solver, size = self.design, self.counts, solvers(self.backend), self.scores.size
        (theta, idle, unknown), (*_, cov, regular) = self._point, self._restricted
        logs = np.log(m, out=np.zeros(m.shape), where=m > 0) - design.log_offset(None) - self.scores.association(theta)
        columns, width = self.columns, design.blocks.width
        beta = solver.invert(solver.information(columns, m), SINGULAR)[0] @ solver.cross(columns, (m * logs)[None])[0]
        spread = linalg.block_diag(np.eye(width)[:, self.kept], np.eye(size))
        cone, cov = self.cone(), spread @ cov @ spread.T * (1 if regular else np.nan)
        return replace(
            given(spread @ np.r_[beta, theta], Sandwich(cov), np.r_[np.zeros(width, dtype=bool), idle]),
            aliased=linalg.block_diag(design.null, np.eye(size)[:, unknown]),
            dropped=np.r_[design.dropped, unknown],
            cone=cone
            and replace(cone, basis=np.pad(cone.basis, ((0, size), (0, 0))), scale=np.r_[cone.scale, [1] * size]),
            progress=self.progress,
        )

    @property
    def _doubts(self) -> list[str]:
        return [_UNDETERMINED] * (not self._restricted[-1] or bool(self._point[2].any()))

    def estimates(self) -> Quantities:
        """The warning comes here and not with the fit, which needs no covariance."""
        if self._doubts:
            warn(_UNDETERMINED)
        return super().estimates()

    def part(self, places: Array, labels: pd.DataFrame) -> Quantities:
        """Some of the multiplicative parameters. Their values need no covariance."""
        (theta, idle, unknown), places = self._point, places.ravel()
        if told := bool(unknown[places].any()):
            warn(_UNDETERMINED)
        cov = Deferred(partial(RCModel._block, self, self.design.blocks.width + places, told))
        return Quantities(given(np.where(unknown, np.nan, theta)[places], cov, idle[places]), None, labels)

    def _block(self, places: Array, told: bool) -> Array:
        if self._doubts and not told:
            warn(_UNDETERMINED)
        return np.asarray(self.solution.cov.dense()[np.ix_(places, places)])

    def moved(self, cells: Array, X: Array) -> tuple[Array, Covariance, Array]:
        design, m = self.design, self.cells[1][cells]
        change = X - design.predictors.take(cells).matrix()
        lost = np.zeros(len(m), dtype=bool) if self.lost is None else self.lost.ravel()[cells]
        with np.errstate(over="ignore", invalid="ignore"):
            m = m * np.exp(linear(self.solution, np.pad(change, ((0, 0), (0, self.scores.size)))).values)
        J = self.covariance.design.rows(cells)
        J[:, : len(self.kept)] += change[:, self.kept]
        return m, Sandwich(self.covariance.C, np.where(np.isfinite(m), m, 0)[:, None] * J), lost

    def independence_test(self) -> Test:
        (_, a, b, rank), design = self.scores.pairs[0], self.design
        plain = design.closure and design.offset is None and self.support is None
        if len(self.scores.pairs) > 1 or rank > 1 or not plain or not {(a,), (b,)} <= set(design.margins):
            raise CatfitError(
                "Haberman's test needs one mult() of rank 1, whose variables otherwise have main effects only, in a "
                "complete table. For any other model, compare fits by AIC."
            )
        statistic = max(self._baseline.misfit - self.misfit, 0.0)
        pvalue = float(largest_root(design.shape[a] - 1, design.shape[b] - 1).sf(statistic))
        return Test(statistic, self._free, pvalue, None, "haberman")

    def with_terms(self, terms: Sequence[CodedTerm]) -> Self:
        scored = {self.design.axes[axis].name for pair in self.scores.pairs for axis in pair[1:3]}
        if scored & ({term.label for term in self.terms} - {term.label for term in terms}):
            raise CatfitError("mult() needs its main effect, as the scores are centred.")
        return super().with_terms(terms)

    def on_levels(self, used: Sequence[Array]) -> Self:
        model = super().on_levels(used)
        return replace(model, scores=replace(self.scores, axes=model.design.axes))

    def simulator(self) -> Simulator:
        return self.draws(self.refit_each)

    def replicate(self, other: Self) -> Array:
        """The rule for signs looks at two levels, which may change places; so each set is turned to agree."""
        layout, values = self.scores, linear(other.solution).values
        theta, signs = values[-layout.size :], np.ones(layout.size)
        agreement = np.nan_to_num(theta * self._point[0])
        for t, (_, a, b, _) in enumerate(layout.pairs):
            rows, columns = (agreement[layout.where(t, axis)].sum(axis=1, keepdims=True) for axis in (a, b))
            mu, nu = np.copysign(1, np.array([rows, columns] if layout.shared else [rows + columns] * 2))
            signs[layout.where(t, a)], signs[layout.where(t, b)], signs[layout.phi(t)] = mu, nu, np.ravel(mu * nu)
        theta *= signs
        return values

    def shortfall(self) -> str:
        if (fading := self._fit[3]).any():
            cause = f"as the cells {describe_cells(self.design.axes, fading)} go to zero"
        elif self.progress.gap == np.inf and self.progress.n_iter:
            cause = "in a cell that is left out, or has a parameter of its own"
        else:
            return super().shortfall()
        return (
            f"the RC model has no finite estimate here: the scores run off {cause}. G² is near its limit, but φ and "
            "the scores mean little. Merge sparse levels."
        )

    def remarks(self) -> list[str]:
        return super().remarks() + self._doubts

    def facts(self) -> Facts:
        facts = [*super().facts(), ("Scores", f"{self.scores.weighting} weights" + ", shared" * self.scores.shared)]
        facts.append(("Equation", dict(facts)["Equation"] + " + Σ φ × scores"))
        try:
            test = self.independence_test()
        except CatfitError:
            return facts
        return [*facts, ("Independence", f"G² falls by {test.statistic:.4f}, p = {test.pvalue:.4g} (Haberman's test)")]
