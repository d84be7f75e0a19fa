"""A log-linear model apart from its counts: its design on the table, and how to fit it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from catfit._data.records import Records, grid
from catfit._data.variables import Variable
from catfit._design.coding import CodedTerm, check_width, design_matrix, recoded
from catfit._design.factors import Categories
from catfit._design.parameters import Parameters, copied
from catfit._design.predictors import Predictors
from catfit._design.rank import Basis, basis
from catfit._design.recession import moves, null_space
from catfit._errors import CatfitError
from catfit._solvers import solvers
from catfit._solvers.problems import Axes, Control, Fitted, TableDesign
from catfit._types import Array

_CYCLES, _CYCLES_BEFORE_NEWTON, _STEPS = 10_000, 100, 100
_MOST_FOR_NEWTON = 2_000  # parameters; with more, even slow IPF is the faster


class Span(NamedTuple):
    """The rank of the design on some cells, and the columns that make it up (None if all, or not needed)."""

    rank: int
    kept: Array | None


def _term_matrices(terms: Sequence[CodedTerm], margins: Sequence[Sequence[Variable]]) -> list[Array]:
    check_width(terms)
    return [design_matrix([term], grid(variables)) for term, variables in zip(terms, margins)]


@dataclass(frozen=True, eq=False)
class TableModel:
    """``possible`` masks the cells that can occur, or is None if all can."""

    text: str
    axes: tuple[Variable, ...]
    predictors: Predictors
    offset: Array | None
    possible: Array | None
    method: str
    tol: float
    max_iter: int | None
    backend: str

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @cached_property
    def parameters(self) -> Parameters:
        check_width(self.predictors.terms)
        return copied(self.predictors.terms, [""])

    @cached_property
    def columns(self) -> Basis | None:
        """For a design given as a matrix, the basis in which it is fitted."""
        return None if isinstance(self.predictors.rows, Records) else basis(self.predictors.matrix())

    @cached_property
    def design(self) -> TableDesign:
        if self.columns is not None:
            return TableDesign(self.shape, (tuple(range(len(self.axes))),), [self.columns.matrix].copy)
        position = {axis.name: j for j, axis in enumerate(self.axes)}
        terms = self.predictors.terms
        axes = tuple(tuple(sorted(position[name] for name in term.variables)) for term in terms)
        return TableDesign(self.shape, axes, partial(_term_matrices, terms, [[self.axes[j] for j in a] for a in axes]))

    @cached_property
    def closure(self) -> set[Axes] | None:
        """All interactions that a hierarchical model contains, or None for any other model."""
        if self.columns is not None or not self.predictors.terms:
            return None
        names, closure = [axis.name for axis in self.axes], set[Axes]()
        for term, axes in zip(self.predictors.terms, self.design.axes):
            for factor in term.factors:
                if not (isinstance(factor, Categories) and factor.whole) or len(axes) < len(term.factors):
                    return None
                own = names.index(factor.variables[0].name)
                if factor.coding != "indicator" and tuple(a for a in axes if a != own) not in closure:
                    return None
            closure.update(part for k in range(len(axes) + 1) for part in combinations(axes, k))
        return closure

    @cached_property
    def margins(self) -> list[Axes]:
        """The generating class of a hierarchical model."""
        closure = self.closure or set()
        inner = {axes[:j] + axes[j + 1 :] for axes in closure for j in range(len(axes))}
        return [axes for axes in dict.fromkeys(self.design.axes) if axes not in inner]

    @property
    def saturated(self) -> bool:
        return self.closure is not None and len(self.margins[0]) == len(self.axes)

    def span(self, cells: Array | None) -> Span:
        if cells is None and self.closure is not None:
            return Span(sum(math.prod(self.shape[a] - 1 for a in axes) for axes in self.closure), None)
        if cells is not None and self.saturated:
            return Span(int(cells.sum()), None)
        kept = self.independent(cells)
        return Span(len(kept), kept)

    def gram(self, cells: Array | None) -> Array:
        return solvers(self.backend).information(self.design, np.ones(self.shape) if cells is None else cells)

    def independent(self, cells: Array | None) -> Array:
        """The columns that are no combination of earlier ones on these cells."""
        width = self.design.width
        if width == 0 or (
            cells is None and (self.columns is not None or (self.closure and self.span(None).rank == width))
        ):
            return np.arange(width)
        return np.flatnonzero(solvers(self.backend).invert(self.gram(cells), 1e-10, overwrite=True)[1])

    @cached_property
    def nominal(self) -> Span:
        """The span on all cells that can occur."""
        return self.span(self.possible)

    @cached_property
    def unaliased(self) -> Array:
        return self.independent(self.possible) if self.nominal.kept is None else self.nominal.kept

    @cached_property
    def null(self) -> Array:
        """The directions in the parameters that leave all possible cells unchanged."""
        free = np.zeros((self.design.width, 0))
        if len(self.unaliased) < self.design.width:
            gram = self.gram(self.possible)
            free = null_space(gram, *solvers(self.backend).invert(gram, 1e-10))
        return free if self.columns is None else np.hstack([moves(self.columns.back, free), self.columns.null])

    def support(self, n: Array) -> Array | None:
        """The cells that are fitted as positive: `possible` itself, unless sampling zeros take some away."""
        if n.min() > 0 or (self.possible is not None and n[self.possible].all()):
            return self.possible
        possible = np.ones(self.shape, dtype=bool) if self.possible is None else self.possible
        kept = n > 0 if self.saturated else solvers(self.backend).support(n, self.design, possible)
        return self.possible if kept is possible or np.array_equal(kept, possible) else kept

    def log_offset(self, support: Array | None) -> Array:
        """The offset of every cell; -inf leaves one out."""
        offset = np.zeros(self.shape) if self.offset is None else self.offset
        return offset if support is None else np.where(support, offset, -np.inf)

    def spanning(self, support: Array | None) -> TableDesign:
        """Independent columns that span the model on a support. Indicators are the sparsest, where they will do."""
        if support is None and self.closure and len(self.unaliased) == self.design.width:
            terms = recoded(self.predictors.terms, "reference")
            return replace(self, predictors=self.predictors.with_terms(terms)).design
        return self.design.columns(self.kept(support))

    def kept(self, support: Array | None) -> Array:
        return self.unaliased if support is self.possible else self.independent(support)

    def fit(self, stack: Array, support: Array | None, span: Span) -> tuple[Fitted, str]:
        """Fit a stack of tables on the same support. Also tells which method gave the result."""
        if self.method == "ipf" and self.closure is None:
            raise CatfitError('IPF fits only hierarchical models of plain variables. Use method="newton" or "auto".')
        solver = solvers(self.backend)
        if self.closure is not None and self.method != "newton":
            may_switch = self.method == "auto" and self.max_iter is None and span.rank <= _MOST_FOR_NEWTON
            most = self.max_iter or (_CYCLES_BEFORE_NEWTON if may_switch else _CYCLES)
            start = None
            if self.offset is not None or support is not None:
                offset = self.log_offset(support)
                start = np.exp(np.maximum(offset - offset.max(), -600)) * (offset > -np.inf)
            fitted = solver.ipf(stack, start, self.margins, Control(self.tol, most))
            if len(stack) > 1 or fitted.converged[0] or not may_switch:
                return fitted, "ipf"
        design = self.spanning(support)
        if design.width == 0:
            raise CatfitError("the model has no parameter. Give it at least an intercept, as in '~ 1'.")
        return solver.poisson(
            stack, design, self.log_offset(support), Control(self.tol, self.max_iter or _STEPS)
        ), "newton"
