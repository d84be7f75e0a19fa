import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import BACKENDS, TABLE_O, cells, close, refused, warned

import catfit as cf
from catfit.responses import custom, exp, linear, log, logits, marginals, shift

ZERO = [[0, 20], [6, 14], [10, 10]]
DIFFERENCES = np.kron(np.eye(4), np.ones(4)) - np.kron(np.ones(4), np.eye(4))


def random_problem(shape, rng):
    s, r = int(rng.choice([3, 9, 150])), int(rng.integers(3, 7))
    counts, X = rng.integers(5, 60, (s, r)), np.c_[np.ones(s), rng.normal(size=s)]
    if shape == "rows of functions":
        return rng.normal(size=(s * (r - 1), 3)), counts, "cumulative_logits"
    if shape == "ragged":
        rows = [rng.integers(5, 60, rng.integers(2, 6)) for _ in range(s)]
        return rng.normal(size=(sum(map(len, rows)) - s, 2)), rows, "logits"
    if shape == "across":
        return rng.normal(size=(3, 1)), counts, linear(rng.normal(size=(3, s * r))) @ log
    if shape == "hypothesis":
        return None, counts[0], linear(rng.normal(size=(2, r)))
    if shape == "composed":
        return X, counts, shift(1) @ exp @ linear(rng.normal(size=(2, r))) @ log @ linear(rng.uniform(size=(r, r)))
    if shape == "custom":
        return X[:9], counts[:9], log @ custom(lambda p: [p @ p, p[0] / p[1]])
    return X, counts, shape


SHAPES = ["logits", "means", "joint", "rows of functions", "ragged", "across", "hypothesis", "composed", "custom"]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("shape", SHAPES)
def test_the_back_ends_agree(shape, seed):
    X, counts, response = random_problem(shape, np.random.default_rng(seed))
    a, b = (cf.wls(X, counts, response=response, backend=backend) for backend in BACKENDS)
    for read in (lambda f: f.params, lambda f: f.cov_params(), lambda f: f.gof.statistic, lambda f: f.functions.cov):
        close(read(a), read(b))
    close(a.residuals("adjusted"), b.residuals("adjusted"), 1e-8)


@pytest.mark.parametrize(("s", "r", "k"), [(260, 3, 110), (40, 30, 3), (1, 600, 1), (700, 2, 530)])
def test_large_blocks_and_wide_designs(s, r, k):
    rng = np.random.default_rng(0)
    X, counts = rng.normal(size=(s, k)), rng.integers(5, 60, (s, r))
    a, b = (cf.wls(X, counts, backend=backend) for backend in BACKENDS)
    close(a.params, b.params)
    close(a.cov_params(), b.cov_params())


def test_ragged_rows_keep_their_order(backend):
    fit = cf.wls(np.eye(4), [[1, 2], [3, 4, 5], [6, 7]], backend=backend)
    close(fit.params, np.log([1 / 2, 3 / 5, 4 / 5, 6 / 7]))
    assert fit.params.index.tolist() == ["x1", "x2", "x3", "x4"]
    assert fit.functions.labels["population"].tolist() == [1, 2, 2, 3]
    close(fit.refit([[2, 2], [5, 5, 5], [1, 1]]).params, np.zeros(4))
    across = cf.wls(None, [[1, 2], [3, 4, 5], [6, 7]], response=linear([1, 0, 0, 0, -1, 0, 0]), backend=backend)
    close(across.functions, [1 / 3 - 5 / 12])


def test_functions_across_populations(backend):
    colds, expected = cf.datasets.load("colds"), cf.odds_ratios(cf.datasets.load("colds"))
    for response in (
        linear([1, -1, -1, 1]) @ log,
        linear([1, -1]) @ logits(),
        custom(lambda p: np.log(p[0] * p[3] / p[1] / p[2]), across=True),
        linear([1, -1]) @ custom(lambda p: np.log(p[0] / p[1])),
    ):
        fit = cf.wls("outcome ~ 1", colds, response=response, populations=["treatment"], backend=backend)
        close([fit.params, fit.bse], [expected.values, expected.bse])
    with refused("cross the populations"):
        cf.wls("outcome ~ treatment", colds, response=response, backend=backend)


