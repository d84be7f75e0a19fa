"""The expected labels in another order are matched, some of them are refused, and none go by position."""

import numpy as np
import pandas as pd
import pytest
from helpers import TABLE_O, close, refused
from shape_helpers import CELLS, GRADES, PAIRED, SQUARE, square

import catfit as cf
from catfit.responses import kappa, linear, log, shift

VALUES = pd.Series({"p": 0.2, "q": 0.3, "r": 0.5})
E = cf.Estimates(VALUES, 0.01 * np.eye(3))
SOME = "not those expected"


def test_the_weights_of_kappa(backend):
    def fit(weights, data=None):
        data = square(GRADES) if data is None else data
        return cf.wls("a + b ~ 1", data, response=kappa(weights), backend=backend).params

    W = pd.DataFrame(1 - np.abs(np.subtract.outer(range(3), range(3))) / 2, GRADES, GRADES)
    for weights in (W.sort_index().sort_index(axis=1), W.sort_index(), pd.DataFrame(W.to_numpy()), W.add_prefix("x")):
        close(fit(weights), 0.576108, 1e-6)
    close(fit(W, square(GRADES).astype({"a": str, "b": str})), 0.576108, 1e-6)
    skew = W.where(np.tri(3, dtype=bool), 0).rename_axis(index="a", columns="b")
    close(fit(skew.T), fit(skew.to_numpy()))
    with refused("lacks 'mid' and has the unknown 'medium'"):
        fit(W.rename(index={"mid": "medium"}))


@pytest.mark.parametrize("estimator", [cf.wls, cf.ml])
def test_linear(estimator, backend):
    def fit(A):
        return estimator("y ~ 1", CELLS.head(3), response=linear(A), backend=backend).params

    scores = pd.Series({"high": 5, "low": 0, "mid": 1})
    close([fit(scores), fit(scores.to_frame().T)], [[1], [1]])
    close([fit(scores.reset_index(drop=True)), fit(scores.set_axis(list("abc")))], [[3], [3]])
    for some in (scores.rename({"mid": "medium"}), scores.head(2), scores.set_axis(["low", "low", "mid"])):
        with refused(SOME):
            fit(some)
    counts = pd.DataFrame(TABLE_O[:1], columns=GRADES)
    close(estimator([[1]], counts, response=linear(scores), backend=backend).params, 1)


def test_linear_of_joint_cells_and_across_populations(backend):
    cells = cf.Table(SQUARE, {"a": GRADES, "b": GRADES})
    weights = pd.DataFrame(np.arange(9).reshape(3, 3) ** 2, *(pd.Index(GRADES, name=name) for name in "ab"))
    by_cell = weights.stack().sort_index()
    for model, options in (("a + b ~ 1", {}), ("b ~ function", {"populations": ["a"]})):
        expected = cf.wls(model, cells, response=linear(weights.to_numpy().ravel()), **options).params
        for A in (
            by_cell,
            by_cell.swaplevel(),
            by_cell.rename_axis([None, None]),
            by_cell.set_axis(by_cell.index.map(",".join)),
        ):
            close(cf.wls(model, cells, response=linear(A), backend=backend, **options).params, expected)
    trend = linear(pd.Series({"high": 1, "low": -1, "mid": 0})) @ cf.responses.means
    close(cf.wls("b ~ 1", cells, populations=["a"], response=trend).params, 110 / 41 - 41 / 29)


def test_a_stage_is_matched_to_the_stage_before_it():
    A = pd.DataFrame([[1, 0, 0], [0, 1, 1]], ["first", "rest"], list("pqr"))
    close(E.transform(linear(pd.Series({"rest": 1, "first": -1})) @ log @ linear(A.iloc[:, ::-1])), np.log(4))
    difference = linear(pd.Series({"second": 1, "first": -1})) @ cf.responses.marginals
    close(cf.wls("first + second ~ 1", PAIRED, response=difference).params, -7 / 46)
    centred = shift(pd.Series({"mid": -10 / 35, "low": -20 / 35})) @ cf.responses.marginals
    close(cf.wls("y ~ 1", CELLS.head(3), response=centred).params, [0, 0])


def test_transform(backend):
    for constant in (-VALUES.iloc[::-1], -VALUES.iloc[::-1].to_frame(), -VALUES.reset_index(drop=True)):
        close(E.transform(shift(constant), backend=backend), [0, 0, 0])
    close(E.transform(linear(pd.Series({"r": 1, "p": 0, "q": 0})), backend=backend), 0.5)
    probabilities = cf.proportions("y ~ x", CELLS).estimates
    close(probabilities.transform(linear(pd.Series({"high": 1, "low": 0, "mid": 0}))), np.array([5, 9, 18]) / 35)
    with refused("lacks 'p', 'q'"):
        E.transform(shift(VALUES.tail(1)))


def test_the_right_side_of_a_hypothesis():
    turned, C = VALUES.iloc[::-1], pd.DataFrame(np.eye(3), VALUES.index, VALUES.index)
    for hypothesis in (None, C, C.iloc[[1, 2, 0]], "p, q, r"):
        close(E.wald_test(hypothesis, turned).statistic, 0)
        with refused(SOME):
            E.wald_test(hypothesis, turned.rename({"q": "z"}))
    close(E.wald_test(None, turned.reset_index(drop=True)).statistic, 18)
    fit = cf.ordinal("y ~ x", CELLS)
    close(fit.wald_test(None, fit.params.iloc[::-1]).statistic, 0)
    functions = cf.wls("y ~ x", CELLS).functions
    close(functions.wald_test(None, functions.values.swaplevel().iloc[::-1]).statistic, 0)


