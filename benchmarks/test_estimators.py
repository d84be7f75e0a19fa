"""Every estimator through its public call, at several sizes, including those of peers.py."""

from functools import partial

import cases
import numpy as np
import pytest
import regression
import tables
from workloads import (
    associated_table,
    many_populations,
    ordered_table,
    ordinal_records,
    rc_table,
    repeated_records,
    small_table,
    stratified_table,
)

import catfit as cf


@pytest.fixture
def run(benchmark, backend):
    def time(case, data, too_slow=False):
        if too_slow and backend == "reference":
            pytest.skip("too large for the dense reference")
        assert np.isfinite(benchmark(case, data, backend)).all()

    return time


@pytest.mark.parametrize("populations", [100, 1_000, 100_000])
def test_wls(run, shrink, populations):
    run(cases.wls, many_populations(shrink(populations, 30), 4, 20), populations > 1_000)


@pytest.mark.parametrize("occasions", [3, 6])
def test_ml(run, shrink, occasions):
    run(cases.ml, repeated_records(shrink(200_000, 2_000), 10, shrink(occasions, 2), 3))


@pytest.mark.parametrize("method", ["wls", "ml"])
@pytest.mark.parametrize("groups", [1, 30])
def test_proportions(run, shrink, method, groups):
    records = repeated_records(5_000 * shrink(groups, 1), shrink(groups, 1), 2, 3)
    records.loc[::5, "y1"] = np.nan
    run(lambda data, backend: cf.proportions("y0 + y1 ~ group", data, method=method, backend=backend).bse, records)


@pytest.mark.parametrize("shape", [(4, 4, 2), (6,) * 5, (8,) * 7, (2,) * 18], ids=str)
def test_loglinear(run, shrink, shape):
    run(cases.ipf, associated_table(shrink(shape, (3, 3, 2))), len(shape) > 6)


@pytest.mark.parametrize("axes", [4, 6])
def test_loglinear_errors(run, shrink, axes):
    run(cases.loglinear_errors, associated_table((6,) * shrink(axes, 3)))


@pytest.mark.parametrize("levels", [10, 40])
def test_rc(run, shrink, levels):
    run(cases.rc, rc_table(*[shrink(levels, 4)] * 2))


@pytest.mark.parametrize("case", [cases.ordinal, cases.multinomial], ids=lambda case: case.__name__)
@pytest.mark.parametrize("rows", [2_000, 20_000, 200_000])
def test_regression(run, shrink, case, rows):
    run(case, ordinal_records(shrink(rows, 500), 20, 5), rows > 20_000)


@pytest.mark.parametrize("rows", [10_000, 1_000_000])
def test_anota(run, shrink, rows):
    records = repeated_records(shrink(rows, 5_000), 3, shrink(30, 2), 3)
    formula = "group ~ " + " + ".join(records.columns[1:])
    run(lambda data, backend: cf.anota(formula, data, backend=backend).bse, records, rows > 10_000)


@pytest.mark.parametrize("replicates", [100, 10_000])
def test_bootstrap(run, shrink, replicates):
    run(
        lambda data, backend: cases.bootstrap(data, backend, shrink(replicates, 5)),
        associated_table((4, 4, 2)),
        replicates > 100,
    )


TOOLS = {
    "odds_ratios": lambda n, backend: cf.odds_ratios(n, backend=backend).bse,
    "rake": lambda n, backend: cf.rake(n, [n.sum(axis=0), n.sum(axis=1)], backend=backend).counts,
    "marginal_homogeneity": lambda n, backend: cf.marginal_homogeneity(n, "ml", backend=backend).pvalue,
    "cochran_q": lambda n, backend: cf.cochran_q(n.reshape([2] * int(np.log2(n.size))), backend=backend).pvalue,
}


@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.parametrize("levels", [4, 16])
def test_tools(run, shrink, tool, levels):
    run(TOOLS[tool], associated_table((shrink(levels, 4),) * 2) + 1)


@pytest.mark.parametrize("rows", [50_000, 5_000_000])
def test_table(benchmark, shrink, rows):
    rows = shrink(rows, 100)
    assert benchmark(cases.tabulate, repeated_records(rows, 20, 6, 3)).sum() == rows


TABLES = {
    "fisher": (tables.fisher, lambda k: small_table(3, 4, 10 * k)),
    "each_fisher": (tables.each_fisher, lambda k: stratified_table(2, 2, 20 * k, 200)),
    "simulated": (partial(tables.simulated, draws=20_000), lambda k: small_table(2 * k, 2 * k, 100 * k)),
    "cmh": (tables.general, lambda k: stratified_table(4, 5, 500 * k, 40)),
    "trial": (tables.trial, lambda k: stratified_table(2, 2, 500 * k, 60)),
    "measures": (tables.measures, lambda k: ordered_table(5 * k, 5 * k)),
}


@pytest.mark.filterwarnings("ignore::catfit.CatfitWarning")
@pytest.mark.parametrize("analysis", TABLES)
def test_tables_without_a_model(run, shrink, analysis):
    case, make = TABLES[analysis]
    run(case, make(shrink(4, 1)))


@pytest.mark.parametrize("name", ["binary", "firth", "binary_profile", "firth_profile", "average", "per_row"])
def test_binary(run, shrink, name):
    run(getattr(regression, name), ordinal_records(shrink(2_000, 200), shrink(20, 2), 2))


@pytest.mark.parametrize("name", ["ordinal_profile", "marginal_effects"])
def test_answers_of_five_levels(run, shrink, name):
    run(getattr(regression, name), ordinal_records(shrink(2_000, 200), shrink(20, 2), 5))
