"""Run the analyses, and judge them against the printed figures."""

from decimal import Decimal
from importlib import import_module, resources

import numpy as np
import pandas as pd

from catfit._errors import choice, quietly
from catfit._solvers import available

SOURCES = {
    "gsk1969": "Grizzle, Starmer and Koch (1969)",
    "kir1971": "Koch, Imrey and Reinfurt (1971)",
    "anderson1987": "Anderson (1987)",
    "bush": "Bush",
    "anota1984": "Keller and Verbeek (1984)",
}
_AGREE, _AGREE_AT_ZERO = 1e-6, 1e-7  # how far two computations of a figure may differ: relatively, and absolutely
_ROUNDING = 3e-3  # the early stops of the thesis miss by up to 2e-3, relative to figures above 1


def check(source: str | None = None) -> pd.DataFrame:
    """Compute every published result from its counts, and compare it with the printed figure.

    Parameters
    ----------
    source : {"gsk1969", "kir1971", "anderson1987", "bush", "anota1984"}, optional
        By default, all five.

    Returns
    -------
    DataFrame
        A row for each result: ``source``, ``analysis``, ``quantity``, ``printed``, ``reference``,
        ``compiled`` (NaN without the extension), ``status`` and ``note``. The status is ``ok`` within one unit
        of the last printed digit, ``rounding`` or ``erratum`` where the note explains a known difference,
        and ``disagrees`` for any other, or if the back ends differ. The explanations are model-labelled.

    Examples
    --------
    >>> cf.published.check("gsk1969")["status"].value_counts().to_dict()
    {'ok': 76, 'rounding': 1}
    """
    sources = list(SOURCES) if source is None else [choice("source", source, SOURCES)]
    with (resources.files(__package__) / "figures.csv").open("rb") as file:
        figures = pd.read_csv(file, dtype=str, keep_default_na=False)
    figures = pd.concat([figures[figures["source"] == name] for name in sources], ignore_index=True)
    unit = np.array([10.0 ** int(Decimal(text).as_tuple().exponent) for text in figures["printed"]])
    result = figures[["source", "analysis", "quantity"]].assign(
        printed=figures["printed"].astype(float), reference=np.nan, compiled=np.nan
    )
    for backend in available():
        with quietly():
            found = {name: dict(import_module(f"{__package__}._{name}").analyses(backend)) for name in sources}
        result[backend] = [float(found[s][a][q]) for s, a, q in result.iloc[:, :3].itertuples(index=False)]
    values, printed = result[available()].to_numpy(), result["printed"].to_numpy()
    miss = np.abs(values - printed[:, None]).max(axis=1)
    # A whole number is a count of degrees of freedom or an exact zero, where one unit is too generous.
    close = miss <= np.where(unit == 1, 0.5, unit * (1 + _AGREE))
    rounded = (figures["status"] == "rounding") & (miss <= _ROUNDING * np.maximum(1, np.abs(printed)))
    agree = np.isclose(values[:, 0], values[:, -1], rtol=_AGREE, atol=_AGREE_AT_ZERO)
    explained = agree & (rounded | (figures["status"] == "erratum"))
    status = np.where(explained, figures["status"], np.where(agree & close, "ok", "disagrees"))
    return result.assign(status=status, note=figures["note"])
