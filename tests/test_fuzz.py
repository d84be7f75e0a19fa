"""Arbitrary text and bytes must give a result or a CatfitError. `make fuzz` tries many more."""

import numpy as np
import pandas as pd
import pytest
from helpers import TABLE_O, cells, share_answered
from hypothesis import strategies as st

import catfit as cf

pytestmark = pytest.mark.filterwarnings("ignore::catfit.CatfitWarning")
OFTEN = 8  # times the usual number of examples
ANSWERED = 0.005  # more than this share of them must get a result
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
            st.sampled_from(["", "-", "C", "I", "score", "log", "exp", "poly", "spline", "diag", "symm", "mult"]),
            inner,
        )
    ),
    max_leaves=6,
)


@pytest.mark.parametrize(
    ("estimator", "formula"),
    [("wls", "y ~ "), ("ordinal", "y ~ "), ("loglinear", "~ "), ("rc", "~ x + y + mult(x, y) + ")],
)
def test_formulas(estimator, formula):
    def check(text):
        fit = getattr(cf, estimator)(formula + text, FRAME, **({"zeros": 0.5} if estimator == "wls" else {}))
        assert isinstance(fit.params, pd.Series)

    pieces = joined("x", "y", "~", "+", "(", ")", "`", "[", "]", "I(", "=", ",", "**", "1", "-", " ", ".")
    assert share_answered(check, expressions | pieces, often=OFTEN) > ANSWERED


def test_whole_formulas():
    def check(text):
        assert len(cf.anota(text, FRAME).params)

    pieces = joined("x", "y", "~", "+", "(", ")", "`", "1", "-", " ")
    assert (
        share_answered(
            check, st.builds("{} ~ {}".format, st.just("y") | expressions, expressions) | pieces, often=OFTEN
        )
        > 0
    )


def test_hypotheses():
    fit = cf.wls("y ~ x", FRAME)

    def check(text):
        assert 0 <= fit.wald_test(text).pvalue <= 1

    side = joined("x", "x@low", "Intercept", "=", ",", "+", "-", "*", "/", "(", ")", "0", "2", "1e999", "`")
    assert share_answered(check, side | st.builds("x@mid = {}".format, side | expressions), often=OFTEN) > ANSWERED


CELLS = ["", "", "a", "b", "count", "Total", "#", "1", "2", "3", "01", "1,5", "1.000", "1e999", "NA", '"', "a/b", " "]
sheets = st.builds(
    lambda rows, sign, end: end.join(sign.join(row) for row in rows),
    st.lists(st.lists(st.sampled_from(CELLS), max_size=4), max_size=6),
    st.sampled_from(",;\t"),
    st.sampled_from(["\n", "\r", "\r\n"]),
)
# Nearly a cross-tabulation, since a random sheet is almost never one.
counts = st.sampled_from(["1", "2", "30"]) | st.sampled_from(CELLS)
crosstabs = st.builds("g/h,a,b\np,{},{}\nq,{},4\n{}".format, counts, counts, counts, st.just("") | sheets)


@pytest.mark.parametrize("reader", [cf.read, cf.read_table])
def test_files(reader, tmp_path):
    def check(content):
        path = tmp_path / "fuzz.csv"
        path.write_bytes(content)
        assert np.size(reader(path))

    texts = sheets | crosstabs | joined(*CELLS, ",", "\n", "sep=")
    encoded = st.builds(str.encode, texts, st.sampled_from(["utf-8", "utf-16"]))
    assert share_answered(check, st.binary(max_size=40) | encoded, often=OFTEN) > ANSWERED
