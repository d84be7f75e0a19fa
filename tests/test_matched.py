import numpy as np
import pandas as pd
import pytest
from helpers import close, refused, subjects

import catfit as cf

METHODS = ["bhapkar", "stuart-maxwell", "ml", "conditional"]


@pytest.mark.parametrize(("method", "statistic"), list(zip(METHODS, [11.975720, 11.956570, 11.9872, 11.9784])))
def test_vision(method, statistic, vision, backend):
    test = cf.marginal_homogeneity(vision, method, backend=backend)
    assert (test.statistic, test.df) == (pytest.approx(statistic, abs=5e-5), 3)


def test_counts_are_not_changed(backend):
    counts = np.array([[20.0, 4], [0, 15]])
    test = cf.marginal_homogeneity(counts, "stuart-maxwell", backend=backend)
    close([test.statistic, test.pvalue], [4, 0.045500], 1e-6)
    assert counts[1, 0] == 0
    for method in ("ml", "conditional"):
        close(cf.marginal_homogeneity(counts, method, backend=backend).statistic, 8 * np.log(2))


@pytest.mark.parametrize("last", [10, 0])
def test_a_level_in_perfect_agreement_or_empty(last, backend):
    tests = [cf.marginal_homogeneity([[20, 9, 0], [2, 15, 0], [0, 0, last]], m, backend=backend) for m in METHODS]
    close([test.statistic for test in tests[2:]], [2 * (9 * np.log(9 / 5.5) + 2 * np.log(2 / 5.5))] * 2, 1e-8)
    close([test.statistic for test in tests[:2]], [49 / (11 - 49 / (46 + last)), 4.454545], 1e-6)
    assert [test.df for test in tests] == [1] * 4
    assert cf.marginal_homogeneity([[10, 8, 1], [2, 10, 7], [7, 1, 10]], backend=backend).df == 2


def test_levels_are_aligned_by_label(backend):
    counts = [[10, 4, 1], [3, 12, 5], [2, 6, 9]]
    for data in (
        cf.Table(counts, {"x": list("abc"), "y": list("bcd")}),
        pd.DataFrame(counts, list("abc"), list("bcd")),
    ):
        bhapkar, score = (cf.marginal_homogeneity(data, m, backend=backend) for m in METHODS[:2])
        close([bhapkar.statistic, score.statistic, bhapkar.df], [88.648941, 32.774829, 3], 1e-7)
        assert bhapkar.pvalue == pytest.approx(4.27e-19, rel=1e-3, abs=0)


def test_three_responses(backend):
    drugs = cf.datasets.load("drugs")
    tests = {method: cf.marginal_homogeneity(drugs, method, backend=backend) for method in METHODS}
    assert {test.df for test in tests.values()} == {2}
    wald = cf.wls("a + b + c ~ 1", drugs, response="marginals", repeated={"drug": list("abc")}).gof.statistic
    close([tests["bhapkar"].statistic, tests["stuart-maxwell"].statistic], [wald, wald / (1 + wald / 46)])
    close(
        tests["ml"].statistic,
        cf.ml("a + b + c ~ 1", drugs, response="marginals", repeated={"drug": list("abc")}).deviance,
    )


def test_degenerate_and_bad_tables(backend):
    assert cf.marginal_homogeneity(np.eye(3), backend=backend) == cf.Test(0, 0, 1)
    with refused("stuart-maxwell"):
        cf.marginal_homogeneity([[0, 5], [0, 0]], backend=backend)
    with refused("not square"):
        cf.marginal_homogeneity(np.ones((2, 3)))
    with refused("shares no level"):
        cf.marginal_homogeneity(cf.datasets.load("colds"))


def test_cochran_q(backend):
    drugs = cf.datasets.load("drugs")
    for data in (drugs, subjects(drugs), subjects(drugs) == "favourable", cf.Table.from_frame(drugs).counts):
        close(cf.cochran_q(data, backend=backend).statistic, 144 / 17)
    close(cf.cochran_q([[20, 4], [0, 15]], backend=backend).statistic, 4)
    assert cf.cochran_q(np.eye(2), backend=backend).pvalue == 1
    with refused("same two levels"):
        cf.cochran_q(np.ones((3, 3)))
