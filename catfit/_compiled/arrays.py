"""Arrays in the forms that the kernels take and give."""

from typing import Any

import numpy as np
from scipy import sparse

from catfit._solvers.problems import Fitted
from catfit._types import Array


def contiguous(array: Array) -> Array:
    return np.ascontiguousarray(array, dtype=float)


def flat_rows(stack: Array) -> Array:
    return contiguous(stack).reshape(len(stack), -1)


def compressed_rows(matrix: Any) -> tuple[Array, Array, Array]:
    """Where each row starts, and the columns and values of the non-zero entries."""
    if sparse.issparse(matrix):
        matrix = matrix.tocsr()
        return matrix.indptr, matrix.indices, matrix.data
    rows, columns = np.nonzero(matrix)  # much quicker than scipy.sparse on the usual tiny matrix
    return np.searchsorted(rows, np.arange(len(matrix) + 1)), columns, matrix[rows, columns]


def fitted(counts: Array, ends: Array) -> Fitted:
    return Fitted(counts, ends[:, 0] > 0, ends[:, 1].astype(int), ends[:, 2])
