"""The design of `ml` row by row, as its boundary needs it. It is sparse if it has codes, and otherwise dense."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from catfit._design.bases import DEPENDENT
from catfit._design.rank import STRAY
from catfit._inference.cone import null_basis
from catfit._limits import check_size
from catfit._solvers.coded import Coded
from catfit._solvers.matrices import as_array
from catfit._solvers.problems import Design, LinearDesign
from catfit._solvers.structured import kernels
from catfit._types import Array

_STILL = 1e-8  # a move below this, of a row and a direction of about unit length, is rounding error


def spelt(design: LinearDesign) -> Design:
    """The design with a row for every function."""
    Z, copies = design
    if isinstance(Z, Coded) and Z.strands:
        return Z.crossed(copies)
    check_size("entries", len(Z) * Z.shape[1] * copies**2, "the design matrix has {} entries")
    X = as_array(Z)[:, None, None] * np.eye(copies)[:, :, None]
    return X.reshape(len(Z) * copies, Z.shape[1] * copies)


def stacked(blocks: Sequence[Any]) -> Any:
    return sparse.csr_array(sparse.vstack(blocks)) if any(map(sparse.issparse, blocks)) else np.vstack(blocks)


def unmoved(blocks: Sequence[Any], scale: Array, held: Array) -> Array:
    """Directions in which no row moves and no ``held`` parameter. On the ``scale`` they have unit length."""
    A, free = stacked(blocks)[:, ~held] / scale[~held], np.flatnonzero(~held)
    found = _from_sums(sparse.csr_array(A)) if sparse.issparse(A) and free.size else null_basis(as_array(A))
    directions = np.zeros((len(scale), found.shape[1]))
    directions[free] = found / scale[free, None]
    return directions


def _from_sums(A: sparse.csr_array) -> Array:
    """A'A may show too many directions, so the rows that move along one of them have the last word."""
    A = A * (abs(A) > _STILL)
    gram = sparse.csr_array(A.T @ A)
    free = kernels().null_space(gram.toarray(), DEPENDENT, _blocks(gram))
    free = free * (np.abs(free) > STRAY * np.abs(free).max(axis=0))
    free /= np.linalg.norm(free, axis=0)
    if not (moving := np.abs(A @ (free @ np.random.default_rng(0).uniform(1, 2, free.shape[1]))) > _STILL).any():
        return np.asarray(free)
    check_size("entries", int(moving.sum()) * free.shape[1], "the check for infinite estimates needs {} entries")
    return np.asarray(free @ null_basis(A[moving] @ free))


def _blocks(gram: sparse.csr_array) -> Array:
    """Sets of columns that meet only through the others, which get -1. Those are the columns that meet many."""
    from scipy.sparse.csgraph import connected_components  # slow to load

    meetings, blocks = np.diff(gram.indptr), np.full(gram.shape[0], -1)
    few = meetings <= 2 * np.median(meetings)
    blocks[few] = connected_components(gram[few][:, few], directed=False)[1]
    return blocks
