"""Comparing models of tables: their common ground, and whether one lies within another."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from catfit._data.records import Records
from catfit._data.table import axes_of, possible_counts
from catfit._design.rank import TINY
from catfit._errors import CatfitError
from catfit._inference.covariance import SINGULAR
from catfit._inference.nesting import DIFFERENT, SAME_COUNTS, deviance_table
from catfit._inference.outcome import Test
from catfit._models.loglinear.mult import Mult
from catfit._models.loglinear.poisson import PoissonModel
from catfit._models.loglinear.rc import RCModel
from catfit._models.loglinear.scores import margin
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
        terms = tuple(term._replace(axes=tuple(place[axis] for axis in term.axes)) for term in model.scores.terms)
        model = replace(model, scores=replace(model.scores, axes=design.axes, terms=terms))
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


class _Interaction(NamedTuple):
    """Of a surface, as layers × rows × columns; values of unit length for a term's sets; and its singular values."""

    A: Array
    sets: list[Array]
    sizes: Array


def _interaction(term: Mult, surface: Array) -> _Interaction:
    """The sets reproduce the interaction if any do."""
    A = margin(surface, term.axes)
    A = A * A.size / surface.size
    for axis in range(len(term.interaction)):
        A = A - A.mean(axis=axis, keepdims=True)
    layers = A = np.moveaxis(np.atleast_3d(A), 2, 0)
    third = []
    if term.kind not in ("pair", "by"):  # one pattern serves all layers
        U, sizes, Vt = np.linalg.svd(A.reshape(len(A), -1), full_matrices=False)
        layers, third = sizes[0] * Vt[0].reshape(1, *A.shape[1:]), [U[None, None, :, 0]] * (term.kind == "triple")
        if term.kind == "unidiff":
            return _Interaction(A, [Vt[0].reshape(A.shape[1:])], sizes[None, :1])
    U, sizes, Vt = np.linalg.svd(layers, full_matrices=False)
    return _Interaction(A, [U.swapaxes(1, 2)[:, : term.rank], Vt[:, : term.rank], *third], sizes[:, : term.rank])


def _expressed(model: RCModel, surface: Array) -> Array:
    """The part of a surface that a model's products can express."""
    layout, theta = model.scores, np.zeros(model.scores.size)
    parts = [_interaction(term, surface) for term in layout.terms]
    for sets, part in zip(layout.sets, parts):
        if part.sizes.max() > _NO_INTERACTION:
            for places, values in zip(sets, part.sets):
                theta[places] = values
    # Only now are shared scores settled.
    for term, phi, sets, part in zip(layout.terms, layout.phi, layout.sets, parts):
        first, *others = (theta[places] for places in sets)
        along = np.sum(first @ part.A * others[0], axis=2) if others else np.sum(part.A * first, axis=(1, 2))[:, None]
        theta[phi] = others[1][0] @ along if term.kind == "triple" else along
    return layout.association(theta)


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
    if isinstance(large, RCModel):
        surface = surface - _expressed(large, surface)
    solver, weights = (solvers(large.backend), np.ones(outer.shape) if outer.possible is None else outer.possible * 1.0)
    columns = outer.blocks.columns(outer.unaliased)
    projections = solver.cross(columns, (weights * surface)[None])[0]
    explained = projections @ solver.invert(solver.information(columns, weights), SINGULAR)[0] @ projections
    return bool(np.sum(weights * surface**2) - explained <= _EXPLAINED * total)


def _association_within(small: PoissonModel, large: RCModel) -> bool:
    """Whether the smaller model has association of the full rank in every term, so that chi-square holds."""
    surface = _beyond_common_terms(small, large)
    return all(_interaction(term, surface).sizes.min() > _NO_INTERACTION for term in large.scores.terms)
