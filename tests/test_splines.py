"""spline(x, df), and the derivatives of numeric factors."""

import numpy as np
import pandas as pd
import pytest
from helpers import TABLE_O, cells, close, refused, subjects, warned

import catfit as cf
from catfit._data.records import Records
from catfit._design.coding import splines
from catfit._design.factors import learn
from catfit._design.syntax import parse_sides
from catfit.results._fit import model_of

HUMP = cells([[18, 2], [11, 9], [6, 14], [5, 5], [27, 3]], ["no", "yes"])
X = np.array([0.3, 1, 1, 2.5, 4, 4.5, 7, 9, 9, 12, 20])
# predict(ns(X, df), c(-2, 3, 10, 25)) in R, column by column.
NS = {
    1: "-0.0936092675 0.1098891401 0.3947869106 1.0052821333",
    2: "-0.2320660393 0.2608527619 0.5664346151 0.0501155196 0.1298778686 -0.1392303874 -0.0762452133 1.3980887575",
    4: """0 0.2985684522 0.3213754871 0 0.3990009795 -0.2057623362 0.5080106183 -0.752703338 -0.9612296325 0.508631696
        0.1960150516 0.4496944053 0.5622286529 -0.2975015581 -0.025401157 1.3030089328""",
    6: """0 0.6910946197 0 0 0 0.1558441558 0 0 0 0 0.5529953917 0 0.7483244917 -0.0564397354 0.3724010305 -0.874015748
        -1.621369732 0.1222860934 0.1378315614 0.3937007874 0.8730452403 -0.065846358 -0.0632279836 1.4803149606""",
}


def rows(**columns):
    return Records({name: np.asarray(x, dtype=float) for name, x in columns.items()}, len(columns["x"]))


def factor(text, records):
    return learn(parse_sides(text)[1], records)


def knots(fit):
    return splines(model_of(fit).terms)[0].spline.knots


@pytest.mark.parametrize("df", NS)
@pytest.mark.parametrize("unit", [1, 1e-200, 1e200])
def test_the_basis_is_that_of_ns(df, unit):
    found = factor(f"spline(x, {df})", rows(x=X * unit)).columns(rows(x=np.array([-2, 3, 10, 25]) * unit))
    close(found.T.ravel(), NS[df].split())


@pytest.mark.parametrize("data", [HUMP, subjects(HUMP)])
def test_knots_are_over_subjects(data, backend):
    fit = cf.binary("y ~ spline(x, 3)", data, backend=backend)
    close(knots(fit), [0, 1, 3, 4])
    assert list(fit.params.index[1:]) == [f"spline(x, 3)[{j}]" for j in (1, 2, 3)]
    close(fit.params, [-2.228024, 2.901626, 3.347109, -1.834782], 1e-6)
    close([float(fit.predict({"x": x})) for x in (2.5, 6)], [0.658415, 0.000566], 1e-6)
    with refused(r"knots of spline\(x, 4\) coincide at 4.*df=3"):
        cf.binary("y ~ spline(x, 4)", data)


def test_trials_count_as_subjects():
    data = pd.DataFrame({"x": range(5), "y": [2, 9, 14, 5, 3], "n": [20, 20, 20, 10, 30]})
    close(knots(cf.binary("y ~ spline(x, 3)", data, trials="n")), [0, 1, 3, 4])


@pytest.mark.parametrize("estimator", [cf.wls, cf.ml, cf.ordinal, cf.multinomial])
def test_knots_stay_in_refits(estimator):
    fit = estimator("y ~ spline(x, df=3)", cells([[9, 9, 2], [5, 6, 9], [3, 3, 14], [3, 2, 5], [20, 7, 3]]))
    close(knots(fit), [0, 1, 3, 4])
    close(knots(fit.refit([[900, 9, 2], [5, 6, 9], [3, 3, 14], [3, 2, 5], [20, 7, 3]])), [0, 1, 3, 4])


def test_knots_stay_when_a_refit_loses_a_population():
    fit = cf.ml("y ~ spline(x, 3)", HUMP)
    close(knots(fit.refit([[900, 9], [5, 6], [0, 0], [3, 2], [20, 7]])), [0, 1, 3, 4])


def test_a_subject_counts_once_however_many_functions_it_has():
    data = cells([[1, 1, 1]] * 4)
    for model in ("y ~ spline(x, 3)", "y ~ function * spline(x, 3)"):
        close(knots(cf.wls(model, data)), np.quantile(data.x, [0, 1 / 3, 2 / 3, 1]))


