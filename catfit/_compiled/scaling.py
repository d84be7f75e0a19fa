"""Iterative proportional fitting: plan the tree of marginal tables that the kernel works on."""

import math
from collections.abc import Sequence
from functools import reduce
from operator import or_

import numpy as np

from catfit import _core
from catfit._compiled.arrays import fitted, flat_rows
from catfit._solvers.problems import Axes, Control, Fitted, Progress
from catfit._types import Array

_SMALL = 256  # cells in a table that is not worth dividing


def _mask(axes: Axes) -> int:
    return sum(1 << axis for axis in axes)


def _decomposed(margins: list[int]) -> list[int] | None:
    """An order in which each margin meets all earlier ones within one of them, if there is one.

    IPF from a uniform table then needs a single cycle. Maximum cardinality search finds such an order.
    """
    order, rest, seen = margins[:1], margins[1:], margins[0]
    while rest:
        best = max(rest, key=lambda margin: (margin & seen).bit_count())
        if not any(best & seen & ~earlier == 0 for earlier in order):
            return None
        rest.remove(best)
        order.append(best)
        seen |= best
    return order


def _bundles(shape: Sequence[int], node: int, margins: list[int]) -> list[list[int]]:
    """Cut the axes into one more run than a margin has axes: each margin then misses some run entirely."""
    axes = [axis for axis in range(len(shape)) if node >> axis & 1]
    runs = max(margin.bit_count() for margin in margins) + 1
    sizes = [math.log(shape[axis]) for axis in axes]
    if len(margins) <= runs or runs > len(axes) or sum(sizes) <= math.log(_SMALL):
        return [[margin] for margin in margins]
    cuts = []
    for left in range(runs, 0, -1):  # from the last axis, whose run should be long enough to vectorise
        share, taken, run = sum(sizes) / left, 0.0, 0
        while len(axes) >= left and (not run or left == 1 or taken + sizes[-1] / 2 <= share):
            taken, run = taken + sizes.pop(), run | 1 << axes.pop()
        cuts.append(run)
    bundles: dict[int, list[int]] = {}
    for margin in margins:
        bundles.setdefault(next(run for run in cuts if not margin & run), []).append(margin)
    return list(bundles.values())


def _tree(shape: Sequence[int], margins: list[int], in_order: bool) -> tuple[_core.Scaler, dict[int, int]]:
    """The kernel, and the margin at each of its leaves."""
    parents, masks, leaves = [0], [(1 << len(shape)) - 1], {}

    def grow(parent: int, bundles: list[list[int]]) -> None:
        for bundle in bundles:
            node = len(masks)
            parents.append(parent)
            masks.append(reduce(or_, bundle))
            if len(bundle) == 1:
                leaves[node] = bundle[0]
            else:
                grow(node, _bundles(shape, masks[node], bundle))

    grow(0, [[margin] for margin in margins] if in_order else _bundles(shape, masks[0], margins))
    return _core.Scaler(shape, parents, masks), leaves


def ipf(tables: Array, start: Array | None, margins: Sequence[Axes], control: Control) -> Fitted:
    masks = [_mask(axes) for axes in margins]
    order = _decomposed(masks) if start is None else None
    scaler, _ = _tree(tables.shape[1:], order or masks, order is not None)
    counts = np.empty(tables.shape)
    counts[:] = 1.0 if start is None else start
    ends = scaler.fit(flat_rows(tables), flat_rows(counts), control.tol, 1 if order else control.max_iter)
    if order:
        ends[:] = True, 1, 0.0
    return fitted(counts, ends)


def rake(seed: Array, margins: Sequence[Axes], targets: Sequence[Array], control: Control) -> tuple[Array, Progress]:
    by_mask = {_mask(axes): target for axes, target in zip(margins, targets)}
    scaler, leaves = _tree(seed.shape, list(by_mask), False)
    table = np.array(seed, dtype=float, order="C")
    end = scaler.rake(table.reshape(-1), {node: by_mask[mask] for node, mask in leaves.items()}, *control)
    return table, Progress(*end)
