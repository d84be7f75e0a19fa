"""The likelihood of `ml` with a combination of its parameters held fixed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from catfit._errors import CatfitError
from catfit._inference.ridges import Ridges
from catfit._models.functions.maximum import Maximum, maximise
from catfit._solvers.problems import Control, LinearDesign, Step
from catfit._types import Array


@dataclass(frozen=True, eq=False)
class Held(Ridges):
    """With c'θ = t, the model is F - t X c / c'c = X N γ for the N with c'N = 0: another model of the same kind."""

    top: Maximum
    stop: Control

    def foothold(self, c: Array) -> tuple[float, float]:
        X = np.vstack([np.concatenate(x) for x in self.top.rows])
        return 0.0, float(np.sqrt(len(X) * c @ np.linalg.solve(X.T @ X, c)))

    def fall(self, c: Array) -> Callable[[float], float]:
        top = self.top
        rows = [(group, i, x) for group, X in zip(top.groups, top.rows) for i, x in enumerate(X)]
        design = LinearDesign(np.vstack([x for *_, x in rows]) @ linalg.null_space(c[None]), 1)

        def at(t: float) -> float:
            groups = [
                group._replace(counts=group.counts[[i]], steps=(*group.steps, Step("shift", -t * x @ c / (c @ c))))
                for group, i, x in rows
            ]
            try:
                found = maximise(groups, design, self.stop, top.backend)
            except CatfitError:  # no probabilities satisfy it
                return np.inf
            return top.llf - found.llf if found.found.progress.converged else np.nan

        return at
