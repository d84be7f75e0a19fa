"""Tests of one two-way table: asymptotic, exact and simulated."""

import signal
import time
from fractions import Fraction
from math import factorial, prod

import numpy as np
import pandas as pd
import pytest
from helpers import BACKENDS, close, python, refused, unwarned, warned
from scipy import stats

import catfit as cf

METHODS = ("fisher", "lr", "pearson")
TIES = [[5, 1, 0], [1, 2, 2], [0, 3, 1]]
FOUR = np.fromfunction(lambda i, j: ((i + 1) ** 2 + 3 * (j + 1) + (i + 1) * (j + 1) ** 2) % 13 + 1, (4, 4))


def near(actual, expected, tol):
    """For p-values, on which an absolute tolerance would prove nothing."""
    np.testing.assert_allclose(actual, expected, rtol=tol, equal_nan=False)


def exact(n, method="fisher", **options):
    return cf.independence(n, method, exact=True, **options).pvalue


@pytest.mark.parametrize(
    ("n", "pvalue"),
    [
        ([[345, 455], [260, 345]], 0.95667786),
        ([[22, 0], [0, 102]], 7.1750668e-25),
        ([[5829225, 5692693], [5760959, 5760959]], 6.126213e-178),
    ],
)
def test_fisher_keeps_its_digits(n, pvalue, backend):
    near(exact(n, backend=backend), pvalue, 1e-7)


def test_ties_and_the_three_orderings(backend):
    tests = [cf.independence(TIES, method, exact=True, backend=backend) for method in METHODS]
    close([test.pvalue for test in tests], [0.04999762, 0.06950193, 0.06688550], 5e-9)
    close(tests[0].statistic, 0.00171257, 5e-9)
    assert {(test.df, test.method) for test in tests} == {(4, "exact")}
    assert str(tests[0]).endswith("(exact)")
    with warned("exact=True"):
        close(
            [t.statistic for t in tests[1:]], [cf.independence(TIES, m, backend=backend).statistic for m in METHODS[1:]]
        )


def test_the_list_of_tables_against_rational_arithmetic():
    r, c = np.sum(TIES, axis=1), np.sum(TIES, axis=0)
    stack = cf.reference.independence.tables(r, c).astype(int)
    margins = Fraction(prod(map(factorial, [*r, *c])), factorial(r.sum()))
    P, seen = ([margins / prod(map(factorial, n.flat)) for n in tables] for tables in (stack, np.array([TIES])))
    assert (len(P), sum(P)) == (165, 1)
    for backend in BACKENDS:
        near(exact(TIES, backend=backend), float(sum(p for p in P if p <= seen[0])), 1e-13)


def test_no_continuity_correction_and_no_lost_tail(backend):
    with warned("3 of the 4 expected counts"):
        test = cf.independence([[1573, 3], [4, 0]], backend=backend)
    near([test.statistic, test.pvalue], [0.00762870, 0.930399], 1e-6)
    test = cf.independence([[40, 1], [1, 40]], backend=backend)
    near([test.statistic, test.pvalue], [74.195122, 7.076495e-18], 1e-7)
    assert cf.independence([[5, 5], [5, 5]], backend=backend) == cf.Test(
        0, 1, 1
    )  # expecting just 5 is no cause to warn


def test_the_network_beyond_the_reach_of_enumeration():
    """Fisher's p-values are those of R's fisher.test with a larger workspace."""
    near([exact(FOUR, method) for method in METHODS], [0.05690183746, 0.06178605, 0.06157024], 1e-7)
    near(exact(FOUR.T[::-1]), 0.05690183746, 1e-9)
    with refused("simulate="):
        exact(FOUR, backend="reference")


@pytest.mark.parametrize(
    ("shape", "total"),
    [((2, 2), 300), ((2, 3), 60), ((5, 2), 30), ((2, 9), 22), ((3, 3), 28), ((3, 4), 18), ((3, 7), 12), ((5, 5), 9)],
)
def test_the_kernel_against_enumeration(shape, total):
    rng = np.random.default_rng(total)
    for spread in (0.3, 1, 30, 30):
        n = rng.multinomial(total, rng.dirichlet(np.full(prod(shape), spread))).reshape(shape)
        for method in METHODS:
            with unwarned():
                a, b = (cf.independence(n, method, exact=True, backend=backend) for backend in BACKENDS)
            near([b.pvalue, b.df], [a.pvalue, a.df], 1e-10)
            close(b.statistic, a.statistic)


@pytest.mark.parametrize(
    "n",
    [
        np.diag([14, 15, 13]),  # a tiny p
        np.full((3, 3), 3),  # the likeliest table
        np.eye(5),  # all tables are alike
        [[3, 0, 1, 2], [0, 3, 2, 1], [2, 1, 0, 3]],  # equal margins
        [[400, 0, 1], [0, 200, 200]],
        [[1e6, 2e6, 1e6, 1e6], [3, 9, 1, 11]],  # rare events
        [[1e6, 4, 1], [2, 1, 3], [1, 0, 2]],
    ],
)
@pytest.mark.parametrize("method", METHODS)
def test_awkward_tables_on_both_paths(n, method):
    near(exact(n, method), exact(n, method, backend="reference"), 1e-7)


