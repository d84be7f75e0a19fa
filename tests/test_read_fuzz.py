"""Damaged files of every format must give a result or a CatfitError. CATFIT_EXAMPLES tries many more."""

import bz2
import contextlib
import gzip
import lzma
import os
import random
import re

import pandas as pd
import pyreadstat
import pytest
from reading import Q3, Q, save
from test_read_long import rows, text
from test_read_packed import tarred, zipped
from test_read_table import FLAT, QUOTED, SUMMED, lines
from test_read_text import NUMBERED, PADDED, doses

import catfit as cf

pytestmark = pytest.mark.filterwarnings("ignore::catfit.CatfitWarning")
TRIES = int(os.environ.get("CATFIT_EXAMPLES", "0")) or 40
PIECES = [
    "",
    " ",
    "   ",
    "\t",
    ",",
    ";",
    '"',
    "'",
    "\n",
    "\r",
    "#",
    "%",
    "/",
    "0",
    "01",
    "-1",
    "1,5",
    "1e999",
    "²",
    "9" * 20,
]
PIECES += ["Total", "Subtotal", "All", "NA", "count", "(mg)", "Response", "{", "\\", "\x01", "\x0c", "\u00a0"]
OPTIONS = [{}] * 6 + [
    {"delimiter": " "},
    {"header_rows": 2},
    {"skip_rows": 1},
    {"na_values": [12, "NA"]},
    {"decimal": ","},
]
TEXTS = {
    "padded": PADDED,
    "numbered": NUMBERED,
    "flat": lines(FLAT),
    "quoted": QUOTED,
    "summed": SUMMED,
    "units": doses("mg,yes/no")[:80],
    "cell totals": Q + "drug,Total,40\nplacebo,Total,40\nTotal,,80\n",
    "headers": Q3.pivot_table("count", "arm", ["sex", "cured"], "sum", margins=True).to_csv(),
    "subtotals": lines("sex,arm/cured,no,%,yes|f,a,5,1.5,16|,b,14,2,6|,Subtotal,19,3,22|m,a,7,4,12|,b,11,5,9"),
    "long": text(rows()),
}


def mangled(content, rng):
    pieces = re.findall(r"\w+|\W", content)
    for _ in range(rng.choice([1, 1, 2, 4, 8])):
        at = rng.randrange(len(pieces) + 1)
        pieces[at : at + rng.choice([0, 1, 1, 1, 3, 12])] = [rng.choice(PIECES + pieces[:30])]
    return "".join(pieces)


def try_reading(path, rng, tables=True):
    options = rng.choice(OPTIONS)
    with contextlib.suppress(cf.CatfitError):
        assert isinstance(cf.read(path, **options), pd.DataFrame)
    if tables:
        with contextlib.suppress(cf.CatfitError):
            variables = rng.choice([None, None, None, "a", "ab", "abc"])
            assert cf.read_table(path, variables=variables and list(variables), **options).counts.size


@pytest.mark.parametrize("kind", TEXTS)
def test_mangled_text(kind, tmp_path):
    rng = random.Random(kind)
    for _ in range(TRIES // 4 if kind == "long" else TRIES):
        try_reading(save(tmp_path, mangled(TEXTS[kind], rng), rng.choice(["a.csv", "a.dat"])), rng, kind != "long")


def test_mangled_workbooks(tmp_path):
    rng = random.Random(0)
    for _ in range(TRIES // 4):
        content = mangled(TEXTS[rng.choice(["headers", "subtotals", "units"])], rng)
        try_reading(save(tmp_path, re.sub("[\r\x01\x0c²]", "#REF!", content), "a.xlsx"), rng)


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz", "zip", "tgz", "xlsx", "parquet"])
def test_damaged_bytes(suffix, tmp_path):
    raw, rng = Q.encode(), random.Random(suffix)
    sound = {
        "gz": lambda: gzip.compress(raw, mtime=0),
        "bz2": lambda: bz2.compress(raw),
        "xz": lambda: lzma.compress(raw),
        "zip": lambda: zipped({"a.csv": raw}),
        "tgz": lambda: tarred({"a.csv": raw}),
        "xlsx": lambda: save(tmp_path, Q, "a.xlsx").read_bytes(),
        "parquet": Q3.to_parquet,
    }[suffix]()
    for _ in range(TRIES // 2):
        damaged, at = bytearray(sound), rng.randrange(len(sound))
        damaged[at : at + rng.choice([1, 1, 1, 2, 99])] = rng.randbytes(1)
        try_reading(save(tmp_path, bytes(damaged), f"a.{suffix}"), rng, tables=False)


@pytest.mark.parametrize("suffix", ["sav", "dta"])
def test_arbitrary_value_labels(suffix, tmp_path):
    rng, path = random.Random(suffix), tmp_path / f"a.{suffix}"
    for _ in range(TRIES // 2):
        codes = rng.choice(
            [[-1, 0, 1, 2, 3, 9, 99]] * 2 + [[0.5, 1.0, 1.5, 1e300], ["1", "01", "a", ""]] * (suffix == "sav")
        )
        values = rng.choices(codes, k=4)
        labels = {code: rng.choice(["a", "a", "a (1)", "1", " ", "refused"]) for code in rng.sample(codes, 4)}
        getattr(pyreadstat, f"write_{suffix}")(pd.DataFrame({"v": values}), path, variable_value_labels={"v": labels})
        marked = rng.choice([(), (), [9], ["a"]])
        column = cf.read(path, na_values=marked, text=rng.choice([(), (), ["v"]]))["v"]
        assert marked or column.nunique() == len(set(values) - {""})
