"""What a survey design changes in any model. These come first among the bases of a family's model for surveys."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np

from catfit._data.refusal import no_meaning
from catfit._data.sampling import Sampling
from catfit._errors import CatfitError
from catfit._inference.bootstrap import Simulator
from catfit._inference.covariance import Covariance
from catfit._inference.model import SPARSE, Facts, LikelihoodModel, Model
from catfit._inference.outcome import Test
from catfit._inference.rao_scott import rao_scott
from catfit._inference.regression import Regression, Subjects, UserRows
from catfit._inference.sandwich import covariance_of, influence_root, replicate_root
from catfit._lazy import cached_property
from catfit._types import Array

NO_PENALTY = no_meaning("firth=True", "Fit without it; if the data are separated, merge levels or drop the term.")
NO_ADJUSTED = no_meaning("an adjusted residual", "Look at the raw ones, and test with gof.")
VANISHING = (
    "the larger model fits some cells as zero that the smaller does not, and the design gives no variance there. "
    "Merge levels."
)
_ROUGH = "the cells are too sparse to trust the Rao-Scott tests of fit. Compare nested models instead."


class SurveyModel(Model):
    """A model of the members of a survey."""

    @property
    @abstractmethod
    def sampling(self) -> Sampling: ...

    @property
    def design_df(self) -> float:
        return self.sampling.scheme.df

    @property
    def nobs(self) -> float:
        return self.sampling.scheme.n

    def with_counts(self, counts: Any) -> Self:
        raise CatfitError(no_meaning("refit", "New counts have no design: fit the model to a new Survey."))

    def simulator(self) -> Simulator:
        remedy = 'The standard errors allow for the design; for resampling, give `replicates` with method="bootstrap".'
        raise CatfitError(no_meaning("the parametric bootstrap", remedy))

    def ridges(self) -> Any:
        raise CatfitError(no_meaning("a profile interval", 'Use method="wald", whose intervals use t.'))

    def residuals(self, kind: str) -> Any:
        if kind == "adjusted":
            raise CatfitError(NO_ADJUSTED)
        return super().residuals(kind)  # type: ignore[safe-super]

    def report(self) -> list[str]:
        return [*self.sampling.scheme.notes, *super().report()]

    def facts(self) -> Facts:
        return [*super().facts(), *self.sampling.scheme.facts]  # type: ignore[safe-super]


class SurveyLikelihood(SurveyModel, LikelihoodModel):
    """A model that maximises the weighted log-likelihood."""

    @abstractmethod
    def fit_effects(self) -> Array:
        """The design effects of its test of fit, as `rao_scott` takes them."""

    @property
    @abstractmethod
    def penalty(self) -> float:
        """tr(I Cov), which takes the place of the number of parameters (Lumley and Scott 2015)."""

    @cached_property
    def _effects(self) -> Array:
        if self.sampling.scheme.blank and self.df_resid:
            return np.full((1, 1), np.nan)
        return self.fit_effects() if self.df_resid else np.zeros((0, 0))

    def test_of_fit(self, method: str) -> Test:
        return rao_scott(self.goodness[method == "pearson"], self._effects, self.design_df, method)

    @property
    def aic(self) -> float:
        return np.nan if self.sampling.scheme.blank else -2 * self.llf + 2 * self.penalty

    @property
    def bic(self) -> float:
        return np.nan

    @property
    def sparse(self) -> bool:
        return SPARSE in LikelihoodModel.remarks(self)

    def remarks(self) -> list[str]:
        usual = LikelihoodModel.remarks(self)  # whose remedies are not for surveys
        return [*[_ROUGH] * self.sparse, *(remark for remark in super().remarks() if remark not in usual)]

    def likelihood_facts(self) -> Facts:
        test, (G2, X2) = self.gof, self.goodness
        fit = f"G² {G2:.4f} and X² {X2:.4f} on {self.df_resid:,} df"
        if test.df > 0:
            fit += f"; Rao-Scott F {test}; mean design effect {np.sum(self._effects**2) / self.df_resid:.4f}"
        own = {"Fit": fit, "Likelihood": f"log pseudo-likelihood {self.llf:.4f}, design-based AIC {self.aic:.2f}"}
        return [(name, own.get(name, fact)) for name, fact in super().likelihood_facts()]


class SurveyRegression(SurveyLikelihood, Regression):
    """The records of its sampling are its subjects."""

    @abstractmethod
    def influence(self, rows: slice) -> Array:
        """I⁻¹u for some subjects."""

    @abstractmethod
    def replicates(self) -> Iterator[Regression | None]:
        """The model under each column of replicate weights; None where it has no fit."""

    def user_rows(self) -> UserRows:
        raise CatfitError(no_meaning("per_row", "Use predict for each row, or fit to the plain frame."))

    def mean_covariance(
        self, values: Array, gradients: Array, each: Callable[[Subjects], Array], again: Callable[[Regression], Array]
    ) -> Covariance:
        """For weighted means over the subjects, who are sampled too (Korn and Graubard 1999).

        ``each`` gives the values of some subjects, a row for each, and ``again`` the means under a replicate.
        """
        scheme, known = self.sampling.scheme, np.isfinite(values)
        if scheme.replicates and not scheme.blank:
            found = np.array([values * np.nan if model is None else again(model) for model in self.replicates()])
            found = np.where(np.isfinite(found), found, np.nan)[scheme.factors > 0]
            changes = np.zeros((len(scheme.factors), len(values)))
            changes[scheme.factors > 0] = np.where(known, found - values, 0)
            return covariance_of(replicate_root(scheme, changes))
        subjects, means = self.subjects, np.where(known, values, 0)

        def influence(rows: slice) -> Array:
            parts = [each(panel) for _, panel in self.panels(subjects.take(rows))]
            return np.where(known, (np.vstack(parts) - means) / scheme.n + self.influence(rows) @ gradients.T, 0)

        return covariance_of(influence_root(self.sampling, influence, len(values)))
