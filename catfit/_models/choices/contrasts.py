"""The contrasts of parameters that are log odds ratios."""

from collections.abc import Iterator
from functools import reduce
from itertools import product

import numpy as np

from catfit._design.factors import Categories, Numbers
from catfit._design.parameters import Parameters
from catfit._design.syntax import Node
from catfit._errors import CatfitError
from catfit._types import Array

_Factor = Categories | Numbers


def _row(factor: _Factor, level: int | None) -> Array:
    """A factor's columns at one level or at one unit of a column; zero at None."""
    return np.zeros(factor.width) if level is None else np.asarray(factor.contrasts()[level])


def _changes(factor: _Factor) -> Iterator[tuple[str, int, int | None]]:
    names = factor.names(every_level=True)
    if isinstance(factor, Categories) and factor.whole:
        return ((f"{name} vs {names[0]}", j, 0) for j, name in enumerate(names) if j)
    return ((name, j, None) for j, name in enumerate(names))


def _settings(factor: _Factor) -> list[tuple[str, int | None]]:
    if isinstance(factor, Categories):
        return [(name, j) for j, name in enumerate(factor.names(every_level=True))]
    return [(f"{factor.node}=0", None)]


def odds_contrasts(parameters: Parameters, thresholds: int) -> tuple[list[str], Array]:
    """Names and rows of weights: the change in a logit as one factor moves and those that it meets are fixed."""
    starts = np.cumsum([0, *(term.width for term, _ in parameters.blocks)])
    blocks = [(term, suffix, start) for (term, suffix), start in zip(parameters.blocks, starts)][thresholds:]
    names, rows = [], []
    for term, suffix, start in blocks:
        if not term.factors and term.label != "Intercept":  # a column of a design matrix
            names.append(term.label + suffix)
            rows.append(np.eye(1, starts[-1], start)[0])
    factors: dict[Node, _Factor] = {f.node: f for term, _, _ in blocks for f in term.factors}
    for node, factor in factors.items():
        own = [block for block in blocks if any(f.node == node for f in block[0].factors)]
        others = {f.node: f for term, _, _ in own for f in term.factors if f.node != node}
        suffixes = list(dict.fromkeys(suffix for _, suffix, _ in own if suffix)) or [""]
        for copy, setting, (name, to, since) in product(
            suffixes, product(*map(_settings, others.values())), _changes(factor)
        ):
            level = {other: j for other, (_, j) in zip(others, setting)}
            row = np.zeros(starts[-1])
            for term, suffix, start in own:
                if suffix in ("", copy):
                    parts = (
                        _row(f, to) - _row(f, since) if f.node == node else _row(f, level[f.node]) for f in term.factors
                    )
                    row[start : start + term.width] = reduce(np.kron, parts)
            names.append(name + (" at " + ", ".join(text for text, _ in setting) if setting else "") + copy)
            rows.append(row)
    if not rows:
        raise CatfitError("the model has no predictor, so it has no odds ratio. Add one.")
    return names, np.array(rows)
