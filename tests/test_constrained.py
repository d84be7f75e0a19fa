"""The reference's solver for F(π) = Xβ, against closed forms, the Kuhn-Tucker conditions and the kernel."""

from itertools import islice

import numpy as np
import pandas as pd
import pytest
from helpers import BACKENDS, close, sparse_counts, unwarned
from scipy.linalg import block_diag, null_space
from scipy.optimize import brentq, linprog
from scipy.special import xlogy

import catfit as cf
from catfit.reference import constrained, gsk, loglinear
from catfit.responses import custom

LINE = np.c_[np.ones(4), range(4)]
ROWS, COLUMNS = np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))
LOG = ("log", None)
# The matrix of one population, the shape of the counts, and the design.
LINEAR = {
    "means": ([[1, 2, 3, 4]], (4, 4), LINE),
    "marginals": (np.eye(3)[:2], (4, 3), np.kron(LINE, np.eye(2))),
    "homogeneity": ((ROWS - COLUMNS)[:2], (1, 9), np.empty((2, 0))),
}
# The response, the shape of the counts, and the design.
CURVED = {
    "logits": ("logits", (4, 3), np.kron(LINE, np.eye(2))),
    "cumulative logits": ("cumulative_logits", (4, 3), np.c_[np.tile(np.eye(2), (4, 1)), np.repeat(range(4), 2)]),
    "odds ratio": (cf.responses.linear([1, -1, -1, 1]) @ cf.responses.log, (4, 4), LINE[:, :1]),
    "custom": (custom(lambda p: p[0] ** 2 + p[1]), (4, 3), LINE),
}


def problem(counts, steps):
    """n, E, the response and its curvature, with a row of counts for each population and the same steps in all."""
    n = np.atleast_2d(np.asarray(counts, dtype=float))

    def spread(kind, value):
        return kind, np.kron(np.eye(len(n)), value) if kind == "linear" else value

    steps = [spread(*step) for step in steps]
    E = np.kron(np.eye(len(n)), np.ones(n.shape[1]))
    return n.ravel(), E, lambda pi: gsk.functions(steps, pi), lambda pi, lam: constrained.hessian(steps, pi, lam)


def solve(counts, steps, X, max_iter=500):
    """The fitted counts, β and whether they converged."""
    n, E, response, curvature = problem(counts, steps)
    pi, beta, converged, _, _ = constrained.fit(n, E, response, curvature, np.asarray(X, float), 1e-10, max_iter)
    assert np.isfinite(np.r_[pi, beta]).all()
    return (pi * (E.T @ E @ n)).reshape(np.shape(counts)), beta, converged


@pytest.mark.parametrize("seed", range(9))
@pytest.mark.parametrize("name", LINEAR)
def test_the_kuhn_tucker_conditions_of_a_linear_model(name, seed):
    A, shape, X = LINEAR[name]
    counts = sparse_counts(np.random.default_rng(seed), shape, mean=1.5)
    scale = (1, 1e-3, 1e9)[seed % 3]
    m, beta, converged = solve(counts * scale, [("linear", A)], X)
    assert converged
    n, E, response, _ = problem(counts, [("linear", A)])
    pi = m.ravel() / scale / (E.T @ E @ n)
    F, H = response(pi)
    close(F, X @ beta)
    # The likelihood is concave, so π is a maximum if no feasible table lies uphill of it.
    L, c = np.vstack([E, null_space(X.T).T @ H]), np.r_[np.ones(len(E)), np.zeros(len(X) - X.shape[1])]
    close(-linprog(-n / pi, A_eq=L, b_eq=c).fun, n.sum(), 1e-7)
    assert not np.any((m > 1e-8 * scale) & (m < 1e-3 * scale))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", CURVED)
def test_the_deviance_of_the_kernel_on_sparse_tables(name, seed):
    response, shape, X = CURVED[name]
    counts, scale = sparse_counts(np.random.default_rng(10 + seed), shape, mean=3), (1, 1e-3, 1e9)[seed]
    with unwarned():
        a, b = (cf.ml(X, counts * scale, response=response, backend=backend) for backend in BACKENDS)
    assert a.converged
    close(a.deviance / scale, b.deviance / scale, 1e-7)


