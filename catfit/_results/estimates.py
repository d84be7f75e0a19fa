"""Numbers with a covariance matrix."""

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from catfit._data.alignment import by_index, has_labels
from catfit._data.records import Records, crossed, index_of
from catfit._data.variables import Factor, Variable, anonymous, as_list, finite
from catfit._design.binding import bind
from catfit._design.composition import Named, as_response
from catfit._design.contrasts import read_hypothesis, unit_rows
from catfit._errors import CatfitError, listing, unknown
from catfit._limits import check_size
from catfit._results import inference
from catfit._results.covariance import Covariance, Sandwich, block_diagonal
from catfit._results.inference import Test
from catfit._solvers import solvers
from catfit._types import Array

if TYPE_CHECKING:
    from catfit._results.fit import Fit


class Cells(NamedTuple):
    """Says that estimates are the cells of some variables, population by population."""

    populations: Records
    variables: tuple[Variable, ...]
    counts: bool = False


class Origin(NamedTuple):
    """What later stages inherit from a fit."""

    backend: str | None = None
    nobs: float | None = None


class Estimates:
    """Numbers with a covariance matrix, from a fit or from outside (a complex survey, say).

    Parameters
    ----------
    values : array_like
        The estimates. A Series brings its index as labels.
    cov : array_like
        Their covariance matrix.
    labels : DataFrame, mapping or list, optional
        A row (or a name) for each value. The columns can be used in the formula of `fit`.

    Examples
    --------
    >>> rates = cf.Estimates([0.30, 0.36, 0.45], np.diag([4e-4, 5e-4, 6e-4]), {"dose": [0, 1, 2]})
    >>> rates.fit("~ dose").params.round(4).to_dict()
    {'Intercept': 0.296, 'dose': 0.074}
    """

    _values: Array
    _cov: Covariance
    _labels: pd.DataFrame
    _keys: list[str]  # the columns of the labels that make the index
    _origin: Origin
    _cells: Cells | None

    def __init__(self, values: Any, cov: Any, labels: Any = None) -> None:
        numbers = np.atleast_1d(finite(values, "the values"))
        if isinstance(values, pd.Series):
            if (
                isinstance(cov, pd.DataFrame)
                and values.index.is_unique
                and set(cov.index) == set(cov) == set(values.index)
            ):
                cov = cov.loc[values.index, values.index]
            if labels is None and not isinstance(values.index, pd.RangeIndex):
                labels = values.index.to_frame(index=False).rename(columns={0: "label"})
        matrix = np.atleast_2d(finite(cov, "the covariance matrix"))
        if numbers.ndim != 1 or numbers.size == 0 or matrix.shape != numbers.shape * 2:
            raise CatfitError(
                f"values of shape {numbers.shape} do not go with a covariance of shape {matrix.shape}. Give a "
                "vector and a square matrix; np.diag(se**2) makes one from standard errors."
            )
        scale = np.sqrt(np.abs(np.diag(matrix))) + 1e-150
        scaled = matrix / scale / scale[:, None]
        if np.abs(scaled - scaled.T).max() > 1e-8 or np.linalg.eigvalsh(scaled)[0] < -1e-8:
            raise CatfitError("the covariance matrix must be symmetric and positive semi-definite. Check its entries.")
        _fill(self, numbers, Sandwich(matrix), _label_frame(labels, numbers.size), Origin(), None)

    @property
    def values(self) -> pd.Series:
        """The estimates."""
        return pd.Series(self._values, self._index(), name="estimate", copy=True)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return pd.Series(np.where(np.isfinite(self._values), self._errors(), np.nan), self._index(), name="se")

    @property
    def cov(self) -> pd.DataFrame:
        """Their covariance matrix."""
        matrix, absent = self._dense(), ~np.isfinite(self._values)
        matrix[absent] = matrix[:, absent] = np.nan
        return pd.DataFrame(matrix, self._index(), self._index())

    @property
    def labels(self) -> pd.DataFrame:
        """A row of labels for each value."""
        return self._labels.copy()

    def conf_int(self, alpha: float = 0.05, scheffe_df: int | None = None) -> pd.DataFrame:
        """Wald intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        scheffe_df : int, optional
            Make them Scheffé intervals, which hold for all contrasts in a space of this dimension.

        Returns
        -------
        DataFrame
            Columns ``lower`` and ``upper``.
        """
        reach = inference.multiplier(alpha, scheffe_df) * self.bse.to_numpy()
        return pd.DataFrame({"lower": self._values - reach, "upper": self._values + reach}, self._index())

    def wald_test(self, C: Any = None, rhs: Any = 0) -> Test:
        """Test ``C @ values == rhs``.

        Parameters
        ----------
        C : array_like or str, optional
            A matrix, or equations such as ``"a = b, c = 2*d"`` in the labels (joined by ``|`` if there are
            several columns). By default, all values. Redundant rows cost no degree of freedom.
        rhs : float or array_like

        Returns
        -------
        Test
        """
        size = len(self)
        if C is None or isinstance(C, str):
            check_size("entries", size * size, "the test needs a matrix of {} entries")
        if isinstance(C, pd.Series | pd.DataFrame) and has_labels(pd.Series(0, C.axes[-1])):
            C = self._by_name(C)
        if not isinstance(C, str):
            return self._wald(np.eye(size) if C is None else inference.hypothesis(C, size), 0, rhs)
        names = self._names()
        if len(set(names)) < size:
            raise CatfitError("the labels repeat, so text cannot name a value. Give the contrasts as a matrix.")
        return self._wald(*read_hypothesis(C, dict(zip(names, np.eye(size))), size), rhs)

    def transform(self, response: Any, *, backend: str | None = None) -> "Estimates":
        """Apply a response function, with the covariance that the delta method gives.

        Parameters
        ----------
        response : str or response function
            As in `catfit.wls`. On estimated cells it acts within each population; fitted counts become
            probabilities first if it starts with a named response.
        backend : {"compiled", "reference"}, optional
            By default, that of the fit behind these estimates.

        Returns
        -------
        Estimates
        """
        self._require_finite(np.ones(len(self), dtype=bool))
        response, origin = (as_response(response), self._origin._replace(backend=backend or self._origin.backend))
        keys, variables, counts = self._cells or Cells(Records({}, 1), anonymous(len(self)))
        bound = bind(response, variables, keys.size)
        keys = Records({}, 1) if bound.across else keys
        x, named = self._values.reshape(keys.size, -1), isinstance(response.stages[0], Named)
        if named and self._cells is None and (x.min() < 0 or not math.isclose(x.sum(), 1, abs_tol=1e-6)):
            raise CatfitError(f"{response} needs probabilities that add up to 1. Compose with linear, log and exp.")
        check_size("entries", x.size * len(bound.labels), "the Jacobian has {} entries")
        total = x.sum() if named and counts else 1.0
        F, H = solvers(origin.backend).linearise(bound.steps, x / total)
        if np.isnan(F).any():
            place = f" for {keys.describe(int(np.argmax(np.isnan(F[:, 0]))))}" if keys.columns else ""
            raise CatfitError(
                f"{response} is undefined{place}: a value is outside its domain, or overflows. Choose another function."
            )
        if named and counts:
            H = (H - (H[0] @ x[0] / total)[:, None]) / total
        labels = crossed(keys, function_column(bound.labels, keys)).to_frame()
        return make_estimates(F.ravel(), self._cov.through(H[0] if len(H) == 1 else block_diagonal(H)), labels, origin)

    def assign(self, **labels: Any) -> "Estimates":
        """The same estimates with more columns of labels, for use in the formula of `fit`.

        Parameters
        ----------
        **labels
            For each new column, a value per estimate, or a function of the frame of labels.

        Returns
        -------
        Estimates
        """
        frame = self.labels
        for name, column in labels.items():
            values = column(frame.copy()) if callable(column) else column
            if pd.api.types.is_list_like(values) and len(values) != len(self):
                raise CatfitError(f"{name!r} has {len(values)} labels for {len(self)} values. Give one for each.")
            if isinstance(values, pd.Series):
                numbered = values.index.names == [None] and values.index.isin(frame.index).all()
                values = by_index(values, frame.index if numbered else self._index(), repr(name)).array
            frame[name] = values
        made = make_estimates(self._values, self._cov, frame, self._origin, self._cells)
        vars(made)["_keys"] = self._keys
        return made

    def fit(
        self, model: Any, *, levels: Mapping[str, Any] | None = None, coding: str = "effect", backend: str | None = None
    ) -> "Fit":
        """Fit a linear model to the values by weighted least squares.

        Parameters
        ----------
        model : str, array_like or None
            A formula in the columns of `labels`, with no left side; a matrix; or None for the hypothesis
            that all values are 0. Either has one row for each value: nothing is copied per function.
        levels, coding, backend
            As in `catfit.wls`.

        Returns
        -------
        Fit
        """
        from catfit._results.linear import fit_estimates  # a fit holds Estimates in its turn

        self._require_finite(np.ones(len(self), dtype=bool))
        return fit_estimates(self, model, levels, coding, backend or self._origin.backend)

    def _index(self) -> pd.Index:
        if "_made_index" not in vars(self):
            first, *others = self._keys
            index = index_of(self._labels[self._keys]) if others else pd.Index(self._labels[first])
            vars(self)["_made_index"] = index
        return vars(self)["_made_index"].copy()

    def _names(self) -> list[str]:
        return ["|".join(map(str, row)) for row in self._labels[self._keys].itertuples(index=False)]

    def _by_name(self, C: Any) -> Array:
        """Contrasts whose columns are named; a value that they leave out has weight 0."""
        names, given = self._names(), ["|".join(map(str, as_list(label))) for label in C.axes[-1]]
        for name in given:
            if names.count(name) != 1:
                raise unknown("single value called", name, names)
        return np.asarray(inference.hypothesis(C, len(given)) @ np.equal.outer(given, names))

    def _errors(self) -> Array:
        return np.sqrt(np.maximum(self._cov.diagonal(), 0))

    def _dense(self) -> Array:
        check_size("entries", len(self) ** 2, "the covariance matrix has {} entries")
        return self._cov.dense()

    def _require_finite(self, needed: Array) -> None:
        absent = np.flatnonzero(needed & ~np.isfinite(self._values))
        if absent.size:
            names = self._names()
            raise CatfitError(
                f"{listing(names[j] for j in absent)} has no finite estimate, so it cannot be used here. Leave "
                "it out, or compare likelihoods with catfit.compare."
            )

    def _wald(self, C: Array, constant: Any, rhs: Any) -> Test:
        self._require_finite(np.asarray(C.any(axis=0)))
        C, target = unit_rows(C, constant + inference.right_side(rhs, len(C)))
        difference = C @ np.nan_to_num(self._values, posinf=0, neginf=0) - target
        return inference.wald(difference, self._cov.through(C).dense(), np.abs(C) @ self._errors())

    def __len__(self) -> int:
        return len(self._values)

    def __iter__(self) -> Iterator[float]:
        return (float(value) for value in self._values)

    def __getitem__(self, label: Any) -> Any:
        return self.values.loc[label]

    def __float__(self) -> float:
        return float(self._values.item())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self._values, dtype=dtype)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("Estimates are immutable; use assign or transform")

    def __repr__(self) -> str:
        return str(pd.concat([self.values, self.bse], axis=1))


