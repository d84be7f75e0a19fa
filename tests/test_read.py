import sys

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from helpers import close, refused, warned

import catfit as cf

CLEAN = "größe,dose,count\nklein,0.5,1520\nklein,1,12\ngroß,0.5,25\ngroß,1,18\n"
EXPECTED = {"größe": ["klein", "klein", "groß", "groß"], "dose": [0.5, 1, 0.5, 1], "count": [1520, 12, 25, 18]}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def save(tmp_path):
    def write(content, name="data.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , ").replace("\n", "\u00a0\n\n,,\n"),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("ö", "o\u0308"),
        CLEAN.replace("1520", '"1,520"'),
        CLEAN.replace("1520", "1\u202f520"),
        CLEAN.replace("1520", "１５２０"),
        ",Details,\n" + CLEAN,
        EUROPEAN,
        EUROPEAN.replace("1520", "1.520"),
        "sep=;\n" + EUROPEAN,
        "Survey of 2024\n" + CLEAN,
        "Survey of 2024,,\nwave 2,,\n,,\n" + CLEAN,
        "Survey, second wave\n" + CLEAN,
        "Survey, second wave\n\n" + EUROPEAN,
    ],
)
def test_files_as_people_save_them(content, save):
    assert cf.read(save(content)).to_dict("list") == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "Windows-1252.*encoding="),
        (CLEAN + "Total,,1575\n", "holds the totals"),
        (CLEAN + "\nSource: the survey\n", "notes"),
        (CLEAN.replace("groß,0.5", "größe,dose,count\ngroß,0.5"), "repeat the header"),
    ],
)
def test_files_that_are_read_with_a_warning(content, message, save):
    with warned(message):
        assert cf.read(save(content)).to_dict("list") == EXPECTED


def test_labels_stay_as_typed(save):
    with warned("column 'region' has 'NA', which stays a level"):
        frame = cf.read(save("pain,region,count\nNone,NA,30\nMild,NA,12\nNone,EU,25\nMild,EU,18\n"))
    table = cf.Table.from_frame(frame)
    assert (table.variables, table.counts.sum()) == ({"pain": ["Mild", "None"], "region": ["EU", "NA"]}, 85)
    assert cf.read(save("a,b\n01,1\n1,2\n"), text=["b"]).to_dict("list") == {"a": ["01", "1"], "b": ["1", "2"]}
    with warned("'1.1' and '1.10' would become one"):
        assert cf.read(save("a\n1.1\n1.10\n"))["a"].tolist() == ["1.1", "1.10"]
    with warned("'yes' and 'Yes' differ only in letter case"):
        assert cf.read(save("a\nyes\nYes\n"))["a"].nunique() == 2


def test_only_an_empty_cell_is_missing(save):
    path = save("a,b\n1,x\nNA,\n")
    with warned("na_values="):
        assert cf.read(path).isna().sum().tolist() == [0, 1]
    close(cf.read(path, na_values=["NA"])["a"], [1, np.nan], equal_nan=True)


def test_a_stray_word_among_numbers(save):
    with warned("because of 'about 2.5'"):
        cf.read(save("a\n1.5\nabout 2.5\n"))
    assert cf.read(save("a\n0\n1\n2+\n"))["a"].tolist() == ["0", "1", "2+"]


def test_an_ambiguous_number(save):
    path = save("a;count\nx;1.520\ny;12\n")
    with warned("'1.520'.*read as 1520.*decimal="):
        cf.read(path)
    assert [cf.read(path, decimal=sign)["count"][0] for sign in ".,"] == [1.52, 1520]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no data"),
        ("a,b\nx,1\ny,2\nz,3,4\nx,5\ny,6\n", "line 4 .* has 3 cells"),
        ("a,a\nx,1\n", "two columns"),
        ("x,u,1\nx,v,2\ny,u,3\n", "looks like data"),
        ('a,b\nw,0\n"x,1\ny,2\nz,3\n', "line 3 .*quote"),
        ("a,b;c\n1,2;3\n", "delimiter="),
        (CLEAN.encode() + b"caf\xe9,1,2\n", "line 6 has a byte"),
        (b"\x81\x8d", "encoding="),
        (b"PK\x03\x04 some archive \x00 of other things", "not a text file"),
    ],
)
def test_files_that_are_refused(content, message, save):
    with refused(message):
        cf.read(save(content))


