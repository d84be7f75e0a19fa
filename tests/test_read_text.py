"""Lists of cells and of subjects in text files and workbooks."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import TABLE_O, cells, close, refused, warned
from reading import Q3, SUBJECTS, Q, is_q, mean, save

import catfit as cf
from catfit._cli import main

FORMATS = pytest.mark.parametrize("name", ["data.csv", "data.xlsx"])


@FORMATS
@pytest.mark.parametrize("marker", ["NA", ".", "N/A", "n/a", "NULL", "NaN", "?", "-", "<NA>", ".a", "missing", r"\N"])
def test_a_marker_among_labels(marker, name, tmp_path):
    path = save(tmp_path, f"{Q}drug,{marker},3\nplacebo,{marker},6\n", name)
    with warned("'cured' has .* stays a level.*na_values=.*text="):
        assert cf.read(path)["cured"].tolist()[-1] == marker
    assert cf.read(path, text=["cured"])["cured"].tolist()[-1] == marker
    with warned("9 of 89 subjects"):
        is_q(cf.read(path, na_values=[marker]))


@pytest.mark.parametrize("labels", [["None", "mild"], ["+", "-"], ["Na", "K"], ["unknown", "yes"], ["All", "Some"]])
def test_labels_that_only_resemble_markers(labels, tmp_path):
    assert cf.read(save(tmp_path, "a,count\n{},3\n{},4\n".format(*labels)))["a"].tolist() == labels


@pytest.mark.parametrize("marker", [9, 9.0, "9", "9.0"])
@pytest.mark.parametrize("codes", ["1.0 2.0 3.0 9.0", "1 2 3 9", "1,0 2,0 3,0 9,00"])
def test_a_numeric_marker_goes_by_value(codes, marker, tmp_path):
    path = save(tmp_path, "health;count\n{};4\n{};6\n{};6\n{};4\n".format(*codes.split()))
    with warned("4 of 20 subjects"):
        close(mean("health", cf.read(path, na_values=[marker])), 2.125)


def test_a_numeric_marker_spares_another_code(tmp_path):
    assert cf.read(save(tmp_path, "a\n09\n9\n01\n"), na_values=[9])["a"].isna().tolist() == [False, True, False]


def test_markers_by_column(tmp_path):
    path = save(tmp_path, "health,count\n1.0,9\n9.0,4\n")
    assert cf.read(path, na_values={"health": [9]}).isna().to_numpy().tolist() == [[False, False], [True, False]]
    with refused("na_values.*'helth'.*Did you mean 'health'"):
        cf.read(path, na_values={"helth": [9]})
    with refused("one list"):
        cf.read_table(path, na_values={"health": [9]})


def test_large_integers_stay_exact(tmp_path):
    frame = cells(TABLE_O).assign(x=lambda f: f["x"] + 2**53)
    assert cf.read(save(tmp_path, frame.to_csv(index=False)))["x"].equals(frame["x"])
    for values in ([-(2**53) - 1, 5], [2**64 - 1, 1]):
        column = cf.read(save(tmp_path, "a,b\n{},x\n{},y\n,z\n".format(*values)))["a"]
        assert (column.dropna().tolist(), column.isna().sum()) == (values, 1)
    for other in ("0.5", str(2**70)):
        with warned("'9007199254740993' would be rounded.*text="):
            assert cf.read(save(tmp_path, f"a\n{2**53 + 1}\n{other}\n"))["a"].tolist() == [str(2**53 + 1), other]


@pytest.mark.parametrize(
    ("word", "name"),
    [("Total", "data.xlsx"), *((word, "data.csv") for word in ("TOTAL:", "All", "Sum", "Subtotal", "Gesamt", "合計"))],
)
@pytest.mark.parametrize(
    "rows",
    [
        "drug,no,12 drug,yes,28 drug,@,40 placebo,no,25 placebo,yes,15 placebo,@,40",
        "@,@,80 @,no,37 @,yes,43 drug,@,40 drug,no,12 drug,yes,28 placebo,@,40 placebo,no,25 placebo,yes,15",
        "drug,no,12 drug,yes,28 @,,40 placebo,no,25 placebo,yes,15 @,,40",
        "@,,80 drug,no,12 drug,yes,28 placebo,no,25 placebo,yes,15",
        "drug,no,12 drug,yes,28 drug,@,40 placebo,no,25 placebo,yes,15 placebo,@,40 @,,80",
    ],
)
def test_totals_among_cells(rows, word, name, tmp_path):
    path = save(tmp_path, "\n".join(["arm,cured,count", *rows.replace("@", word).split()]), name)
    with warned(f"'{word}' holds the totals.*keep_totals="):
        is_q(cf.read(path))
    assert len(cf.read(path, keep_totals=True)) == len(rows.split())


def test_totals_leave_numeric_levels_numeric(tmp_path):
    path = save(tmp_path, "id,dose,y,count\n1,0,a,1\n2,5,a,2\n3,Total,a,3\n4,0,b,4\n5,5,b,5\n6,Total,b,9\n")
    with warned("line 4, 7"):
        assert cf.read(path)["dose"].tolist() == [0, 5, 0, 5]


@pytest.mark.parametrize(
    ("word", "yes", "message"),
    [("Total", 15, "line 7 .* is not the sum"), ("Either", 16, "'Either' .* equal the sums")],
)
def test_doubtful_totals_are_kept(word, yes, message, tmp_path):
    rows = f"drug,no,12\ndrug,yes,28\ndrug,{word},40\nplacebo,no,25\nplacebo,yes,{yes}\nplacebo,{word},41\n"
    with warned(message):
        assert len(cf.read(save(tmp_path, "arm,cured,count\n" + rows))) == 6


@pytest.mark.parametrize(
    "content",
    [
        "surgery,cured,count\npartial,no,4\npartial,yes,7\ntotal,no,4\ntotal,yes,7\n",
        "ate,arm,count\nnone,a,4\nsome,a,7\nall,a,20\nnone,b,1\nsome,b,2\nall,b,9\n",
        "ate,count\nall,9\nsome,9\nnone,0\n",
        "surgery,age\ntotal,50\npartial,20\npartial,30\ntotal,61\n",
    ],
)
def test_a_level_that_is_called_total(content, tmp_path):
    assert len(cf.read(save(tmp_path, content))) == content.count("\n") - 1


def test_a_wide_survey_whose_answers_include_all(tmp_path):
    answers = pd.DataFrame(np.random.default_rng(0).choice(["all", "some", "1", "2"], (50, 150))).add_prefix("q")
    assert cf.read(save(tmp_path, answers.to_csv(index=False)), text=list(answers)).equals(answers)


def test_a_level_that_happens_to_be_a_sum(tmp_path):
    with warned("'total remission' .* kept as data"):
        assert len(cf.read(save(tmp_path, "state,count\nnone,4\npartial,7\ntotal remission,11\n"))) == 3


IMPORT_IDS = ",".join(f'"{{""ImportId"":""QID{j}""}}"' for j in range(4))


@FORMATS
@pytest.mark.parametrize(
    "header",
    [
        f"ResponseId,Progress,arm,cured\nResponse ID,Progress,Which tablets?,Has the cough gone?\n{IMPORT_IDS}",
        "ResponseId,Progress,arm,cured\nResponse ID,Progress,Which tablets?,Has the cough gone?",
        "V1,V2,arm,cured\nThe respondent,How far they got,Tablets taken,Cough gone",
        "Respondent ID,Collector ID,arm,cured\n,,Response,Response",
        "Respondent ID,Collector ID,arm,cured\n,,Open-Ended Response,Response",
    ],
)
def test_further_header_rows(header, name, tmp_path):
    rows = "".join(f"\n{1000 + j},77,{arm},{cured}" for j, (arm, cured) in enumerate(SUBJECTS))
    path, depth = save(tmp_path, header + rows, name), header.count("\n") + 1
    with warned(f"line 2 .*header_rows={depth}"):
        frame = cf.read(path)
    is_q(frame[["arm", "cured"]])
    assert [dtype.kind for dtype in frame.dtypes[:2]] == ["i", "i"]
    assert cf.read(path, header_rows=depth).equals(frame)


def test_the_items_of_a_question(tmp_path):
    content = "ID,Agree?,Rate,,\n,Response,taste,smell,look\n" + "1,y,1,2,3\n2,n,3,2,1\n3,y,1,1,2\n"
    with warned("header_rows=2"):
        assert list(cf.read(save(tmp_path, content))) == ["ID", "Agree?", "Rate: taste", "Rate: smell", "Rate: look"]


def doses(first):
    return f"dose,cured\n{first}\n" + "".join(f"{10 * (arm == 'drug')},{cured}\n" for arm, cured in SUBJECTS)


@FORMATS
@pytest.mark.parametrize(
    "units", ["(mg),(yes/no)", "[mg],", "mg,yes/no", "mg/m2,", "mg,-", "drachms,", "-,", "µg/kg,y/n"]
)
def test_a_row_of_units(units, name, tmp_path):
    with warned("line 2 .*header_rows=1"):
        fit = cf.multinomial("cured ~ dose", cf.read(save(tmp_path, doses(units), name)))
    close([fit.nobs, fit.params.iloc[1]], [80, 0.135812], 1e-6)


@pytest.mark.filterwarnings("ignore:column 'dose' stays text")
@pytest.mark.parametrize(
    "first", ["3+,no", "3+,maybe", "<5,", "none,yes", "control,no", "NA,", "unknown,unknown", "5,x"]
)
def test_an_odd_first_subject_stays(first, tmp_path):
    assert len(cf.read(save(tmp_path, doses(first)))) == 81


@FORMATS
@pytest.mark.parametrize("entry", ["NA", "<5", "*", "1O"])
def test_text_among_counts(entry, name, tmp_path):
    path = save(tmp_path, Q.replace("12", entry), name)
    with pytest.raises(cf.CatfitError, match="line 2 .* for a count.*text=") as refusal:
        cf.read(path)
    assert repr(entry) in str(refusal.value)
    assert cf.loglinear("~ arm + cured", cf.read(path, text=["count"]), count=False).nobs == 4


def test_a_variable_that_is_called_count(tmp_path):
    assert cf.read(save(tmp_path, "id,count\n1,0\n2,1\n3,2+\n"))["count"].tolist() == ["0", "1", "2+"]


PADDED = (
    " arm      cured  count\n drug        no     12 \n drug       yes     28 \n"
    " placebo     no     25 \n placebo    yes     15 \n"
)
NUMBERED = (
    '"arm" "cured" "count"\n"1" "drug" "no" 12\n"2" "drug" "yes" 28\n"3" "placebo" "no" 25\n"4" "placebo" "yes" 15\n'
)


@pytest.mark.parametrize(("name", "end"), [("data.dat", "\r\n"), ("data.txt", "\r"), ("data.csv", "\n")])
@pytest.mark.parametrize(
    "content",
    [
        PADDED,
        PADDED + "      \t   ",
        PADDED.replace("28 ", "28\t"),
        PADDED.replace("drug       yes", "drug\tyes"),
        PADDED.replace(" \n", "\t\n"),
        PADDED.replace("drug    ", "new drug"),
        PADDED.replace("arm      ", "arm" + "\u00a0" * 6),
        "# A trial, of 2024\n" + PADDED,
        "Trial of 2024\n\n" + PADDED,
        "Trial of 2024\n" + PADDED,
        Q.replace(",", " "),
        Q.replace(",", "\t").replace("\t", " ", 2),
        Q.replace(",", "\t").replace("drug", "drug\t"),
        Q.replace(",", " ").replace("drug", '"a, b"'),
        Q.replace(",", " ").replace("drug", "(0,5]").replace("placebo", "(5,9]"),
        Q.replace(",", " ").replace("drug", "0,5").replace("placebo", "1,5"),
        NUMBERED,
        NUMBERED.replace(" ", "\t"),
        NUMBERED.replace('"', ""),
        NUMBERED.replace('"', "").replace(" ", "\t"),
        NUMBERED.replace("drug", "new drug"),
    ],
)
def test_columns_set_apart_by_spaces(content, end, name, tmp_path):
    frame = cf.read(save(tmp_path, content.replace("\n", end), name))
    assert list(frame) == ["arm", "cured", "count"]
    is_q(frame)


def test_subjects_set_apart_by_spaces(tmp_path):
    content = "arm cured\n" + "".join(f"{arm} {cured}\n" for arm, cured in SUBJECTS)
    is_q(cf.read(save(tmp_path, content, "data.dat")))
    with warned('one column .*delimiter=" "'):
        assert cf.read(save(tmp_path, content)).shape == (80, 1)
    is_q(cf.read(save(tmp_path, content), delimiter=" "))


def test_a_blank_between_aligned_columns(tmp_path):
    frame = cf.read(save(tmp_path, "age  dose  y\n 31     5  a\n 42        b\n 53     7  a\n", "data.dat"))
    assert frame.fillna(-1).to_numpy().tolist() == [[31, 5, "a"], [42, -1, "b"], [53, 7, "a"]]


@pytest.mark.parametrize("name", ["data.txt", "data.csv"])
@pytest.mark.parametrize(
    "lines",
    [
        ["answer", "strongly agree", "agree", "strongly disagree"],
        ["answer", "strongly agree", "strongly disagree", "mildly agree", "mildly disagree"],
        ["your answer", "very good", "good", "not good at all"],
        ["dose given", "10 mg", "20 mg", "10 mg"],
        ["study arm", "Group 1", "Group 2", "Group 1"],
        ["age group", "18 to 25", "26 to 35", "36 to 45"],
        ["dose", "1 tablet", "2 tablets", "3 spoons"],
    ],
)
def test_one_column_whose_labels_hold_spaces(lines, name, tmp_path):
    assert cf.read(save(tmp_path, "\n".join(lines), name)).to_dict("list") == {lines[0]: lines[1:]}


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("visit time,dose\n1 10:00,5\n2 10:00,5\n1 11:00,5\n2 11:00,5\n", ["visit time", "dose"]),
        ("answer\tnote\nvery good\t\nvery bad\t\nnot good\t\nnot bad\t\n", ["answer", "note"]),
        ("\ty\n0\t1.5\n1\t0.5\n", ["column1", "y"]),
        ("My table\narm\tcount\ndrug\t1\nplacebo\t2\n", ["arm", "count"]),
    ],
)
def test_spaces_give_way_to_a_delimiter(content, names, tmp_path):
    assert list(cf.read(save(tmp_path, content, "data.txt"))) == names


def test_a_row_that_groups_the_names(tmp_path):
    with warned("header_rows=2"):
        is_q(cf.read(save(tmp_path, "Details,,Values\n" + Q)))


def test_units_beside_a_constant_column(tmp_path):
    with warned("header_rows=2"):
        assert (
            cf.read(save(tmp_path, doses("(mg),(yes/no)").replace("\n", ",seen\n").replace("seen", "s", 1))).size == 240
        )


def test_names_of_rows(tmp_path):
    assert cf.read(save(tmp_path, NUMBERED)).index.tolist() == ["1", "2", "3", "4"]
    with warned("one name short.*'Ann'.*skip_rows="):
        assert cf.read(save(tmp_path, "age\tcured\nAnn\t31\tno\nBo\t42\tyes\n"))["age"].to_dict() == {
            "Ann": 31,
            "Bo": 42,
        }
    with refused("line 2 .* has 3 cells"):
        cf.read(save(tmp_path, "id,dose\n1,0,5\n2,1,5\n"))


@pytest.mark.parametrize("end", ["\n", "\r\n"])
@pytest.mark.parametrize("sign", ",;\t")
@pytest.mark.parametrize("after", ["12", "28", "15"])
@pytest.mark.parametrize("note", ["stopped:\nrash, fever, cough, or nausea", 'a ""b"",\n\nc, d, e, f, g, h\n'])
def test_a_cell_of_several_lines(note, after, sign, end, tmp_path):
    content = Q.replace("\n", ",\n").replace("count,", "count,note").replace(f"{after},", f'{after},"{note}"')
    frame = cf.read(save(tmp_path, content.replace(",", sign).replace("\n", end)))
    is_q(frame)
    assert frame["note"].count() == 1


@pytest.mark.parametrize("quoted", [["drug,no"], ["placebo,yes"], ["drug,no", "placebo,no"], ["28"], ["15"]])
def test_a_quote_that_is_not_closed(quoted, tmp_path):
    content = Q
    for place in quoted:
        content = content.replace(place, '"' + place)
    with refused("a quote is opened and not closed"):
        cf.read(save(tmp_path, content))


def test_two_stray_quotes_that_close_each_other(tmp_path):
    with warned("line 3 .* look like further rows"):
        cf.read(save(tmp_path, 'arm,count,note\na,1,x\nb,2,"\nc,3,"\nd,4,y\n'))


@pytest.mark.parametrize("error", ["#DIV/0!", "#N/A", "#REF!", "#VALUE!"])
def test_an_error_in_a_workbook(error, tmp_path):
    path = save(tmp_path, Q, "data.xlsx")
    book = openpyxl.load_workbook(path)
    for row, value in enumerate(["ratio", 1.5, error, 2, 3], 1):
        book.active.cell(row, 4, value)
    book.save(path)
    with warned(r"D3 \(#.*na_values="):
        frame = cf.read(path)
    is_q(frame)
    assert frame["ratio"].fillna(-1).tolist() == [1.5, -1, 2, 3]
    assert cf.read(path, na_values=[error]).equals(frame)


def test_the_flags_of_the_reader(tmp_path, capsys):
    path = save(tmp_path, Q3.to_csv(index=False, sep=" ").replace("\n", "\nf/m name yes/no n\n", 1))
    flags = ["--delimiter", "space", "--header-rows", "2", "--keep-totals"]
    assert main(["loglinear", str(path), "~ arm + cured", *flags]) == 0
    assert "8.66" in capsys.readouterr().out
