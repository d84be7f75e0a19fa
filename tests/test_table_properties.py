"""What must hold of the tests and measures on any table, with any options, and from any engine."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import BACKENDS, close, share_answered, subjects
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import catfit as cf
from catfit import _core

pytestmark = pytest.mark.filterwarnings("ignore::catfit.CatfitWarning")

# Each with the most rows or columns, and the most strata, that it takes.
TOOLS = {
    "pearson": (cf.independence, 4, 0),
    "fisher": (partial(cf.independence, method="fisher"), 3, 0),
    "exact lr": (partial(cf.independence, method="lr", exact=True), 3, 0),
    "general": (cf.cmh, 3, 4),
    "row means": (partial(cf.cmh, alternative="row_means", scores="modridit"), 3, 4),
    "correlation": (partial(cf.cmh, alternative="correlation"), 3, 4),
    "exact cmh": (partial(cf.cmh, exact=True), 2, 4),
    "risks": (cf.risks, 2, 4),
    "exact risks": (partial(cf.risks, method="exact"), 2, 3),
    "breslow_day": (cf.breslow_day, 2, 4),
    "measures": (cf.measures, 3, 2),
}


def tables(name, counts=(0, 0, 1, 2, 3, 5)):
    _, levels, strata = TOOLS[name]
    shapes = st.tuples(st.integers(2, levels), st.integers(2, levels), *[st.integers(1, strata)] * bool(strata))
    return arrays(float, shapes, elements=st.sampled_from(counts), fill=st.nothing())


def numbers(result):
    if isinstance(result, cf.Test):
        return np.array([result.statistic, result.df, result.pvalue])
    return np.r_[result, result.bse**2] if isinstance(result, cf.Estimates) else result.iloc[:, :3].to_numpy()


def outcome(name, data, **options):
    return numbers(TOOLS[name][0](data, **options))


@pytest.mark.parametrize("name", TOOLS)
@given(st.data())
def test_the_back_ends_agree(name, data):
    n = data.draw(tables(name))
    close(*(outcome(name, n, backend=backend) for backend in BACKENDS), 1e-7, equal_nan=True)


@pytest.mark.parametrize("name", TOOLS)
def test_the_form_of_the_data_does_not_matter(name):
    _, levels, strata = TOOLS[name]
    n = np.random.default_rng(0).integers(1, 5, (levels, levels, *[strata] * bool(strata))).astype(float)
    before, expected, frame = n.copy(), outcome(name, n), cf.Table(n).to_frame().astype({"count": int})
    assert np.isfinite(expected).mean() > 1 / 2
    rows = subjects(frame).sample(frac=1, random_state=0)
    strided = np.repeat(n, 2, axis=0)[::2]
    for data in (np.asfortranarray(n), strided, n.astype(np.uint8), n.tolist(), cf.Table(n), frame, rows):
        close(outcome(name, data), expected, equal_nan=True)
    extra = rows.iloc[:, ::-1].assign(id=np.arange(len(rows)) % 3)
    close(outcome(name, extra, variables=list(rows)), expected, equal_nan=True)
    close(outcome(name, frame.rename(columns={"count": "n"}), count="n"), expected, equal_nan=True)
    if strata:
        named = rows.iloc[:, ::-1].astype(int).rename(index=str)
        close(outcome(name, named, between=["a", "b"]), expected, equal_nan=True)
    else:
        close(outcome(name, pd.crosstab(rows["a"], rows["b"])), expected)
    gaps = pd.concat([rows, rows.iloc[:2].assign(b=np.nan).astype(rows.dtypes)])
    close(outcome(name, gaps), expected, equal_nan=True)
    with pytest.raises(cf.CatfitError, match="missing"):
        outcome(name, gaps, missing="raise")
    assert n.flags.writeable
    assert np.array_equal(n, before)


@pytest.mark.parametrize(
    "name", ["pearson", "fisher", "exact lr", "general", "correlation", "exact cmh", "breslow_day"]
)
@given(st.data())
def test_a_test_ignores_which_way_round_the_table_is(name, data):
    n = data.draw(tables(name, (0, 1, 2, 5, 17)))
    for turned in (n.swapaxes(0, 1), n[::-1], np.flip(n)):
        close(outcome(name, turned), outcome(name, n))


@given(tables("risks", (0, 1, 4, 30)), st.sampled_from([None, "wald", "exact"]))
def test_exchanging_the_rows_inverts_the_risks(n, method):
    found, turned = (outcome("risks", table, method=method) for table in (n, n[::-1]))
    with np.errstate(divide="ignore"):
        close(np.r_[-turned[:1], 1 / turned[1:]][:, [0, 2, 1]], found, 1e-8, equal_nan=True)
    assert not np.any((found[:, 1] > found[:, 0] + 1e-12) | (found[:, 0] > found[:, 2] + 1e-12))


@given(tables("measures"), st.sampled_from([1e-3, 7, 1e90]))
def test_measures_ignore_the_total_and_turn_with_the_order(n, k):
    found, scaled, turned = (cf.measures(table) for table in (n, n * k, n[::-1]))
    close([scaled.values, scaled.bse**2 * k], [found.values, found.bse**2], equal_nan=True)
    close(turned, found.values * np.tile([-1] * 6 + [1] * 2, n.shape[2]), equal_nan=True)
    assert not np.any(np.abs(found) > 1 + 1e-12)


ODD = st.sampled_from([None, True, "", "a", -1, 0.5, np.nan, ["a"], ["b", "a"], ["a", "a"], {}, {"a": [1, 1]}, [[1]]])
OPTIONS = {
    cf.independence: {
        "method": ["fisher", "lr"],
        "exact": [True],
        "simulate": [7],
        "seed": [1],
        "alternative": ["less"],
    },
    cf.cmh: {"alternative": ["row_means", "correlation"], "scores": ["ridit", {"b": [0, 1e300]}], "exact": [True]},
    cf.risks: {"event": [1, "2"], "method": ["score", "wald", "exact"], "alpha": [1e-99, 0.999], "between": ["ba"]},
    cf.breslow_day: {"tarone": [False], "between": [["c", "a"]], "variables": [["a", "b"]]},
    cf.measures: {"names": ["lambda", ["tau_c", "pearson"]], "between": [["b", "a"]]},
}


@pytest.mark.parametrize("tool", OPTIONS, ids=lambda tool: tool.__name__)
def test_any_counts_and_options_give_a_result_or_a_refusal(tool):
    """NumPy's warnings fail this test."""

    def check(n, options, odd, backend):
        with cf.limits(exact=10**6, reference=10**5):
            result = tool(n[..., 0] if tool is cf.independence else n, backend=backend, **(options | odd))
        if isinstance(result, cf.Test):
            assert 0 <= result.pvalue <= 1
            assert 0 <= result.statistic < np.inf
        else:
            assert len(numbers(result))

    shapes = st.tuples(*[st.sampled_from([2, 2, 2, 1, 3])] * 3)
    counts = st.sampled_from([(0, 1, 2, 9), (0, 1, 3, 1e5, 1e14), (0, 1e-30, 0.5, 3, 1e40)]).flatmap(
        lambda values: arrays(float, shapes, elements=st.sampled_from(values), fill=st.nothing())
    )
    options = st.fixed_dictionaries({}, optional={k: st.sampled_from(values) for k, values in OPTIONS[tool].items()})
    odd = st.just({}) | st.dictionaries(st.sampled_from(list(OPTIONS[tool])), ODD, max_size=1)
    assert share_answered(check, counts, options, odd, st.sampled_from(BACKENDS), often=3) > 0.05


