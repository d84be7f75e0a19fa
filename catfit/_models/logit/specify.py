"""From the data of a logit model to rows of observations, and from these to populations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from catfit._data.alignment import aligned, by_index, labels_on
from catfit._data.inputs import is_frame
from catfit._data.members import sampled_records
from catfit._data.populations import Populations, Stratum, from_rows
from catfit._data.records import NOBODY, Records, cell_numbers, grid, group, tabulate
from catfit._data.sampling import Sampling
from catfit._data.shapes import Rules, Shape, Trials
from catfit._data.sources import as_pandas
from catfit._data.variables import Factor, Variable, finite, keep_levels, numbers, occurs, recode
from catfit._design.coding import recurring_terms
from catfit._design.factors import numeric
from catfit._design.formula import Formula, parse
from catfit._design.margins import require_levels
from catfit._design.predictors import Predictors, from_matrix, new_frame, new_records
from catfit._errors import CatfitError, choice, listing
from catfit._inference.regression import Subjects, UserRows
from catfit._limits import check_size
from catfit._models.logit.layout import THRESHOLD, Observations
from catfit._models.options import only_with_formula, population_names, require_response, require_same_rows
from catfit._types import Array, Count, Levels

_MANY_SUBJECTS = 1 << 16  # with more, their weights of 1 are not worth the memory


@dataclass(frozen=True, eq=False)
class Reading:
    """The options that say how to read the data. ``kind`` names the estimator."""

    kind: str
    populations: Sequence[str] | None
    missing: str
    count: Count
    levels: Levels
    coding: str
    offset: Any = None
    trials: str | None = None


def observe(model: Any, data: Any, how: Reading) -> Observations:
    choice("coding", how.coding, ("effect", "reference"))
    choice("missing", how.missing, ("drop", "raise"))
    if not isinstance(model, str):
        only_with_formula(populations=how.populations, count=how.count, levels=how.levels, trials=how.trials)
        return _from_matrix(model, data, how)
    formula, ordinal = parse(model), how.kind == "ordinal"
    require_response(formula, single=True)
    if ordinal and not formula.intercept:
        raise CatfitError(
            "the thresholds of an ordinal model are its intercepts and cannot be removed. Drop the '- 1' or '0'."
        )
    keys, (name,) = population_names(formula, how.populations), formula.responses
    data, offset = _with_offset(data, how.offset, [*keys, name])
    keys, shape = keys if offset is None or offset in keys else [*keys, offset], _shape(formula, how.trials)
    given, sampling = sampled_records(data, [*keys, name], Rules([name], how.count, how.levels, how.missing), shape)
    records, sampling = _condensed(given, sampling)
    records = records.without_unused_levels(keys)
    response, unused = _chosen_levels(records.factor(name), how.kind == "binary")
    if ordinal:
        response.variable.require_order("an ordinal model")
    rows = replace(records, columns={key: records.columns[key] for key in keys}, weights=None)
    terms = recurring_terms(formula.terms, records, how.coding)
    predictors = Predictors((THRESHOLD, *terms[1:]) if ordinal else terms, rows)
    predictors.announce_dates()
    many = records.weights is None and records.size > _MANY_SUBJECTS
    weights, frame = np.broadcast_to(1.0, records.size) if many else records.counts(), None
    if shape is None and given.whole is None:
        frame = data if isinstance(data, pd.DataFrame) else as_pandas(data)
    return Observations(
        *(predictors, response.variable, response.codes, weights, rows, records.source, unused, given),
        offset=None if offset is None else _offset_of(rows, offset),
        offset_key=offset,
        frame_index=None if frame is None else frame.index,
        sampling=sampling,
    )


def _shape(formula: Formula, trials: str | None) -> Shape | None:
    if trials is None:
        return formula.counts
    if formula.counts or not isinstance(trials, str):
        raise CatfitError("`trials` names a column, and the response is then a column of events, as in 'dead ~ dose'.")
    return Trials(formula.responses[0], trials)


def _with_offset(data: Any, offset: Any, used: Sequence[str]) -> tuple[Any, str | None]:
    """The data with the offset as a column, and its name."""
    if isinstance(offset, str) and offset == used[-1]:
        raise CatfitError(f"{offset!r} is the response, so it cannot be the offset. Name another column.")
    if offset is None or isinstance(offset, str):
        return data, offset
    if not is_frame(data, used) or (frame := as_pandas(data)) is None:
        raise CatfitError("an array as the offset goes with a pandas frame or a design matrix. Name a column instead.")
    name = "offset"
    while name in frame or name in used:
        name += "_"
    return frame.assign(**{name: _one_each(by_index(offset, frame.index, "the offset"), len(frame))}), name


def _one_each(offset: Any, rows: int) -> Array:
    if (values := numbers(offset, "the offset")).shape != (rows,):
        raise CatfitError(f"the offset has shape {values.shape}, but the data have {rows:,} rows. Give a value a row.")
    return values


def _offset_of(rows: Records, name: str) -> Array:
    if isinstance(column := rows.columns[name], Factor) and not column.variable.quantitative:
        raise CatfitError(f"the offset {name!r} holds text. Convert it to numbers.")
    return finite(numeric(name, rows), "the offset")


def new_offset(new: Any, name: str | None) -> tuple[Records, Array]:
    """The offset of new rows, as a label and as numbers."""
    if name is None:
        raise CatfitError("the offset was an array, so new rows have none. Fit with its column's name, or use average.")
    if name not in (frame := new_frame(new)):
        raise CatfitError(f"the new rows lack the offset {name!r}. Add that column, with 0 if none is meant.")
    return (rows := new_records(frame, [name])), _offset_of(rows, name)


def user_rows(data: Observations) -> UserRows:
    if data.frame_index is None or (given := data.rows) is None:
        raise CatfitError(
            "per_row needs a pandas frame with a response in each row, but these data were counts or were grouped by "
            "their own engine. Use residuals, or fit to such a frame."
        )
    places = np.arange(given.size) if given.kept is None else given.kept
    rows, places = given.occupied(), places if given.weights is None else places[given.weights > 0]
    offset = None if data.offset_key is None else _offset_of(rows, data.offset_key)
    y = recode(rows.factor(data.response.name), data.response, "").codes
    return UserRows(data.frame_index, places, Subjects(rows, rows.counts(), offset), y)


def _condensed(records: Records, sampling: Sampling | None) -> tuple[Records, Sampling | None]:
    """Rows of positive weight: a row a cell if all variables are factors with few cells."""
    factors = [column for column in records.columns.values() if isinstance(column, Factor)]
    if len(factors) == len(records.columns) and math.prod(len(f.variable) for f in factors) < records.size:
        cells = replace(grid([factor.variable for factor in factors]), order=records.order, shape=records.shape)
        records = replace(cells, weights=tabulate(factors, records.weights).ravel(), source=records.source)
        if sampling is not None:
            sampling = sampling.merged(cell_numbers(factors), records.size).take(np.flatnonzero(records.counts()))
    return records.occupied(), sampling


def _chosen_levels(response: Factor, binary: bool) -> tuple[Factor, tuple[Any, ...]]:
    """The response on the levels that somebody has, and the other levels. A binary one keeps its two."""
    used = occurs(response)
    if binary and np.count_nonzero(used) != 2:
        return recode(response, _two_levels(response.variable, used), ""), ()
    chosen = keep_levels(response, used)
    require_levels([chosen.variable])
    return chosen, () if chosen is response else tuple(compress(response.variable.levels, ~used))


def _two_levels(own: Variable, used: Array) -> Variable:
    name, found = own.name or "the response", listing(map(repr, compress(own.levels, used)))
    if used.sum() > 2:
        raise CatfitError(
            f"binary needs two levels, but {name} has {found}. If it counts events, name the `trials`; otherwise merge "
            "levels, or use ordinal or multinomial."
        )
    if own.levels in ((0,), (1,)):
        return replace(own, levels=(False, True) if isinstance(own.levels[0], bool) else (0, 1))
    if len(own) != 2:
        raise CatfitError(f"{name} is always {found}. List its two `levels`, and use firth=True.")
    return own


def _from_matrix(model: Any, data: Any, how: Reading) -> Observations:
    require_same_rows(model, data)
    samples, predictors = from_rows(data), from_matrix(model)
    X = predictors.matrix()
    if len(samples.strata) > 1 or len(X) != samples.keys.size:
        raise CatfitError(
            f"the design matrix has {len(X)} rows, and the counts {samples.keys.size}. Give each population a row "
            "of both, with a count for every level; for subjects, use a formula."
        )
    offset = None
    if how.offset is not None:
        only_with_formula(offset=how.offset if isinstance(how.offset, str) else None)
        labels = labels_on(data) if labels_on(data) is not None else labels_on(model)
        offset = finite(_one_each(aligned(how.offset, labels, "the offset"), len(X)), "the offset")
    if how.kind == "ordinal":
        predictors = Predictors((THRESHOLD, *predictors.terms), np.column_stack([np.ones(len(X)), X]))
    return from_populations(samples, predictors, offset, how.kind == "binary")


def from_populations(samples: Populations, predictors: Predictors, offset: Array | None, binary: bool) -> Observations:
    """A row for each cell that has subjects, from populations and their rows of predictors."""
    counts = samples.strata[0].counts
    if not counts.any():
        raise CatfitError(NOBODY)
    rows, y = np.nonzero(counts)
    response, unused = _chosen_levels(Factor(samples.variables[0], y), binary)
    keys = samples.keys.take(rows)
    return Observations(
        *(
            predictors.take(rows),
            response.variable,
            response.codes,
            counts[rows, y],
            keys,
            samples.source,
            unused,
            None,
        ),
        offset=None if offset is None else offset[rows],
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
