"""Log-linear terms on the cells of a table, apart from its counts, and how to fit them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations, compress
from typing import NamedTuple

import numpy as np

from catfit._data.records import Records, grid
from catfit._data.variables import Factor, Variable
from catfit._design.coding import CodedTerm, check_width, design_matrix, on_levels, recoded
from catfit._design.factors import Categories
from catfit._design.parameters import Parameters, copied
from catfit._design.predictors import Predictors
from catfit._design.rank import Basis, basis
from catfit._design.recession import DEPENDENT, moves, null_space
from catfit._errors import CatfitError
from catfit._inference.cone import Cone, spanned_by
from catfit._limits import check_size
from catfit._solvers import solvers
from catfit._solvers.problems import Axes, Control, Fitted, TableDesign
from catfit._types import Array

_CYCLES, _CYCLES_BEFORE_NEWTON, _STEPS = 10_000, 100, 100  # the default limits on the iterations
_UNDERFLOW = 600  # an offset further below the largest than this would start a cell at zero
_PANEL = 1 << 22  # entries of the design that are formed at a time
_MOST_FOR_NEWTON = 2_000  # parameters; with more, even slow IPF is the faster


class Span(NamedTuple):
    """The rank of the design on some cells, and the columns that make it up (None if all, or not needed)."""

    rank: int
    kept: Array | None


def _term_matrices(
    terms: Sequence[CodedTerm], margins: Sequence[Sequence[Variable]], covariates: Records
) -> list[Array]:
    check_width(terms)
    cells = (grid(variables) for variables in margins)
    return [design_matrix([t], replace(c, columns=c.columns | covariates.columns)) for t, c in zip(terms, cells)]


@dataclass(frozen=True, eq=False)
class CellDesign:
    """``possible`` masks the cells that can occur, or is None if all can. ``covariates`` have a row a cell."""

    text: str
    axes: tuple[Variable, ...]
    predictors: Predictors
    covariates: Records
    offset: Array | None
    possible: Array | None
    method: str
    tol: float
    max_iter: int | None
    backend: str
    offset_column: str | None = None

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
    def blocks(self) -> TableDesign:
        if self.columns is not None:
            return TableDesign(self.shape, (tuple(range(len(self.axes))),), [self.columns.matrix].copy)
        spans = {axis.name: [j] for j, axis in enumerate(self.axes)}
        spans |= {name: list(range(len(self.axes))) for name in self.covariates.columns}
        terms = self.predictors.terms
        axes = tuple(tuple(sorted({j for name in term.variables for j in spans[name]})) for term in terms)
        margins = [[self.axes[j] for j in own] for own in axes]
        return TableDesign(self.shape, axes, partial(_term_matrices, terms, margins, self.covariates))

    @cached_property
    def closure(self) -> set[Axes] | None:
        """All interactions that a hierarchical model contains, or None for any other model."""
        if self.columns is not None or not self.predictors.terms:
            return None
        names, closure = [axis.name for axis in self.axes], set[Axes]()
        for term, axes in zip(self.predictors.terms, self.blocks.axes):
            for factor in term.factors:
                if (
                    not (isinstance(factor, Categories) and factor.whole)
                    or len(axes) < len(term.factors)
                    or factor.stem not in names
                ):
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
        return [axes for axes in dict.fromkeys(self.blocks.axes) if axes not in inner]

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
        return solvers(self.backend).information(self.blocks, np.ones(self.shape) if cells is None else cells)

    def independent(self, cells: Array | None) -> Array:
        """The columns that are no combination of earlier ones on these cells."""
        width = self.blocks.width
        if width == 0 or (
            cells is None and (self.columns is not None or (self.closure and self.span(None).rank == width))
        ):
            return np.arange(width)
        return np.flatnonzero(solvers(self.backend).invert(self.gram(cells), DEPENDENT, overwrite=True)[1])

    @cached_property
    def nominal(self) -> Span:
        """The span on all cells that can occur."""
        return self.span(self.possible)

    @cached_property
    def unaliased(self) -> Array:
        return self.independent(self.possible) if self.nominal.kept is None else self.nominal.kept

    @property
    def back(self) -> Array | None:
        return None if self.columns is None else self.columns.back

    @cached_property
    def dropped(self) -> Array:
        """Which of the user's parameters are aliased with earlier ones."""
        kept = self.unaliased if self.columns is None else self.columns.kept[self.unaliased]
        dropped = np.ones(len(self.parameters), dtype=bool)
        dropped[kept] = False
        return dropped

    @cached_property
    def null(self) -> Array:
        """The directions in the parameters that leave all possible cells unchanged."""
        free = np.zeros((self.blocks.width, 0))
        if len(self.unaliased) < self.blocks.width:
            gram = self.gram(self.possible)
            free = null_space(gram, *solvers(self.backend).invert(gram, DEPENDENT))
        return free if self.columns is None else np.hstack([moves(self.columns.back, free), self.columns.null])

    def support(self, n: Array) -> Array | None:
        """The cells that are fitted as positive: `possible` itself, unless sampling zeros take some away."""
        if n.min() > 0 or (self.possible is not None and n[self.possible].all()):
            return self.possible
        possible = np.ones(self.shape, dtype=bool) if self.possible is None else self.possible
        kept = n > 0 if self.saturated else solvers(self.backend).support(n, self.blocks, possible)
        return self.possible if kept is possible or np.array_equal(kept, possible) else kept

    def freed(self, support: Array) -> Cone:
        """The directions that the cells of a support leave free, although all possible cells would fix them."""
        gram = self.gram(support)[np.ix_(self.unaliased, self.unaliased)]
        free = np.zeros((self.blocks.width, len(gram) - len(self.kept(support))))
        free[self.unaliased] = null_space(gram, *solvers(self.backend).invert(gram, DEPENDENT))
        return spanned_by(free, np.concatenate([np.abs(matrix).max(axis=0) for matrix in self.blocks.matrices]))

    def falling(self, free: Cone, lost: Array) -> Cone:
        """Those of them in which no lost cell rises."""
        cells = np.flatnonzero(lost)
        check_size(
            "entries", cells.size * free.basis.shape[1], "the signs of the estimates need a matrix of {} entries"
        )
        panels = np.array_split(cells, 1 + cells.size * self.blocks.width // _PANEL)
        return free.bounded(-np.vstack([free.moves(self.blocks.rows(panel)) for panel in panels]))

    def on_levels(self, used: Sequence[Array]) -> "CellDesign":
        """The same terms on some levels of each axis. Scores keep their values."""
        axes = {v.name: replace(v, levels=tuple(compress(v.levels, own))) for v, own in zip(self.axes, used)}
        place = np.ix_(*used)
        cells = np.arange(math.prod(self.shape)).reshape(self.shape)[place].ravel()
        covariates = self.covariates.take(cells).without_unused_levels(list(self.covariates.columns))
        variables = axes | {name: c.variable for name, c in covariates.columns.items() if isinstance(c, Factor)}
        predictors = (
            self.predictors.with_terms(on_levels(self.predictors.terms, variables))
            if self.columns is None
            else self.predictors.take(cells)
        )
        offset, possible = (None if part is None else part[place] for part in (self.offset, self.possible))
        possible = None if possible is None or possible.all() else possible
        return replace(
            self,
            axes=tuple(axes.values()),
            predictors=predictors,
            covariates=covariates,
            offset=offset,
            possible=possible,
        )

    def log_offset(self, support: Array | None) -> Array:
        """The offset of every cell; -inf leaves one out."""
        offset = np.zeros(self.shape) if self.offset is None else self.offset
        return offset if support is None else np.where(support, offset, -np.inf)

    def spanning(self, support: Array | None) -> TableDesign:
        """Independent columns that span the model on a support. Indicators are the sparsest, where they will do."""
        if support is None and self.closure and len(self.unaliased) == self.blocks.width:
            terms = recoded(self.predictors.terms, "reference")
            return replace(self, predictors=self.predictors.with_terms(terms)).blocks
        return self.blocks.columns(self.kept(support))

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
                start = np.exp(np.maximum(offset - offset.max(), -_UNDERFLOW)) * (offset > -np.inf)
            fitted = solver.ipf(stack, start, self.margins, Control(self.tol, most))
            if len(stack) > 1 or fitted.converged[0] or not may_switch:
                return fitted, "ipf"
        design = self.spanning(support)
        if design.width == 0:
            counts, each = np.broadcast_to(np.exp(self.log_offset(support)), stack.shape).copy(), np.zeros(len(stack))
            return Fitted(counts, each == 0, each, each), "newton"
        return solver.poisson(
            stack, design, self.log_offset(support), Control(self.tol, self.max_iter or _STEPS)
        ), "newton"
