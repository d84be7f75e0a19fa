"""The fit of an ordinal or multinomial model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import linalg

from catfit._data.populations import Populations
from catfit._data.records import Records, crossed, grid, numbered
from catfit._design.coding import CodedTerm
from catfit._design.parameters import Parameters
from catfit._design.predictors import require_estimable
from catfit._design.recession import moves
from catfit._errors import CatfitError, listing, warn
from catfit._limits import check_size
from catfit._models.choices import specify
from catfit._models.choices.contrasts import odds_contrasts
from catfit._models.choices.model import ChoiceModel, Layout, Observations
from catfit._models.choices.separation import undetermined
from catfit._results.bootstrap import Simulator, multinomial_simulator
from catfit._results.covariance import Sandwich
from catfit._results.estimates import Cells, Estimates
from catfit._results.fit import Facts, subjects
from catfit._results.inference import Test
from catfit._results.likelihood import SPARSE, LikelihoodFit, checked_inverse, report_progress
from catfit._solvers import solvers
from catfit._solvers.problems import Likelihood
from catfit._solvers.products import product
from catfit._types import Array


def require_no_crossing(layout: Layout, eta: Array, rows: Any, predicting: bool = False) -> None:
    """Cumulative probabilities with slopes of their own may fall from one cut to the next."""
    if layout.model.family != "cumulative" or layout.widths[1] == 1:
        return
    crossing = np.flatnonzero(np.any(np.diff(eta, axis=1) >= -1e-9, axis=1))
    if crossing.size:
        place = rows.describe(int(crossing[0])) if isinstance(rows, Records) else f"row {crossing[0] + 1}"
        remedy = "Predict nearer to the data" if predicting else "Merge sparse levels, make more slopes parallel"
        raise CatfitError(
            f"the non-parallel cumulative curves cross at {place}, which would make a probability negative. "
            f'{remedy}, or use family="adjacent" or "continuation", whose logits cannot cross.'
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ChoiceFit(LikelihoodFit):
    """What the fits of `ordinal` and `multinomial` share."""

    _layout: Layout
    _data: Observations
    _likelihood: Likelihood
    _cov: Array  # in the solver's parameters
    _infinite: Array

    _untested: ClassVar[tuple[str, ...]] = ("Threshold",)

    @classmethod
    def _fit(cls, model: ChoiceModel, data: Observations, notes: list[str]) -> Self:
        layout, solver = Layout(model, data.response, data.predictors), solvers(model.backend)
        problem = layout.problem(data)
        result = solver.choices(problem, layout.start(problem), model.control, model.expected)
        if model.family == "cumulative" and problem.own > 1:
            require_no_crossing(layout, layout.eta(problem.Z, result.theta), data.keys)
        if not np.isfinite(result.llf) or not np.isfinite(result.information).all():
            raise CatfitError(
                "the likelihood overflows. Rescale the predictors, or look for an extreme value among them."
            )
        progress, (cov, regular) = result.progress, solver.invert(result.information, 1e-15)
        notes = notes + layout.parameters.aliasing(np.flatnonzero(layout.to_user.any(axis=1)))
        infinite = np.zeros(len(layout.to_user), dtype=bool)
        # A likelihood that has flattened out shows in a step that stays long, or in a vast variance.
        if not progress.converged or not regular.all() or _vast(layout, cov, data.weights):
            free = undetermined(layout, problem, result.theta)
            infinite = np.asarray(moves(layout.to_user, free).any(axis=1))
            if free.size:
                rest = linalg.null_space(free.T)
                cov = rest @ checked_inverse(rest.T @ result.information @ rest, model.backend) @ rest.T
                progress = progress._replace(
                    converged=bool(result.score @ cov @ result.score < 1e-9 * data.weights.min())
                )
                notes.append(
                    warn(
                        f"the data are separated: some outcomes are predicted perfectly, so the estimate of "
                        f"{listing(np.array(layout.parameters.names)[infinite])} is infinite and has no Wald test. The "
                        'fit is its limit. Merge levels or drop the term, or test it with anova(test="lr").'
                    )
                )
            elif progress.converged:
                cov = checked_inverse(result.information, model.backend)
        return cls(
            backend=model.backend,
            _text=model.text,
            nobs=float(data.weights.sum()),
            _notes=(*notes, *report_progress(progress)),
            _progress=progress,
            _layout=layout,
            _data=data,
            _likelihood=result,
            _cov=cov,
            _infinite=infinite,
        )

    @property
    def _parameters(self) -> Parameters:
        return self._layout.parameters

    @property
    def _terms(self) -> tuple[CodedTerm, ...]:
        return self._data.predictors.terms

    def _null(self) -> Array:
        return self._layout.null

    def _aliased(self) -> Array:
        return np.asarray(~self._layout.to_user.any(axis=1))

    @cached_property
    def _solution(self) -> tuple[Array, Array]:
        T = self._layout.to_user
        beta = T @ self._likelihood.theta
        return np.where(self._aliased(), np.nan, np.where(self._infinite, np.copysign(np.inf, beta), beta)), product(
            product(T, self._cov), T.T
        )

    @property
    def llf(self) -> float:
        return self._likelihood.llf

    @property
    def _dimension(self) -> int:
        return len(self._likelihood.theta)

    @cached_property
    def _grouped(self) -> tuple[Populations, Array]:
        return specify.to_populations(self._data)

    @property
    def df_resid(self) -> int:
        """The free cells of all populations, less the parameters."""
        return self._grouped[0].keys.size * self._layout.q - self._dimension

    @property
    def gof(self) -> Test:
        """The test of fit by G², with a warning if the populations are too sparse for it."""
        if self._sparse():
            warn(SPARSE)
        return super().gof

    def _probabilities(self, Z: Array) -> tuple[Array, Array]:
        """For rows in the solver's columns, the probabilities in the user's order, and their slopes in η."""
        layout = self._layout
        check_size("entries", len(Z) * layout.q * (layout.q + 1), "the probabilities have {} derivatives")
        eta = layout.eta(Z, self._likelihood.theta)
        pi, slopes = solvers(self.backend).probabilities(eta, layout.model.family, layout.model.links)
        order = np.argsort(layout.sequence)
        return pi[:, order], slopes[:, order]

    @cached_property
    def _cells(self) -> tuple[Array, Array]:
        samples, example = self._grouped
        n, pi = samples.strata[0].counts, self._probabilities(self._layout.columns.matrix[example])[0]
        return n.ravel(), (n.sum(axis=1, keepdims=True) * pi).ravel()

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The fitted counts, as populations × levels."""
        return self._label_cells(self._cells[1])

    def _label_cells(self, values: Array) -> Any:
        return self._grouped[0].label_cells(values)

    def _residual_variances(self) -> Array:
        N = np.repeat(self._grouped[0].strata[0].counts.sum(axis=1), self._layout.q + 1)
        m = self._cells[1]
        return np.asarray(m * (1 - m / N) - N**2 * self.predict()._cov.diagonal())

    def predict(self, new: Any = None) -> Estimates:
        layout = self._layout
        if new is None:
            keys, Z = self._grouped[0].keys, layout.columns.matrix[self._grouped[1]]
        else:
            rows = layout.predictors_at(new)
            require_estimable(X := layout.matrix(rows), layout.columns.null)
            keys, Z = (rows.rows if isinstance(rows.rows, Records) else numbered(len(X)), X @ layout.columns.back)
            require_no_crossing(layout, layout.eta(Z, self._likelihood.theta), keys, predicting=True)
        pi, slopes = self._probabilities(Z)
        check_size("entries", pi.size * self._dimension, "the predictions have {} derivatives")
        J = layout.chain(np.repeat(Z, layout.q + 1, axis=0), slopes.reshape(-1, layout.q))
        labels = crossed(keys, grid([layout.response])).to_frame().rename(columns={"": "category"})
        return self._estimates(pi.ravel(), Sandwich(self._cov, J), labels, Cells(keys, (layout.response,)))

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Odds ratios for each level against the first, and for one unit of each numeric predictor.

        They do not depend on the coding. Within an interaction they are given at each level of the other
        factors, and at 0 of numeric ones.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Columns ``odds_ratio``, ``lower`` and ``upper``.
        """
        if list(self._layout.model.links) != ["logit"]:
            raise CatfitError('slopes are log odds ratios only with link="logit". Use params, or predict.')
        thresholds = self._layout.q * self._layout.model.ordinal
        names, L = odds_contrasts(self._parameters, thresholds)
        logs = self._combinations(names, L, np.asarray(moves(L, self._null()).any(axis=1)))
        with np.errstate(over="ignore"):
            return np.exp(pd.concat([logs.values.rename("odds_ratio"), logs.conf_int(alpha)], axis=1))

    def _with_terms(self, terms: Sequence[CodedTerm]) -> Self:
        return self._fit(
            self._layout.model, self._data._replace(predictors=self._data.predictors.with_terms(terms)), []
        )

    def _gain_over(self, smaller: LikelihoodFit) -> float:
        return 2 * (self.llf - smaller.llf)

    def refit(self, counts: Any) -> Self:
        samples, example = self._grouped
        return self._fit(
            self._layout.model,
            *specify.from_populations(samples.with_counts(counts), self._data.predictors.take(example)),
        )

    def _simulator(self) -> Simulator:
        return multinomial_simulator(self._grouped[0], self._cells[1], self._refit_each)

    def _described(self, equation: str, order: str) -> Facts:
        response = self._layout.response
        return [
            ("Equation", equation),
            ("Levels", f"{response.name or 'response'}: {order.join(response.labels)}"),
            subjects(self.nobs, self._data.source),
            ("Populations", f"{self._grouped[0].keys.size:,}"),
            *self._likelihood_facts(),
        ]


def _vast(layout: Layout, cov: Array, weights: Array) -> bool:
    """Whether some linear predictor, on a sample of the rows, has far less than one observation behind it."""
    Z = layout.columns.matrix
    reach = np.abs(Z[:: len(Z) // 256 | 1]).max(axis=0)
    spread = layout.chain(reach[None], np.ones((1, layout.q)))[0]
    return bool(np.max(np.diag(cov) * np.where(spread > 0, spread, 1) ** 2) * weights.min() > 1e6)
