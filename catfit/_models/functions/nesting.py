"""Comparing fits by weighted least squares."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from catfit._design.rank import spans
from catfit._errors import CatfitError
from catfit._inference.nesting import deviance_table
from catfit._inference.outcome import Test, chi_square
from catfit._inference.wald import under_design
from catfit._models.functions.least_squares import LeastSquaresModel
from catfit._models.functions.wls import WLSModel
from catfit._models.samples import common_ground
from catfit._types import Array

_SAME = 1e-9  # functions that differ by less than this share of themselves and their errors are the same


def _orders(a: LeastSquaresModel, b: LeastSquaresModel) -> tuple[Array, Array]:
    """An order for the functions of each in which they correspond: by label, by the data's rows, or as they come."""
    labels = [model.functions.key_labels for model in (a, b)]
    if set(labels[0]) == set(labels[1]):
        first, second = (np.lexsort([own[name].astype(str) for name in labels[0]]) for own in labels)
        return first, second
    if isinstance(a, WLSModel) and isinstance(b, WLSModel) and not (a.design.across or b.design.across):
        samples = [a.samples, b.samples]
        if (ground := common_ground(samples, [each.flatten() for each in samples])) is not None:
            first, second = (model.design.places(ground.populations(model.samples)) for model in (a, b))
            return first, second
    return np.arange(len(labels[0])), np.arange(len(labels[1]))


def _designs(a: LeastSquaresModel, b: LeastSquaresModel) -> list[Any]:
    """Both designs, with their rows in the same order. It refuses unless the functions are the same."""
    for orders in (_orders(a, b), [np.arange(len(model.functions)) for model in (a, b)]):
        x, y = (np.c_[m.functions.judged.values, m.functions.judged.errors][o] for m, o in zip((a, b), orders))
        if x.shape == y.shape and np.all(np.abs(x - y) <= _SAME * np.abs(x).sum(axis=1, keepdims=True)):
            return [model.predict(None).L[order] for model, order in zip((a, b), orders)]
    raise CatfitError(
        "these fits are of different data or functions. Give them the same response, and keep the same "
        "populations apart in each with `populations`."
    )


def compare_functions(models: Sequence[LeastSquaresModel]) -> pd.DataFrame:
    def test(small: LeastSquaresModel, large: LeastSquaresModel) -> Test | None:
        outer, inner = _designs(large, small)
        if not spans(outer, inner):
            return None
        plain = chi_square(small.misfit - large.misfit, small.df_resid - large.df_resid, "wald")
        return under_design(plain, large.design_df)

    return deviance_table(models, [(model.df_resid, model.misfit) for model in models], test)