def test_rare_events_among_billions():
    """With so many trials the events are multinomial."""
    events, shares = np.array([3, 9, 1]), np.array([0.25, 0.25, 0.5])
    P = stats.multinomial.pmf([(a, b, 13 - a - b) for a in range(14) for b in range(14 - a)], 13, shares)
    expected = P[stats.multinomial.pmf(events, 13, shares) * (1 + 1e-9) >= P].sum()
    n = np.array([4e12 * shares - events, events])
    near(exact(n), expected, 1e-9)
    assert abs(exact(n, simulate=50_000, seed=0) - expected) < 4 * np.sqrt(expected / 50_000)
    with refused("lose digits"):
        exact(n, backend="reference")


@pytest.mark.parametrize("alternative", ["less", "greater"])
@pytest.mark.parametrize("n", [[[12, 5], [6, 11]], [[6, 11], [13, 7]], [[0, 40], [40, 0]]])
def test_one_sided(n, alternative, backend):
    options = {"alternative": alternative, "backend": backend}
    expected = stats.fisher_exact(n, alternative).pvalue
    near([exact(n, method, **options) for method in METHODS], expected, 1e-11)
    close(exact(n, simulate=20_000, seed=1, **options), expected, 0.005)
    for method in METHODS[1:]:
        test = cf.independence(n, method, **options)
        z = np.sign(np.linalg.det(n)) * np.sqrt(test.statistic)
        near(test.pvalue, stats.norm.sf(z if alternative == "greater" else -z), 1e-12)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n", [TIES, FOUR, [[50_100, 50_000], [50_000, 50_400]], [[9, 0, 1, 1, 0], [20, 1, 0, 0, 3]]])
def test_simulation_estimates_the_exact_pvalue(n, method, backend):
    draws = 40_000 if backend == "compiled" else 8_000
    test, twin = (
        cf.independence(n, method, simulate=draws, seed=3, backend=backend),
        cf.independence(n, method, exact=True),
    )
    assert abs(test.pvalue - twin.pvalue) < 4 * np.sqrt(twin.pvalue * (1 - twin.pvalue) / draws)
    near([test.statistic, test.df], [twin.statistic, twin.df], 1e-9)
    assert test.method == "simulated"
    assert str(test).endswith("(simulated)")


def test_simulation_counts_the_observed_table_and_repeats(backend):
    assert exact(np.diag([30, 30, 30]), simulate=99, backend=backend) == 0.01
    assert exact(np.full((3, 3), 4), simulate=33, backend=backend) == 1
    first, again, other = (exact(FOUR, simulate=3000, seed=seed, backend=backend) for seed in (1, 1, 2))
    assert first == again != other


def test_simulation_ignores_the_number_of_threads(monkeypatch):
    code = f"import catfit as cf; print(cf.independence({FOUR.tolist()}, simulate=200_001, seed=5).pvalue)"
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    assert float(python(code).stdout) == cf.independence(FOUR, simulate=200_001, seed=5).pvalue


@pytest.mark.parametrize("method", METHODS)
def test_empty_rows_and_nothing_to_test(method, backend):
    padded = np.insert(np.insert(TIES, 1, 0, axis=0), 3, 0, axis=1)
    with warned("4 df, not 9: nobody has a=2, b=4"):
        assert exact(padded, method, backend=backend) == exact(TIES, method, backend=backend)
    for n in ([[3, 4], [0, 0]], [[3, 4, 5]], np.zeros((2, 2))):
        with warned("nothing to test"):
            assert cf.independence(n, method, backend=backend) == cf.Test(method == "fisher", 0, 1)


def test_fractional_counts_are_frequencies(backend):
    close(cf.independence(FOUR * 1.5, backend=backend).statistic, 1.5 * stats.chi2_contingency(FOUR).statistic)
    for options in ({"exact": True}, {"simulate": 10}, {"method": "fisher"}):
        with refused(r"whole counts, but cell \(a=1, b=2\) has 0.5"):
            cf.independence([[1, 0.5], [2, 3]], backend=backend, **options)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.ones((2, 2, 2)), {}, "cmh.*`variables`"),
        ([1, 2, 3], {}, "two variables"),
        (cf.Table(TIES, structural_zeros="diagonal"), {}, "loglinear"),
        (TIES, {"alternative": "less"}, "2 × 2"),
        (TIES, {"alternative": "two.sided"}, "two-sided"),
        (TIES, {"method": "yates"}, "pearson"),
        (TIES, {"exact": "no"}, "True or False"),
        (TIES, {"simulate": 0}, "whole number"),
        (TIES, {"simulate": True}, "whole number"),
        (TIES, {"simulate": 10**30}, "never finish"),
        (TIES, {"simulate": 5, "seed": -1}, "seed"),
        (np.array([[1.0, -1], [2, 3]]), {}, r"cell \(a=1, b=2\)"),
        (np.array([[1.0, 1], [np.nan, 3]]), {}, r"cell \(a=2, b=1\) is missing"),
        ([[1e16, 1], [1, 1]], {"exact": True}, "too large"),
    ],
)
def test_refusals(data, options, message):
    with refused(message):
        cf.independence(data, **options)


