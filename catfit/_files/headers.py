"""The names of the columns, and the further header rows that hold questions or units."""

import re
from collections import Counter

from catfit._errors import CatfitError, listing, warn
from catfit._files.numerals import is_numeral
from catfit._files.sheet import Row
from catfit._files.words import DASHES, is_marker, is_no_answer

_MOST_EXTRA = 3
_SAMPLE = 1000  # rows from which to tell what a column holds
_SURVEY = ("Response", "Open-Ended Response")
_BRACKETED = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")
_INTERVAL = re.compile(r"[(\[][-+0-9.e ]*(inf)?,[-+0-9.e ]*(inf)?[)\]]", re.IGNORECASE)
_UNIT = re.compile(
    r"(in )?([kmcdnµμu]?(g|m|l|s|mol|gy|pa|hz|cal|j|w|v)[23²³]?|mmhg|i?u|ppm|bpm|°?[cfk]|%|\$|€|£|usd|eur|gbp|lbs?"
    r"|oz|ft|h|d|hrs?|yrs?|min|sec|(year|month|week|day|hour|minute|second|point|unit|score|count|number)s?"
    r"|percent|\w+ ?/ ?[^\W\d].*|0/1|.*[0-9] ?= ?\w.*)",
    re.IGNORECASE,
)
_VALUE = re.compile(
    r"(?:[<>≤≥~=]+|about|approx\.?|ca\.?|over|under|(?:less|more) than)? ?[-+]?[0-9.]|(none|zero|nil)$", re.I
)


def is_survey_row(cells: list[str]) -> bool:
    """The second header row of SurveyMonkey, which is blank under the columns that identify a respondent."""
    return not cells[0] and any(cell in _SURVEY for cell in cells)


def extra_rows(header: Row, rows: list[Row], file: str) -> int:
    """How many of the first rows belong to the header."""
    marked = [any(cell.startswith('{"ImportId"') for cell in row.cells) for row in rows[:_MOST_EXTRA]]  # Qualtrics
    found = marked.index(True) + 1 if any(marked) else 0
    for at in range(found, min(_MOST_EXTRA, len(rows) - 2)):
        below = [row.cells for row in rows[at + 1 : _SAMPLE]]
        if not _describes(rows[at].cells, header.cells, below):
            break
        found = at + 1
    if found:
        quoted = (f"line {row.line} ({listing((repr(c[:40]) for c in row.cells if c), 4)})" for row in rows[:found])
        warn(
            f"in {file}, {' and '.join(quoted)} seemed to continue the header, and gave no subject. Pass "
            f"header_rows={found + 1} if so, or header_rows=1 if not."
        )
    return found


def _describes(cells: list[str], names: list[str], below: list[list[str]]) -> bool:
    """Whether a row says what the columns hold, and is not a first subject with odd entries."""
    said = []
    stray, foreign = [], 0  # words above numbers; labels that a column of levels never has again
    for cell, name, column in zip(cells, names, zip(*below)):
        entries = [entry for entry in column if entry and not is_marker(entry)]
        if not cell or is_marker(cell) or (set(column) == {cell} and not is_numeral(cell)):
            continue
        if is_numeral(cell) or cell in entries[_MOST_EXTRA:] or (cell in entries and cell != name):
            return False
        if entries and sum(map(is_numeral, entries)) > max(len(entries) / 2, len(entries) - _MOST_EXTRA):
            stray.append(cell)
        else:
            foreign += 3 * len(set(entries)) <= len(entries)
        said.append(cell)
    if not said:
        return _dashes(cells, below)
    if any(_VALUE.match(cell) and not _UNIT.fullmatch(cell) for cell in stray) or all(map(is_no_answer, said)):
        return False
    repeated = sum(_letters(cell) == _letters(name) != "" for cell, name in zip(cells, names))
    bracketed = all(_BRACKETED.fullmatch(cell) and not _INTERVAL.fullmatch(cell) for cell in said)
    if is_survey_row(cells) or bracketed or all(cell in _SURVEY or cell.endswith("?") for cell in said):
        return bool(stray or foreign or len(cells) > 1)
    stray = [cell for cell in stray if not is_no_answer(cell)]
    if not stray:
        return foreign > 0 and (repeated > 0 or sum(cell.endswith("?") for cell in said) > 0)
    units = any(_UNIT.fullmatch(cell) or _BRACKETED.fullmatch(cell) for cell in stray)
    return bool(units or foreign or repeated or len(set(stray)) > 1 or len(said) == 1 < cells.count("") + 1)


def _dashes(cells: list[str], below: list[list[str]]) -> bool:
    """Whether a row has only the dashes that stand for no unit, and only above numbers."""
    marked = [column for cell, column in zip(cells, zip(*below)) if cell]
    return len(cells) > 1 and set(cells) <= {"", *DASHES} and all(is_numeral(cell) for own in marked for cell in own)


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text).lower()


def column_names(header: Row, extra: list[Row], rows: list[Row], file: str) -> list[str]:
    cells = list(header.cells)
    words = [(j, name) for j, name in enumerate(cells) if not is_numeral(name)]
    if words and all(any(row.cells[j] == name for row in rows[:_SAMPLE]) for j, name in words):
        raise CatfitError(
            f"line {header.line} of {file} looks like data, not like a header. Add a line of column names."
        )
    question, items = "", extra[0].cells if extra else []
    if "" in cells[1:] and items and all(items) and not any(map(_BRACKETED.fullmatch, items)):
        cells, items = list(items), []  # the first row only groups the names
    for j, (name, item) in enumerate(zip(header.cells, items)):
        question = name or question  # it stands above the first of its items only
        grouped = not name or (header.cells[j + 1 : j + 2] == [""] and items[j + 1])
        if item and question and grouped and not _BRACKETED.fullmatch(item):
            cells[j] = question if item in _SURVEY and name else f"{question}: {item}"
    names = [" ".join(name.split()) or f"column{j + 1}" for j, name in enumerate(cells)]
    twice = [name for name, times in Counter(names).items() if times > 1]
    if twice:
        raise CatfitError(
            f"two columns of {file} are called {twice[0]!r}. Rename one, or set skip_rows= if that line is not the "
            "header."
        )
    return names
