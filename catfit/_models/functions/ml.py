"""Maximum likelihood for any model of the response functions."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from catfit._data.populations import adjusted
from catfit._design.binding import generic_point
from catfit._errors import CatfitError, listing, warn
from catfit._inference.bootstrap import COMPILED_BATCH, Settled, Simulator, multinomial_simulator, with_loop
from catfit._inference.cone import Cone
from catfit._inference.estimable import linear, moving
from catfit._inference.model import Facts, LikelihoodModel
from catfit._inference.outcome import Test, chi_square
from catfit._inference.solution import Solution
from catfit._lazy import cached_property
from catfit._models.functions import bootstrap
from catfit._models.functions.held import Held
from catfit._models.functions.maximum import Maximum
from catfit._models.functions.model import MCAR, FunctionModel
from catfit._models.functions.search import maximise
from catfit._models.functions.specify import lay_out
from catfit._models.samples import LOG_SCALES, Form, SampleModel, on_log_scale, scale_of
from catfit._solvers import refitters, solvers
from catfit._solvers.matrices import places
from catfit._solvers.problems import Control, Degenerate, control
from catfit._types import Array

_LOGITS = ("logits", "cumulative_logits", "adjacent_logits", "continuation_logits")
_BY_LEVEL = (*_LOGITS, "marginals", "joint")
_SUMMARIES = ("means", "kappa", "gamma")  # which have as many functions whatever the number of levels
_COVARIANCES = 1 << 21  # entries of S for the data sets of a bootstrap that are fitted at a time


def usual_control(tol: float = 1e-10, max_iter: int | None = None) -> Control:
    return control(tol, max_iter, 500)


@dataclass(frozen=True, eq=False)
class MLModel(FunctionModel, SampleModel):
    """The model of `ml`."""

    stop: Control

    title = "Maximum likelihood for response functions"
    remedy = ' conf_int(method="profile") gives its finite limit.'  # for an infinite estimate

    @property
    def _response(self) -> str:
        return repr(self.design.request.response)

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

    @property
    def _splits(self) -> bool:
        return self._response == "continuation_logits" and len(self.samples.variables) == len(self.samples.strata) == 1

    @cached_property
    def solution(self) -> Solution:
        return self._maximum.solution(self._splits).for_user(self.design.reduced[1])

    def _flat(self, blocks: list[Array]) -> Array:
        return blocks[0].ravel() if self.design.across else self.samples.flatten(blocks)

    @cached_property
    def cells(self) -> tuple[Array, Array]:
        counts = [adjusted(stratum.counts, self.design.request.zeros) for stratum in self.samples.strata]
        return self.samples.flatten(counts), self._flat(self._maximum.fitted)

    @cached_property
    def goodness(self) -> tuple[float, float]:
        """What the solver leaves in the cells on the boundary is missing from the others, so it counts here."""
        G2, X2 = solvers(self.backend).goodness(self.cells[0][None], self._flat(self._maximum.raw)[None])
        return float(G2[0]), float(X2[0])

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
        return self.samples.vanished_levels(self.cells[1])

    @cached_property
    def _trimmed(self) -> Self:
        try:
            samples = self.samples.without_levels(self._unused)
            return replace(self, design=lay_out(self.design.request, samples, self.terms), samples=samples)
        except CatfitError:  # a design with a row for each function, or a single level
            return self

    def without_unused_levels(self) -> Self:
        return self._trimmed if self._response in _BY_LEVEL and self._unused else self

    @property
    def dimension(self) -> int:
        if self._response in _SUMMARIES and self._unused:
            return self.rank - self.samples.free_cells + self.samples.without_levels(self._unused).free_cells
        return super().dimension

    def gain(self, smaller: LikelihoodModel) -> Test:
        """A constraint that only cells fitted as zero could break costs no degree of freedom here either."""
        test = super().gain(smaller)
        alike = len(smaller.cells[0]) == len(self.cells[0])
        if alike and smaller.solution.unpinned is not None:
            return chi_square(test.statistic, max(0, min(int(test.df), smaller.df_resid - self.df_resid)), "lr")
        return test

    def linear_form(self, populations: Array) -> Form:
        design, variables, response = self.design, self.samples.variables, self._response
        X = design.fitted_rows()
        if design.across or len(design.pieces) > 1:  # the same functions of the same samples, or no comparison
            own = slice(None) if design.across else design.places(populations)
            return Form(scale_of(variables, np.nan_to_num(self.functions.judged.values[own])), X[own], None)
        F, _ = solvers(self.backend).linearise(design.pieces[0].steps, generic_point(self.samples.sizes()[:1])[None])
        X = X[places(populations, F.shape[1])]
        if len(variables) == 1 and (response in LOG_SCALES or (len(variables[0]) == 2 and response in _LOGITS)):
            return on_log_scale(response, np.arange(len(variables[0])), variables[0].labels, X)
        return Form(scale_of(variables, F[0]), X, F.shape[1])

    def ridges(self) -> Held:
        return Held(self._maximum, self.stop)

    def adjusted_residuals(self) -> Array:
        return self._flat(self._maximum.adjusted_residuals())

    def simulator(self) -> Simulator:
        each, loop = multinomial_simulator(self.samples, self.cells[1], self.refit_each), refitters(self.backend)
        if loop is None or self.solution.cone is not None:  # draws from a limit have that limit too
            return each

        def fit(stack: Array) -> Settled:
            groups = self.design.groups(self.samples, stack)
            return bootstrap.refits(loop, groups, self.design.reduced, self.stop, self.backend, self._splits)

        most = max(1, _COVARIANCES // sum(len(group.counts) * group.q**2 for group in self._maximum.groups))
        # Several patterns of responses are drawn in turns, so the batch decides what a seed gives.
        batch = min(COMPILED_BATCH, most) if len(self.samples.strata) == 1 else each.batch
        return with_loop(each, fit, linear(self.solution).values, batch)

    def notes(self) -> list[str]:
        notes = self.design.notes()
        cells = int(np.sum(self.cells[1] == 0))
        said = [
            f"the estimate is on the boundary: {cells:,} empty cell{'s are' if cells > 1 else ' is'} fitted as zero."
        ]
        said = said if cells else []
        if self.solution.cone is not None:
            names = self._moved_by(self.solution.cone)
            advice = f"No finite estimate exists for {names}. Merge levels or drop the term.{self.remedy}"
            said = [warn(" ".join([*said, advice]))]
        if (
            self._may_trade
            and self.progress.converged
            and (plateau := Held(self._maximum, self.stop).plateau()) is not None
        ):
            problem = "empty cells can trade probability without changing the likelihood"
            said.append(warn(f"the estimates of {self._moved_by(plateau)} are not unique: {problem}. Merge levels."))
        return notes + said

    def _moved_by(self, cone: Cone) -> str:
        return listing(np.array(self.parameters.names)[moving(cone, self.solution.back)])

    @property
    def _may_trade(self) -> bool:
        """Most logits of one variable have a strictly concave likelihood."""
        return len(self.samples.variables) > 1 or self._response not in (*LOG_SCALES, "continuation_logits")

    def facts(self) -> Facts:
        return super().facts() + self.likelihood_facts()

    def remarks(self) -> list[str]:
        return [MCAR] * self.samples.incomplete + super().remarks()
