"""The 23 tables of the five sources, as frames of cells.

Every variable is an ordered categorical, and ``count`` holds the counts. A missing response was not
observed; a missing count is a structural zero. ``frame.attrs["source"]`` credits the data.
"""

import functools as _functools
from importlib import resources as _resources

import pandas as _pd

from catfit._errors import unknown as _unknown

__all__ = ["load", "names"]

_GSK = "Grizzle, Starmer and Koch (1969)"
_KIR = "Koch, Imrey and Reinfurt (1971)"
_THESIS = "Anderson (1987)"
_SURVEY = "Life Situation Survey 1977 of the Netherlands Central Bureau of Statistics, in Keller and Verbeek (1984)"
_SOURCES = {
    "abortion": f"Knoke and Burke (1980), in {_THESIS}, Table 2.3",
    "admissions": f"Freedman, Pisani and Purves (1978), in {_THESIS}, Table 3.4",
    "cancer_incomplete": f"Dyke and Patterson (1952) with artificial supplements, in {_KIR}, Table 5",
    "cholesterol_incomplete": f"Artificial data of {_KIR}, Table 12",
    "church": f"Knoke and Burke (1980), in {_THESIS}, Table 1.2",
    "colds": f"Pauling (1971), in {_THESIS}, Table 1.5",
    "driving_incomplete": f"Hypothetical data of {_KIR}, Table 7",
    "drugs": f"Cochran (1950), in {_GSK}, Table 4",
    "drugs_incomplete": f"Cochran (1950) with artificial supplements, in {_KIR}",
    "dumping": f"{_GSK}, Table 5",
    "health_concerns": f"Fienberg (1980), in {_THESIS}, Table 8.3",
    "income_education": _SURVEY,
    "kennedy": "Constructed by John J. Kennedy, in Bush, Table 1",
    "litters": f"Kastenbaum and Lamphiear (1959), in {_GSK}, Table 6",
    "lizards": f"Fienberg (1980), in {_THESIS}, Table 1.4",
    "mobility": f"Bishop, Fienberg and Holland (1975), in {_THESIS}, Table 8.6",
    "monkeys": f"Fienberg (1980), in {_THESIS}, Table 1.8",
    "occupation_aptitude": f"Fienberg (1980), in {_THESIS}, Table 1.3",
    "satisfaction_education": _SURVEY,
    "satisfaction_income": _SURVEY,
    "smoking": f"Forthofer and Lehnen (1981), in {_THESIS}, Table 4.10",
    "vision": f"Stuart (1955), in {_GSK}, Table 3",
    "vision_incomplete": f"Stuart (1955) with artificial supplements, in {_KIR}, Table 1",
}


def names() -> list[str]:
    """The names of the bundled data sets.

    Examples
    --------
    >>> cf.datasets.names()[:2]
    ['abortion', 'admissions']
    """
    return list(_SOURCES)


def load(name: str) -> _pd.DataFrame:
    """A fresh copy of a bundled data set.

    Parameters
    ----------
    name : str
        One of `names`.

    Returns
    -------
    DataFrame
        One row a cell. ``attrs["source"]`` says who collected or published the data.

    Examples
    --------
    >>> cf.datasets.load("colds")
           treatment  outcome  count
    0  ascorbic_acid  no_cold    122
    1  ascorbic_acid     cold     17
    2        placebo  no_cold    109
    3        placebo     cold     31
    """
    if name not in names():
        raise _unknown("data set", name, _SOURCES)
    return _read(name).copy()


@_functools.cache
def _read(name: str) -> _pd.DataFrame:
    with (_resources.files(__name__) / f"{name}.csv").open("rb") as file:
        frame = _pd.read_csv(file)
    for column in frame.columns.drop("count"):
        levels = frame[column].dropna().unique()  # the files list levels in their natural order
        frame[column] = _pd.Categorical(frame[column], categories=levels, ordered=True)
    frame.attrs["source"] = _SOURCES[name]
    return frame