@pytest.mark.parametrize(
    ("counts", "fitted"),
    [
        ([20, 4, 0, 15], [20, 2, 2, 15]),
        ([0, 6, 2, 0], [0, 4, 4, 0]),
        ([7, 0, 0, 2], [7, 0, 0, 2]),
        ([1e7, 1, 0, 0], [1e7, 0.5, 0.5, 0]),
    ],
)
def test_equal_margins_share_the_discordant_pairs(counts, fitted):
    m, _, converged = solve(counts, [("linear", [[0, 1, -1, 0]])], np.empty((1, 0)))
    assert converged
    close(m, fitted, 1e-8)


def test_a_cell_at_zero_with_no_pull_either_way():
    # Along the model the log-likelihood is 2 log(1/2 + π₃) + log(1/2 - 2π₃), which is level at π₃ = 0.
    m, _, converged = solve([2, 1, 0], [("linear", [[0, 1, 2]]), ("shift", -0.5)], np.empty((1, 0)))
    assert converged
    close(m, [1.5, 1.5, 0], 1e-8)


def test_empty_cells_that_appear_in_no_function_go_to_zero():
    counts = np.array([[6, 2, 0, 0], [3, 5, 0, 0], [0, 4, 0, 0]])
    m, beta, converged = solve(counts, [("linear", np.eye(4)[:2]), LOG, ("linear", [[1, -1]])], np.ones((3, 1)))
    assert converged
    close(beta, [np.log(9 / 11)])
    close(m, np.outer([8, 8, 4], [0.45, 0.55, 0, 0]), 1e-8)


def test_a_population_with_no_function():
    n, E, H = np.array([3.0, 1, 0, 5, 0]), block_diag(np.ones(2), np.ones(3)), np.array([[1.0, -1, 0, 0, 0]])
    pi, _, converged, _, _ = constrained.fit(
        n, E, lambda pi: (H @ pi, H), lambda pi, lam: np.zeros((5, 5)), np.empty((1, 0)), 1e-10, 500
    )
    assert converged
    close(pi, [0.5, 0.5, 0, 1, 0])


def test_a_symmetric_table_does_not_stop_at_a_saddle_point():
    # Σ π² = 0.45 is a circle. The start lies on its axis π₁ = π₂, where the likelihood is least along it.
    steps = [LOG, ("linear", 2 * np.eye(3)), ("exp", None), ("linear", np.ones((1, 3))), ("shift", -0.45)]
    counts, angle = np.array([10, 10, 9]), np.linspace(0, 2 * np.pi, 100_000)
    circle = 1 / 3 + np.sqrt(0.45 - 1 / 3) * np.c_[np.cos(angle), np.sin(angle)] @ null_space(np.ones((1, 3))).T
    m, _, converged = solve(counts, steps, np.empty((1, 0)))
    assert converged
    close(counts @ np.log(m / 29), xlogy(counts, circle).sum(axis=1).max(), 1e-8)


def test_a_step_stays_where_the_function_is_defined():
    # log(π₁ - π₂) = log 0.001
    m, _, converged = solve([9, 1], [("linear", [[1, -1]]), LOG, ("shift", -np.log(0.001))], np.empty((1, 0)))
    assert converged
    close(m, [5.005, 4.995])


def test_repeated_constraints():
    m, _, converged = solve([20, 4, 0, 15], [("linear", np.outer([1, 1, 0.3], [0, 1, -1, 0]))], np.empty((3, 0)))
    assert converged
    close(m, [20, 2, 2, 15])


def test_finite_logits_with_minute_probabilities():
    x, counts = np.array([-1, 1, 30, -30]), [[2, 8], [8, 2], [5, 0], [0, 5]]
    m, beta, converged = solve(counts, [LOG, ("linear", [[1, -1]])], x[:, None])
    assert converged
    close(beta, [np.log(4)])
    close(np.log(m[2, 1] / 5), -30 * np.log(4), 1e-7)


