"""Measures of association as response functions. The solvers compute them, so they exist on both paths."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from catfit._data.variables import Variable
from catfit._design.association import response_pair
from catfit._design.composition import Expansion
from catfit._design.custom import Smooth
from catfit._design.margins import require_levels
from catfit._solvers import solvers
from catfit._solvers.contingency import MEASURES, OnEitherPath
from catfit._solvers.problems import Step
from catfit._types import Array

_UNRANKED = ("pearson", "lambda", "uncertainty")


def unit_scores(scores: Array) -> Array:
    """Scores within ±1, by a power of two so that nothing is rounded. Their squares then cannot overflow."""
    return np.asarray(np.ldexp(scores, -np.frexp(np.abs(scores).max())[1]))


def scores_for(names: Collection[str], variable: Variable) -> Array:
    """A variable's scores, after a check that it has the order that these measures need."""
    if not variable.ordered and (ordinal := [name for name in names if name not in _UNRANKED]):
        variable.require_order(ordinal[0])
    return unit_scores(variable.scores("pearson")) if "pearson" in names else np.arange(float(len(variable)))


@dataclass(frozen=True, eq=False)
class _Measure(Smooth, OnEitherPath):
    def on(self, backend: str) -> Smooth:
        assert self.derivative is not None
        function, derivative = (partial(f, backend=backend) for f in (self.function, self.derivative))
        return Smooth(function, derivative, self.size, self.parts)


def expand(name: str, variables: Sequence[Variable]) -> Expansion:
    pair = response_pair(name, variables)
    require_levels(pair)
    options = MEASURES.index(name), scores_for([name], pair[0]), scores_for([name], pair[1])
    return Expansion([Step("custom", _Measure(partial(_value, *options), partial(_slope, *options), 1))], [name], None)


def _evaluate(u: Array, v: Array, x: Array, backend: str | None) -> tuple[Array, Array]:
    return solvers(backend).measure_slopes(x.reshape(len(u), len(v)) / x.sum(), u, v, min(len(u), len(v)))


def _value(which: int, u: Array, v: Array, x: Array, backend: str | None = None) -> float:
    return float(_evaluate(u, v, x, backend)[0][which])


def _slope(which: int, u: Array, v: Array, x: Array, backend: str | None = None) -> Array:
    return np.asarray(_evaluate(u, v, x, backend)[1][which] / x.sum())
