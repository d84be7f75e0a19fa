"""Linear hypotheses written as text, such as ``operation[A] = operation[B]``."""

import re
from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from catfit._errors import CatfitError, unknown
from catfit._limits import check_size
from catfit._types import Array

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_WORD = re.compile(r"[^\s=,;+*/-]+")
_OUT_OF_RANGE = "a number in the hypothesis is too large or too small to compute with. Rescale the hypothesis."


class _Reader:
    """Every expression is rows of weights on the parameters, with a constant as their last column."""

    def __init__(self, text: str, meanings: Mapping[str, Array], size: int) -> None:
        self.rest, self.meanings, self.size, self.depth = text.strip(), meanings, size, 0
        self.names = sorted((name for name in meanings if name in text), key=len, reverse=True)

    def takes(self, *signs: str) -> str | None:
        sign = next((sign for sign in signs if self.rest.startswith(sign)), None)
        if sign:
            self.rest = self.rest[len(sign) :].lstrip()
        return sign

    def equations(self) -> list[Array]:
        sides = [self.sum()]
        while self.takes("==", "="):
            sides.append(self.sum())
        return [_add(a, -b) for a, b in pairwise(sides)] or sides

    def sum(self) -> Array:
        total = self.product()
        while sign := self.takes("+", "-"):
            total = _add(total, self.product() * (1 if sign == "+" else -1))
        return total

    def product(self) -> Array:
        value = self.operand()
        while sign := self.takes("*", "/"):
            other = self.operand()
            if sign == "*" and other[:, :-1].any():
                value, other = other, value
            if other[:, :-1].any() or (sign == "/" and other[0, -1] == 0):
                raise CatfitError("a hypothesis must be linear: multiply and divide by non-zero numbers only.")
            value = value * other[0, -1] if sign == "*" else value / other[0, -1]
        return value

    def operand(self) -> Array:
        self.depth += 1
        check_size("nesting", self.depth, "the hypothesis is nested at least {} deep")
        value = self.name()
        if value is None:
            value = self.other()
        self.depth -= 1
        return value

    def name(self) -> Array | None:
        """The longest name that fits, since names may hold any sign."""
        for name in self.names:
            whole = self.rest.startswith(name) and not re.match(r"[\w\[@|:]", self.rest[len(name) :])
            if self.takes(f"`{name}`") or (whole and not _NUMBER.fullmatch(name) and self.takes(name)):
                return np.pad(np.atleast_2d(self.meanings[name]), ((0, 0), (0, 1)))
        return None

    def other(self) -> Array:
        if sign := self.takes("+", "-"):
            return self.operand() * (1 if sign == "+" else -1)
        if self.takes("("):
            value = self.sum()
            if not self.takes(")"):
                raise CatfitError("a bracket in the hypothesis is not closed. Add the ')'.")
            return value
        if number := _NUMBER.match(self.rest):
            self.takes(number[0])
            constant = float(number[0])
            if constant == np.inf or (constant == 0 and float(re.split("[eE]", number[0])[0])):
                raise CatfitError(_OUT_OF_RANGE)
            return np.eye(1, self.size + 1, self.size) * constant
        word = _WORD.match(self.rest)
        raise unknown("parameter", word[0] if word else self.rest, self.meanings)


def _add(a: Array, b: Array) -> Array:
    if len(a) != len(b) and min(len(a), len(b)) > 1:
        raise CatfitError("the hypothesis mixes names that stand for different numbers of parameters.")
    return np.asarray(a + b)


def read_hypothesis(text: str, meanings: Mapping[str, Array], size: int) -> tuple[Array, Array]:
    """C and the right-hand side. ``meanings`` has the row (or rows) of weights for which each name stands."""
    reader = _Reader(text, meanings, size)
    try:
        with np.errstate(over="raise", under="raise"):
            rows = reader.equations()
            while reader.takes(",", ";"):
                rows += reader.equations()
    except FloatingPointError:
        raise CatfitError(_OUT_OF_RANGE) from None
    if reader.rest:
        raise CatfitError(f"the hypothesis is not understood from {reader.rest!r} on. Write it like 'a = 2*b, c = 0'.")
    matrix = np.vstack(rows)
    return matrix[:, :-1], -matrix[:, -1]


def unit_rows(C: Array, target: Array) -> tuple[Array, Array]:
    """The same hypothesis with each row's largest weight 1, so that no variance overflows or vanishes."""
    scale = np.where(C.any(axis=1), np.abs(C).max(axis=1, initial=0), 1)
    if np.any(np.abs(target) * 1e-100 > scale):
        raise CatfitError(_OUT_OF_RANGE)
    return C / scale[:, None], target / scale
