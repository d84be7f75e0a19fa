"""A long file, most of which pandas parses, must read as it does line by line."""

import warnings

import numpy as np
import pandas as pd
import pytest
from reading import save

import catfit as cf
from catfit._files import bulk

SIZE = 420


def rows():
    rng = np.random.default_rng(0)
    columns = (rng.choice(["drug", "placebo"], SIZE), rng.normal(size=SIZE), rng.integers(4, size=SIZE))
    body = [[str(j), f"R_{j}", arm, str(x), f"0{n}", str(n)] for j, (arm, x, n) in enumerate(zip(*columns))]
    return [["id", "code", "arm", "x", "site", "count"], *body]


def outcome(path, **options):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        try:
            result = cf.read(path, **options)
        except cf.CatfitError as error:
            result = pd.DataFrame({"refusal": [str(error)]})
    return result, [str(warning.message) for warning in heard]


@pytest.fixture(params=[0, SIZE], ids=["words", "levels"])
def compare(request, tmp_path, monkeypatch):
    """Check that both ways agree, and tell whether pandas did the parsing."""
    monkeypatch.setattr(bulk, "_LONG", request.param)

    def both(content, **options):
        path, sheets, parse = save(tmp_path, content), [], bulk.read
        with monkeypatch.context() as patch:
            patch.setattr(bulk, "read", lambda *arguments: sheets.append(parse(*arguments)) or sheets[-1])
            fast = outcome(path, **options)
            patch.setattr(bulk, "read", lambda *arguments: None)
            slow = outcome(path, **options)
        pd.testing.assert_frame_equal(fast[0].mask(fast[0].isna()), slow[0].mask(slow[0].isna()), rtol=1e-14)
        assert fast[1] == slow[1]
        return sheets[0] is not None

    return both


def text(table, sign=",", end="\n"):
    return "".join(sign.join(row) + end for row in table)


@pytest.mark.parametrize(
    "change",
    [
        lambda t: text(t),
        lambda t: text(t, "\t", "\r\n"),
        lambda t: text(t, "  "),
        lambda t: text(t, " ").removeprefix("id "),
        lambda t: text(t, ", ").replace("drug", '"drüg, new"'),
        lambda t: text(t, ";").replace(".", ","),
        lambda t: text(t, end=",\n"),
        lambda t: "Title\n\n" + text(t) + "\nSource: the trial\n",
        lambda t: text([t[0], ["", "", "(arm)", "(mg)", "", ""], *t[1:]]),
        lambda t: text([*t, ["Total", "", "", "", "", str(sum(int(row[-1]) for row in t[1:]))]]),
        lambda t: text(t).encode("utf-16"),
    ],
)
def test_regular_files_go_through_pandas(change, compare):
    assert compare(change(rows()))


@pytest.mark.parametrize("line", [2, 211])
@pytest.mark.parametrize(
    ("column", "entry"),
    [
        *((0, entry) for entry in ("007", "-07", "", "x", "1.5", str(2**53 + 1), str(2**64 - 1), '"1,000"')),
        *((1, entry) for entry in ("", " R_x ", "é\u00a0")),
        *((2, entry) for entry in ("", "NA", "Drug", " drug", '"a\nb"', '"open', ' "drug"', "Total")),
        *((3, entry) for entry in ("", "NA", "nan", "inf", "01.5", "True", "1e999")),
        *((5, entry) for entry in ("", "1.0", "01", "<5", "1,2")),
    ],
)
def test_one_odd_cell(column, entry, line, compare):
    table = rows()
    table[line][column] = entry
    compare(text(table))


def test_decimal_codes_stay_apart(compare):
    table = [["code", "y"], *([f"1.{j % 9 + 1}", "a"] for j in range(SIZE))]
    table[211][0] = "1.10"
    assert compare(text(table))


@pytest.mark.parametrize("row", [[""], [""] * 6, ["# a note"], ["1", "R", "drug"], rows()[0]])
def test_one_odd_line(row, compare):
    table = rows()
    assert not compare(text([*table[:211], row, *table[211:]]))


@pytest.mark.parametrize(
    "options",
    [
        {"text": ["id", "x", "count"]},
        {"na_values": ["NA", 210, "R_210", "drug"]},
        {"na_values": {"x": ["NA"], "id": [210], "arm": ["drug"]}},
        {"decimal": ","},
        {"skip_rows": 0, "header_rows": 3},
    ],
)
def test_options(options, compare):
    table = rows()
    for row in table[5::50]:
        row[3] = "NA"
    compare(text(table), **options)
