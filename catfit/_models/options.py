"""Checks of options that several estimators share."""

from typing import Any

import numpy as np
import pandas as pd

from catfit._data.alignment import is_labelled, order_of
from catfit._data.variables import as_list
from catfit._design.formula import Formula
from catfit._errors import CatfitError


def only_with_formula(**options: Any) -> None:
    """Refuse options that name variables when the model is a matrix."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise CatfitError(f"{name}= names variables, but a design matrix has none. Leave it out, or use a formula.")


def require_same_rows(model: Any, counts: Any) -> None:
    """Refuse a design and counts that label the same populations in different orders."""
    if not (isinstance(model, pd.DataFrame | pd.Series) and isinstance(counts, pd.DataFrame)):
        return
    rows, populations = model.index, counts.index
    if len(rows) > len(populations) and rows.nlevels >= populations.nlevels:  # a row for each function
        rows = rows.droplevel(list(range(populations.nlevels, rows.nlevels)))
        rows = rows[np.diff(pd.factorize(rows)[0], prepend=-2) != 0]
    if not isinstance(order_of(rows, populations, "the design's rows", strict=is_labelled(model.index)), slice):
        raise CatfitError("the rows of the design and of the counts are in different orders. Use X.loc[counts.index].")


def population_names(formula: Formula, populations: Any, built_in: Any = ()) -> list[str]:
    """The variables whose distinct values are the populations: those listed, and the predictors."""
    listed = [str(name) for name in as_list(populations)]
    for name in listed:
        if name in formula.responses:
            raise CatfitError(f"{name!r} is a response, so it cannot define populations. Take it out of `populations`.")
    return list(dict.fromkeys([*listed, *(name for name in formula.predictors if name not in built_in)]))


def require_response(formula: Formula, single: bool) -> None:
    if not formula.responses or (single and len(formula.responses) > 1):
        wanted = "exactly one response" if single else "its response"
        raise CatfitError(f"the formula needs {wanted} on the left of '~', as in 'y ~ x'.")
