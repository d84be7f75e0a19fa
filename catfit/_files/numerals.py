"""Numbers as people write them: with a decimal point or comma, and with thousands set apart."""

import math
import re
from collections.abc import Collection, Iterable
from decimal import Decimal

from catfit._errors import CatfitError, warn

EXACT = 2**53  # a float holds every whole number below this
_SPACES = " '’"


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?P<group>[{group}{_SPACES}])[0-9]{{3}}(?:(?P=group)[0-9]{{3}})*"
    if group == ",":
        whole += r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"  # as in India
    return re.compile(rf"[-+−]?(?:(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PLAIN = {".": str.maketrans("−", "-", _SPACES + ","), ",": str.maketrans("−,", "-.", _SPACES + ".")}
Readings = dict[str, dict[str, float]]  # for each decimal sign that fits all the labels, their values


def _value(plain: str) -> float:
    """A float, or an int where a float would round a whole number that was written out."""
    value = float(plain)
    if EXACT <= abs(value) < math.inf and "e" not in plain.lower() and (exact := Decimal(plain)) == int(exact):
        return int(exact)
    return value


def is_numeral(cell: str) -> bool:
    return bool(_PATTERNS["."].fullmatch(cell) or _PATTERNS[","].fullmatch(cell))


def is_plain(cell: str, decimal: str) -> bool:
    """Whether this is a number as programs write it, with no leading zero and no thousands set apart."""
    return bool(re.fullmatch(rf"-?(0|[1-9][0-9]*)([{decimal}][0-9]+)?([eE][-+]?[0-9]+)?", cell))


def readings(labels: Collection[str]) -> Readings:
    found = {
        sign: {label: _value(label.translate(_TO_PLAIN[sign])) for label in labels}
        for sign, pattern in _PATTERNS.items()
        if all(map(pattern.fullmatch, labels))
    }
    return {sign: values for sign, values in found.items() if all(map(math.isfinite, values.values()))}


def evidence(columns: Iterable[Readings]) -> str | None:
    """The decimal sign, if the columns that allow only one agree on it."""
    signs = {sign for column in columns if len(column) == 1 for sign in column}
    return signs.pop() if len(signs) == 1 else None


def check_decimal(decimal: str | None) -> None:
    if decimal not in (None, ".", ","):
        raise CatfitError(f'decimal must be "." or ",", not {decimal!r}.')


def settle(found: Readings, name: str, stated: str | None, usual: str | None, counts: bool) -> dict[str, float] | None:
    """A column's values, or None if it is text. An entry such as 1,234 is read with a warning unless settled."""
    if stated is not None and stated in found:
        return found[stated]
    if len(found) < 2 or found["."] == found[","]:
        return next(iter(found.values()), None)
    example = next(label for label, value in found["."].items() if value != found[","][label])
    written = "." if "." in example else ","
    if usual is not None and not (counts and usual == written):
        return found[usual]
    sign = usual or ({".": ",", ",": "."}[written] if counts else written)
    warn(
        f"{example!r} in {name} could have a decimal sign or a thousands separator, and was read as "
        f'{found[sign][example]:g}. Settle it with decimal="." or decimal=",".'
    )
    return found[sign]


def integer_type(values: Collection[float]) -> str | None:
    """The type that holds these numbers exactly, if they are whole."""
    if not all(isinstance(value, int) or (value.is_integer() and abs(value) < EXACT) for value in values):
        return None
    low, high = min(values, default=0), max(values, default=0)
    return "Int64" if low >= -(2**63) and high < 2**63 else "UInt64" if low >= 0 and high < 2**64 else None
