"""The one way into a survey: its members as weighted records or as a table, with their `Sampling`.

An analysis opts in by reading its data here. Any other data pass through, and have no sampling.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from catfit._data.axes import structural_mask
from catfit._data.covariates import Described, covariates_of
from catfit._data.frames import coded, complete, differs, listed_in
from catfit._data.inputs import as_records, as_table, variable_names
from catfit._data.long import Long, long_shape
from catfit._data.records import NOBODY, Records, cell_numbers, checked_shape
from catfit._data.refusal import no_meaning
from catfit._data.sampling import Sampling, sampling_of
from catfit._data.shapes import Rules, Shape
from catfit._data.sources import Source, column_names, find_counts, in_order, require_columns, weights_of
from catfit._data.survey import Rows, Survey, Surveyed, surveyed
from catfit._data.table import Table, make_table, table_of
from catfit._data.variables import Factor, as_list, distinct_names, numbers, plain
from catfit._errors import CatfitError, choice, quietly
from catfit._types import Array, Count, Levels

_SOURCE = "the members of the survey"


def variables_in(data: Any, wanted: Sequence[str], count: Count) -> list[str]:
    """`variable_names`. The columns of a survey's design are among them only if they are wanted."""
    if not isinstance(data, Survey):
        return variable_names(data, wanted, count)
    held = surveyed(data)
    with quietly():
        apart = {*held.plan.columns, *held.domains, _counts_of(held, wanted, count)}
    return [name for name in column_names(held.data) if name in wanted or name not in apart]


def _counts_of(held: Surveyed, used: Sequence[str], count: Count) -> str | None:
    if count and str(count) in held.plan.columns:
        raise CatfitError(f"{count!r} is a column of the design, so it cannot hold the counts too. Leave count= out.")
    return find_counts(held.data, [*used, *held.plan.columns, *held.domains], count)


def sampled_records(
    data: Any, names: Sequence[str], rules: Rules, shape: Shape | None = None
) -> tuple[Records, Sampling | None]:
    """`as_records`. Those of a survey all have a positive weight."""
    if not isinstance(data, Survey):
        return as_records(data, names, shape=shape, **vars(rules)), None
    records, sampling = _members(surveyed(data), names, rules, shape)
    if sampling.weights.all():
        return records, sampling
    places = np.flatnonzero(sampling.weights)
    return records.take(places), sampling.take(places)


def matched_subjects(
    data: Any, names: Sequence[str] | None, subject: Any, repeated: Any, count: Count, levels: Levels, *, joint: bool
) -> tuple[Records, Sampling | None] | None:
    """One response at each occasion, if the options ask for long data. By default it is the only other column."""
    if subject is None and repeated is None:
        return None
    if names is None:
        roles = [str(name) for name in (*as_list(subject), *as_list(repeated))]
        names = [name for name in variables_in(data, roles, count) if name not in roles]
    shape = long_shape(subject, repeated, names, joint=joint)
    if shape is None or len(names) > 1:
        raise CatfitError('long data need one response, as in variables=["y"], subject="id", repeated="time".')
    return sampled_records(data, names, Rules(names, count, levels, "drop"), shape)


