"""Long data in other engines: group by subject and then by pattern of responses, and fetch only the patterns."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np
import pandas as pd

from catfit._data.engines import Engine, collect, grouped, listed, prepare, totals
from catfit._types import Array


class Patterns(NamedTuple):
    """Long data with one subject for each pattern: the rows, and the number and the count of each row's subject."""

    frame: pd.DataFrame
    number: Array
    counts: Array
    unplaced: int  # rows that lack a subject or an occasion, and are left out


def fetch_patterns(
    native: Any,
    subject: Sequence[str],
    occasion: Sequence[str],
    responses: Sequence[str],
    keys: Sequence[str],
    counted: str | None,
    check_size: Callable[[int, int], None],
    refuse: Callable[[pd.DataFrame], object],
) -> Patterns:
    """``check_size`` gets the numbers of occasions and of joint levels, and ``refuse`` the rows of a faulty subject."""
    steady = [*keys, *([counted] if counted else [])]
    names = list(dict.fromkeys([*subject, *steady, *occasion, *responses]))
    engine, alias = prepare(native, names), {name: f"k{j}" for j, name in enumerate(names)}
    engine.require_counts([counted] if counted else [])
    rows = engine.frame.select(**{alias[name]: engine.key(name) for name in names})
    lost = nw.any_horizontal(*(nw.col(alias[name]).is_null() for name in [*subject, *occasion]), ignore_nulls=True)
    varying = {alias[name]: name for name in [*occasion, *responses]}
    seen = collect(grouped(rows.with_columns(lost=lost.cast(nw.Int64)), [*varying, "lost"]))
    unplaced = int(sum(n * gone for n, gone in zip(seen["rows"].to_list(), seen["lost"].to_list())))
    seen = seen.filter(nw.col("lost") == 0)
    examples = engine.fetch(seen, varying)
    if not len(seen):
        return Patterns(examples.reindex(columns=names), np.zeros(0, dtype=int), np.zeros(0), unplaced)

    def distinct(columns: Sequence[str]) -> dict[int, nw.Expr]:
        """A row of ``examples`` for each value of some columns, and the test for that value."""
        values = {row: j for j, row in enumerate(zip(*(listed(seen[alias[n]]) for n in columns))) if None not in row}
        return {j: _equals(engine, alias, dict(zip(columns, row))) for row, j in values.items()}

    times, levels = distinct(occasion), [distinct([name]) for name in responses]
    check_size(len(times), int(np.prod([len(own) for own in levels], dtype=float)))
    rows = rows.filter(~lost).with_columns(at=_code(times), **{f"y{k}": _code(own) for k, own in enumerate(levels)})
    visits = {f"v{t}": (nw.col("at") == t + 1).cast(nw.Int64) for t in times}
    answers = {f"a{k}_{t}": nw.col(f"y{k}") * visits[f"v{t}"] for k in range(len(levels)) for t in times}
    ids, held = [alias[name] for name in subject], list(dict.fromkeys(alias[name] for name in [*subject, *steady]))
    people = grouped(rows.select(*held, **visits, **answers), held, [*visits, *answers])

    # A subject whose predictors change is in several groups, and one seen twice has two visits.
    marked = people.select(*ids, twice=nw.sum_horizontal(*((nw.col(v) > 1).cast(nw.Int64) for v in visits)))
    faulty = collect(grouped(marked, ids, ["twice"]).filter((nw.col("rows") > 1) | (nw.col("twice") > 0)).head(1))
    if len(faulty):
        own = rows.filter(_equals(engine, alias, {name: listed(faulty[alias[name]])[0] for name in subject}))
        refuse(engine.fetch(collect(own), {short: name for name, short in alias.items()}))

    cells, sums = totals(people, [*(alias[n] for n in keys), *answers], [nw.col(alias[counted])] if counted else [])
    number = np.tile(np.arange(len(cells)), len(times))
    frame = engine.fetch(cells, {alias[name]: name for name in keys}).take(number).reset_index(drop=True)
    for name in occasion:
        frame[name] = examples[name].take(np.repeat(list(times), len(cells))).reset_index(drop=True)
    for k, name in enumerate(responses):
        codes = np.concatenate([cells[f"a{k}_{t}"].to_list() for t in times]).astype(np.int64)
        column = examples[name] if name in engine.declared else examples[name].astype(object)
        frame[name] = column.reindex(codes - 1).reset_index(drop=True)
    return Patterns(frame, number, (sums[0] if sums else np.array(cells["rows"].to_list(), float))[number], unplaced)


def _equals(engine: Engine, alias: Mapping[str, str], values: Mapping[str, Any]) -> nw.Expr:
    """Categories are compared as text, which every engine can do."""
    tests = (
        nw.col(alias[name]).cast(nw.String) == value
        if engine.schema[name] in (nw.Categorical, nw.Enum) and isinstance(value, str)
        else nw.col(alias[name]) == value
        for name, value in values.items()
    )
    return nw.all_horizontal(*(test.fill_null(False) for test in tests), ignore_nulls=True)


def _code(tests: Mapping[int, nw.Expr]) -> nw.Expr:
    """One more than the number of the test that holds, or 0."""
    parts = [test.cast(nw.Int64) * (j + 1) for j, test in tests.items()]
    return nw.sum_horizontal(*parts) if parts else nw.lit(0)
