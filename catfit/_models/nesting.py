"""Whether two fits are of the same data, and whether one model lies within the other."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from catfit._data.populations import Populations
from catfit._data.records import group
from catfit._data.recount import as_text
from catfit._data.table import axes_of, possible_counts, structural_of
from catfit._design.binding import generic_point
from catfit._design.rank import spans
from catfit._errors import CatfitError
from catfit._models.choices.fit import ChoiceFit
from catfit._models.functions.ml import MLFit
from catfit._models.tables.common import OfTable
from catfit._models.tables.loglinear import fit_loglinear
from catfit._models.tables.rc import RCFit, fit_rc
from catfit._solvers import solvers
from catfit._types import Array

_DIFFERENT = "these fits are of different data, so their likelihoods cannot be compared. "
_LOGS = {  # from each kind of q logits to log π, up to a constant
    "logits": lambda q: np.eye(q + 1, q),
    "baseline": lambda q: np.eye(q + 1, q, -1),
    **dict.fromkeys(("adjacent", "adjacent_logits"), lambda q: np.tri(q + 1, q, -1)),
}


def on_one_table(fits: Sequence[OfTable]) -> list[OfTable]:
    """The same models, all on the largest of their tables."""
    whole = max(fits, key=lambda fit: len(fit._model.axes))._table
    lifted = []
    for fit in fits:
        model, own = fit._model, fit._table
        if not set(own.variables) <= set(whole.variables):
            raise CatfitError(_DIFFERENT + "If they sum over different variables, keep all in each with `variables`.")
        margin = whole.margin(*own.variables)
        if margin.variables != own.variables or not (
            np.allclose(possible_counts(margin), possible_counts(own), rtol=1e-12, atol=0)
            and np.array_equal(margin.structural_zeros, own.structural_zeros)
        ):
            raise CatfitError(_DIFFERENT + "Give them the same counts, levels and structural zeros.")
        if list(own.variables) != list(whole.variables):
            if model.offset is not None or model.columns is not None:
                raise CatfitError(
                    "a fit with an offset or a design matrix cannot move to another table. Fit all to the same one."
                )
            model = replace(
                model, axes=axes_of(whole), possible=None if structural_of(whole) is None else ~structural_of(whole)
            )
            if isinstance(fit, RCFit):
                place = [list(whole.variables).index(name) for name in own.variables]
                pairs = tuple(pair._replace(a=place[pair.a], b=place[pair.b]) for pair in fit._scores.pairs)
                fit = fit_rc(model, replace(fit._scores, axes=axes_of(whole), pairs=pairs), whole)
            else:
                fit = fit_loglinear(model, whole)
        lifted.append(fit)
    return lifted


def _generic_surface(fit: OfTable) -> Array:
    """Log m at arbitrary parameters. If a model contains that, it contains the whole of this one."""
    rng, design = np.random.default_rng(1987), fit._model.design
    surface = fit._model.log_offset(None)
    for axes, matrix in zip(design.axes, design.matrices):
        values = matrix @ (rng.normal(size=matrix.shape[1]) / np.maximum(np.abs(matrix).max(axis=0), 1e-300))
        surface = surface + values.reshape([n if j in axes else 1 for j, n in enumerate(design.shape)])
    return surface + fit._scores.association(rng.normal(size=fit._scores.size)) if isinstance(fit, RCFit) else surface


def _interactions(fit: RCFit, surface: Array) -> list[Any]:
    """For each pair of an RC model, the singular value decomposition of a surface's interaction."""
    found = []
    for pair in fit._scores.pairs:
        A = (
            np.moveaxis(surface, (pair.a, pair.b), (0, 1))
            .reshape(surface.shape[pair.a], surface.shape[pair.b], -1)
            .mean(axis=2)
        )
        found.append(tuple(np.linalg.svd(A - A.mean(axis=0) - A.mean(axis=1)[:, None] + A.mean(), full_matrices=False)))
    return found


