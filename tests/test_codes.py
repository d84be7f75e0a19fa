"""Factors that stay codes: the kernels against the dense reference, and memory that does not grow with the levels."""

import pickle
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import catfit as cf
from catfit import _core
from catfit._data.frames import from_frame
from catfit._design.bases import solver_basis
from catfit._design.coding import code_terms, design_matrix
from catfit._design.formula import parse
from catfit._design.predictors import Predictors
from catfit._design.rank import basis
from catfit._design.structure import coded_design
from catfit._models.functions.design import copy_rows
from catfit._solvers import solvers
from catfit._solvers.coded import Coded
from catfit._solvers.matrices import as_array
from catfit._solvers.stacked import Stacked
from catfit._solvers.structured import gram
from catfit.results._fit import model_of

FORMULAS = [
    "g + h + x",
    "g*h + x",
    "x*g + s",
    "g + g:x + h:s",
    "0 + g + h",
    "0 + x + g:s",
    "h + g:h",
    "g:h",
    "district + g + x",
    "g + size + district",
    "size + year*h + g",
    "poly(x, 2)*h + diag(g, h) + symm(s, h)",
    "g*year + s",
    "g + g:year + size",
    "0 + g + g:year",
    "g + x + I(2*x) + year + I(year**2)",
]


def records(rows=600, levels=12, responses=3, seed=0):
    rng = np.random.default_rng(seed)
    g, x = rng.integers(levels, size=rows), rng.normal(size=rows)
    latent = x / 2 + rng.normal(scale=0.3, size=levels)[g] + rng.logistic(size=rows)
    factors = {"g": g, "h": rng.integers(4, size=rows), "s": rng.integers(2, size=rows), "district": g // 3}
    return pd.DataFrame({name: pd.Categorical(codes) for name, codes in factors.items()}).assign(
        x=x,
        size=np.sqrt(g + 1),
        year=2000 + rng.integers(20, size=rows),
        y=np.searchsorted(np.quantile(latent, np.arange(1, responses) / responses), latent),
    )


def predictors(formula, coding):
    rows = from_frame(records(), None, categorical=(), count=False)
    return Predictors(code_terms(parse("~ " + formula).terms, rows, coding), rows)


def quietly(call, *args, **options):
    with warnings.catch_warnings(action="ignore", category=cf.CatfitWarning):
        return call(*args, **options)


def both(estimator, formula, data, **options):
    fits = [quietly(estimator, formula, data, backend=name, **options) for name in ("compiled", "reference")]
    model = model_of(fits[0])
    assert isinstance(model.layout.columns.matrix if hasattr(model, "layout") else model.design.reduced[0].Z, Coded)
    assert np.isfinite(fits[0].bse).any()
    return fits


def agree(fits, *readings, tolerance=1e-6):
    for read in readings:
        ours, plain = (np.asarray(quietly(read, fit), dtype=float) for fit in fits)
        assert_allclose(ours, plain, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("coding", ["effect", "reference"])
@pytest.mark.parametrize("formula", FORMULAS)
def test_the_products_are_those_of_the_dense_design(formula, coding, in_codes):
    in_codes(3)
    own, rng = predictors(formula, coding), np.random.default_rng(1)
    X, Z = own.matrix(), coded_design(own.terms, own.rows)
    b, v, w = rng.normal(size=(X.shape[1], 2)), rng.normal(size=(3, len(X))), rng.uniform(size=len(X))
    assert_allclose(Z.toarray(), X, rtol=1e-14)
    assert_allclose(Z.crossed(2).toarray(), copy_rows(X, 2).toarray(), rtol=1e-14)
    assert_allclose(Z @ b, X @ b, rtol=1e-11, atol=1e-11)
    assert_allclose(v @ Z, v @ X, rtol=1e-10, atol=1e-10)
    assert_allclose(gram(Z, w), X.T * w @ X, rtol=1e-10, atol=1e-10)
    assert_allclose(coded_design(own.terms, own.rows, "x").toarray(), design_matrix(own.terms, own.rows, "x"))


@pytest.mark.parametrize("coding", ["effect", "reference"])
@pytest.mark.parametrize("formula", FORMULAS)
def test_the_basis_drops_the_columns_that_the_dense_one_does(formula, coding, in_codes):
    in_codes(3)
    own = predictors(formula, coding)
    found, plain = solver_basis(own, "compiled"), basis(X := own.matrix())
    assert isinstance(found.matrix, Coded)
    assert found.kept.tolist() == plain.kept.tolist()
    assert_allclose(found.null, plain.null, atol=1e-7)
    assert_allclose(X @ as_array(found.back), found.matrix.toarray(), atol=1e-7)
    assert not np.delete(as_array(found.back), found.kept, axis=0).any()
    assert np.linalg.matrix_rank(found.matrix.toarray()) == len(plain.kept)


def test_slopes_by_level_on_timestamps_stay_codes():
    data = records(6000, 60, 2)
    data["day"] = np.where(data["g"] == 7, data["x"], 100 * data["x"]).round(2)
    data["stamp"] = 1.7e9 + 86_400 * data["day"]
    far, near = (cf.binary(f"y ~ g*{time}", data) for time in ("stamp", "day"))
    assert isinstance(model_of(far).layout.columns.matrix, Coded)
    assert_allclose(far.params.filter(like="stamp") * 86_400, near.params.filter(like="day"), rtol=1e-6)
    assert_allclose(*(fit.predict(data.head(50)).to_frame().iloc[:, :2] for fit in (far, near)), rtol=1e-7)


def test_a_nearly_aliased_column_is_left_to_the_dense_basis(in_codes):
    in_codes(3)
    data = records(responses=2)
    data["nearly"] = data["size"] + 1e-6 * data["x"]
    fit = cf.binary("y ~ g + nearly", data)
    assert isinstance(model_of(fit).layout.columns.matrix, np.ndarray)
    assert fit.params["nearly"] == pytest.approx(1e6 * cf.binary("y ~ g + x", data).params["x"], rel=1e-5)


@pytest.mark.parametrize("own", [1, 12, 16])
def test_the_variances_of_stacked_predictors(own, in_codes):
    in_codes(3)
    found = predictors("g + h + x", "effect")
    coded, plain = (Stacked(Z, 3, own) for Z in (coded_design(found.terms, found.rows), found.matrix()))
    cov = np.cov(np.random.default_rng(0).normal(size=(plain.width, 99)))
    assert_allclose(coded.variances(cov), plain.variances(cov), atol=1e-12)


@pytest.mark.parametrize("border", [0, 1, 7, 300, 600])
def test_elimination_by_blocks_inverts_and_drops_like_the_plain_method(border):
    rng = np.random.default_rng(border)
    level, rows = rng.integers(20, size=2000), np.arange(2000)
    X = np.zeros((2000, 40 + border))
    X[rows, level], X[rows, 20 + level], X[:, 40:] = 1, rng.normal(size=2000), rng.normal(size=(2000, border))
    blocks, order = np.r_[np.arange(40) % 20, [-1] * border].astype(int), rng.permutation(40 + border)
    X[:, 25] = 3 * X[:, 5]
    matrix = X[:, order].T @ X[:, order]
    for found, plain in zip(
        *(solvers(b).invert(matrix, 1e-10, blocks=blocks[order]) for b in ("compiled", "reference"))
    ):
        assert_allclose(found, plain, atol=1e-12)


LOGIT_MODELS = {
    "binary": (cf.binary, 2, {}),
    "probit with an offset": (cf.binary, 2, {"link": "probit", "offset": "size"}),
    "multinomial": (cf.multinomial, 4, {}),
    "cumulative": (cf.ordinal, 4, {}),
    "cloglog, reversed": (cf.ordinal, 3, {"link": "cloglog", "reverse": True}),
    "adjacent, partly parallel": (cf.ordinal, 4, {"family": "adjacent", "nonparallel": ["g"]}),
    "continuation, partly parallel": (cf.ordinal, 3, {"family": "continuation", "nonparallel": ["x"]}),
    "Firth": (cf.binary, 2, {"firth": True}),
    "Firth, adjacent": (cf.ordinal, 3, {"family": "adjacent", "firth": True}),
}


@pytest.mark.parametrize("separated", [False, True])
@pytest.mark.parametrize("name", LOGIT_MODELS)
def test_logit_models_agree_with_the_reference(name, separated, in_codes):
    in_codes(3)
    estimator, responses, options = LOGIT_MODELS[name]
    data = records(240, 6, responses)
    if separated:
        data.loc[data["g"] == 1, "y"], data.loc[data["g"] == 4, "y"] = 0, responses - 1
    fits = both(estimator, "y ~ g + x + h + district", data, coding="reference", **options)
    assert np.isinf(fits[0].params).any() == (separated and "firth" not in options)
    new = data.head(30).assign(district=data["district"].head(30).where(data.index[:30] % 5 > 0, 0))
    agree(
        fits,
        lambda fit: np.r_[fit.params, fit.bse, fit.llf, fit.df_resid],
        lambda fit: fit.predict(new).to_frame().iloc[:, :2],
        lambda fit: fit.probabilities(new),
        lambda fit: fit.anova("lr"),
        lambda fit: fit.marginal_effects(["x", "h"]).to_frame().iloc[:, :2],
        lambda fit: fit.per_row(),
    )


@pytest.mark.parametrize("estimator", [cf.wls, cf.ml])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ g + h + size", {}),
        ("y ~ g + h", {"response": "means"}),
        ("y + z ~ g*time + h", {"repeated": {"time": [1, 2]}, "response": "marginals"}),
        ("y + z ~ h + h:C(time) + s", {"repeated": {"time": [1, 2]}, "response": "means"}),
    ],
)
def test_models_of_functions_agree_with_the_reference(estimator, formula, options, in_codes):
    in_codes(2)
    data = records(6000, 4).assign(z=records(6000, seed=1)["y"])
    agree(
        both(estimator, formula, data, **options),
        lambda fit: np.r_[fit.params, fit.bse, fit.gof.statistic],
        lambda fit: fit.predict().bse,
        lambda fit: fit.predict(data.head(5)).to_frame().iloc[:, :2],
    )


