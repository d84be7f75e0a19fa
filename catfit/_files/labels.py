"""The value labels of SAS, SPSS and Stata: which columns they turn into levels, and into which."""

from collections import Counter
from itertools import pairwise
from typing import Any, NamedTuple

import pandas as pd

from catfit._data.variables import is_number, plain
from catfit._errors import listing, warn
from catfit._files.markers import Markers
from catfit._files.words import is_no_answer


class Codebook(NamedTuple):
    """The labels of a column's codes, and the ranges of codes that the file declares missing."""

    labels: dict[Any, Any]
    missing: list[dict[str, Any]]


def labelled(column: pd.Series, book: Codebook, markers: Markers, as_text: bool) -> Any:
    """Levels in the order of their codes, or the codes themselves if numbers lack labels."""
    labels = {plain(code): text for code, label in book.labels.items() if (text := str(label or "").strip())}
    codes, found = pd.factorize(column)
    values = [plain(value) for value in found]
    marked = {code for code in (*values, *labels) if markers.has(code) or labels.get(code) in markers.written}
    seen = set(values) - marked
    column = column.mask(column.isin([value for value in values if value in marked]))
    numeric = all(map(is_number, seen))
    if not as_text and (not seen & set(labels) or not (numeric or all(isinstance(code, str) for code in seen))):
        return column
    if numeric and seen - set(labels) and not as_text:
        named = (f"{code} = {label!r}" for code, label in labels.items() if code not in marked)
        warn(
            f"column {column.name!r} stays numeric, as only some of its codes have a label: {listing(named, 12)}. "
            "Name those that mean missing in na_values=, or list the column in text= to get the labels."
        )
        return column
    if as_text:
        levels = list(seen)
    elif numeric:
        levels = _scale(seen, {c: t for c, t in labels.items() if is_number(c) and _valid(c, marked, book)})
    else:
        alike = (code for code in labels if isinstance(code, str) and _valid(code, marked, book))
        levels = sorted(seen | {code for code in alike if min(seen) < code < max(seen)})
    digits = all(isinstance(code, str) and code.isdecimal() for code in levels)
    levels = sorted(levels, key=float) if digits else levels
    position = {code: j for j, code in enumerate(levels)}
    moved = pd.Series([*(position.get(value, -1) for value in values), -1]).to_numpy()[codes]
    result = pd.Categorical.from_codes(moved, _distinct(column.name, levels, labels), ordered=numeric or digits)
    return pd.Series(result.to_numpy(), index=column.index) if as_text else result


def _valid(code: Any, marked: set[Any], book: Codebook) -> bool:
    spans = (span for span in book.missing if isinstance(span["lo"], str) == isinstance(code, str))
    return code == code and code not in marked and not any(span["lo"] <= code <= span["hi"] for span in spans)


def _scale(seen: set[Any], labels: dict[Any, str]) -> list[Any]:
    """The codes that occur, and the unused ones that continue their run and do not stand for no answer."""
    spare = {code for code, label in labels.items() if not is_no_answer(label) and not (code > 90 and _nines(code))}
    step = min((high - low for low, high in pairwise(sorted(seen | spare))), default=1)
    step = step if len(seen | spare) > 2 else 1  # any two codes would make a run
    kept = set(seen)
    for direction in (step, -step):
        for code in seen:
            # A negative code belongs to a scale that is symmetric about 0; elsewhere it means missing.
            while (code := code + direction) in spare and code not in kept:
                if code < 0 <= min(seen) and -max(seen | spare.intersection(range(9))) not in spare:
                    break
                kept.add(code)
    kept |= {code for code in spare if min(seen) < code < max(seen) and not _nines(code)}
    return sorted(kept)


def _nines(code: Any) -> bool:
    """Such as 8, 9, 97 or 999, by which surveys mark a missing answer."""
    return str(code).lstrip("9") in ("", "7", "8")


def _distinct(name: Any, codes: list[Any], labels: dict[Any, str]) -> list[str]:
    texts = [labels.get(code, str(code)) for code in codes]
    times = Counter(texts)
    if shared := [text for text in times if times[text] > 1]:
        texts = [f"{text} ({code})" if times[text] > 1 else text for code, text in zip(codes, texts)]
        texts = texts if len(set(texts)) == len(texts) else [f"{text} [{j}]" for j, text in enumerate(texts, 1)]
        warn(
            f"in column {name!r}, several codes have the label {listing(map(repr, shared))}. They stay separate "
            "levels, each with its code in brackets. Name the label in na_values= if it means missing."
        )
    return texts
