"""The limit of an `ml` fit whose β is infinite.

Most responses are F = K log(Aπ) + c. If some sums in Aπ have no subjects, β may run off in a direction d while
their logarithms fall at rates s ≤ 0, so long as Xd = Ks. In the limit only the combinations N'F with N'K = 0
on those sums are left, and fitting these is an ordinary problem. For any other response, a function whose
variance explodes takes the place of a sum.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from catfit._design.recession import distinct_rows
from catfit._inference.cone import Cone, null_basis, spanned_by
from catfit._limits import check_size
from catfit._models.functions.rows import unmoved
from catfit._solvers import solvers
from catfit._solvers.matrices import as_array, mixed, places
from catfit._solvers.problems import Samples, Step
from catfit._types import Array

_FADING = 1e-3  # a sum that vanishes is fitted far below this share of the smallest count when an iteration ends
_EXPLODED = 1e3  # a variance this many times that of the log of the smallest count belongs to an infinite function
_STILL = 1e-8  # a rate below this, for a direction of unit length, is rounding error
_TOO_LARGE = "the check for infinite estimates needs a matrix of {} entries"


class Logs(NamedTuple):
    """A response K log(Aπ) + c. For any other A is None, and K stands for the sums exp(F) and exp(-F)."""

    A: Array | None
    K: Array
    c: Array


class Part(NamedTuple):
    """Some rows of a group with the functions that they keep: the group's own, or these times ``mixing``."""

    group: int
    rows: Array
    samples: Samples
    mixing: Array | None


def as_logs(group: Samples) -> Logs:
    kinds, c = [step.kind for step in group.steps], np.zeros(group.q)
    at = kinds.index("log") if "log" in kinds else 0
    if "log" in kinds and set(kinds[:at]) <= {"linear"} and set(kinds[at + 1 :]) <= {"linear", "shift"}:
        A, K = group.steps[0].value if at else np.eye(sum(group.sizes)), np.eye(group.q)
        for _, matrix in group.steps[1:at]:
            A = matrix @ A
        for kind, value in reversed(group.steps[at + 1 :]):
            K, c = (K @ value, c) if kind == "linear" else (K, c + K @ value)
        if (A := as_array(A)).min() >= 0:
            return Logs(A, K, c)
    return Logs(None, np.hstack([np.eye(group.q), -np.eye(group.q)]), c)


def fading(logs: Logs, group: Samples, m: Array, unit: float, settled: bool, backend: str) -> Array:
    """Rows × sums: those that may be vanishing. Of a fit that has not ``settled``, that is all without subjects."""
    if logs.A is not None:
        return np.asarray((group.counts @ logs.A.T == 0) & (~np.bool(settled) | (m @ (logs.A > 0).T < _FADING * unit)))
    solver, found = solvers(backend), np.zeros((len(m), 2 * group.q), dtype=bool)
    gone = (group.counts == 0) & (m < _FADING * unit)
    if (rows := np.flatnonzero(gone.any(axis=1))).size:
        undefined = np.isnan(solver.functions(group._replace(counts=(m * ~gone)[rows]))[0])
        F, S = solver.functions(group._replace(counts=m[rows]))
        exploded = undefined & ~(np.einsum("ijj->ij", S) * unit < _EXPLODED)
        found[rows] = np.hstack([exploded & ~(F > 0), exploded & ~(F < 0)])
    return found


def _patterns(masks: Sequence[Array]) -> Iterator[tuple[int, Array, Array]]:
    """Each distinct row of each group's mask, and the rows that have it."""
    for g, mask in enumerate(masks):
        first, which = distinct_rows(mask * 1.0)
        yield from ((g, mask[row], np.flatnonzero(which == j)) for j, row in enumerate(first))


def _left(K: Array) -> Array:
    """The rows N' with N'K = 0."""
    return np.eye(len(K)) if not K.size else null_basis((K / np.abs(K).max(axis=0, initial=_STILL)).T).T


