"""The analysis of deviance of models that stand on common ground."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from catfit._errors import warn
from catfit._inference.model import LikelihoodModel, Model
from catfit._inference.outcome import NoTest, Test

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
    tests, columns = (
        [None, *(_tested(test, *sorted(pair, key=_size)) for pair in pairwise(models))],
        models[0].test_columns,
    )
    table[columns] = np.array([[getattr(t, name, None) for name in columns] for t in tests], dtype=float)
    return table


def _tested(test: Callable[[M, M], Test | None], smaller: M, larger: M) -> Test | None:
    """A test that a survey design cannot give leaves the rest of the table standing."""
    try:
        return test(smaller, larger)
    except NoTest as error:
        warn(f"there is no test of {smaller.text} against {larger.text}: {error}")
        return None


def _size(model: Model) -> int:
    return model.dimension if isinstance(model, LikelihoodModel) else -model.df_resid
