"""Columns that are set apart by spaces: whether a file has them, and where they are."""

import re
from collections import Counter
from itertools import takewhile
from pathlib import Path

from catfit._errors import warn
from catfit._files.numerals import is_numeral
from catfit._files.sheet import Row, clean
from catfit._files.words import names_counts

_QUOTED = r""""(?:[^"\\]|\\.|"")*"|'[^']*'"""
_WORD = re.compile(rf"(?:{_QUOTED})(?![^ \t])|[^ \t]+")
_INSIDE_WORDS = re.compile(r'"[^"]*"(?![^ \t])|[(\[][^ \t]*[)\]]|(?<=[0-9]),(?=[0-9])')
_PADDED = re.compile(r"\S(  | \t|\t )[ \t]*\S")
_MOST_TITLES = 4
_MOST_HEADERS = 6
_REGULAR = 0.8  # the share of lines with equally many words that tells a table with a fault from prose


def lines_of(text: str) -> list[str]:
    """Split where the csv module does, which `str.splitlines` does not."""
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\n").split("\n")


def _unquoted(word: str) -> str:
    if word[:1] in "\"'" and re.fullmatch(_QUOTED, word):
        word = word[1:-1].replace('\\"', '"').replace('""', '"')
    return clean(word)


def _words(line: str) -> list[str]:
    return [_unquoted(word) for word in _WORD.findall(line)]


def _has_number(line: str) -> bool:
    return any(map(is_numeral, _words(line)))


def _data(lines: list[str]) -> list[int]:
    """The lines that are not blank, comments, or titles and notes that a blank line sets apart."""
    parts: list[list[int]] = [[]]
    for j, line in enumerate(lines):
        if not line.strip():
            parts += [[]] if parts[-1] else []
        elif not re.match(r"\s*#(?!\S+ +\S*[0-9])", line):
            parts[-1].append(j)
    parts = [part for part in parts if part]
    if len(parts) < 2:
        return parts[0] if parts else []
    main = max(reversed(parts), key=len)
    width = len(_words(lines[main[-1]]))
    if main is not parts[0] and len(main) > 1 and not _has_number(lines[main[0]]):
        parts = parts[parts.index(main) :] if _has_number(lines[main[-1]]) and len(parts[0]) < 4 else parts
    if main is not parts[-1] and all(len(_words(lines[j])) != width or ":" in lines[j] for j in parts[-1]):
        parts.pop()
    return [j for part in parts for j in part]


def _even(rows: list[list[str]]) -> bool:
    """Whether all lines have equally many words. The header may lack one, for the names of the rows."""
    widths = {len(row) for row in rows[1:]}
    return len(widths) == 1 and 0 <= max(widths) - len(rows[0]) <= 1 < max(widths)


def _aligned(lines: list[str]) -> list[list[str]] | None:
    """The cells between the gutters that run through all lines, if the lines were padded to make such."""
    if 2 * sum(bool(_PADDED.search(line)) or line.startswith(" ") for line in lines) < len(lines):
        return None
    lines = [line.expandtabs() for line in lines]
    covered = bytearray(b" ") * max(map(len, lines))
    for start, end in {word.span() for line in lines for word in _WORD.finditer(line)}:
        covered[start:end] = b"x" * (end - start)
    top = max(1, len(list(takewhile(lambda line: not _has_number(line), lines[:-1][:_MOST_HEADERS]))))
    spans: list[list[int]] = []
    named = not lines[0].startswith(" ")  # in R's ftable, the first column with nothing below it holds names
    joins = False
    for start, end in (run.span() for run in re.finditer(b"x+", covered)):
        head, body = (any(line[start:end].strip() for line in part) for part in (lines[:top], lines[top:]))
        near = bool(spans) and start - spans[-1][1] == 1
        if near and (joins or not head or (not body and named and not _numbers(lines[top:], *spans[-1]))):
            spans[-1][1], joins = end, joins and not body
        else:
            spans.append([start, end])
            joins, named = named and not body, named or not body
    rows = [[line[start:end].strip() for start, end in spans] for line in lines]
    cells = {cell for row in rows[top:] for cell in row if len(_WORD.findall(cell)) > 1}
    if len(spans) < 2 or any("  " in cell or all(map(is_numeral, cell.split())) for cell in cells):
        return None
    return [[_unquoted(cell) for cell in row] for row in rows]


