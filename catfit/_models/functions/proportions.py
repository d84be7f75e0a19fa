"""Joint cell probabilities from complete and partly classified samples."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from catfit._data.populations import Populations, adjusted
from catfit._data.records import Records
from catfit._data.recount import find_rows
from catfit._design.coding import CodedTerm
from catfit._design.parameters import Parameters
from catfit._design.predictors import new_records
from catfit._errors import CatfitError, warn
from catfit._inference.bootstrap import Simulator, multinomial_simulator
from catfit._inference.covariance import Covariance, Sandwich
from catfit._inference.model import Facts, LikelihoodModel, Model
from catfit._inference.outcome import Test, chi_square
from catfit._inference.quantities import Quantities, cell_probabilities
from catfit._inference.residuals import of_counts, standardise
from catfit._inference.solution import Solution
from catfit._inference.wald import under_design
from catfit._lazy import cached_property, special
from catfit._models.functions.joint import Joint, incidence, joint_by_ml, joint_by_wls
from catfit._models.functions.model import MCAR, pattern_table, sample_facts
from catfit._solvers.matrices import block_diagonal
from catfit._solvers.problems import Control, Progress
from catfit._types import Array

_NEGATIVE = -1e-12  # a probability below this is not rounding error


@dataclass(frozen=True, eq=False)
class ProportionsModel(Model):
    """The model of `proportions`, whose parameters are the cells themselves and which has no terms."""

    samples: Populations
    text: str
    zeros: Any
    stop: Control
    backend: str

    title = "Joint probabilities by weighted least squares"

    @property
    def nobs(self) -> float:
        return self.samples.total

    @property
    def terms(self) -> tuple[CodedTerm, ...]:
        return ()

    @property
    def parameters(self) -> Parameters:
        return Parameters(())

    @cached_property
    def joint(self) -> Joint:
        return joint_by_wls(self.samples, self.zeros, self.backend)

    @cached_property
    def solution(self) -> Solution:
        pi, cov, _, progress = self.joint
        return Solution(pi.ravel(), Sandwich(block_diagonal(cov)), progress=progress)

    @property
    def progress(self) -> Progress:
        return self.joint.progress

    def estimates(self) -> Quantities:
        return cell_probabilities(self.solution.theta, self.solution.cov, self.samples.keys, self.samples.variables)

    @property
    def inputs(self) -> Records:
        return self.samples.keys

    def predict(self, new: Any) -> Quantities:
        if new is None:
            return self.estimates()
        keys = self.samples.keys
        rows = new_records(new, list(keys.columns))
        members = find_rows(rows, keys)
        if members.min() < 0:
            raise CatfitError(
                f"there is no population {rows.describe(int(members.argmin()))} in the data. Name one that is."
            )
        cells = np.arange(self.joint.pi.size).reshape(self.joint.pi.shape)[members].ravel()
        cov = self.cell_covariance(cells)
        return cell_probabilities(self.solution.theta[cells], cov, keys.take(members), self.samples.variables)

    def cell_covariance(self, cells: Array) -> Covariance:
        return Sandwich(block_diagonal(self.joint.cov)[cells][:, cells])

    @property
    def rank(self) -> int:
        return self.joint.pi.size - len(self.joint.pi)

    @property
    def df_resid(self) -> int:
        vanished = np.sum(self.cells[1] == 0) - np.sum(self.joint.pi == 0)  # in the incomplete samples
        return self.samples.free_cells - self.rank - int(vanished)

    @property
    def gof(self) -> Test:
        return under_design(chi_square(self.joint.chi2, self.df_resid, "wald"), self.design_df)

    def by_stratum(self) -> Iterator[tuple[Array, Array, Array]]:
        """For each stratum: its counts, their fitted probabilities, and the variances of these."""
        for stratum in self.samples.strata:
            A = incidence(self.samples.variables, stratum.variables)
            variances = np.sum(A @ self.joint.cov[stratum.members] * A, axis=2)
            yield adjusted(stratum.counts, self.zeros), self.joint.pi[stratum.members] @ A.T, variances

    @cached_property
    def cells(self) -> tuple[Array, Array]:
        counts, fitted = zip(*((n, n.sum(axis=1, keepdims=True) * p) for n, p, _ in self.by_stratum()))
        return self.samples.flatten(counts), self.samples.flatten(fitted)

    def label_cells(self, values: Array) -> Any:
        return self.samples.label_cells(values)

    @property
    def fitted(self) -> Any:
        return self.label_cells(self.cells[1])

    def adjusted_residuals(self) -> Array:
        n, m = self.cells
        parts = ((counts.sum(axis=1, keepdims=True), p, v) for counts, p, v in self.by_stratum())
        return standardise(n - m, self.samples.flatten([N * p * (1 - p) - N**2 * v for N, p, v in parts]), m)

    def residuals(self, kind: str) -> Any:
        return self.label_cells(of_counts(kind, *self.cells, self.adjusted_residuals))

    def with_terms(self, terms: Sequence[CodedTerm]) -> Self:
        return self

    def with_counts(self, counts: Any) -> Self:
        return replace(self, samples=self.samples.with_counts(counts).checked())

    def simulator(self) -> Simulator:
        source = MLProportionsModel(self.samples, self.text, "keep", self.stop, self.backend)
        return multinomial_simulator(self.samples, source.cells[1], self.refit_each)

    def notes(self) -> list[str]:
        if self.joint.pi.min() < _NEGATIVE:
            return [warn('weighted least squares gives a negative probability on these sparse data. Use method="ml".')]
        return []

    def preface(self) -> list[tuple[str, pd.DataFrame]]:
        return pattern_table(self.samples)

    def facts(self) -> Facts:
        facts = [("Equation", "P(Y = j) = π_j, free in each population"), *sample_facts(self.samples, self.zeros)]
        return [*facts, ("Missing completely at random", str(self.gof))] if self.samples.incomplete else facts

    def remarks(self) -> list[str]:
        return [MCAR] * self.samples.incomplete


@dataclass(frozen=True, eq=False)
class MLProportionsModel(ProportionsModel, LikelihoodModel):
    """The same by maximum likelihood."""

    title = "Joint probabilities by maximum likelihood"

    @cached_property
    def joint(self) -> Joint:
        return joint_by_ml(self.samples, self.zeros, self.stop, self.backend)

    @property
    def gof(self) -> Test:
        return self.test_of_fit("lr")

    @property
    def dimension(self) -> int:
        fewer = self.samples.without_levels(self.samples.vanished_levels(self.cells[1]))
        return len(self.joint.pi) * (math.prod(map(len, fewer.variables)) - 1)

    @cached_property
    def llf(self) -> float:
        return float(sum(special.xlogy(n, p).sum() for n, p, _ in self.by_stratum()))

    def remarks(self) -> list[str]:
        return ["incomplete responses are assumed to be missing at random."] * self.samples.incomplete
