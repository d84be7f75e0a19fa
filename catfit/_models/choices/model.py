"""An ordinal or multinomial model: its parameters, and how to fit it to rows of observations."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from catfit._data.records import Records
from catfit._data.variables import Variable
from catfit._design.coding import CodedTerm, check_width
from catfit._design.parameters import Parameters, copied
from catfit._design.predictors import Predictors
from catfit._design.rank import Basis, basis
from catfit._errors import CatfitError
from catfit._solvers.problems import Choices, Control
from catfit._types import Array

THRESHOLD = CodedTerm("Threshold", ())
LINKS = {  # the quantile function of each
    "logit": special.logit,
    "probit": special.ndtri,
    "cloglog": lambda p: np.log(-np.log1p(-p)),
    "loglog": lambda p: -np.log(-np.log(p)),
    "cauchit": lambda p: np.tan(np.pi * (p - 0.5)),
}


class Observations(NamedTuple):
    """Rows of predictors, each with a level of the response and a positive weight."""

    predictors: Predictors
    response: Variable
    y: Array
    weights: Array
    keys: Records  # the variables that define populations
    source: str


@dataclass(frozen=True, eq=False)
class ChoiceModel:
    """``separate`` has the labels of the terms with their own slopes in each logit; None means all."""

    text: str
    family: str
    links: dict[str, float]
    separate: frozenset[str] | None
    reverse: bool
    baseline: object
    expected: bool
    control: Control
    backend: str

    @property
    def ordinal(self) -> bool:
        return self.family != "baseline"


@dataclass(frozen=True, eq=False)
class Layout:
    """A model on a response and predictors: how the solver's parameters and levels map to the user's.

    The solver's columns are those that each logit owns, the intercept first, and then the shared ones.
    """

    model: ChoiceModel
    response: Variable
    predictors: Predictors

    @property
    def q(self) -> int:
        return len(self.response) - 1

    @cached_property
    def sequence(self) -> Array:
        """The user's level at each of the solver's."""
        levels = np.arange(self.q + 1)
        if self.model.ordinal or self.model.baseline is None:
            return levels[::-1] if self.model.reverse else levels
        (first,) = self.response.locate([self.model.baseline])
        if first < 0:
            raise CatfitError(
                f"baseline={self.model.baseline!r} is not among the observed levels {list(self.response.levels)}."
            )
        return np.asarray(np.r_[first, np.delete(levels, first)])

    @property
    def logits(self) -> list[str]:
        labels = self.response.labels
        return (
            [f"{a}|{b}" for a, b in pairwise(labels)] if self.model.ordinal else [labels[j] for j in self.sequence[1:]]
        )

    @cached_property
    def terms(self) -> tuple[list[CodedTerm], list[CodedTerm]]:
        """The terms that each logit owns, and the shared ones."""
        separate, terms = self.model.separate, self.predictors.terms
        own = [t for t in terms if separate is None or t.label in separate or t is terms[0]]
        shared = [term for term in terms if term not in own]
        check_width(own * self.q + shared)
        return own, shared

    def matrix(self, predictors: Predictors) -> Array:
        ordered = tuple(self.terms[0] + self.terms[1])
        return (predictors if ordered == predictors.terms else predictors.with_terms(ordered)).matrix()

    def predictors_at(self, new: Any) -> Predictors:
        """New rows. Those of a matrix come without the column of ones that the thresholds have."""
        if isinstance(self.predictors.rows, Records) or not self.model.ordinal:
            return self.predictors.at(new)
        X = self.predictors.with_terms(self.predictors.terms[1:]).at(new).matrix()
        return Predictors(self.predictors.terms, np.column_stack([np.ones(len(X)), X]))

    @cached_property
    def columns(self) -> Basis:
        return basis(self.matrix(self.predictors))

    @property
    def widths(self) -> tuple[int, int]:
        """The columns that each logit owns, before and after aliased ones are dropped."""
        own = sum(term.width for term in self.terms[0])
        return own, int(np.sum(self.columns.kept < own))

    @cached_property
    def parameters(self) -> Parameters:
        own, shared = self.terms
        if not self.model.ordinal:
            return copied(own, self.logits)
        thresholds = ((CodedTerm(label, ()), "") for label in self.logits)
        return Parameters((*thresholds, *copied(shared, [""]).blocks, *copied(own[1:], self.logits).blocks))

    @cached_property
    def to_user(self) -> Array:
        """The matrix from the solver's parameters to the user's."""
        return self._for_user(self.columns.back, self.widths[1])

    @property
    def null(self) -> Array:
        """The directions in the user's parameters that aliasing leaves free."""
        return self._for_user(self.columns.null, self.widths[0] - self.widths[1])

    def _for_user(self, back: Array, kept: int) -> Array:
        """Vectors of coefficients as the user's parameters. Each logit gets a copy of the first ``kept``."""
        q, own = self.q, self.widths[0]
        size = q * kept + back.shape[1] - kept
        copies = np.zeros((q, len(back), size))  # the coefficient of every column in every logit
        for j in range(q):
            copies[j, :, j * kept : (j + 1) * kept], copies[j, :, q * kept :] = back[:, :kept], back[:, kept:]
        if not self.model.ordinal:
            return copies.reshape(q * len(back), size)
        copies = copies[::-1] if self.model.reverse else copies
        return np.vstack([-copies[:, 0], copies[0, own:], copies[:, 1:own].reshape(q * (own - 1), size)])

    def problem(self, data: Observations) -> Choices:
        Z = self.columns.matrix
        if Z.shape[1] == 0:
            raise CatfitError("the model has no parameter. Give it at least an intercept, as in 'y ~ 1'.")
        y = data.y if self.sequence[0] == 0 else np.argsort(self.sequence)[data.y]
        return Choices(Z, y, data.weights, self.q, self.widths[1], self.model.family, self.model.links)

    def start(self, problem: Choices) -> Array:
        """No slopes, and intercepts that fit the pooled response."""
        n = np.bincount(problem.y, problem.weights, self.q + 1)
        below = np.cumsum(n)[:-1]
        if self.model.family == "cumulative":
            shares = np.clip(below / n.sum(), 1e-15, 1 - 1e-15)
            eta = -np.sum([weight * LINKS[name](shares) for name, weight in self.model.links.items()], axis=0)
        else:
            eta = np.log(n[1:] / {"baseline": n[0], "adjacent": n[:-1], "continuation": below}[self.model.family])
        theta = np.zeros(self.to_user.shape[1])
        if np.ptp(problem.Z[:, 0]) < 1e-9 * abs(problem.Z[0, 0]):
            theta[: self.q * problem.own : problem.own] = eta / problem.Z[0, 0]
        return theta

    def eta(self, Z: Array, theta: Array) -> Array:
        """The linear predictors, rows × q, for rows in the solver's columns."""
        own, q = self.widths[1], self.q
        return np.asarray(Z[:, :own] @ theta[: q * own].reshape(q, own).T + (Z[:, own:] @ theta[q * own :])[:, None])

    def chain(self, Z: Array, slopes: Array) -> Array:
        """Derivatives in the linear predictors, a row for each row of Z, as derivatives in the parameters."""
        own = self.widths[1]
        separate = (slopes[:, :, None] * Z[:, None, :own]).reshape(len(Z), self.q * own)
        return np.hstack([separate, slopes.sum(axis=1, keepdims=True) * Z[:, own:]])
