"""Plots of estimates with their intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from catfit._data.variables import as_list
from catfit._errors import CatfitError, unknown
from catfit.plot._style import axes, legend, literal, series_style
from catfit.results import Fit, RCFit
from catfit.results._fit import Estimates, model_of
from catfit.results._labelled import quantities_of

_MOST_TICKS = 60


def _dodge(number: int, count: int) -> float:
    return (number - (count - 1) / 2) * min(0.2, 0.7 / count)


def _reach(estimates: Estimates, alpha: float) -> Any:
    """How far each interval reaches below and above its estimate; NaN where there is none."""
    return estimates.conf_int(alpha).sub(estimates.values.to_numpy(), axis=0).abs().to_numpy()


def _joined(labels: pd.DataFrame) -> pd.Series:
    return pd.Series([", ".join(map(literal, row)) for row in labels.to_numpy(dtype=object)], dtype=object)


def _rows(ax: Any, rows: pd.Series, series: pd.Series, values: Any, reach: Any) -> None:
    """A line for each row label, with a point and an interval for each series."""
    position, labels = pd.factorize(rows)
    names = list(dict.fromkeys(series))
    for number, name in enumerate(names):
        own = (series == name).to_numpy() & np.isfinite(values)
        y = position[own] + _dodge(number, len(names)) * rows.duplicated().any()
        ax.errorbar(
            values[own], y, xerr=reach[own].T, linestyle="none", markersize=5, label=name, **series_style(number)
        )
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(labels)), labels)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.spines[["top", "right"]].set_visible(False)
    if len(names) > 1:
        legend(ax)


def _height(rows: pd.Series) -> float:
    return min(40, 1.2 + 0.2 * rows.nunique() + 0.09 * len(rows))


def coefficients(fit: Fit, ax: Any = None, *, terms: Sequence[str] | None = None, alpha: float = 0.05) -> Any:
    """Plot a fit's parameters with their intervals, with a colour for each function's copy.

    Parameters
    ----------
    fit : Fit
    ax : matplotlib.axes.Axes, optional
    terms : list of str, optional
        The terms to show; by default all but the intercepts, thresholds and averages.
    alpha : float
        One minus the confidence level.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(fit, Fit) or not model_of(fit).parameters.blocks:
        raise CatfitError("plot.coefficients needs a fit with parameters, such as that of wls, ordinal or anota.")
    known = [term.label for term in model_of(fit).terms]
    for term in as_list(terms):
        if term not in known:
            raise unknown("term", term, known)
    shown = as_list(terms) or [label for label in known if label not in ("Intercept", "Threshold", "average")]
    parts = [(name, suffix[1:]) for term, suffix in model_of(fit).parameters.blocks for name in term.names()]
    own = np.isin(model_of(fit).parameters.owners, shown)
    own |= not own.any()
    names, copies = (pd.Series([literal(text) for text in column])[own] for column in zip(*parts))
    ax = axes(ax, 7, _height(names))
    _rows(ax, names, copies.replace("", "all"), fit.params.to_numpy()[own], _reach(fit.estimates, alpha)[own])
    ax.set_xlabel(f"estimate with {100 * (1 - alpha):g}% interval")
    return ax


def scores(fit: Fit, ax: Any = None, *, alpha: float = 0.05) -> Any:
    """Plot the scores of an `rc` fit with their intervals, with a colour for each variable and dimension.

    Parameters
    ----------
    fit : Fit
    ax : matplotlib.axes.Axes, optional
    alpha : float
        One minus the confidence level.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(fit, RCFit):
        raise CatfitError("plot.scores needs a fit of catfit.rc.")
    parts = []
    for key, estimates in fit.scores.items():
        labels = estimates.labels
        name = labels.columns[-1]
        series = (
            (f"{name} in {key[0]}" if isinstance(key, tuple) else name)
            if labels.shape[1] == 1
            else "dimension " + labels.iloc[:, 0].astype(str)
        )
        rows = [f"{name} {level}" + (f" ({key[0]})" if isinstance(key, tuple) else "") for level in labels[name]]
        parts.append(
            pd.DataFrame(
                {"row": rows, "series": series, "value": np.asarray(estimates), "reach": _reach(estimates, alpha)[:, 0]}
            )
        )
    table = pd.concat(parts, ignore_index=True)
    ax = axes(ax, 7, _height(table["row"]))
    series = table["series"].map(literal)
    _rows(ax, table["row"].map(literal), series, table["value"].to_numpy(), table["reach"].to_numpy())
    ax.set_xlabel(f"score with {100 * (1 - alpha):g}% interval; φ = " + ", ".join(f"{phi:.3g}" for phi in fit.phi))
    return ax


def functions(fit: Fit, ax: Any = None, *, alpha: float = 0.05) -> Any:
    """Plot the observed response functions (hollow) beside the fitted ones (solid), each with its interval.

    Parameters
    ----------
    fit : Fit
        A fit of `wls`, `ml` or `Estimates.fit`.
    ax : matplotlib.axes.Axes, optional
    alpha : float
        One minus the confidence level.

    Returns
    -------
    matplotlib.axes.Axes
    """
    observed = getattr(fit, "functions", None)
    if not isinstance(observed, Estimates):
        raise CatfitError("plot.functions needs a fit of wls, ml or Estimates.fit, which have response functions.")
    fitted, labels = fit.predict(), quantities_of(observed).key_labels
    by_function = labels.shape[1] > 1 and labels.columns[-1].rstrip("_") == "function"
    populations = labels.iloc[:, :-1] if by_function else labels
    series = _joined(labels.iloc[:, -1:]) if by_function else pd.Series([""] * len(labels))
    position, ticks = pd.factorize(_joined(populations))
    names = list(dict.fromkeys(series))
    ax = axes(ax, min(16, max(6.5, 2.5 + 0.18 * len(ticks) * (1 + len(names)))), 4)
    for number, name in enumerate(names):
        own, style = (series == name).to_numpy(), series_style(number)
        for side, (estimates, role) in enumerate(((observed, "observed"), (fitted, "fitted"))):
            ax.errorbar(
                position[own] + _dodge(2 * number + side, 2 * len(names)),
                np.asarray(estimates)[own],
                _reach(estimates, alpha)[own].T,
                linestyle="none",
                markersize=5,
                elinewidth=(0.6, 1.8)[side],
                markerfacecolor=("white", style["color"])[side],
                label=role if len(names) == 1 else f"{name}, {role}",
                **style,
            )
    step = 1 + len(ticks) // _MOST_TICKS
    slanted: dict[str, Any] = (
        {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if sum(map(len, ticks[::step])) > 50 else {}
    )
    ax.set_xticks(range(0, len(ticks), step), ticks[::step], **slanted)
    ax.set_xlabel(", ".join(map(literal, populations.columns)))
    ax.set_ylabel(f"{names[0] if len(names) == 1 and names[0] else 'function'} with {100 * (1 - alpha):g}% interval")
    ax.spines[["top", "right"]].set_visible(False)
    legend(ax)
    return ax
