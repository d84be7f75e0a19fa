"""Tables without a model: the public calls that are timed, and their peers in Python."""

import warnings

import numpy as np

import catfit as cf


def four_by_four():
    i, j = np.indices((4, 4)) + 1
    return (i**2 + 3 * j + i * j**2) % 13 + 1.0


def fisher(table, backend=None):
    return np.array([cf.independence(table, "fisher", backend=backend).pvalue])


def each_fisher(table, backend=None):
    return np.array([cf.independence(n, "fisher", backend=backend).pvalue for n in np.moveaxis(table, 2, 0)])


def simulated(table, backend=None, draws=200_000):
    return np.array([cf.independence(table, simulate=draws, seed=1, backend=backend).pvalue])


def general(table, backend=None):
    return np.array([cf.cmh(table, backend=backend).statistic])


def batched_general(table):
    """The sum of the Kronecker products is one product of matrices over the strata."""
    r, c, N = table.sum(axis=1)[:-1], table.sum(axis=0)[:-1], table.sum(axis=(0, 1))
    d = (table[:-1, :-1].sum(axis=2) - r / N @ c.T).ravel()
    A, B = (np.eye(len(p))[:, :, None] * p - p[:, None] * p for p in (r / N, c / N))
    V = (A * (N**2 / (N - 1))).reshape(-1, len(N)) @ B.reshape(-1, len(N)).T
    V = V.reshape(len(r), len(r), len(c), len(c)).transpose(0, 2, 1, 3).reshape(len(d), -1)
    return np.array([d @ np.linalg.solve(V, d)])


def trial(counts, backend=None):
    table = counts if isinstance(counts, cf.Table) else cf.Table(counts)
    risks = cf.risks(table, backend=backend)
    tests = cf.cmh(table, backend=backend), cf.breslow_day(table, backend=backend)
    return np.array([*(test.statistic for test in tests), *risks.loc["odds_ratio"].iloc[:3]])


def statsmodels_trial(counts):
    from statsmodels.stats.contingency_tables import StratifiedTable

    table = StratifiedTable(counts.counts if isinstance(counts, cf.Table) else counts)
    assert table.riskratio_pooled > 0
    tests = table.test_null_odds(), table.test_equal_odds(adjust=True)
    return np.array([*(test.statistic for test in tests), table.oddsratio_pooled, *table.oddsratio_pooled_confint()])


def measures(table, backend=None):
    with warnings.catch_warnings(action="ignore", category=cf.CatfitWarning):  # a tie leaves lambda no variance
        found = cf.measures(table, backend=backend)
    assert found.cov.shape == (8, 8)
    return np.asarray(found)[3:4]  # Somers' d


def scipy_somers(table):
    from scipy.stats import somersd

    return np.array([somersd(table).statistic])
