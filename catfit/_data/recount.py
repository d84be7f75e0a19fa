"""New counts for the cells of an existing fit."""

from typing import Any

import numpy as np
import pandas as pd

from catfit._data.counts import USUAL_NAMES
from catfit._data.frames import from_frame
from catfit._data.inputs import as_table, is_array, is_frame
from catfit._data.records import Records
from catfit._errors import CatfitError, listing
from catfit._types import Array


def is_plain(counts: Any) -> bool:
    return is_array(counts) or np.isscalar(counts)


def as_text(rows: Records) -> pd.MultiIndex:
    """Rows as labels that can be looked up; a missing value is empty."""
    factors = [rows.factor(name) for name in rows.columns]
    columns = [np.array([*factor.variable.labels, ""])[factor.codes] for factor in factors]
    return pd.MultiIndex.from_arrays(columns or [np.full(rows.size, "")])


def labelled_counts(counts: Any, cells: Records) -> Array:
    """The count of each of these cells in a table, a labelled series or a frame. A blank counts as 0."""
    names = list(cells.columns)
    if isinstance(counts, pd.Series):
        if not set(names) <= set(counts.index.names):
            raise CatfitError(
                f"this series is not indexed by {listing(names)}, and its rows need not be in the order of the fit. "
                "Pass the whole frame, or an array in the order of the fit."
            )
        counts = counts.rename("freq" if "count" in names else "count").reset_index()
    elif not is_frame(counts, names):
        counts = as_table(counts, names).to_frame()
    elif isinstance(counts, pd.DataFrame):
        spare = [str(name) for name in counts.select_dtypes("number") if str(name) not in names]
        if spare and not any(name.lower() in USUAL_NAMES for name in spare):
            raise CatfitError(f"call the column of counts 'count'; or, in a frame of subjects, drop {listing(spare)}.")
    rows = from_frame(counts, names, incomplete=names, blanks=True)
    weights, place = np.nan_to_num(rows.counts()), as_text(cells).get_indexer(as_text(rows))
    if (stray := (place < 0) & (weights > 0)).any():
        raise CatfitError(f"the fit has no cell {rows.describe(int(np.argmax(stray)))}. Fit these data afresh.")
    return np.bincount(place[place >= 0], weights[place >= 0], cells.size)
