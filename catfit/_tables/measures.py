"""Measures of association, stratum by stratum, with their joint covariance."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from catfit._data.records import grid
from catfit._data.variables import Variable, as_list, describe_cells
from catfit._design.measures import scores_for
from catfit._errors import CatfitError, choice, warn
from catfit._inference.covariance import Covariance, PartlyKnown, Sandwich
from catfit._inference.quantities import Quantities
from catfit._inference.sandwich import covariance_of
from catfit._inference.solution import given
from catfit._limits import check_size
from catfit._solvers import resolve, solvers
from catfit._solvers.contingency import MEASURES
from catfit._solvers.matrices import block_diagonal
from catfit._tables.layout import stratified
from catfit._tables.survey import measures_root
from catfit._types import Array, Count, Levels
from catfit.results._fit import Estimates
from catfit.results._labelled import labelled

_TIED = 1e-13  # a sum of fractional counts within this share of the largest differs from it only by rounding
_FLAT = 1e-28  # N times a variance below this is rounding error, as at a perfect association


def measures(
    data: Any,
    names: str | Sequence[str] | None = None,
    *,
    between: Sequence[str] | None = None,
    variables: Sequence[str] | None = None,
    count: Count = None,
    levels: Levels = None,
    missing: str = "drop",
    backend: str | None = None,
) -> Estimates:
    """Measures of the association of two variables, in each stratum.

    The standard errors hold at the observed association, not under independence (Goodman and Kruskal 1963).

    Parameters
    ----------
    data : array_like, Table, DataFrame or Survey
        Counts, a ``pandas.crosstab`` or a frame.
    names : str or list of str, optional
        Some of ``gamma``, ``tau_b``, ``tau_c``, ``somers_d``, ``pearson``, ``spearman``, ``lambda`` and
        ``uncertainty``; by default all. The directed ones predict the column. Only the last two need no order.
    between : pair of str, optional
        The row and the column variable; by default the first two. Any others are strata.
    variables : list of str, optional
        The variables to keep, in this order; the rest are summed over.
    count, levels, missing, backend
        As in `wls`.

    Returns
    -------
    Estimates
        By stratum and ``measure``. One that is 0 / 0 is NaN, and so is the variance of ``lambda`` where a largest
        count is tied. Both warn.

    Examples
    --------
    >>> cf.measures([[20, 10, 5], [12, 14, 9], [6, 11, 18]], ["gamma", "tau_b"])
             estimate        se
    measure
    gamma    0.502754  0.105414
    tau_b    0.348182  0.079247
    """
    wanted = list(MEASURES) if names is None else [choice("names", name, MEASURES) for name in as_list(names)]
    if not wanted or len(set(wanted)) < len(wanted):
        raise CatfitError(f"name at least one measure, and each only once, not {wanted}.")
    table = stratified(data, between, variables, count, levels, missing, surveys=True)
    n, which = np.moveaxis(table.counts, 2, 0), [MEASURES.index(name) for name in wanted]
    u, v = scores_for(wanted, table.row), scores_for(wanted, table.column)
    check_size("entries", len(MEASURES) * max(n[0].size, len(MEASURES) * len(n)), "the measures need {} entries")
    m = min(int(np.count_nonzero(n.any(axis=(0, axis)))) for axis in (1, 2))
    F, V = solvers(backend).measures(n, u, v, m)
    F, V = F[:, which], V[:, which][:, :, which]
    flat = np.einsum("kii->ki", V) * n.sum(axis=(1, 2))[:, None] < _FLAT
    tied: Array = np.zeros(F.shape, dtype=bool)
    if "lambda" in wanted:
        tied[:, wanted.index("lambda")] = _tied(n).any(axis=1) | _tied(n.sum(axis=1))
    undefined = np.isnan(F)
    absent, tied = undefined | tied | flat, (tied & ~undefined).ravel()
    V = np.where(absent[:, :, None] | absent[:, None, :], 0, V)
    cov: Covariance = Sandwich(V[0] if len(V) == 1 else block_diagonal(V))
    nobs, df = float(n.sum()), None
    if table.sampling is not None:
        cov = covariance_of(measures_root(table.counts, table.sampling, (u, v, m), which, backend) * ~absent.ravel())
        nobs, df = table.sampling.scheme.n, table.sampling.scheme.df
    if tied.any():
        cov = PartlyKnown(cov, sparse.eye_array(len(tied), format="csc")[:, tied])
    axes = [*table.layers, Variable(grid(table.layers).free_name("measure"), tuple(wanted), True)]
    of = Quantities(given(F.ravel(), cov), None, grid(axes).to_frame())
    if undefined.any():
        warn(f"{describe_cells(axes, undefined)} is 0 / 0, as {table.title} has fewer than two rows or columns there.")
    if tied.any():
        warn(f"{describe_cells(axes, tied)} has no standard error, as a largest count is tied. Drop it from `names`.")
    return labelled(Estimates, of, resolve(backend), nobs, df)


def _tied(n: Array) -> Array:
    """Whether the largest along the last axis occurs twice, unless it is 0."""
    return np.asarray(np.count_nonzero(n > (1 - _TIED) * n.max(axis=-1, keepdims=True), axis=-1) > 1)
