"""Comparing models of tables: their common ground, and whether one lies within another."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from catfit._data.records import Records
from catfit._data.table import axes_of, possible_counts
from catfit._design.rank import TINY
from catfit._errors import CatfitError
from catfit._inference.covariance import SINGULAR
from catfit._inference.nesting import DIFFERENT, SAME_COUNTS, deviance_table
from catfit._inference.outcome import Test
from catfit._models.loglinear.poisson import PoissonModel
from catfit._models.loglinear.rc import RCModel
from catfit._solvers import solvers
from catfit._types import Array

_NO_INTERACTION = 1e-9  # a singular value below this, of a surface with entries near 1, is rounding error
_EXPLAINED = 1e-9  # a model contains a surface if it leaves less than this share of its square sum


def compare_tables(given: Sequence[PoissonModel]) -> pd.DataFrame:
    whole = max(given, key=lambda model: len(model.design.axes))
    models = [_on_table(model, whole) for model in given]
    return deviance_table(models, [(model.df_resid, model.misfit) for model in models], _test)


def _test(small: PoissonModel, large: PoissonModel) -> Test | None:
    if not _within(small, large):
        return None
    if not isinstance(large, RCModel) or _association_within(small, large):
        return large.gain(small)
    # The scores vanish under the smaller model, so chi-square does not apply.
    if not isinstance(small, RCModel) and small.rank == large.design.rank:
        with suppress(CatfitError):
            return large.without_unused_levels().independence_test()
    return replace(large.gain(small), pvalue=np.nan)


def _on_table(model: PoissonModel, largest: PoissonModel) -> PoissonModel:
    """The same model on the table of another."""
    design, own, whole = model.design, model.table, largest.table
    if not set(own.variables) <= set(whole.variables):
        raise CatfitError(DIFFERENT + "If they sum over different variables, keep all in each with `variables`.")
    margin = whole.margin(*own.variables)
    if margin.variables != own.variables or not (
        np.allclose(possible_counts(margin), possible_counts(own), rtol=SAME_COUNTS, atol=0)
        and np.array_equal(margin.structural_zeros, own.structural_zeros)
    ):
        raise CatfitError(DIFFERENT + "Give them the same counts, levels and structural zeros.")
    if list(own.variables) == list(whole.variables):
        return model
    if design.offset is not None or design.columns is not None or design.covariates.columns:
        raise CatfitError(
            "a fit with an offset, covariates or a design matrix cannot move to another table. Fit all to the same one."
        )
    design = replace(
        design, axes=axes_of(whole), covariates=Records({}, whole.counts.size), possible=largest.design.possible
    )
    if isinstance(model, RCModel):
        place = [list(whole.variables).index(name) for name in own.variables]
        pairs = tuple(pair._replace(a=place[pair.a], b=place[pair.b]) for pair in model.scores.pairs)
        model = replace(model, scores=replace(model.scores, axes=design.axes, pairs=pairs))
    return replace(model, design=design, table=whole)


def _generic_surface(model: PoissonModel) -> Array:
    """Log m at arbitrary parameters. If a model contains that, it contains the whole of this one."""
    rng, design = np.random.default_rng(1987), model.design.blocks
    surface = model.design.log_offset(None)
    for axes, matrix in zip(design.axes, design.matrices):
        values = matrix @ (rng.normal(size=matrix.shape[1]) / np.maximum(np.abs(matrix).max(axis=0), TINY))
        surface = surface + values.reshape([n if j in axes else 1 for j, n in enumerate(design.shape)])
    return (
        surface + model.scores.association(rng.normal(size=model.scores.size))
        if isinstance(model, RCModel)
        else surface
    )


def _interactions(model: RCModel, surface: Array) -> list[Any]:
    """For each pair of an RC model, the singular value decomposition of a surface's interaction."""
    found = []
    for pair in model.scores.pairs:
        A = (
            np.moveaxis(surface, (pair.a, pair.b), (0, 1))
            .reshape(surface.shape[pair.a], surface.shape[pair.b], -1)
            .mean(axis=2)
        )
        found.append(tuple(np.linalg.svd(A - A.mean(axis=0) - A.mean(axis=1)[:, None] + A.mean(), full_matrices=False)))
    return found


def _beyond_common_terms(small: PoissonModel, large: PoissonModel) -> Array:
    """The smaller model's surface, without the terms that the larger one has as they stand."""
    plain = small.design.columns is None and not small.design.covariates.columns  # or a label says too little
    shared = {term.label for term in large.terms} if plain else set()
    rest = small.design.predictors.with_terms([term for term in small.terms if term.label not in shared])
    return _generic_surface(replace(small, design=replace(small.design, predictors=rest))) - large.design.log_offset(
        None
    )


def _within(small: PoissonModel, large: PoissonModel) -> bool:
    inner, outer = small.design, large.design
    if inner.closure and outer.closure and inner.offset is None is outer.offset and not isinstance(small, RCModel):
        if inner.closure <= outer.closure:
            return True
        if outer.possible is None and not isinstance(large, RCModel) and min(outer.shape) > 1:
            return False
    surface = _beyond_common_terms(small, large)
    total = np.sum(surface**2)
    if isinstance(large, RCModel):  # take away what its products can express
        layout, theta, parts = large.scores, np.zeros(large.scores.size), _interactions(large, surface)
        for t, ((_, a, b, rank), (U, sizes, Vt)) in enumerate(zip(layout.pairs, parts)):
            if sizes[0] > _NO_INTERACTION:
                theta[layout.where(t, a)], theta[layout.where(t, b)] = U.T[:rank], Vt[:rank]
        # Only now are shared scores settled.
        for t, ((_, a, b, _), (U, sizes, Vt)) in enumerate(zip(layout.pairs, parts)):
            theta[layout.phi(t)] = np.sum(
                theta[layout.where(t, a)] @ (U * sizes) @ Vt * theta[layout.where(t, b)], axis=1
            )
        surface = surface - layout.association(theta)
    solver, weights = (solvers(large.backend), np.ones(outer.shape) if outer.possible is None else outer.possible * 1.0)
    columns = outer.blocks.columns(outer.unaliased)
    projections = solver.cross(columns, (weights * surface)[None])[0]
    explained = projections @ solver.invert(solver.information(columns, weights), SINGULAR)[0] @ projections
    return bool(np.sum(weights * surface**2) - explained <= _EXPLAINED * total)


def _association_within(small: PoissonModel, large: RCModel) -> bool:
    """Whether the smaller model has association of the full rank in every pair, so that chi-square holds."""
    parts = zip(large.scores.pairs, _interactions(large, _beyond_common_terms(small, large)))
    return all(sizes[pair.rank - 1] > _NO_INTERACTION for pair, (_, sizes, _) in parts)