def test_dropped_subjects_and_empty_rows_have_no_say():
    extra = pd.DataFrame({"x": [9, 50], "y": [None, "no"], "count": [80, 0]}).astype({"y": HUMP.y.dtype})
    with warned("missing"):
        close(knots(cf.multinomial("y ~ spline(x, 3)", pd.concat([HUMP, extra]))), [0, 1, 3, 4])


def test_fractional_counts_take_the_least_value_that_reaches_the_share():
    data = cells(np.full((6, 2), 0.05), ["no", "yes"])
    close(knots(cf.multinomial("y ~ spline(x, 3)", data)), [0, 1, 3, 5])


def test_cells_and_estimates_count_once():
    data = cells(np.arange(1, 19).reshape(6, 3) ** 2).assign(x=lambda d: d.x**2)
    thirds = [0, 1 / 3, 2 / 3, 1]
    close(knots(cf.loglinear("~ y + spline(x, 3)", data)), np.quantile(data.x, thirds))
    fewer = cf.loglinear("~ y + spline(x, 3)", data[2:], structural_zeros=np.arange(18).reshape(6, 3) < 2)
    close(knots(fewer), np.quantile(data.x[2:], thirds))
    means = cf.wls("y ~ C(x)", data, response="means").functions
    close(knots(means.fit("~ spline(x, 3)")), np.quantile(data.x.unique(), thirds))


def test_an_expression_is_as_good_as_a_column():
    fit = cf.multinomial("y ~ spline(log(x + 1), 2)", HUMP)
    close(fit.params, cf.multinomial("y ~ spline(z, 2)", HUMP.assign(z=np.log(HUMP.x + 1))).params)


@pytest.mark.parametrize("df", [1, 3])
def test_odds_ratios_leave_splines_out(df):
    data = pd.concat([HUMP.assign(g="a"), HUMP.assign(g="b", count=HUMP["count"] + 3)])
    fit = cf.multinomial(f"y ~ g + spline(x, {df})", data, coding="reference")
    assert list(fit.odds_ratios().index) == ["g[b] vs g[a]"]
    close(fit.odds_ratios().iloc[0, 0], np.exp(fit.params["g[b]"]))
    with refused("a spline has no one odds ratio"):
        cf.multinomial(f"y ~ spline(x, {df})", data).odds_ratios()


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("spline(x)", r"like spline\(x, 3\)"),
        ("spline(x, 0)", "not understood"),
        ("spline(x, 1.5)", "not understood"),
        ("spline(x, degree=2)", "not understood"),
        ("spline(x, 50)", "Use df=2"),
        ("spline(x, 1e12)", "parameters are needed"),
        ("spline(0*x, 2)", "one value"),
        ("spline(log(x), 2)", "not finite"),
        ("spline(g, 2)", "must be numeric"),
        ("log(spline(x, 2))", "no numeric value"),
    ],
)
def test_refusals(term, message):
    with refused(message):
        cf.ordinal("y ~ " + term, cells(TABLE_O).assign(g=list("abc") * 3))


@pytest.mark.parametrize(
    "text",
    [
        "x",
        "z",
        "I(3 - x*z/(1 + x) + -x)",
        "I((x - 5)**3 + z**x + x**x + 2^(-x) + (x - 4)**0 + 0**x)",
        "I(log(x)*exp(-x/z) + sqrt(x + z))",
        "I(x*score(z) + sqrt(z - 1))",
        "poly(log(x) + z, 3)",
        "spline(x, 1)",
        "spline(sqrt(x)*z, 4)",
    ],
)
def test_slopes_are_the_derivatives_of_the_columns(text):
    z = np.arange(len(X)) % 3 + 1
    learnt, x, h = factor(text, rows(x=X, z=z)), np.array([0.1, 0.3, 1, 2, 4, 5, 6, 7, 8, 9, 11]), 1e-6
    x[-1] = 25 if "spline" in text else 11  # beyond the last knot
    above, below = (learnt.columns(rows(x=x + step, z=z)) for step in (h, -h))
    found = learnt.slopes(rows(x=x, z=z), "x")
    assert found.shape == (len(x), learnt.width)
    close(found, (above - below) / (2 * h), 1e-6)


def test_slopes_that_do_not_exist_are_refused():
    at = rows(x=[0, 1, 4])
    with refused(r"no finite slope in 'x' at \(x=0"):
        factor("sqrt(x)", at).slopes(at, "x")
    with refused("takes as a factor"):
        factor("score(x, [1, 2, 3])", at).slopes(at, "x")
    close(factor("score(x)", at).slopes(at, "x"), 1)
