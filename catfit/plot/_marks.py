"""Estimates as points with intervals, and as curves with bands. One that is not finite is named, never left out."""

from typing import Any

import numpy as np

from catfit._types import Array

_MARKS_ON_A_CURVE = 6


def dodge(number: int, count: int, room: float = 0.7) -> float:
    """How far to move one of several series aside, where places are 1 apart."""
    return (number - (count - 1) / 2) * min(0.2, room / count)


def points(ax: Any, places: Array, values: Array, limits: Array | None, across: bool = False, **style: Any) -> None:
    """Values upwards, or ``across``. ``limits`` has a row for each, which is NaN where there is no interval."""
    own = np.isfinite(values)
    reach = None if limits is None else np.abs(limits[own].T - values[own])
    style = dict[str, Any](linestyle="none", markersize=5, elinewidth=1.3) | style
    if across:
        ax.errorbar(values[own], places[own], xerr=reach, **style)
    else:
        ax.errorbar(places[own], values[own], reach, **style)
    bare = np.flatnonzero(own & (limits is not None and np.isnan(limits).any(axis=1)))
    for j in bare:  # or it would look exact
        inward = -1 if values[j] > values[own].mean() else 1
        spot, step = ((values[j], places[j]), (6 * inward, 0)) if across else ((places[j], values[j]), (0, 6 * inward))
        side = {"ha": "left" if inward > 0 else "right", "va": "center", "rotation": 90 * (not across)}
        words = {"color": style["color"], "fontsize": "x-small", "style": "italic", "rotation_mode": "anchor"}
        ax.annotate("no interval", spot, step, textcoords="offset points", **side, **words)
    for place, value in zip(places[~own], values[~own]):
        _name(ax, place, value, across, style["color"], style.get("markerfacecolor"))


def curve(ax: Any, x: Array, values: Array, limits: Array, **style: Any) -> None:
    """A line with its band. Each stretch without a finite value is a gap, which is named once."""
    finite = np.isfinite(values)
    alone = finite & ~np.r_[False, finite[:-1]] & ~np.r_[finite[1:], False]
    banded = np.isfinite(limits).all(axis=1)
    ax.plot(x, np.where(finite, values, np.nan), markersize=5, markevery=max(1, len(x) // _MARKS_ON_A_CURVE), **style)
    ax.fill_between(x, *limits.T, banded, color=style["color"], alpha=0.15, linewidth=0)
    if alone.any():  # a line needs two points
        points(ax, x[alone], values[alone], limits[alone], color=style["color"], marker=style.get("marker") or "o")
    kinds = np.where(finite, 0, np.where(np.isnan(values), 2, np.sign(values)))
    for stretch in np.split(np.arange(len(x)), 1 + np.flatnonzero(np.diff(kinds))):
        if kinds[stretch[0]]:
            _name(ax, x[stretch].mean(), values[stretch[0]], False, style["color"])


def _name(ax: Any, place: float, value: float, across: bool, colour: str, face: str | None = None) -> None:
    """An arrow at the edge for an infinite value, and words for NaN: neither has a position on the scale."""
    frame, order = (ax.get_yaxis_transform(), -1) if across else (ax.get_xaxis_transform(), 1)
    words = {"color": colour, "fontsize": "small", "xycoords": frame, "annotation_clip": False}
    ax.update_datalim([(place, 0)[::order]], updatex=not across, updatey=across)
    if np.isnan(value):
        side = {"ha": "left", "va": "center"} if across else {"ha": "center", "va": "bottom", "rotation": 90}
        ax.annotate("not determined", (place, 0.02)[::order], style="italic", **side, **words)
        return
    up = int(value > 0)
    edge, marker = (place, up)[::order], ("<>" if across else "v^")[up]
    ax.plot(*edge, marker=marker, color=colour, markerfacecolor=face or colour, transform=frame, clip_on=False)
    inward = (0, (16 if across else 11) * (1 - 2 * up))[::order]
    ax.annotate("−+"[up] + "∞", edge, inward, textcoords="offset points", ha="center", va="center", **words)