def _beyond_common_terms(small: OfTable, large: OfTable) -> Array:
    """The smaller model's surface, without the terms that the larger one has as they stand."""
    shared = {term.label for term in large._terms} if small._model.columns is None else set()
    rest = small._model.predictors.with_terms([term for term in small._terms if term.label not in shared])
    return _generic_surface(replace(small, _model=replace(small._model, predictors=rest))) - large._model.log_offset(
        None
    )


def table_within(small: OfTable, large: OfTable) -> bool:
    inner, outer = small._model, large._model
    if inner.closure and outer.closure and inner.offset is None is outer.offset and not isinstance(small, RCFit):
        if inner.closure <= outer.closure:
            return True
        if outer.possible is None and not isinstance(large, RCFit) and min(outer.shape) > 1:
            return False
    surface = _beyond_common_terms(small, large)
    total = np.sum(surface**2)
    if isinstance(large, RCFit):  # take away what its products can express
        layout, theta, parts = large._scores, np.zeros(large._scores.size), _interactions(large, surface)
        for t, ((_, a, b, rank), (U, sizes, Vt)) in enumerate(zip(layout.pairs, parts)):
            if sizes[0] > 1e-9:
                theta[layout.where(t, a)], theta[layout.where(t, b)] = U.T[:rank], Vt[:rank]
        # Only now are shared scores settled.
        for t, ((_, a, b, _), (U, sizes, Vt)) in enumerate(zip(layout.pairs, parts)):
            theta[layout.phi(t)] = np.sum(
                theta[layout.where(t, a)] @ (U * sizes) @ Vt * theta[layout.where(t, b)], axis=1
            )
        surface = surface - layout.association(theta)
    solver, weights = (solvers(large.backend), np.ones(outer.shape) if outer.possible is None else outer.possible * 1.0)
    projections = solver.cross(outer.design, (weights * surface)[None])[0]
    explained = projections @ solver.invert(outer.gram(outer.possible), 1e-10)[0] @ projections
    return bool(np.sum(weights * surface**2) - explained <= 1e-9 * total)


def association_within(small: OfTable, large: RCFit) -> bool:
    """Whether the smaller model has association of the full rank in every pair, so that chi-square holds."""
    parts = zip(large._scores.pairs, _interactions(large, _beyond_common_terms(small, large)))
    return all(sizes[pair.rank - 1] > 1e-9 for pair, (_, sizes, _) in parts)


def _samples(fit: ChoiceFit | MLFit) -> Populations:
    return fit._grouped[0] if isinstance(fit, ChoiceFit) else fit._samples


def _cell_counts(fit: ChoiceFit | MLFit, keys: list[str]) -> pd.Series:
    """The positive counts by response and by some of the population variables, labelled by text."""
    samples = _samples(fit)
    cells = replace(samples.cell_labels(), weights=fit._cells[0])
    cells = cells.take(np.flatnonzero(fit._cells[0]))
    number, distinct = group(
        cells, [*keys, *sorted(name for name in cells.columns if name not in samples.keys.columns)]
    )
    return pd.Series(np.bincount(number, cells.weights), as_text(distinct)).sort_index()


def require_same_subjects(first: ChoiceFit | MLFit, second: ChoiceFit | MLFit) -> None:
    keys = [name for name in _samples(first).keys.columns if name in _samples(second).keys.columns]
    a, b = _cell_counts(first, keys), _cell_counts(second, keys)
    names = [{v.name for v in _samples(fit).variables} for fit in (first, second)]
    if names[0] != names[1] or not a.index.equals(b.index) or not np.allclose(a, b, rtol=1e-12, atol=0):
        raise CatfitError(
            _DIFFERENT + "Give them the same response and subjects; missing values may have dropped some."
        )


def _against_first(logs: Array, labels: list[str]) -> Array:
    ordered = logs[np.argsort(labels)]
    return np.asarray(ordered[1:] - ordered[0])


