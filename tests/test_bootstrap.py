import numpy as np
import pytest
from helpers import BACKENDS, TABLE_O, cells, close, refused, unwarned, warned
from scipy.stats import multinomial

import catfit as cf

FRAME = cells(np.array(TABLE_O) * 5)
FITS = {
    "wls": lambda data, **o: cf.wls("y ~ x", data, **o),
    "ml": lambda data, **o: cf.ml("y ~ x", data, response="means", **o),
    "proportions": lambda data, **o: cf.proportions("y ~ x", data, **o),
    "ipf": lambda data, **o: cf.loglinear("~ x + y", data, **o),
    "newton": lambda data, **o: cf.loglinear("~ x + y + score(x):score(y)", data, **o),
    "rc": lambda data, **o: cf.rc("~ x + y + mult(x, y)", data, **o),
    "ordinal": lambda data, **o: cf.ordinal("y ~ x", data, **o),
    "multinomial": lambda data, **o: cf.multinomial("y ~ x", data, **o),
    "anota": lambda data, **o: cf.anota("y ~ x", data, **o),
}


@pytest.mark.parametrize("name", FITS)
def test_refit_is_a_fresh_fit(name, backend):
    fit, other = FITS[name](FRAME, backend=backend), np.array([[30, 12, 4], [9, 14, 11], [8, 10, 28]])
    expected = FITS[name](cells(other)).params
    for counts in (other, other.ravel(), cf.Table.from_frame(cells(other), ["y", "x"]), cells(other).iloc[::-1]):
        close(fit.refit(counts).params, expected, 1e-7)
    with refused("shape"):
        fit.refit(other[:2])
    with refused("non-negative"):
        fit.refit(-other)


@pytest.mark.parametrize("estimator", [cf.wls, cf.ordinal, cf.anota])
def test_refit_does_not_guess_the_order_of_axes(estimator, dumping):
    counts = cf.Table.from_frame(dumping).counts
    fit = estimator("severity ~ hospital + operation", dumping)
    close(fit.refit(counts).params, fit.params)
    with refused("Name them in a Table"):
        estimator("severity ~ operation + hospital", dumping).refit(counts)


@pytest.mark.parametrize("name", FITS)
def test_replicates_spread_like_the_standard_errors(name):
    fit = FITS[name](FRAME)
    result = fit.bootstrap(150, seed=1)
    assert (result.n_failed, result.replicates.shape) == (0, (150, len(fit.params)))
    assert result.replicates.iloc[:, -1].std() == pytest.approx(fit.bse.iloc[-1], rel=0.25)
    assert result.conf_int()["lower"].iloc[-1] < fit.params.iloc[-1] < result.conf_int()["upper"].iloc[-1]
    assert result.pvalue == pytest.approx(fit.gof.pvalue, abs=0.15)


@pytest.mark.parametrize("name", ["wls", "ipf", "newton"])
def test_the_compiled_loop_agrees_with_the_reference_on_sparse_data(name):
    with unwarned():
        a, b = (
            FITS[name](cells([[3, 1, 1], [1, 2, 2], [1, 1, 4]]), backend=b).bootstrap(150, seed=2) for b in BACKENDS
        )
    assert len(a.replicates.dropna()) >= 10
    close(a.statistics, b.statistics, 1e-7, equal_nan=True)
    close(a.replicates, b.replicates, 1e-7, equal_nan=True)


def test_the_p_value_is_that_of_full_enumeration():
    fit = cf.loglinear("~ 1", [6, 1, 2])
    tables = [(i, j, 9 - i - j) for i in range(10) for j in range(10 - i)]
    exact = sum(multinomial.pmf(t, 9, [1 / 3] * 3) for t in tables if fit.refit(t).deviance > fit.deviance - 1e-9)
    assert fit.bootstrap(20_000, seed=0).pvalue == pytest.approx(exact, abs=0.01)


def test_failed_replicates_are_counted_and_reported():
    with warned(r"\d+ of 300 replicates failed"):
        result = cf.wls([1, 1], [[1, 9], [2, 8]]).bootstrap(300, seed=0)
    assert 0 < result.n_failed == result.statistics.isna().sum() == result.replicates["x1"].isna().sum()


def test_structural_zeros_stay_empty_and_the_seed_decides(capsys):
    fit = cf.loglinear("~ father + son", cf.datasets.load("mobility"), structural_zeros="diagonal")
    first, again = fit.bootstrap(2000, seed=5), fit.bootstrap(2000, seed=5, progress=True)
    assert first.replicates.equals(again.replicates)
    assert "2,000/2,000" in capsys.readouterr().err
    assert first.statistics.mean() == pytest.approx(fit.df_resid, rel=0.05)
    assert not first.statistics.equals(fit.bootstrap(2000, seed=6).statistics)


def test_incomplete_samples_keep_their_sizes():
    fit = cf.wls(
        "a + b + c ~ 1",
        cf.datasets.load("drugs_incomplete").assign(count=lambda f: f["count"] * 20),
        missing="available",
    )
    assert fit.bootstrap(2000, seed=0).statistics.mean() == pytest.approx(fit.df_resid, rel=0.05)


def test_fractional_sizes_are_refused():
    with refused("whole subjects"):
        cf.loglinear("~ a", [1.5, 2.2]).bootstrap(10, seed=0)
