"""The tests and measures of a survey's table, as smooth functions of its weighted counts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from catfit._data.sampling import Sampling
from catfit._inference.outcome import Test, f_test
from catfit._inference.rao_scott import fit_effects, rao_scott
from catfit._inference.sandwich import counts_root
from catfit._inference.wald import wald
from catfit._limits import check_size
from catfit._solvers import solvers
from catfit._solvers.contingency import Scores
from catfit._types import Array


def _root(n: Array, cells: Sampling) -> Array:
    """With an axis of units before those of the table."""
    return counts_root(cells).reshape(-1, *n.shape)


def wald_of(values: Array, root: Array, usual: Array, cells: Sampling, method: str) -> Test:
    """The adjusted F that some values are 0. ``usual`` are their errors in a simple random sample, roughly."""
    if cells.scheme.blank:
        return f_test(np.nan, np.nan, np.nan, method)
    return replace(wald(values, root.T @ root, usual, cells.scheme.df), method=method)


def independence_test(table: Array, cells: Sampling, statistic: float, method: str) -> Test:
    """The Rao-Scott test, without the empty rows and columns."""
    used = np.outer(table.any(axis=1), table.any(axis=0))
    rows, columns = np.nonzero(used)
    effects = np.zeros((0, 0))
    if np.ptp(rows) and np.ptp(columns):
        check_size("entries", table.size * table.shape[1], "the design effects need a Jacobian of {} entries")
        m, X = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum(), columns[:, None] == np.unique(columns)[1:]
        effects = fit_effects(_root(table, cells)[:, used], table[used], m[used], 1.0 * X, rows)
    return rao_scott(statistic, effects, cells.scheme.df, method)


def _score_rows(scores: Scores, margins: Array) -> Array:
    """From levels × strata to sums × levels × strata."""
    if scores is None:
        return np.broadcast_to(np.eye(len(margins))[:, :, None], (len(margins), *margins.shape))
    if not isinstance(scores, str):
        return np.broadcast_to((scores - scores.mean())[:, None], (1, *margins.shape))
    midranks, N = np.cumsum(margins, axis=0) - margins / 2, margins.sum(axis=0)
    return np.asarray((midranks - N / 2) / {"rank": 1, "ridit": N, "modridit": N + 1}[scores])[None]


def cmh_test(table: Array, cells: Sampling, row_scores: Scores, column_scores: Scores) -> Test:
    """Observed less expected, scored and summed over the strata. The scores are taken as constants."""
    used = table.any(axis=(0, 1))
    n, dn = table[:, :, used], _root(table, cells)[..., used]
    r, c, N = n.sum(axis=1), n.sum(axis=0), n.sum(axis=(0, 1))
    A, B = _score_rows(row_scores, r), _score_rows(column_scores, c)
    check_size("parameters", len(A) * len(B), "the test compares {} sums at once")
    # With scores centred on their means in each stratum, a change in the margins changes nothing more.
    A, B = (S - (np.einsum("aik,ik->ak", S, margin) / N)[:, None] for S, margin in ((A, r), (B, c)))

    def sums(first: Array, second: Array, counts: Array) -> Array:
        found = np.einsum("aik,bjk,uijk->uab", first, second, counts, optimize=True)
        return np.asarray(found.reshape(len(counts), -1))

    usual = np.sqrt(sums(A**2 + np.max(A**2), B**2 + np.max(B**2), n[None])[0])
    return wald_of(sums(A, B, n[None])[0], sums(A, B, dn), usual, cells, "cmh")


@np.errstate(all="ignore")
def risk_variances(table: Array, cells: Sampling) -> Array:
    """Of Mantel and Haenszel's difference, and of the logarithms of their two ratios."""
    used = table.any(axis=(0, 1))
    n, dn = table[:, :, used].reshape(4, -1), _root(table, cells)[..., used].reshape(-1, 4, used.sum())
    y0, x0, y1, x1 = np.eye(4)

    def term(u: Array, v: Array) -> tuple[float, Array]:
        """Σ (u'n)(v'n) / N over the strata, and its changes."""
        a, b, N = u @ n, v @ n, n.sum(axis=0)
        return float(np.sum(a * b / N)), np.einsum("uck,ck->u", dn, (np.outer(u, b) + np.outer(v, a) - a * b / N) / N)

    terms = term(x1, y0), term(x0, y1), term(x1, x0 + y0), term(x0, x1 + y1), term(x0 + y0, x1 + y1)
    (G, H, a, b, w), (dG, dH, da, db, dw) = map(np.array, zip(*terms))
    return np.asarray(np.sum(np.square([(dG - dH - (G - H) / w * dw) / w, da / a - db / b, dG / G - dH / H]), axis=1))


def measures_root(
    table: Array, cells: Sampling, scores: tuple[Array, Array, int], which: Sequence[int], backend: str | None
) -> Array:
    """For some of the measures in each stratum."""
    dn = _root(table, cells)
    root = np.zeros((len(dn), table.shape[2], len(which)))
    for k in np.flatnonzero(table.any(axis=(0, 1))):
        N, own = table[:, :, k].sum(), dn[..., k].reshape(len(dn), -1)
        J = solvers(backend).measure_slopes(table[:, :, k] / N, *scores)[1][list(which)].reshape(len(which), -1)
        seen = table[:, :, k].ravel() > 0  # an empty cell does not vary, and its slope may be infinite
        change = (own - own.sum(axis=1, keepdims=True) * table[:, :, k].ravel() / N) / N
        root[:, k] = change[:, seen] @ np.nan_to_num(J[:, seen]).T
    return root.reshape(len(dn), -1)
