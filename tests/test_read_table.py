"""Printed cross-tabulations."""

import openpyxl
import pytest
from helpers import refused, warned
from reading import Q3, is_q, is_q3, save

import catfit as cf

FORMATS = pytest.mark.parametrize("name", ["data.csv", "data.xlsx"])


def lines(rows):
    return rows.replace("|", "\n") + "\n"


@FORMATS
@pytest.mark.parametrize(
    "rows",
    [
        "arm/cured,N,no,yes|All patients,80,37,43|drug,40,12,28|placebo,40,25,15",
        "arm/cured,no,x,yes|drug,12,40,28|y,37,80,43|placebo,25,40,15",
        "arm/cured,no,yes,Total|Everyone,37,43,80|drug,12,28,40|placebo,25,15,40",
        "arm/cured,no,yes|Insgesamt,37,43|drug,12,28|placebo,25,15",
        "arm/cured,no,yes,Total (n)|drug,12,28,40|placebo,25,15,40",
        "arm/cured,no,yes,|drug,12,28,40|placebo,25,15,40|,37,43,80",
    ],
)
def test_totals_under_other_names(rows, name, tmp_path):
    with warned("taken as totals.*keep_totals="):
        is_q(cf.read_table(save(tmp_path, lines(rows), name)))


def test_one_sum_alone_is_counted(tmp_path):
    path = save(tmp_path, lines("arm/cured,no,yes|All patients,37,43|drug,12,28|placebo,25,15"))
    with warned("'All patients' equals the sum of the others but was counted"):
        assert cf.read_table(path).counts.sum() == 160
    assert cf.read_table(path, keep_totals=True).counts.sum() == 160
    assert cf.read_table(save(tmp_path, lines(",a,b|low,1,2|mid,4,7|high,3,5"))).counts.sum() == 22


@pytest.mark.parametrize(
    "rows",
    [
        ",a,b|no remission,1,2|total remission,4,7|partial,5,5",
        ",<10%,10-50%,>50%|a,1,2,4|b,4,7,9",
        ",a,b|5%,1,2|10%,4,7",
    ],
)
def test_levels_that_resemble_totals_or_percentages(rows, tmp_path):
    counts = [[int(cell) for cell in row.split(",")[1:]] for row in rows.split("|")[1:]]
    assert cf.read_table(save(tmp_path, lines(rows))).counts.tolist() == counts


@FORMATS
@pytest.mark.parametrize(
    "rows",
    [
        "f,drug,5,16|,placebo,14,6|,Subtotal,19,22|m,drug,7,12|,placebo,11,9|,Subtotal,18,21",
        "f,Subtotal,19,22|,drug,5,16|,placebo,14,6|m,Subtotal,18,21|,drug,7,12|,placebo,11,9|Total,,37,43",
        "f,,19,22|,drug,5,16|,placebo,14,6|m,,18,21|,drug,7,12|,placebo,11,9",
        "f,drug,5,16|,placebo,14,6|f Total,,19,22|m,drug,7,12|,placebo,11,9|m Total,,18,21|Grand Total,,37,43",
        "f,drug,5,16|f,placebo,14,6|Sub-total,,19,22|m,drug,7,12|m,placebo,11,9|Sub-total,,18,21",
        "f,either,19,22|,drug,5,16|,placebo,14,6|m,either,18,21|,drug,7,12|,placebo,11,9",
        "f,drug,5,16|,placebo,14,6|,All women,19,22|m,drug,7,12|,placebo,11,9|,All men,18,21",
    ],
)
def test_subtotals(rows, name, tmp_path):
    with warned("taken as totals"):
        is_q3(cf.read_table(save(tmp_path, lines("sex,arm/cured,no,yes|" + rows), name)))


def test_units_and_spellings(tmp_path):
    with warned("line 2 .* units.*header_rows=1"):
        is_q(cf.read_table(save(tmp_path, lines("arm/cured,no,yes|,n,n|drug,12,28|placebo,25,15"))))
    with warned("'drug' and 'Drug' differ only"):
        cf.read_table(save(tmp_path, lines("sex,arm,no,yes|f,drug,5,16|m,Drug,7,12")))


def test_a_wrong_subtotal(tmp_path):
    with refused("column 'yes' on line 4 is 23, but its counts add up to 22"):
        cf.read_table(save(tmp_path, lines("sex,arm,no,yes|f,drug,5,16|,placebo,14,6|,Subtotal,19,23|m,drug,7,12")))


@FORMATS
@pytest.mark.parametrize(
    "rows",
    [
        "arm/cured,no,no %,yes,yes %|drug,12,30.0,28,70.0|placebo,25,62.5,15,37.5",
        "arm/cured,no,%,yes,%,Total|drug,12,30,28,70,40|placebo,25,63,15,37,40",
        "arm/cured,no,yes,pct_yes|drug,12,28,70|placebo,25,15,37.5",
        "arm/cured,no,yes,cured (percent)|drug,12,28,70|placebo,25,15,37.5",
        "arm/cured,no,a,yes,b|drug,12,30%,28,70%|placebo,25,62.5%,15,37.5%",
        "arm/cured,no,a,yes,b|drug,12,32.4,28,65.1|placebo,25,67.6,15,34.9",
        "arm/cured,no,yes,share|drug,12,28,0.7|placebo,25,15,0.375",
        ",cured,,,|,no,,yes,|arm,n,%,n,%|drug,12,30.0,28,70.0|placebo,25,62.5,15,37.5",
        "arm/cured,no,yes|drug,12,28|%,30,70|placebo,25,15|%,62.5,37.5",
        ",,cured,|arm,,no,yes|drug,Count,12,28|,% within arm,30.0%,70.0%|placebo,Count,25,15|,% within arm,62.5%,37.5%",
    ],
)
def test_percentages(rows, name, tmp_path):
    with warned("percentages.*keep_totals="):
        table = cf.read_table(save(tmp_path, lines(rows), name))
    assert table.counts.tolist() == [[12, 28], [25, 15]]
    is_q(table)


