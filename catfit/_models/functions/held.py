"""The likelihood of `ml` with a combination of its parameters held fixed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from catfit._errors import CatfitError
from catfit._inference.cone import Cone, spanned_by
from catfit._inference.ridges import Ridges
from catfit._models.functions.maximum import Maximum
from catfit._models.functions.rows import spelt, stacked
from catfit._models.functions.search import maximise
from catfit._solvers.coded import Coded
from catfit._solvers.matrices import as_array
from catfit._solvers.problems import Control, LinearDesign
from catfit._types import Array

# The first two are for counts whose smallest is 1.
_NUDGE = 1e-2  # in standard errors: over this step a likelihood with its usual curvature falls by 5e-5,
_LEVEL = 1e-7  # and one that falls by less than this is level,
_ROUNDING = 1e-14  # or by less than this share of itself


@dataclass(frozen=True, eq=False)
class Held(Ridges):
    """c'θ takes the place of the parameter that weighs most in it, and the solver holds it fixed."""

    top: Maximum
    stop: Control

    def foothold(self, c: Array) -> tuple[float, float]:
        X = stacked(self.top.rows)
        return 0.0, float(np.sqrt(X.shape[0] * c @ np.linalg.solve(as_array(X.T @ X), c)))

    def fall(self, c: Array) -> Callable[[float], float]:
        top, X = self.top, spelt(self.top.design)
        place = np.arange(len(c)) == (j := np.argmax(np.abs(c) / top.scale))
        row = np.where(place, 0, -c / c[j])
        change = sparse.eye_array(len(c), format="csr") + sparse.csr_array(place[:, None]) @ sparse.csr_array(row[None])
        design = LinearDesign(X.mapped(X.onto @ change) if isinstance(X, Coded) else X @ change, 1)

        def at(t: float) -> float:
            try:
                found = maximise(top.groups, design, self.stop, top.backend, np.where(place, t / c[j], np.nan))
            except CatfitError:  # no probabilities satisfy it
                return np.inf
            return top.llf - found.llf if found.found.progress.converged else np.nan

        return at

    def plateau(self) -> Cone | None:
        """The directions to other maxima that are as high, if there are any."""
        top = self.top
        if not (free := top.trading()).size:
            return None
        space = spanned_by(free, top.scale)
        c = space.probes[:, 0] * top.scale**2
        if top.cone is not None:  # c'θ must be finite
            c[top.held] = -np.linalg.lstsq(top.cone.basis[top.held].T, c @ top.cone.basis)[0]
        fall, step = self.fall(c), _NUDGE * np.sqrt(np.abs(c @ top.found.cov @ c) * top.unit)
        level = _LEVEL * top.unit - _ROUNDING * top.llf
        return space if any(fall(c @ top.found.beta + side * step) < level for side in (1, -1)) else None
