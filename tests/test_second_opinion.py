"""The inference that both paths share, against the literal one of catfit.reference.inference.

Designs and comparisons are made here, without catfit's own.
"""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import BACKENDS, TABLE_O, cells, slope
from limit_helpers import quietly, same, table
from sparse_cases import EXAMPLES, FRESH

import catfit as cf
from catfit._inference.cone import spanned_by
from catfit.reference import inference, logit, loglinear

SEEDS = range(FRESH, FRESH + (EXAMPLES or 10))
EFFECTS = np.array([[1.0, 0], [0, 1], [-1, -1]])
A_ROWS, B_ROWS = np.repeat(EFFECTS, 3, axis=0), np.tile(EFFECTS, (3, 1))
MAIN = np.c_[np.ones(9), A_ROWS, B_ROWS]
FULL = np.c_[MAIN, np.einsum("ij,ik->ijk", A_ROWS, B_ROWS).reshape(9, 4)]
LEVELS = ("low", "mid", "high")


def sparse_table(rng):
    while True:
        n = rng.poisson(4 * rng.gamma(2, 0.5, (3, 3, 3))) * (rng.random((3, 3, 3)) > rng.uniform(0.1, 0.5))
        if all(n.sum(axis=others).all() for others in ((0, 1), (0, 2), (1, 2))):
            return n.astype(float)


def combinations(rng, X):
    """Parameters, linear predictors, their differences, and a few at random."""
    rows = X[rng.integers(len(X), size=(2, 5))]
    chosen = np.vstack([np.eye(X.shape[1])[rng.choice(X.shape[1], 5)], rows[0], rows[0] - rows[1], rows[0] + rows[1]])
    return chosen[chosen.any(axis=1)]


def check_limits(fit, C, b, cov, X, A):
    """Returns the kinds of value that occurred."""
    expected, found = np.array([inference.limit(c, b, X, A) for c in C]), quietly(fit.contrast, C)
    same(found.values, expected, 1e-5)
    same(found.bse, np.where(np.isfinite(expected), np.sqrt(np.abs(np.diag(inference.delta(C, cov)))), np.nan), 1e-5)
    return {"finite" if np.isfinite(value) else str(value) for value in expected}


def poisson_limit(n, X):
    """An estimate on the cells that remain, and its covariance."""
    kept = loglinear.facial_set(n, X)
    b, m, *_ = loglinear.newton_raphson(n[kept], X[kept], np.zeros(kept.sum()), 1e-11, 100)
    return b, np.linalg.pinv(loglinear.information(X[kept], m), 1e-10)


def test_log_linear_limits():
    X = np.c_[np.repeat(FULL, 3, axis=0), np.einsum("ij,kl->ikjl", MAIN, EFFECTS).reshape(27, -1)]
    X = X[:, [0, 1, 2, 3, 4, 9, 10, 5, 6, 7, 8, *range(11, 19)]]
    kinds = []
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        n = sparse_table(rng).ravel()
        fit = quietly(cf.loglinear, "~ (a + b + c)**2", n.reshape(3, 3, 3), backend=BACKENDS[seed % 4 > 0])
        kinds.append(check_limits(fit, combinations(rng, X), *poisson_limit(n, X), X, np.vstack([X[n > 0], -X])))
    assert set.union(*kinds) == {"finite", "inf", "-inf", "nan"}
    assert sum(len(found) > 1 for found in kinds) >= len(SEEDS) / 4


@pytest.mark.parametrize("estimator", [cf.multinomial, cf.ml])
def test_limits_and_wald_tests_of_baseline_logits(estimator):
    options = {"baseline": "high"} if estimator is cf.multinomial else {}
    kinds, tested = [], 0
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        n, (formula, Z) = sparse_table(rng).reshape(9, 3), (("y ~ a + b", MAIN), ("y ~ a*b", FULL))[seed % 2]
        n[seed % 9] *= seed % 3 > 0 or not np.delete(n, seed % 9, axis=0).any(axis=0).all()
        fit = quietly(
            estimator, formula, table(n, a="pqr", b="uvw", y=LEVELS), backend=BACKENDS[seed % 4 > 0], **options
        )
        if len(fit.params) < 2 * Z.shape[1]:  # the population left out was a level's last
            continue
        n, Z = n[n.any(axis=1)], Z[n.any(axis=1)]
        eta = np.einsum("ip,kj->ikjp", Z, np.eye(3, 2)).reshape(len(Z), 3, -1)
        A = np.array([eta[i, k] - eta[i, other] for i, k in zip(*np.nonzero(n)) for other in range(3)])
        X = np.concatenate(eta)
        b, cov = poisson_limit(n.ravel(), np.c_[X, np.repeat(np.eye(len(Z)), 3, axis=0)])
        b, cov = b[: X.shape[1]], cov[: X.shape[1], : X.shape[1]]
        kinds.append(check_limits(fit, combinations(rng, X), b, cov, X, A))
        C = np.eye(X.shape[1])[[1, 2, Z.shape[1] + 1, Z.shape[1] + 2]]
        if np.isfinite((row := quietly(fit.anova).loc["a"]).statistic):
            same([row.statistic, row.df], inference.wald(C, b, cov, X), 1e-5)
            tested += 1
    assert set.union(*kinds) == {"finite", "inf", "-inf", "nan"}
    assert sum(len(found) > 1 for found in kinds) >= len(SEEDS) / 4
    assert tested


