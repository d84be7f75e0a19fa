"""Counts: which column holds them, and whether they are valid."""

from collections.abc import Callable, Collection

import numpy as np

from catfit._errors import CatfitError, unknown, warn
from catfit._types import Array, Count

_TOTALS = ("total", "totals", "all", "sum", "grand total", "row total", "column total", "overall")
USUAL_NAMES = ("count", "freq")
MOST = 1e100  # a count beyond this would overflow in products of counts


def is_total(label: str) -> bool:
    return label.lower().rstrip(":") in _TOTALS


def check_counts(counts: Array, place: Callable[[int], str]) -> None:
    """Refuse a missing, infinite or negative count; ``place`` names a flat position."""
    if counts.size == 0 or (counts.min() >= 0 and counts.max() < MOST):
        return
    flat = int(np.flatnonzero(~((counts >= 0) & (counts < MOST)))[0])
    value = counts.flat[flat]
    if np.isnan(value):
        raise CatfitError(
            f"the count of {place(flat)} is missing. Write 0 if nobody was seen there. If the cell cannot "
            'occur, declare it with structural_zeros="blank" (in Table, loglinear and rc).'
        )
    raise CatfitError(
        f"counts must be non-negative and finite, but {place(flat)} has {value:g}. Correct it; if it marks "
        "a cell that cannot occur, set it to 0 and list it in `structural_zeros`."
    )


def count_column(
    columns: Collection[str], numeric: Callable[[str], bool], used: Collection[str] | None, count: Count
) -> str | None:
    """The column of counts: the one named, or an unused numeric one with a usual name."""
    used = used or ()
    if count is False:
        return None
    if count is True:
        raise CatfitError("count=True names no column. Give the column's name, or leave the option out.")
    if count is not None:
        name = str(count)
        if name not in columns:
            raise unknown("column", count, columns)
        if name in used:
            raise CatfitError(f"{name!r} is both the count and a variable. Take it out of the model.")
        return name
    usual = [name for name in columns if name.lower() in USUAL_NAMES and name not in used]
    found = [name for name in usual if numeric(name)]
    if len(found) > 1:
        raise CatfitError(f"both {found[0]!r} and {found[1]!r} could hold the counts. Choose with count=.")
    if usual and not found:
        warn(
            f"column {usual[0]!r} is not numeric, so every row counts as one subject. Convert it to numbers "
            "if it holds the counts, or pass count=False."
        )
    return found[0] if found else None


def describe_source(counted: str | None) -> str:
    return "one subject a row" if counted is None else f"the sum of column {counted!r}"
