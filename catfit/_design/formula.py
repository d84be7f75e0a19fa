"""Wilkinson's algebra: from the syntax tree of a formula to its terms."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import comb

from catfit._design.syntax import Node, parse_sides
from catfit._errors import CatfitError
from catfit._limits import check_size

Term = tuple[Node, ...]  # the factors of an interaction; none for the intercept
_Terms = dict[frozenset[Node], Term]  # an ordered set, in which a:b is b:a
_TOO_MANY = "the formula expands to at least {} terms"


@dataclass(frozen=True)
class Formula:
    """The response variables and the terms, lowest order first."""

    text: str
    responses: tuple[str, ...]
    terms: tuple[Term, ...]
    predictors: tuple[str, ...]  # the columns of the terms, in the order in which they are written

    @property
    def intercept(self) -> bool:
        return () in self.terms


def term_columns(term: Term) -> list[str]:
    return list(dict.fromkeys(name for factor in term for name in factor.columns()))


def term_label(term: Term) -> str:
    return ":".join(map(str, term)) or "Intercept"


def is_mult(term: Term) -> bool:
    return any(factor.kind == "call" and factor.value == "mult" for factor in term)


def parse(text: str) -> Formula:
    left, right = parse_sides(text)
    terms = sorted(_sum(right, {frozenset(): ()}).values(), key=_order)
    used = {name for term in terms for name in term_columns(term)}
    predictors = tuple(name for name in right.columns() if name in used)
    responses = () if left is None else _responses(left)
    for name in responses:
        if name in used:
            raise CatfitError(f"{name!r} is on both sides of the formula. Take it off one.")
    return Formula(text, responses, tuple(terms), predictors)


def _order(term: Term) -> int:
    """Functions of several variables count as interactions, so that they follow the main effects."""
    joint = ("diag", "symm", "mult")
    return sum(len(f.columns()) if f.kind == "call" and f.value in joint else 1 for f in term)


def _responses(left: Node) -> tuple[str, ...]:
    parts = left.args if left.kind == "sum" and "-" not in left.value else (left,)
    names = tuple(part.value for part in parts if part.kind == "column")
    if len(set(names)) < len(parts):
        raise CatfitError(
            f"the left side of a formula lists response columns, each once and joined by +, not '{left}'. "
            "Put a name in backticks if it is a number or holds signs."
        )
    return names


def _sum(node: Node, start: _Terms) -> _Terms:
    """Add and remove terms from left to right; 0 removes the intercept."""
    terms = dict(start)
    for sign, part in zip(("+", *node.value), node.args) if node.kind == "sum" else [("+", node)]:
        adding = sign == "+"
        if part.kind == "negative":
            adding, part = not adding, part.args[0]
        if part.kind == "number" and part.value == 0:
            adding, part = not adding, Node("number", 1.0)
        if part.kind == "bracket" and adding:
            terms = _sum(part.args[0], terms)
        elif adding:
            terms = _union(terms.values(), _expand(part).values())
        else:
            removed = _expand(part)
            terms = {key: term for key, term in terms.items() if key not in removed}
    return terms


def _expand(node: Node) -> _Terms:
    if node.kind in ("column", "call"):
        return _union([(node,)])
    if node.kind == "number" and node.value == 1:
        return _union([()])
    if node.kind == "bracket":
        return _sum(node.args[0], {})
    if node.kind == "power":
        return _power(_expand(node.args[0]), node.args[1])
    if node.kind not in ("product", "interaction"):
        raise CatfitError(
            f"'{node}' is not a term. Put arithmetic inside I(), and a column name that is a number in backticks."
        )
    terms = _expand(node.args[0])
    for sign, part in zip(node.value, node.args[1:]):
        right = _expand(part)
        if sign == ":":
            terms = _union(_cross(terms, right))
        elif sign == "*":
            terms = _union(terms.values(), right.values(), _cross(terms, right))
        else:
            outer = tuple(dict.fromkeys(factor for term in terms.values() for factor in term))
            terms = _union(terms.values(), _cross(_union([outer]), right))
    return terms


def _power(base: _Terms, exponent: Node) -> _Terms:
    if exponent.kind != "number" or exponent.value < 1 or not exponent.value.is_integer():
        raise CatfitError(f"a power of terms must be a whole number, not '{exponent}'. Put arithmetic inside I().")
    power = min(int(exponent.value), len(base))
    singles = sum(len(term) == 1 for term in base.values())
    check_size("terms", sum(comb(singles, k) for k in range(1, min(power, 64) + 1)), _TOO_MANY)
    terms = base
    for _ in range(power - 1):
        terms = _union(terms.values(), _cross(terms, base))
    return terms


def _cross(left: _Terms, right: _Terms) -> Iterable[Term]:
    return (a + tuple(f for f in b if f not in key) for key, a in left.items() for b in right.values())


def _union(*groups: Iterable[Term]) -> _Terms:
    terms: _Terms = {}
    for group in groups:
        for term in group:
            terms.setdefault(frozenset(term), term)
            if len(terms) % 256 == 0:  # stop a runaway product early
                check_size("terms", len(terms), _TOO_MANY)
    check_size("terms", len(terms), _TOO_MANY)
    return terms
