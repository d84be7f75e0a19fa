"""Models of response functions: weighted least squares, and maximum likelihood."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse

from catfit import _core
from catfit._compiled.arrays import compressed_rows, contiguous, fitted, flat_rows
from catfit._errors import CatfitError
from catfit._solvers.contingency import on_path
from catfit._solvers.problems import Constrained, Control, Degenerate, Linear, LinearDesign, Restriction, Samples, Step
from catfit._solvers.refits import Refits
from catfit._types import Array


def _chain(steps: Sequence[Step], sizes: Sequence[int]) -> _core.Chain:
    return _core.Chain(
        [(k, compressed_rows(value) if k == "linear" else on_path(value, "compiled")) for k, value in steps], sizes
    )


def _rows_by_group(groups: Sequence[Samples], design: LinearDesign) -> list[Array]:
    rows = [samples.counts.shape[-2] * samples.q // design.copies for samples in groups]
    return [design.Z] if len(rows) == 1 else [design.Z[a:b] for a, b in pairwise(np.cumsum([0, *rows]))]


def _failure(solver: _core.Groups) -> CatfitError:
    group, row, function = solver.failure()
    if row < 0:
        return CatfitError("X'S⁻¹X cannot be inverted in floating point. Rescale the data or simplify the model.")
    return Degenerate(function < 0, group, row, max(function, 0))


def linearise(steps: Sequence[Step], x: Array) -> tuple[Array, Array]:
    F, Ht = _core.linearise(_chain(steps, x.shape[1:]), contiguous(x))
    return F, Ht.transpose(0, 2, 1)


def functions(samples: Samples) -> tuple[Array, Array]:
    return _core.functions(_chain(samples.steps, samples.sizes), contiguous(samples.counts))


def _least_squares(groups: Sequence[Samples], design: LinearDesign) -> _core.LeastSquares:
    parts = zip(groups, _rows_by_group(groups, design))
    return _core.LeastSquares(
        [_core.WeightedGroup(Z, design.copies, _chain(g.steps, g.sizes), g.counts) for g, Z in parts]
    )


def _single(solver: _core.LeastSquares) -> Linear:
    beta, chi2, cov = solver.fit()
    if np.isnan(chi2[0]):
        raise _failure(solver)
    return Linear(beta[0], cov, float(chi2[0]))


def wls(groups: Sequence[Samples], design: LinearDesign) -> Linear:
    return _single(_least_squares([g._replace(counts=g.counts[None]) for g in groups], design))


def wls_many(groups: Sequence[Samples], design: LinearDesign) -> tuple[Array, Array]:
    return _least_squares(groups, design).fit()[:2]


def gls(F: Array, S: Array, design: LinearDesign) -> Linear:
    return _single(_core.LeastSquares([_core.WeightedGroup(design.Z, design.copies, None, F[None], S)]))


def _with_matrix(samples: Samples) -> _core.Chain:
    """The chain, with an identity matrix put in if no matrix is the first step to mix the cells."""
    steps = list(samples.steps)
    first = next((j for j, step in enumerate(steps) if step.kind in ("linear", "custom")), len(steps))
    if first == len(steps) or steps[first].kind == "custom":
        steps.insert(first, Step("linear", sparse.eye_array(sum(samples.sizes))))
    return _chain(steps, samples.sizes)


def _constrained(
    groups: Sequence[Samples], design: LinearDesign, mixing: Sequence[Array | None]
) -> tuple[_core.ConstrainedFit, Array]:
    """The solver, and a row of all counts for each data set."""
    unmixed = [g if N is None else g._replace(q=N.shape[1]) for g, N in zip(groups, mixing)]
    members: list[_core.ConstrainedGroup] = []
    for g, Z, N in zip(groups, _rows_by_group(unmixed, design), mixing):
        members.append(_core.ConstrainedGroup(Z, design.copies, _with_matrix(g), g.counts.shape[1], N, *members[:1]))
    return _core.ConstrainedFit(members), np.concatenate([flat_rows(g.counts) for g in groups], axis=1)


def constrained(
    groups: Sequence[Samples], design: LinearDesign, control: Control, restriction: Restriction | None = None
) -> Constrained:
    fixed, mixing = restriction or (None, [None] * len(groups))
    solver, counts = _constrained([g._replace(counts=g.counts[None]) for g in groups], design, mixing)
    beta, pi, ends, cov = solver.fit(counts, *control, fixed)
    if (progress := fitted(pi, ends).progress()).n_iter < 0:
        raise _failure(solver)
    parts = (pi[0, a:b] for a, b in pairwise(accumulate([g.counts.size for g in groups], initial=0)))
    return Constrained([part.reshape(g.counts.shape) for part, g in zip(parts, groups)], beta[0], cov, progress)


def refit_constrained(groups: Sequence[Samples], design: LinearDesign, control: Control) -> Refits:
    """Each starts from its own proportions, as a single fit does: the likelihood may have several maxima."""
    solver, counts = _constrained(groups, design, [None] * len(groups))
    beta, pi, ends, _ = solver.fit(counts, *control)
    return Refits(beta, pi, ends[:, 0] > 0)