@pytest.mark.parametrize("family", ["cumulative", "adjacent", "continuation"])
def test_which_ordinal_combinations_are_infinite(family):
    eta = np.concatenate([np.tile(-np.eye(2), (9, 1, 1)), np.repeat(FULL[:, None, 1:], 2, axis=1)], axis=2)
    rising = {  # the contrasts of the two logits that each level needs
        "cumulative": [[[-1, 0]], [[1, 0], [0, -1]], [[0, 1]]],
        "adjacent": [[[-1, 0], [-1, -1]], [[1, 0], [0, -1]], [[0, 1], [1, 1]]],
        "continuation": [[[-1, 0], [0, -1]], [[1, 0], [0, -1]], [[0, 1]]],
    }[family]
    kinds = set()
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        n = sparse_table(rng).reshape(9, 3)
        fit = quietly(
            cf.ordinal, "y ~ a*b", table(n, a="pqr", b="uvw", y=LEVELS), family=family, backend=BACKENDS[seed % 4 > 0]
        )
        X, A = np.concatenate(eta[n.any(axis=1)]), np.vstack([rising[k] @ eta[i] for i, k in zip(*np.nonzero(n))])
        C = combinations(rng, np.concatenate(eta))
        expected, found = [inference.limit(c, 0 * c, X, A) for c in C], quietly(fit.contrast, C).values
        same(found.where(~np.isfinite(found), 0), expected)
        kinds |= set(map(str, expected))
    assert kinds == {"0.0", "inf", "-inf", "nan"}


@pytest.mark.parametrize(("dimensions", "faces"), list(product([2, 3, 6], [2, 7, 40])))
def test_signs_on_cones_with_many_faces(dimensions, faces):
    rng = np.random.default_rng(faces)
    A = np.c_[np.ones(faces), rng.integers(-3, 4, (faces, dimensions - 1))]
    C = np.vstack([A[:5], -A[:1] - A[1:2], np.c_[rng.integers(-4, 5, 30), rng.integers(-2, 3, (30, dimensions - 1))]])
    cone = spanned_by(rng.normal(size=(dimensions, dimensions)), np.ones(dimensions))
    cone = cone.bounded(cone.moves(A))
    expected = np.sign([inference.limit(c, 0 * c, np.eye(dimensions), A) for c in C])
    same(cone.signs(cone.moves(C)), expected)
    assert set(map(str, expected)) >= {"1.0", "-1.0", "nan"}


def test_a_wald_test_of_what_is_estimable(backend):
    n = np.array([12, 8, 9, 11, 5, 15, 14, 6, 7, 13, 9, 4, 3, 8, 6, 6, 0, 0]).reshape(9, 2)
    fit = quietly(cf.wls, "y ~ a*b", table(n, a="pqr", b="uvw", y="ny"), backend=backend)
    X, F, weights = FULL[:8], np.log(n[:8, 0] / n[:8, 1]), 1 / np.sum(1 / n[:8], axis=1)
    cov = np.linalg.pinv(X.T @ (weights[:, None] * X))
    for columns in ([1, 2], [5, 6, 7, 8], [1, 2, 3, 4]):
        test = quietly(fit.wald_test, C := np.eye(9)[columns])
        same([test.statistic, test.df], inference.wald(C, cov @ X.T @ (weights * F), cov, X))
        assert 0 < test.df < len(C)


def test_the_score_test_and_the_delta_method(backend):
    fit, links = cf.ordinal("y ~ x", cells(TABLE_O), backend=backend), {"logit": 1.0}
    low, high, beta = fit.params
    X = np.einsum("ip,jk->ijkp", np.c_[np.ones(9), np.repeat(range(3), 3)], np.eye(2)).reshape(9, 2, 4)
    at = np.array([-low, beta, -high, beta])
    _, u, information = logit.derivatives(at, X, np.arange(9) % 3, np.ravel(TABLE_O), "cumulative", links, True)
    same(fit.parallel_test("score").statistic, inference.score(u, information))

    def probabilities(params):
        return np.diff(np.r_[0, 1 / (1 + np.exp(1.5 * params[2] - params[:2])), 1])

    expected = inference.delta(slope(probabilities, fit.params), fit.cov_params().to_numpy())
    assert np.isfinite(expected).all()
    same(fit.predict({"x": [1.5]}).cov, expected)


def test_the_sandwich_of_anota(backend):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(3, size=(400, 3)), columns=["g", "h", "y"])
    X = np.c_[np.eye(3)[frame["g"]], np.eye(3)[frame["h"]]]
    p = X @ np.linalg.lstsq(X, frame["y"] == 0)[0]
    cov = inference.sandwich(X.T @ X, X.T @ ((p * (1 - p))[:, None] * X))
    predicted = cf.anota("y ~ g + h", frame, covariance="sandwich", backend=backend).predict(frame.head(6))
    same(predicted.cov.iloc[::3, ::3], inference.delta(X[:6], cov))
