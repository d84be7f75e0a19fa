"""From the flags of a design to a survey."""

import re
from typing import Any

import numpy as np
import pandas as pd

from catfit._data.sources import require_columns
from catfit._data.survey import Survey
from catfit._data.variables import factorize
from catfit._errors import CatfitError, unknown


def as_survey(frame: Any, flags: dict[str, Any]) -> Survey:
    if not isinstance(frame, pd.DataFrame):
        raise CatfitError("a survey design names columns, which a cross-tabulation does not have. Give a file of rows.")
    options = {name: value for name, value in flags.items() if name != "where"}
    if "replicates" in options:
        options["replicates"] = [name for pattern in options["replicates"] for name in _matching(frame, pattern)]
    if len(options.get("scale", ())) == 1:
        options["scale"] = options["scale"][0]
    survey = Survey(frame, **options)
    for condition in flags.get("where", ()):
        survey = survey.where(condition if isinstance(condition, str) else _among(frame, *condition))
    return survey


def _matching(frame: pd.DataFrame, pattern: str) -> list[str]:
    """A pattern that matches nothing stays, to be refused as a name."""
    wanted = re.compile(".*".join(map(re.escape, re.split(r"\*+", pattern))))
    return [str(name) for name in frame if wanted.fullmatch(str(name))] or [pattern]


def _among(frame: pd.DataFrame, name: str, values: list[Any]) -> Any:
    require_columns([str(column) for column in frame], [name])
    factor = factorize(name, frame[name])
    if (codes := factor.variable.locate(values)).min() < 0:
        raise unknown(f"value of {name!r} (named in --where)", values[np.argmin(codes)], factor.variable.levels)
    return np.isin(factor.codes, codes)
