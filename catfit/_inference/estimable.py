"""The one judgement of a linear combination of parameters: finite, infinite, or not estimable."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from catfit._design.recession import moves
from catfit._inference.cone import Cone
from catfit._inference.covariance import Covariance, Mapped, magnitudes
from catfit._inference.solution import Solution
from catfit._lazy import cached_property
from catfit._solvers.matrices import as_array
from catfit._types import Array

EXACT = 1e-6  # a value without variance is zero if it is below this share of what its error would be
PINNED = 1e-7  # a standard error below this share of what it would be if nothing cancelled is none
_DEPENDENT = 1e-9  # a singular value below this share of the largest marks a combination that does not move


@dataclass(frozen=True, eq=False)
class Judged:
    """Values, which may be NaN or infinite; their covariance where they are finite; and `Solution.unpinned`."""

    values: Array
    cov: Covariance
    unpinned: Array | None

    @cached_property
    def magnitudes(self) -> Array:
        return magnitudes(self.cov) + (0 if self.unpinned is None else self.unpinned)

    @cached_property
    def errors(self) -> Array:
        """The standard errors: 0 for what the model fixes, and NaN for what is not finite or a boundary pins."""
        errors = np.sqrt(np.maximum(self.cov.diagonal(), 0))
        if isinstance(self.cov, Mapped) or self.unpinned is not None:
            errors[errors < PINNED * self.magnitudes] = 0
        if self.unpinned is not None:
            errors[(errors == 0) & (self.unpinned > 0)] = np.nan
        errors[~np.isfinite(self.values)] = np.nan
        return np.asarray(errors)


def linear(solution: Solution, L: Any = None) -> Judged:
    """Judge each row c of L, dense or sparse, as the combination c'β of the user's parameters.

    It is NaN if an aliased direction changes it. Otherwise it is finite if no direction of the cone does,
    infinite if they all move it one way, and NaN if the limit depends on the path. L = None gives the
    parameters of the model without its dropped columns, and NaN for those.
    """
    theta, cov, back, unpinned = solution.theta, solution.cov, solution.back, solution.unpinned
    rows = back if L is None else L if back is None else L @ back
    if rows is None:
        values = theta.copy()
    else:
        values, cov, unpinned = rows @ theta, Mapped(cov, rows), None if unpinned is None else abs(rows) @ unpinned
    if (cone := solution.cone) is not None:
        moved, copy_of = cone.distinct_moves(sparse.eye_array(len(theta), format="csr") if rows is None else rows)
        signs = cone.signs(moved)[copy_of]
        values[signs != 0] = signs[signs != 0] * np.inf
    if L is None and solution.dropped is not None:
        values[solution.dropped] = np.nan
    elif solution.aliased is not None:
        values[abs(solution.aliased if L is None else moves(L, solution.aliased)).sum(axis=1) > 0] = np.nan
    return Judged(values, cov, unpinned)


def moving(cone: Cone, back: Any) -> Array:
    """Which parameters have no finite limit. Unlike their signs, this costs next to nothing."""
    return np.asarray(cone.moves(sparse.eye_array(len(cone.basis)) if back is None else back).any(axis=1))


def estimable_part(solution: Solution, L: Any) -> tuple[Array, Judged]:
    """Rows M that span the combinations of the rows of L that aliasing leaves alone, and the values of M L."""
    M = np.eye(L.shape[0])
    if solution.aliased is not None:
        change = as_array(moves(L, solution.aliased))
        if (change := change[:, change.any(axis=0)]).size:
            M = linalg.null_space((change / np.abs(change).max(axis=0)).T, _DEPENDENT).T
            L = moves(M * (np.abs(M) > _DEPENDENT), as_array(L))
    return M, linear(replace(solution, aliased=None), L)
