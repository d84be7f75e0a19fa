"""ANOTA, the analysis of tables (Keller and Verbeek 1984)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from catfit._data.populations import Populations, from_records
from catfit._data.records import Records, crossed, grid
from catfit._data.variables import Variable, recode
from catfit._design.coding import CodedTerm
from catfit._design.factors import plain_factor
from catfit._design.formula import parse
from catfit._design.margins import require_levels
from catfit._design.parameters import Parameters, copied
from catfit._design.predictors import new_records
from catfit._design.syntax import Node
from catfit._errors import CatfitError, choice, listing, warn
from catfit._limits import check_size
from catfit._models.choices import two_way
from catfit._models.options import require_response
from catfit._results.bootstrap import Simulator, multinomial_simulator
from catfit._results.covariance import Sandwich
from catfit._results.estimates import Cells, Estimates
from catfit._results.fit import Facts, Fit, Tables, subjects
from catfit._results.inference import Test, chi_square
from catfit._solvers import resolve, solvers
from catfit._solvers.problems import LinearDesign
from catfit._types import Array, Count, Levels

_SLACK = 1e-9  # a fitted proportion this far outside [0, 1] is rounding error


def anota(
    model: str,
    data: Any,
    *,
    covariance: str = "paper",
    missing: str = "drop",
    count: Count = None,
    levels: Levels = None,
    coding: str = "effect",
    backend: str | None = None,
) -> "AnotaFit":
    """Fit each response proportion as an average plus a deviation for each predictor's level.

    The deviations of a predictor, weighted by the sizes of its levels, add up to zero.

    Parameters
    ----------
    model : str
        A response and a sum of predictors, all categorical.
    data : DataFrame, Table or list
        Subjects, cells, or a list with a two-way table for every pair of the variables.
    covariance : {"paper", "sandwich"}
        The approximation of the paper's equations 5.8 to 5.13, or the exact covariance given the
        predictors. With more than two predictors that needs their joint table.
    missing : {"drop", "raise"}
        Drop subjects with a missing value, with a warning, or refuse them.
    count, levels, backend
        As in `wls`.
    coding : {"effect", "reference"}
        Accepted as by every estimator. It changes nothing here, as every level has its own parameter.

    Returns
    -------
    Fit
        Its ``params`` are proportions, and it adds ``unadjusted``. Its ``gof``, ``residuals`` and
        ``bootstrap`` need the full table.

    Examples
    --------
    >>> names = ["satisfaction_income", "satisfaction_education", "income_education"]
    >>> tables = [cf.datasets.load(name) for name in names]
    >>> float(cf.anota("satisfaction ~ income + education", tables).params["income[over40]@very"].round(3))
    0.069
    """
    choice("coding", coding, ("effect", "reference"))
    choice("covariance", covariance, ("paper", "sandwich"))
    formula = parse(model) if isinstance(model, str) else None
    if formula is None or not formula.intercept or any(len(t) != 1 or t[0].kind != "column" for t in formula.terms[1:]):
        raise CatfitError(
            "anota takes a formula that adds plain variables, as in 'y ~ a + b'. Make an interaction a column first."
        )
    require_response(formula, single=True)
    backend = resolve(backend)
    return _fit(
        two_way.read([*formula.predictors, *formula.responses], data, missing, count, levels, backend),
        model,
        covariance,
        backend,
    )


def _fit(data: two_way.TwoWay, text: str, covariance: str, backend: str) -> "AnotaFit":
    *predictors, response = data.variables
    require_levels([response])
    sizes, r, solver = np.diag(data.counts), len(response), solvers(backend)
    if not sizes.any():
        raise CatfitError("every count is zero, so there is nothing to fit. Check the data and the count column.")
    if covariance == "sandwich" and data.records is None and len(predictors) > 2:
        raise CatfitError(
            'the sandwich needs the joint table of three or more predictors. Give it, or use covariance="paper".'
        )
    owner = np.repeat(np.arange(len(predictors)), [len(v) for v in predictors])
    used = np.flatnonzero(sizes[:-r] > 0)
    levels = [level for v in predictors for level in v.levels]
    predictors = [replace(v, levels=tuple(levels[j] for j in used if owner[j] == m)) for m, v in enumerate(predictors)]
    XtX = np.block([[sizes[-r:].sum(), sizes[used]], [sizes[used, None], data.counts[np.ix_(used, used)]]])
    XtY = np.vstack([sizes[-r:], data.counts[used, -r:]])
    independent = solver.invert(XtX, 1e-10)[1][1:]
    for m, v in enumerate(predictors):
        if independent[owner[used] == m].sum() < len(v) - 1:
            raise CatfitError(
                f"{v.name!r} is collinear with the predictors before it, so their effects cannot be told apart. Drop "
                "one."
            )
    B, G = solver.anota(XtX, XtY, [len(v) for v in predictors])
    fit = AnotaFit(
        backend=backend,
        nobs=float(XtX[0, 0]),
        _data=data,
        _predictors=tuple(predictors),
        _XtX=XtX,
        _XtY=XtY,
        _B=B,
        _G=G,
        _text=text,
        _covariance=covariance,
    )
    return replace(fit, _notes=tuple(fit._range_notes()))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AnotaFit(Fit):
    """The result of `anota`."""

    _data: two_way.TwoWay
    _predictors: tuple[Variable, ...]
    _XtX: Array
    _XtY: Array
    _B: Array  # columns of X × response categories
    _G: Array  # B = G X'Y
    _covariance: str

    _title: ClassVar[str] = "ANOTA"
    _untested: ClassVar[tuple[str, ...]] = ("average",)

    @property
    def _response(self) -> Variable:
        return self._data.variables[-1]

    @cached_property
    def _terms(self) -> tuple[CodedTerm, ...]:
        factors = (plain_factor(Node("column", v.name), v) for v in self._predictors)
        return (CodedTerm("average", ()), *(CodedTerm(str(f.node), (f,)) for f in factors))

    @cached_property
    def _parameters(self) -> Parameters:
        return copied(self._terms, self._response.labels)

    def _with_terms(self, terms: Sequence[CodedTerm]) -> Fit:
        return self  # its coding is fixed, and it has no likelihood to drop terms from

    @property
    def _spans(self) -> list[Array]:
        """The columns of X that belong to each predictor."""
        starts = np.cumsum([1, *map(len, self._predictors)])
        return [np.arange(a, b) for a, b in pairwise(starts)]

    def _codes(self, rows: Records) -> list[Array]:
        return [recode(rows.factor(v.name), v, "Use a level that has subjects.").codes for v in self._predictors]

    def _proportions(self, rows: Records) -> Array:
        fitted = np.tile(self._B[0], (rows.size, 1))
        for span, codes in zip(self._spans, self._codes(rows)):
            fitted += self._B[span].take(codes, axis=0)
        return fitted

    @cached_property
    def _joint(self) -> Records | None:
        """Weighted rows of the predictors' joint distribution, if that is known."""
        records = self._data.records
        if records is not None:
            return records if records.weights is None else records.take(np.flatnonzero(records.weights))
        if len(self._predictors) > 2:
            return None
        spans = [*self._spans, [0], [0]][:2]
        sizes = self._XtX[np.ix_(*spans)].ravel()
        return replace(grid(self._predictors), weights=sizes).take(np.flatnonzero(sizes))

    def _range_notes(self) -> list[str]:
        low, high = (self._B[0] + sum(end(self._B[span], axis=0) for span in self._spans) for end in (np.min, np.max))
        if low.min() >= -_SLACK and high.max() <= 1 + _SLACK:
            return []
        place = "for some combination of levels, which may not occur"
        if self._joint is not None:
            fitted = self._proportions(self._joint)
            low, high = fitted.min(axis=0), fitted.max(axis=0)
            row = int(np.argmax(np.abs(fitted - 0.5).max(axis=1)))
            place = f"as at {self._joint.select([v.name for v in self._predictors]).describe(row)}"
        outside = np.array(self._response.labels)[(low < -_SLACK) | (high > 1 + _SLACK)]
        if not outside.size:
            return []
        return [
            warn(f"fitted proportions of {listing(outside)} lie outside [0, 1], {place}. Consider catfit.multinomial.")
        ]

    @cached_property
    def _variance(self) -> Array:
        """The covariance of X'Y, as categories × columns × categories × columns."""
        solver = solvers(self.backend)
        if self._covariance == "paper":
            return solver.anota_variance(self._XtX, self._XtY, self._B)
        assert self._joint is not None
        p, (K, r) = np.clip(self._proportions(self._joint), 0, 1), self._B.shape
        p /= p.sum(axis=1, keepdims=True)
        codes, sizes = ([np.zeros(len(p), dtype=np.int8), *self._codes(self._joint)], [1, *map(len, self._predictors)])
        V = np.zeros((r, K, r, K))
        for g, h in zip(*np.triu_indices(r, 1)):
            block = solver.pair_counts(codes, sizes, self._joint.counts() * p[:, g] * p[:, h])
            V[[g, h], :, [h, g]] -= block
            V[[g, h], :, [g, h]] += block
        return V

    def _propagate(self, G: Array, V: Array) -> tuple[Array, Array]:
        size = self._B.size
        cov = (G @ (V @ G.T).reshape(len(V), len(G), -1)).reshape(size, size)
        if np.diag(cov).min() < -1e-12:
            raise CatfitError(
                'the paper\'s approximation gives a negative variance on these data. Use covariance="sandwich".'
            )
        return (G @ self._XtY).T.ravel(), cov

    @cached_property
    def _solution(self) -> tuple[Array, Array]:
        return self._propagate(self._G, self._variance)

    @cached_property
    def unadjusted(self) -> Estimates:
        """The deviations with one predictor at a time (the paper's Table 4), with its standard errors."""
        G, solver = np.zeros(self._G.shape), solvers(self.backend)
        G[0, 0] = 1 / self._XtX[0, 0]
        for span in self._spans:
            own = np.r_[0, span]
            G[np.ix_(span, own)] = solver.anota(self._XtX[np.ix_(own, own)], self._XtY[own], [len(span)])[1][1:]
        values, cov = self._propagate(G, solver.anota_variance(self._XtX, self._XtY, self._B))
        return self._estimates(values, Sandwich(cov), self.estimates.labels)

    def _test_term(self, label: str) -> Test:
        """The deviations are tied both ways, so test the free contrasts: levels against the last, bar one category."""
        span = self._spans[[term.label for term in self._terms].index(label) - 1]
        K, r = self._B.shape
        return self.estimates._wald(np.kron(np.eye(r)[:-1], np.eye(K)[span[:-1]] - np.eye(K)[span[-1]]), 0, 0)

    @cached_property
    def _samples(self) -> Populations:
        if self._data.records is None and len(self._predictors) > 1:
            raise CatfitError(
                "this needs the full table, but only two-way tables were given. Fit to subjects or to all cells."
            )
        records = self._data.records
        if records is None:
            records = replace(
                grid([*self._predictors, self._response]), weights=self._XtY[-(len(self._XtY) - 1 or 1) :].ravel()
            )
        rows = records.take(np.flatnonzero(records.counts()))
        return from_records(rows, [self._response.name], [v.name for v in self._predictors])

    def _indicators(self, rows: Records) -> Array:
        check_size(
            "entries", rows.size * self._B.size * len(self._response), "the fitted proportions have {} derivatives"
        )
        X = np.zeros((rows.size, len(self._B)))
        X[:, 0] = 1
        for span, codes in zip(self._spans, self._codes(rows)):
            X[np.arange(rows.size), span[codes]] = 1
        return X

    def predict(self, new: Any = None) -> Estimates:
        names = [v.name for v in self._predictors]
        if new is not None:
            rows = new_records(new, names)
        else:
            rows = grid(self._predictors) if self._data.records is None else self._samples.keys
        X, r = self._indicators(rows), len(self._response)
        J = np.einsum("ik,gh->ighk", X, np.eye(r)).reshape(len(X) * r, -1)
        fitted = (X @ self._B).ravel()
        if new is not None and (fitted.min() < -_SLACK or fitted.max() > 1 + _SLACK):
            warn("a predicted proportion lies outside [0, 1]. Consider catfit.multinomial.")
        labels = crossed(rows, grid([self._response])).to_frame()
        return self._estimates(fitted, Sandwich(self._solution[1], J), labels, Cells(rows, (self._response,)))

    @property
    def df_resid(self) -> int:
        """The free cells of the populations, less the free parameters."""
        return (self._samples.keys.size - len(self._B) + len(self._predictors)) * (len(self._response) - 1)

    def _regular(self) -> tuple[Array, Array]:
        """The counts and their fitted proportions, which must be positive for what follows."""
        p = self._proportions(self._samples.keys)
        if p.min() <= _SLACK:
            raise CatfitError(
                "a fitted proportion is not positive, so the model gives no distribution to test or to draw from. "
                'Merge levels, or use catfit.ml(..., response="marginals").'
            )
        return self._samples.strata[0].counts, p

    @cached_property
    def gof(self) -> Test:
        """The residual chi-square of the additive model, weighted by the variances that this fit implies."""
        if self.df_resid == 0:
            return chi_square(0, 0)
        n, p = self._regular()
        N, p = n.sum(axis=1, keepdims=True), p[:, :-1]
        S = p[:, :, None] * (np.eye(p.shape[1]) - p[:, None, :]) / N[:, :, None]
        X = np.delete(self._indicators(self._samples.keys), [span[-1] for span in self._spans], axis=1)
        return chi_square(solvers(self.backend).gls(n[:, :-1] / N, S, LinearDesign(X, p.shape[1])).chi2, self.df_resid)

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The fitted proportions, as populations × categories."""
        rows = grid(self._predictors) if self._data.records is None else self._samples.keys
        return pd.DataFrame(
            self._proportions(rows), rows.to_index(), pd.Index(self._response.levels, name=self._response.name)
        )

    def residuals(self, kind: str = "raw") -> pd.DataFrame:
        """Observed minus fitted proportions; ``kind`` is ``"raw"``, or ``"pearson"`` for (n - m) / √m."""
        n = self._samples.strata[0].counts
        N = n.sum(axis=1, keepdims=True)
        if choice("kind", kind, ("raw", "pearson")) == "raw":
            return self._samples.label_cells(n / N - self._proportions(self._samples.keys))
        m = N * self._regular()[1]
        return self._samples.label_cells((n - m) / np.sqrt(m))

    def refit(self, counts: Any) -> "AnotaFit":
        samples = self._samples.with_counts(counts)
        records = replace(
            crossed(samples.keys, grid([self._response])),
            weights=samples.flatten(),
            source=samples.source,
            order=samples.keys.order,
        )
        return _fit(two_way.from_records(records, self.backend), self._text, self._covariance, self.backend)

    def _simulator(self) -> Simulator:
        n, p = self._regular()
        return multinomial_simulator(self._samples, (n.sum(axis=1, keepdims=True) * p).ravel(), self._refit_each)

    def _facts(self) -> Facts:
        errors = "the exact sandwich" if self._covariance == "sandwich" else "the paper's approximation"
        return [subjects(self.nobs, self._data.source), ("Standard errors", errors)]

    def _layout(self, estimates: Estimates) -> pd.DataFrame:
        """As the paper's Table 6: a row for each response category, and a column for each level."""
        cells = [f"{round(100 * b, 1) + 0.0:.1f} ({100 * se:.1f})" for b, se in zip(estimates.values, estimates.bse)]
        columns = [name for term in self._terms for name in term.names()]
        return pd.DataFrame(np.reshape(cells, (len(self._response), -1)), self._response.labels, columns)

    def _tables(self) -> Tables:
        tables = []
        for caption, estimates in (
            ("adjusted for the other predictors", self.estimates),
            ("unadjusted", self.unadjusted),
        ):
            layout = self._layout(estimates)
            for variable, span in zip(self._predictors, self._spans):
                part = layout.iloc[:, np.r_[0, span]].set_axis(["average", *variable.labels], axis=1)
                tables.append(
                    (f"{self._response.name} by {variable.name}: deviations in % (standard errors), {caption}", part)
                )
        return [*(tables or [("Averages in % (standard errors)", layout)]), ("Wald tests by term", self.anova())]
