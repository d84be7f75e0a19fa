"""What must hold for every estimator, on any table."""

import pickle
from contextlib import contextmanager
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import BACKENDS, close, share_answered, subjects
from hypothesis import assume, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import catfit as cf

pytestmark = pytest.mark.filterwarnings("ignore::catfit.CatfitWarning")

ESTIMATORS = {
    "wls": partial(cf.wls, "c ~ a + b"),
    "wls means": partial(cf.wls, "c ~ a + score(b)", response="means"),
    "ml": partial(cf.ml, "c ~ a + b", response="means"),
    "ml logits": partial(cf.ml, "c ~ a", populations=["b"]),
    "proportions": partial(cf.proportions, "b + c ~ a", method="ml"),
    "loglinear": partial(cf.loglinear, "~ (a + b + c)**2"),
    "loglinear scores": partial(cf.loglinear, "~ a*b + c + score(b):score(c)"),
    "rc": partial(cf.rc, "~ a + b + c + mult(b, c)"),
    "ordinal": partial(cf.ordinal, "c ~ a + b"),
    "continuation": partial(cf.ordinal, "c ~ a + b", family="continuation", nonparallel=["a"]),
    "multinomial": partial(cf.multinomial, "c ~ a + b"),
    "anota": partial(cf.anota, "c ~ a + b", covariance="sandwich"),
}
every_estimator = pytest.mark.parametrize("name", ESTIMATORS)


@st.composite
def tables(draw, least=1, levels=2):
    """Seeded counts, as independent draws have fewer of the exact ties that leave RC scores undetermined."""
    shape = draw(st.tuples(*[st.integers(levels, 3)] * 3))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    return least + rng.poisson(draw(st.sampled_from([1.5, 5, 40] if least == 0 else [40])) * rng.gamma(4, 0.25, shape))


def outcome(name, data, **options):
    """The statistics that do not depend on labels or coding."""
    fit = ESTIMATORS[name](data, **options)
    return np.r_[fit.gof.statistic, fit.df_resid, np.ravel(fit.fittedvalues)]


@contextmanager
def accepted():
    """Around calls that must not be refused, as their like was not."""
    try:
        yield
    except cf.CatfitError as error:
        raise AssertionError("only one of two like calls was refused") from error


@every_estimator
def test_the_back_ends_agree_or_refuse_alike(name):
    def check(counts):
        assume(name != "rc" or counts.sum(axis=0).all())  # otherwise both may stop anywhere on their way to infinity
        try:
            a = outcome(name, counts, backend="reference")
        except cf.CatfitError:
            with pytest.raises(cf.CatfitError):
                outcome(name, counts, backend="compiled")
            raise
        with accepted():
            b = outcome(name, counts, backend="compiled")
        close(a[:2], b[:2], 1e-6)
        if name not in ("ml", "rc"):  # whose maxima need not be unique
            close(a, b, 1e-6)

    assert share_answered(check, tables(least=0)) > 0.25


@every_estimator
def test_the_form_of_the_data_does_not_matter(name):
    def check(counts, random):
        expected, frame = outcome(name, counts), cf.Table(counts).to_frame().astype({"count": int})
        renamed = frame.assign(**{v: frame[v].cat.rename_categories(lambda level: f"<{9 - level}>") for v in "abc"})
        strided = np.repeat(counts.astype(np.float32), 2, axis=0)[::2]
        shuffled = frame.iloc[random.sample(range(len(frame)), len(frame))]
        layouts = np.asfortranarray(counts), strided, counts.astype(np.uint16)
        for data in (*layouts, shuffled, subjects(shuffled), renamed):
            with accepted():
                close(outcome(name, data), expected, 1e-8)

    assert share_answered(check, tables(), st.randoms(use_true_random=False)) > 0.9


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name not in ("proportions", "anota")])
@given(tables())
def test_the_coding_does_not_matter(name, counts):
    a, b = (ESTIMATORS[name](counts, coding=coding) for coding in ("effect", "reference"))
    close(np.ravel(a.fittedvalues), np.ravel(b.fittedvalues), 1e-8)
    close(a.anova().drop(index="Intercept", errors="ignore"), b.anova().drop(index="Intercept", errors="ignore"), 1e-7)


@every_estimator
def test_multiplying_the_counts(name):
    def check(counts, k):
        a = ESTIMATORS[name](counts)
        statistic = a.gof.statistic
        with accepted():
            b = ESTIMATORS[name](counts * k)
            close(b.gof.statistic / k, statistic, 1e-7)
            close([b.params.iloc[1:], b.bse.iloc[1:] * k**0.5], [a.params.iloc[1:], a.bse.iloc[1:]], 1e-6)

    assert share_answered(check, tables(), st.sampled_from([0.01, 7, 1e6])) > 0.9


