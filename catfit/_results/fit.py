"""What every fitted model offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import linalg, special

from catfit._design.coding import CodedTerm, recoded
from catfit._design.contrasts import read_hypothesis
from catfit._design.parameters import Parameters
from catfit._errors import CatfitError, choice, quietly
from catfit._results.bootstrap import Bootstrap, Simulator, simulate
from catfit._results.covariance import Sandwich
from catfit._results.estimates import Estimates, Origin, make_estimates
from catfit._results.inference import Test, wald
from catfit._results.summary import Summary, grid_of
from catfit._solvers import solvers
from catfit._types import Array

Tables = list[tuple[str, pd.DataFrame]]
Facts = list[tuple[str, str]]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(ABC):
    """A fitted model, as the estimators return it. It is immutable, and costly parts are computed on first use.

    Attributes
    ----------
    backend : str
        ``"compiled"`` or ``"reference"``.
    nobs : float or None
        The number of subjects; None for a fit to outside estimates.
    """

    backend: str
    nobs: float | None
    _text: str  # the model, as the user wrote it
    _notes: tuple[str, ...] = ()

    _title: ClassVar[str]
    _untested: ClassVar[tuple[str, ...]] = ()  # terms that get no row in anova

    # What each model supplies.

    @property
    @abstractmethod
    def _parameters(self) -> Parameters: ...

    @property
    @abstractmethod
    def _solution(self) -> tuple[Array, Array]:
        """The parameters, NaN or infinite where there is no estimate, and their (finite) covariance."""

    @property
    @abstractmethod
    def _terms(self) -> tuple[CodedTerm, ...]: ...

    @abstractmethod
    def _with_terms(self, terms: Sequence[CodedTerm]) -> "Fit":
        """The fit of some of the terms, perhaps recoded, to the same data."""

    @abstractmethod
    def _facts(self) -> Facts: ...

    @abstractmethod
    def _simulator(self) -> Simulator: ...

    @property
    @abstractmethod
    def df_resid(self) -> int:
        """The residual degrees of freedom."""

    @property
    @abstractmethod
    def gof(self) -> Test:
        """The test of fit: the residual chi-square, or G²."""

    @property
    @abstractmethod
    def fittedvalues(self) -> Any:
        """The fitted functions of a weighted least squares fit, and the fitted counts of any other."""

    @abstractmethod
    def residuals(self, kind: str = "raw") -> Any:
        """Observed minus fitted, labelled like `fittedvalues`.

        Parameters
        ----------
        kind : {"raw", "pearson", "deviance", "adjusted"}
            ``"pearson"`` divides by the standard deviation of the observation (√m for a count), and
            ``"adjusted"`` by that of the residual. ``"deviance"`` is for counts. A residual that the
            model forces to zero is 0.
        """

    @abstractmethod
    def predict(self, new: Any = None) -> Estimates:
        """Fitted functions, counts (`loglinear`, `rc`) or probabilities, with their covariance.

        Parameters
        ----------
        new : DataFrame, mapping or array_like, optional
            Values of the predictors, or rows of a design matrix. By default, those of the data.
        """

    @abstractmethod
    def refit(self, counts: Any) -> Self:
        """Fit the same design to other counts.

        Parameters
        ----------
        counts : array_like, Table or DataFrame
            A plain array is the table (`loglinear`, `rc`), or populations × response cells, in the order of
            this fit. A table, a labelled series, or a frame of subjects or with a column ``count``, is
            matched by its labels.
        """

    # What follows from these.

    @cached_property
    def estimates(self) -> Estimates:
        """The parameters as `Estimates`."""
        self._parameters.check_distinct()
        values, cov = self._solution
        return self._estimates(values, Sandwich(cov), pd.DataFrame({"parameter": self._parameters.names}))

    def _estimates(self, values: Array, cov: Any, labels: pd.DataFrame, cells: Any = None) -> Estimates:
        return make_estimates(values, cov, labels, Origin(self.backend, self.nobs), cells)

    @property
    def params(self) -> pd.Series:
        """The estimates. A parameter that is aliased or cannot be estimated is NaN, and a separated one infinite."""
        return self.estimates.values

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self.estimates.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of the Wald test that a parameter is 0."""
        return (2 * special.ndtr(-self._z().abs())).rename("pvalue")

    def _z(self) -> pd.Series:
        params = self.params
        return (params / self.bse).where(params != 0, 0.0).rename("z")

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the parameters."""
        return self.estimates.cov

    def conf_int(self, alpha: float = 0.05, scheffe_df: int | None = None) -> pd.DataFrame:
        """Wald or Scheffé intervals for the parameters; see `Estimates.conf_int`."""
        return self.estimates.conf_int(alpha, scheffe_df)

    def effects(self, term: str) -> Estimates:
        """The effect of every level of a term, also of those that the coding omits.

        Parameters
        ----------
        term : str
            As in the formula, such as ``"operation"`` or ``"a:score(b)"``.
        """
        names, L = self._parameters.effects(term)
        return self._combinations(names, L, np.asarray(L[:, self._aliased()].any(axis=1)))

    def _combinations(self, names: list[str], L: Array, absent: Array) -> Estimates:
        """Linear functions of the parameters; NaN for the ``absent`` ones, and where an estimate is not finite."""
        beta, cov = self._solution
        absent = absent | L[:, ~np.isfinite(beta) & ~self._aliased()].any(axis=1)
        values = np.where(absent, np.nan, L @ np.nan_to_num(beta, posinf=0, neginf=0))
        return self._estimates(values, Sandwich(cov, L), pd.DataFrame({"parameter": names}))

    def wald_test(self, C: Any = None, rhs: Any = 0) -> Test:
        """Test ``C @ params == rhs``.

        Parameters
        ----------
        C : array_like or str, optional
            A matrix, or equations such as ``"operation[A] = operation[B]"``, separated by commas. They may
            name omitted levels. A name without its ``@`` part stands for every function's copy in turn.
            By default, all parameters.
        rhs : float or array_like
        """
        if not isinstance(C, str):
            return self.estimates.wald_test(C, rhs)
        return self.estimates._wald(*read_hypothesis(C, self._parameters.meanings(), len(self.estimates)), rhs)

    def anova(self, test: str = "wald") -> pd.DataFrame:
        """A test of each term, adjusted for all others, of its sum-to-zero effects whatever the coding.

        Parameters
        ----------
        test : {"wald", "lr"}
            Wald tests, or for likelihood fits likelihood-ratio tests. A term with an infinite estimate has
            no Wald test, and gets NaN; so does a main effect that `rc` cannot do without, in a likelihood-ratio
            test. Of a term that is aliased with others, only the part that they do not span is tested.

        Returns
        -------
        DataFrame
            Indexed by term, with ``statistic``, ``df`` and ``pvalue``.
        """
        choice("test", test, ("wald", "lr"))
        terms = recoded(self._terms, "effect")
        labels = [term.label for term in terms if term.label not in self._untested]
        with quietly():
            fit = self if terms == self._terms else self._with_terms(terms)
            tests = [fit._test_term(label) if test == "wald" else fit._drop_term(label) for label in labels]
        columns = {name: np.array([getattr(t, name) for t in tests]) for name in ("statistic", "df", "pvalue")}
        return pd.DataFrame(columns, pd.Index(labels, name="term"))

    def _aliased(self) -> Array:
        """Which parameters were dropped, as opposed to having no finite estimate."""
        return np.asarray(np.isnan(self._solution[0]))

    def _null(self) -> Array:
        """The directions in which the parameters can move without changing the model."""
        return np.zeros((len(self._solution[0]), 0))

    def _test_term(self, label: str) -> Test:
        """Only what is estimable is tested, so that it does not matter which aliased columns were dropped."""
        (beta, cov), own = self._solution, np.flatnonzero(self._parameters.owners == label)
        null = self._null()[own]
        null = null[:, null.any(axis=0)]
        L = linalg.null_space((null / np.abs(null).max(axis=0)).T, 1e-9).T if null.size else np.eye(len(own))
        if len(L) and not np.isfinite(beta[own[~self._aliased()[own]]]).all():
            return Test(np.nan, len(L), np.nan)
        cov, values = cov[np.ix_(own, own)], np.nan_to_num(beta[own], posinf=0, neginf=0)
        return wald(L @ values, L @ cov @ L.T, np.abs(L) @ np.sqrt(np.abs(np.diag(cov))))

    def _drop_term(self, label: str) -> Test:
        raise CatfitError('this fit has no likelihood. Use anova(test="wald"), or fit by maximum likelihood.')

    def bootstrap(self, n: int, *, seed: Any, progress: bool = False) -> Bootstrap:
        """Refit the model to data drawn from it, with the sample sizes fixed.

        Parameters
        ----------
        n : int
            The number of replicates.
        seed : int or numpy.random.Generator
        progress : bool
            Show a progress bar on standard error.

        Returns
        -------
        Bootstrap
            With ``pvalue`` (of `gof`), ``replicates``, ``statistics``, ``conf_int()`` and ``n_failed``.
        """
        with quietly():
            simulator, observed = self._simulator(), self.gof.statistic
        return simulate(simulator, observed, self.params, n, seed, progress, solvers(self.backend).threads())

    def _refit_each(self, stack: Array) -> tuple[Array, Array]:
        parameters, statistics = (np.full((len(stack), len(self.estimates)), np.nan), np.full(len(stack), np.nan))
        for b, counts in enumerate(stack):
            try:
                fit = self.refit(counts)
                if fit._usable() and len(fit._solution[0]) == parameters.shape[1]:
                    parameters[b], statistics[b] = fit._solution[0], fit.gof.statistic
            except CatfitError:
                continue  # counted as failed
        return parameters, statistics

    def _usable(self) -> bool:
        return True

    def summary(self) -> Summary:
        """The fit at a glance. It prints as text, and has ``as_text()``, ``as_html()`` and ``as_latex()``."""
        with quietly():
            tables = [(caption, grid_of(frame)) for caption, frame in self._tables() if len(frame)]
            return Summary(
                self._title, [("Model", self._text), *self._facts()], tables, [*self._notes, *self._remarks()]
            )

    def _tables(self) -> Tables:
        gof = self.gof
        residual = pd.DataFrame([(gof.statistic, gof.df, gof.pvalue)], ["Residual"], ["statistic", "df", "pvalue"])
        tests = pd.concat([self.anova(), residual])
        return [("Wald tests by term, and the test of fit", tests), ("Parameters", self._coefficients())]

    def _coefficients(self) -> pd.DataFrame:
        return pd.concat([self.params, self.bse, self._z(), self.pvalues, self.conf_int().add_suffix(" 95%")], axis=1)

    def _remarks(self) -> list[str]:
        """Notes that only the summary needs."""
        return []

    def __repr__(self) -> str:
        return f"<{self._title}: {self._text}; see .summary()>"


def subjects(nobs: float | None, source: str) -> tuple[str, str]:
    return "N", "not known" if nobs is None else f"{nobs:,.10g} ({source})"


def standardise(residual: Array, variance: Array, magnitude: Array) -> Array:
    """Residuals over their standard deviations; 0 where the variance is lost among the rounding errors."""
    free = variance > 1e-9 * magnitude
    return np.where(free, residual / np.sqrt(np.where(free, variance, 1)), 0.0)
