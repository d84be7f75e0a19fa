"""What the plots share."""

from typing import Any

from catfit._extras import require

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart. Markers differ too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^vPX<"


def axes(ax: Any, width: float, height: float) -> Any:
    if ax is None:
        figure, ax = require("matplotlib.pyplot", "plot").subplots(figsize=(width, height), layout="constrained")
        figure.get_layout_engine().set(w_pad=0.12, h_pad=0.12)
    return ax


def literal(label: object) -> str:
    """A user's label, which matplotlib must not take for mathematics or for a hidden legend entry."""
    text = str(label).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def series_style(number: int) -> dict[str, Any]:
    return {"color": COLOURS[number % len(COLOURS)], "marker": MARKERS[number % len(MARKERS)]}


def legend(ax: Any, **options: Any) -> None:
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize="small", **options)
