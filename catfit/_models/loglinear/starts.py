"""Deterministic starts for the multiplicative parameters, from the counts and their fit without the products."""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import combinations
from typing import Any

import numpy as np
from scipy import linalg

from catfit._design.rank import TINY
from catfit._models.loglinear.mult import Mult
from catfit._models.loglinear.scores import Scores, margin
from catfit._types import Array

_RIVAL = 0.3  # a further singular value this large, relative to the last one fitted, may hide another maximum
_MOST_RIVALS = 2  # further singular vectors to start from
_MANY_LEVELS = 20  # with fewer on either axis, finding all singular vectors costs no more than finding some
_LEAST_ROOT = 1e-8  # of the largest: a smaller root of A'A leaves its singular vector too few digits
_SMALL = 150  # a two-way table of no more cells may have local maxima whatever its singular values
_EXACT = 1e-6  # relative misfit of a cell: a smaller one shows that the linear terms fit it exactly
_MOST_CROSSES = 5  # such cells to start from, by the misfit of their row and column
_NUDGE = 1e-3  # in log counts: keeps smooth column scores off zero where the table shows no association
_LEAST_SPREAD = 1e-12  # scores of unit length whose variances have a smaller product are constant
_LEAST_PHI = 1e-2  # in log counts, for scores of unit length: a weaker start leaves the scores with little slope
_MOST_LAYERS = 4  # layers whose own association is a start, by their misfit
_CLEAR = 0.6  # a second pattern of the layers that is weaker than this, relative to the first, leaves one maximum,
_AMPLE = 5  # unless the mean count is below this or the table is small


def starts(layout: Scores, n: Array, m: Array) -> list[Array]:
    margins = [(margin(n, term.axes), margin(m, term.axes)) for term in layout.terms]
    choices = [list(_choices(term, *both)) for both, term in zip(margins, layout.terms)]
    picks = [[min(j, len(c) - 1) for c in choices] for j in range(max(map(len, choices)))]
    if len(choices) > 1:  # also vary one term at a time
        picks += [[j * (u == t) for u in range(len(choices))] for t, c in enumerate(choices) for j in range(1, len(c))]
    orders = [sorted(range(len(pick)), key=pick.__getitem__) for pick in picks]
    if layout.shared and any(term.kind == "triple" for term in layout.terms):  # each term has the last word once
        picks += [picks[0]] * (len(choices) - 1)
        orders += [orders[0][-t:] + orders[0][:-t] for t in range(1, len(choices))]
    stack = np.zeros((len(picks), layout.size))
    for theta, pick, order in zip(stack, picks, orders):
        for t in order:
            for places, values in zip(layout.sets[t], choices[t][pick[t]]):
                theta[places] = values
    for t, term in enumerate(layout.terms):
        stack[:, layout.phi[t]] = _strengths(term, *margins[t], [stack[:, places] for places in layout.sets[t]])
    found = list(stack)
    for t, term in enumerate(layout.terms):
        if term.kind in ("pair", "scale"):
            for phi, *scores in _crosses(*(margin(x, (0, 1)) for x in margins[t])):
                theta = found[0].copy()  # each takes the place of the term's last dimension
                theta[layout.phi[t][:, -1]] = phi
                for places, values in zip(layout.sets[t], scores):
                    theta[places[0, -1]] = values
                found.append(theta)
    return found


def _choices(term: Mult, n: Array, m: Array) -> Iterator[Sequence[Array]]:
    """Values for the sets of a term, from the margins on its axes."""
    if term.kind == "pair":
        yield from _directions(n, m, term.rank)
        return
    if term.kind == "by":
        pooled = n.sum(axis=2), m.sum(axis=2)
        own = [_padded_directions(n[..., k], m[..., k], pooled, term.rank) for k in range(n.shape[2])]
        for j in range(max(map(len, own))):
            yield [np.array(sets) for sets in zip(*(found[min(j, len(found) - 1)] for found in own))]
        yield _directions(*pooled, term.rank)[0]
        return
    Z, (p, q, w) = _interaction(term, n, m), _shares(m)
    rows, columns = np.sqrt(p)[:, None], np.sqrt(q)
    for profile in _profiles(term, Z, n, m):
        psi = Z @ (w * profile)
        if term.kind == "unidiff":
            yield [psi / max(np.linalg.norm(psi), TINY)]
            continue
        U, sizes, Vt = np.linalg.svd(psi * rows * columns, full_matrices=False)
        for k in range(1 + (min(psi.shape) > 2 and sizes[1] > _RIVAL * sizes[0])):
            sets = U[:, k] / rows[:, 0], Vt[k] / columns, profile
            yield [x / np.linalg.norm(x) for x in sets[: len(term.scored)]]
    if term.kind == "scale":
        yield from _directions(n.sum(axis=2), m.sum(axis=2), 1)


