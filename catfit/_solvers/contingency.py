"""What the solvers of tables without a model take and give."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, TypeAlias

from catfit._types import Array

MEASURES = ("gamma", "tau_b", "tau_c", "somers_d", "pearson", "spearman", "lambda", "uncertainty")
RANKS = ("rank", "ridit", "modridit")

# A number for each level, one of RANKS, or None for levels that are compared without scores.
Scores: TypeAlias = Array | str | None


class Risks(NamedTuple):
    """The difference, the ratio and the odds ratio; and the variances of the first and of the others' logarithms."""

    estimates: Array
    variances: Array


class OnEitherPath(ABC):
    """The value of a custom step that is our own, and so exists on both paths."""

    @abstractmethod
    def on(self, backend: str) -> Any:
        """The same function, as that path computes it."""


def on_path(value: Any, backend: str) -> Any:
    """The value of any step, for one path."""
    return value.on(backend) if isinstance(value, OnEitherPath) else value
