"""What the tests of the readers share. Q and Q3 are a trial's results, without and with the patients' sex."""

import csv
import io
from itertools import product

import openpyxl
import pandas as pd
from helpers import close

import catfit as cf

Q = "arm,cured,count\ndrug,no,12\ndrug,yes,28\nplacebo,no,25\nplacebo,yes,15\n"
LEVELS = {"sex": ["f", "m"], "arm": ["drug", "placebo"], "cured": ["no", "yes"]}
Q3 = pd.DataFrame(product(*LEVELS.values()), columns=list(LEVELS)).assign(count=[5, 16, 14, 6, 7, 12, 11, 9])
SUBJECTS = [("drug", "no")] * 12 + [("drug", "yes")] * 28 + [("placebo", "no")] * 25 + [("placebo", "yes")] * 15


def save(folder, content, name="data.csv"):
    """Text as it stands, or for a workbook its comma-separated cells, with numbers as numbers."""
    path = folder / name
    if name.endswith(".xlsx") and isinstance(content, str):
        book = openpyxl.Workbook()
        for row in csv.reader(io.StringIO(content)):
            book.active.append([int(cell) if cell.isdigit() else cell or None for cell in row])
        book.save(path)
    else:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def is_q(data):
    fit = cf.loglinear("~ arm + cured", data)
    close([fit.nobs, fit.deviance, fit.df_resid], [80, 8.658923, 1], 1e-6)


def is_q3(table, axes=("sex", "arm", "cured")):
    assert list(table.variables.items()) == [(name, LEVELS[name]) for name in axes]
    assert table.counts.ravel().tolist() == Q3.sort_values(list(axes))["count"].tolist()


def mean(name, frame):
    return cf.wls(f"{name} ~ 1", frame, response="means").params.iloc[0]