@pytest.mark.parametrize(
    ("formula", "response"),
    [
        *(("y ~ g + s", f"{kind}logits") for kind in ("", "cumulative_", "adjacent_", "continuation_")),
        ("y ~ g + s", "marginals"),
        ("y ~ g + s", "means"),
        ("y + z ~ g + s", "logits"),
    ],
)
def test_ml_on_the_boundary_agrees_with_the_reference(formula, response, in_codes):
    in_codes(3)
    data = records(300, 5).assign(z=records(300, seed=1)["y"].mask(np.arange(300) % 4 == 0))
    data.loc[data["g"] == 1, "y"], data.loc[(data["g"] == 3) & (data["y"] == 2), "y"] = 0, 1
    options = {"missing": "available"} if "z" in formula else {}
    fits = both(cf.ml, formula, data, response=response, coding="reference", **options)
    assert np.isinf(fits[0].params).any() == ("logits" in response)
    assert not np.all(fits[0].fittedvalues)
    agree(
        fits,
        lambda fit: np.r_[fit.params, fit.bse, fit.llf, fit.df_resid],
        lambda fit: fit.predict().to_frame().iloc[:, :2],
        lambda fit: fit.residuals("adjusted"),
    )


@pytest.mark.parametrize("responses", [2, 3])
def test_profiles_of_ml_are_those_of_the_logit_model(responses, in_codes):
    in_codes(3)
    data = records(200, 4, responses)
    data.loc[(data["g"] == 1) & (data["y"] == 1), "y"] = 0
    ours = quietly(cf.ml, "y ~ g", data.assign(y=-data["y"]), coding="reference")  # its last level is the baseline
    assert isinstance(model_of(ours).design.reduced[0].Z, Coded)
    plain = quietly(cf.multinomial, "y ~ g", data, coding="reference")
    limits = [fit.conf_int(method="profile").to_numpy().reshape(-1, 4, 2) for fit in (ours, plain)]
    assert np.isinf(limits[0]).sum() == 1
    assert_allclose(limits[0][::-1], limits[1], atol=1e-5)


