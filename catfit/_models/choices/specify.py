"""From the data of `ordinal` and `multinomial` to rows of observations, and from these to populations."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from catfit._data.inputs import as_records
from catfit._data.populations import Populations, Stratum, from_rows
from catfit._data.records import Records, grid, group, tabulate
from catfit._data.variables import Factor, keep_levels, occurs
from catfit._design.coding import code_terms
from catfit._design.formula import parse
from catfit._design.margins import require_levels
from catfit._design.predictors import Predictors, from_matrix
from catfit._errors import CatfitError, choice, listing, warn
from catfit._limits import check_size
from catfit._models.choices.model import THRESHOLD, Observations
from catfit._models.options import only_with_formula, population_names, require_response, require_same_rows
from catfit._types import Array, Count, Levels


def observe(
    model: Any,
    data: Any,
    ordinal: bool,
    populations: Sequence[str] | None,
    missing: str,
    count: Count,
    levels: Levels,
    coding: str,
) -> tuple[Observations, list[str]]:
    """The observations, and notes on them."""
    choice("coding", coding, ("effect", "reference"))
    choice("missing", missing, ("drop", "raise"))
    if not isinstance(model, str):
        only_with_formula(populations=populations, count=count, levels=levels)
        return _from_matrix(model, data, ordinal)
    formula = parse(model)
    require_response(formula, single=True)
    if ordinal and not formula.intercept:
        raise CatfitError(
            "the thresholds of an ordinal model are its intercepts and cannot be removed. Drop the '- 1' or '0'."
        )
    keys, (name,) = population_names(formula, populations), formula.responses
    records = as_records(data, [*keys, name], categorical=[name], count=count, levels=levels, missing=missing)
    records = _condensed(records).without_unused_levels(keys)
    response, notes = _chosen_levels(records.factor(name))
    if ordinal:
        response.variable.require_order("an ordinal model")
    rows = replace(records.select(keys), weights=None)
    terms = code_terms(formula.terms, rows, coding)
    predictors = Predictors((THRESHOLD, *terms[1:]) if ordinal else terms, rows)
    return Observations(predictors, response.variable, response.codes, records.counts(), rows, records.source), notes


def _condensed(records: Records) -> Records:
    """Rows of positive weight: a row a cell if all variables are factors with few cells."""
    factors = [column for column in records.columns.values() if isinstance(column, Factor)]
    if len(factors) == len(records.columns) and math.prod(len(f.variable) for f in factors) < records.size:
        cells = replace(grid([factor.variable for factor in factors]), order=records.order)
        records = replace(cells, weights=tabulate(factors, records.weights).ravel(), source=records.source)
    if records.weights is None or records.weights.all():
        return records
    if not records.weights.any():
        raise CatfitError("every count is zero, so there is nothing to fit. Check the data and the count column.")
    return records.take(np.flatnonzero(records.weights))


def _chosen_levels(response: Factor) -> tuple[Factor, list[str]]:
    used, variable, notes = occurs(response), response.variable, []
    response = keep_levels(response, used)
    require_levels([response.variable])
    if not used.all():
        empty = listing(repr(level) for level, seen in zip(variable.levels, used) if not seen)
        notes.append(
            warn(f"nobody has the level {empty} of {variable.name or 'the response'}, so it is left out of the model.")
        )
    return response, notes


def _from_matrix(model: Any, data: Any, ordinal: bool) -> tuple[Observations, list[str]]:
    require_same_rows(model, data)
    samples, predictors = from_rows(data), from_matrix(model)
    X = predictors.matrix()
    if len(samples.strata) > 1 or len(X) != samples.keys.size:
        raise CatfitError(
            f"the design matrix has {len(X)} rows, and the counts {samples.keys.size}. Give each population a row "
            "of both, with a count for every level; for subjects, use a formula."
        )
    if ordinal:
        predictors = Predictors((THRESHOLD, *predictors.terms), np.column_stack([np.ones(len(X)), X]))
    return from_populations(samples, predictors)


def from_populations(samples: Populations, predictors: Predictors) -> tuple[Observations, list[str]]:
    """A row for each cell that has subjects, from populations and their rows of predictors."""
    counts = samples.strata[0].counts
    rows, y = np.nonzero(counts)
    response, notes = _chosen_levels(Factor(samples.variables[0], y))
    keys = samples.keys.take(rows)
    return Observations(
        predictors.take(rows), response.variable, response.codes, counts[rows, y], keys, samples.source
    ), notes


def to_populations(data: Observations) -> tuple[Populations, Array]:
    """The counts by population, and a row of the observations from each."""
    number, keys = group(data.keys, list(data.keys.columns))
    r = len(data.response)
    check_size("cells", keys.size * r, f"the {keys.size:,} populations have {{}} cells")
    counts = np.bincount(number * r + data.y, data.weights, keys.size * r).reshape(-1, r)
    example = np.empty(keys.size, dtype=np.int64)
    example[number] = np.arange(len(number))
    return Populations(
        keys, (data.response,), (Stratum((data.response,), np.arange(keys.size), counts),), data.source
    ), example
