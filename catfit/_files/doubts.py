"""What looks wrong in a column that stays text."""

import re
import unicodedata
from itertools import islice
from typing import Any

import numpy as np

from catfit._errors import CatfitError, listing, warn
from catfit._files import numerals
from catfit._files.markers import Markers
from catfit._files.sheet import Entries
from catfit._files.words import is_marker


def alike_spellings(labels: list[str]) -> list[str]:
    spellings: dict[str, list[str]] = {}
    for label in labels:
        plain = " ".join(unicodedata.normalize("NFKC", label).casefold().rstrip(".").split())
        spellings.setdefault(plain, []).append(label)
    return [" and ".join(map(repr, group)) for group in spellings.values() if len(group) > 1]


def doubt_spelling(name: str, labels: list[str]) -> None:
    if alike := alike_spellings(labels):
        warn(
            f"in column {name!r}, {listing(alike, 3)} differ only in letter case, spacing or a stop, and stay "
            "separate levels."
        )


def doubt_text(name: str, labels: list[str]) -> None:
    """Warn of a stray word among numbers, and of a marker of missing values among labels."""
    words = list(islice((label for label in labels if not numerals.is_numeral(label)), 4))
    rest = [label for label in labels if label not in words]
    signs = any(label.strip("+") == "" for label in labels)  # beside "+", a "-" is a result
    marks = [label for label in labels if is_marker(label) and not (signs and label.strip("-–") == "")]
    if words and len(words) <= 3 and rest:
        # Levels such as 0, 1, 2+ are meant as text; a stray word among measurements is not.
        measured = len(rest) > 4 or not all(label.isdigit() for label in rest)
        if measured or marks or any(word.lower() in ("none", "nan") or word.startswith("#") for word in words):
            warn(
                f"column {name!r} stays text because of {listing(map(repr, words))}. Correct that, pass "
                f"na_values={words} if it means missing, or list the column in text=."
            )
    elif marks:
        warn(
            f"column {name!r} has {listing(map(repr, marks))}, which stays a level. Pass na_values={marks[:8]} if it "
            f"means missing, or text={[name]} if it is a label."
        )


def check_counts(counts: Any, name: str, markers: Markers, lines: Any, file: str) -> None:
    """Refuse text among counts, since every row would then count as one subject."""
    if not isinstance(counts, Entries):
        return
    missing = {"", *markers.among(counts.labels)}
    numbers = np.array([numerals.is_numeral(label) for label in counts.labels])
    # "3+" is the last level of a variable that is called count.
    words = ~numbers & [label not in missing and not re.fullmatch(r"[0-9]+\+", label) for label in counts.labels]
    if not words.any() or np.count_nonzero(numbers[counts.codes]) < np.count_nonzero(words[counts.codes]):
        return
    row = int(np.argmax(words[counts.codes]))
    entry = counts.labels[counts.codes[row]]
    raise CatfitError(
        f"line {lines[row]} of {file} has {entry!r} for a count in column {name!r}. Correct it, pass "
        f"na_values={[entry]} if the count is unknown, or text={[name]} if the column holds no counts."
    )
