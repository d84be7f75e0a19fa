"""Find the table in a sheet: its header, and the titles, notes and blank space around it."""

from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from catfit._errors import CatfitError, warn, whole_number
from catfit._files.headers import is_survey_row
from catfit._files.numerals import is_numeral
from catfit._files.sheet import Hints, Row, Sheet
from catfit._files.text import read_text
from catfit._files.unpack import EXCEL
from catfit._files.workbook import read_excel

_SAMPLE = 200  # rows from which to tell the width of the table


class Source(NamedTuple):
    """The options that say how a file is written."""

    encoding: str | None
    delimiter: str | None
    skip_rows: int | None
    sheet: str | None


class Block(NamedTuple):
    """Rows of equal length below a header, and the lines that stood above it."""

    above: list[Row]
    header: Row
    rows: list[Row]
    used: list[int]  # the columns of the sheet that are not empty
    row_names: bool  # the header has no cell for the first column, as R writes it


def open_sheet(path: Path, source: Source, markers: Collection[str], hints: Hints | None = None) -> Sheet:
    if path.suffix.lower() in (".xls", ".ods", ".numbers"):
        raise CatfitError(f"{path.suffix} files are not read. Save {path.name} as .xlsx or as CSV.")
    skip = 0 if source.skip_rows is None else whole_number("skip_rows", source.skip_rows, least=0)
    if path.suffix.lower() in EXCEL:
        sheet = read_excel(path, source.sheet, markers)
        return sheet._replace(rows=sheet.rows[skip:])
    return read_text(path, source.encoding, source.delimiter, skip, hints)


def find_block(sheet: Sheet, name: str, titles: bool) -> Block:
    """Without ``titles``, the first line is the header."""
    rows = [row for row in sheet.rows if any(row.cells)]
    if not rows:
        raise CatfitError(f"{name} is empty. Give a file with a header line and data below it.")
    width = sorted(row.filled for row in rows[:_SAMPLE])[min(len(rows), _SAMPLE) * 3 // 4]
    at = 0
    while not (row_names := _lacks_a_name(rows[at : at + _SAMPLE], sheet.delimiter)):
        if not (titles and at + 1 < len(rows) and _is_title(rows[at], rows[at + 1], width)):
            break
        if (at := at + 1) > 20:
            raise CatfitError(
                f"no header was found near the top of {name}. Say how many lines precede it with skip_rows=."
            )
    above, header, body = rows[:at], rows[at], rows[at + 1 :]
    header = Row(header.line, ["", *header.cells]) if row_names else header
    if width > 1:
        body = _without_notes(header, body, name)
    if not body:
        raise CatfitError(f"{name} has a header and no data below it.")
    length = len(header.cells)
    for row in body:
        if any(row.cells[length:]):
            raise CatfitError(
                f"line {row.line} of {name} has {len(row.cells)} cells, but the header on line {header.line} has "
                f"{length}. Quote cells that hold the delimiter, or set delimiter= or skip_rows=."
            )
    used = [
        j
        for j in range(length)
        if header.cells[j]
        or any(j < len(row.cells) and row.cells[j] for row in body)
        or (sheet.bulk is not None and sheet.bulk.has_entries(j))
    ]
    if short := [row.line for row in body if len(row.cells) <= used[-1]]:
        warn(
            f"{len(short)} line(s) of {name} end early, the first being line {short[0]}. Their last cells were taken "
            "as missing."
        )

    def cut(row: Row) -> Row:
        cells = row.cells
        return (
            row
            if len(cells) == len(used) == length
            else Row(row.line, [cells[j] if j < len(cells) else "" for j in used])
        )

    return Block([cut(row) for row in above], cut(header), [cut(row) for row in body], used, row_names)


def _lacks_a_name(rows: list[Row], delimiter: str) -> bool:
    """Whether the first line heads rows that have one cell more, and begin with names of their own."""
    header, *body = (row.cells for row in rows)
    if not body or not all(header) or any(len(row) != len(header) + 1 for row in body):
        return False
    names = [row[0] for row in body]
    if len(set(names)) < len(names) or not all(names) or not any(row[-1] for row in body):
        return False
    if not any(map(is_numeral, body[0])) and (len(header) == 1 or any(map(is_numeral, body[-1]))):
        return False  # a title above the header
    if delimiter in " \t":
        return True
    # A decimal comma among commas also makes one cell more.
    split = any(all(row[j].lstrip("-").isdigit() and row[j + 1].isdigit() for row in body) for j in range(len(header)))
    return all(map(str.isdigit, names)) and not (delimiter == "," and split)


def _is_title(row: Row, following: Row, width: int) -> bool:
    """A line with a single entry, a comment, or a short line that stands apart or groups the names below it."""
    if row.filled >= width or (row.cells[0] and row.filled > 1 and is_survey_row(following.cells)):
        return False
    if row.filled == 1:  # unless it is the header of two columns, of which the first has no name
        return bool(width > 2 or row.cells[0] or not any(is_numeral(cell) for cell in following.cells))
    names = following.filled >= width and not any(is_numeral(cell) for cell in following.cells)
    short = names and (len(row.cells) < len(following.cells) or row.filled < width - 1)
    return row.cells[0].startswith("#") or short or (following.line > row.line + 1 and bool(row.cells[0]))


def _set_apart(row: Row, previous: Row, header: Row) -> bool:
    """Whether a lone entry is a note, and not a subject whose other values are missing."""
    prose = ":" in row.cells[0] or len(row.cells[0].split()) > 3
    return prose or row.line > previous.line + 1 or len(row.cells) < len(header.cells)


def _without_notes(header: Row, body: list[Row], name: str) -> list[Row]:
    """Leave out comments, repeats of the header, and lone entries at the end that are no label of their column."""
    end, notes = len(body), []
    while end and body[end - 1].filled == 1 and body[end - 1].cells[0] and not is_numeral(body[end - 1].cells[0]):
        end -= 1
    if end and end < len(body):
        labels = {row.cells[0] for row in body[:end]}
        while end < len(body) and (body[end].cells[0] in labels or not _set_apart(body[end], body[end - 1], header)):
            end += 1
        body, notes = body[:end], body[end:]
    kept: list[Row] = []
    for row in body:
        comment = row.cells[0].startswith("#") and row.filled == 1
        (notes if comment or row.cells == header.cells else kept).append(row)
    if notes:
        warn(
            f"{len(notes)} line(s) of {name} are notes or repeat the header and were left out, such as line "
            f"{notes[0].line}: {notes[0].cells[0][:40]!r}. If that is data, fill in its other cells."
        )
    return kept