@pytest.mark.parametrize(("response", "adjusted"), [("marginals", 22.800811), ("logits", 6.754524)])
def test_a_zero_is_refused_unless_adjusted(response, adjusted, backend):
    with refused("population 1.*category 1.*zeros="):
        cf.wls([1, 1, 1], ZERO, response=response, backend=backend)
    close(cf.wls([1, 1, 1], ZERO, response=response, zeros=0.5, backend=backend).gof.statistic, adjusted, 1e-7)
    berkson = cf.wls([1, 1, 1], ZERO, response=response, zeros="berkson", backend=backend)
    close(berkson.params, cf.wls([1, 1, 1], [[0.5, 20], *ZERO[1:]], response=response).params)


def test_the_first_bad_population_among_many_is_named():
    counts = np.full((50_000, 3), 9.0)
    counts[[31_234, 45_000], 1] = 0
    for response in ("logits", "marginals"):
        with refused("population 31235"):
            cf.wls(np.ones(50_000), counts, response=response)


def test_redundant_functions(vision, backend):
    fit = cf.wls(None, vision["count"].to_numpy(), response=linear(DIFFERENCES), backend=backend)
    assert (round(fit.gof.statistic, 6), fit.gof.df) == (11.975720, 3)
    close(cf.wls(None, vision, response=linear(DIFFERENCES), backend=backend).gof.statistic, fit.gof.statistic)
    every = cf.wls("y ~ x", cells(TABLE_O), response=linear(np.eye(3)), backend=backend)
    close(every.params.iloc[:4], cf.wls("y ~ x", cells(TABLE_O), response="marginals").params)
    assert every.params.iloc[4:].isna().all()
    for model, response in ((None, np.eye(16)), (np.ones(4), DIFFERENCES)):
        with refused("disagrees with that relation"):
            cf.wls(model, vision["count"].to_numpy(), response=linear(response), backend=backend)


def test_copies_and_the_function_factor(dumping, backend):
    fit = cf.wls("severity ~ operation", dumping, backend=backend)
    assert fit.params.index[[0, 1, 4]].tolist() == ["Intercept@none", "operation[A]@none", "Intercept@slight"]
    assert fit.wald_test("operation[A] = operation[D]").df == 2
    assert fit.wald_test("operation[A]@none = operation[D]@none").df == 1
    odds = cf.wls("y ~ function + x", cells(TABLE_O), response="cumulative_logits", backend=backend)
    X = np.c_[np.ones(6), [1, -1] * 3, np.repeat([0, 1, 2], 2)]
    close(odds.params, cf.wls(X, TABLE_O, response="cumulative_logits").params)
    close(odds.predict({"x": [2]}), odds.fittedvalues.iloc[4:])
    close(odds.predict({"x": [2], "function": ["mid|high"]}), odds.fittedvalues.iloc[5:])


def test_repeated_factors(backend):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.integers(3, size=(900, 5)), columns=list("gabcd"))
    repeated = {"eye": ["right", "right", "left", "left"], "time": [0, 1, 0, 1]}
    fit = cf.wls("a + b + c + d ~ g + eye + time", frame, repeated=repeated, backend=backend)
    labels = fit.functions.labels
    Z = np.c_[np.ones(24), labels["g"], np.where(labels["eye"] == "right", 1, -1), labels["time"]]
    first = (labels["function"] == "0").to_numpy()[:, None]
    close(fit.params, fit.functions.fit(np.hstack([Z * first, Z * ~first])).params)
    assert fit.params.index[2] == "eye[right]@0"
    close(fit.predict({"g": [2]}), fit.fittedvalues.iloc[16:])
    close(fit.predict({"g": [2], "time": [1]}), fit.fittedvalues.iloc[[18, 19, 22, 23]])


def test_repeated_responses_must_be_alike():
    drugs, repeated = cf.datasets.load("drugs"), {"drug": list("abc")}
    by_name = cf.wls("a + b + c ~ drug", drugs, response=marginals(), repeated=repeated)
    composed = cf.wls("a + b + c ~ drug", drugs, response=linear(np.eye(3)) @ marginals(), repeated=repeated)
    close(composed.params, by_name.params)
    with refused("margin, variable by variable"):
        cf.wls("a + b + c ~ drug", drugs, response=linear(np.eye(3)[::-1]) @ marginals(), repeated=repeated)
    with refused("same levels"):
        cf.wls("a + b + c ~ drug", drugs, repeated=repeated, levels={"b": ["unfavourable", "favourable"]})
    with refused("one for each of the 3"):
        cf.wls("a + b + c ~ drug", drugs, repeated={"drug": [1, 2]})


def test_dropping_a_term_costs_its_wald_statistic(dumping, backend):
    full = cf.wls("severity ~ hospital + operation", dumping, response="means", backend=backend)
    less = cf.wls("severity ~ hospital", dumping, response="means", populations=["operation"], backend=backend)
    close(less.gof.statistic - full.gof.statistic, full.anova().loc["operation", "statistic"])


