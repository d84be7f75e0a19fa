"""The public calls that are timed, each returning the quantities that a peer must match."""

import numpy as np

import catfit as cf


def all_terms(table, order=2):
    return f"~ ({' + '.join('abcdefghijklmnopqrstuvwxyz'[: table.ndim])})**{order}"


def wls(data, backend=None):
    counts, X = data
    fit = cf.wls(X, counts, backend=backend)
    return np.r_[fit.params, fit.bse, fit.gof.statistic]


def ipf(table, backend=None, order=2):
    fit = cf.loglinear(all_terms(table, order), table, backend=backend)
    return np.r_[fit.deviance, fit.df_resid, fit.fittedvalues.counts.flat[:1000]]


def loglinear_errors(table, backend=None):
    fit = cf.loglinear(all_terms(table), table, coding="reference", backend=backend)
    return np.r_[fit.params, fit.bse]


def regression(records):
    return "y ~ " + " + ".join(records.columns.drop("y"))


def ordinal(records, backend=None, link="logit"):
    fit = cf.ordinal(regression(records), records, link=link, coding="reference", backend=backend)
    return np.r_[fit.params, fit.bse]


def multinomial(records, backend=None):
    fit = cf.multinomial(regression(records), records, backend=backend)
    return np.r_[fit.params, fit.bse][: len(fit.params)]


def rc(table, backend=None):
    fit = cf.rc("~ a + b + mult(a, b)", table, backend=backend)
    return np.r_[fit.deviance, fit.scores["a"], fit.scores["b"]]


def unidiff(table, backend=None):
    fit = cf.rc("~ a*c + b*c + unidiff(a, b, c)", table, backend=backend)
    return np.r_[fit.deviance, fit.phi, fit.phi.bse]


def tabulate(records):
    return cf.Table.from_frame(records).counts.ravel()


def bootstrap(table, backend=None, n=10_000):
    return np.array([cf.loglinear(all_terms(table), table, backend=backend).bootstrap(n, seed=1).pvalue])


def ml(records, backend=None):
    responses = records.columns.drop("group")
    repeated = {"time": range(len(responses))}
    fit = cf.ml(" + ".join(responses) + " ~ group + time", records, repeated=repeated, backend=backend)
    return np.r_[fit.params, fit.bse, fit.deviance]
