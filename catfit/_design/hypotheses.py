"""Linear hypotheses, as matrices or as text such as ``operation[A] = operation[B]``."""

import re
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from catfit._data.alignment import flat_labels, labels_on, order_of, spelt
from catfit._data.variables import finite
from catfit._errors import CatfitError, unknown
from catfit._limits import check_size
from catfit._types import Array

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_WORD = re.compile(r"[^\s=,;+*/-]+")
_OUT_OF_RANGE = "a number in the hypothesis is too large or too small to compute with. Rescale the hypothesis."
_VAST = 1e100  # a right side this many times a row's largest weight would overflow when squared

Meanings = Mapping[str, Mapping[str, Array]]  # for each name, the suffix and the weights of each copy


class Hypothesis(NamedTuple):
    """``C @ values == target``, with a name for each row."""

    C: Array
    target: Array
    names: list[str]


class _Reader:
    """Every expression is rows of weights on the parameters, with a constant as their last column."""

    def __init__(self, text: str, meanings: Meanings, size: int) -> None:
        self.rest, self.meanings, self.size, self.depth = text.strip(), meanings, size, 0
        self.names = sorted((name for name in meanings if name in text), key=len, reverse=True)
        self.copies: dict[int, list[str]] = {}  # the suffixes of the names that stood for so many rows

    def takes(self, *signs: str) -> str | None:
        sign = next((sign for sign in signs if self.rest.startswith(sign)), None)
        if sign:
            self.rest = self.rest[len(sign) :].lstrip()
        return sign

    def equations(self) -> list[tuple[Array, str]]:
        """Each as its left side less its right, with a name."""
        sides = [self.side()]
        while self.takes("==", "="):
            sides.append(self.side())
        return [(_add(a, -b), _less(left, right)) for (a, left), (b, right) in pairwise(sides)] or sides

    def side(self) -> tuple[Array, str]:
        before = self.rest
        return self.sum(), before[: len(before) - len(self.rest)].strip()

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
                copies = self.meanings[name]
                self.copies[len(copies)] = list(copies)
                return np.pad(list(copies.values()), ((0, 0), (0, 1)))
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


def _less(left: str, right: str) -> str:
    return left if right == "0" else f"{left} - ({right})" if re.search(r"^-|\+| - ", right) else f"{left} - {right}"


def _from_text(text: str, meanings: Meanings, size: int) -> Hypothesis:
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
    matrix = np.vstack([weights for weights, _ in rows])
    names = [
        name + end for weights, name in rows for end in (reader.copies[len(weights)] if len(weights) > 1 else [""])
    ]
    return Hypothesis(matrix[:, :-1], -matrix[:, -1], names)


def read_hypothesis(C: Any, size: int, names: Callable[[], list[str]], meanings: Meanings | None = None) -> Hypothesis:
    """Text, a matrix, or a frame or series that names values; those that it leaves out have weight 0.

    Text uses the ``meanings``, or without them the names of the values.
    """
    if isinstance(C, str):
        if not meanings:
            check_size("entries", size * size, "the test needs a matrix of {} entries")
            meanings = {name: {"": row} for name, row in zip(names(), np.eye(size))}
            if len(meanings) < size:
                raise CatfitError("the labels repeat, so text cannot name a value. Give the contrasts as a matrix.")
        return _from_text(C, meanings, size)
    matrix = np.atleast_2d(finite(C, "the contrast matrix"))
    if (columns := labels_on(C, -1)) is not None:
        known, given = names(), spelt(columns)
        for name in given:
            if known.count(name) != 1:
                raise unknown("single value called", name, known)
        matrix = matrix @ np.equal.outer(given, known)
    if matrix.ndim != 2 or matrix.shape[1] != size or not len(matrix):
        raise CatfitError(
            f"the contrast matrix has shape {matrix.shape}, but needs a column for each of {size} values."
        )
    rows = labels_on(C) if isinstance(C, pd.DataFrame) else None
    if rows is None:
        return Hypothesis(matrix, np.zeros(len(matrix)), [f"C{j + 1}" for j in range(len(matrix))])
    return Hypothesis(matrix, np.zeros(len(matrix)), spelt(rows))


def against(hypothesis: Hypothesis, rhs: Any, labels: Any = None) -> Hypothesis:
    """With this added to the right side, and each row's largest weight 1, so that no variance overflows or vanishes.

    A labelled ``rhs`` is matched to the ``labels`` of the rows, or else to their names.
    """
    C, target, names = hypothesis
    values = finite(rhs, "rhs").ravel()[order_of(flat_labels(rhs), names if labels is None else labels, "rhs")]
    if values.size not in (1, len(C)):
        raise CatfitError(f"rhs has {values.size} numbers for {len(C)} contrasts. Give one, or one for each.")
    target, scale = target + values, np.where(C.any(axis=1), np.abs(C).max(axis=1, initial=0), 1)
    if np.any(np.abs(target) / _VAST > scale):
        raise CatfitError(_OUT_OF_RANGE)
    return Hypothesis(C / scale[:, None], target / scale, names)
