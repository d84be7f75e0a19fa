"""Arbitrary text and bytes must give a result or a CatfitError. `make fuzz` tries many more."""

import contextlib

import pytest
from helpers import TABLE_O, cells
from hypothesis import given, settings
from hypothesis import strategies as st

import catfit as cf

pytestmark = pytest.mark.filterwarnings("ignore::catfit.CatfitWarning")
often = settings(max_examples=8 * settings.default.max_examples)
FRAME = cells(TABLE_O).assign(g=list("ppqpqqqpq"))


def joined(*pieces):
    return st.lists(st.sampled_from(pieces) | st.text(max_size=2), max_size=14).map("".join)


expressions = st.recursive(
    st.sampled_from(
        ["x", "g", "y", "function", "`x`", "0", "1", "2", "1e999", "0.5", "[1, 2, 3]", "rank=1", "center=False"]
    ),
    lambda inner: (
        st.builds("{}{}{}".format, inner, st.sampled_from([" + ", "-", "*", ":", "/", "**", ", "]), inner)
        | st.builds(
            "{}({})".format,
            st.sampled_from(["", "-", "C", "I", "score", "log", "exp", "poly", "diag", "symm", "mult"]),
            inner,
        )
    ),
    max_leaves=6,
)


@often
@given(expressions | joined("x", "y", "~", "+", "(", ")", "`", "[", "]", "I(", "=", ",", "**", "1", "-", " ", "."))
def test_formulas(text):
    for estimator, formula in (
        (cf.wls, "y ~ "),
        (cf.ordinal, "y ~ "),
        (cf.loglinear, "~ "),
        (cf.rc, "~ x + y + "),
        (cf.anota, ""),
    ):
        with contextlib.suppress(cf.CatfitError):
            assert (
                estimator(formula + text, FRAME, **({"zeros": 0.5} if estimator is cf.wls else {})).params is not None
            )


@often
@given(joined("x", "x@low", "Intercept", "=", ",", "+", "-", "*", "/", "(", ")", "0", "2", "1e999", "`"))
def test_hypotheses(text):
    with contextlib.suppress(cf.CatfitError):
        assert 0 <= cf.wls("y ~ x", FRAME).wald_test(text).pvalue <= 1


CELLS = ["", "", "a", "b", "count", "Total", "#", "1", "2", "3", "01", "1,5", "1.000", "1e999", "NA", '"', "a/b", " "]
sheets = st.builds(
    lambda rows, sign, end: end.join(sign.join(row) for row in rows),
    st.lists(st.lists(st.sampled_from(CELLS), max_size=4), max_size=6),
    st.sampled_from(",;\t"),
    st.sampled_from(["\n", "\r", "\r\n"]),
)


@often
@given(
    st.binary(max_size=40)
    | st.builds(str.encode, sheets | joined(*CELLS, ",", "\n", "sep="), st.sampled_from(["utf-8", "utf-16"]))
)
def test_files(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "fuzz.csv"
    path.write_bytes(content)
    with contextlib.suppress(cf.CatfitError):
        assert len(cf.read(path))
    with contextlib.suppress(cf.CatfitError):
        assert cf.read_table(path).counts.size
