import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import TABLE_O, cells, close, refused, subjects, warned

import catfit as cf


def test_a_table_is_an_immutable_copy():
    given = np.array([[1.0, 2], [3, 4]])
    table = cf.Table(given, {"a": ["x", "y"], "b": [0, 1]})
    given[0, 0] = 9
    for copy in (table, pickle.loads(pickle.dumps(table))):
        copy.variables["a"].append("z")
        assert (copy.counts.tolist(), copy.variables) == ([[1, 2], [3, 4]], {"a": ["x", "y"], "b": [0, 1]})
        with pytest.raises(ValueError, match="read-only"):
            copy.counts[0, 0] = 9
        with pytest.raises(AttributeError):
            copy.counts = given


def test_margins_and_round_trip():
    table = cf.Table.from_frame(cf.datasets.load("health_concerns"), structural_zeros="blank")
    assert table.margin("sex", "concern").counts[0].tolist() == [6, 0, 49, 77]
    assert table.margin("sex", "concern").structural_zeros.sum() == 1
    again = cf.Table.from_frame(table.to_frame(), structural_zeros="blank")
    assert again.variables == table.variables
    assert (again.structural_zeros == table.structural_zeros).all()
    close(again, table)


@pytest.mark.parametrize(
    "declared",
    ["diagonal", np.eye(2, dtype=bool), [("x", "x"), ("y", "y")], [{"a": "x", "b": "x"}, {"a": "y", "b": "y"}]],
)
def test_ways_to_declare_structural_zeros(declared):
    table = cf.Table([[np.nan, 2], [3, 0]], {"a": ["x", "y"], "b": ["x", "y"]}, structural_zeros=declared)
    assert table.structural_zeros.tolist() == [[True, False], [False, True]]


def test_the_diagonal_goes_by_label():
    table = cf.Table(np.ones((2, 2)), {"a": ["x", "y"], "b": ["y", "z"]}, structural_zeros="diagonal")
    assert table.structural_zeros.tolist() == [[False, False], [True, False]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1, -1]], {"dose": ["high"], "outcome": ["better", "worse"]}), "dose='high', outcome='worse'.*-1"),
        (([[1, np.inf]],), "finite"),
        (([[1, np.nan]],), 'structural_zeros="blank"'),
        ((np.ma.masked_equal([[1, 2]], 2),), "missing"),
        (([[1, 2], [3]],), "rectangular"),
        (([["1", "2"]],), "real numbers"),
        (([[1, 2]], ["a"]), "2 axes"),
        (([[1, 2]], ["a", "a"]), "only once"),
        (([1, 2], {"a": [1, "1"]}), "two levels"),
        (([1, 2], {"a": [1]}), "lists 1 levels"),
        (([],), "no table"),
    ],
)
def test_bad_tables(arguments, message):
    with refused(message):
        cf.Table(*arguments)


def test_cells_add_up_and_absent_ones_are_zero():
    frame = pd.DataFrame({"a": list("yxy"), "b": [2, 10, 2], "n": [1, 2.5, 4]})
    table = cf.Table.from_frame(frame, count="n")
    assert (table.variables, table.counts.tolist()) == ({"a": ["x", "y"], "b": [2, 10]}, [[0, 2.5], [5, 0]])


@pytest.mark.parametrize("levels", [127, 128, 129, 300])
def test_cell_numbers_do_not_overflow(levels):
    frame = pd.DataFrame({"one": "x", "a": pd.Categorical(np.arange(levels)), "b": pd.Categorical(np.arange(levels))})
    close(cf.Table.from_frame(frame).counts[0], np.eye(levels))
    close(cf.Table.from_frame(frame[["one", "a"]]).counts, np.ones((1, levels)))


def test_the_count_column_is_guessed_with_care(dumping):
    assert cf.Table.from_frame(dumping.rename(columns={"count": "FREQ"})).counts.sum() == 417
    assert cf.Table.from_frame(dumping, ["severity"], count=False).counts.sum() == 48
    with warned("count='n'"):
        cf.wls("severity ~ operation", dumping.rename(columns={"count": "n"}))
    with warned("other columns repeat"):
        cf.Table.from_frame(subjects(dumping).assign(count=2))
    with warned("not numeric"):
        cf.Table.from_frame(dumping.astype({"count": str}), ["severity"])
    with refused("Choose with count="):
        cf.Table.from_frame(dumping.assign(freq=1))
    with refused("holds text, such as 'many'"):
        cf.Table.from_frame(dumping.assign(n="many"), ["severity"], count="n")
    assert cf.wls("severity ~ operation", subjects(dumping).assign(id=range(417))).nobs == 417


