"""The combinations of parameters that are log odds ratios."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from catfit._data.records import Column, Records
from catfit._data.variables import Factor, Variable
from catfit._design.coding import CodedTerm, row_products, splines, taken_as_factors
from catfit._design.factors import Categories, Numbers
from catfit._design.syntax import Node
from catfit._errors import CatfitError
from catfit._limits import check_size
from catfit._types import Array

_Factor = Categories | Numbers


class _Mover(NamedTuple):
    """What can move on its own: a variable, or a function of variables that occur nowhere else.

    Each has states 0, 1, ...: the levels of a factor; 0 and 1 for a number; for a function, zero and each unit.
    """

    changes: list[str]  # from state 0 to each later one
    settings: dict[int, str]  # the states at which others move
    variable: Variable | None = None


def _movers(factors: Sequence[_Factor]) -> dict[Node | str, _Mover]:
    uses = Counter(name for factor in factors for name in factor.node.columns())
    variables = taken_as_factors(factors)
    movers: dict[Node | str, _Mover] = {}
    for factor in factors:
        single = not factor.whole if isinstance(factor, Categories) else factor.width == 1 and not factor.spline
        if single and all(uses[name] == 1 for name in factor.node.columns()):
            names = factor.names()
            settings = dict(enumerate(names, 1)) if isinstance(factor, Categories) else {0: f"{factor.node}=0"}
            movers[factor.node] = _Mover(names, settings)
            continue
        for name in factor.node.columns():
            movers[name] = _Mover([name], {0: f"{name}=0"})
            if name in variables:
                names = [f"{name}[{label}]" for label in variables[name].labels]
                movers[name] = _Mover(
                    [f"{to} vs {names[0]}" for to in names[1:]], dict(enumerate(names)), variables[name]
                )
    return movers


def _columns(
    term: CodedTerm, movers: Mapping[Node | str, _Mover], states: Mapping[Node | str, Array], size: int
) -> Array:
    """A term's columns in rows of states; NaN if it is undefined there."""
    values: dict[str, Column] = {
        key: Factor(variable, state) if (variable := movers[key].variable) else state * 1.0
        for key, state in states.items()
        if isinstance(key, str)
    }
    try:
        blocks = [
            np.eye(f.width + 1, f.width, -1)[states[f.node]] if f.node in movers else f.columns(Records(values, size))
            for f in term.factors
        ]
    except CatfitError:
        return np.full((size, term.width), np.nan)
    return row_products(blocks)


def log_odds_ratios(blocks: Sequence[tuple[CodedTerm, str, int]], size: int) -> tuple[list[str], Array]:
    """Names and rows of weights: the change in a logit as one variable moves through every term that holds it."""
    plain = [block for block in blocks if not block[0].factors and block[0].label != "Intercept"]  # of a matrix
    names, rows = [term.label + suffix for term, suffix, _ in plain], [np.eye(1, size, start) for *_, start in plain]
    movers = _movers(list({f.node: f for term, _, _ in blocks for f in term.factors}.values()))

    def held(term: CodedTerm) -> list[Node | str]:
        return [key for f in term.factors for key in ([f.node] if f.node in movers else f.node.columns())]

    curved = {name for f in splines(term for term, _, _ in blocks) for name in f.node.columns()}
    for key, mover in movers.items():
        if key in curved:  # no one ratio describes a curve
            continue
        own = [block for block in blocks if key in held(block[0])]
        others = list(dict.fromkeys(other for term, _, _ in own for other in held(term) if other != key))
        options = [*(list(movers[other].settings) for other in others), range(1, len(mover.changes) + 1)]
        check_size("entries", math.prod(map(len, options)) * size, "the odds ratios need a matrix of {} entries")
        if not (states := list(product(*options))):
            continue
        to = dict(zip([*others, key], np.array(states).T))
        for copy in dict.fromkeys(suffix for _, suffix, _ in own if suffix) or [""]:
            L = np.zeros((len(states), size))
            for term, _, start in (block for block in own if block[1] in ("", copy)):
                after, before = (_columns(term, movers, at, len(L)) for at in (to, to | {key: 0 * to[key]}))
                L[:, start : start + term.width] = after - before
            rows.append(L)
            for *setting, change in states:
                at = ", ".join(movers[other].settings[state] for other, state in zip(others, setting))
                names.append(mover.changes[change - 1] + (" at " + at if at else "") + copy)
    if curved and not rows:
        raise CatfitError("a spline has no one odds ratio, and the model has no other predictor. Use predict.")
    if not rows:
        raise CatfitError("the model has no predictor, so it has no odds ratio. Add one.")
    return names, np.vstack(rows)
