"""Models of the table of a survey, which fit n·p as if it were counts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from catfit._data.refusal import no_meaning
from catfit._data.sampling import Sampling
from catfit._data.table import axes_of, make_table, sampling_in, source_of, structural_of
from catfit._errors import CatfitError
from catfit._inference.model import LikelihoodModel
from catfit._inference.outcome import NoTest, Test
from catfit._inference.quantities import Quantities
from catfit._inference.rao_scott import beyond, fit_effects, nested_effects, rao_scott, span_of
from catfit._inference.sandwich import cleaned, counts_root
from catfit._inference.survey import VANISHING, SurveyLikelihood
from catfit._lazy import cached_property
from catfit._limits import check_size
from catfit._models.loglinear.loglinear import LoglinearModel
from catfit._models.loglinear.poisson import FittedCovariance, PoissonModel
from catfit._models.loglinear.rc import RCModel
from catfit._solvers import solvers
from catfit._solvers.problems import TableDesign
from catfit._types import Array


@dataclass(frozen=True, eq=False)
class _SurveyTable(SurveyLikelihood, PoissonModel):
    @property
    def sampling(self) -> Sampling:
        sampling = sampling_in(self.table)
        assert sampling is not None
        return sampling

    @cached_property
    def _root(self) -> Array:
        return counts_root(self.sampling)

    def _sandwich(self, X: TableDesign, bread: Array, inverse: Array) -> Array:
        """n² B X'VX B, where ``bread`` is the ``inverse`` B with a row for each column of X."""
        root = solvers(self.backend).cross(X, self._root.reshape(-1, *X.shape)) @ bread
        root = cleaned(root, np.sqrt(np.abs(np.diag(inverse))))
        return np.asarray(root.T @ root)

    def _rows(self, cells: Array) -> Array:
        check_size("entries", len(cells) * self.rank, "the design effects need a Jacobian of {} entries")
        return self.jacobian(cells)

    def fit_effects(self) -> Array:
        (n, m), cells = self.cells, np.flatnonzero(self.cells[1])
        return fit_effects(self._root[:, cells], n[cells], m[cells], self._rows(cells))

    @property
    def penalty(self) -> float:
        m = self.cells[1]
        return float(np.sum(self.covariance.diagonal()[m > 0] / m[m > 0]))

    def on_levels(self, used: Sequence[Array]) -> Self:
        model = super().on_levels(used)
        table, cells = model.table, np.arange(self.table.counts.size).reshape(self.design.shape)[np.ix_(*used)]
        parts = table.counts, axes_of(table), structural_of(table), source_of(table)
        return replace(model, table=make_table(*parts, sampling=self.sampling.take(cells.ravel())))

    def gain(self, smaller: LikelihoodModel) -> Test:
        assert isinstance(smaller, _SurveyTable)
        test, m = super().gain(smaller), self.cells[1]
        if not test.df:
            return rao_scott(0, np.zeros((0, 0)), self.design_df, "lr")
        if not self.df_resid:
            return smaller.gof
        if not np.array_equal(m > 0, smaller.cells[1] > 0):
            raise NoTest(VANISHING)
        cells, scale = np.flatnonzero(m), np.sqrt(m[m > 0])
        Q = span_of(scale[:, None] * self._rows(cells))  # coordinates in which the information is the identity
        unit = np.eye(Q.shape[1])
        L = beyond(Q.T @ (scale[:, None] * smaller.jacobian(cells)), unit)
        return rao_scott(
            test.statistic, nested_effects(self._root[:, cells] / scale @ Q, unit, L), self.design_df, "lr"
        )


@dataclass(frozen=True, eq=False)
class SurveyLoglinearModel(_SurveyTable, LoglinearModel):
    """The model of `loglinear`."""

    remedy = ""

    @cached_property
    def covariance(self) -> FittedCovariance:
        C = self._sandwich(self.columns, self.inverse, self.inverse)
        return FittedCovariance(self.columns, C, self.cells[1], self.backend)


@dataclass(frozen=True, eq=False)
class SurveyRCModel(_SurveyTable, RCModel):
    """The model of `rc`."""

    @cached_property
    def _by_design(self) -> Array:
        (jacobian, gather), inverse = self._derivatives(self.columns, self._point[0]), super()._joint
        return self._sandwich(jacobian, gather @ inverse, inverse)

    @property
    def _joint(self) -> Array:
        return self._by_design

    def part(self, places: Array, labels: pd.DataFrame) -> Quantities:
        found = super().part(places, labels)
        rows = sparse.eye_array(len(self.solution), format="csr")[self.design.blocks.width + places.ravel()]
        return replace(found, solution=replace(found.solution, cov=self.solution.cov.through(rows)))

    def independence_test(self) -> Test:
        raise CatfitError(no_meaning("Haberman's test", "Use catfit.independence, or the gof of the log-linear fit."))