def test_anova_does_not_depend_on_the_coding(dumping):
    a, b = (cf.wls("severity ~ hospital * operation", dumping, coding=coding) for coding in ("effect", "reference"))
    close(a.anova(), b.anova())


def test_predictions(dumping):
    fit = cf.wls("severity ~ operation", dumping, response="means")
    new = fit.predict({"operation": ["D", "A"]})
    close([new.values, new.bse], [fit.functions.values.iloc[[3, 0]], fit.functions.bse.iloc[[3, 0]]])
    with refused("'E', which is not among"):
        fit.predict({"operation": "E"})


def test_aliased_columns_are_named_and_get_no_estimate(dumping, backend):
    absent = dumping[(dumping["hospital"] != 4) | (dumping["operation"] != "D")]
    with warned(r"hospital\[3\]:operation\[C\]"):
        fit = cf.wls("severity ~ hospital * operation", absent, response="means", backend=backend)
    with warned("only the part"):
        assert (fit.params.isna().sum(), fit.df_resid, fit.anova()["df"].iloc[-1]) == (1, 0, 8)
    close(fit.predict({"hospital": 1, "operation": "D"}), fit.functions.values.iloc[[3]])
    with warned(r"not determined: 4.0\|D"):
        assert fit.predict({"hospital": 4, "operation": "D"}).values.isna().all()
    with refused("no finite estimate"):
        fit.wald_test()


@pytest.mark.parametrize(("scale", "origin"), [(1, 2020), (1e-6, 0), (1e6, 0), (1, 1.7e9)])
def test_the_origin_and_unit_of_a_covariate(scale, origin, backend):
    frame = cells(TABLE_O)
    fit = cf.wls("y ~ x", frame.assign(x=frame["x"] * scale + origin), backend=backend)
    close(fit.params["x@low"] * scale, cf.wls("y ~ x", frame).params["x@low"], 1e-6)


@pytest.mark.parametrize(
    ("X", "counts", "message"),
    [
        ([1, 1], [[1, 2], [3, -4]], "population 2, category 2 has -4"),
        ([1, 1], [[1, np.nan], [3, 4]], "population 1, category 2 is missing"),
        ([1, 1], [[1, 2], [np.inf, 4, 5]], "population 2, category 1"),
        ([1, 1], [[1, 2], [0, 0]], "population 2 has no subjects"),
        ([1, 1, 1], [[1, 2, 3], [4, 5, 6]], "4 functions, or one for each of the 2"),
        ([1, np.nan], [[1, 2], [3, 4]], r"design matrix must be finite.*\[1\]"),
        ([1], np.ones((2, 2, 2)), "populations × categories"),
    ],
)
def test_bad_input(X, counts, message):
    with refused(message):
        cf.wls(X, counts)


def test_a_population_of_zeros_is_an_absent_one():
    frame = cells([[1, 2, 3], [0, 0, 0], [3, 2, 1], [4, 4, 1]])
    fit, absent = cf.wls("y ~ x", frame), cf.wls("y ~ x", frame[frame["count"] > 0])
    close([fit.params, fit.bse], [absent.params, absent.bse])
    close(cf.wls("y ~ x", frame.assign(count=1)).refit(frame).params, absent.params)
    assert fit.df_resid == 2


def test_small_populations_are_noted(dumping):
    assert "too small" in cf.wls("y ~ x", cells([[1, 2, 3], [9, 9, 9]])).summary()
    assert "too small" not in cf.wls("severity ~ operation", dumping).summary()


@pytest.mark.parametrize("shift", [0, 3, 1e3, 1e6])
def test_the_residual_keeps_its_digits_beside_a_large_fit(shift, backend):
    values = shift + np.array([0.5, -1.5, 1.0])
    close(cf.Estimates(values, np.eye(3) / 7).fit("~ 1", backend=backend).gof.statistic, 24.5, 1e-12)


def test_memory_is_linear_in_the_populations():
    rng = np.random.default_rng(0)
    counts, X = rng.integers(5, 60, (100_000, 4)).astype(float), rng.normal(size=(100_000, 20))
    tracemalloc.start()
    fit = cf.wls(X, counts)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * (counts.nbytes + X.nbytes)
    assert len(fit.functions.bse) == len(fit.residuals("adjusted")) == 300_000
    close(fit.functions.bse.iloc[-3:], np.sqrt(1 / counts[-1, :3] + 1 / counts[-1, 3]))