def _numbers(lines: list[str], start: int, end: int) -> bool:
    return any(is_numeral(line[start:end].strip()) for line in lines)


def _table(lines: list[str]) -> tuple[int, list[list[str]]] | None:
    """The number of titles, and the cells of the lines below them."""
    rows = [_words(line) for line in lines]
    for titles in range(min(_MOST_TITLES, len(lines) - 2) + 1):
        if titles and _has_number(lines[titles]) and not lines[titles - 1].startswith(" "):
            break
        if any(map(names_counts, rows[titles + 1])) and not any(map(names_counts, rows[titles])):
            continue
        if _even(rows[titles:]) and not (len(rows[titles]) < len(rows[-1]) and _is_header(rows, titles + 1)):
            return titles, rows[titles:]
        if aligned := _aligned(lines[titles:]):
            return titles, aligned
    return None


def _is_header(rows: list[list[str]], at: int) -> bool:
    return not any(map(is_numeral, rows[at])) and all(any(map(is_numeral, row)) for row in rows[at + 1 :] or [[]])


def split(text: str, before: int) -> list[Row]:
    """A title or a note is a single cell."""
    lines = lines_of(text)
    data = _data(lines)
    titles, rows = _table([lines[j] for j in data]) or (0, [_words(lines[j]) for j in data])
    cells = {j: [clean(line)] for j, line in enumerate(lines)} | dict(zip(data[titles:], rows))
    if titles and lines[above := data[titles - 1]].startswith(" "):  # R prints the column variable's name there
        cells[above] = [""] * (len(rows[-1]) - 1) + cells[above]
    return [Row(before + j + 1, row) for j, row in cells.items()]


def yields_to(sign: str, lines: list[str]) -> bool:
    """Whether a sign is the delimiter, and not padding, a decimal comma, or a part of some label."""
    lines = [lines[j] for j in _data(lines)]
    if sign != "\t":
        return sum(sign in _INSIDE_WORDS.sub("", line) for line in lines) > len(lines) / 2 or any(
            sign in _INSIDE_WORDS.sub("", line) and " " not in line.strip() for line in lines[:_MOST_TITLES]
        )
    tabbed = [line for line in lines if "\t" in line.strip()]
    if 2 * len(tabbed) <= len(lines):
        return False
    if not _even([_words(line) for line in lines]):
        return True
    table = lines[lines.index(tabbed[0]) :]
    headless = len(table) < len(lines) and _has_number(table[0])
    return not headless and len({line.count("\t") for line in table[1:]}) < 2


def has_columns(lines: list[str], path: Path) -> bool:
    """Whether spaces set columns apart, and are not inside the labels of a single column."""
    lines = [lines[j] for j in _data(lines)]
    if len(lines) < 2:
        return False
    found = _table(lines)
    titles, rows = found or (0, [_words(line) for line in lines])
    header, lines = rows[0], lines[titles:]
    width = Counter(map(len, rows[1:])).most_common(1)[0][0]
    body = [row for row in rows[1:] if len(row) == width]
    uneven = not found and len(body) < min(_REGULAR * (len(rows) - 1), len(rows) - 2)
    if width < 2 or uneven or not 0 <= width - len(header) <= 1:
        return False
    marked = sum(bool(_PADDED.search(line) or re.search(r'\S\t+\S|" ["0-9]|[0-9] "', line)) for line in lines[1:])
    if 2 * marked >= len(lines) - 1:
        return True
    columns = [set(column) for column in zip(*body)]
    numeric = [2 * sum(map(is_numeral, column)) > len(column) for column in columns]
    if len(header) > 1 and any(names_counts(name) and n for name, n in zip(header[::-1], numeric[::-1])):
        return True
    constant = any(len(column) == 1 and not n for column, n in zip(columns, numeric))  # as in "10 mg", "18 to 25"
    if len(header) < 2 or (constant and width < 4) or (titles and width < 3):
        return False
    comma_file = path.suffix.lower() in (".csv", ".tsv")
    crossed = len(set(map(tuple, body))) > max(map(len, columns))
    if any(numeric) and (crossed or all(numeric) or not comma_file or len(header) > 2):
        return True
    if found and not titles and crossed and not comma_file:
        return True
    if found and not titles and (crossed or any(numeric) or not comma_file):
        warn(
            f"{path.name} was read as the one column {lines[0].strip()!r}, though every line has {width} words. Pass "
            'delimiter=" " if they are columns, or delimiter="," if they are not.'
        )
    return False
