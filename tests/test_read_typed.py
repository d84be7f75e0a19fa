"""Value labels of SPSS and Stata, and the types of Parquet."""

import pandas as pd
import polars as pl
import pyreadstat
import pytest
from helpers import TABLE_O, cells, close, refused, warned
from reading import mean

import catfit as cf

AGREE = {1: "not at all", 2: "a little", 3: "partly", 4: "mostly", 5: "fully"}


@pytest.fixture(params=["sav", "dta"])
def write(request, tmp_path):
    def labelled(counts, labels, **more):
        path = tmp_path / f"data.{request.param}"
        frame = pd.DataFrame({"v": [code for code, times in counts.items() for _ in range(times)], **more})
        getattr(pyreadstat, f"write_{request.param}")(frame, path, variable_value_labels={"v": labels})
        return path

    return labelled


@pytest.mark.parametrize("markers", [[9], ["9"], [9.0], ["refused"], {"v": [9]}])
def test_a_marker_is_a_code_or_its_label(markers, write):
    path = write({1: 4, 2: 6, 3: 6, 9: 4}, {1: "poor", 2: "fair", 3: "good", 9: "refused"})
    frame = cf.read(path, na_values=markers)
    assert frame["v"].cat.categories.tolist() == ["poor", "fair", "good"]
    with warned("4 of 20 subjects"):
        close(mean("v", frame), 2.125)


@pytest.mark.parametrize("others", [{}, dict.fromkeys(range(1, 10), " ")])
def test_a_partly_labelled_scale_keeps_its_codes(others, write):
    path = write(dict(enumerate([1, 1, 2, 3, 3, 3, 3, 1, 1, 1, 1])), {0: "none", 10: "worst"} | others)
    with warned("stays numeric.*: 0 = 'none', 10 = 'worst'.*text="):
        close(mean("v", cf.read(path)), 4.65)
    assert cf.read(path, text=["v"])["v"].tolist()[:2] == ["none", "1"]


def test_a_top_coded_predictor(write):
    cured = [0, 0, 1, 0, 0, 1, 1, 0, 1, 1, 1, 0]
    path = write({23: 3, 47: 3, 71: 3, 89: 3}, {89: "89 or older"}, y=cured)
    with warned("89 = '89 or older'"):
        fit = cf.multinomial("y ~ v", cf.read(path))
    plain = pd.DataFrame({"v": sorted([23, 47, 71, 89] * 3), "y": cured})
    close(fit.params, cf.multinomial("y ~ v", plain).params)
    assert cf.read(path, na_values=[89])["v"].max() == 71


def test_codes_that_share_a_label(write):
    path = write({1: 2, 2: 3, 3: 4, 4: 5, 5: 6}, {1: "never", 2: "-", 3: "sometimes", 4: "-", 5: "always"})
    with warned("several codes have the label '-'"):
        frame = cf.read(path)
    assert frame["v"].cat.categories.tolist() == ["never", "- (2)", "sometimes", "- (4)", "always"]
    close(mean("v", frame), 3.5)


@pytest.mark.parametrize(
    "others", [{}, {9: "other"}, {99: "x"}, {0: "not applicable", 6: "don't know"}, {-1: "x", -9: "y", 8: "z", 9: "w"}]
)
def test_an_unused_end_of_a_scale(others, write):
    frame = cf.read(write({2: 3, 3: 4, 4: 6, 5: 7}, AGREE | others))
    assert frame["v"].cat.categories.tolist() == list(AGREE.values())
    close(mean("v", frame), 3.85)


@pytest.mark.parametrize("codes", [[1, 2, 3, 4, 5], [-2, -1, 0, 1, 2], [10, 20, 30, 40, 50]])
def test_both_ends_unused(codes, write):
    frame = cf.read(write({codes[2]: 1, codes[3]: 1}, dict(zip(codes, AGREE.values()))))
    assert frame["v"].cat.categories.tolist() == list(AGREE.values())


def test_unused_codes_below_a_large_one(write):
    frame = cf.read(write({1: 1, 2: 1, 99: 1}, {1: "a", 2: "b", 9: "c", 98: "d", 99: "e"}))
    assert frame["v"].cat.categories.tolist() == ["a", "b", "e"]


def test_codes_that_spss_declares_missing(tmp_path):
    labels = {"v": {0: "absent", 1: "a", 2: "b"}}
    frame = pd.DataFrame({"v": [0.0, 1, 2]})
    pyreadstat.write_sav(frame, tmp_path / "data.sav", variable_value_labels=labels, missing_ranges={"v": [0]})
    assert cf.read(tmp_path / "data.sav")["v"].cat.codes.tolist() == [-1, 0, 1]


def test_text_codes_declare_no_order(tmp_path):
    frame = pd.DataFrame({"risk": list("LLMHM"), "grade": list("12321")})
    labels = {"risk": {"L": "low", "M": "mid", "H": "high"}, "grade": {"1": "low", "2": "mid", "3": "high"}}
    pyreadstat.write_sav(frame, tmp_path / "data.sav", variable_value_labels=labels)
    frame = cf.read(tmp_path / "data.sav")
    with refused("levels="):
        cf.ordinal("risk ~ 1", frame)
    fit = cf.ordinal("risk ~ 1", frame, levels={"risk": ["low", "mid", "high"]})
    close(fit.params, cf.ordinal("grade ~ 1", frame).params)


def test_parquet_loses_the_order_of_integers(tmp_path):
    cells(TABLE_O, levels=[3, 2, 1]).to_parquet(tmp_path / "data.parquet")
    with warned("'y' is ordered.*levels="):
        frame = cf.read(tmp_path / "data.parquet")
    close(cf.ordinal("y ~ x", frame, levels={"y": [3, 2, 1]}).params["x"], 0.950578, 1e-6)


def test_large_integers_of_parquet(tmp_path):
    large = [2**53 + 1, 9, 2**53 + 3]
    table = pd.DataFrame({"a": large, "b": pd.array([large[0], None, large[2]], "Int64")})
    pl.from_pandas(table).write_parquet(tmp_path / "data.parquet")
    frame = cf.read(tmp_path / "data.parquet", na_values=[9])
    assert frame.dropna().to_dict("list") == {"a": large[::2], "b": large[::2]}
