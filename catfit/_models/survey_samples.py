"""Nested models of multinomial samples, under a survey design."""

from abc import abstractmethod
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from catfit._design.recession import moves
from catfit._inference.covariance import Covariance
from catfit._inference.model import LikelihoodModel
from catfit._inference.outcome import NoTest, Test
from catfit._inference.rao_scott import beyond, nested_effects, rao_scott
from catfit._inference.sandwich import Postponed, covariance_of
from catfit._inference.solution import Solution
from catfit._inference.survey import VANISHING, SurveyLikelihood
from catfit._lazy import cached_property
from catfit._limits import check_size
from catfit._models.samples import SampleModel, common_ground
from catfit._solvers.matrices import as_array
from catfit._types import Array

_SPANNED = 1e-6  # a design that another reproduces to this share of its size lies within it
_APART = "the design effect of this test is not known. Fit both with one estimator, response and `populations`."


class SurveySamples(SurveyLikelihood, SampleModel):
    """It has the solution of the weighted counts, with another covariance."""

    @property
    @abstractmethod
    def spread(self) -> tuple[Array, Any]:
        """The root of the covariance of θ, and any directions in which that is not known."""

    @cached_property
    def plain(self) -> Solution:
        """Its covariance is the inverse of the weighted information."""
        return super().solution  # type: ignore[safe-super]

    @cached_property
    def _covariance(self) -> Covariance:
        return covariance_of(*self.spread)

    @cached_property
    def _solution(self) -> Solution:
        return replace(self.plain, cov=Postponed(partial(getattr, self, "_covariance")))

    @property
    def solution(self) -> Solution:
        return self._solution

    def _places(self, smaller: SampleModel) -> tuple[Array, Array]:
        """For each of the crossed populations, that of a smaller model and that of this one."""
        ground = common_ground([smaller.samples, self.samples], [smaller.cells[0], self.cells[0]])
        if ground is None:
            raise NoTest(_APART)
        return ground.populations(smaller.samples), ground.populations(self.samples)

    def directions(self, smaller: "SurveySamples") -> Array:
        """Those of θ that keep it within a smaller model."""
        inner, outer = self._places(smaller)
        A, B = smaller.linear_form(inner), self.linear_form(outer)
        if A.scale != B.scale and not B.q:
            raise NoTest(_APART)
        return coordinates(A.X if A.scale == B.scale else B.intercepts(), B.X)  # or it has one distribution for all

    def saturated_effects(self, smaller: "SurveySamples") -> Array | None:
        """Those of the smaller model's fit in these populations, if they can be had."""
        alike = smaller.samples.keys.size == self.samples.keys.size and len(self._places(smaller)[0]) == (
            self.samples.keys.size
        )
        return smaller.fit_effects() if alike else None

    def gain(self, smaller: LikelihoodModel) -> Test:
        assert isinstance(smaller, SurveySamples)
        test = super().gain(smaller)
        if not test.df:
            effects = np.zeros((0, 0))
        elif self.sampling.scheme.blank:
            effects = np.full((1, 1), np.nan)
        elif self.df_resid or (found := self.saturated_effects(smaller)) is None:
            effects = self._nested_effects(smaller, test.df)
        else:
            effects = found
        return rao_scott(test.statistic, effects, self.design_df, "lr")

    def _nested_effects(self, smaller: "SurveySamples", df: float) -> Array:
        K, inverse, cone = self.directions(smaller), self.plain.cov.dense(), self.plain.cone
        if len(L := beyond(K, inverse)) < df:
            raise NoTest(_APART)
        if cone is not None and cone.moves(L).any():
            if not np.array_equal(self.positive, smaller.positive):
                raise NoTest(VANISHING)
            L = beyond(np.hstack([K, cone.basis]), inverse)
        root, lost = self.spread
        if np.isnan(root).any() or (lost is not None and moves(L, lost).any()):
            raise NoTest("a replicate leaves the tested effects without an estimate. Merge levels.")
        return nested_effects(root, inverse, L)


def coordinates(A: Any, B: Any) -> Array:
    """The K with BK = A, for two designs on one scale."""
    check_size("entries", B.shape[0] * B.shape[1], "the design of the model has {} entries")
    A, B = as_array(A), as_array(B)
    size = np.linalg.norm(B, axis=0)
    size[size == 0] = 1
    K = np.linalg.lstsq(B / size, A)[0] / size[:, None]
    if np.any(np.linalg.norm(B @ K - A, axis=0) > _SPANNED * np.linalg.norm(A, axis=0)):
        raise NoTest(_APART)
    return np.asarray(K)