def _padded_directions(n: Array, m: Array, pooled: tuple[Array, Array], rank: int) -> list[tuple[Array, Array]]:
    """For one layer, which borrows from all if it has an empty row or column."""
    whole = m.any(axis=0).all() and m.any(axis=1).all()
    pad = 0 if whole else pooled[1] / pooled[1].mean() * pooled[0][pooled[0] > 0].min() * _NUDGE
    return _directions(n + pad, m + pad, rank)


def _shares(m: Array) -> list[Array]:
    """The proportions on each axis, kept off zero."""
    total = m.sum()
    return [np.maximum(margin(m, (axis,)) / total, _LEAST_SPREAD) for axis in range(m.ndim)]


def _interaction(term: Mult, n: Array, m: Array) -> Array:
    """The log ratios of a three-way margin, without what the lower terms take up."""
    Z = _log_ratios(n, m)
    for axis, shares in enumerate(_shares(m)[: len(term.interaction)]):
        Z = Z - np.expand_dims(np.moveaxis(Z, axis, -1) @ shares, axis)
    return Z


def _profiles(term: Mult, Z: Array, n: Array, m: Array) -> Iterator[Array]:
    """Ways in which the strength of an association may vary over the third axis."""
    p, q, w = _shares(m)
    weighted = (Z * np.sqrt(np.outer(p, q)[..., None] * w)).reshape(-1, len(w))
    _, sizes, Vt = np.linalg.svd(weighted, full_matrices=False)
    patterns = Vt[: min(1 + _MOST_RIVALS, len(w) - (term.kind == "triple"))] / np.sqrt(w)
    yield patterns[0]
    if term.layered:
        yield np.ones(len(w))
    if len(patterns) > 1 and (sizes[1] > _CLEAR * sizes[0] or n.size <= _SMALL or n.mean() < _AMPLE):
        yield from patterns[1:]
        for first, second in combinations(patterns, 2):
            yield from (first + second, first - second)
        misfit = np.sum(weighted**2, axis=0)
        yield from np.eye(len(w))[np.argsort(-misfit, kind="stable")[: min(_MOST_LAYERS, np.count_nonzero(misfit))]]


def _strengths(term: Mult, n: Array, m: Array, sets: Sequence[Array]) -> Array:
    """φ for a stack of scores, by weighted regression; kept off zero, where the scores have no slope."""
    shares = _shares(m)
    p, q = shares[:2]
    Z = _log_ratios(n, m) if term.kind == "pair" else np.moveaxis(_interaction(term, n, m), 2, 0)
    if term.scored:  # all are starts × layers × dimensions
        mu, nu, *third = (x - (x @ w)[..., None] for x, w in zip(sets, shares))
        top, bottom = ((mu * p) @ Z * (nu * q)).sum(axis=-1), (mu**2 @ p) * (nu**2 @ q)
        for omega in third:
            top, bottom = (omega[:, 0] * shares[2]) @ top, bottom * (omega**2 @ shares[2])
    else:
        weighted = sets[0] * np.outer(p, q)
        top = np.einsum("sij,kij->sk", weighted, Z)[..., None]
        bottom = (weighted * sets[0]).sum(axis=(1, 2), keepdims=True)
    phi = top / np.maximum(bottom, _LEAST_SPREAD)
    return np.where(np.abs(phi) < _LEAST_PHI, _LEAST_PHI, phi)


def _log_ratios(n: Array, m: Array) -> Array:
    pad = min(n[n > 0].min(), n.sum() / n.size) / 2
    return np.asarray(np.log((n + pad) / (m + pad)))


