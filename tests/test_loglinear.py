import math
import tracemalloc
from itertools import combinations

import numpy as np
import pytest
from helpers import BACKENDS, close, refused, unwarned, warned
from scipy.stats import poisson

import catfit as cf

FORMULAS = ["~ (a + b + c)**2", "~ a*b + b*c", "~ a + b + c", "~ a:b + a:c", "~ a*b*c", "~ a/b + c"]


@pytest.mark.parametrize("seed", range(36))
def test_all_four_ways_agree_on_tables_with_zeros_of_both_kinds(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(2, 5, 3))
    options = {
        "structural_zeros": rng.random(shape) < 0.1 * (seed % 4 > 0),
        "offset": rng.normal(size=shape) if seed % 5 == 0 else None,
        "coding": ("effect", "reference")[seed % 7 < 2],
    }
    counts = rng.poisson(rng.choice([1, 2, 6]), shape)
    with unwarned():
        first, *others = (
            cf.loglinear(FORMULAS[seed % 6], counts, method=method, backend=backend, **options)
            for method in ("ipf", "newton")
            for backend in BACKENDS
        )
    assert np.isfinite(first.bse).equals(np.isfinite(first.params))
    for fit in others:
        assert (fit.converged, fit.df_resid, fit.df_unadjusted) == (True, first.df_resid, first.df_unadjusted)
        close(fit.fittedvalues, first.fittedvalues, 1e-7)
        close([fit.params, fit.bse], [first.params, first.bse], 1e-7, equal_nan=True)
        close(fit.residuals("adjusted"), first.residuals("adjusted"), 1e-5)


@pytest.mark.parametrize(
    ("shape", "formula"),
    [
        ((2,) * 11, "~ (a + b + c + d + e + f + g + h + i + j + k)**2"),
        ((3, 9, 1, 2, 5, 4, 3), "~ (a + b + c + d + e + f + g)**2 + a*d*g"),
        ((3, 2, 4, 3, 3, 10), "~ (a + b + c + d + e)**3 + f*a"),
        ((7, 2, 3, 5, 11), "~ a*e + b*c*d + c*e"),
        ((7, 2, 3, 5, 11), "~ a*b + c + d + e + score(a):score(e) + c:score(d)"),
    ],
)
@pytest.mark.parametrize("coding", ["effect", "reference"])
def test_tables_large_enough_for_the_structured_kernels(shape, formula, coding):
    counts = np.random.default_rng(0).poisson(9, shape) + 1
    a, b = (cf.loglinear(formula, counts, coding=coding, backend=backend) for backend in BACKENDS)
    close(a.fittedvalues, b.fittedvalues, 1e-8)
    close([a.params, a.bse], [b.params, b.bse])
    close(a.predict().bse, b.predict().bse)


def test_a_decomposable_model_needs_one_cycle():
    assert cf.loglinear("~ a*b + c*d + b*c", np.arange(1, 17).reshape(2, 2, 2, 2)).n_iter == 1


def test_auto_turns_to_newton_when_ipf_crawls(backend):
    counts = np.array([1, 9e3, 8e3, 7e3, 9e3, 6e3, 8e3, 1]).reshape(2, 2, 2)
    fit = cf.loglinear("~ (a + b + c)**2", counts, backend=backend)
    assert (fit.method, fit.converged) == ("newton", True)
    with warned(r"did not converge in 5 iterations.*still 0\.\d+"):
        assert not cf.loglinear("~ (a + b + c)**2", counts, method="ipf", max_iter=5, backend=backend).converged
    with refused("only hierarchical"):
        cf.loglinear("~ a + score(b)", counts, method="ipf")


@pytest.mark.parametrize("method", ["auto", "ipf", "newton"])
def test_no_finite_estimate_although_no_margin_is_zero(method, backend):
    counts = np.reshape([0, 7, 4, 9, 6, 3, 8, 0], (2, 2, 2))
    with warned(r"\(a=1, b=1, c=1\), \(a=2, b=2, c=2\).*a\[1\]:b\[1\].*cannot be estimated"):
        fit = cf.loglinear("~ (a + b + c)**2", counts, method=method, backend=backend)
    close(fit.fittedvalues, counts, 1e-8)
    close([fit.deviance, fit.df_resid, fit.df_unadjusted], [0, 0, 1])
    # The one direction of escape lowers the two empty cells, in which every pair of variables agrees.
    assert (fit.params == -np.inf).tolist() == [True, False, False, False, True, True, True]


