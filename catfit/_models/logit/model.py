"""The model of `ordinal` and `multinomial`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from catfit._data.populations import Populations
from catfit._data.records import Records, numbered
from catfit._design.binding import generic_point
from catfit._design.coding import CodedTerm
from catfit._design.parameters import Parameters
from catfit._errors import CatfitError, listing, quietly, warn
from catfit._inference.bootstrap import Simulator, multinomial_simulator
from catfit._inference.cone import null_basis
from catfit._inference.covariance import SINGULAR, Sandwich, block_diagonal, checked_inverse
from catfit._inference.estimable import linear, moving
from catfit._inference.model import Facts, subjects
from catfit._inference.outcome import Test, chi_square
from catfit._inference.quantities import Quantities, cell_probabilities
from catfit._inference.residuals import Whitened, adjusted
from catfit._inference.solution import Solution, dropped_by
from catfit._inference.wald import score_test
from catfit._lazy import cached_property
from catfit._limits import check_size
from catfit._models.logit import specify
from catfit._models.logit.layout import Layout, Observations, Settings
from catfit._models.logit.odds import log_odds_ratios
from catfit._models.logit.probabilities import Probabilities, probabilities, require_no_crossing
from catfit._models.logit.separation import is_vast, maximise, separation
from catfit._models.samples import Form, SampleModel, on_log_scale, scale_of
from catfit._solvers import solvers
from catfit._solvers.problems import EXACT, Control, Likelihood
from catfit._types import Array

_AT_LIMIT = 1e-9  # a further step that would gain less than this share of the smallest weight is not needed
_UNINFORMED = 1e-7  # information below this share of one subject's comes from outcomes that vanish in the limit


@dataclass(frozen=True, eq=False)
class LogitModel(SampleModel):
    """One response, whose q logits are linear in the predictors."""

    settings: Settings
    data: Observations

    @property
    def title(self) -> str:
        return "Ordinal regression" if self.settings.ordinal else "Multinomial logit model"

    @property
    def text(self) -> str:
        return self.settings.text

    @property
    def backend(self) -> str:
        return self.settings.backend

    @cached_property
    def nobs(self) -> float:
        return float(self.data.weights.sum())

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.settings, self.data.response, self.data.predictors)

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
        return int(self.layout.to_user.shape[1])

    @cached_property
    def _likelihood(self) -> Likelihood:
        if self.rank:
            return maximise(self.layout, self.layout.problem(self.data))
        llf = -self.nobs * np.log(self.layout.q + 1)  # every level is as likely
        return Likelihood(np.zeros(0), llf, np.zeros(0), np.zeros((0, 0)), EXACT)

    @cached_property
    def solution(self) -> Solution:
        layout, data, (theta, llf, score, information, progress) = self.layout, self.data, self._likelihood
        finite = np.isfinite(llf) and np.isfinite(information).all()
        cov, regular = solvers(self.backend).invert(information, SINGULAR) if finite else (information, np.True_)
        cone = None
        # A likelihood that has flattened out shows in a step that stays long, or in a vast variance.
        if finite and self.rank and (not progress.converged or not regular.all() or is_vast(layout, cov, data.weights)):
            cone = separation(layout, data, theta)
        if layout.may_cross:
            ray = Solution(theta, Sandwich(cov), cone=cone and cone.ray())
            require_no_crossing((linear(ray, rows).values for rows in layout.gaps(layout.columns.matrix)), data.keys)
        if not finite:
            raise CatfitError(
                "the likelihood overflows. Rescale the predictors, or look for an extreme value among them."
            )
        if cone is not None:
            rest = cone.complement()
            cov = rest @ checked_inverse(rest.T @ information @ rest, self.backend) @ rest.T
            progress = progress._replace(converged=bool(score @ cov @ score < _AT_LIMIT * data.weights.min()))
        elif progress.converged and not regular.all():
            checked_inverse(information, self.backend)
        back = layout.to_user
        return Solution(theta, Sandwich(cov), back, layout.null, dropped_by(back), cone, progress=progress)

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
    def _rows(self) -> Array:
        """The design of the populations, in the solver's columns."""
        return np.asarray(self.layout.columns.matrix[self._grouped[1]])

    def _in_populations(self) -> Probabilities:
        solution = self.solution.of_theta()
        return probabilities(self.layout, replace(solution, cone=solution.cone and solution.cone.ray()), self._rows)

    @cached_property
    def cells(self) -> tuple[Array, Array]:
        n = self.samples.strata[0].counts
        return n.ravel(), (n.sum(axis=1, keepdims=True) * self._in_populations().pi).ravel()

    @cached_property
    def positive(self) -> Array:
        """A count that merely underflows is still positive."""
        if self.solution.cone is None:
            return np.ones(self.samples.strata[0].counts.size, dtype=bool)
        pi, _, pinned = self._in_populations()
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
                    moves.append(cone.moves(rows if ray is None else rows[~ray.moves(rows).any(axis=1)]))
            lost = null_basis(np.vstack(moves)).shape[1]
        return int(positive.sum()) - len(positive) - self.rank + lost

    @property
    def inputs(self) -> Records | list[str]:
        return self.data.predictors.with_terms(self.tested).inputs

    def predict(self, new: Any) -> Quantities:
        layout, cone = self.layout, self.solution.cone
        if new is None:
            keys, Z = self.samples.keys, self._rows
            flat = cone is not None and cone.flat
            found = probabilities(layout, self.solution.of_theta(), Z) if flat else self._in_populations()
        else:
            rows = layout.predictors_at(new)
            X = layout.matrix(rows)
            keys, Z = rows.rows if isinstance(rows.rows, Records) else numbered(len(X)), X @ layout.columns.back
            if layout.may_cross:
                require_no_crossing((linear(self.solution, L).values for L in layout.gaps(X, True)), keys, True)
            found = probabilities(layout, self.solution, Z, X)
        cov = self.solution.cov.through(self._derivatives(Z, found.slopes))
        return cell_probabilities(found.pi.ravel(), cov, keys, [layout.response], found.pinned.ravel())

    def _derivatives(self, Z: Array, slopes: Array) -> Array:
        """From rows × levels × logits to cells × θ."""
        q = self.layout.q
        check_size("entries", len(Z) * (q + 1) * self.rank, "the predictions have {} derivatives")
        return self.layout.chain(np.repeat(Z, q + 1, axis=0), slopes.reshape(-1, q))

    def adjusted_residuals(self) -> Array:
        (n, m), (pi, slopes, _), cone = self.cells, self._in_populations(), self.solution.cone
        J = self._derivatives(self._rows, slopes * self.samples.strata[0].counts.sum(axis=1)[:, None, None])
        unit = np.eye(pi.shape[1])
        others = pi @ (1 - unit)  # 1 - π, with its digits

        def whitened() -> Whitened:
            root, shrink = np.sqrt(pi), np.divide(1, np.sqrt(m), np.zeros(len(m)), where=m > 0)
            V = np.where(unit > 0, (others * (pi > 0))[:, None], -root[:, :, None] * root[:, None])
            return block_diagonal(V), shrink[:, None] * (J if cone is None else J @ cone.complement()), (n - m) * shrink

        return adjusted(n - m, m * others.ravel(), self.solution.cov.through(J).diagonal(), whitened, J.size)

    def with_terms(self, terms: Sequence[CodedTerm]) -> Self:
        return replace(self, data=self.data._replace(predictors=self.data.predictors.with_terms(terms)))

    def with_counts(self, counts: Any) -> Self:
        samples, example = self._grouped
        return replace(
            self, data=specify.from_populations(samples.with_counts(counts), self.data.predictors.take(example))
        )

    def simulator(self) -> Simulator:
        return multinomial_simulator(self.samples, self.cells[1], self.refit_each)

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

    def parallel_test(self, test: str) -> Test:
        larger = replace(self, settings=replace(self.settings, separate=None))
        if not (df := larger.rank - self.rank):
            return chi_square(0, 0, test)
        if test == "score":
            problem = larger.layout.problem(self.data)
            theta = np.linalg.lstsq(problem.Z, self.layout.eta(self.layout.columns.matrix, self.solution.theta))[0]
            at = solvers(self.backend).choices(problem, theta.T.ravel(), Control(1, 0), True)
            rest = np.eye(larger.rank)
            if self.solution.cone is not None:  # what only vanishing outcomes inform has no say in the limit
                scale = np.tile(np.abs(problem.Z).max(axis=0), problem.q)
                roots, vectors = np.linalg.eigh(at.information / np.outer(scale, scale))
                rest = vectors[:, roots > _UNINFORMED * self.data.weights.min()] / scale[:, None]
            return score_test(at.score @ rest, rest.T @ at.information @ rest, df, self.backend)
        try:
            with quietly():
                converged = larger.progress.converged
        except CatfitError as error:
            raise CatfitError(f'the larger model cannot be fitted, so use parallel_test("score"): {error}') from None
        if not converged:
            raise CatfitError('the larger model did not converge. Use parallel_test("score").')
        return larger.gain(self)

    def linear_form(self, populations: Array) -> Form:
        layout, (family, links) = self.layout, (self.settings.family, self.settings.links)
        X = self.layout.chain(
            np.repeat(self._rows[populations], layout.q, axis=0), np.tile(np.eye(layout.q), (len(populations), 1))
        )
        X = X.reshape(len(populations), layout.q, self.rank)
        if family in ("baseline", "adjacent") or (layout.q == 1 and list(links) == ["logit"]):
            return on_log_scale(family, np.argsort(layout.sequence), layout.response.labels, X)
        reverse, p = self.settings.reverse, generic_point([layout.q + 1])
        below, X = np.cumsum(p)[:-1], X[:, ::-1] if reverse else X
        if list(links) != ["logit"]:
            return (links, reverse and bool({"cloglog", "loglog"} & set(links)), layout.response.labels), X
        odds = (1 - below) / below if family == "cumulative" else p[:-1] / (1 - below) if reverse else p[1:] / below
        return scale_of([layout.response], np.log(odds)), X  # as ml knows the same logits

    def notes(self) -> list[str]:
        solution, notes = self.solution, []
        if self.data.unused:
            empty, name = listing(map(repr, self.data.unused)), self.data.response.name or "the response"
            notes.append(warn(f"nobody has the level {empty} of {name}, so it is left out of the model."))
        notes += self.parameters.aliasing(np.flatnonzero(self.layout.to_user.any(axis=1)))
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
                    'The fit is its limit. Merge levels or drop the term, or test it with anova(test="lr").'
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
            *[("Information", "expected" if settings.expected else "observed")] * settings.ordinal,
        ]
