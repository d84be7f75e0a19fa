"""`proportions`, `wls` and `ml` for a survey, whose populations share clusters and so are not independent."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import linalg, sparse

from catfit._data.populations import Populations
from catfit._data.sampling import Sampling
from catfit._design.rank import TINY
from catfit._errors import CatfitError, listing, warn
from catfit._inference.cone import null_basis
from catfit._inference.covariance import Covariance
from catfit._inference.quantities import Quantities
from catfit._inference.rao_scott import constraint_effects, span_of, within_populations
from catfit._inference.sandwich import cleaned, counts_root, covariance_of, proportions_root
from catfit._inference.solution import Solution, given
from catfit._inference.survey import SurveyLikelihood, SurveyModel
from catfit._lazy import cached_property
from catfit._limits import check_size
from catfit._models.functions.ml import MLModel
from catfit._models.functions.model import FunctionModel
from catfit._models.functions.proportions import MLProportionsModel, ProportionsModel
from catfit._models.functions.wls import WLSModel
from catfit._models.survey_samples import SurveySamples
from catfit._solvers import solvers
from catfit._solvers.matrices import as_array
from catfit._solvers.problems import Degenerate, Linear, LinearDesign
from catfit._types import Array

_INSTEAD = "Fit by catfit.ml, which needs no inverse of S, or use fewer populations or functions."


class _SurveyPopulations(SurveyModel):
    if TYPE_CHECKING:

        @property
        def samples(self) -> Populations: ...

    @property
    def sampling(self) -> Sampling:
        assert self.samples.sampling is not None
        return self.samples.sampling

    @cached_property
    def _proportions_root(self) -> Array:
        return proportions_root(self.sampling, self.samples.keys.size)

    def _thin_populations(self) -> list[str]:
        """Warnings of populations whose proportions show no variance."""
        sampling, keys = self.sampling, self.samples.keys
        if sampling.scheme.blank or sampling.squares is not None:
            return []
        held = as_array(sampling.merged(np.arange(len(sampling.weights)) // self.samples.sizes()[0], keys.size).totals)
        if names := sampling.scheme.replicates:
            thin, columns = (held <= 0).any(axis=0), (name for name, own in zip(names, held) if own.min() <= 0)
            problem = f"has no weight in the replicates {listing(map(repr, columns))}, so its standard errors are NaN"
        else:
            thin, problem = (held > 0).sum(axis=0) == 1, "lies in one cluster, so its standard errors of 0 mean nothing"
        places = listing((keys.describe(row) for row in np.flatnonzero(thin)[:8]), total=int(thin.sum()))
        return [warn(f"the population {places} {problem}. Merge it with another.")] if thin.any() else []


@dataclass(frozen=True, eq=False)
class SurveyProportionsModel(_SurveyPopulations, ProportionsModel):
    """The model of `proportions`."""

    title = "Weighted proportions"

    @cached_property
    def solution(self) -> Solution:
        return Solution(self.joint.pi.ravel(), covariance_of(self._proportions_root), progress=self.progress)

    def cell_covariance(self, cells: Array) -> Covariance:
        return self.solution.cov.through(sparse.eye_array(self.joint.pi.size, format="csr")[cells])

    def notes(self) -> list[str]:
        return self._thin_populations()


@dataclass(frozen=True, eq=False)
class SurveyMLProportionsModel(SurveyLikelihood, SurveyProportionsModel, MLProportionsModel):
    """With complete responses it is saturated."""

    def fit_effects(self) -> Array:
        return np.zeros((0, 0))

    @property
    def penalty(self) -> float:
        pi, totals = self.joint.pi, self.samples.totals()[:, None]
        return float(np.sum((totals * self.solution.cov.diagonal().reshape(pi.shape))[pi > 0] / pi[pi > 0]))


@dataclass(frozen=True, eq=False)
class _SurveyFunctions(_SurveyPopulations, FunctionModel):
    @cached_property
    def _observed(self) -> tuple[Array, Array]:
        """F, and the root of S."""
        (group,), root = self.design.groups(self.samples), self._proportions_root
        p, N = group.counts / group.totals(), group.totals()
        F, H = solvers(self.backend).linearise(group.steps, p)
        H, root = np.nan_to_num(H), root.reshape(len(root), *p.shape).transpose(1, 2, 0)
        moved = H @ np.nan_to_num(root)
        moved[np.any((H != 0) & np.isnan(root[:, None]).any(axis=3), axis=2)] = np.nan
        usual = np.sqrt(np.einsum("ifc,ic->if", H**2, p / N))
        return F.ravel(), cleaned(moved.reshape(F.size, -1).T, usual.ravel())

    @cached_property
    def functions(self) -> Quantities:
        F, root = self._observed
        labels = self.design.labels(self.samples)
        return Quantities(given(F, covariance_of(root)), None, labels, probabilities=self._probabilities)


@dataclass(frozen=True, eq=False)
class SurveyWLSModel(_SurveyFunctions, WLSModel):
    """The model of `wls` (Koch, Freeman and Freeman 1975)."""

    @cached_property
    def _X(self) -> Array:
        F = self._observed[0]
        if np.isnan(F).any():
            row = int(np.argmax(np.isnan(F)))
            raise CatfitError(
                f"the response function {self.design.request.response} is undefined at "
                f"{self.functions.names([row])[0]} (a logarithm of zero, say). Merge levels, or fit by catfit.ml."
            )
        check_size("entries", len(F) ** 2, "the covariance of all functions has {} entries")
        return as_array(self.design.fitted_rows())

    @cached_property
    def linear(self) -> Linear:
        X, (F, root) = self._X, self._observed
        if not self.df_resid:
            return Linear(np.linalg.solve(X, F), self.solution.cov.dense(), 0.0)
        if len(F) > self.design_df:
            raise CatfitError(
                f"S is singular or unstable, as there are {len(F):,} functions and the design has {self.design_df:g} "
                f"df. {_INSTEAD}"
            )
        try:
            return solvers(self.backend).gls(F[None], (root.T @ root)[None], LinearDesign(X, 1))
        except Degenerate as error:
            name = self.functions.names([error.function])[0]
            problem = "a replicate leaves a population without weight" if np.isnan(root).any() else ""
            raise CatfitError(f"S is singular: {problem or name + ' has no variance of its own'}. {_INSTEAD}") from None

    @cached_property
    def solution(self) -> Solution:
        if self.df_resid:
            return super().solution
        inverse = linalg.inv(self._X)  # a saturated model needs no weights
        F, root = self._observed
        return Solution(inverse @ F, covariance_of(root).through(inverse)).for_user(self.columns)

    def notes(self) -> list[str]:
        return [*super().notes(), *self._thin_populations()]

    def remarks(self) -> list[str]:
        return []


@dataclass(frozen=True, eq=False)
class SurveyMLModel(_SurveyFunctions, SurveySamples, MLModel):
    """The model of `ml`. Changes in the counts are whitened by √m, on the cells that are fitted as positive."""

    remedy = ""

    @cached_property
    def _tangent(self) -> tuple[Array, Array, Array]:
        """G and X⁺, where the model keeps G δ = X δθ for a whitened change δ; and the δ that it forbids."""
        top, m = self._maximum, self.cells[1]
        (group,) = top.groups
        check_size("entries", m.size * self.design.size, "the design-based covariance needs a matrix of {} entries")
        fitted, N = m.reshape(group.counts.shape), group.totals()
        G, X = [np.zeros((0, m.size))], [np.zeros((0, len(self.plain.theta)))]
        for part in top.parts:
            steps, sizes, own = part.samples.steps, part.samples.sizes, fitted[part.rows][:, None]
            H = solvers(self.backend).linearise(steps, top.found.pi[0][part.rows])[1]
            H = np.where(own > 0, np.nan_to_num(H), 0) / N[part.rows][:, None]  # in the counts
            size = np.sqrt(np.sum(H**2 * own, axis=2, keepdims=True))
            size[size == 0] = 1
            means = np.add.reduceat(H * own / N[part.rows][:, None], np.cumsum([0, *sizes[:-1]]), axis=2)
            block = np.zeros((*H.shape[:2], *fitted.shape))
            block[np.arange(len(H)), :, part.rows] = (H - np.repeat(means, sizes, axis=2)) * np.sqrt(own) / size
            G.append(block.reshape(-1, m.size))
            X.append(as_array(top.design_of(part)) / size.reshape(-1, 1))
        slopes, design = np.vstack(G)[:, m > 0], np.vstack(X)
        rest = np.eye(design.shape[1])[:, ~top.held]
        rest = rest / np.maximum(np.linalg.norm(design @ rest, axis=0), TINY)
        free = null_basis(span_of(design @ rest).T)
        return slopes, rest @ np.linalg.pinv(design @ rest), span_of(slopes.T @ free, np.ones(free.shape[1]))

    @cached_property
    def _changes(self) -> Array:
        """The root of the whitened fitted counts, given the populations' totals."""
        m, forbidden = self.cells[1], self._tangent[2]
        population = np.flatnonzero(m) // self.samples.sizes()[0]
        A = within_populations(counts_root(self.sampling)[:, m > 0] / np.sqrt(m[m > 0]), m[m > 0], population)
        return np.asarray(A - A @ forbidden @ forbidden.T)

    @cached_property
    def spread(self) -> tuple[Array, Any]:
        slopes, inverse, _ = self._tangent
        return cleaned(self._changes @ slopes.T @ inverse.T, np.sqrt(np.abs(self.plain.cov.diagonal()))), None

    @property
    def penalty(self) -> float:
        return float(np.sum(self._changes**2))

    def fit_effects(self) -> Array:
        (n, m), forbidden = self.cells, self._tangent[2]
        root = counts_root(self.sampling)[:, m > 0]
        return constraint_effects(root, n[m > 0], m[m > 0], forbidden * np.sqrt(m[m > 0])[:, None])
