"""The Cochran-Mantel-Haenszel tests, and the measures of association."""

import numpy as np

from catfit import _core
from catfit._compiled.arrays import contiguous
from catfit._compiled.tables import goodness, invert
from catfit._limits import check_size
from catfit._solvers.contingency import Scores
from catfit._types import Array

_DEPENDENT = 1e-9  # a pivot below this share of its diagonal entry is zero, in a V whose weights are all 0 or 1
_SWAMPED = 1e-11  # a pivot of V itself below this share leaves Q fewer than five digits


def cmh(n: Array, row_scores: Scores, column_scores: Scores) -> tuple[float, int]:
    if column_scores is None and n.shape[2] == 1:
        return _one_stratum(n[:, :, 0])
    r, c = (size if scores is None else 1 for size, scores in zip(n.shape, (row_scores, column_scores)))
    check_size("parameters", r * c, "the test compares {} sums at once")
    d, weights = _core.strata_sums(contiguous(n), row_scores, column_scores)
    V, pattern = (_covariance(w, r, c) for w in (weights, 1.0 * (weights > 0)))
    # Any independent sums give the same Q. Those of least variance keep a huge stratum from swamping a small one.
    order = np.argsort(np.diag(V), kind="stable")
    kept = order[invert(pattern[np.ix_(order, order)], _DEPENDENT, True)[1]]
    if not len(kept):
        return 0.0, 0
    inverse, regular = invert(V[np.ix_(kept, kept)], _SWAMPED, True)
    return float(d.flat[kept] @ inverse @ d.flat[kept]) if regular.all() else np.nan, len(kept)


def _one_stratum(n: Array) -> tuple[float, int]:
    """The general statistic is X² (N - 1) / N, which needs no matrix."""
    rows, columns, N = n.sum(axis=1), n.sum(axis=0), n.sum()
    if N <= 1:
        return 0.0, 0
    X2 = goodness(n.reshape(1, -1), np.outer(rows, columns / N).reshape(1, -1))[1][0]
    return float(X2 * (N - 1) / N), int((np.count_nonzero(rows) - 1) * (np.count_nonzero(columns) - 1))


def _covariance(weights: Array, r: int, c: int) -> Array:
    by_rows = _over_pairs(weights, r)
    return _over_pairs(np.moveaxis(by_rows, 2, 0), c).transpose(2, 0, 3, 1).reshape(r * c, r * c)


def _over_pairs(weights: Array, levels: int) -> Array:
    """Σ w_ik (e_i - e_k)(e_i - e_k)' for the pairs i < k along the first axis. A scored variable has one weight."""
    if levels == 1:
        return weights[None]
    each = np.arange(levels)
    i, k = np.nonzero(each[:, None] < each)
    matrix = np.zeros((levels, levels, *weights.shape[1:]))
    matrix[i, k] = matrix[k, i] = -weights
    matrix[each, each] = -matrix.sum(axis=1)
    return matrix


def measures(n: Array, row_scores: Array, column_scores: Array, m: int) -> tuple[Array, Array]:
    return _core.association(contiguous(n), contiguous(row_scores), contiguous(column_scores), m)[:2]


def measure_slopes(p: Array, row_scores: Array, column_scores: Array, m: int) -> tuple[Array, Array]:
    F, _, J = _core.association(contiguous(p)[None], contiguous(row_scores), contiguous(column_scores), m)
    return F[0], J
