"""ANOTA for a survey: its estimates as a smooth function of the weighted table."""

from dataclasses import dataclass, replace

import numpy as np

from catfit._data.refusal import no_meaning
from catfit._data.sampling import Sampling
from catfit._errors import CatfitError
from catfit._inference.model import Facts
from catfit._inference.outcome import Test
from catfit._inference.quantities import Quantities
from catfit._inference.sandwich import cleaned, covariance_of, influence_root
from catfit._inference.solution import Solution
from catfit._inference.survey import SurveyModel
from catfit._lazy import cached_property
from catfit._models.anota.model import AnotaModel
from catfit._types import Array


@dataclass(frozen=True, eq=False)
class SurveyAnotaModel(SurveyModel, AnotaModel):
    """A subject moves the deviations by a residual, and also by the sizes of the levels over which they are centred."""

    @property
    def sampling(self) -> Sampling:
        assert self.data.sampling is not None
        return self.data.sampling

    def _root(self, B: Array, adjusted: bool) -> Array:
        """For these coefficients, of all predictors together or of one at a time."""
        records, sizes, n = self.data.records, self._products[0][0], self.nobs
        assert records is not None
        places = [span[codes] for span, codes in zip(self.spans, self._codes(records))]
        y, G = records.factor(self.response.name).codes, self._fit[1]

        def influence(rows: slice) -> Array:
            """Subjects × categories × columns."""
            own, left = [place[rows] for place in places], np.eye(B.shape[1])[y[rows]] - B[0]
            z = np.zeros((len(left), *B.T.shape))
            if adjusted:
                residual = left - sum(B[place] for place in own)
                z += residual[:, :, None] * (G[:, 0] + sum((G.T[place] for place in own), 0 * z[:, 0]))[:, None]
            z[:, :, 0] = left / n
            for span, place in zip(self.spans, own):
                z[:, :, span] -= (B[place] if adjusted else left)[:, :, None] / n
                if not adjusted:
                    z[np.arange(len(z)), :, place] += (left - B[place]) / sizes[place, None]
            return z.reshape(len(z), -1)

        return cleaned(influence_root(self.sampling, influence, B.size), np.tile(sizes**-0.5, B.shape[1]))

    @cached_property
    def _cov(self) -> Array:
        return covariance_of(self._root(self._B, True)).dense()

    @cached_property
    def unadjusted(self) -> Quantities:
        XtX, XtY = self._products
        B = XtY / XtX[0, :, None]
        B[1:] -= B[0]
        return replace(self.estimates(), solution=Solution(B.T.ravel(), covariance_of(self._root(B, False))))

    @cached_property
    def gof(self) -> Test:
        raise CatfitError(no_meaning("ANOTA's test of fit", 'Use the gof of catfit.ml(..., response="marginals").'))

    def facts(self) -> Facts:
        return [*super().facts(), ("Standard errors", "design-based")]