def _logits(fit: ChoiceFit | MLFit, rows: Array) -> tuple[Any, Array] | None:
    """The scale on which a model is linear, and its design there for the given populations.

    Baseline and adjacent logits are both contrasts of log π, so they share a scale.
    """
    samples = _samples(fit)
    if isinstance(fit, MLFit):
        model = fit._model
        if model.across or len(model.pieces) > 1:
            return None
        F, _ = solvers(fit.backend).linearise(model.pieces[0].steps, generic_point(samples.sizes()[:1])[None])
        X = model.full_rows().reshape(samples.keys.size, F.shape[1], -1)[rows]
        if len(samples.variables) == 1 and model.response in _LOGS:
            contrasts = _against_first(_LOGS[model.response](F.shape[1]), samples.variables[0].labels)
            return ("log",), (contrasts @ X).reshape(F.shape[1] * len(rows), -1)
        return (tuple(samples.variables[0].labels), *np.round(F[0], 9)), X.reshape(F.shape[1] * len(rows), -1)
    layout = fit._layout
    q, family = layout.q, layout.model.family
    Z = layout.columns.matrix[fit._grouped[1][rows]]
    scale: tuple[Any, ...]
    if family in ("baseline", "adjacent"):
        logs = _LOGS[family](q)[np.argsort(layout.sequence)]
        scale, contrasts = ("log",), _against_first(logs, layout.response.labels)
    else:
        symmetric = family == "cumulative" and not {"cloglog", "loglog"} & set(layout.model.links)
        scale = (family, layout.model.links, layout.model.reverse and not symmetric, layout.response.labels)
        contrasts = np.eye(q)[::-1] if layout.model.reverse else np.eye(q)
    if q == 1 and list(layout.model.links) == ["logit"]:
        scale = ("log",)
    return scale, layout.chain(np.repeat(Z, q, axis=0), np.tile(contrasts, (len(Z), 1)))


def sample_within(small: ChoiceFit | MLFit, large: ChoiceFit | MLFit) -> bool:
    coarse, fine = _samples(small).keys, _samples(large).keys
    common = [name for name in coarse.columns if name in fine.columns]
    if len(common) < len(coarse.columns):
        # Populations that only the smaller model keeps apart: read the larger one on those instead.
        if not set(fine.columns) <= set(coarse.columns) or isinstance(large, MLFit):
            return False
        rows = np.arange(coarse.size), as_text(fine).get_indexer(as_text(coarse.select(list(fine.columns))))
    else:
        if large.df_resid == 0:
            return True
        rows = as_text(coarse).get_indexer(as_text(fine.select(common))), np.arange(fine.size)
    if isinstance(small, ChoiceFit) and isinstance(large, ChoiceFit) and small._dimension == small._layout.q:
        constant = [np.ones((len(f._layout.columns.matrix), 1)) for f in (small, large)]
        if all(spans(f._layout.columns.matrix, ones) for f, ones in zip((small, large), constant)):
            return True  # one distribution for all, which every family can express
    inner, outer = _logits(small, rows[0]), _logits(large, rows[1])
    if inner is None or outer is None:
        alike = isinstance(small, MLFit) and isinstance(large, MLFit) and coarse.size == fine.size
        return alike and _same_functions(small, large) and predictions_within(small, large)
    return inner[0] == outer[0] and spans(outer[1], inner[1])


def _same_functions(first: Any, second: Any) -> bool:
    a, b = first.functions._values, second.functions._values
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-9, equal_nan=True)


def predictions_within(small: Any, large: Any) -> bool:
    """For two linear models of the same functions: whether the larger design spans the smaller."""
    inner, outer = (
        X.toarray() if sparse.issparse(X) else X for X in (fit.predict()._cov.outer for fit in (small, large))
    )
    return spans(outer, inner)
