"""Read quantities off results, under the keys of the printed figures."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from catfit._estimators.compare import compare

Quantities: TypeAlias = dict[str, float]
Analyses: TypeAlias = Iterator[tuple[str, Quantities]]


def key(label: Any) -> str:
    """Levels joined by |, with - for a response that was not observed."""
    return "|".join("-" if pd.isna(part) else str(part) for part in (label if isinstance(label, tuple) else [label]))


def keyed(name: str, values: Any, keys: Iterable[Any] | None = None) -> Quantities:
    """Values under their own labels, or under the given keys."""
    if isinstance(values, pd.DataFrame):
        keys, values = ([f"{key(row)}|{key(column)}" for row, column in product(*values.axes)], values.to_numpy())
    labels = values.index if keys is None else keys
    return {f"{name}[{key(label)}]": value for label, value in zip(labels, np.ravel(values), strict=True)}


def parameter(name: str) -> str:
    """``score(a):b[x]`` as the sources' ``a_score:b=x``."""
    return re.sub(r"\[(.*?)\]", r"=\1", re.sub(r"score\((\w+)\)", r"\1_score", name)).replace("Intercept", "intercept")


def covariances(name: str, cov: Any, keys: Sequence[str]) -> Quantities:
    return keyed(name, np.asarray(cov), product(keys, keys))


def coefficients(estimates: Any, names: Sequence[str] | None = None) -> Quantities:
    names = names or [parameter(name) for name in estimates.values.index]
    return (
        keyed("coef", estimates.values, names)
        | keyed("se", estimates.bse, names)
        | covariances("cov", estimates.cov, names)
    )


def wald(result: Any, name: str | None = None) -> Quantities:
    suffix = "" if name is None else f"[{name}]"
    return {f"wald{suffix}": result.statistic, f"df{suffix}": result.df}


def functions(estimates: Any, keys: Sequence[str] | None = None) -> Quantities:
    """Observed functions, keyed by their population unless keys are given."""
    keys = keys or [key(label[:-1]) for label in estimates.values.index]
    pairs = covariances("function_cov", estimates.cov, [text.replace("|", ":") for text in keys])
    return keyed("function", estimates.values, keys) | pairs


def residual(fit: Any) -> Quantities:
    return {"residual_chi2": fit.gof.statistic, "residual_df": fit.df_resid}


def least_squares(fit: Any, names: Sequence[str] | None = None) -> Quantities:
    """The parameters, the tests by term and the residual."""
    found = coefficients(fit.estimates, names) | residual(fit)
    for term, row in fit.anova().iterrows():
        found |= wald(row, str(term))
    return found


def likelihood(fit: Any, **others: Any) -> Quantities:
    """The test of fit, the fitted counts and residuals, and the tests against other fits."""
    found = {"g2": fit.deviance, "x2": fit.pearson_chi2, "residual_df": fit.df_resid}
    raw, fitted = fit.residuals(), fit.fittedvalues
    found |= keyed("fitted", fitted) if isinstance(fitted, pd.DataFrame) else keyed("fitted", fitted, raw.index)
    for kind in ("pearson", "deviance"):
        found |= keyed(f"{kind}_residual", fit.residuals(kind))
    for name, other in others.items():
        change = compare(other, fit).iloc[1]
        found |= {f"g2_vs[{name}]": change["statistic"], f"df_vs[{name}]": change["df"]}
    return found