def function_column(labels: list[str], beside: Records) -> Records:
    """The built-in factor ``function``, which gives way to a column of that name."""
    name = beside.free_name("function")
    levels = tuple(dict.fromkeys(labels))
    variable = Variable(name, levels, True)
    return Records({name: Factor(variable, variable.locate(labels))}, len(labels))


def _label_frame(labels: Any, size: int) -> pd.DataFrame:
    if labels is None:
        labels = [f"F{j + 1}" for j in range(size)]
    try:
        frame = pd.DataFrame(labels if isinstance(labels, pd.DataFrame | Mapping) else {"label": list(labels)})
    except (TypeError, ValueError) as error:
        raise CatfitError(f"the labels do not make a frame: {error}.") from None
    if len(frame) != size or frame.empty:
        raise CatfitError(f"there are {len(frame)} labels for {size} values. Give one for each.")
    return frame.rename(columns=str).reset_index(drop=True).copy()


def _fill(
    self: Estimates, values: Array, cov: Covariance, labels: pd.DataFrame, origin: Origin, cells: Cells | None
) -> None:
    vars(self).update(_values=values, _cov=cov, _labels=labels, _keys=list(labels), _origin=origin, _cells=cells)


def make_estimates(
    values: Array, cov: Covariance, labels: pd.DataFrame, origin: Origin, cells: Cells | None = None
) -> Estimates:
    """Estimates from a fit. A value may be NaN or infinite; its entries in ``cov`` are then ignored."""
    made = Estimates.__new__(Estimates)
    _fill(made, values, cov, labels, origin, cells)
    return made