@pytest.mark.parametrize("estimator", [cf.wls, cf.ml])
def test_incomplete_responses_agree_with_the_reference(estimator, in_codes):
    in_codes(3)
    data = records(3000, 5).assign(z=records(3000, seed=1)["y"].mask(np.arange(3000) % 4 == 0))
    fits = both(estimator, "y + z ~ g + s + size", data, response="marginals", missing="available")
    agree(fits, lambda fit: np.r_[fit.params, fit.bse, fit.gof.statistic], lambda fit: fit.predict().bse)


def test_a_survey_and_nested_fits_agree_with_the_reference(in_codes):
    in_codes(3)
    data = records(400, 6).assign(cluster=np.arange(400) % 40, weight=1 + np.arange(400) % 3)
    survey = cf.Survey(data, weights="weight", clusters="cluster")
    agree(both(cf.ordinal, "y ~ g + x", survey), lambda fit: fit.bse, lambda fit: fit.anova("lr"))
    small, large, other = (both(cf.multinomial, f"y ~ {right}", data) for right in ("district + x", "g + x", "h + x"))
    agree(list(zip(small, large)), lambda pair: cf.compare(*pair))
    assert cf.compare(small[0], large[0])["df"].iloc[-1] == 8
    assert quietly(cf.compare, other[0], large[0])["statistic"].isna().all()


