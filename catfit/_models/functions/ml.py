"""Maximum likelihood for any model of the response functions."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from catfit._data.populations import adjusted
from catfit._design.binding import generic_point
from catfit._errors import CatfitError, warn
from catfit._inference.bootstrap import Simulator, multinomial_simulator
from catfit._inference.model import Facts, LikelihoodModel
from catfit._inference.outcome import Test, chi_square
from catfit._inference.solution import Solution
from catfit._models.functions.maximum import Maximum, maximise
from catfit._models.functions.model import MCAR, FunctionModel
from catfit._models.functions.specify import lay_out
from catfit._models.samples import LOG_SCALES, Form, SampleModel, on_log_scale
from catfit._solvers import solvers
from catfit._solvers.problems import Control, Degenerate, control
from catfit._types import Array

_BY_LEVEL = ("logits", "cumulative_logits", "adjacent_logits", "continuation_logits", "marginals", "joint")
_SUMMARIES = ("means", "kappa", "gamma")  # which have as many functions whatever the number of levels
_DIGITS = 9  # responses that agree in this many decimals at an arbitrary point are the same


def usual_control(tol: float = 1e-10, max_iter: int | None = None) -> Control:
    return control(tol, max_iter, 500)


@dataclass(frozen=True, eq=False)
class MLModel(FunctionModel, SampleModel):
    """The model of `ml`."""

    stop: Control

    title = "Maximum likelihood for response functions"

    @cached_property
    def _maximum(self) -> Maximum:
        design = self.design
        if design.staged:
            raise CatfitError(
                f"ml cannot fit {design.request.response}, a function of the joint distribution, to incomplete "
                'responses. Use catfit.proportions(..., method="ml"), then estimates.transform(response).fit(model).'
            )
        try:
            return maximise(design.groups(self.samples), design.reduced[0], self.stop, self.backend)
        except Degenerate as error:
            raise design.explain(error, self.samples) from None

    @cached_property
    def solution(self) -> Solution:
        splits = repr(self.design.request.response) == "continuation_logits" and len(self.samples.variables) == 1
        return self._maximum.solution(splits and len(self.samples.strata) == 1).for_user(self.design.reduced[1])

    def _flat(self, blocks: list[Array]) -> Array:
        return blocks[0].ravel() if self.design.across else self.samples.flatten(blocks)

    @cached_property
    def cells(self) -> tuple[Array, Array]:
        counts = [adjusted(stratum.counts, self.design.request.zeros) for stratum in self.samples.strata]
        return self.samples.flatten(counts), self._flat(self._maximum.fitted)

    @property
    def llf(self) -> float:
        return self._maximum.llf

    @property
    def df_resid(self) -> int:
        return self._maximum.df_resid

    @property
    def rank(self) -> int:
        """Besides β, each population has the free cells that its functions leave."""
        return self.samples.free_cells - self.design.size + len(self.design.reduced[1].kept)

    @property
    def partial(self) -> bool:
        return self.samples.free_cells > self.design.size

    @cached_property
    def _unused(self) -> set[str]:
        """The labels of the levels that are fitted as zero in every response that has them."""
        if self.cells[1].all():
            return set()
        rows = self.samples.cell_labels().take(np.flatnonzero(self.cells[1]))
        factors = [rows.factor(name) for name in rows.columns if name not in self.samples.keys.columns]
        used = {f.variable.labels[code] for f in factors for code in np.unique(f.codes[f.codes >= 0])}
        return {label for f in factors for label in f.variable.labels} - used

    @cached_property
    def _trimmed(self) -> Self:
        try:
            samples = self.samples.without_levels(self._unused)
            return replace(self, design=lay_out(self.design.request, samples), samples=samples)
        except CatfitError:  # a design with a row for each function, or a single level
            return self

    def without_unused_levels(self) -> Self:
        return self._trimmed if repr(self.design.request.response) in _BY_LEVEL and self._unused else self

    @property
    def dimension(self) -> int:
        if repr(self.design.request.response) in _SUMMARIES and self._unused:
            return self.rank - self.samples.free_cells + self.samples.without_levels(self._unused).free_cells
        return super().dimension

    def gain(self, smaller: LikelihoodModel) -> Test:
        """A constraint that only cells fitted as zero could break costs no degree of freedom here either."""
        test = super().gain(smaller)
        alike = len(smaller.cells[0]) == len(self.cells[0])
        if alike and smaller.solution.unpinned is not None and smaller.solution.cone is None is self.solution.cone:
            return chi_square(test.statistic, max(0, min(int(test.df), smaller.df_resid - self.df_resid)), "lr")
        return test

    def linear_form(self, populations: Array) -> Form:
        design, variables, response = self.design, self.samples.variables, repr(self.design.request.response)
        X, levels = design.full_rows()[design.order], [(v.name, v.labels) for v in variables]
        if design.across or len(design.pieces) > 1:  # the same functions of the same samples, or no comparison
            places = slice(None) if design.across else design.places(populations)
            return (response, levels, np.nan_to_num(self.functions.judged.values[places]).round(_DIGITS).tolist()), X[
                places
            ]
        F, _ = solvers(self.backend).linearise(design.pieces[0].steps, generic_point(self.samples.sizes()[:1])[None])
        X = X.reshape(self.samples.keys.size, F.shape[1], X.shape[1])[populations]
        if len(variables) == 1 and (response in LOG_SCALES or (len(variables[0]) == 2 and response in _BY_LEVEL[:4])):
            return on_log_scale(response, np.arange(len(variables[0])), variables[0].labels, X)
        return (levels, *np.round(F[0], _DIGITS)), np.concatenate(X)

    def adjusted_residuals(self) -> Array:
        return self._flat(self._maximum.adjusted_residuals())

    def simulator(self) -> Simulator:
        return multinomial_simulator(self.samples, self.cells[1], self.refit_each)

    def notes(self) -> list[str]:
        notes = self.design.notes()
        cells = int(np.sum(self.cells[1] == 0))
        said = [
            f"the estimate is on the boundary: {cells:,} empty cell{'s are' if cells > 1 else ' is'} fitted as zero."
        ]
        said = said if cells else []
        if self.solution.cone is not None:
            advice = f"No finite estimate exists for {self.unbounded()}. Merge levels or drop the term."
            said = [warn(" ".join([*said, advice]))]
        return notes + said

    def facts(self) -> Facts:
        return super().facts() + self.likelihood_facts()

    def remarks(self) -> list[str]:
        return [MCAR] * self.samples.incomplete + super().remarks()
