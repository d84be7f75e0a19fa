"""Tables and checks for results that may be infinite or undetermined."""

import warnings
from contextlib import contextmanager
from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import close

import catfit as cf

NAN, INF = np.nan, np.inf
NO_YES = ("no", "yes")


def table(counts, **axes):
    """A frame of cells, last variable fastest. Letters or words are ordered levels, and numbers stay numbers."""
    frame = pd.DataFrame(product(*axes.values()), columns=list(axes)).assign(count=np.ravel(counts))
    return ordered(frame, **{name: levels for name, levels in axes.items() if isinstance(levels[0], str)})


def ordered(frame, **orders):
    """The same rows with other levels, or with the levels in another order."""
    return frame.assign(
        **{name: pd.Categorical(frame[name].astype(str), list(order), ordered=True) for name, order in orders.items()}
    )


def each(*estimators):
    return pytest.mark.parametrize("estimator", estimators, ids=lambda estimator: estimator.__name__)


def either_coding(test):
    return pytest.mark.parametrize("coding", ["effect", "reference"])(test)


def sign(estimator):
    """1 if the estimator models log(yes / no), and -1 if log(no / yes)."""
    return -1 if estimator in (cf.ml, cf.wls) else 1


def same(actual, expected, tol=1e-6):
    """NaN and each infinity are in the same places, and the other numbers are close."""
    actual, expected = np.ravel(actual).astype(float), np.ravel(expected).astype(float)
    assert actual.shape == expected.shape, f"{actual} is not {expected}"
    for kind in (np.isnan, np.isposinf, np.isneginf):
        assert (kind(actual) == kind(expected)).all(), f"{actual} is not {expected}"
    finite = np.isfinite(expected)
    close(actual[finite], expected[finite], tol)


def estimated(estimates, values, errors, tol=1e-6):
    """The values and their errors; an interval exists exactly where an error does.

    Some of the errors that come from another result must exist, or two results without any would agree.
    """
    assert not isinstance(errors, pd.Series) or errors.notna().any()
    same(estimates.values, values, tol)
    same(estimates.bse, errors, tol)
    assert estimates.conf_int().isna().to_numpy().tolist() == [[absent] * 2 for absent in np.isnan(np.ravel(errors))]


def chi_square(test, statistic, df, tol=1e-6):
    """Checks a Test, or a row of `anova` or `compare`."""
    same([test.statistic, test.df], [statistic, df], tol)


@contextmanager
def messages():
    """Collects the text of catfit's warnings. Any other warning stays an error."""
    texts = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cf.CatfitWarning)
        yield texts
    texts.extend(str(warning.message) for warning in caught)


def loudly(call, *args, **options):
    """The result of a call that must warn."""
    with pytest.warns(cf.CatfitWarning):
        return call(*args, **options)


def quietly(call, *args, **options):
    """The result of a call that may warn."""
    with messages():
        return call(*args, **options)
