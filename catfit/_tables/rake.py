"""Raking: scale a table to given margins."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from catfit._data.alignment import arrange
from catfit._data.inputs import as_table, is_array
from catfit._data.refusal import no_meaning, refuse_survey
from catfit._data.table import Table, axes_of, make_table, possible_counts, structural_of
from catfit._data.variables import Variable, as_list, describe_cell, describe_cells
from catfit._errors import CatfitError, listing, unknown, warn
from catfit._inference.model import shortfall
from catfit._solvers import solvers
from catfit._solvers.problems import Axes, control
from catfit._types import Array, Count, Levels

_AGREE = 1e-11  # relative differences between targets up to this are rounding


class _Target(NamedTuple):
    axes: Axes
    counts: Array
    name: str


def rake(
    seed: Any,
    margins: Any,
    *,
    count: Count = None,
    levels: Levels = None,
    tol: float = 1e-10,
    max_iter: int | None = None,
    backend: str | None = None,
) -> Table:
    """Scale a table to given margins by iterative proportional fitting, which keeps its odds ratios.

    Parameters
    ----------
    seed : Table, DataFrame or array_like
    margins : list or mapping
        A list of tables, series or frames of cells, matched to the seed by name and label; a list with a
        plain vector for each axis; or a mapping from a name, or a tuple of names, to the target for them.
    count, levels, backend
        As in `wls`, for the seed.
    tol : float
        Stop when every margin is this close to its target, relatively.
    max_iter : int, optional
        10,000 cycles by default.

    Returns
    -------
    Table

    Examples
    --------
    >>> cf.rake([[1, 2], [3, 4]], [[40, 60], [50, 50]]).counts.round(2)
    array([[17.58, 22.42],
           [32.42, 27.58]])
    """
    refuse_survey(seed, no_meaning("a raked table", "Pass the frame, with count= the weights."))
    table, stop = as_table(seed, count=count, levels=levels), control(tol, max_iter, 10_000)
    start, solver = possible_counts(table), solvers(backend)
    targets = [_target(axes_of(table), names, given) for names, given in _named(margins, table)]
    if not targets:
        raise CatfitError("there is no margin to rake to. Give at least one.")
    _check_consistent(axes_of(table), targets, start)
    total = targets[0].counts.sum()
    # A margin within another adds nothing, and rounding in the totals would keep IPF from settling.
    needed = [
        t
        for j, t in enumerate(targets)
        if not any(set(t.axes) < set(u.axes) or (t.axes == u.axes and k < j) for k, u in enumerate(targets))
    ]
    plan = [t.axes for t in needed], [t.counts * (total / t.counts.sum()) for t in needed]
    fitted, progress = solver.rake(start, *plan, stop)
    if not progress.converged:
        reachable = _reachable(start, needed)
        if (lost := (fitted > 0) & ~reachable).any():
            warn(f"these margins can be met only by emptying the cells {describe_cells(axes_of(table), lost)}.")
            fitted, progress = solver.rake(start * reachable, *plan, stop)
    if not progress.converged:
        warn(shortfall(progress))
    return make_table(fitted, axes_of(table), structural_of(table), "raked counts")


def _named(margins: Any, table: Table) -> list[tuple[list[str] | None, Any]]:
    """Each target with the names of its variables, or None if it carries its own."""
    names = list(table.variables)
    if isinstance(margins, Mapping):
        by_position = dict(enumerate(names))
        return [([by_position.get(k, str(k)) for k in as_list(key)], given) for key, given in margins.items()]
    given = list(margins) if is_array(margins) else [margins]
    if any(map(is_array, given)) and len(given) != len(names):
        raise CatfitError(f"plain vectors are matched by position, so give one for each of {names}, or a mapping.")
    return [([names[j]] if is_array(target) else None, target) for j, target in enumerate(given)]


def _target(axes: Sequence[Variable], names: list[str] | None, given: Any) -> _Target:
    known = {axis.name: j for j, axis in enumerate(axes)}
    if isinstance(given, Mapping):
        given = pd.Series(given)
    if isinstance(given, pd.Series) and names is not None:
        given = Table(given, names)
    margin = None if names is not None and is_array(given) else as_table(given, names)
    names = list(margin.variables) if margin is not None else names or []
    for name in names:
        if name not in known:
            raise unknown("variable of the seed (named in a margin)", name, known)
    own = [axes[known[name]] for name in names]
    if margin is None:
        margin = Table(given, {axis.name: axis.levels for axis in own})
    places, title = tuple(sorted(known[name] for name in names)), " × ".join(names)
    counts = arrange(possible_counts(margin), axes_of(margin), [axes[j] for j in places], f"the target for {title}")
    return _Target(places, counts, title)


def _sum_to(counts: Array, axes: Axes, kept: Axes) -> Array:
    return np.asarray(counts.sum(axis=tuple(j for j, axis in enumerate(axes) if axis not in kept)))


def _check_consistent(axes: Sequence[Variable], targets: Sequence[_Target], seed: Array) -> None:
    for first, second in combinations(targets, 2):
        common = tuple(axis for axis in first.axes if axis in second.axes)
        a, b = _sum_to(first.counts, first.axes, common), _sum_to(second.counts, second.axes, common)
        if not np.allclose(a, b, rtol=_AGREE, atol=0):
            cell = int(np.argmax(np.abs(a - b)))
            place = describe_cell([axes[j] for j in common], cell) if common else "the total"
            raise CatfitError(
                f"the targets for {first.name} and for {second.name} disagree on {place}: {a.flat[cell]:,.13g} and "
                f"{b.flat[cell]:,.13g}. Make them agree."
            )
    alive = seed > 0
    for target in targets:
        alive = alive & (target.counts > 0).reshape([n if j in target.axes else 1 for j, n in enumerate(seed.shape)])
    for target in targets:
        stranded = (target.counts > 0) & (_sum_to(alive, tuple(range(seed.ndim)), target.axes) == 0)
        if stranded.any() or not target.counts.any():
            where = describe_cells([axes[j] for j in target.axes], stranded) or "any cell"
            raise CatfitError(
                f"the target for {target.name} cannot be met at {where}: the seed or a target is zero in all its "
                "cells. Give those cells a small positive value, or merge levels."
            )


def _reachable(seed: Array, targets: Sequence[_Target]) -> Array:
    """The cells that are positive in some table with these margins and the seed's zeros; refuses if none has.

    Multiples of such tables form a cone, so one linear program finds them: x = t + u with 0 ≤ t ≤ 1, u ≥ 0.
    """
    from scipy.optimize import linprog

    index = np.nonzero(seed)
    cells = len(index[0])
    rows = [np.ravel_multi_index([index[a] for a in t.axes], t.counts.shape) for t in targets]
    A = sparse.vstack(
        [
            sparse.coo_array((np.ones(cells), (r, np.arange(cells))), (t.counts.size, cells))
            for r, t in zip(rows, targets)
        ]
    )
    b = np.concatenate([t.counts.ravel() / t.counts.sum() for t in targets])
    solution = linprog(
        np.r_[-np.ones(cells), np.zeros(cells + 1)],
        A_eq=sparse.hstack([A, A, -b[:, None]]),
        b_eq=np.zeros(len(b)),
        bounds=[(0, 1)] * cells + [(0, None)] * (cells + 1),
    )
    reachable = np.zeros(seed.shape, dtype=bool)
    reachable[index] = solution.x[:cells] > 0.5 if solution.success else True
    if not reachable.any():
        zeros = " and the zeros of the seed" if cells < seed.size else ""
        raise CatfitError(
            f"the targets for {listing(t.name for t in targets)} conflict: no table has all these margins{zeros}. "
            "Check the targets, or drop one."
        )
    return reachable
