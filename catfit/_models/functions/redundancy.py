"""Response functions that are redundant whatever the data."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from catfit._data.populations import Populations
from catfit._design.binding import generic_point
from catfit._design.rank import independent_columns, spans
from catfit._errors import CatfitError, listing
from catfit._models.functions.design import FunctionDesign, Piece
from catfit._solvers import solvers
from catfit._solvers.problems import Step
from catfit._types import Array

_RELATED = 1e-9  # a derivative, or a weight in a relation, below this share of its terms is rounding error
_HOLDS = 1e-8  # the same share for the constant of a relation, which inherits the error of the weights


def without_redundant(model: FunctionDesign, samples: Populations) -> FunctionDesign:
    """Leave out functions that follow from the others whatever the data, if the model loses nothing by it."""
    cells = (math.prod(map(len, samples.variables)),)
    if model.staged:
        sizes = [cells * (samples.keys.size if model.across else 1)]
    else:
        sizes = [samples.sizes()] if model.across else [s.counts.shape[1:] for s in samples.strata]
    found = [_dependence(piece, size, model.request.backend) for piece, size in zip(model.pieces, sizes)]
    if all(kept.all() for kept, _, _ in found):
        return model
    blocks = np.split(model.full_rows(), np.cumsum([p.members.size * p.slots.size for p in model.pieces])[:-1])
    X, R, constants, pieces, names = [], [], [], [], []
    for piece, block, (kept, relations, constant) in zip(model.pieces, blocks, found):
        block = block.reshape(piece.members.size, piece.slots.size, block.shape[1])
        X += list(block[:, kept])
        implied = relations @ block
        R += list(np.where(np.abs(implied) > _RELATED * (np.abs(relations) @ np.abs(block)), implied, 0))
        constants += [constant] * piece.members.size
        pieces.append(Piece((*piece.steps, Step("linear", np.eye(len(kept))[kept])), piece.members, piece.slots[kept]))
        names += [" ".join(map(str, model.functions.values(slot).values())) for slot in piece.slots[~kept]]
    _require_harmless(np.vstack(X), np.vstack(R), np.concatenate(constants), names, all(k.any() for k, _, _ in found))
    predictors = model.predictors
    if model.copies is None:
        mask = np.concatenate([np.tile(kept, p.members.size) for p, (kept, _, _) in zip(model.pieces, found)])
        predictors = predictors.take(np.flatnonzero(mask[model.order]))
    return replace(model, pieces=tuple(pieces), predictors=predictors, redundant=tuple(dict.fromkeys(names)))


def _dependence(piece: Piece, sizes: Sequence[int], backend: str) -> tuple[Array, Array, Array]:
    """Which functions are independent, and for each other one a relation: ``relations @ F == constant``."""
    F, H = (part[0] for part in solvers(backend).linearise(piece.steps, generic_point(sizes)[None]))
    kept = np.ones(len(F), dtype=bool)
    if np.isfinite(F).all():
        columns = np.vstack([linalg.block_diag(*map(np.ones, sizes)), H]).T  # the probabilities add up to 1
        kept = np.isin(np.arange(len(F)) + len(sizes), independent_columns(columns, _RELATED))
    relations = np.eye(len(F))[~kept]
    if kept.all():
        return kept, relations, np.zeros(0)
    relations[:, kept] = -np.linalg.lstsq(columns[:, np.r_[[True] * len(sizes), kept]], H[~kept].T)[0][len(sizes) :].T
    relations[np.abs(relations) < _RELATED] = 0
    constant = relations @ F
    return kept, relations, np.where(np.abs(constant) > _HOLDS * (np.abs(relations) @ np.abs(F)), constant, 0)


def _require_harmless(X: Array, R: Array, constants: Array, names: list[str], some_left: bool) -> None:
    """The relations say Rβ = constants. That must be possible whatever Xβ, the model for the rest, is."""
    if not some_left or not spans(np.vstack([X, R]), linalg.block_diag(X, constants[:, None]), _HOLDS):
        raise CatfitError(
            f"{listing(dict.fromkeys(names))} follows from the other response functions (or is constant) whatever "
            "the data, and the model disagrees with that relation. Leave a function out of the response."
        )