def test_a_table_of_percentages_alone(tmp_path):
    with refused("'no %', 'yes %' hold percentages"):
        cf.read_table(save(tmp_path, lines("arm,no %,yes %|drug,30,70|placebo,62.5,37.5")))


@pytest.mark.parametrize("margins", [False, True])
@pytest.mark.parametrize("rows", [["arm"], ["sex", "arm"]])
@pytest.mark.parametrize("form", ["csv", "xlsx", "txt"])
def test_as_pandas_writes_it(form, rows, margins, tmp_path):
    columns = [name for name in ("sex", "cured") if name not in rows]
    table, path = Q3.pivot_table("count", rows, columns, "sum", margins=margins), tmp_path / f"data.{form}"
    {"csv": table.to_csv, "xlsx": table.to_excel, "txt": table.to_string}[form](path)
    named = None if len(columns) > 1 or form == "txt" else rows + columns  # else pandas leaves out the name
    is_q3(cf.read_table(path, variables=named), rows + columns)


@FORMATS
@pytest.mark.parametrize(
    ("heading", "variables"),
    [
        ("sex,f,,m,|arm/cured,no,yes,no,yes", None),
        (",sex,,,|,f,,m,|,cured,,cured,|arm,no,yes,no,yes", None),
        (",f,f,m,m|arm/sex/cured,no,yes,no,yes", None),
        ("Table 1||,f,,m,|,no,yes,no,yes", ["arm", "sex", "cured"]),
    ],
)
def test_several_column_variables(heading, variables, name, tmp_path):
    path = save(tmp_path, lines(heading + "|drug,5,16,7,12|placebo,14,6,11,9"), name)
    is_q3(cf.read_table(path, variables=variables), ["arm", "sex", "cured"])


def test_merged_header_cells(tmp_path):
    path = save(tmp_path, lines("arm,f,,m,,Total|,no,yes,no,yes,|drug,5,16,7,12,40|placebo,14,6,11,9,40"), "data.xlsx")
    book = openpyxl.load_workbook(path)
    for cells in ("A1:A2", "B1:C1", "D1:E1", "F1:F2"):
        book.active.merge_cells(cells)
    book.save(path)
    assert list(cf.read_table(path).variables) == ["arm", "column1", "column2"]
    is_q3(cf.read_table(path, variables=["arm", "sex", "cured"]), ["arm", "sex", "cured"])


def test_counts_are_not_taken_for_column_labels(tmp_path):
    path = save(tmp_path, lines("x,a,a,b|p,1,2,4|q,4,5,6|r,7,8,9"))
    with refused("each used once.*header_rows="):
        cf.read_table(path)
    assert cf.read_table(path, header_rows=2).counts.sum() == 39


def test_a_first_row_of_blank_counts(tmp_path):
    table = cf.read_table(save(tmp_path, lines(",a,b,c|a,,,|b,1,,|c,2,4,")), structural_zeros="blank")
    assert table.counts.tolist() == [[0, 0, 0], [1, 0, 0], [2, 4, 0]]


FLAT = """\
            cured no yes
sex arm                 |f   drug           5  16
    placebo       14   6
m   drug           7  12
    placebo       11   9"""
QUOTED = """\
                "cured" "no" "yes"
"sex" "arm"
"f"   "drug"               5    16
      "placebo"           14     6
"m"   "drug"               7    12
      "placebo"           11     9"""
WIDE = """\
    arm   drug     placebo
    cured   no yes      no yes
sex
f            5  16      14   6
m            7  12      11   9"""
SUMMED = """\
    arm   drug         placebo
    cured   no yes Sum      no yes Sum
sex
f            5  16  21      14   6  20
m            7  12  19      11   9  20
Sum         12  28  40      25  15  40"""


@pytest.mark.parametrize("end", ["\n", "\r\n"])
@pytest.mark.parametrize("content", [FLAT, QUOTED, WIDE, SUMMED, "Table of results\n\n" + FLAT])
def test_flat_tables_of_r(content, end, tmp_path):
    is_q3(cf.read_table(save(tmp_path, lines(content).replace("\n", end), "data.txt")))


def test_flat_tables_with_numbers_or_spaces_in_labels(tmp_path):
    numbers = "    arm    0    10\n    cured  0  1  0  1\nsex\n1          5 16 14  6\n2          7 12 11  9\n"
    assert cf.read_table(save(tmp_path, numbers)).variables == {"sex": [1, 2], "arm": [0, 10], "cured": [0, 1]}
    spaces = "       cured not yet at last\narm\ndose a            12      28\ndose b            25      15\n"
    assert cf.read_table(save(tmp_path, spaces)).variables == {
        "arm": ["dose a", "dose b"],
        "cured": ["not yet", "at last"],
    }


@pytest.mark.parametrize(
    ("rows", "variables"),
    [
        ("arm/cured no yes|drug 12 28|placebo 25 15", None),
        ("         cured|arm       no yes|  drug    12  28|  placebo 25  15", None),
        ('"no" "yes"|"drug" 12 28|"placebo" 25 15', ["arm", "cured"]),
        ("no\tyes|drug\t12\t28|placebo\t25\t15", ["arm", "cured"]),
        ("         no  yes|drug     12   28|placebo  25   15", ["arm", "cured"]),
    ],
)
def test_a_table_set_apart_by_spaces(rows, variables, tmp_path):
    is_q(cf.read_table(save(tmp_path, lines(rows), "data.dat"), variables=variables))