def _leading(A: Array, count: int) -> tuple[Array, Array, Array]:
    """At least so many singular values and vectors. Those of a large matrix come quicker from its square."""
    if (size := min(A.shape)) > max(_MANY_LEVELS, 2 * count):
        tall = A if len(A) > size else A.T
        roots, V = linalg.eigh(tall.T @ tall, subset_by_index=(size - count, size - 1), check_finite=False)
        if roots[0] > _LEAST_ROOT * roots[-1]:
            sizes, V = np.sqrt(roots[::-1]), V[:, ::-1]
            return (A @ V / sizes, sizes, V.T) if tall is A else (V, sizes, V.T @ A / sizes[:, None])
    return np.linalg.svd(A, full_matrices=False)


def _directions(n: Array, m: Array, rank: int) -> list[tuple[Array, Array]]:
    """Row and column scores to start from, each as dimensions × levels."""
    rows, columns, total = np.sqrt(m.sum(axis=1))[:, None], np.sqrt(m.sum(axis=0)), m.sum()
    Z = _log_ratios(n, m)
    Z = Z - Z @ columns[:, None] ** 2 / total
    Z = Z - rows.T**2 @ Z / total
    # The singular vectors of the residuals and of the log ratios; the latter under two weightings.
    weights = (rows, columns), (np.sqrt(rows), np.sqrt(columns)), (rows, columns)
    matrices = [A * u * v for A, (u, v) in zip(((n - m) / rows**2 / columns**2, Z, Z), weights)]
    parts: Iterable[Any] = (_leading(A, rank + _MOST_RIVALS) for A in matrices)
    if n.size <= _SMALL:  # in one call
        parts = zip(*np.linalg.svd(np.array(matrices), full_matrices=False))
    vectors = [((U / u).T, Vt / v, sizes) for (U, sizes, Vt), (u, v) in zip(parts, weights)]
    found: list[tuple[Any, Any]] = [(mu[:rank], nu[:rank]) for mu, nu, _ in vectors]
    mu, nu, sizes = vectors[-1]
    # Sparse or small tables have the most local maxima, and large ones have them only near a tie.
    further = range(rank, min(rank + _MOST_RIVALS, min(n.shape) - 1))
    rivals = [j for j in further if sizes[j] > _RIVAL * sizes[rank - 1] or n.size <= _SMALL]
    lasts = [(mu[j], nu[j]) for j in rivals]
    for i, j in combinations([rank - 1, *rivals], 2):
        lasts += [(mu[i] + mu[j], nu[i] + nu[j]), (mu[i] - mu[j], nu[i] - nu[j])]
    found += [([*mu[: rank - 1], row], [*nu[: rank - 1], column]) for row, column in lasts]
    if rivals or n.size <= _SMALL:  # also smooth scores, as for ordered levels
        down, across = (_waves(r, rank) for r in n.shape)
        found.append((down, down @ Z + _NUDGE * across))
    mu, nu = (x / np.sqrt((x * x).sum(axis=2, keepdims=True)) for x in map(np.array, zip(*found)))
    return list(zip(mu, nu))


@lru_cache(maxsize=32)
def _waves(levels: int, count: int) -> Array:
    return np.asarray(np.cos(np.pi * (np.arange(1, count + 1)[:, None] * (np.arange(0.5, levels) / levels))))


def _crosses(n: Array, m: Array) -> Iterator[tuple[float, Array, Array]]:
    """φ, μ and ν that fit the row and the column of a cell which is left out, or has a parameter of its own.

    The product in such a cell is arbitrary, so there may be a maximum near φ = ∞ for each, on either side.
    """
    free = np.abs(n - m) <= _EXACT * m
    if free.all() or not free.any():
        return
    Z, misfit = _log_ratios(n, m), np.divide((n - m) ** 2, m, out=np.zeros(m.shape), where=m > 0)
    gains = (misfit.sum(axis=1)[:, None] + misfit.sum(axis=0))[free]
    for i, j in np.argwhere(free)[np.argsort(-gains, kind="stable")[:_MOST_CROSSES]]:
        for phi in (1.0, -1.0):
            mu, nu = Z[:, j] / phi, Z[i] / phi
            mu[i] = nu[j] = 1
            yield phi, mu, nu
