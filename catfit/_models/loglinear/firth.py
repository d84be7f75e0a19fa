"""Log-linear models with Firth's penalty."""

from dataclasses import dataclass

import numpy as np

from catfit._data.records import NOBODY
from catfit._errors import CatfitError
from catfit._lazy import cached_property
from catfit._models.loglinear.loglinear import LoglinearModel
from catfit._solvers import solvers
from catfit._solvers.problems import Control, Counts, Fitted
from catfit._types import Array

_STEPS = 200  # the default limit on the iteration


@dataclass(frozen=True, eq=False)
class FirthModel(LoglinearModel):
    """No cell that can occur is fitted as zero."""

    @property
    def penalised(self) -> bool:
        return True

    @cached_property
    def support(self) -> Array | None:
        if not self.nobs:
            raise CatfitError(NOBODY)
        return self.design.possible

    def _fit_stack(self, stack: Array) -> tuple[Fitted, str]:
        design, solver = self.design, solvers(self.backend)
        offset, stop = design.log_offset(self.support), Control(design.tol, design.max_iter or _STEPS)
        fits = []
        for table in stack:
            theta, progress = solver.penalised(
                Counts(table, self.columns, offset), self._rough(table, self.columns), stop
            )
            fits.append((np.exp(solver.linear_predictor(self.columns, theta) + offset), *progress))
        return Fitted(*map(np.array, zip(*fits))), "newton"