def test_the_limit(backend):
    with cf.limits(exact=100), refused(r"simulate=.*limits\(exact="):
        exact(TIES, backend=backend)
    with cf.limits(exact=1):
        assert exact(TIES, simulate=10, seed=0, backend=backend) > 0
    with cf.limits(exact=10**400):
        close(exact(TIES, backend=backend), 0.04999762, 1e-8)


@pytest.mark.parametrize(
    "n", [np.full((10, 10), 20) + 9 * np.eye(10), 1e9 * FOUR, np.eye(300), [[1e9, 1e9, 1], [1e9, 1e9, 2]]]
)
def test_a_hopeless_table_is_refused_at_once(n, backend):
    start = time.process_time()
    with refused("simulate="):
        exact(n, backend=backend)
    assert time.process_time() - start < 1


def test_the_reference_does_not_rely_on_its_estimate_of_the_work():
    n = np.array([[300, 3, 0, 3, 0, 0], [0, 7, 3, 0, 2, 1], [0, 0, 4, 0, 7, 3]])
    assert cf.reference.independence.number_of_tables(n.sum(axis=1), n.sum(axis=0)) < 10_000
    with cf.limits(exact=10**7), refused("simulate="):
        exact(n, backend="reference")


def test_the_default_limit_admits_300_subjects_in_4_by_4():
    n = [[20, 14, 25, 16], [11, 24, 17, 19], [22, 18, 12, 23], [19, 21, 24, 15]]
    close(exact(n), exact(n, simulate=100_000, seed=0), 0.004)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer")
@pytest.mark.parametrize(
    "call",
    [
        lambda: exact(FOUR * 6),
        lambda: exact([[2e15, 2e15], [2e15, 2e15 + 1e9]], "lr"),
        lambda: exact(FOUR, simulate=10**10),
        lambda: exact(FOUR * 1e12, simulate=10**6),
        lambda: cf.risks(np.full((2, 2, 1), 1e15), method="exact"),
    ],
)
def test_ctrl_c(call):
    before, start = signal.signal(signal.SIGVTALRM, signal.default_int_handler), time.process_time()
    try:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.05)
        with cf.limits(exact=10**11), pytest.raises(KeyboardInterrupt):
            call()
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
    assert time.process_time() - start < 1.5


def test_exact_mcnemar(backend):
    def mcnemar(n):
        return cf.marginal_homogeneity(n, "exact", backend=backend)

    assert mcnemar([[9, 4], [4, 9]]) == cf.Test(0, 1, 1)
    test = mcnemar([[20, 4], [0, 15]])
    close([test.statistic, test.df, test.pvalue], [4, 1, 0.125])
    assert test.method == "exact"
    near(mcnemar([[5, 700], [100, 5]]).pvalue, stats.binomtest(100, 800).pvalue, 1e-10)
    assert mcnemar(pd.DataFrame([[4, 20], [15, 0]], index=["no", "yes"], columns=["yes", "no"])) == test
    for n in ([[3, 0], [0, 4]], [[3, 0], [0, 0]]):
        with warned("nothing to test"):
            assert mcnemar(n) == cf.Test(0, 0, 1)
    for n, message in ((TIES, "two levels"), (np.ones((2, 2, 2)), "two responses"), ([[1, 0.5], [1, 1]], "whole")):
        with refused(message):
            mcnemar(n)


def test_exact_mcnemar_on_long_data():
    answers = [(0, 0)] * 20 + [(0, 1)] * 4 + [(1, 1)] * 15
    long = pd.DataFrame(answers).rename_axis(index="id", columns="time").stack().rename("y").reset_index()
    close(cf.marginal_homogeneity(long, "exact", subject="id", repeated="time").pvalue, 0.125)


def test_the_summary_of_a_small_or_sparse_table_points_to_the_exact_test():
    for n, note in ((TIES, "too sparse"), ([[6, 2], [2, 6]], "below 5")):
        text = " ".join(str(cf.loglinear("~ a + b", n).summary()).split())
        assert note in text
        assert "bootstrap()" in text
        assert "exact=True" in text
    assert "exact" not in cf.loglinear("~ a + b", [[60, 20], [20, 60]]).summary()