def test_one_factor_has_its_closed_form_also_where_levels_are_separated():
    data = records(20_000, 1_500, 2)
    counts = pd.crosstab(data["g"], data["y"]).to_numpy(float)
    fit = quietly(cf.binary, "y ~ g", data)
    found = quietly(fit.predict, {"g": range(1_500)})
    share, n = counts[:, 1] / counts.sum(axis=1), counts.sum(axis=1)
    assert np.sum(share * (1 - share) == 0) >= 2
    assert_allclose(found.values, share, atol=1e-9)
    assert_allclose(found.bse, np.where(counts.all(axis=1), np.sqrt(share * (1 - share) / n), np.nan), rtol=1e-7)
    assert fit.n_iter < 15  # thirty plain steps would be needed
    slopes = quietly(cf.binary, "y ~ 0 + g", data)
    assert_allclose(slopes.params, special.logit(share), atol=1e-8)


def test_a_maximum_that_is_only_far_off_is_not_leapt_over(in_codes):
    in_codes(2)
    events = np.array([5e8, 1, 40, 5e8, 3e4])
    data = pd.DataFrame({"g": list("abcde"), "events": events, "n": 1e9})
    assert_allclose(cf.binary("events ~ 0 + g", data, trials="n").params, special.logit(events / 1e9), atol=1e-7)


def peak(call):
    tracemalloc.start()
    call()
    found = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return found


@pytest.mark.parametrize(("estimator", "responses"), [(cf.binary, 2), (cf.ordinal, 4)])
def test_memory_does_not_grow_with_the_levels(estimator, responses):
    data = records(100_000, 400, responses)
    data.loc[data["g"] == 7, "y"] = 0
    assert peak(lambda: quietly(estimator, "y ~ g + h + s + x + year", data).bse) < 200 * len(data)


@pytest.mark.parametrize("response", ["logits", "marginals"])
def test_ml_on_the_boundary_holds_nothing_of_populations_by_levels(response):
    data = records(60_000, 300, 2).assign(h=pd.Categorical(np.arange(60_000) % 30))
    data.loc[data["g"].cat.codes % 10 == 7, "y"] = 0
    fit = partial(quietly, cf.ml, "y ~ g + h", data, response=response, coding="reference")
    assert peak(lambda: fit().residuals("adjusted")) < 8 * 9_000 * 330 / 2  # half the dense design
    assert np.isinf(fit().params).sum() == 30 * (response == "logits")


