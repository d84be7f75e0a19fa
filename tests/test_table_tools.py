"""odds_ratios, rake, compare and select."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from helpers import TABLE_O, cells, close, refused, subjects, warned

import catfit as cf

UNIFORM = "~ operation + severity + score(operation):score(severity)"


def test_odds_ratios_within_layers(backend):
    data = cf.datasets.load("admissions")
    logs = cf.odds_ratios(data, between=["sex", "admitted"], backend=backend)
    n = cf.Table.from_frame(data).counts.reshape(4, 4)
    close([logs.values, logs.bse], [np.log(n) @ [1, -1, -1, 1], np.sqrt(np.sum(1 / n, axis=1))])
    assert logs.labels.iloc[1].tolist() == ["B", "male|female", "no|yes"]


def test_odds_ratios_of_any_kind_of_data(dumping):
    people = subjects(dumping)
    crosstab = pd.crosstab(people["operation"], people["severity"])
    n = crosstab.to_numpy()
    quadrants = np.array([n[:1, :1].sum(), n[:1, 1:].sum(), n[1:, :1].sum(), n[1:, 1:].sum()])
    for data in (n, crosstab, cf.Table(crosstab), people[["operation", "severity"]]):
        close(cf.odds_ratios(data, "global").bse.iloc[0], np.sqrt(np.sum(1 / quadrants)))


def test_fitted_odds_ratios_have_the_models_errors(dumping, backend):
    fit = cf.loglinear(UNIFORM, dumping, backend=backend)
    for data in (fit, fit.fittedvalues):
        logs = cf.odds_ratios(data, between=["severity", "operation"])
        close([logs.values, logs.bse], np.outer([fit.params.iloc[-1], fit.bse.iloc[-1]], np.ones(6)))


def test_an_empty_cell_in_an_odds_ratio():
    with refused(r"\(a=2, b=1\) is empty"):
        cf.odds_ratios([[20, 4], [0, 15]])
    close(cf.odds_ratios([[20, 4], [0, 15]], zeros=0.5), [np.log(20.5 * 15.5 / 4.5 / 0.5)])


def test_rake(backend):
    close(cf.rake([[1, 2], [3, 4]], [[40, 60], [50, 50]], backend=backend).counts[0, 0], 17.576507, 1e-7)
    with warned(r"emptying the cells \(a=2, b=1\)"):
        close(cf.rake([[1, 0], [1, 1]], [[50, 50], [50, 50]], backend=backend), [[50, 0], [0, 50]])


def test_impossible_raking(backend):
    same, crossed = [[40, 10], [10, 40]], [[10, 40], [40, 10]]
    with refused("a and for b disagree on the total: 100 and 110"):
        cf.rake([[1, 2], [3, 4]], [[40, 60], [50, 60]], backend=backend)
    with refused("a, b conflict.*zeros of the seed"):
        cf.rake([[1, 0], [1, 1]], [[60, 40], [50, 50]], backend=backend)
    with refused("a × b, b × c, a × c conflict"):
        cf.rake(np.ones((2, 2, 2)), {("a", "b"): same, ("b", "c"): same, ("a", "c"): crossed}, backend=backend)
    with refused(r"cannot be met at \(a=1\)"):
        cf.rake([[0, 0], [1, 1]], [[50, 50], [50, 50]], backend=backend)


def test_targets_are_matched_by_name_and_label(dumping, backend):
    seed = cf.Table.from_frame(dumping)
    turned = seed.margin("severity", "operation")
    for target in (
        turned,
        cf.Table(np.asfortranarray(turned.counts), turned.variables),
        dumping.groupby(["severity", "operation"], observed=True)["count"].sum().iloc[::-1],
        turned.to_frame().astype({"severity": str}),
    ):
        close(cf.rake(seed, [target, seed.margin("hospital")], backend=backend), seed)
    close(cf.rake(seed, {("severity", "operation"): turned.counts}, backend=backend), seed)
    totals = {"D": 4, "C": 3, "B": 2, "A": 1}
    close(cf.rake(seed, {"operation": totals}, backend=backend).margin("operation"), [1, 2, 3, 4])
    with refused("Label them alike"):
        cf.rake(seed, {"operation": {"A": 1, "E": 2}})


def test_compare_tests_only_nested_models(dumping):
    fits = [
        cf.loglinear(f, dumping)
        for f in ("~ operation + severity", UNIFORM, "~ operation + severity + operation:score(severity)")
    ]
    table = cf.compare(*fits, cf.loglinear("~ operation + severity + severity:score(operation)", dumping))
    close(table["statistic"].iloc[1:3], -np.diff([fit.deviance for fit in fits]))
    assert table["pvalue"].notna().tolist() == [False, True, True, False]
    close(cf.compare(fits[1], fits[0])["pvalue"].iloc[1], table["pvalue"].iloc[1])
    hierarchical = [
        cf.loglinear(f, dumping) for f in ("~ operation*severity + hospital", "~ operation + severity*hospital")
    ]
    assert cf.compare(*hierarchical)["pvalue"].isna().all()


def test_compare_puts_fits_on_common_ground(dumping):
    small, large = (
        cf.loglinear("~ operation + severity", dumping),
        cf.loglinear("~ operation*hospital + severity", dumping),
    )
    kept = cf.loglinear("~ operation + severity", dumping, variables=["hospital"])
    close(cf.compare(small, large).iloc[1], cf.compare(kept, large).iloc[1])
    for estimator in (cf.ordinal, cf.multinomial, cf.ml):
        small, large = estimator("severity ~ operation", dumping), estimator("severity ~ operation + hospital", dumping)
        kept = estimator("severity ~ operation", dumping, populations=["hospital"])
        table = cf.compare(small, large)
        close(table["deviance"], [kept.deviance, large.deviance], 1e-8)
        close(table[["statistic", "df"]].iloc[1], large.anova("lr").loc["hospital"].iloc[:2], 1e-8)


def test_compare_across_families(dumping):
    def tested(*fits):
        return bool(cf.compare(*fits)["pvalue"].notna().iloc[1])

    trend, both = "severity ~ score(operation)", "severity ~ score(operation) + hospital"
    assert tested(cf.ordinal(trend, dumping, family="adjacent"), cf.multinomial(both, dumping))
    assert tested(cf.ordinal(trend, dumping), cf.ordinal(trend, dumping, nonparallel=True))
    assert tested(cf.ordinal(trend, dumping, link="probit"), cf.multinomial("severity ~ operation", dumping))
    assert not tested(cf.ordinal(trend, dumping), cf.multinomial(both, dumping))
    assert not tested(cf.ordinal(trend, dumping, link="probit"), cf.ordinal(both, dumping))
    assert not tested(cf.ordinal(trend, dumping), cf.ordinal("severity ~ hospital", dumping))
    assert not tested(cf.ml(trend, dumping, response="means"), cf.ml(both, dumping, response="marginals"))


def test_compare_with_rc():
    counts = cf.Table.from_frame(cf.datasets.load("occupation_aptitude"), ["aptitude", "education"]).counts
    none, one, two = (
        cf.loglinear("~ a + b", counts),
        *(cf.rc(f"~ a + b + mult(a, b, rank={k})", counts) for k in (1, 2)),
    )
    table = cf.compare(none, one, two)
    assert table["pvalue"].iloc[1] == one.independence_test().pvalue
    assert [fit.df_resid for fit in (none, one, two)] == table["df_resid"].tolist() == [12, 6, 2]
    assert table[["statistic", "pvalue"]].iloc[2].isna().tolist() == [False, True]


def test_compare_weighted_least_squares(dumping):
    small, large = (
        cf.wls(f"severity ~ {x}", dumping, populations=["hospital", "operation"])
        for x in ("hospital", "hospital + operation")
    )
    close(cf.compare(small, large).iloc[1, -3:], large.anova().loc["operation"])
    with refused("`populations`"):
        cf.compare(cf.wls("severity ~ hospital", dumping), large)


def test_compare_refuses_different_data(dumping):
    other = dumping.assign(count=np.roll(dumping["count"], 3))  # the same totals of severity
    for estimator, formula in (
        (cf.loglinear, UNIFORM),
        (cf.ordinal, "severity ~ operation"),
        (cf.ml, "severity ~ operation"),
    ):
        with refused("different data"):
            cf.compare(estimator(formula, dumping), estimator(formula, other))
    with refused("no common likelihood"):
        cf.compare(cf.loglinear(UNIFORM, dumping), cf.ordinal("y ~ x", cells(TABLE_O)))


@pytest.mark.parametrize("criterion", ["aic", "bic", "g2"])
def test_select(criterion, backend):
    data = cf.datasets.load("admissions")
    pairs = ["department*sex", "department*admitted", "sex*admitted"]
    models = [" + ".join(("department + sex + admitted", *some)) for k in range(4) for some in combinations(pairs, k)]
    fits = [cf.loglinear("~ " + model, data) for model in (*models, "department*sex*admitted")]
    assert all(fit.gof.pvalue < 0.05 for fit in fits[:-1])
    expected = fits[-1] if criterion == "g2" else min(fits, key=lambda fit: getattr(fit, criterion))
    for start in ("~ department * sex * admitted", "~ department * (sex + admitted)"):
        chosen = cf.select(cf.loglinear(start, data, backend=backend), criterion=criterion)
        close([chosen.deviance, chosen.df_resid], [expected.deviance, expected.df_resid])
        assert chosen.backend == backend
    data = cf.datasets.load("abortion")
    first = cf.loglinear("~ religion * year * attitude", data, backend=backend)
    kept = cf.select(first, criterion=criterion, keep="year:religion", direction="backward")
    assert kept.anova().index[3:].tolist() == ["religion:year", "religion:attitude"]
    assert "- religion:year:attitude" in kept.summary()
    with refused("hierarchical"):
        cf.select(cf.loglinear("~ religion + score(year)", data))