@given(tables(least=0), st.sampled_from(BACKENDS), st.sampled_from(["ipf", "newton"]))
def test_fitted_margins_are_the_observed_ones(counts, backend, method):
    fitted = ESTIMATORS["loglinear"](counts, backend=backend, method=method).fittedvalues.counts
    for axis in range(3):
        close(fitted.sum(axis), counts.sum(axis), 1e-7)
    filled = counts + 1
    logit = ESTIMATORS["multinomial"](filled, backend=backend).fittedvalues.to_numpy().reshape(counts.shape)
    close(logit.sum(axis=0), filled.sum(axis=0), 1e-8)
    close(ESTIMATORS["rc"](filled).fittedvalues.margin("c"), filled.sum(axis=(0, 1)), 1e-8)
    close(cf.rake(filled, {"b": fitted.sum(axis=(0, 2))}, backend=backend).margin("b"), counts.sum(axis=(0, 2)))


@every_estimator
@given(tables(), st.sampled_from(BACKENDS))
def test_inputs_are_unchanged_and_results_survive_pickling(name, counts, backend):
    array, frame = counts.astype(float), cf.Table(counts).to_frame()
    before = frame.copy(deep=True)
    fit = ESTIMATORS[name](array, backend=backend)
    fresh = pickle.loads(pickle.dumps(fit))
    ESTIMATORS[name](frame, backend=backend).residuals()
    assert np.array_equal(array, counts)
    assert frame.equals(before)
    close(fresh.bse, fit.bse, 0)
    predicted = fit.predict()
    close(pickle.loads(pickle.dumps(predicted)).bse, predicted.bse, 0)
    close(pickle.loads(pickle.dumps(fit)).refit(cf.Table(counts)).params, fit.params, 1e-8)


def degenerate():
    shapes = st.tuples(*[st.integers(1, 3)] * 3)
    return arrays(np.int64, shapes, elements=st.sampled_from([0, 0, 1, 5]), fill=st.sampled_from([0, 2]))


@every_estimator
def test_degenerate_tables_give_a_result_or_a_refusal(name):
    """NumPy's warnings and LinAlgError fail this test, and NaN must come with a note."""

    def check(counts, backend):
        fit = ESTIMATORS[name](counts, backend=backend, **({"max_iter": 10} if name == "rc" else {}))
        assert np.isfinite([fit.gof.statistic, fit.gof.pvalue, *np.ravel(fit.fittedvalues)]).all()
        assert np.isfinite(np.ravel(fit.residuals("pearson"))).all()
        assert fit.df_resid >= 0
        assert np.isfinite([fit.params, fit.bse, fit.pvalues]).all() or "Note:" in fit.summary()
        excused = name == "rc" or "on the boundary" in fit.summary()  # scores may be undetermined, and means pinned
        assert excused or np.isfinite(fit.bse).equals(np.isfinite(fit.params))
        assert "N:" in fit.summary()

    assert share_answered(check, degenerate(), st.sampled_from(BACKENDS)) > 0.05


def homogeneity(method, counts, backend):
    return cf.marginal_homogeneity(cf.Table(counts[0]), method, backend=backend).pvalue


TOOLS = {
    **{method: partial(homogeneity, method) for method in ("bhapkar", "stuart-maxwell", "ml", "conditional")},
    "cochran_q": lambda counts, backend: cf.cochran_q(counts, backend=backend).pvalue,
    "odds_ratios": lambda counts, backend: cf.odds_ratios(counts, "global", backend=backend).bse,
    "rake": lambda counts, backend: cf.rake(
        counts[0], [counts[-1].sum(axis=1), counts[-1].sum(axis=0)], max_iter=50, backend=backend
    ),
    "select": lambda counts, backend: cf.select(cf.loglinear("~ a*b*c", counts, backend=backend)).aic,
}


@pytest.mark.parametrize("name", TOOLS)
def test_degenerate_tables_in_the_other_tools(name):
    def check(counts, backend):
        assert np.isfinite(TOOLS[name](counts, backend)).all()

    assert share_answered(check, degenerate() | tables(least=0), st.sampled_from(BACKENDS)) > 0.1


@every_estimator
def test_no_rows_and_no_subjects(name):
    frame = cf.Table(np.zeros((2, 3, 3))).to_frame()
    for data in (frame, frame.iloc[:0], frame.assign(c=np.nan)):
        with pytest.raises(cf.CatfitError):
            ESTIMATORS[name](data)
    assert ESTIMATORS[name](frame.assign(count=np.arange(18) ** 2 % 7 + 10)).nobs == 215


@given(tables())
def test_incomplete_responses_on_both_paths(counts):
    frame = cf.Table(counts).to_frame()
    frame = pd.concat(
        [frame, frame.assign(c=frame["c"].mask(frame["a"].notna()), count=frame["count"].to_numpy()[::-1])]
    )
    for fit in (partial(cf.wls, missing="available"), partial(cf.ml, missing="available"), cf.proportions):
        a, b = (fit("b + c ~ a", frame, count="count", backend=backend) for backend in BACKENDS)
        close([a.params, a.bse], [b.params, b.bse], 1e-8)
