"""What fits by maximum likelihood add."""

from catfit._inference.model import LikelihoodModel
from catfit._inference.outcome import Test
from catfit.results._fit import Fit


class LikelihoodFit(Fit):
    """A fit by maximum likelihood."""

    _model: LikelihoodModel

    @property
    def nobs(self) -> float:
        """The number of subjects."""
        return self._model.nobs

    @property
    def llf(self) -> float:
        """The log-likelihood: Poisson for `loglinear` and `rc`, else multinomial without its constant."""
        return self._model.llf

    @property
    def converged(self) -> bool:
        """Whether the iteration reached its tolerance."""
        return bool(self._model.progress.converged)

    @property
    def n_iter(self) -> int:
        """The number of Newton steps, or of IPF cycles."""
        return int(self._model.progress.n_iter)

    @property
    def deviance(self) -> float:
        """G², the likelihood-ratio statistic against the saturated model."""
        return self._model.goodness[0]

    @property
    def pearson_chi2(self) -> float:
        """Pearson's X²."""
        return self._model.goodness[1]

    @property
    def pearson(self) -> Test:
        """The test of fit by X²."""
        return self._model.test_of_fit("pearson")

    @property
    def aic(self) -> float:
        """-2 llf + 2 k, for k free parameters. A level that nobody has adds none. For a survey, k is tr(I Cov)."""
        return self._model.aic

    @property
    def bic(self) -> float:
        """-2 llf + k log N, for N subjects. For a survey it is NaN."""
        return self._model.bic
