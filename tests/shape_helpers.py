"""The small data sets on which the ways of giving data are tested."""

import numpy as np
import pandas as pd
from helpers import TABLE_O, cells

import catfit as cf

GRADES = ["low", "mid", "high"]
SQUARE = [[20, 6, 3], [8, 25, 7], [2, 9, 30]]
SLOPE = 0.950578  # of ordinal("y ~ x") on TABLE_O
CELLS = cells(TABLE_O)
WIDE = pd.DataFrame(TABLE_O, columns=GRADES).assign(x=[0, 1, 2])
RATES = pd.DataFrame(
    {
        "age": ["young", "young", "old", "old"],
        "smoke": ["no", "yes"] * 2,
        "count": [4, 12, 20, 45],
        "lt": np.log([1000, 1500, 800, 900]),
    }
)
ONE_RESPONSE = [cf.wls, cf.ml, cf.ordinal, cf.multinomial, cf.anota, cf.proportions]
REGRESSIONS = ONE_RESPONSE[:4]


def square(levels=(1, 2, 3)):
    """SQUARE as a frame of cells, with columns that describe them."""
    frame = cf.Table(SQUARE, {"a": levels, "b": levels}).to_frame()
    return frame.assign(same=np.eye(3).ravel(), u=np.repeat([1, 2, 4.5], 3), v=[1, 2, 3] * 3)


def with_x(values, dtype=None):
    """CELLS with other values of x."""
    return CELLS.assign(x=pd.Series(values, dtype=dtype).take(CELLS["x"]).reset_index(drop=True))


def lengthened(cell_frame, occasions, seed=0):
    """A row for each subject and occasion, shuffled, from cells with a column for each of the ``occasions``."""
    people = cell_frame.loc[cell_frame.index.repeat(cell_frame["count"])].drop(columns="count")
    people = people.astype(dict.fromkeys(occasions, object)).assign(id=np.arange(len(people)) + 100)
    long = people.melt([name for name in people if name not in occasions], var_name="time", value_name="y")
    long["time"] = long["time"].map(occasions)
    return long.dropna(subset="y").astype({"y": str}).sample(frac=1, random_state=seed).reset_index(drop=True)


PAIRED = cf.Table([[20, 9], [2, 15]], {"first": ["no", "yes"], "second": ["no", "yes"]}).to_frame()
LONG = lengthened(PAIRED, {"first": 1, "second": 2})
BY_TIME = {"subject": "id", "repeated": "time"}
DIETS = cf.datasets.load("cholesterol_incomplete")
LONG_DIETS = lengthened(DIETS, {"time0": 0, "time1": 1, "time2": 2})
DIET_LEVELS = {"y": list(DIETS["time0"].cat.categories), "diet": list(DIETS["diet"].cat.categories)}
