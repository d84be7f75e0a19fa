"""What the models of `wls` and `ml` share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from catfit._data.populations import Populations
from catfit._data.records import Records
from catfit._design.coding import CodedTerm
from catfit._design.composition import Named
from catfit._design.parameters import Parameters
from catfit._errors import listing
from catfit._inference.covariance import Sandwich
from catfit._inference.model import Facts, Model, subjects
from catfit._inference.quantities import Quantities, are_probabilities
from catfit._inference.solution import given
from catfit._lazy import cached_property
from catfit._models.functions.design import FunctionDesign
from catfit._models.functions.specify import occupied
from catfit._solvers import solvers
from catfit._solvers.matrices import block_diagonal
from catfit._types import Array

MCAR = "incomplete responses are assumed to be missing completely at random."


@dataclass(frozen=True, eq=False)
class FunctionModel(Model):
    """F(π) = Xβ on some samples, by either method."""

    design: FunctionDesign
    samples: Populations

    @property
    def text(self) -> str:
        return self.design.request.text

    @property
    def backend(self) -> str:
        return self.design.request.backend

    @property
    def nobs(self) -> float:
        return self.samples.total

    @property
    def parameters(self) -> Parameters:
        return self.design.parameters

    @property
    def terms(self) -> tuple[CodedTerm, ...]:
        return self.design.predictors.terms

    def with_terms(self, terms: Sequence[CodedTerm]) -> Self:
        return replace(self, design=self.design.with_terms(terms))

    def with_counts(self, counts: Any) -> Self:
        design, samples = occupied(self.design, self.samples.with_counts(counts))
        return replace(self, design=design, samples=samples)

    def observed(self) -> list[tuple[Array, Array]]:
        """F and the blocks of S, group by group."""
        return [solvers(self.backend).functions(group) for group in self.design.groups(self.samples)]

    @property
    def _probabilities(self) -> bool:
        return are_probabilities(repr(self.design.request.response))

    @cached_property
    def functions(self) -> Quantities:
        parts, order = self.observed(), self.design.order
        S = sparse.csr_array(sparse.block_diag([block_diagonal(np.nan_to_num(S)) for _, S in parts]))
        solution = given(np.concatenate([F.ravel() for F, _ in parts])[order], Sandwich(S[order][:, order]))
        return Quantities(solution, None, self.design.labels(self.samples), probabilities=self._probabilities)

    @property
    def inputs(self) -> Records | list[str]:
        return self.design.predictors.inputs

    def predict(self, new: Any) -> Quantities:
        if new is not None:
            return Quantities(self.solution, *self.design.new_rows(new), probabilities=self._probabilities)
        rows, labels = self.design.fitted_rows(), self.design.labels(self.samples)
        return Quantities(self.solution.of_theta(), rows, labels, probabilities=self._probabilities)

    def preface(self) -> list[tuple[str, pd.DataFrame]]:
        return pattern_table(self.samples)

    def facts(self) -> Facts:
        request, size = self.design.request, self.design.size
        response = f"{request.response} ({size:,} function{'s' * (size != 1)} in all)"
        return [("Equation", self._equation()), ("Response", response), *sample_facts(self.samples, request.zeros)]

    def _equation(self) -> str:
        (stage, *others), (v, *more) = self.design.request.response.stages, self.samples.variables
        right = "0" if not self.terms else "x'β_j" if len(self.design.copies or ()) > 1 else "x'β"
        if others or not isinstance(stage, Named):
            return f"F{'_j' * right.endswith('_j')}(π) = {right}"
        if stage.name == "means" and not more and len(self.design.pieces) == 1:
            scores = listing((f"{score:g}" for score in stage.expand([v]).steps[0].value[0]), 12)
            return f"{stage.symbol} = {right}, with scores {scores}"
        alike = v.name and all(other.labels[-1] == v.labels[-1] for other in more)
        return f"{stage.symbol.format(last=v.labels[-1] if alike else 'last')} = {right}"


def sample_facts(samples: Populations, zeros: Any) -> Facts:
    facts = [subjects(samples.total, samples.source), ("Populations", f"{samples.keys.size:,}")]
    if samples.variables[0].name:
        facts.insert(0, ("Levels", "; ".join(f"{v.name}: {listing(v.levels, 12)}" for v in samples.variables)))
    if zeros != "keep":
        facts.append(
            ("Zeros", "1/r put in each empty cell" if zeros == "berkson" else f"{zeros:g} added to every cell")
        )
    return facts


def pattern_table(samples: Populations) -> list[tuple[str, pd.DataFrame]]:
    return [("Patterns of observed responses", samples.profile())] if samples.incomplete else []
