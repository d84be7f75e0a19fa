"""The analysis of deviance of models that stand on common ground."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from catfit._inference.model import LikelihoodModel, Model
from catfit._inference.outcome import Test

DIFFERENT = "these fits are of different data, so their likelihoods cannot be compared. "
SAME_COUNTS = 1e-12  # counts that differ by less than this share were only summed in another order

M = TypeVar("M", bound=Model)


def deviance_table(
    models: Sequence[M], fits: Sequence[tuple[Any, Any]], test: Callable[[M, M], Test | None]
) -> pd.DataFrame:
    """A row for each model, from its df and deviance, with its test against the one before.

    ``test`` takes the smaller and the larger, and gives None unless one lies within the other.
    """
    table = pd.DataFrame(fits, columns=["df_resid", "deviance"])
    if isinstance(models[0], LikelihoodModel):
        table = table.assign(**{name: [getattr(model, name) for model in models] for name in ("llf", "aic", "bic")})
    tests = [None, *(test(*sorted(pair, key=_size)) for pair in pairwise(models))]
    rows = [(np.nan,) * 3 if t is None else (t.statistic, t.df, t.pvalue) for t in tests]
    table[["statistic", "df", "pvalue"]] = np.array(rows, dtype=float)
    return table


def _size(model: Model) -> int:
    return model.dimension if isinstance(model, LikelihoodModel) else -model.df_resid
