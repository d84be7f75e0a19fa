import numpy as np
import pytest
from helpers import BACKENDS, close, refused, slope, warned
from scipy.integrate import quad
from scipy.stats import chi2

import catfit as cf

RC = "~ a + b + mult(a, b)"
THREE = "~ a + b + c + mult(a, b) + mult(a, c) + mult(b, c)"


@pytest.fixture
def mobility():
    return cf.Table.from_frame(cf.datasets.load("mobility")).counts


@pytest.fixture
def three_way():
    i, j, k = np.ix_([-1, 0, 0.3, 1], [-1, 0.2, 1], [-1, -0.4, 1])
    return np.random.default_rng(0).poisson(60 * np.exp(0.6 * i * j - 0.5 * i * k + 0.4 * j * k))


def test_local_maxima(backend):
    fit = cf.rc(RC, [[60, 10, 12], [9, 55, 11], [13, 8, 50]], backend=backend)
    close([fit.deviance, float(fit.phi)], [45.894925, 2.482212], 1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "df"),
    [
        (RC, {}, 9),
        ("~ a + b + mult(a, b, rank=2)", {"weights": "marginal"}, 4),
        ("~ a + b + diag(a, b) + mult(b, a)", {"weights": "uniform"}, 4),
        (RC, {"structural_zeros": "diagonal"}, 4),
    ],
)
def test_the_back_ends_agree(formula, options, df, mobility):
    a, b = (cf.rc(formula, mobility + 1, backend=backend, **options) for backend in BACKENDS)
    assert a.df_resid == b.df_resid == df
    close([a.params, a.bse], [b.params, b.bse], 1e-6)


@pytest.mark.parametrize("weights", ["unit", "uniform", "marginal"])
def test_normalisation_and_standard_errors(weights, mobility):
    n = mobility + 1
    fit = cf.rc("~ a + b + mult(a, b, rank=2)", n, weights=weights)
    w = {"unit": np.ones(5), "uniform": np.full(5, 0.2), "marginal": n.sum(axis=1) / n.sum()}[weights]
    mu = np.reshape(fit.scores["a"].values, (2, 5))
    close(mu @ w, [0, 0])
    close(mu * w @ mu.T, np.eye(2))
    assert np.all(mu[:, -1] > mu[:, 0])
    assert fit.phi.values.is_monotonic_decreasing
    # At a table that the model fits exactly, the delta method through the whole estimator must agree.
    m = fit.fittedvalues.counts.ravel()
    J = slope(lambda counts: fit.refit(counts).params.to_numpy(), m, 1e-3)
    close(fit.bse, np.sqrt(J**2 @ m), 1e-6)


def test_full_rank_is_saturated(mobility, backend):
    fit = cf.rc("~ a + b + mult(a, b, rank=2)", mobility[:3], backend=backend)
    close([fit.deviance, fit.df_resid], [0, 0])


def test_several_pairs(three_way):
    own, own_again = (cf.rc(THREE, three_way, backend=backend) for backend in BACKENDS)
    shared, shared_again = (cf.rc(THREE, three_way, shared_scores=True, backend=backend) for backend in BACKENDS)
    close([own.params, own.bse], [own_again.params, own_again.bse], 1e-7)
    close([shared.params, shared.bse], [shared_again.params, shared_again.bse], 1e-7)
    assert (shared.df_resid, own.df_resid) == (36 - 2 * 10 + 5, 17)
    assert np.sign(shared.phi.values).tolist() == [1, -1, 1]
    assert len(own.scores["mult(a,c)", "a"]) == len(shared.scores["a"]) == 4
    assert cf.compare(shared, own)["df"].iloc[1] == 4
    with refused("no scores under 'a'"):
        own.scores["a"]


def test_habermans_test(dumping, backend):
    fit = cf.rc("~ operation + severity + mult(operation, severity)", dumping, backend=backend)
    test = fit.independence_test()
    close([test.statistic, test.pvalue], [8.022279, 0.145634], 1e-6)
    with refused("Haberman's test needs"):
        cf.rc("~ operation * hospital + severity + mult(operation, severity)", dumping).independence_test()


def test_exact_independence_has_no_standard_errors():
    fit = cf.rc(RC, np.outer([1, 2, 3], [4, 5, 6]))
    close([float(fit.phi), fit.independence_test().pvalue], [0, 1], 1e-6)
    with warned("not determined"):
        assert fit.phi.bse.isna().all()
    assert "not determined" in fit.summary()


@pytest.mark.parametrize("counts", [[[0, 2], [2, 2]], [[0, 5, 9], [4, 4, 7]]])
def test_a_saturated_model_with_an_empty_cell_has_no_finite_estimate(counts, backend):
    with warned("no finite estimate"):
        assert not cf.rc(RC, counts, backend=backend).converged


def test_tiny_fitted_counts_can_belong_to_a_finite_estimate():
    x = np.arange(8)
    fit = cf.rc(RC, np.rint(1000 * np.exp(-0.6 * np.subtract.outer(x, x) ** 2)))
    assert fit.converged
    assert fit.fittedvalues.counts.min() < 1e-7


def test_scores_that_run_off_are_reported(backend):
    with warned("no finite estimate|did not converge"):
        assert not cf.rc(RC, [[9, 0, 0], [4, 5, 6], [3, 8, 2]], max_iter=60, backend=backend).converged


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ a + b", "needs a formula with a term mult"),
        ("~ a + mult(a, b)", "main effect of 'b'"),
        ("~ a + b + mult(a, b, rank=5)", "rank 4 at most"),
        ("~ a * b + mult(a, b)", "do not determine the scores"),
        ("~ a + b + mult(a, a)", "Write it like"),
        ("~ a + b + a:mult(a, b)", "term of its own"),
    ],
)
def test_mistakes(formula, message, mobility):
    with refused(message):
        cf.rc(formula, mobility + 1)


@pytest.mark.parametrize("df", [1, 2, 7, 300])
def test_one_root_is_chi_square(df):
    x = chi2.isf([0.999, 0.5, 0.01, 1e-40], df)
    np.testing.assert_allclose(cf.largest_root(1, df).sf(x), chi2.sf(x, df), rtol=1e-9)


def test_two_roots_against_their_density():
    def density(a):  # (a - b) exp(-(a + b) / 2) / 8, integrated over b < a
        return np.exp(-a / 2) * (2 * a - 4 + 4 * np.exp(-a / 2)) / 4

    for x in (0.5, 8, 60):
        exact = quad(density, x, np.inf, epsabs=0, epsrel=1e-12)[0] / quad(density, 0, np.inf)[0]
        assert cf.largest_root(2, 3).sf(x) == pytest.approx(exact, rel=1e-9, abs=0)


@pytest.mark.parametrize(("order", "df"), [(3, 3), (5, 8), (39, 39), (4, 200), (90, 60)])
def test_larger_matrices_against_simulation(order, df):
    roots = np.linalg.svd(np.random.default_rng(0).normal(size=(2000, order, df)), compute_uv=False)[:, 0] ** 2
    for p in (0.9, 0.5, 0.05):
        assert abs(np.mean(roots > cf.largest_root(order, df).isf(p)) - p) < 4 * np.sqrt(p * (1 - p) / 2000)


def test_a_very_large_matrix_follows_tracy_and_widom():
    size = 2 * np.sqrt(399.5)
    assert cf.largest_root(400, 400).sf(size**2 + 0.9793 * size * (4 / size) ** (1 / 3)) == pytest.approx(
        0.05, abs=1e-3
    )
