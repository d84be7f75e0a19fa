"""What fits by maximum likelihood add."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from catfit._errors import CatfitError, choice, warn
from catfit._results.fit import Facts, Fit, standardise
from catfit._results.inference import Test, chi_square
from catfit._solvers import solvers
from catfit._solvers.problems import Progress
from catfit._types import Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LikelihoodFit(Fit):
    """A fit by maximum likelihood."""

    nobs: float
    _progress: Progress

    @property
    @abstractmethod
    def _cells(self) -> tuple[Array, Array]:
        """The observed and the fitted counts, flat."""

    @property
    @abstractmethod
    def _dimension(self) -> int:
        """The number of free parameters."""

    @abstractmethod
    def _residual_variances(self) -> Array: ...

    @abstractmethod
    def _label_cells(self, values: Array) -> Any: ...

    @property
    @abstractmethod
    def llf(self) -> float:
        """The log-likelihood: Poisson for `loglinear` and `rc`, else multinomial without its constant."""

    @property
    def converged(self) -> bool:
        """Whether the iteration reached its tolerance."""
        return bool(self._progress.converged)

    @property
    def n_iter(self) -> int:
        """The number of Newton steps, or of IPF cycles."""
        return int(self._progress.n_iter)

    @cached_property
    def _goodness(self) -> tuple[float, float]:
        n, m = self._cells
        G2, X2 = solvers(self.backend).goodness(n[None], m[None])
        return float(G2[0]), float(X2[0])

    @property
    def deviance(self) -> float:
        """G², the likelihood-ratio statistic against the saturated model."""
        return self._goodness[0]

    @property
    def pearson_chi2(self) -> float:
        """Pearson's X²."""
        return self._goodness[1]

    @property
    def gof(self) -> Test:
        """The test of fit by G²."""
        return chi_square(self.deviance, self.df_resid)

    @property
    def aic(self) -> float:
        """-2 llf + 2 k, for k free parameters."""
        return -2 * self.llf + 2 * self._dimension

    @property
    def bic(self) -> float:
        """-2 llf + k log N, for N subjects."""
        return -2 * self.llf + float(np.log(self.nobs)) * self._dimension

    def residuals(self, kind: str = "raw") -> Any:
        return self._label_cells(count_residuals(kind, *self._cells, self._residual_variances))

    def _drop_term(self, label: str) -> Test:
        smaller = self._with_terms([term for term in self._terms if term.label != label])
        assert isinstance(smaller, LikelihoodFit)
        if not (self._usable() and smaller._usable()):
            raise CatfitError(f"the fit with or without {label} did not converge, so it has no test. Raise max_iter.")
        return chi_square(self._gain_over(smaller), self._dimension - smaller._dimension)

    def _gain_over(self, smaller: "LikelihoodFit") -> float:
        """Twice the gain in log-likelihood on the same cells. Deviances keep more digits of it."""
        return smaller.deviance - self.deviance

    def _usable(self) -> bool:
        return self.converged

    def _sparse(self) -> bool:
        m = self._cells[1]
        return self.df_resid > 0 and bool(np.mean(m[m > 0] < 1) > 0.2 or np.mean(m[m > 0]) < 2)

    def _remarks(self) -> list[str]:
        return [SPARSE] if self._sparse() else []

    def _likelihood_facts(self) -> Facts:
        ending = "converged" if self.converged else "NOT CONVERGED"
        return [
            ("Fit", f"G² {self.gof}; X² {self.pearson_chi2:.4f}"),
            ("Likelihood", f"log {self.llf:.4f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}"),
            ("Solver", f"{self.backend}, {ending} after {self.n_iter} iteration{'s' * (self.n_iter != 1)}"),
        ]


SPARSE = (
    "the cells are too sparse to trust the chi-square p-values of G² and X². Compare nested models instead, "
    "or use bootstrap()."
)


def count_residuals(kind: str, n: Array, m: Array, variances: Callable[[], Array]) -> Array:
    choice("kind", kind, ("raw", "pearson", "deviance", "adjusted"))
    values = n - m
    if kind == "deviance":
        near = np.abs(values) < m / 2
        ratio = np.divide(values, m, out=np.zeros(len(m)), where=near)
        half = np.where(near, n * np.log1p(ratio), special.rel_entr(n, m)) - values
        values = np.sign(values) * np.sqrt(2 * np.maximum(half, 0))
    elif kind != "raw":
        values = standardise(values, m if kind == "pearson" else variances(), m)
    return np.asarray(values)


def checked_inverse(information: Array, backend: str, overwrite: bool = False) -> Array:
    cov, kept = solvers(backend).invert(information, 1e-15, overwrite)
    if not kept.all():
        raise CatfitError(
            "the information matrix is singular in floating point, so there are no standard errors. The fitted "
            "counts span too many orders of magnitude: merge rare levels, or simplify the model."
        )
    return cov


def report_progress(progress: Progress, advice: str = "Raise max_iter") -> list[str]:
    """A warning and a note if an iteration stopped short."""
    if progress.converged:
        return []
    return [
        warn(
            f"the fit did not converge in {progress.n_iter} iterations: the last step was still "
            f"{progress.gap:.2g} in relative size, so the results are off by at least about that much. {advice}."
        )
    ]
