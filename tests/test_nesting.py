"""`compare` and likelihood-ratio tests go by what models span, and not by their names."""

import numpy as np
import pytest
from helpers import subjects
from limit_helpers import NAN, chi_square, each, loudly, quietly, same

import catfit as cf

likelihoods = each(cf.multinomial, cf.ordinal, cf.ml)
UNNESTED = ("severity ~ hospital", "severity ~ operation")


@pytest.fixture
def recoded(dumping):
    """The operations also as numbers, up and down, and merged in twos."""
    z = dumping["operation"].cat.codes + 1
    return dumping.assign(z=z, down=5 - z, merged=np.where(z > 2, "major", "minor"))


@likelihoods
@pytest.mark.parametrize("form", [lambda frame: frame, subjects], ids=["cells", "subjects"])
def test_deviances_are_taken_over_the_crossed_populations(estimator, form, dumping, backend):
    data = form(dumping)
    result = quietly(cf.compare, *(estimator(model, data, backend=backend) for model in UNNESTED))
    if estimator is cf.ordinal:
        crossed = [estimator(model, data, populations=["hospital", "operation"], backend=backend) for model in UNNESTED]
        same(result[["deviance", "df_resid"]], [[fit.deviance, 27] for fit in crossed])
    else:
        same(result[["deviance", "df_resid"]], [[23.5367536, 24], [20.7599091, 24]])
    same(result["statistic"], [NAN, NAN])


@likelihoods
def test_deviances_are_nan_if_the_populations_cannot_be_crossed(estimator, dumping, backend):
    fits = [
        estimator(f"severity ~ {name}", cf.Table.from_frame(dumping).margin(name, "severity"), backend=backend)
        for name in ("hospital", "operation")
    ]
    result = quietly(cf.compare, *fits)
    same(result[["deviance", "df_resid", "statistic"]], [NAN] * 6)
    same(result["aic"], [fit.aic for fit in fits])


@pytest.mark.parametrize(("column", "statistic"), [("z", 0.706456805), ("down", 0.706456805), ("merged", 0.435770876)])
def test_ordinal_models_on_different_columns_are_nested(column, statistic, recoded, backend):
    small, large = (cf.ordinal(f"severity ~ {name}", recoded, backend=backend) for name in (column, "operation"))
    chi_square(cf.compare(small, large).iloc[1], statistic, 2)  # R's clm
    chi_square(cf.compare(large, small).iloc[1], statistic, 2)


@each(cf.multinomial, cf.ml, cf.wls)
@pytest.mark.parametrize("column", ["z", "down"])
def test_a_column_of_scores_is_tested_like_the_scores(estimator, column, recoded, backend):
    small, scored, large = (
        estimator(f"severity ~ {term}", recoded, backend=backend) for term in (column, "score(operation)", "operation")
    )
    chi_square(cf.compare(small, large).iloc[1], scored.gof.statistic, 4)


@each(cf.multinomial, cf.ml)
def test_a_column_that_merges_levels_is_nested_in_them(estimator, recoded, backend):
    small, large = (estimator(f"severity ~ {name}", recoded, backend=backend) for name in ("merged", "operation"))
    chi_square(cf.compare(small, large).iloc[1], 2 * (large.llf - small.llf), 4)


@likelihoods
@pytest.mark.parametrize("models", [("z", "hospital"), ("merged", "z + hospital")], ids=str)
def test_models_on_different_columns_need_not_be_nested(estimator, models, recoded, backend):
    fits = [estimator(f"severity ~ {terms}", recoded, backend=backend) for terms in models]
    same(quietly(cf.compare, *fits)[["statistic", "df", "pvalue"]], [NAN] * 6)


@pytest.mark.parametrize(("estimator", "statistic"), [(cf.wls, 6.32623382), (cf.ml, 6.1076)])
@pytest.mark.parametrize("larger", ["hospital * operation", "operation * hospital"])
def test_the_order_of_the_populations_does_not_matter(estimator, statistic, larger, dumping, backend):
    fits = [
        estimator(f"severity ~ {terms}", dumping, response="means", backend=backend)
        for terms in ("hospital + operation", larger)
    ]
    chi_square(cf.compare(*fits).iloc[1], statistic, 9, 1e-6 if estimator is cf.wls else 1e-5)


def test_an_impossible_hypothesis_leaves_the_other_terms_their_tests(dumping, backend):
    fit = cf.ml("severity ~ hospital + operation", dumping, response="means", backend=backend)
    tests = loudly(fit.anova, "lr")
    same(tests["statistic"], [NAN, 2.71250608, 7.41010627])  # profile likelihoods in R
    same(tests.loc[["hospital", "operation"], "df"], [3, 3])
    assert np.isnan(tests.loc["Intercept", "pvalue"])


@each(cf.multinomial, cf.ml)
@pytest.mark.parametrize(("terms", "statistic", "df"), [("1", 140.822320, 2), ("0 + operation", 151.700544, 8)])
def test_the_only_term_is_tested_against_equal_probabilities(estimator, terms, statistic, df, dumping, backend):
    tests = estimator(f"severity ~ {terms}", dumping, backend=backend).anova("lr")
    assert len(tests) == 1
    chi_square(tests.iloc[0], statistic, df)


def test_the_only_loglinear_term_is_tested_against_counts_of_one(backend):
    n = np.array([4, 1, 7])
    tests = cf.loglinear("~ 0 + a", cf.Table(n, ["a"]), backend=backend).anova("lr")
    chi_square(tests.loc["a"], 2 * np.sum(n * np.log(n) - n + 1), 3)
