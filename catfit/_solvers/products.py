"""Matrix products that leave the cores to the kernels."""

import numpy as np

from catfit._types import Array


def product(a: Array, b: Array) -> Array:
    """``a @ b``. For a middling size BLAS would start threads, which then spin for longer than the product takes."""
    if 1 << 17 < a.size * b.shape[1] < 1 << 23:
        return np.asarray(np.einsum("ij,jk->ik", a, np.ascontiguousarray(b)))
    return np.asarray(a @ b)