def test_a_zero_margin(backend):
    with warned("fitted as zero"):
        fit = cf.loglinear("~ a*b + c", np.reshape([0, 0, 4, 9, 6, 3, 8, 5], (2, 2, 2)), backend=backend)
    close([fit.deviance, fit.pearson_chi2, fit.df_resid, fit.df_unadjusted], [3.662947, 3.589744, 2, 3], 1e-6)
    close(fit.params["c[1]"], np.log(18 / 17) / 2)
    with warned("no Wald test"):
        assert np.isnan(fit.anova().loc["a:b", "pvalue"])
    assert fit.anova("lr").loc["a:b", "df"] == 1


def test_absent_rows_are_sampling_zeros(backend):
    counts = np.array([[10, 0, 4], [3, 12, 0], [0, 5, 9]])
    frame = cf.Table(counts).to_frame()
    fit = cf.loglinear("~ a + b", frame[frame["count"] > 0], backend=backend)
    close([fit.deviance, fit.df_resid], [43.743785, 4], 1e-7)
    fit = cf.loglinear("~ a + b", counts, structural_zeros=counts == 0, backend=backend)
    close([fit.deviance, fit.df_resid], [8.723317, 1], 1e-7)


def test_an_aliased_term(backend):
    with warned(r"no estimate for score\(a\)"):
        fit = cf.loglinear("~ a + b + score(a)", [[20, 6, 3], [8, 25, 7], [2, 9, 30]], backend=backend)
    close([fit.deviance, fit.df_resid], [60.660851, 4], 1e-7)
    assert np.isnan(fit.params["score(a)"])


@pytest.mark.parametrize("method", ["ipf", "newton"])
@pytest.mark.parametrize(("s", "deviance"), [(10**9, 0.19998821), (10**12, 0.19999994)])
def test_huge_counts(s, deviance, method, backend):
    fit = cf.loglinear("~ a + b", [[2 * s + math.isqrt(s), 3 * s], [4 * s, 6 * s]], method=method, backend=backend)
    close([fit.deviance, np.sum(fit.residuals("deviance") ** 2)], [deviance] * 2, 1e-8)


def test_likelihood_and_residuals_of_independence(dumping, backend):
    fit = cf.loglinear("~ operation + severity", dumping, backend=backend)
    n = cf.Table.from_frame(dumping, ["operation", "severity"]).counts
    rows, columns = n.sum(axis=1, keepdims=True) / 417, n.sum(axis=0) / 417
    m = 417 * rows * columns
    close(fit.residuals("adjusted"), np.ravel((n - m) / np.sqrt(m * (1 - rows) * (1 - columns))))
    llf = poisson.logpmf(n, m).sum()
    close([fit.llf, fit.aic, fit.bic], [llf, 12 - 2 * llf, 6 * np.log(417) - 2 * llf])
    margins = fit.predict().transform("marginals")
    p = np.r_[rows[:-1, 0], columns[:-1]]
    close([margins.values, margins.bse], [p, np.sqrt(p * (1 - p) / 417)])
    close(fit.predict({"operation": "B", "severity": "none"}).bse, fit.predict().bse.iloc[[3]])


def test_the_effect_of_an_omitted_level(dumping):
    effects = cf.loglinear("~ operation * severity", dumping).effects("operation:severity")
    turned = cf.loglinear("~ operation * severity", dumping, levels={"operation": list("DCBA")})
    name = "operation[D]:severity[none]"
    close([effects[name], effects.bse[name]], [turned.params[name], turned.bse[name]])


def test_variables_are_summed_over_unless_kept(dumping):
    assert cf.loglinear("~ severity + operation", dumping).fittedvalues.counts.shape == (4, 3)
    assert cf.loglinear("~ severity + operation", dumping, variables=["hospital"]).df_resid == 48 - 6