def _members(
    held: Surveyed,
    names: Sequence[str],
    rules: Rules,
    shape: Shape | None = None,
    impossible: Callable[[Records], Array | None] | None = None,
) -> tuple[Records, Sampling]:
    """``impossible`` finds the records in structural zeros, which are outside the domain too."""
    choice("missing", rules.missing, ("drop", "raise"))
    plan, available, long = held.plan, column_names(held.data), isinstance(shape, Long)
    needs = [*(name for name in names if name != getattr(shape, "response", None)), *(shape.needs if shape else ())]
    require_columns(available, needs)
    counted = _counts_of(held, needs, rules.count) if shape is None or long else None
    if (shape or counted) and plan.clusters is None and not plan.replicates:
        raise CatfitError(
            f"with {shape.option if shape else f'the counts in {counted!r}'}, a row is not one subject, so it is "
            "unclear what was sampled. Name the `clusters` of the Survey, or give a row for each subject"
            + (" and pass count=False." if shape is None else ".")
        )
    columns = list(dict.fromkeys([*needs, *([counted] if counted else [])]))
    rows = held.grouped(names, counted) if shape is None else held.in_full(columns)
    members, places = rows.members(), np.arange(len(rows.frame))
    frame, places = rows.frame, places[members]
    if not isinstance(members, slice):  # what lies outside need not be valid, and gives no level
        wanted = {*columns, *listed_in(rules.levels)}
        frame = frame.loc[:, [name in wanted for name in frame]].take(members)

    owner = places  # the row that gives its design to each of these
    if shape is None:
        counts = None if rows.subjects is None else rows.subjects[members]
        counts = weights_of(frame[counted]) if counts is None and counted else counts
        source = Source(frame, names, counts, _SOURCE, available)
        records = complete(coded(source, rules.categorical, rules.levels), rules.missing, rules.incomplete)
        origin = members if records.kept is None else places[records.kept]
    elif isinstance(shape, Long):
        owner, key = _first_rows(frame, shape, rows, places), "row" + "_" * max(map(len, available))
        rules = replace(rules, categorical=names if rules.categorical is None else rules.categorical)
        records = shape.read(frame.assign(**{key: owner}), [*names, key], replace(rules, count=counted or False))
        origin = np.asarray(records.columns[key]).astype(np.intp)
        records = records.select([name for name in records.columns if name != key])
    else:
        records = shape.read(frame, names, rules)
        each = len(getattr(shape, "columns", ())) or 2  # records for each row: its counts, or its events and the rest
        origin = places[(np.arange(records.size) if records.kept is None else records.kept) // each]

    units, lost = rows.units, 0
    if records.kept is not None or long:
        lost = units.rows(places[~np.isin(owner, np.arange(len(rows.frame))[origin])])
    if impossible is not None and (barred := impossible(records)) is not None:
        records = replace(records, weights=records.counts() * ~barred)
    if records.weights is not None and not records.weights.any():
        raise CatfitError(NOBODY)
    outside = 0 if rows.inside is None else units.rows(np.flatnonzero(~rows.inside))
    sampling = sampling_of(plan, units, origin, records.weights, outside, lost)
    return replace(records, weights=sampling.weights, source=_SOURCE, kept=None), sampling


def _first_rows(frame: pd.DataFrame, long: Long, rows: Rows, places: Array) -> Array:
    """For each row of long data, the first of its subject. A subject must have one place in the design."""
    number = frame.groupby(list(long.subject), sort=False, observed=True, dropna=False).ngroup().to_numpy()
    first = np.unique(number, return_index=True)[1][number]
    units, named = rows.units, frame[list(long.subject)].notna().all(axis=1).to_numpy()
    parts = [units.weights, units.stratum, units.cluster, *(() if units.replicates is None else units.replicates)]
    for part in (part for part in parts if part is not None):
        if (changes := differs(part[places], first) & named).any():
            who = ", ".join(f"{name}={plain(frame[name].iloc[np.argmax(changes)])!r}" for name in long.subject)
            raise CatfitError(
                f"the weight, stratum or cluster changes within the subject ({who}). Give it one in all its rows; if "
                "the same label names subjects in several clusters, add the cluster to `subject`."
            )
    return np.asarray(places[first])


def table_with(records: Records, sampling: Sampling | None, structural: Array | None = None) -> Table:
    """The table of all columns of some records. That of a survey carries the sampling of its cells."""
    if sampling is None:
        return table_of(records)
    factors = [records.factor(name) for name in distinct_names(records.columns)]
    shape = checked_shape(axes := [factor.variable for factor in factors])
    cells = sampling.merged(cell_numbers(factors), int(np.prod(shape)))
    return make_table(cells.weights.reshape(shape), axes, structural, _SOURCE, sampling=cells)


def sampled_table(
    data: Any, names: Sequence[str] | None, *, count: Count, levels: Levels, missing: str = "drop"
) -> Table:
    """`as_table`."""
    if not isinstance(data, Survey):
        return as_table(data, names, count=count, levels=levels, missing=missing)
    return sampled_cells(data, names, [], None, None, Rules(None, count, levels, missing)).table


def sampled_cells(
    survey: Survey, axes: Sequence[str] | None, covariates: Sequence[str], offset: Any, zeros: Any, rules: Rules
) -> Described:
    """`read_cells`. An offset is a column that describes the cells, as a covariate does."""
    if offset is not None and not isinstance(offset, str):
        raise CatfitError(no_meaning("an offset by row", "Name a column that is constant within each cell."))
    held, extra = surveyed(survey), list(dict.fromkeys([*covariates, *([] if offset is None else [offset])]))
    if axes is None:
        axes = distinct_names([name for name in variables_in(survey, extra, rules.count) if name not in extra])
    axes, masks = in_order(axes, column_names(held.data)), []

    def impossible(records: Records) -> Array | None:
        factors = [records.factor(name) for name in axes]
        variables = [factor.variable for factor in factors]
        masks.append(structural_mask(zeros, variables, np.zeros(checked_shape(variables))))
        return None if masks[0] is None else masks[0].ravel()[cell_numbers(factors)]

    names = list(dict.fromkeys([*axes, *extra]))
    records, sampling = _members(held, names, replace(rules, categorical=axes), None, impossible)
    table = table_with(records.select(axes), sampling, masks[0])
    if not extra:
        return Described(table, Records({}, table.counts.size))
    described = covariates_of(table, records, extra)[1]
    if offset is None:
        return Described(table, described)
    column = described.columns[offset]
    logs = np.array(column.variable.levels)[column.codes] if isinstance(column, Factor) else column
    return Described(table, described.select(covariates), numbers(logs, "the offset").reshape(table.counts.shape))
