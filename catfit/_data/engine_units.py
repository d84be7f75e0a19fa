"""A survey in another engine: one query groups it by stratum, cluster and cell, and checks its weights."""

from collections.abc import Sequence
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from catfit._data.counts import MOST
from catfit._data.engines import collect, grouped, listed, open_frame, prepare
from catfit._data.units import Plan, Units, bad_entry, coded_units, doubt_replicates, not_numeric
from catfit._errors import CatfitError
from catfit._types import Array


def is_boolean(native: Any, name: str) -> bool:
    return bool(open_frame(native).collect_schema()[name] == nw.Boolean)


def fetch_units(
    native: Any, plan: Plan, domains: Sequence[str], names: Sequence[str], counted: str | None
) -> tuple[pd.DataFrame, Units, Array, Array]:
    """The groups, their design, which are in the domain, and their subjects. Rows of weight 0 stay apart."""
    keys = {f"k{j}": name for j, name in enumerate(dict.fromkeys([*plan.labels, *names]))}
    engine = prepare(native, list(keys.values()))
    engine.require_counts([] if counted is None else [counted])
    options = ["weights"] * (plan.weights is not None) + ["replicates"] * len(plan.replicates)
    numbers = [*zip(options, plan.weightings), *([] if counted is None else [("counts", counted)])]
    for option, name in zip(options, plan.weightings):
        if not engine.schema[name].is_numeric():
            raise not_numeric(option, name)
    values = [engine.key(name).cast(nw.Float64) for _, name in numbers]
    weightings, count = values[: len(options)], None if counted is None else values[-1]

    flags = {f"in{j}": nw.col(name).fill_null(False).cast(nw.Int64) for j, name in enumerate(domains)}
    sums = {f"w{j}": w if count is None else w * count for j, w in enumerate(weightings)}
    sums |= {} if count is None else {"n": count}
    if weightings:
        flags["weighted"] = (weightings[0] > 0).fill_null(False).cast(nw.Int64)
        sums |= {"squares": weightings[0] * weightings[0]} if plan.clusters is None else {}
    for j, ((option, _), x) in enumerate(zip(numbers, values)):
        sound = (x >= (-MOST if option == "replicates" else 0)) & (x < MOST)
        sums[f"sound{j}"] = sound.fill_null(False).cast(nw.Float64)
    columns = {alias: engine.key(name) for alias, name in keys.items()} | flags
    if not columns:  # no engine groups by nothing
        columns["any"] = nw.col(engine.schema.names()[0]).is_null().cast(nw.Int64)
    groups = collect(grouped(engine.frame.select(**columns, **sums), list(columns), list(sums)))
    if not len(groups):
        raise CatfitError("the data have no rows. Check the filter or the file that produced them.")

    def total(alias: str) -> Array:
        return np.array(listed(groups[alias]), dtype=float)

    rows = total("rows")
    for j, (option, name) in enumerate(numbers):
        if wrong := int(rows.sum() - total(f"sound{j}").sum()):
            raise bad_entry(option, name, f"{wrong:,} of them {'are' if wrong > 1 else 'is'} not, or missing")
    subjects = rows if count is None else total("n")
    totals = np.array([total(f"w{j}") for j in range(len(weightings))]).reshape(-1, len(rows))
    if plan.replicates:
        doubt_replicates(float(totals[0].sum()), float(totals[1:].sum()) / len(plan.replicates))
    means = totals / np.where(subjects > 0, subjects, 1)
    if weightings:  # a group whose counts are all 0 still lists its cell
        means[0] = np.where(subjects > 0, means[0], total("weighted"))
    frame = engine.fetch(groups, keys)
    units = coded_units(frame, plan, means[0] if weightings else None, means[1:] if plan.replicates else None, rows)
    squares = 1 / rows
    if "squares" in sums:
        squares = np.divide(total("squares"), totals[0] ** 2, out=squares, where=totals[0] > 0)
    inside = np.logical_and.reduce([rows > 0, *(total(f"in{j}") > 0 for j in range(len(domains)))])
    return frame, units._replace(squares=squares), inside, subjects