def _falls(logs: Logs, sums: Array) -> Array:
    """Rows G with Gs ≥ 0: each sum falls, and does so no faster than one that it contains."""
    unit = np.eye(sums.sum())
    cells = unit if logs.A is None else logs.A[sums]
    inner, outer = np.nonzero((cells @ (cells == 0).T == 0) & (unit == 0))
    return np.vstack([-unit, unit[outer] - unit[inner]])


def rising(
    forms: Sequence[Logs], candidates: Sequence[Array], X: Sequence[Any], scale: Array, held: Array
) -> tuple[Cone | None, list[Array]]:
    """The cone of directions along which only candidates vanish, if there is any, and the sums that do.

    X is the design of each group, whose columns have the sizes ``scale``. The ``held`` parameters do not move.
    """
    patterns = [(g, sums, rows, X[g][places(rows, len(forms[g].K))]) for g, sums, rows in _patterns(candidates)]
    space = spanned_by(
        unmoved([mixed(_left(forms[g].K[:, sums]), x) for g, sums, _, x in patterns], scale, held), scale
    )
    shared, own, found = [], [], []
    for g, sums, rows, x in (pattern for pattern in patterns if pattern[1].any()):
        K, G = forms[g].K[:, sums], _falls(forms[g], sums)
        rates = mixed(G @ np.linalg.pinv(K), x)
        first, copy_of = distinct_rows((rates @ space.probes).reshape(len(rows), -1))  # of populations that move alike
        check_size("entries", len(first) * len(G) * space.basis.shape[1], _TOO_LARGE)
        shared.append(rates[places(first, len(G))] @ space.basis)
        own += [G @ null_basis(K)] * len(first)  # rates that cancel in F are each population's own
        found.append((g, np.ix_(rows, sums), len(G), copy_of))
    width = sum(block.shape[1] for block in own)
    check_size("entries", sum(map(len, own)) * width, _TOO_LARGE)
    moves = np.hstack([np.vstack(shared), linalg.block_diag(*own)])
    moves[np.abs(moves) < _STILL] = 0
    cone, falling = Cone(np.pad(space.basis, ((0, 0), (0, width))), scale, moves[:0]).narrowed(moves)
    vanishing = [np.zeros_like(mask) for mask in candidates]
    for (g, place, size, copy_of), part in zip(
        found, np.split(falling, np.cumsum([len(block) for block in shared])[:-1])
    ):
        vanishing[g][place] = part.reshape(-1, size)[copy_of, : place[1].size]
    return cone if np.any(np.abs(cone.basis) * scale[:, None] > _STILL) else None, vanishing


def remaining(
    forms: Sequence[Logs], groups: Sequence[Samples], vanishing: Sequence[Array], emptied: bool
) -> Iterator[Part]:
    """The parts that keep some function in the limit. With ``emptied``, the cells of vanishing sums feed no other."""
    for g, sums, rows in _patterns(vanishing):
        (A, K, c), steps = forms[g], groups[g].steps
        N = _left(K[:, sums])
        if A is not None and sums.any():
            left = A[~sums] * ~(emptied & A[sums].any(axis=0))
            left = np.where(left.any(axis=1, keepdims=True), left, A[~sums])
            steps = (Step("linear", left), Step("log"), Step("linear", N @ K[:, ~sums]), Step("shift", N @ c))
        elif sums.any():
            steps = (*steps, Step("linear", N))
        if len(N):
            yield Part(
                g, rows, Samples(groups[g].counts[rows], groups[g].sizes, steps, len(N)), N if sums.any() else None
            )


def with_splits(logs: Logs, group: Samples, vanishing: Array) -> tuple[Logs, Array]:
    """For functions that split their cells in two: one with nobody at risk may move either way, at no cost."""
    assert logs.A is not None
    idle, unit = group.counts @ logs.A.T @ np.abs(logs.K).T == 0, np.eye(group.q)
    return Logs(None, np.hstack([logs.K, unit, -unit]), logs.c), np.hstack([vanishing, idle, idle])
