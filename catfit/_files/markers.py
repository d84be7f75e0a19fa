"""The options ``na_values`` and ``text``, column by column."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from catfit._data.variables import as_list, plain
from catfit._errors import unknown
from catfit._files.numerals import readings


class Markers(NamedTuple):
    """What means missing in a column: entries as they are written, and the numbers among them by value."""

    written: frozenset[str]
    numbers: frozenset[float]

    def has(self, value: Any) -> bool:
        return (isinstance(value, int | float) and value in self.numbers) or str(plain(value)) in self.written

    def among(self, labels: Collection[str]) -> set[str]:
        """Also 9.0 for 9. But 09 is a code of its own where 9 occurs too, and 1.000 may be a thousand."""
        found = set(self.written.intersection(labels))
        exact = {value for label in found for value in _values(label)}
        for label in labels if self.numbers else ():
            if len(values := _values(label)) == 1 and values <= self.numbers:
                found |= set() if label.startswith("0") and label[1:2].isdigit() and values <= exact else {label}
        return found


def _values(label: str) -> set[float]:
    return {values[label] for values in readings([label]).values()}


def markers(given: Any) -> Markers:
    written = frozenset(str(plain(marker)) for marker in as_list(given))
    found = [(text, readings([text])) for text in written]
    return Markers(written, frozenset(next(iter(values.values()))[text] for text, values in found if values))


def by_column(na_values: Any, names: Collection[str]) -> dict[str, Markers]:
    if not isinstance(na_values, Mapping):
        return dict.fromkeys(names, markers(na_values))
    known_columns("na_values", list(na_values), names)
    return {name: markers(na_values.get(name)) for name in names}


def everywhere(na_values: Any) -> frozenset[str]:
    """The markers of any column, as written."""
    lists = na_values.values() if isinstance(na_values, Mapping) else [na_values]
    return frozenset(text for given in lists for text in markers(given).written)


def known_columns(option: str, given: Any, names: Collection[str]) -> list[str]:
    for name in as_list(given):
        if name not in list(names):
            raise unknown(f"column (named in `{option}`)", name, names)
    return as_list(given)
