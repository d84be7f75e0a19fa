"""From the data of `ordinal` and `multinomial` to rows of observations, and from these to populations."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from catfit._data.inputs import as_records
from catfit._data.populations import Populations, Stratum, from_rows
from catfit._data.records import NOBODY, Records, grid, group, tabulate
from catfit._data.variables import Factor, keep_levels, occurs
from catfit._design.coding import code_terms
from catfit._design.formula import parse
from catfit._design.margins import require_levels
from catfit._design.predictors import Predictors, from_matrix
from catfit._errors import CatfitError, choice
from catfit._limits import check_size
from catfit._models.logit.layout import THRESHOLD, Observations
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
) -> Observations:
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
    given = as_records(
        data, [*keys, name], categorical=[name], count=count, levels=levels, missing=missing, shape=formula.counts
    )
    records = _condensed(given).without_unused_levels(keys)
    response, unused = _chosen_levels(records.factor(name))
    if ordinal:
        response.variable.require_order("an ordinal model")
    rows = replace(records.select(keys), weights=None)
    terms = code_terms(formula.terms, records, coding)
    predictors = Predictors((THRESHOLD, *terms[1:]) if ordinal else terms, rows)
    predictors.announce_dates()
    return Observations(
        predictors, response.variable, response.codes, records.counts(), rows, records.source, unused, given
    )


def _condensed(records: Records) -> Records:
    """Rows of positive weight: a row a cell if all variables are factors with few cells."""
    factors = [column for column in records.columns.values() if isinstance(column, Factor)]
    if len(factors) == len(records.columns) and math.prod(len(f.variable) for f in factors) < records.size:
        cells = replace(grid([factor.variable for factor in factors]), order=records.order, shape=records.shape)
        records = replace(cells, weights=tabulate(factors, records.weights).ravel(), source=records.source)
    return records.occupied()


def _chosen_levels(response: Factor) -> tuple[Factor, tuple[Any, ...]]:
    """The response on the levels that somebody has, and the other levels."""
    used = occurs(response)
    chosen = keep_levels(response, used)
    require_levels([chosen.variable])
    return chosen, tuple(compress(response.variable.levels, ~used))


def _from_matrix(model: Any, data: Any, ordinal: bool) -> Observations:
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


def from_populations(samples: Populations, predictors: Predictors) -> Observations:
    """A row for each cell that has subjects, from populations and their rows of predictors."""
    counts = samples.strata[0].counts
    if not counts.any():
        raise CatfitError(NOBODY)
    rows, y = np.nonzero(counts)
    response, unused = _chosen_levels(Factor(samples.variables[0], y))
    keys = samples.keys.take(rows)
    return Observations(
        predictors.take(rows), response.variable, response.codes, counts[rows, y], keys, samples.source, unused, None
    )


def to_populations(data: Observations) -> tuple[Populations, Array]:
    """The counts by population, and a row of the observations from each."""
    number, keys = group(data.keys, list(data.keys.columns))
    r = len(data.response)
    check_size("cells", keys.size * r, f"the {keys.size:,} populations have {{}} cells")
    counts = np.bincount(number * r + data.y, data.weights, keys.size * r).reshape(-1, r)
    example = np.empty(keys.size, dtype=np.int64)
    example[number] = np.arange(len(number))
    return Populations(
        keys, (data.response,), (Stratum((data.response,), np.arange(keys.size), counts),), data.source, data.rows
    ), example
