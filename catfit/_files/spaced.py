"""Columns that are set apart by spaces: whether a file has them, and where they are."""

import re
from collections import Counter
from pathlib import Path

from catfit._errors import warn
from catfit._files.gutters import PADDED, QUOTED, WORD, aligned
from catfit._files.numerals import is_numeral
from catfit._files.sheet import Row, clean
from catfit._files.words import names_counts

_INSIDE_WORDS = re.compile(r'"[^"]*"(?![^ \t])|[(\[][^ \t]{0,40}[)\]]|(?<=[0-9]),(?=[0-9])')
_FIXED_SPACE = re.compile(r"(?<=\s)\xa0|\xa0(?=\s)")  # pads text from the web; a single one joins words
_MOST_TITLES = 4
_REGULAR = 0.8  # the share of lines with equally many words that tells a table with a fault from prose


def lines_of(text: str) -> list[str]:
    """Split where the csv module does, which `str.splitlines` does not."""
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\n").split("\n")


def _unquoted(word: str) -> str:
    if word[:1] in "\"'" and re.fullmatch(QUOTED, word):
        word = word[1:-1].replace('\\"', '"').replace('""', '"')
    return clean(word)


def _words(line: str) -> list[str]:
    return [_unquoted(word) for word in WORD.findall(line)]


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


def _table(lines: list[str]) -> tuple[int, list[list[str]]] | None:
    """The number of titles, and the cells of the lines below them."""
    rows = [_words(line) for line in lines]
    for titles in range(min(_MOST_TITLES, len(lines) - 2) + 1):
        if titles and _has_number(lines[titles]) and not (len(rows[titles - 1]) == 1 and lines[titles - 1][0] == " "):
            break
        if any(map(names_counts, rows[titles + 1])) and not any(map(names_counts, rows[titles])):
            continue
        if _even(rows[titles:]) and not (len(rows[titles]) < len(rows[-1]) and _is_header(rows, titles + 1)):
            return titles, rows[titles:]
        if (titles or len(rows[0]) > 1 or not lines[0].startswith(" ")) and (cells := aligned(lines[titles:])):
            return titles, [[_unquoted(cell) for cell in row] for row in cells]
    return None


def _is_header(rows: list[list[str]], at: int) -> bool:
    return not any(map(is_numeral, rows[at])) and all(any(map(is_numeral, row)) for row in rows[at + 1 :] or [[]])


def split(text: str, before: int) -> list[Row]:
    """A title or a note is a single cell."""
    lines = lines_of(_FIXED_SPACE.sub(" ", text))
    data = _data(lines)
    titles, rows = _table([lines[j] for j in data]) or (0, [_words(lines[j]) for j in data])
    cells = {j: [clean(line)] for j, line in enumerate(lines)} | dict(zip(data[titles:], rows))
    if titles and lines[above := data[titles - 1]].startswith(" "):  # R prints the column variable's name there
        cells[above] = [""] * (len(rows[-1]) - 1) + cells[above]
    return [Row(before + j + 1, row) for j, row in cells.items()]


def yields_to(sign: str, lines: list[str]) -> bool:
    """Whether a sign is the delimiter, and not padding, a decimal comma, or a part of some label."""
    lines = [lines[j] for j in _data(lines)]
    apart = [sign in _INSIDE_WORDS.sub("", line.strip()) for line in lines]
    usual = Counter(line.count(sign) for line in lines).most_common(1)
    if sign != "\t":
        headed = any(own and line.count(sign) == usual[0][0] for own, line in zip(apart[:_MOST_TITLES], lines))
        return headed or 2 * sum(apart) > len(lines)
    if any(apart) and usual[0][1] == len(lines):
        return True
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
    lines = [_FIXED_SPACE.sub(" ", lines[j]) for j in _data(lines)]
    if len(lines) < 2:
        return False
    found = _table(lines)
    titles, rows = found or (0, [_words(line) for line in lines])
    header, lines = rows[0], lines[titles:]
    width = Counter(map(len, rows[1:])).most_common(1)[0][0]
    body = [row for row in rows[1:] if len(row) == width]
    uneven = not found and len(body) < min(_REGULAR * (len(rows) - 1), len(rows) - 2)
    if width < 2:
        return False
    marked = sum(bool(PADDED.search(line) or re.search(r'\S\t+\S|" ["0-9]|[0-9] "', line)) for line in lines[1:])
    numbered = len(header) > 1 and 2 * sum(any(map(is_numeral, row)) for row in rows) >= len(rows)
    if uneven or not 0 <= width - len(header) <= 1:  # then the lines that do not fit are refused by number
        return numbered and (2 * marked >= len(lines) - 1 or any(map(names_counts, header)))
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
