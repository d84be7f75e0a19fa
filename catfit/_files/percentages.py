"""The rows and columns of a printed cross-tabulation that hold percentages."""

import re

import numpy as np

from catfit._errors import CatfitError
from catfit._files.table_totals import Side
from catfit._types import Array

_PERCENT = re.compile(r"[^0-9]*(%|\b(per ?cent(age)?s?|pct|prozent|pourcentage)\b)[^0-9]*", re.IGNORECASE)
_ROUNDED_PERCENT = 0.51  # by which a percentage that is printed without decimals may be off


def named_percentages(side: Side) -> list[int]:
    """Those whose label says so. A level such as "5%" does not, unless it stands beside "5"."""
    labels = {label for own in side.labels for label in own}
    found = [
        i
        for i, own in enumerate(side.labels)
        if any(_PERCENT.fullmatch(label.replace("_", " ")) or _marks(label, labels) for label in own)
    ]
    if len(found) == len(side.labels):
        raise CatfitError(
            f"{side.quote(found)} hold percentages, and a table needs counts. Pass keep_totals=True if they are counts."
        )
    return found


def _marks(label: str, labels: set[str]) -> bool:
    return "%" in label and label.rstrip("% ()") in labels


def unnamed_percentages(counts: Array, kept: list[int]) -> list[int]:
    """Every second column, the second half or the last one, if they are the shares of the others."""
    half, odd = divmod(len(kept), 2)
    splits = [] if odd else [(kept[::2], kept[1::2]), (kept[:half], kept[half:])]
    for own, shares in [*splits, *(([j], kept[-1:]) for j in kept[:-1][:8])] if len(kept) > 1 else ():
        parts, printed = counts[:, own], counts[:, shares]
        whole = counts[:, [j for j in kept if j not in shares]]
        fractional = np.any(printed % 1 > 0)
        if np.any(whole % 1 > 0) or not (fractional or len(own) > 1) or np.array_equal(parts, printed):
            continue
        for base in (whole.sum(axis=1, keepdims=True), parts.sum(axis=0), whole.sum()):
            with np.errstate(all="ignore"):
                gaps = [np.abs(100 * parts / base - printed * scale) for scale in (1, 100)]
            if len(counts) > 1 and any(np.all(gap <= _ROUNDED_PERCENT) for gap in gaps):
                return shares
    return []
