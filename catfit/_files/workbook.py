"""A page of an Excel workbook, through openpyxl."""

import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

from catfit._data.variables import plain
from catfit._errors import CatfitError, listing, unknown, warn
from catfit._extras import require
from catfit._files.sheet import Row, Sheet, clean
from catfit._files.unpack import check_unpacked, damage

_BYTES_A_CELL = 25  # about what a filled cell takes in the file, and here charged for an empty one too


def read_excel(path: Path, sheet: str | None, markers: Collection[str]) -> Sheet:
    openpyxl = require("openpyxl", "excel")
    with damage(path), path.open("rb") as file:
        check_unpacked(path, sum(member.file_size for member in zipfile.ZipFile(file).infolist()))
        book, formulas = (openpyxl.load_workbook(file, data_only=cached) for cached in (True, False))
        page = _page(book, sheet, path)
        written = [cell.coordinate for row in formulas[page.title].iter_rows() for cell in row if cell.data_type == "f"]
    for cell in (page[place] for place in written):
        if cell.value is None and cell.data_type == "n":
            raise CatfitError(
                f"cell {cell.coordinate} of {path.name} holds a formula with no valid result. Recalculate and save it."
            )
    errors = [cell for row in page.iter_rows() for cell in row if cell.data_type == "e" and cell.value not in markers]
    if errors:
        warn(
            f"in {path.name}, cells that hold an error were taken as missing: "
            f"{listing(f'{cell.coordinate} ({cell.value})' for cell in errors)}. Correct them, or pass "
            f"na_values={sorted({str(cell.value) for cell in errors})}."
        )
    values = [["" if cell.data_type == "e" else _text(cell.value) for cell in row] for row in page.iter_rows()]
    for merged in page.merged_cells.ranges:  # a label merged downward belongs to each of its rows
        top, column = merged.min_row - 1, merged.min_col - 1
        for row in values[top + 1 : merged.max_row] if merged.min_col == merged.max_col else ():
            row[column] = values[top][column]
    return Sheet([Row(line, row) for line, row in enumerate(values, 1)], "")


def _page(book: Any, sheet: str | None, path: Path) -> Any:
    if sheet is not None and sheet not in book.sheetnames:
        raise unknown("sheet", sheet, book.sheetnames)
    pages = [page for page in book.worksheets if page.sheet_state == "visible"] if sheet is None else [book[sheet]]
    check_unpacked(path, sum(page.max_row * page.max_column for page in pages) * _BYTES_A_CELL)
    filled = [page for page in pages if any(value is not None for row in page.values for value in row)]
    page = max(filled or pages, key=lambda page: min(page.max_row, page.max_column) > 1)
    if len(filled) > 1:
        warn(
            f"{path.name} has the sheets {listing(p.title for p in filled)}, and {page.title!r} was read. Choose "
            "with sheet=."
        )
    return page


def _text(value: Any) -> str:
    return "" if value is None else clean(str(plain(value))).removesuffix(" 00:00:00")
