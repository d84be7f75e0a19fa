"""Matrix products that leave the cores to the kernels."""

from typing import Any

import numpy as np

_MIDDLING = range(1 << 17, 1 << 23)  # multiplications for which BLAS starts threads, and need not


def product(a: Any, b: Any) -> Any:
    """``a @ b``, dense or sparse. For a middling size the threads of BLAS would spin for longer than it takes."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray) and a.size * b.shape[1] in _MIDDLING:
        return np.einsum("ij,jk->ik", a, np.ascontiguousarray(b))
    return a @ b
