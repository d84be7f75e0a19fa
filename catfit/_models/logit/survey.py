"""Logit models of a survey: each subject's score, added into the clusters; or a refit for each replicate."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from catfit._data.records import group
from catfit._data.sampling import Sampling
from catfit._errors import CatfitError, listing, warn
from catfit._inference.outcome import Test, f_test
from catfit._inference.rao_scott import fit_effects
from catfit._inference.regression import Regression
from catfit._inference.sandwich import cleaned, counts_root, influence_root, replicate_root
from catfit._inference.survey import NO_PENALTY, SurveyRegression
from catfit._lazy import cached_property
from catfit._limits import check_size
from catfit._models.logit.binary import BinaryModel
from catfit._models.logit.layout import Observations, Settings
from catfit._models.logit.model import LogitModel
from catfit._models.logit.nesting import form_of
from catfit._models.logit.replicates import Replicate, refits
from catfit._models.logit.rows import derivatives
from catfit._models.survey_samples import SurveySamples, coordinates
from catfit._solvers import solvers
from catfit._solvers.matrices import as_array
from catfit._solvers.problems import Choices, Control
from catfit._solvers.structured import cross, gram
from catfit._types import Array

_UNDERFLOW = 1e-290  # the slopes of a smaller probability have lost their digits
_NO_FIT = "the populations are too sparse for a Rao-Scott test of fit, so it is NaN. Compare nested models instead."


@dataclass(frozen=True, eq=False)
class SurveyLogitModel(SurveySamples, SurveyRegression, LogitModel):
    """The model of `ordinal` and `multinomial`."""

    remedy = "For finite estimates, merge levels or drop the term."

    def __post_init__(self) -> None:
        if self.penalised:
            raise CatfitError(NO_PENALTY)

    @property
    def sampling(self) -> Sampling:
        assert self.data.sampling is not None
        return self.data.sampling

    @cached_property
    def _problem(self) -> Choices:
        return self.layout.problem(self.data)

    @cached_property
    def _inverse(self) -> Array:
        return self.plain.cov.dense()

    def _scores(self, rows: slice) -> Any:
        (_, y, _, q, _, family, links, offset), solver = self._problem, solvers(self.backend)
        Z, y = self.layout.rows(rows), y[rows]
        eta = self.layout.eta(Z, self.plain.theta, None if offset is None else offset[rows])
        (pi, slopes), seen = solver.probabilities(eta, family, links), np.arange(len(y)) * (q + 1) + y
        pi = pi.ravel().take(seen)
        scores = slopes.reshape(-1, q).take(seen, axis=0) / np.maximum(pi, _UNDERFLOW)[:, None]
        for i in np.flatnonzero(pi < _UNDERFLOW):
            alone = Choices(np.ones((1, 1)), y[[i]], np.ones(1), q, 1, family, links)
            scores[i] = solver.choices(alone, eta[i], Control(1, 0), False).score
        return self.layout.chain(Z, scores)

    def influence(self, rows: slice) -> Array:
        return np.asarray(self._scores(rows) @ self._inverse)

    @cached_property
    def _refits(self) -> list[Replicate]:
        kind = LogitModel if self.event is None else BinaryModel
        found, unused = refits(self, kind, self.plain, self.sampling.totals), self.sampling.scheme.factors == 0
        same = Replicate(self.plain.theta, np.zeros((self.rank, 0)))
        return [same if idle else own for own, idle in zip(found, unused)]

    @cached_property
    def spread(self) -> tuple[Array, Any]:
        scheme, theta = self.sampling.scheme, self.plain.theta
        if scheme.replicates and not scheme.blank:
            changes = np.array([0 * theta if own.theta is None else own.theta - theta for own in self._refits])
            root, lost = replicate_root(scheme, changes), np.hstack([own.lost for own in self._refits])
        else:
            root, lost = (
                influence_root(self.sampling, self._scores, self.rank, self.layout.chain_entries) @ self._inverse,
                None,
            )
        return cleaned(root, np.sqrt(np.abs(np.diag(self._inverse)))), lost

    def _unsettled(self) -> list[str]:
        """The replicates that leave more open than the full sample does."""
        scheme, cone = self.sampling.scheme, self.plain.cone
        if not scheme.replicates or scheme.blank:
            return []
        usual = 0 if cone is None else cone.basis.shape[1]
        return [name for name, own in zip(scheme.replicates, self._refits) if own.lost.shape[1] > usual]

    def replicates(self) -> Iterator[Regression | None]:
        for weights, own in zip(self.sampling.totals, self._refits):
            if own.theta is None or own.model is not None:
                yield own.model
            else:
                moved = copy(self)  # which keeps the layout, and with it the design
                solution = replace(self.plain, theta=own.theta)
                vars(moved).update(_solution=solution, data=self.data._replace(weights=weights))
                yield moved

    @property
    def penalty(self) -> float:
        root = self.spread[0]
        return np.nan if self._unsettled() else float(np.sum(root @ self._likelihood.information * root))

    def log_jacobian(self) -> tuple[Array, Array]:
        """The probabilities as populations × levels, and the derivatives of their logarithms on a further axis."""
        pi, slopes, *_ = self._in_populations()
        check_size("entries", pi.size * self.rank, "the predictions have {} derivatives")
        J = derivatives(self.layout, self._rows, slopes / np.where(pi > 0, pi, 1)[:, :, None])
        return pi, as_array(J).reshape(*pi.shape, self.rank)

    def _effects_of(self, pi: Array, X: Array) -> Array:
        """For the fit of a model with this `log_jacobian` in these populations."""
        n, keys = self.samples.strata[0].counts, self.data.keys
        cells = self.sampling.merged(group(keys, list(keys.columns))[0] * n.shape[1] + self.data.y, n.size)
        m, used = n.sum(axis=1, keepdims=True) * pi, pi > 0
        return fit_effects(counts_root(cells)[:, used.ravel()], n[used], m[used], X[used], np.nonzero(used)[0])

    def fit_effects(self) -> Array:
        return self._effects_of(*self.log_jacobian())

    def test_of_fit(self, method: str) -> Test:
        if not self.sparse:
            return super().test_of_fit(method)
        warn(_NO_FIT)
        return f_test(np.nan, np.nan, np.nan, f"rao-scott {method}")

    def saturated_effects(self, smaller: SurveySamples) -> Array | None:
        if self.rank < self.samples.free_cells and smaller.sparse:  # separation, and not saturation, left it no df
            return None
        if not isinstance(smaller, SurveyLogitModel):
            return super().saturated_effects(smaller)
        inner, outer = self._places(smaller)
        if len(outer) > self.samples.keys.size:
            return None
        place = np.ix_(inner[np.argsort(outer)], smaller.response.locate(self.response.labels))
        return self._effects_of(*(part[place] for part in smaller.log_jacobian()))

    def directions(self, smaller: SurveySamples) -> Array:
        """On the same rows, the columns of one design stand for all rows of both."""
        if not isinstance(smaller, SurveyLogitModel) or smaller.data.y is not self.data.y:
            return super().directions(smaller)
        Z, q = self._problem.Z, self.layout.q
        root, forms = np.linalg.cholesky(gram(Z)), []
        for layout, rows in (
            (smaller.layout, np.linalg.solve(root, cross(Z, smaller.layout.columns.matrix))),
            (self.layout, root.T),
        ):
            X = layout.chain(np.repeat(rows, q, axis=0), np.tile(np.eye(q), (len(rows), 1)))
            forms.append(form_of(layout, X))
        return coordinates(forms[0].X, forms[1].X) if forms[0].scale == forms[1].scale else super().directions(smaller)

    def notes(self) -> list[str]:
        notes = super().notes()
        if names := self._unsettled():
            notes.append(
                warn(
                    f"under the replicate weights {listing(map(repr, names))}, some estimates are infinite or not "
                    "determined, so their standard errors are NaN. Merge levels, or drop the term."
                )
            )
        return notes


@dataclass(frozen=True, eq=False)
class SurveyBinaryModel(SurveyLogitModel, BinaryModel):
    """The model of `binary`."""

    def __post_init__(self) -> None:
        SurveyLogitModel.__post_init__(self)
        BinaryModel.__post_init__(self)


def logit_model(settings: Settings, data: Observations, binary: bool = False) -> LogitModel:
    """The model for these data, which may be a survey's."""
    if data.sampling is None:
        return (BinaryModel if binary else LogitModel)(settings, data)
    return (SurveyBinaryModel if binary else SurveyLogitModel)(settings, data)
