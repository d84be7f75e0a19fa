"""Odds ratios of two ordered variables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from catfit._data.members import sampled_table
from catfit._data.populations import adjusted, check_zeros
from catfit._data.records import grid
from catfit._data.refusal import NO_ZEROS, refuse_survey
from catfit._data.table import Table, axes_of, fitted_by, possible_counts, sampling_in
from catfit._data.variables import Variable, describe_cell, distinct_names
from catfit._design.margins import cuts, require_levels
from catfit._errors import CatfitError, choice
from catfit._inference.covariance import Mapped, Sandwich
from catfit._inference.quantities import Quantities
from catfit._inference.sandwich import counts_root, covariance_of
from catfit._inference.solution import Solution
from catfit._limits import check_size
from catfit._models.loglinear.poisson import PoissonModel
from catfit._solvers import resolve, solvers
from catfit._solvers.matrices import block_diagonal
from catfit._solvers.problems import Step
from catfit._tables.layout import axis_order
from catfit._types import Count, Levels
from catfit.results._fit import Estimates, Fit, model_of
from catfit.results._labelled import labelled


def odds_ratios(
    data: Any,
    kind: str = "local",
    *,
    between: Sequence[str] | None = None,
    variables: Sequence[str] | None = None,
    zeros: str | float = "keep",
    count: Count = None,
    levels: Levels = None,
    backend: str | None = None,
) -> Estimates:
    """The log odds ratios at every pair of cuts of two variables (Anderson 1987, section 1.6.3).

    Parameters
    ----------
    data : array_like, Table, DataFrame, Survey or Fit
        Counts, a ``pandas.crosstab`` or a frame. A `loglinear` or `rc` fit, or its ``fittedvalues``, gives
        the fitted ratios with the model's standard errors.
    kind : {"local", "local-global", "global"}
        Compare neighbouring levels of both variables; neighbouring rows, on all columns to either side of
        the cut; or all levels to either side of both cuts.
    between : pair of str, optional
        The row and the column variable; by default the first two. Any others are layers.
    variables : list of str, optional
        The variables to keep, in this order; the rest are summed over.
    zeros, count, levels, backend
        As in `wls`.

    Returns
    -------
    Estimates
        Log odds ratios, by layer, row cut and column cut. ``np.exp(result.conf_int())`` gives intervals
        for the ratios themselves.

    Examples
    --------
    >>> np.exp(cf.odds_ratios([[122, 17], [109, 31]]).conf_int()).round(2).to_numpy()
    array([[1.07, 3.89]])
    """
    choice("kind", kind, ("local", "local-global", "global"))
    fit = model_of(data) if isinstance(data, Fit) else fitted_by(data) if isinstance(data, Table) else None
    if fit is not None and not isinstance(fit, PoissonModel):
        raise CatfitError("fitted odds ratios need a fit of loglinear or rc. A logit model has its own odds_ratios().")
    names = None if variables is None else distinct_names(variables)
    if fit is None:
        if check_zeros(zeros) != "keep":
            refuse_survey(data, NO_ZEROS)
        table = sampled_table(data, names, count=count, levels=levels)
    elif names is not None or levels is not None or zeros != "keep":
        raise CatfitError("variables, levels and zeros belong to the fit. Give them when fitting.")
    else:
        table, backend = fit.fitted, backend or fit.backend
    row, column, *layers = order = axis_order(list(table.variables), names, between, "odds ratios are")
    axes = [axes_of(table)[j] for j in (*layers, row, column)]
    cells = np.arange(table.counts.size).reshape(table.counts.shape).transpose(*order[2:], row, column).ravel()
    n = adjusted(possible_counts(table).ravel()[cells].reshape(-1, len(axes[-2]) * len(axes[-1])), check_zeros(zeros))
    n = n * ~table.structural_zeros.ravel()[cells].reshape(n.shape)
    require_levels(axes[-2:])
    for axis in axes[-2:]:
        axis.require_order(f"{kind} odds ratios")
    check_size("entries", 8 * n.size * n.shape[1], "the odds ratios need a Jacobian of {} entries")
    F, H = solvers(backend).linearise(_steps(len(axes[-2]), len(axes[-1]), kind), n)
    if np.isnan(F).any():
        empty = int(np.argmax((n == 0) & np.isnan(F[:, :1])))
        remedy = "add a constant to every cell with zeros=0.5" if fit is None else "take contrasts of the fit's effects"
        remedy = remedy if sampling_in(table) is None else "take them from a loglinear fit"
        raise CatfitError(
            f"an odds ratio is 0 or infinite, as cell {describe_cell(axes, empty)} is empty. Merge levels, or {remedy}."
        )
    J = block_diagonal(H)
    # Odds ratios ignore the totals, so the Poisson variance gives that of any multinomial scheme.
    cov = Mapped(Sandwich(sparse.diags_array(n.ravel()).tocsr()), J)
    cov = cov if fit is None else Mapped(fit.covariance, J[:, np.argsort(cells)])
    nobs, df = float(possible_counts(table).sum()), None if fit is None else fit.design_df
    if (sampling := sampling_in(table)) is not None:
        cov = Mapped(covariance_of(counts_root(sampling)[:, cells]), J)
        nobs, df = sampling.scheme.n, sampling.scheme.df
    labels = grid([*axes[:-2], *(Variable(axis.name, tuple(cuts(axis)), True) for axis in axes[-2:])]).to_frame()
    return labelled(
        Estimates,
        Quantities(Solution(F.ravel(), cov), None, labels),
        resolve(backend),
        nobs,
        df,
    )


def _steps(r: int, c: int, kind: str) -> list[Step]:
    """K log(A n): A has the low and the high side of every cut, for both variables."""

    def sides(levels: int, local: bool) -> tuple[Any, Any]:
        below = np.tri(levels - 1, levels)
        A = np.vstack([np.eye(levels - 1, levels), np.eye(levels - 1, levels, 1)] if local else [below, 1 - below])
        return sparse.csr_array(A), sparse.csr_array(np.kron([-1, 1], np.eye(levels - 1)))

    (A_r, K_r), (A_c, K_c) = sides(r, kind != "global"), sides(c, kind == "local")
    return [Step("linear", sparse.kron(A_r, A_c, "csr")), Step("log"), Step("linear", sparse.kron(K_r, K_c, "csr"))]
