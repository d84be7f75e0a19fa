"""The names of a model's parameters, and the terms to which they belong."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from catfit._design.coding import CodedTerm
from catfit._errors import CatfitError, listing, unknown, warn
from catfit._limits import check_size
from catfit._types import Array


@dataclass(frozen=True, eq=False)
class Parameters:
    """Terms in order, each with the suffix (such as ``@none``) of the function that owns this copy."""

    blocks: tuple[tuple[CodedTerm, str], ...]

    def __post_init__(self) -> None:
        check_size("parameters", sum(term.width for term, _ in self.blocks), "the model has {} parameters")

    @property
    def names(self) -> list[str]:
        return [name + suffix for term, suffix in self.blocks for name in term.names()]

    @property
    def owners(self) -> Array:
        """The label of each parameter's term."""
        return np.array([term.label for term, _ in self.blocks for _ in range(term.width)], dtype=object)

    def check_distinct(self) -> None:
        twice = [name for name, times in Counter(self.names).items() if times > 1]
        if twice:
            raise CatfitError(f"two parameters would be called {twice[0]!r}. Rename that column or level.")

    def effects(self, label: str) -> tuple[list[str], Array]:
        """The effect of every level of a term, as names and as rows of weights on the parameters."""
        starts = np.cumsum([0, *(term.width for term, _ in self.blocks)])
        names, rows = [], []
        for (term, suffix), start in zip(self.blocks, starts):
            if term.label.replace(" ", "") == str(label).replace(" ", ""):
                names += [name + suffix for name in term.names(every_level=True)]
                rows.append(np.pad(term.contrasts(), ((0, 0), (start, starts[-1] - start - term.width))))
        if not rows:
            raise unknown("term", label, dict.fromkeys(term.label for term, _ in self.blocks))
        return names, np.vstack(rows)

    def meanings(self) -> dict[str, Array]:
        """For each name that a hypothesis may use, its weights: a row for each copy that it stands for."""
        size, start = len(self.owners), 0
        found: dict[str, list[Array]] = {}
        for term, suffix in self.blocks:
            weights = np.pad(term.contrasts(), ((0, 0), (start, size - start - term.width)))
            for name, row in zip(term.names(every_level=True), weights):
                for spelling in dict.fromkeys([name + suffix, name]):
                    found.setdefault(spelling, []).append(row)
            start += term.width
        return {name: np.array(rows) for name, rows in found.items()}

    def aliasing(self, kept: Array, expected: bool = False) -> list[str]:
        """A note that names the aliased parameters, with a warning unless they were to be expected."""
        terms = [term for term, _ in self.blocks for _ in range(term.width)]
        if len(kept) == len(terms):
            return []
        dropped = np.setdiff1d(np.arange(len(terms)), kept)
        names = self.names
        note = f"no estimate for {listing(names[j] for j in dropped)}: aliased with earlier columns, so dropped."
        return [note if expected or all(terms[j].overlaps for j in dropped) else warn(note)]


def copied(terms: Sequence[CodedTerm], functions: Sequence[str]) -> Parameters:
    """A copy of every term for each function, function by function."""
    suffixes = [f"@{label}" for label in functions] if len(functions) > 1 else [""]
    return Parameters(tuple((term, suffix) for suffix in suffixes for term in terms))
