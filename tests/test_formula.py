import numpy as np
import pytest
from helpers import TABLE_O, cells, close, refused, subjects

import catfit as cf
from catfit._design.formula import parse, term_label


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("a*b", "Intercept a b a:b"),
        ("b:a + a*b", "Intercept a b b:a"),
        ("(a + b + c)**2 - a:c", "Intercept a b c a:b b:c"),
        ("(a + b)^9", "Intercept a b a:b"),
        ("a/b/c", "Intercept a a:b a:b:c"),
        ("(a + b)/c", "Intercept a b a:b:c"),
        ("a*b:c", "Intercept a b:c a:b:c"),
        ("0 + a", "a"),
        ("-1 + a", "a"),
        ("a - 1 + 1", "Intercept a"),
        ("a:a + `1` + x.1", "Intercept a 1 x.1"),
        ("diag(a,b) + a", "Intercept a diag(a,b)"),
    ],
)
def test_algebra(text, terms):
    assert [term_label(term).replace(" ", "") for term in parse(text).terms] == terms.split()


@pytest.mark.parametrize("name", ["C", "class", "1", "score", "blood type", "größe", "function", "I", "a~b", "count"])
def test_awkward_names_mean_their_column(name):
    frame = subjects(cells(TABLE_O))
    expected = cf.wls("y ~ x", frame).params
    for written in {f"`{name}`", name if name.isidentifier() else f"`{name}`"}:
        fit = cf.wls(f"y ~ {written}", frame.rename(columns={"x": name}))
        close(fit.params, expected)
        close(fit.predict({name: [0, 1, 2]}), fit.fittedvalues)
        close(cf.wls(f"{written} ~ x", frame.rename(columns={"y": name})).params, expected)


@pytest.mark.parametrize(
    "text",
    [
        "y ~ open('{0}', 'w')",
        "open('{0}', 'w') ~ x",
        "y ~ I(open('{0}', 'w'))",
        "y ~ {{open('{0}', 'w')}}",
        "y ~ np.log(x)",
        "y ~ I(x.__class__)",
        "y ~ `open('{0}', 'w')`",
        "y ~ C(x, contr.sum)",
        "y ~ score(x, [x, 1, 2])",
        "y ~ text",
    ],
)
def test_a_formula_is_never_run(text, tmp_path):
    assert cf.wls("y ~ I(x)", cells(TABLE_O)).df_resid == 2  # so that the text is what is refused
    with pytest.raises(cf.CatfitError):
        cf.wls(text.format(tmp_path / "made"), cells(TABLE_O))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ x +", "ends where a column name"),
        ("y ~ (x", r"'\)' should be"),
        ("y ~ x ~ z", "an operator"),
        ("y ~ 2*x", r"inside I\(\)"),
        ("y ~ x**0.5", "whole number"),
        ("y ~ y", "both sides"),
        ("~ x", "left of"),
        ("y:x ~ 1", "left side"),
        ("y ~ xx", "Did you mean 'x'"),
        ("y ~ log(x)", r"not finite at \(x=0\)"),
        ("y ~ score(x, [1, 2])", "one score a level"),
        ("y ~ score(x, centre=False)", "Write it like"),
        ("y ~ poly(x, 3)", "Lower the degree"),
        ("y ~ mult(x, x)", "catfit.rc"),
    ],
)
def test_mistakes_are_explained(text, message):
    with refused(message):
        cf.wls(text, cells(TABLE_O))


def test_names_and_codings(dumping):
    def names(formula, **options):
        return cf.wls(formula, dumping, response="means", **options).params.index.tolist()

    assert names("severity ~ operation") == ["Intercept", "operation[A]", "operation[B]", "operation[C]"]
    assert names("severity ~ operation", coding="reference")[1:] == ["operation[B]", "operation[C]", "operation[D]"]
    assert len(names("severity ~ 0 + operation")) == 4
    assert len(names("severity ~ hospital + hospital:score(operation)")) == 1 + 3 + 4
    assert len(names("severity ~ hospital + operation + hospital:score(operation)")) == 1 + 3 + 3 + 3
    assert names("severity ~ hospital * operation")[7:9] == ["hospital[1]:operation[A]", "hospital[1]:operation[B]"]


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("score(x)", [-1, 0, 1]),
        ("score(x, center=False)", [0, 1, 2]),
        ("score(x, [0, -2, 5])", [-1, -3, 4]),
        ("I(-x**2 + 2*x/4 - 1)", [-1, -1.5, -4]),
        ("log(x + 1)", np.log([1, 2, 3])),
        ("sqrt(exp(x))", np.exp([0, 0.5, 1])),
        ("poly(x, 1)", np.sqrt(1.5) * np.array([-1, 0, 1])),
    ],
)
def test_numeric_terms(term, column):
    fit = cf.wls(f"y ~ {term}", cells(TABLE_O))
    close(fit.params, cf.wls(np.c_[np.ones(3), column], TABLE_O).params)
    close(fit.predict({"x": 2}), fit.fittedvalues.iloc[-2:])


def test_ways_to_make_a_number_categorical():
    frame = cells(TABLE_O)
    fit = cf.wls("y ~ C(x)", frame)
    assert fit.params.index[1] == "x[0]@low"
    close(cf.wls("y ~ x", frame, levels={"x": [0, 1, 2]}).params, fit.params)
    close(cf.wls("y ~ poly(x, 2)", frame).fittedvalues, fit.fittedvalues)
