"""Find the table in a sheet: its header, and the titles, notes and blank space around it."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from catfit._errors import CatfitError, warn, whole_number
from catfit._files import binary
from catfit._files.numerals import readings
from catfit._files.text import Row, Sheet, read_text


class Block(NamedTuple):
    """Rows of equal length below a header, and the lines that stood above it."""

    above: list[Row]
    header: Row
    rows: list[Row]


def existing(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise CatfitError(f"give the path of a file, not a {type(path).__name__}.")
    if not os.path.exists(found := Path(path).expanduser()) or (
        found.is_dir() and found.suffix.lower() not in binary.PARQUET
    ):
        raise CatfitError(f"there is no file {str(path)!r}. Check its name and the working directory.")
    return found


def open_sheet(path: Path, encoding: str | None, delimiter: str | None, sheet: str | None) -> Sheet:
    if path.suffix.lower() in (".xls", ".ods", ".numbers"):
        raise CatfitError(f"{path.suffix} files are not read. Save {path.name} as .xlsx or as CSV.")
    try:
        return (
            binary.read_excel(path, sheet)
            if path.suffix.lower() in binary.EXCEL
            else read_text(path, encoding, delimiter)
        )
    except OSError as error:
        raise CatfitError(f"{path.name} cannot be opened: {error.strerror}.") from None


def _filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


def find_block(sheet: Sheet, name: str, skip_rows: int | None) -> Block:
    first = 0 if skip_rows is None else whole_number("skip_rows", skip_rows, least=0)
    rows = [row for row in sheet.rows if row.line > first and any(row.cells)]
    if not rows:
        raise CatfitError(f"{name} is empty. Give a file with a header line and data below it.")
    width = sorted(map(_filled, rows[:200]))[min(len(rows), 200) * 3 // 4]
    at = 0
    while skip_rows is None and at + 1 < len(rows) and _is_title(rows[at], rows[at + 1], width):
        at += 1
    above, header, body = rows[:at], rows[at], rows[at + 1 :]
    if len(above) > 20:
        raise CatfitError(f"no header was found near the top of {name}. Say how many lines precede it with skip_rows=.")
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
    used = [j for j in range(length) if header.cells[j] or any(j < len(row.cells) and row.cells[j] for row in body)]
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

    return Block([cut(row) for row in above], cut(header), [cut(row) for row in body])


def _is_title(row: Row, following: Row, width: int) -> bool:
    """A line with a single entry, a comment, or a short line that stands apart or groups the names below it."""
    if _filled(row) >= width:
        return False
    if _filled(row) == 1:  # unless it is the header of two columns, of which the first has no name
        return bool(width > 2 or row.cells[0] or not any(readings([cell]) for cell in following.cells))
    names = _filled(following) >= width and not any(readings([cell]) for cell in following.cells)
    short = names and (len(row.cells) < len(following.cells) or _filled(row) < width - 1)
    return row.cells[0].startswith("#") or short or (following.line > row.line + 1 and bool(row.cells[0]))


def _set_apart(row: Row, previous: Row, header: Row) -> bool:
    """Whether a lone entry is a note, and not a subject whose other values are missing."""
    prose = ":" in row.cells[0] or len(row.cells[0].split()) > 3
    return prose or row.line > previous.line + 1 or len(row.cells) < len(header.cells)


def _without_notes(header: Row, body: list[Row], name: str) -> list[Row]:
    """Leave out comments, repeats of the header, and lone entries at the end that are no label of their column."""
    end, notes = len(body), []
    while end and _filled(body[end - 1]) == 1 and body[end - 1].cells[0] and not readings(body[end - 1].cells[:1]):
        end -= 1
    if end and end < len(body):
        labels = {row.cells[0] for row in body[:end]}
        while end < len(body) and (body[end].cells[0] in labels or not _set_apart(body[end], body[end - 1], header)):
            end += 1
        body, notes = body[:end], body[end:]
    kept: list[Row] = []
    for row in body:
        comment = row.cells[0].startswith("#") and _filled(row) == 1
        (notes if comment or row.cells == header.cells else kept).append(row)
    if notes:
        warn(
            f"{len(notes)} line(s) of {name} are notes or repeat the header and were left out, such as line "
            f"{notes[0].line}: {notes[0].cells[0][:40]!r}."
        )
    return kept
