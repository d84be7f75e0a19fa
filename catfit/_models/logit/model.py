"""The model of `ordinal` and `multinomial`, and all of `binary` but its reports."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from catfit._data.populations import Populations
from catfit._data.records import Records, beside, numbered
from catfit._data.variables import Variable
from catfit._design.coding import CodedTerm
from catfit._design.formula import parse
from catfit._design.parameters import Parameters
from catfit._errors import CatfitError, listing, warn
from catfit._inference.bootstrap import COMPILED_BATCH, Simulator, multinomial_simulator, with_loop
from catfit._inference.cone import null_basis
from catfit._inference.estimable import linear, moving
from catfit._inference.model import Facts, subjects
from catfit._inference.quantities import Quantities, cell_probabilities
from catfit._inference.regression import Equations, Probabilities, Regression, Subjects, UserRows
from catfit._inference.residuals import Whitened, adjusted
from catfit._inference.ridges import Landscape
from catfit._inference.solution import Solution, dropped_by
from catfit._lazy import cached_property, special
from catfit._models.logit import bootstrap, specify
from catfit._models.logit.layout import Layout, Observations, Settings
from catfit._models.logit.nesting import form_of, holds
from catfit._models.logit.odds import log_odds_ratios
from catfit._models.logit.probabilities import at_new_rows, regular_chances
from catfit._models.logit.rows import Rows, derivatives, new_rows, own_rows
from catfit._models.logit.separation import maximise
from catfit._models.logit.solution import inverse_on, nearest_without, solution_of
from catfit._models.samples import LOG_SCALES, Form, SampleModel
from catfit._solvers import refitters, solvers
from catfit._solvers.coded import Coded
from catfit._solvers.matrices import as_array, block_diagonal
from catfit._solvers.problems import EXACT, Control, Design, Likelihood
from catfit._solvers.refits import AMPLE_STEPS
from catfit._solvers.stacked import Stacked
from catfit._types import Array

_TIED = 1e-9  # probabilities that differ by less are equal but for the error of the iteration


@dataclass(frozen=True, eq=False)
class LogitModel(SampleModel, Regression):
    """One response, whose q logits are linear in the predictors."""

    settings: Settings
    data: Observations

    remedy = (  # for separated data
        'Test it with anova(test="lr") or conf_int(method="profile"); for finite estimates merge levels, drop the '
        "term, or use firth=True (with baseline or adjacent logits)."
    )

    @property
    def title(self) -> str:
        return "Ordinal regression" if self.settings.ordinal else "Multinomial logit model"

    @property
    def text(self) -> str:
        return self.settings.text

    @property
    def backend(self) -> str:
        return self.settings.backend

    @property
    def penalised(self) -> bool:
        return self.settings.firth

    @cached_property
    def nobs(self) -> float:
        return float(self.data.weights.sum())

    @cached_property
    def layout(self) -> Layout:
        return Layout(
            self.settings, self.data.response, self.data.predictors, self.data.offset is not None, self.data.y
        )

    @property
    def parameters(self) -> Parameters:
        return self.layout.parameters

    @property
    def terms(self) -> tuple[CodedTerm, ...]:
        return self.data.predictors.terms

    @property
    def tested(self) -> Sequence[CodedTerm]:
        return self.terms[self.settings.ordinal :]

    @property
    def rank(self) -> int:
        return self.layout.rank

    @cached_property
    def _guess(self) -> Array | None:
        """A start near the maximum. It is no field, so that a model made from this one does not inherit it."""
        return None

    @cached_property
    def _likelihood(self) -> Likelihood:
        if self.rank:
            return maximise(self.layout, self.layout.problem(self.data), self._guess)
        Z, y, weights, _, _, family, links, offset = self.layout.problem(self.data)
        pi = solvers(self.backend).probabilities(self.layout.eta(Z, np.zeros(0), offset), family, links)[0]
        llf = float(np.sum(special.xlogy(weights, pi[np.arange(len(y)), y])))
        return Likelihood(np.zeros(0), llf, np.zeros(0), np.zeros((0, 0)), EXACT)

    @cached_property
    def solution(self) -> Solution:
        return solution_of(self.layout, self.data, self._likelihood)

    @property
    def llf(self) -> float:
        return self._likelihood.llf

    @cached_property
    def _grouped(self) -> tuple[Populations, Array]:
        return specify.to_populations(self.data)

    @property
    def samples(self) -> Populations:
        return self._grouped[0]

    @property
    def _rows(self) -> Design:
        """The design of the populations, in the solver's columns."""
        return self.layout.rows(self._grouped[1])

    @property
    def _offsets(self) -> Array | None:
        return None if self.data.offset is None else self.data.offset[self._grouped[1]]

    def _populations(self, one_path: bool = True) -> Rows:
        """Their probabilities are those on one path to the limit, or else only those on which all paths agree."""
        solution, (samples, example), offsets = self.solution.of_theta(), self._grouped, self._offsets
        if solution.cone is not None and (one_path or not solution.cone.flat):
            solution = replace(solution, cone=solution.cone.ray())
        return Rows(self.layout, samples.keys, partial(own_rows, self.layout, solution, example, offsets))

    def _in_populations(self) -> Probabilities:
        return self._populations().at(slice(None))[1]

    @cached_property
    def _fitted(self) -> tuple[Array, Array]:
        return self._populations().values()

    @cached_property
    def cells(self) -> tuple[Array, Array]:
        n = self.samples.strata[0].counts
        return n.ravel(), (n.sum(axis=1, keepdims=True) * self._fitted[0]).ravel()

    @cached_property
    def positive(self) -> Array:
        """A count that merely underflows is still positive."""
        if self.solution.cone is None:
            return np.ones(self.samples.strata[0].counts.size, dtype=bool)
        pi, pinned = self._fitted
        return np.ravel(~pinned | (pi > 0))

    @cached_property
    def df_resid(self) -> int:
        """The free cells among those fitted as positive, less the rank of the model on them."""
        cone, positive = self.solution.cone, self.positive.reshape(-1, self.layout.q + 1)
        lost = 0 if cone is None else cone.basis.shape[1]
        if cone is not None and cone.flat:  # such a direction may still divide subjects between cells that remain
            ray, layout, moves = cone.ray(), self.layout, []
            for y, level in enumerate(layout.sequence):
                for rows in (layout.weights(self._rows[positive[:, level]], c) for c in layout.comparisons(y)):
                    moves.append(cone.distinct_moves(rows if ray is None else rows[~ray.moves(rows).any(axis=1)])[0])
            lost = null_basis(np.vstack(moves)).shape[1]
        return int(positive.sum()) - len(positive) - self.rank + lost

    @property
    def inputs(self) -> Records | list[str]:
        inputs, offset = self.data.predictors.with_terms(self.tested).inputs, self.settings.offset
        return beside(inputs, self.data.keys.select([offset])) if offset and isinstance(inputs, Records) else inputs

    def _new_rows(self, new: Any, copy: bool = True) -> tuple[Records | Array, Subjects]:
        """The predictors of new rows; and their labels and offset."""
        rows = self.layout.predictors_at(new, copy).rows
        keys = rows if isinstance(rows, Records) else numbered(len(rows))
        at = Subjects(keys, np.broadcast_to(1.0, keys.size), None)
        if self.layout.has_offset:
            column, offset = specify.new_offset(new, self.settings.offset)
            at = at._replace(rows=beside(at.rows, column), offset=offset)
        return rows, at

    def _at(self, rows: Records | Array, subjects: Subjects) -> Rows:
        return Rows(self.layout, subjects.rows, partial(new_rows, self.layout, self.solution, rows, subjects))

    def _predicted(self, new: Any) -> Rows:
        return self._populations(False) if new is None else self._at(*self._new_rows(new))

    def predict(self, new: Any) -> Quantities:
        pi, cov, pinned = (rows := self._predicted(new)).predicted(self.solution.cov, list(range(self.layout.q + 1)))
        return cell_probabilities(pi, cov, rows.keys, [self.response], pinned)

    def chances(self, new: Any) -> tuple[Records, Array]:
        """If all rows are ordinary, one pass of a kernel gives them."""
        if new is None:
            return self.samples.keys, self._predicted(None).values()[0]
        (rows, at), layout, solution = self._new_rows(new, False), self.layout, self.solution
        ordinary = solution.cone is None and not solution.aliased.size and not layout.may_cross and self.rank
        if not ordinary or self.backend != "compiled" or not isinstance(rows, Records):
            return at.rows, self._at(rows, at).values()[0]
        return at.rows, regular_chances(layout, solution.theta, rows, at.offset)

    def adjusted_residuals(self) -> Array:
        (n, m), (pi, slopes, *_), cone = self.cells, self._in_populations(), self.solution.cone
        J = derivatives(self.layout, self._rows, slopes * self.samples.strata[0].counts.sum(axis=1)[:, None, None])
        unit = np.eye(pi.shape[1])
        others = pi @ (1 - unit)  # 1 - π, with its digits

        def whitened() -> Whitened:
            root, shrink = np.sqrt(pi), np.divide(1, np.sqrt(m), np.zeros(len(m)), where=m > 0)
            V = np.where(unit > 0, (others * (pi > 0))[:, None], -root[:, :, None] * root[:, None])
            return (
                block_diagonal(V),
                shrink[:, None] * as_array(J)[:, slice(None) if cone is None else ~cone.pivots()],
                (n - m) * shrink,
            )

        return adjusted(
            n - m, m * others.ravel(), self.solution.cov.through(J).diagonal(), whitened, len(n) * self.rank
        )

    def with_terms(self, terms: Sequence[CodedTerm]) -> Self:
        return replace(self, data=self.data._replace(predictors=self.data.predictors.with_terms(terms)))

    def without(self, term: CodedTerm) -> Self:
        smaller = super().without(term)
        if self.solution.cone is None and smaller.rank and "cauchit" not in self.settings.links:  # it has local maxima
            others = nearest_without(self.layout, self._likelihood, self.parameters.rows(term).indices)
            vars(smaller)["_guess"] = smaller.layout.from_user(others)
        return smaller

    def with_counts(self, counts: Any) -> Self:
        samples, example = self._grouped
        rows = samples.with_counts(counts), self.data.predictors.take(example), self._offsets
        return replace(self, data=specify.from_populations(*rows, self.event is not None))

    def simulator(self) -> Simulator:
        each, loop = multinomial_simulator(self.samples, self.cells[1], self.refit_each), refitters(self.backend)
        layout, solution, steps = self.layout, self.solution, self.settings.control.max_iter
        # Draws from separated data are separated too.
        if loop is None or not self.rank or solution.cone is not None or steps < AMPLE_STEPS:
            return each
        if self.penalised and isinstance(layout.columns.matrix, Coded):  # the loop's penalty takes plain columns
            return each
        fit = partial(bootstrap.refits, loop, layout, layout.problem(self.data).take(self._grouped[1]), solution.theta)
        return with_loop(each, fit, linear(solution).values, COMPILED_BATCH)

    def log_odds_ratios(self) -> Quantities:
        """NaN where a term is undefined at 0 or at 1."""
        if list(self.settings.links) != ["logit"]:
            raise CatfitError('slopes are log odds ratios only with link="logit". Use params, or predict.')
        blocks = list(self.parameters.placed())[self.layout.q * self.settings.ordinal :]
        names, L = log_odds_ratios(blocks, len(self.parameters))
        undefined = np.isnan(L).any(axis=1)
        return Quantities(
            self.solution, np.nan_to_num(L), pd.DataFrame({"parameter": names}), shift=np.where(undefined, np.nan, 0)
        )

    def linear_form(self, populations: Array) -> Form:
        q = self.layout.q
        X = derivatives(self.layout, self._rows[populations], np.tile(np.eye(q), (len(populations), 1, 1)))
        return form_of(self.layout, X.tocsr() if self.layout.coded else X)

    def plainly_holds(self, smaller: SampleModel) -> bool:
        return isinstance(smaller, LogitModel) and holds(self.layout, self.data, smaller.layout, smaller.data)

    def offset_form(self, populations: Array) -> Any:
        if (offset := self._offsets) is None:
            return None
        return form_of(self.layout, np.repeat(offset[populations], self.layout.q)[:, None]).X

    def ridges(self) -> Landscape:
        problem, solution = self.layout.problem(self.data), self.solution
        surface = solvers(self.backend).surface(problem, self.penalised)
        top = surface.at(solution.theta).value if self.penalised else self.llf
        summit = solution.theta if solution.cone is None else None
        return Landscape(surface, slice(None), top, summit, self.layout.start(problem))

    @property
    def response(self) -> Variable:
        return self.data.response

    @property
    def equations(self) -> Equations:
        settings, unit = self.settings, np.eye(self.layout.q)
        sign = -1 if settings.family == "cumulative" else 1
        return Equations(self.layout.logits, sign * (unit[::-1] if settings.reverse else unit))

    @property
    def subjects(self) -> Subjects:
        if not isinstance(rows := self.data.predictors.rows, Records):
            raise CatfitError("a design matrix has no variables to set or to move. Use a formula, or predict.")
        return Subjects(rows.select(parse(self.text).predictors), self.data.weights, self.data.offset)

    def user_rows(self) -> UserRows:
        return specify.user_rows(self.data)

    @property
    def column_terms(self) -> Sequence[CodedTerm]:
        return self.layout.terms[0] + self.layout.terms[1]

    def design(self, rows: Records, moving: str | None = None) -> Design:
        return self.layout.design(rows, moving)

    @property
    def row_entries(self) -> int:
        return self.layout.row_entries

    def stacked(self, X: Design) -> Stacked:
        return self.layout.stacked(self.layout.columns.rows(X))

    def weights_on(self, X: Design, S: Array) -> Array:
        return self.layout.pull(X, S)

    def probabilities(self, at: Subjects, X: Design, design: Stacked, curved: bool = False) -> Probabilities:
        return at_new_rows(self.layout, self.solution, at, X, design.Z, curved)

    def expected_cov(self) -> tuple[Array, int]:
        theta, cone, information = self.solution.theta, self.solution.cone, self._likelihood.information
        if not (self.settings.expected or self.settings.family in LOG_SCALES):
            problem = self.layout.problem(self.data)
            information = solvers(self.backend).choices(problem, theta, Control(1, 0), True).information
        return inverse_on(self.layout, information, cone), self.rank - (0 if cone is None else cone.basis.shape[1])

    def residual_signs(self, pi: Array, y: Array) -> Array:
        if self.settings.ordinal:
            lean = np.einsum("iy,iy->i", pi, np.sign(y[:, None] - np.arange(pi.shape[1])))  # P(Y < y) - P(Y > y)
            return np.where(lean < -_TIED, -1, 1)
        return np.where((y == self.layout.sequence[0]) & (self.layout.q == 1), -1, 1)

    def notes(self) -> list[str]:
        solution, notes = self.solution, []
        if self.data.unused:
            empty, name = listing(map(repr, self.data.unused)), self.data.response.name or "the response"
            notes.append(warn(f"nobody has the level {empty} of {name}, so it is left out of the model."))
        if self.rank < len(self.parameters):
            notes += self.parameters.aliasing(np.flatnonzero(~dropped_by(solution.back)))
        if solution.cone is not None:
            names, values = np.array(self.parameters.names), linear(solution).values
            kinds = {
                "infinite": np.isinf(values),
                "not determined": np.isnan(values) & moving(solution.cone, solution.back),
            }
            found = " and ".join(
                f"the estimate of {listing(names[m])} is {kind}" for kind, m in kinds.items() if m.any()
            )
            notes.append(
                warn(
                    f"the data are separated: some outcomes are predicted perfectly, so {found}, with no Wald test. "
                    f"The fit is its limit. {self.remedy}"
                )
            )
        return notes

    def facts(self) -> Facts:
        settings, response = self.settings, self.data.response
        return [
            ("Equation", self.layout.equation),
            ("Levels", f"{response.name or 'response'}: {(' < ' if settings.ordinal else ', ').join(response.labels)}"),
            subjects(self.nobs, self.data.source),
            ("Populations", f"{self.samples.keys.size:,}"),
            *self.likelihood_facts(),
            *[("Information", "expected" if settings.expected else "observed")]
            * (settings.ordinal or settings.family == "cumulative"),
        ]
