"""The design of several linear predictors for each row, without its copies."""

from dataclasses import dataclass

import numpy as np

from catfit._lazy import cached_property
from catfit._solvers.products import parts
from catfit._types import Array


@dataclass(frozen=True, eq=False)
class Stacked:
    """Each of q predictors has its own coefficients for the first ``own`` columns of Z, and shares the others.

    Parameters run predictor by predictor, then the shared ones. X_i below is the q × parameters design of row i.
    """

    Z: Array
    q: int
    own: int

    @property
    def width(self) -> int:
        return int(self.Z.shape[1] + (self.q - 1) * self.own)

    @cached_property
    def places(self) -> Array:
        """The parameter of each predictor and column."""
        shared = np.arange(self.q * self.own, self.width)
        return np.hstack([np.arange(self.q * self.own).reshape(self.q, self.own), np.tile(shared, (self.q, 1))])

    def times(self, theta: Array) -> Array:
        """X_i θ, as rows × q."""
        B = theta[self.places].T
        return np.concatenate([self.Z[rows] @ B for rows in parts(len(self.Z), B.size)])

    def _cross(self, At: Array) -> Array:
        return np.asarray(sum(At[:, rows] @ self.Z[rows] for rows in parts(len(self.Z), len(At) * self.Z.shape[1])))

    def pull(self, S: Array, weights: Array | None = None) -> Array:
        """Σ w_i S_i X_i, for derivatives S in the predictors: rows × anything × q."""
        flat = S.reshape(len(S), -1).T
        flat = flat if weights is None else np.multiply(flat, weights, order="C")
        sums = self._cross(flat).reshape(*S.shape[1:], self.Z.shape[1])
        own = sums[..., : self.own].reshape(*S.shape[1:-1], self.q * self.own)
        return np.concatenate([own, sums[..., self.own :].sum(axis=-2)], axis=-1)

    def variances(self, cov: Array) -> Array:
        """X_i cov X_i', as rows × q × q."""
        V = np.empty((len(self.Z), self.q, self.q))
        for j, h in zip(*np.tril_indices(self.q)):
            block = cov[np.ix_(self.places[j], self.places[h])]
            for rows in parts(len(V), block.size):
                V[rows, j, h] = V[rows, h, j] = np.einsum("ai,ai->i", block @ self.Z[rows].T, self.Z[rows].T)
        return V

    def mean_square(self) -> Array:
        """The mean of X_i'X_i, by which a step in the parameters is measured."""
        gram, total = self._cross(self.Z.T) / len(self.Z), np.zeros((self.width, self.width))
        for places in self.places:
            total[np.ix_(places, places)] += gram
        return total