def test_a_blank_count_must_be_declared():
    with refused("active='R', passive='R'.*structural_zeros"):
        cf.loglinear("~ active + passive", cf.datasets.load("monkeys"))
    with refused("does not cover"):
        cf.loglinear("~ active + passive", cf.datasets.load("monkeys"), structural_zeros=[("R", "R")])


@pytest.mark.parametrize("dtype", [object, "string", "category", "string[pyarrow]"])
def test_an_undeclared_order_is_refused_where_it_matters(dtype):
    frame = cells(TABLE_O).astype({"y": object}).astype({"y": dtype})
    crosstab = pd.crosstab(frame["x"], frame["y"], frame["count"], aggfunc="sum")
    for analysis in (
        lambda: cf.ordinal("y ~ x", frame),
        lambda: cf.ordinal("y ~ x", cf.Table.from_frame(frame).to_frame()),
        lambda: cf.wls("y ~ x", frame, response="means"),
        lambda: cf.wls("y ~ x", frame, response="cumulative_logits"),
        lambda: cf.loglinear("~ x + y + x:score(y)", cf.Table.from_frame(frame)),
        lambda: cf.odds_ratios(crosstab),
    ):
        with refused("levels={'y'"):
            analysis()
    declared = cf.ordinal("y ~ x", frame, levels={"y": ["low", "mid", "high"]})
    close(declared.params, cf.ordinal("y ~ x", cells(TABLE_O)).params)
    assert cf.multinomial("y ~ x", frame).converged


def test_levels_must_cover_the_data(dumping):
    for data in (dumping, cf.Table.from_frame(dumping)):
        with refused("'moderate'.*Add it"):
            cf.wls("severity ~ 1", data, levels={"severity": ["none", "slight"]})
        with refused("Did you mean 'severity'"):
            cf.wls("severity ~ 1", data, levels={"severty": []})


def test_rows_are_dropped_by_position():
    whole = subjects(cells(TABLE_O))
    both = pd.concat([whole, whole.assign(x=whole["x"].mask(whole.index < 3))])
    with warned("3 of 210 subjects lack x"):
        fit = cf.ordinal("y ~ x", both)
    close(fit.params, cf.ordinal("y ~ x", both.dropna()).params)
    assert "3 dropped" in fit.summary()
    with refused("x=nan"):
        cf.ordinal("y ~ x", both, missing="raise")


def test_a_level_seen_only_in_dropped_rows_goes_with_them():
    frame = pd.DataFrame({"a": ["x", "y", "z"], "b": [1, 2, None]})
    with warned("1 of 3"):
        assert cf.Table.from_frame(frame).variables == {"a": ["x", "y"], "b": [1, 2]}


def test_cross_tabulations_and_wide_frames_are_told_apart():
    counts = [[20, 4], [9, 15]]
    for table in (pd.DataFrame(counts), pd.DataFrame(counts, ["treated", "placebo"], ["no", "yes"])):
        close(cf.odds_ratios(table), cf.odds_ratios(counts))
    wide = (subjects(cf.datasets.load("drugs")) == "favourable").astype(int).rename_axis(index="id", columns="drug")
    close(cf.cochran_q(wide).statistic, 144 / 17)
    assert cf.wls("a + b ~ 1", wide).nobs == cf.loglinear("~ a + c", wide).nobs == 46


def test_a_crosstab_with_totals_is_refused(dumping):
    people = subjects(dumping)
    with refused("totals"):
        cf.odds_ratios(pd.crosstab(people["operation"], people["severity"], margins=True, margins_name="Sum"))


def test_a_fit_does_not_follow_later_changes_to_its_input():
    frame, X, counts = cells(TABLE_O).astype({"x": float}), np.c_[np.ones(3), range(3)], np.array(TABLE_O, dtype=float)
    fits = [cf.ordinal("y ~ x", frame), cf.wls(X, counts), cf.loglinear("~ a + b", counts)]
    expected = [np.asarray(pickle.loads(pickle.dumps(fit)).residuals()) for fit in fits]
    frame.loc[:, "x"], X[:], counts[:] = 0.0, 0, 1
    for fit, residuals in zip(fits, expected):
        params = fit.params
        params.iloc[0] = 99
        assert fit.params.iloc[0] != 99
        close(fit.residuals(), residuals)
        with pytest.raises(AttributeError):
            fit.nobs = 0