@pytest.mark.parametrize("estimator", [cf.wls, cf.ml, cf.multinomial])
def test_nesting_among_many_levels_is_read_from_sums(estimator):
    data = records(60_000, 300, 2).assign(h=pd.Categorical(np.arange(60_000) % 30))
    data["first"], zeros = data["h"] == 0, {"zeros": 0.5} if estimator is cf.wls else {}
    options = {"populations": ["g", "h", "district", "size", "first"], **zeros}
    inner, large, other = (
        quietly(estimator, f"y ~ {right}", data, **options) for right in ("district + size", "g", "district + first")
    )
    tables = []
    assert peak(lambda: tables.extend(quietly(cf.compare, small, large) for small in (inner, other))) < 8 * 9_000 * 400
    assert tables[0]["df"].iloc[-1] == 300 - 101
    assert np.isnan(tables[1]["df"].iloc[-1])


def test_predictions_by_panel_are_those_of_few_rows():
    data = records(60_000, 40, 4)
    fit = cf.multinomial("y ~ g + h + x", data)
    whole, rows = fit.predict(data), np.r_[0:3, 59_990:60_000]
    few, cells = fit.predict(data.iloc[rows]), (4 * rows[:, None] + np.arange(4)).ravel()
    pd.testing.assert_frame_equal(whole.to_frame().iloc[cells], few.to_frame(), check_index_type=False, rtol=1e-9)
    assert_allclose(pickle.loads(pickle.dumps(fit.predict(data))).bse, whole.bse)
    C = np.zeros((1, len(whole)))
    C[0, cells[[0, -1]]] = 1, -1
    assert whole.contrast(C).bse.item() == pytest.approx(few.contrast(C[:, cells]).bse.item(), rel=1e-9)
    assert peak(lambda: np.asarray(fit.predict(data))) < 60_000 * 4 * len(fit.params)  # an eighth of the Jacobian


def test_many_rows_reach_the_maximum_that_newton_alone_does():
    """They take steps on the gradient, with the information of a pilot fit."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40_000, 10))
    y = np.argmax(X @ rng.normal(scale=0.2, size=(10, 5)) + rng.gumbel(size=(len(X), 5)), axis=1)
    fit = cf.multinomial("y ~ " + " + ".join("abcdefghij"), pd.DataFrame(X, columns=list("abcdefghij")).assign(y=y))
    X = np.column_stack([np.ones(len(X)), X])
    pi = special.softmax(np.pad(X @ fit.params.to_numpy().reshape(4, -1).T, ((0, 0), (1, 0))), axis=1)
    assert np.abs(X.T @ (np.eye(5)[y] - pi)).max() < 1e-9 * len(X)
    assert fit.converged


@pytest.mark.parametrize("family", ["baseline", "adjacent", "cumulative"])
@pytest.mark.parametrize("q", [1, 3])
def test_whole_panels_keep_the_digits_of_the_library(family, q):
    """Their exponentials and logarithms are our own."""
    eta = np.r_[np.linspace(-250, 250, 2001), np.linspace(-2, 2, 1000)][:, None] - np.arange(q)
    ours = _core.Chances(eta, q, q, family, {"logit": 1.0}, None).of(np.eye(q).ravel()).T
    pi = solvers("reference").probabilities(eta, family, {"logit": 1.0})[0]
    assert_allclose(ours, pi, rtol=1e-12, atol=1e-300)
    y, usable = np.argmin(pi, axis=1), pi.min(axis=1) > 1e-290
    kernel = _core.ChoiceModel(eta[usable], y[usable], np.ones(usable.sum()), q, q, family, {"logit": 1.0}, None, None)
    assert kernel.derivatives_at(np.eye(q).ravel(), True)[0] == pytest.approx(
        np.log(pi.min(axis=1)[usable]).sum(), 1e-13
    )


def test_the_kernels_check_their_codes(in_codes):
    in_codes(3)
    own = predictors("g + x", "effect")
    Z = coded_design(own.terms, own.rows)
    (strand,) = Z.strands
    spoilt = partial(Coded, Z.size, Z.numbers, onto=Z.onto)
    for codes in (strand.codes - 1, strand.codes + 1, strand.codes[1:]):
        with pytest.raises(ValueError, match="bad arguments"):
            gram(spoilt((strand._replace(codes=codes),)))
    with pytest.raises(ValueError, match="bad arguments"):
        gram(spoilt((strand._replace(values=(np.ones(3),)),)))