def test_the_design_of_a_second_stage(backend):
    X = pd.DataFrame({"one": 1, "x": [2, 1, 0]}, list("rqp"))
    close([E.fit(design, backend=backend).params["x"] for design in (X, X.reset_index(drop=True))], [0.15, -0.15])
    with refused(SOME):
        E.fit(X.rename({"q": "z"}))
    first = cf.wls("y ~ C(x)", CELLS, response="means").functions
    close(first.fit(X.set_axis([2, 1, 0]), backend=backend).params, first.fit("~ x").params)
    fit = E.fit(X)
    close(fit.predict(X.iloc[:, ::-1]), fit.predict().values.iloc[::-1])
    with refused(SOME):
        fit.predict(X.rename(columns={"x": "z"}))


def test_the_design_of_a_log_linear_model(backend):
    data = square().astype({"a": int, "b": int}).set_index(["a", "b"], drop=False)
    X = pd.get_dummies(data[["a", "b", "same"]], columns=["a", "b"], dtype=float).drop(columns="b_1")
    X = X.sort_values("same", kind="stable")
    for counts in (cf.Table(SQUARE), SQUARE, data["count"], data["count"].unstack().T):
        for design in (X, X.swaplevel()):
            close(cf.loglinear(design, counts, backend=backend).deviance, 6.548106, 1e-6)
    close(cf.loglinear(X.reset_index(drop=True), cf.Table(SQUARE), backend=backend).deviance, 36.40, 1e-3)
    with refused(SOME):
        cf.loglinear(X.rename({3: 4}), cf.Table(SQUARE))
    rows = pd.DataFrame({"one": 1, "x": range(9), "n": np.ravel(SQUARE)}).iloc[3:]
    expected = cf.loglinear(rows[["one", "x"]].to_numpy(), rows["n"].to_numpy()).params
    for own in (rows, rows.sort_values("n")):
        for counts in (own["n"], own["n"].to_numpy()):
            close(cf.loglinear(own[["one", "x"]], counts, backend=backend).params, expected)


@pytest.mark.parametrize("estimator", [cf.wls, cf.ml, cf.multinomial])
def test_labelled_counts_with_a_design_matrix(estimator):
    counts, X = pd.DataFrame(TABLE_O, list("pqr"), GRADES), pd.DataFrame({"one": 1, "x": range(3)}, list("pqr"))
    fit = estimator(X, counts)
    close(fit.refit(counts.iloc[::-1, ::-1]).params, fit.params)
    with refused("different orders"):
        estimator(X.iloc[::-1], counts)
    with refused(SOME):
        estimator(X.rename({"q": "z"}), counts)


def test_a_design_with_a_row_for_each_function():
    counts = pd.DataFrame(TABLE_O, list("pqr"), GRADES)
    X = pd.DataFrame({"one": 1, "x": np.repeat(range(3), 2)}, pd.MultiIndex.from_product([list("pqr"), [1, 2]]))
    close(cf.wls(X, counts).params, cf.wls(X.to_numpy(), TABLE_O).params)
    for turned in (X.iloc[::-1], X.sort_index(level=1)):
        with refused("the design"):
            cf.wls(turned, counts)


def test_other_labelled_arguments():
    close(cf.wls("y ~ 1", CELLS.head(3), response=cf.responses.means(pd.Series([0, 1, 5]))).params, 1)
    cov = pd.DataFrame(np.diag([1, 4, 9]), VALUES.index, VALUES.index)
    close(cf.Estimates(VALUES, cov.iloc[::-1]).bse, [1, 2, 3])
    close(cf.Estimates(VALUES.to_numpy(), cov.iloc[:, ::-1]).bse, [1, 2, 3])
    with refused(SOME):
        cf.Estimates(VALUES, cov.rename({"q": "z"}))
    doses = pd.DataFrame({"dose": [2, 1, 0]}, list("rqp"))
    assert cf.Estimates(VALUES, cov, doses).labels["dose"].tolist() == [0, 1, 2]
    for times in (pd.Series({"second": 2, "first": 1}), {"second": 2, "first": 1}):
        fit = cf.wls("first + second ~ time", PAIRED, response="marginals", repeated={"time": times})
        close(fit.params["time"], -7 / 46)


def test_a_labelled_table_keeps_its_labels():
    crosstab = pd.DataFrame(SQUARE, *(pd.Index(GRADES, name=name) for name in "ab"))
    close(cf.Table(crosstab.sort_index(), {"a": GRADES, "b": GRADES}), SQUARE)
    close(cf.Table(crosstab, {"b": GRADES, "a": GRADES}), np.transpose(SQUARE))
    close(cf.Table(crosstab, ["b", "a"]), np.transpose(SQUARE))
    close(cf.Table(crosstab, {"p": ["low", "medium", "top"], "q": [1, 2, 3]}), SQUARE)
    seed = cf.Table(np.ones((3, 3)), {"a": GRADES, "b": GRADES})
    close(cf.rake(seed, {("a", "b"): crosstab.T.stack()}), SQUARE)