def test_offsets(backend):
    frame = cf.Table([[4, 9], [16, 3]]).to_frame().assign(years=np.log([10, 20, 30, 40])).iloc[[2, 0, 3, 1]]
    for offset in ("years", frame["years"], np.log([[10, 20], [30, 40]])):
        fit = cf.loglinear("~ a", frame, variables=["b"], offset=offset, backend=backend)
        close(fit.params[["Intercept", "a[1]"]], np.log([13 / 30 * 19 / 70, 13 / 30 / (19 / 70)]) / 2)
    with refused(r"offset of \(a=1, b=2\) is missing"):
        cf.loglinear("~ a + b", frame.iloc[:3], offset="years")


def test_square_tables_within_layers(backend):
    counts = np.random.default_rng(0).poisson(20, (2, 4, 4))
    for within, alone in (("a*symm(b, c)", "symm(a, b)"), ("a*(b + c + diag(b, c))", "a + b + diag(a, b)")):
        fit = cf.loglinear(f"~ {within}", counts, backend=backend)
        parts = [cf.loglinear(f"~ {alone}", layer) for layer in counts]
        close([fit.deviance, fit.df_resid], np.sum([[part.deviance, part.df_resid] for part in parts], axis=0))
    ignored = cf.loglinear("~ a + b", counts[0], structural_zeros="diagonal", backend=backend)
    close([ignored.deviance, ignored.df_resid], [parts[0].deviance, parts[0].df_resid])


def test_a_design_matrix(backend):
    counts, x = [3, 7, 8, 20, 31], np.arange(5.0)
    plain = cf.loglinear("~ score(a, center=False)", counts)
    with warned("x3"):
        fit = cf.loglinear(np.c_[np.ones(5), x + 2020, 2 * x], counts, backend=backend)
    close([fit.params["x2"], fit.bse["x2"], fit.df_resid], [plain.params.iloc[1], plain.bse.iloc[1], 3])
    with refused("4 rows, but the table has 5"):
        cf.loglinear(np.ones(4), counts)


@pytest.mark.parametrize("coding", ["effect", "reference"])
def test_standard_errors_need_only_one_covariance_matrix(coding):
    counts = np.random.default_rng(0).poisson(20.0, (7,) * 6).astype(float)
    tracemalloc.start()
    errors = cf.loglinear("~ (a + b + c + d + e + f)**2", counts, coding=coding).bse
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * counts.nbytes + 8 * len(errors) ** 2
    assert (errors > 0).all()


def test_a_large_table_fits_in_four_times_its_memory():
    counts = np.random.default_rng(0).poisson(9.0, (8,) * 7).astype(float)
    tracemalloc.start()
    fit = cf.loglinear("~ (a + b + c + d + e + f + g)**2", counts)
    assert fit.gof.df == 8**7 - 1079
    assert tracemalloc.get_traced_memory()[1] < 4 * counts.nbytes
    tracemalloc.stop()
    close(fit.fittedvalues.margin("b", "g"), counts.sum(axis=(0, 2, 3, 4, 5)))


@pytest.mark.parametrize("mean", [0.15, 0.3])
def test_the_rank_on_the_cells_of_a_large_sparse_table(mean):
    """In the order of the terms, rounding error would pass for a pivot, and df could even be negative."""
    counts, formula = np.random.default_rng(3).poisson(mean, (4,) * 5), "~ (a + b + c + d + e)**3"
    with warned("fitted as zero"):
        fit = cf.loglinear(formula, counts)
    cells = np.array(np.nonzero(fit.fittedvalues.counts))
    X = np.hstack([np.eye(64)[np.ravel_multi_index(cells[list(axes)], (4,) * 3)] for axes in combinations(range(5), 3)])
    assert fit.df_resid == len(X) - np.linalg.matrix_rank(X)
    close(X.T @ fit.fittedvalues.counts[tuple(cells)], X.T @ counts[tuple(cells)], 1e-7)
    assert fit.converged