def test_excel(tmp_path):
    book = openpyxl.Workbook()
    for row in (["A title"], [], list(EXPECTED), *zip(*EXPECTED.values())):
        book.active.append(row)
    book.active.merge_cells("A4:A5")
    book.save(tmp_path / "data.xlsx")
    assert cf.read(tmp_path / "data.xlsx").to_dict("list") == EXPECTED
    book.create_sheet("other").append(["a", "=1+1"])
    book.save(tmp_path / "data.xlsx")
    with warned("sheet="):
        cf.read(tmp_path / "data.xlsx")
    with refused("B1.*formula"):
        cf.read(tmp_path / "data.xlsx", sheet="other")


@pytest.mark.parametrize("suffix", ["sav", "dta", "parquet"])
def test_value_labels_keep_their_order(suffix, dumping, tmp_path):
    path = tmp_path / f"data.{suffix}"
    if suffix == "parquet":
        dumping.astype({"hospital": int}).to_parquet(path)
    else:
        coded = dumping.astype({"hospital": int, "operation": str}).assign(severity=dumping["severity"].cat.codes + 1)
        labels = {"severity": {3: "moderate", 1: "none", 2: "slight", 99: "no answer"}}
        getattr(pyreadstat, f"write_{suffix}")(coded, path, variable_value_labels=labels)
    fit = cf.ordinal("severity ~ operation", cf.read(path))
    pd.testing.assert_series_equal(fit.params, cf.ordinal("severity ~ operation", dumping).params)


def test_sas_transport(tmp_path):
    pyreadstat.write_xport(pd.DataFrame({"a": ["x", "", "y"], "count": [1.0, 2, 3]}), tmp_path / "data.xpt")
    frame = cf.read(tmp_path / "data.xpt")
    assert (frame["a"].isna().tolist(), frame["count"].tolist()) == ([False, True, False], [1, 2, 3])


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [("a.xlsx", "openpyxl", "excel"), ("a.sav", "pyreadstat", "stat"), ("a.parquet", "pyarrow.parquet", "parquet")],
)
def test_a_damaged_file_and_a_missing_extra(name, module, extra, save, monkeypatch):
    with refused("cannot be read as"):
        cf.read(save("nothing of the kind", name))
    monkeypatch.setitem(sys.modules, module, None)
    with refused(rf"catfit\[{extra}\]"):
        cf.read(save("", name))


@pytest.mark.parametrize(
    "content",
    [
        "dose\\outcome,worse,better\n10,1,2\n5,30,4\n",
        "Table 1\n\ndose/outcome;worse;better;Total\n10;1;2;3\n5;30;4;34\nTotal;31;6;37\n",
        ",outcome,,\ndose,worse,better,All\n10,1,2,3\n5,30,4,34\n",
    ],
)
def test_a_printed_table(content, save):
    table = cf.read_table(save(content))
    assert (table.variables, table.counts.tolist()) == (
        {"dose": [10, 5], "outcome": ["worse", "better"]},
        [[1, 2], [30, 4]],
    )


def test_layers_subtotals_and_blanks(save):
    content = "sex,dose,no,yes\nm,low,1,2\n,high,3,-\n,Total,4,2\nf,low,5,6\n,high,7,8\n,Total,12,14\nTotal,,16,16\n"
    table = cf.read_table(save(content), na_values=["-"], structural_zeros="blank")
    assert (table.counts.ravel().tolist(), table.structural_zeros.sum()) == ([1, 2, 3, 0, 5, 6, 7, 8], 1)
    with refused("line 3 has '-' for a count"):
        cf.read_table(save(content))


def test_totals_are_checked(save):
    with refused("line 3 is 8, but its counts add up to 7"):
        cf.read_table(save(",x,y,Total\na,1,2,3\nb,3,4,8\n"))
    with refused("column 'y' on line 4 is 7"):
        cf.read_table(save(",x,y\na,1,2\nb,3,4\nTotal,4,7\n"))
    with warned("taken as totals"):
        assert cf.read_table(save(",x,y,Summe\na,1,2,3\nb,3,4,7\nSumme,4,6,10\n")).counts.sum() == 10
