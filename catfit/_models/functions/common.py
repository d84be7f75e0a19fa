"""What the fits of `wls`, `ml` and `proportions` share."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from catfit._data.populations import Populations
from catfit._design.coding import CodedTerm
from catfit._design.parameters import Parameters
from catfit._errors import listing
from catfit._models.functions.model import FunctionModel
from catfit._results.covariance import Sandwich, block_diagonal
from catfit._results.estimates import Estimates
from catfit._results.fit import Facts, Fit, Tables, subjects
from catfit._results.linear import predictions
from catfit._solvers import solvers
from catfit._types import Array

MCAR = "incomplete responses are assumed to be missing completely at random."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OfFunctions(Fit):
    """A fit of F(π) = Xβ by either method."""

    _model: FunctionModel
    _samples: Populations

    @property
    @abstractmethod
    def _in_basis(self) -> tuple[Array, Array]:
        """β and its covariance, in the coordinates that the solver had."""

    @property
    def _parameters(self) -> Parameters:
        return self._model.parameters

    @property
    def _terms(self) -> tuple[CodedTerm, ...]:
        return self._model.predictors.terms

    @property
    def df_resid(self) -> int:
        """The number of functions less the rank of the design."""
        return self._model.size - len(self._model.design[1].kept)

    def _observed(self) -> list[tuple[Array, Array]]:
        return [solvers(self.backend).functions(group) for group in self._model.groups(self._samples)]

    @cached_property
    def functions(self) -> Estimates:
        """The observed response functions F with their covariance S; NaN where a zero leaves them undefined."""
        parts, order = self._observed(), self._model.order
        S = sparse.csr_array(sparse.block_diag([block_diagonal(np.nan_to_num(S)) for _, S in parts]))
        values = np.concatenate([F.ravel() for F, _ in parts])[order]
        return self._estimates(values, Sandwich(S[order][:, order]), self._model.labels(self._samples))

    def predict(self, new: Any = None) -> Estimates:
        model = self._model
        X, labels = (model.fitted_rows(), model.labels(self._samples)) if new is None else model.new_rows(new)
        return predictions(self, X, *self._in_basis, labels)

    def _facts(self) -> Facts:
        model = self._model
        response = f"{model.response} ({model.size:,} function{'s' * (model.size != 1)} in all)"
        return [("Response", response), *sample_facts(self._samples, model.zeros)]


def sample_facts(samples: Populations, zeros: Any) -> Facts:
    facts = [subjects(samples.total, samples.source), ("Populations", f"{samples.keys.size:,}")]
    if samples.variables[0].name:
        facts.insert(0, ("Levels", "; ".join(f"{v.name}: {listing(v.levels, 12)}" for v in samples.variables)))
    if zeros != "keep":
        facts.append(
            ("Zeros", "1/r put in each empty cell" if zeros == "berkson" else f"{zeros:g} added to every cell")
        )
    return facts


def pattern_table(samples: Populations) -> Tables:
    return [("Patterns of observed responses", samples.profile())] if samples.incomplete else []
