"""Matrices that are dense, sparse, or sparse but for a part of low rank."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from catfit._solvers.products import product, slices
from catfit._types import Array

_PANEL_ENTRIES = 1 << 18  # of the products that one step of `forms` holds
_GATHER = 8  # fetching an entry by its place costs as much as this many in a matrix product


@dataclass(frozen=True, eq=False)
class LowRank:
    """``base + left @ right``, for a sparse base and a thin product. Effects that sum to zero are of this kind.

    It has no length, so that neither NumPy nor SciPy takes it for an array and forms it in full.
    """

    base: Any
    left: Any
    right: Any

    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.base.shape  # type: ignore[no-any-return]

    @property
    def T(self) -> "LowRank":
        return LowRank(self.base.T.tocsr(), self.right.T, self.left.T)

    def __getitem__(self, rows: Any) -> "LowRank":
        return LowRank(self.base[rows], self.left[rows], self.right)

    def __abs__(self) -> "LowRank":
        """The sizes of its terms, which bound those of its entries."""
        return LowRank(abs(self.base), abs(self.left), abs(self.right))

    def __matmul__(self, other: Any) -> Any:
        if sparse.issparse(other):
            return LowRank(sparse.csr_array(self.base @ other), self.left, self.right @ other)
        if isinstance(other, LowRank):
            return self.tocsr() @ other
        return self.base @ other + self.left @ (self.right @ other)

    def __rmatmul__(self, other: Any) -> Any:
        if sparse.issparse(other):
            other = sparse.csr_array(other)
            return LowRank(other @ self.base, other @ self.left, self.right)
        return other @ self.base + other @ self.left @ self.right

    def tocsr(self) -> sparse.csr_array:
        return sparse.csr_array(self.base + sparse.csr_array(self.left) @ sparse.csr_array(self.right))

    def toarray(self) -> Array:
        return np.asarray(self.base.toarray() + as_array(self.left @ self.right))


def as_array(matrix: Any) -> Array:
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix)


def solved(matrix: Any, more: Array, right: Array) -> Array:
    """The solution for a matrix that is square with some ``more`` columns."""
    if not isinstance(matrix, LowRank):
        return np.linalg.solve(np.hstack([matrix, more]), right)
    from scipy.sparse.linalg import splu  # slow to load

    rank = matrix.right.shape[0]
    whole = [[matrix.base, sparse.csr_array(more), matrix.left], [matrix.right, None, -sparse.eye_array(rank)]]
    padded = np.concatenate([right, np.zeros((rank, *right.shape[1:]))])
    return np.asarray(splu(sparse.block_array(whole, format="csc")).solve(padded)[: len(right)])


def repeated(matrix: Any, copies: int) -> Any:
    """Copies along the diagonal."""
    if isinstance(matrix, LowRank):
        return LowRank(*(repeated(part, copies) for part in (matrix.base, matrix.left, matrix.right)))
    if sparse.issparse(matrix):
        return sparse.csr_array(sparse.block_diag([matrix] * copies, format="csr"))
    return np.kron(np.eye(copies), matrix)


def block_diagonal(blocks: Array) -> sparse.csr_array:
    """A stack of blocks along the diagonal."""
    count, rows, columns = blocks.shape
    if not blocks.size:
        return sparse.csr_array((count * rows, count * columns))
    index = np.arange(count + 1)
    return sparse.bsr_array((blocks, index[:-1], index), shape=(count * rows, count * columns)).tocsr()


def places(populations: Array, q: int) -> Array:
    """Where the rows of some populations stand, if each has q."""
    return np.ravel(populations[:, None] * q + np.arange(q))


def mixed(T: Array, X: Any) -> Any:
    """Each population's rows of X times T, which is one matrix or one for each."""
    count = X.shape[0] // T.shape[-1]
    if sparse.issparse(X):
        return block_diagonal(np.broadcast_to(T, (count, *T.shape[-2:]))) @ X
    return (T @ X.reshape(count, T.shape[-1], X.shape[1])).reshape(count * T.shape[-2], X.shape[1])


def forms(X: Any, V: Any, Y: Any = None) -> Array:
    """The diagonal of X V Y', for a symmetric V. Y is X, or has as many entries in each row."""
    Y = X if Y is None else Y
    if isinstance(X, LowRank):
        VX, VY = (np.ascontiguousarray(as_array(part.right @ V).T) for part in (X, Y))
        total, thin = forms(X.base, V, Y.base), X.right @ VY
        for rows in _steps(len(total), len(thin) + 1):
            x, y = (as_array(part.left[rows]) for part in (X, Y))
            total[rows] += np.einsum("ij,ij->i", X.base[rows] @ VY + product(x, thin), y)
            total[rows] += np.einsum("ij,ij->i", Y.base[rows] @ VX, x)
        return total
    if sparse.issparse(X) and isinstance(V, np.ndarray) and X.shape[0] * len(V) > _PANEL_ENTRIES:
        return _by_entries(sparse.csr_array(X), V, sparse.csr_array(Y))
    return np.asarray((product(X, V) * Y).sum(axis=1)).ravel()


def _steps(rows: int, entries: int) -> list[slice]:
    return slices(rows, _PANEL_ENTRIES // max(entries, 1) + 1)


def _by_entries(X: sparse.csr_array, V: Array, Y: sparse.csr_array) -> Array:
    """A row of k entries needs only k² of V."""
    total, counts = np.zeros(X.shape[0]), np.diff(X.indptr)
    for k in np.flatnonzero(np.bincount(counts)).tolist():
        alike, few = np.flatnonzero(counts == k), k * _GATHER < len(V)
        for rows in (alike[step] for step in _steps(len(alike), k * k if few else len(V))):
            if few:
                a, b = (M.indptr[rows, None] + np.arange(k) for M in (X, Y))
                entries = V[X.indices[a][:, :, None], Y.indices[b][:, None]]
                total[rows] = np.einsum("ia,ia->i", X.data[a], np.einsum("iab,ib->ia", entries, Y.data[b]))
            else:
                total[rows] = np.einsum("ij,ij->i", X[rows] @ V, Y[rows].toarray())
    return total
