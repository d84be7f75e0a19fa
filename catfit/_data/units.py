"""The design of a survey, checked and coded: each row's weight, stratum and cluster."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from catfit._data.counts import MOST
from catfit._data.precision import floats
from catfit._data.sources import is_numeric
from catfit._data.variables import plain
from catfit._errors import CatfitError, listing, warn
from catfit._types import Array

_UNLIKE = 5  # replicate weights whose mean is this many times that of the weights, or this part of it, may be factors


class Plan(NamedTuple):
    """The options of a survey. ``scale`` has the c_r of its replicates."""

    weights: str | None
    strata: str | None
    clusters: str | None
    fpc: str | None
    replicates: tuple[str, ...]
    method: str
    scale: Array
    lonely: str
    df: float | None

    @property
    def labels(self) -> list[str]:
        """The columns that place a row in the design."""
        return list(dict.fromkeys(name for name in (self.strata, self.clusters, self.fpc) if name is not None))

    @property
    def weightings(self) -> list[str]:
        return [*([] if self.weights is None else [self.weights]), *self.replicates]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.labels, *self.weightings]))


class Units(NamedTuple):
    """A design on some rows. Where an engine has grouped them, the weights are means over each one's subjects."""

    weights: Array
    replicates: Array | None  # replicates × rows
    stratum: Array  # of each row
    cluster: Array | None  # of each row
    cluster_stratum: Array | None
    sizes: Array  # n_h
    fractions: Array  # f_h
    merged: Array | None = None  # how many rows of the data each stands for, if not one
    squares: Array | None = None  # their Σw² over (Σw)²

    @property
    def lonely(self) -> Array:
        return np.asarray((self.sizes == 1) & (self.fractions < 1))

    def rows(self, places: Array) -> int:
        """How many rows of the data some of these stand for."""
        return len(places) if self.merged is None else int(self.merged[places].sum())

    def held(self, places: Array | slice) -> tuple[int, Array]:
        """The number of clusters that hold some rows, and which strata do."""
        if self.cluster is None or self.cluster_stratum is None:
            rows = np.bincount(
                self.stratum[places], None if self.merged is None else self.merged[places], len(self.sizes)
            )
            return int(rows.sum()), rows > 0
        strata = self.cluster_stratum[np.bincount(self.cluster[places], minlength=len(self.cluster_stratum)) > 0]
        return len(strata), np.bincount(strata, minlength=len(self.sizes)) > 0


def degrees(plan: Plan, clusters: int, strata: Array) -> float:
    """d, from what `Units.held` gives."""
    if plan.df is not None:
        return plan.df
    return len(plan.replicates) - 1 if plan.replicates and plan.clusters is None else clusters - int(strata.sum())


def bad_entry(option: str, name: str, place: str) -> CatfitError:
    """The refusal of a column of numbers."""
    allowed = "finite" if option == "replicates" else "finite and not negative"
    remedy = "Correct it" if option == "fpc" else "Correct it, or write 0 for a row that takes no part"
    return CatfitError(f"the {option} in column {name!r} must be {allowed}, but {place}. {remedy}.")


def not_numeric(option: str, name: str) -> CatfitError:
    return CatfitError(f"column {name!r} (named in `{option}`) is not numeric. Convert it to numbers.")


def _numbers(frame: pd.DataFrame, option: str, name: str, indexed: bool = True) -> Array:
    if not (is_numeric(column := frame[name]) or column.isna().all()):
        raise not_numeric(option, name)
    values, least = floats(column), -MOST if option == "replicates" else 0
    if not (values.min() >= least and values.max() < MOST):
        row = int(np.argmin((values >= least) & (values < MOST)))
        entry = "missing" if np.isnan(values[row]) else f"{values[row]:g}"
        raise bad_entry(option, name, f"{f'that of row {plain(frame.index[row])!r}' if indexed else 'one'} is {entry}")
    return values


def _codes(frame: pd.DataFrame, option: str, name: str) -> tuple[Array, Any]:
    try:
        codes, labels = pd.factorize(frame[name])
    except TypeError:
        raise CatfitError(f"column {name!r} cannot name {option}. Convert it to text.") from None
    if codes.min() < 0 or (labels.dtype.kind == "f" and np.isinf(np.asarray(labels, dtype=float)).any()):
        raise CatfitError(
            f"column {name!r} (named in `{option}`) has a missing or infinite entry. Every row needs its place in the "
            "design: fill it in, or drop the row if it was not sampled."
        )
    return codes, labels


