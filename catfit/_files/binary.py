"""Excel, Parquet, SAS, SPSS and Stata files, through optional packages."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from catfit._data.variables import plain
from catfit._errors import CatfitError, listing, unknown, warn
from catfit._extras import require
from catfit._files.text import Row, Sheet, clean

STATISTICAL = {".sas7bdat": "sas7bdat", ".xpt": "xport", ".sav": "sav", ".zsav": "sav", ".por": "por", ".dta": "dta"}
PARQUET = (".parquet", ".pq")
EXCEL = (".xlsx", ".xlsm")


@contextmanager
def _damage(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each library has errors of its own for a damaged file
        raise CatfitError(f"{path.name} cannot be read as a {path.suffix} file ({error}). Save it again.") from error


def read_excel(path: Path, sheet: str | None) -> Sheet:
    openpyxl = require("openpyxl", "excel")
    with _damage(path), path.open("rb") as file:
        book, formulas = (openpyxl.load_workbook(file, data_only=cached) for cached in (True, False))
    filled = [page for page in book.worksheets if any(value is not None for row in page.values for value in row)]
    if sheet is not None and sheet not in book.sheetnames:
        raise unknown("sheet", sheet, book.sheetnames)
    visible = [page for page in filled if page.sheet_state == "visible"]
    page = (
        book[sheet]
        if sheet is not None
        else max(visible or book.worksheets, key=lambda p: min(p.max_row, p.max_column) > 1)
    )
    if sheet is None and len(visible) > 1:
        warn(
            f"{path.name} has the sheets {listing(p.title for p in visible)}, and {page.title!r} was read. Choose "
            "with sheet=."
        )
    values = [list(row) for row in page.values]
    for cell in (cell for row in formulas[page.title].iter_rows() for cell in row if cell.data_type in "fe"):
        if (own := page[cell.coordinate]).data_type == "e" or (own.value is None and own.data_type == "n"):
            raise CatfitError(
                f"cell {cell.coordinate} of {path.name} holds a formula with no valid result. Recalculate and save it."
            )
    for merged in page.merged_cells.ranges:  # a label merged downward belongs to each of its rows
        top, column = merged.min_row - 1, merged.min_col - 1
        for row in values[top + 1 : merged.max_row] if merged.min_col == merged.max_col else ():
            row[column] = values[top][column]
    return Sheet([Row(line, [_text(value) for value in row]) for line, row in enumerate(values, 1)], ".")


def _text(value: Any) -> str:
    return "" if value is None else clean(str(plain(value))).removesuffix(" 00:00:00")


def read_parquet(path: Path) -> pd.DataFrame:
    parquet = require("pyarrow.parquet", "parquet")
    with _damage(path):
        frame = parquet.read_table(path).to_pandas()
    return frame.reset_index(drop=all(name is None for name in frame.index.names))


def read_statistical(path: Path, encoding: str | None) -> pd.DataFrame:
    """Value labels become an ordered categorical, in the order of their codes."""
    reader = getattr(require("pyreadstat", "stat"), "read_" + STATISTICAL[path.suffix.lower()])
    options: dict[str, Any] = {"encoding": encoding} if encoding and path.suffix.lower() != ".por" else {}
    with _damage(path):
        frame, meta = reader(str(path), **options)
        labels = dict(meta.variable_value_labels)
        catalogues = [c for c in (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")) if c.exists()]
        if path.suffix.lower() == ".sas7bdat" and catalogues:  # SAS keeps its labels in a file of their own
            formats = require("pyreadstat", "stat").read_sas7bcat(str(catalogues[0]), **options)[1].value_labels
            labels |= {name: formats[f] for name, f in meta.variable_to_label.items() if f in formats}
    return frame.assign(**{name: _labelled(frame[name], labels.get(name, {})) for name in frame})


def _labelled(column: pd.Series, labels: dict[Any, Any]) -> Any:
    if column.dtype.kind == "O":
        column = column.mask(column == "")
    seen = set(column.dropna()) if labels else set()
    if not seen & set(labels):
        return column
    # Labels beyond the codes that occur are usually those of missing values, such as 99.
    alike = (code for code in labels if isinstance(code, str) == isinstance(min(seen), str))
    codes = sorted(seen | {code for code in alike if min(seen) < code < max(seen)})
    text = {code: str(labels.get(code, plain(code))) for code in codes}
    return pd.Categorical(column.map(text), list(dict.fromkeys(text.values())), ordered=True)
