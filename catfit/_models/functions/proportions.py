"""Joint cell probabilities from complete and partly classified samples."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from catfit._data.populations import Populations, adjusted, check_zeros, from_rows
from catfit._data.records import crossed, grid
from catfit._design.coding import CodedTerm
from catfit._design.formula import parse
from catfit._design.parameters import Parameters
from catfit._design.predictors import new_records
from catfit._errors import CatfitError, choice, warn
from catfit._models.functions import common
from catfit._models.functions.joint import Joint, incidence, joint_by_ml, joint_by_wls
from catfit._models.functions.ml import usual_control
from catfit._models.functions.specify import Options, read_populations
from catfit._models.options import only_with_formula
from catfit._results.bootstrap import Simulator, multinomial_simulator
from catfit._results.covariance import Sandwich, block_diagonal
from catfit._results.estimates import Cells, Estimates
from catfit._results.fit import Facts, Fit, Tables
from catfit._results.inference import Test, chi_square
from catfit._results.likelihood import LikelihoodFit, count_residuals, report_progress
from catfit._solvers import resolve
from catfit._solvers.problems import Control
from catfit._types import Array, Count, Levels


def proportions(
    model: str | None,
    data: Any,
    *,
    method: str = "wls",
    populations: Sequence[str] | None = None,
    missing: str = "available",
    zeros: str | float = "keep",
    count: Count = None,
    levels: Levels = None,
    coding: str = "effect",
    tol: float = 1e-10,
    max_iter: int | None = None,
    backend: str | None = None,
) -> "ProportionsFit":
    """Estimate the joint probabilities of the responses in each population (Koch, Imrey and Reinfurt 1971).

    Parameters
    ----------
    model : str or None
        A formula with the responses on its left, and on its right the variables that define populations, or
        1. With None, ``data`` is an array of populations × categories.
    data, populations, missing, zeros, count, levels, backend
        As in `wls`.
    method : {"wls", "ml"}
        Weighted least squares, which assumes that responses are missing completely at random; or maximum
        likelihood with the observed information, which needs only missing at random.
    tol, max_iter
        As in `ml`.
    coding : {"effect", "reference"}
        Accepted as by every estimator. It changes nothing here, as every level has its own parameter.

    Returns
    -------
    Fit
        Its ``estimates`` are all cell probabilities, last variable fastest, ready for a second stage. Its
        ``gof`` tests that the responses are missing completely at random.

    Examples
    --------
    >>> fit = cf.proportions("right + left ~ 1", cf.datasets.load("vision_incomplete"))
    >>> fit.estimates.transform("marginals").values.round(4).head(3).tolist()
    [0.2658, 0.3018, 0.3278]
    """
    choice("coding", coding, ("effect", "reference"))
    choice("method", method, ("wls", "ml"))
    if isinstance(model, str):
        options = Options(None, None, populations, missing, zeros, count, levels, "effect", backend)
        samples = read_populations(parse(model), data, options)
    else:
        only_with_formula(populations=populations, count=count, levels=levels)
        samples = from_rows(data)
        if model is not None or len(samples.strata) > 1:
            raise CatfitError("proportions takes a formula such as 'a + b ~ 1', or None with a rectangular array.")
    return _fit(
        samples, model or "proportions", method, check_zeros(zeros), usual_control(tol, max_iter), resolve(backend)
    )


def _fit(samples: Populations, text: str, method: str, zeros: Any, stop: Control, backend: str) -> "ProportionsFit":
    joint = joint_by_wls(samples, zeros, backend) if method == "wls" else joint_by_ml(samples, zeros, stop, backend)
    shared: dict[str, Any] = {"backend": backend, "nobs": samples.total, "_samples": samples, "_joint": joint}
    shared |= {"_text": text, "_zeros": zeros, "_control": stop}
    if method == "ml":
        return MLProportionsFit(**shared, _progress=joint.progress, _notes=tuple(report_progress(joint.progress)))
    notes = []
    if joint.pi.min() < -1e-12:
        notes.append(warn('weighted least squares gives a negative probability on these sparse data. Use method="ml".'))
    return ProportionsFit(**shared, _notes=tuple(notes))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ProportionsFit(Fit):
    """The result of `proportions`."""

    _samples: Populations
    _joint: Joint
    _zeros: Any
    _control: Control

    _title: ClassVar[str] = "Joint probabilities by weighted least squares"
    _method: ClassVar[str] = "wls"
    _assumption: ClassVar[str] = common.MCAR

    @cached_property
    def estimates(self) -> Estimates:
        """All cell probabilities, population by population and last variable fastest."""
        return self._of_populations(np.arange(self._samples.keys.size))

    def _of_populations(self, members: Array) -> Estimates:
        keys, variables = self._samples.keys.take(members), self._samples.variables
        labels = crossed(keys, grid(variables)).to_frame().rename(columns={"": "category"})
        cov = Sandwich(block_diagonal(self._joint.cov))
        if not np.array_equal(members, np.arange(len(self._joint.pi))):
            cells = np.arange(self._joint.pi.size).reshape(self._joint.pi.shape)[members].ravel()
            cov = Sandwich(cov.inner[cells][:, cells])
        return self._estimates(self._joint.pi[members].ravel(), cov, labels, Cells(keys, variables))

    @property
    def _solution(self) -> tuple[Array, Array]:
        return self._joint.pi.ravel(), self._joint.cov

    @property
    def _parameters(self) -> Parameters:
        return Parameters(())

    @property
    def _terms(self) -> tuple[CodedTerm, ...]:
        return ()

    def _with_terms(self, terms: Sequence[CodedTerm]) -> Fit:
        return self

    def wald_test(self, C: Any = None, rhs: Any = 0) -> Test:
        """As `Estimates.wald_test`, on the cell probabilities."""
        return self.estimates.wald_test(C, rhs)

    @property
    def df_resid(self) -> int:
        """The free cells of all samples, less those of the joint tables."""
        return sum(s.counts.size - len(s.counts) for s in self._samples.strata) - self._dimension

    @property
    def _dimension(self) -> int:
        return self._joint.pi.size - len(self._joint.pi)

    @property
    def gof(self) -> Test:
        """The test that responses are missing completely at random."""
        return chi_square(self._joint.chi2, self.df_resid)

    def _by_stratum(self) -> Iterator[tuple[Array, Array, Array]]:
        """For each stratum: its counts, their fitted probabilities, and the variances of these."""
        for stratum in self._samples.strata:
            A = incidence(self._samples.variables, stratum.variables)
            variances = np.sum(A @ self._joint.cov[stratum.members] * A, axis=2)
            yield adjusted(stratum.counts, self._zeros), self._joint.pi[stratum.members] @ A.T, variances

    @cached_property
    def _cells(self) -> tuple[Array, Array]:
        counts, fitted = zip(*((n, n.sum(axis=1, keepdims=True) * p) for n, p, _ in self._by_stratum()))
        return self._samples.flatten(counts), self._samples.flatten(fitted)

    def _residual_variances(self) -> Array:
        parts = ((n.sum(axis=1, keepdims=True), p, v) for n, p, v in self._by_stratum())
        return self._samples.flatten([N * p * (1 - p) - N**2 * v for N, p, v in parts])

    def _label_cells(self, values: Array) -> Any:
        return self._samples.label_cells(values)

    @property
    def fittedvalues(self) -> Any:
        """The fitted counts of every sample."""
        return self._label_cells(self._cells[1])

    def residuals(self, kind: str = "raw") -> Any:
        return self._label_cells(count_residuals(kind, *self._cells, self._residual_variances))

    def predict(self, new: Any = None) -> Estimates:
        keys = self._samples.keys
        if new is None:
            return self.estimates
        rows = new_records(new, list(keys.columns))
        known = {tuple(map(str, keys.values(i).values())): i for i in range(keys.size)}
        members = [known.get(tuple(map(str, rows.values(i).values())), -1) for i in range(rows.size)]
        if -1 in members:
            raise CatfitError(
                f"there is no population {rows.describe(members.index(-1))} in the data. Name one that is."
            )
        return self._of_populations(np.array(members))

    def refit(self, counts: Any) -> "ProportionsFit":
        return _fit(
            self._samples.with_counts(counts), self._text, self._method, self._zeros, self._control, self.backend
        )

    def _simulator(self) -> Simulator:
        source = _fit(self._samples, self._text, "ml", "keep", self._control, self.backend)
        return multinomial_simulator(self._samples, source._cells[1], self._refit_each)

    def _facts(self) -> Facts:
        facts = [*common.sample_facts(self._samples, self._zeros)]
        return [*facts, ("Missing completely at random", str(self.gof))] if self._samples.incomplete else facts

    def _tables(self) -> Tables:
        table = pd.concat([self.params, self.bse, self.conf_int().add_suffix(" 95%")], axis=1)
        return [*common.pattern_table(self._samples), ("Probabilities", table)]

    def _remarks(self) -> list[str]:
        return [self._assumption] * self._samples.incomplete


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MLProportionsFit(ProportionsFit, LikelihoodFit):
    """The result of `proportions` by maximum likelihood."""

    nobs: float

    _title: ClassVar[str] = "Joint probabilities by maximum likelihood"
    _method: ClassVar[str] = "ml"
    _assumption: ClassVar[str] = "incomplete responses are assumed to be missing at random."

    @property
    def gof(self) -> Test:
        """The likelihood-ratio test that responses are missing completely at random."""
        return chi_square(self.deviance, self.df_resid)

    @cached_property
    def llf(self) -> float:
        return float(sum(special.xlogy(n, p).sum() for n, p, _ in self._by_stratum()))