def test_separation_leaves_the_other_cells_as_observed():
    counts = np.array([[3, 0, 0], [8, 4, 0], [0, 2, 0], [0, 0, 5]])
    a, b, y = np.indices((2, 2, 3)).reshape(3, -1).astype(str)
    with unwarned():
        fit = cf.ml("y ~ a + b", pd.DataFrame({"a": a, "b": b, "y": y, "count": counts.ravel()}), backend="reference")
    close(fit.fittedvalues, counts, 1e-8)


@pytest.mark.parametrize(
    "steps",
    [
        [("linear", [[1, 2, 3]]), ("shift", -5)],
        [("linear", [[1, 0, 0]])],
        [("linear", [[1, 0, 0], [1, 0, 0]]), ("shift", [-0.2, -0.4])],
        [("linear", [[1, 0, 0]]), LOG, ("shift", -1)],
        [("linear", [[0, 0, 0]]), ("shift", 1)],
    ],
)
@pytest.mark.parametrize("counts", [[3, 4, 5], [3, 0, 5]])
def test_an_impossible_model_ends_unconverged(counts, steps):
    assert not solve(counts, steps, np.empty((len(steps[0][1]), 0)))[2]


@pytest.mark.parametrize(
    ("counts", "steps", "X"),
    [
        ([[0, 0], [0, 0]], [("linear", [[1, 0]])], [[1], [1]]),
        ([[0, 0], [1, 2]], [("linear", [[1, 0]])], [[1], [1]]),
        ([[1, 2], [2, 1]], [("linear", [[1, -1]]), LOG], [[1], [1]]),
        ([[1, 2], [2, 1]], [("linear", [[1, 0]])], [[0], [0]]),
        ([[1e300, 1e-300], [2, 1]], [LOG, ("linear", [[1, -1]])], [[1], [1]]),
    ],
)
def test_failed_arithmetic_ends_unconverged(counts, steps, X):
    assert not solve(counts, steps, X)[2]


def test_a_covariance_that_does_not_exist_is_nan():
    pi, E, H = np.full(2, 0.5), np.ones((1, 2)), np.array([[1.0, 0]])
    assert np.isnan(constrained.covariance(pi, 4 * pi, E, H, np.ones((1, 2)))).all()


@pytest.mark.parametrize("p", [0.3, 1e-6])
def test_the_covariance_of_a_pooled_proportion(p):
    n, E, response, _ = problem([[4, 6], [20, 10]], [("linear", [[0, 1]])])
    pi = np.tile([p, 1 - p], 2)
    close(constrained.covariance(pi, n, E, response(pi)[1], np.ones((2, 1))) * 40 / (p * (1 - p)), [[1]])


def test_wedderburn_reaches_the_maximum_and_its_multiplier():
    # With a mean of 2.5, π = n / (N + λ (score - 2.5)).
    scores = np.array([-1.5, -0.5, 0.5])
    n, E, response, _ = problem([3, 4, 9], [("linear", [scores])])
    lam = brentq(lambda lam: n @ (scores / (16 + lam * scores)), -20, 10)
    pi, _, multipliers = next(islice(constrained.wedderburn(n, E, response, np.empty((1, 0))), 50, None))
    close([*pi, *multipliers], [*(n / (16 + lam * scores)), lam])
    close(solve(n, [("linear", [scores])], np.empty((1, 0)))[0], 16 * pi)


def test_a_linear_program_only_where_the_log_linear_estimate_does_not_exist(monkeypatch):
    X = np.hstack([ROWS.T, COLUMNS.T])
    assert loglinear.facial_set(np.diag([1e9, 2, 0]).ravel(), X).tolist() == [1, 1, 0, 1, 1, 0, 0, 0, 0]
    monkeypatch.delattr("scipy.optimize.linprog")
    assert loglinear.facial_set(np.diag([1e9, 2, 1e-3]).ravel(), X).all()