ONES = np.ones((2, 2))


@pytest.mark.parametrize(
    "call",
    [
        lambda: _core.FixedMargins(ONES / 2, "lr", 1e9),
        lambda: _core.FixedMargins(ONES * [1, 0], "lr", 1e9),
        lambda: _core.FixedMargins(ONES * 1e16, "lr", 1e9),
        lambda: _core.FixedMargins(np.ones((2, 3)), "lr", 1e9).fourfold_pvalue(0),
        lambda: _core.Network(ONES, "lr", 1e9).pvalue(2),
        lambda: _core.Network(ONES * [[2], [1]], "lr", 1e9).pvalue(1),
        lambda: _core.Budget(1e9).tilted_mean(ONES, 1),
        lambda: _core.strata_sums(np.ones((2, 2, 2)), None, np.ones(3)),
        lambda: _core.strata_sums(np.ones((2, 2, 2)), "rank", None),
        lambda: _core.fourfold_sums(ONES, 1),
        lambda: _core.lower_score_limit(0, 0, 0, 1, 1, 4),
        lambda: _core.association(ONES[None], np.ones(2), np.ones(3), 2),
    ],
)
def test_bad_arguments_stop_at_the_kernels_boundary(call):
    with pytest.raises(ValueError, match="bad arguments"):
        call()
