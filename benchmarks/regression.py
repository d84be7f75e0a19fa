"""From a regression to its answers: the public calls that are timed, and their peers in Python.

Each case takes the records. Those that time only what follows a fit keep that fit from one run to the next.
"""

import numpy as np
import pandas as pd
from cases import regression
from timing import measure

import catfit as cf

GRID = np.linspace(-2, 2, 10)


def after(estimator, question, **options):
    fits = {}

    def case(records, backend=None):
        if (key := (len(records), backend)) not in fits:
            fits[key] = estimator(regression(records), records, backend=backend, **options)
        return np.ravel(question(fits[key]))

    return case


def binary(records, backend=None, firth=False):
    fit = cf.binary(regression(records), records, firth=firth, backend=backend)
    return np.r_[fit.params, fit.bse][: len(fit.params)]


def firth(records, backend=None):
    return binary(records, backend, True)


def _with_errors(estimates):
    return np.r_[estimates.values, estimates.bse]


binary_profile = after(cf.binary, lambda fit: fit.conf_int(method="profile"))
firth_profile = after(cf.binary, lambda fit: fit.conf_int(method="profile"), firth=True)
ordinal_profile = after(cf.ordinal, lambda fit: fit.conf_int(method="profile").filter(regex="^x", axis=0))
marginal_effects = after(cf.multinomial, lambda fit: _with_errors(fit.marginal_effects()))
average = after(cf.binary, lambda fit: _with_errors(fit.average({"x0": GRID})))
per_row = after(cf.binary, lambda fit: fit.per_row().iloc[:1000, 1:])


def _arrays(records):
    return np.ascontiguousarray(records.drop(columns="y")), records["y"].cat.codes.to_numpy()


def _firthmodels(X, y):
    from firthmodels import FirthLogisticRegression

    return FirthLogisticRegression(gtol=1e-6, xtol=1e-6).fit(X, y)


def firthmodels_fit(records):
    X, y = _arrays(records)
    return measure(lambda: np.r_[(fit := _firthmodels(X, y)).intercept_, fit.coef_])


def firthmodels_profile(records):
    """It remembers its limits, so each run has a copy of the fit."""
    from copy import deepcopy

    fit = _firthmodels(*_arrays(records))
    return measure(lambda: np.roll(deepcopy(fit).conf_int(method="pl"), 1, axis=0).ravel())


def statsmodels_effects(records):
    from statsmodels.discrete.discrete_model import MNLogit

    X, y = _arrays(records)
    fit = MNLogit(y, np.c_[np.ones(len(y)), X]).fit(disp=False)
    return measure(lambda: np.r_[(found := fit.get_margeff()).margeff.ravel(), found.margeff_se.ravel()])


def statsmodels_average(records):
    from statsmodels.discrete.discrete_model import Logit

    X, y = _arrays(records)
    X = np.c_[np.ones(len(y)), X]
    fit = Logit(y, X).fit(disp=False)

    def at(value):
        X[:, 1] = value
        found = fit.get_prediction(X, average=True)
        return np.ravel([found.predicted, found.se])

    X = X.copy()
    return measure(lambda: pd.DataFrame(map(at, GRID)).to_numpy().T.ravel())