def _nested(stratum: Array, codes: Array, size: int) -> tuple[Array, Array]:
    """Each row's cluster and each cluster's stratum. One label in two strata is two clusters."""
    home = np.empty(size, dtype=stratum.dtype)
    home[codes] = stratum
    if np.array_equal(home[codes], stratum):
        return codes, home
    codes, pairs = pd.factorize(stratum * size + codes)
    return codes, pairs // size


def _in_stratum(plan: Plan, labels: Any, which: Array) -> str:
    if plan.strata is None:
        return "the sample"
    names = listing(repr(plain(labels[h])) for h in np.flatnonzero(which))
    return f"the {'strata' if which.sum() > 1 else 'stratum'} {names} of {plan.strata!r}"


def _fractions(plan: Plan, given: Array, stratum: Array, sizes: Array, labels: Any) -> Array:
    each = np.empty(len(sizes))
    each[stratum] = given
    if (varies := np.bincount(stratum, given != each[stratum]) > 0).any():
        raise CatfitError(
            f"the fpc {plan.fpc!r} varies within {_in_stratum(plan, labels, varies)}. Give each stratum one value."
        )
    if each.max() <= 1:
        if plan.weights is None and not each.all():
            raise CatfitError(
                f"the fpc {plan.fpc!r} is 0 in {_in_stratum(plan, labels, each == 0)}, which gives no weight. Name the "
                "`weights`."
            )
        return each
    if (short := each < sizes).any():
        raise CatfitError(
            f"the fpc {plan.fpc!r} gives {_in_stratum(plan, labels, short)} fewer clusters than were sampled. Give "
            "every stratum its number of clusters in the population, or every one its sampling fraction."
        )
    return np.asarray(sizes / each)


def coded_units(
    frame: pd.DataFrame, plan: Plan, weights: Array | None, replicates: Array | None, merged: Array | None = None
) -> Units:
    """From the labels in a frame, and weights that are already checked."""
    stratum, labels = np.zeros(len(frame), dtype=np.intp), None
    if plan.strata is not None:
        stratum, labels = _codes(frame, "strata", plan.strata)
    cluster = home = None
    if plan.clusters is not None:
        codes, found = _codes(frame, "clusters", plan.clusters)
        cluster, home = _nested(stratum, codes, len(found))
    sizes = np.bincount(stratum, merged) if home is None else np.bincount(home)
    fractions = np.zeros(len(sizes))
    if plan.fpc is not None:
        fractions = _fractions(plan, _numbers(frame, "fpc", plan.fpc, merged is None), stratum, sizes, labels)
    if weights is None:
        weights = np.ones(len(frame)) if plan.fpc is None else 1 / fractions[stratum]
    units = Units(weights, replicates, stratum, cluster, home, sizes, fractions, merged)
    if plan.lonely == "raise" and replicates is None and units.lonely.any():
        raise CatfitError(
            f"there is only one cluster in {_in_stratum(plan, labels, units.lonely)}, and a lonely cluster shows no "
            "variance. If the frame was filtered, pass it whole and use where(). Otherwise merge strata, or choose "
            'lonely="certainty", "adjust" or "average".'
        )
    return units


def doubt_replicates(weights: float, replicates: float) -> None:
    """From the mean or the total of each."""
    if weights > 0 and not weights / _UNLIKE <= replicates <= weights * _UNLIKE:
        warn(
            f"the replicate weights are {replicates / weights:.3g} times the weights on average. They must be whole "
            "weights: if they are factors, multiply them by the weights."
        )


def units_of(frame: pd.DataFrame, plan: Plan) -> Units:
    """Of a pandas frame."""
    if not len(frame):
        raise CatfitError("the data have no rows. Check the filter or the file that produced them.")
    weights, replicates = None if plan.weights is None else _numbers(frame, "weights", plan.weights), None
    if plan.replicates and weights is not None:
        replicates = np.empty((len(plan.replicates), len(frame)))
        for row, name in zip(replicates, plan.replicates):
            row[:] = _numbers(frame, "replicates", name)
        doubt_replicates(float(weights.mean()), float(replicates.mean()))
    return coded_units(frame, plan, weights, replicates)
