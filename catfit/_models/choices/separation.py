"""Separation: directions in which the likelihood of a logit model rises for ever."""

import numpy as np

from catfit._design.recession import moves, null_space, strictly_positive
from catfit._limits import check_size
from catfit._models.choices.model import Layout
from catfit._solvers import solvers
from catfit._solvers.problems import Choices
from catfit._types import Array

_FAR = 2.0  # a comparison on its way to infinity has passed this long before the iteration stops


def _comparisons(family: str, q: int, y: int) -> Array:
    """The contrasts of the linear predictors that must not fall if level y is to keep its probability."""
    identity = np.eye(q)
    if family in ("cumulative", "continuation"):
        return np.vstack(
            [identity[y - 1 : y] if y else identity[:0], -identity[y : y + 1 if family == "cumulative" else q]]
        )
    logs = np.eye(q + 1, q, -1) if family == "baseline" else np.tri(q + 1, q, -1)
    return np.asarray(logs[y] - np.delete(logs, y, axis=0))


def undetermined(layout: Layout, problem: Choices, theta: Array) -> Array:
    """A basis of the directions that only perfectly predicted outcomes constrain; none if the estimate exists."""
    eta, size = layout.eta(problem.Z, theta), len(theta)
    gram, far = np.zeros((size, size)), []
    for y in range(problem.q + 1):
        rows = np.flatnonzero(problem.y == y)
        for contrast in _comparisons(problem.family, problem.q, y):
            check_size("entries", len(rows) * size, "the check for separation needs a matrix of {} entries")
            X = layout.chain(problem.Z[rows], np.tile(contrast, (len(rows), 1)))
            beyond = eta[rows] @ contrast > _FAR
            gram += X[~beyond].T @ X[~beyond]
            far.append(X[beyond])
    solver, X = solvers(layout.model.backend), np.vstack(far)
    free = null_space(gram, *solver.invert(gram, 1e-10))
    if not free.size:
        return free
    A = moves(X, free)
    # Usually the fit itself points the way, and the linear program is not needed.
    along = A @ np.linalg.lstsq(free, theta)[0]
    separated = A.any(axis=1) if np.all(along[A.any(axis=1)] > 1e-3) else strictly_positive(A)
    gram += X[~separated].T @ X[~separated]
    return null_space(gram, *solver.invert(gram, 1e-10))
