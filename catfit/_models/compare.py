"""Analysis of deviance."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from catfit._errors import CatfitError, quietly, warn
from catfit._models import nesting
from catfit._models.choices.fit import ChoiceFit
from catfit._models.functions.ml import MLFit
from catfit._models.tables.common import OfTable
from catfit._models.tables.rc import RCFit
from catfit._results.fit import Fit
from catfit._results.inference import Test, chi_square
from catfit._results.likelihood import LikelihoodFit
from catfit._results.linear import LinearFit

_UNTESTED = Test(np.nan, 0, np.nan)


def compare(*fits: Fit) -> pd.DataFrame:
    """Compare fits to the same data, and test each against the one before it where they are nested.

    Likelihood fits are put on common ground first: the finest populations, or the largest table, among
    them. Independence against `rc` gets Haberman's p-value, and two ranks of `rc` get none.

    Parameters
    ----------
    *fits : Fit
        Two or more fits: of `loglinear` and `rc`; of `ordinal`, `multinomial` and `ml`; or by weighted
        least squares of the same functions.

    Returns
    -------
    DataFrame
        A row for each fit, with ``df_resid``, ``deviance`` (G², or the residual chi-square), for likelihood
        fits ``llf``, ``aic`` and ``bic``, and the test: ``statistic``, ``df`` and ``pvalue``. These are NaN
        in the first row and where two fits are not nested.

    Examples
    --------
    >>> data = cf.datasets.load("dumping")
    >>> small, large = (cf.ordinal(model, data) for model in ("severity ~ 1", "severity ~ score(operation)"))
    >>> cf.compare(small, large)[["df_resid", "deviance", "statistic", "pvalue"]].round(2)
                                 df_resid  deviance  statistic  pvalue
    model
    severity ~ 1                        6     10.88        NaN     NaN
    severity ~ score(operation)         5      4.27       6.61    0.01
    """
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise CatfitError("compare takes two or more fits, as in compare(smaller, larger).")
    if not all(fit._usable() for fit in fits):
        raise CatfitError(
            "a fit did not converge, so its likelihood is not the maximum. Refit it with a higher max_iter."
        )
    with quietly():
        if tables := _all_of(fits, OfTable):
            table, tests = _of_tables(nesting.on_one_table(tables))
        elif samples := _all_of(fits, (ChoiceFit, MLFit)):
            table, tests = _of_samples(samples)
        elif linear := _all_of(fits, LinearFit):
            table, tests = _of_functions(linear)
        else:
            raise CatfitError(
                "these fits have no common likelihood. Compare loglinear with rc; ordinal, multinomial and ml with "
                "each other; or weighted least squares fits of the same functions."
            )
        table.index = pd.Index([fit._text for fit in fits], name="model")
    partial = [fit for fit in fits if isinstance(fit, MLFit) and fit._dimension > len(fit._constrained.beta)]
    if len({fit._samples.keys.size for fit in partial}) > 1:
        warn(
            "these ml fits have different populations, and each population has free parameters besides β. The tests "
            "therefore also ask whether the pooled populations are alike. To test terms alone, pass the same "
            "`populations` to every fit."
        )
    rows = [
        (np.nan,) * 3 if test is _UNTESTED else (test.statistic, test.df, test.pvalue) for test in [_UNTESTED, *tests]
    ]
    table[["statistic", "df", "pvalue"]] = np.array(rows, dtype=float)
    return table


def _all_of(fits: Sequence[Fit], kinds: Any) -> list[Any]:
    return list(fits) if all(isinstance(fit, kinds) for fit in fits) else []


def _likelihoods(fits: Sequence[LikelihoodFit], df_resid: Any, deviance: Any) -> pd.DataFrame:
    columns = {name: [getattr(fit, name) for fit in fits] for name in ("llf", "aic", "bic")}
    return pd.DataFrame({"df_resid": df_resid, "deviance": deviance, **columns})


def _by_size(pair: Sequence[Any]) -> list[Any]:
    return sorted(pair, key=lambda fit: fit._dimension)


def _of_tables(fits: Sequence[OfTable]) -> tuple[pd.DataFrame, list[Test]]:
    tests = []
    for small, large in map(_by_size, pairwise(fits)):
        test = chi_square(small.deviance - large.deviance, large._dimension - small._dimension)
        if not nesting.table_within(small, large):
            test = _UNTESTED
        elif isinstance(large, RCFit) and not nesting.association_within(small, large):
            test = _haberman(small, large, test)
        tests.append(test)
    return _likelihoods(fits, [fit.df_resid for fit in fits], [fit.deviance for fit in fits]), tests


def _haberman(small: OfTable, large: RCFit, test: Test) -> Test:
    """The scores vanish under the smaller model, so chi-square does not apply."""
    if not isinstance(small, RCFit) and small._dimension == large._model.nominal.rank:
        try:
            return large.independence_test()
        except CatfitError:
            pass
    return replace(test, pvalue=np.nan)


def _of_samples(fits: Sequence[ChoiceFit | MLFit]) -> tuple[pd.DataFrame, list[Test]]:
    for fit in fits[1:]:
        nesting.require_same_subjects(fits[0], fit)
    finest = max(fits, key=lambda fit: fit.df_resid + fit._dimension)
    df_resid = [finest.df_resid + finest._dimension - fit._dimension for fit in fits]
    deviance = [finest.deviance + 2 * (finest.llf - fit.llf) for fit in fits]
    tests = [
        chi_square(2 * (large.llf - small.llf), large._dimension - small._dimension)
        if nesting.sample_within(small, large)
        else _UNTESTED
        for small, large in map(_by_size, pairwise(fits))
    ]
    return _likelihoods(fits, df_resid, deviance), tests


def _of_functions(fits: Sequence[LinearFit]) -> tuple[pd.DataFrame, list[Test]]:
    first = fits[0].functions
    for other in (fit.functions for fit in fits[1:]):
        if len(other) != len(first) or not np.allclose([other.values, other.bse], [first.values, first.bse], rtol=1e-9):
            raise CatfitError(
                "these fits are of different data or functions. Give them the same response, and keep the same "
                "populations apart in each with `populations`."
            )
    tests = []
    for pair in pairwise(fits):
        large, small = sorted(pair, key=lambda fit: fit.df_resid)
        nested = nesting.predictions_within(small, large)
        tests.append(
            chi_square(small.gof.statistic - large.gof.statistic, small.df_resid - large.df_resid)
            if nested
            else _UNTESTED
        )
    return pd.DataFrame({"df_resid": [f.df_resid for f in fits], "deviance": [f.gof.statistic for f in fits]}), tests
