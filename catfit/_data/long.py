"""Long data: a row for each subject and occasion."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from catfit._data.frames import coded, complete, differs
from catfit._data.records import Column, Records, group
from catfit._data.shapes import Rules, Shape
from catfit._data.sources import Source, as_pandas, column_names, find_counts, require_columns, weights_of
from catfit._data.variables import Factor, as_list, keep_levels, plain, recode
from catfit._errors import CatfitError, listing, warn
from catfit._limits import check_size
from catfit._types import Array

_MOST_COUNTED = 40  # occasions; the patterns of so many are past any limit already


@dataclass(frozen=True)
class Long(Shape):
    """Each response becomes a variable for each occasion, such as ``y[2]``, and each subject a row.

    Once the data are read, ``occasions`` has a row for each, ``variables`` the new names, occasion by occasion,
    and ``counted`` the column that weights the subjects. ``joint`` tells that the variables will be crossed.
    """

    subject: tuple[str, ...]
    repeated: tuple[str, ...]
    responses: tuple[str, ...]
    joint: bool = True
    occasions: Records | None = None
    variables: tuple[str, ...] = ()
    counted: str | None = None

    @property
    def needs(self) -> Sequence[str]:
        return [*self.subject, *self.repeated]

    @property
    def option(self) -> str:
        return "subject="

    def read(self, data: Any, names: Sequence[str], rules: Rules) -> Records:
        keys = [name for name in names if name not in self.responses]
        if both := [name for name in keys if name in self.repeated]:
            raise CatfitError(
                f"{both[0]!r} tells the occasions of a subject apart, so it cannot define populations. Leave it out."
            )
        counted = find_counts(data, [*self.needs, *names], rules.count)
        source, number, unplaced = self._rows(data, keys, counted, rules)
        if unplaced:
            problem = f"{unplaced:,} row{'s lack' if unplaced > 1 else ' lacks'} {' or '.join(self.needs)}"
            if rules.missing == "raise" or not len(number):
                raise CatfitError(f"values are missing: {problem}. Fill them in, or drop those rows.")
            warn(f"{problem}. Such rows belong to no subject and occasion, and were dropped.")
        wide, occasions = self._widened(source, number, rules)
        variables = [name for name in wide.columns if name not in keys]
        kept = complete(wide, rules.missing, variables if rules.incomplete else ())
        shape = replace(self, occasions=occasions, variables=tuple(variables), counted=counted)
        return replace(self._on_common_levels(kept, wide, variables), shape=shape, order=tuple(wide.columns))

    def read_again(self, data: Any, names: Sequence[str]) -> Records:
        keys = [name for name in names if name not in self.variables]
        count = self.counted if self.counted in column_names(data) else False
        rows = self.read(data, keys, Rules(self.responses, count, None, "drop", self.responses))
        if stray := [name for name in rows.shape.variables if name not in self.variables]:
            raise CatfitError(f"the fit has no occasion for {listing(stray)}. Fit these data afresh.")
        if absent := [name for name in self.variables if name not in rows.columns]:
            raise CatfitError(f"the new data have no row for {listing(absent)}. Fit them afresh.")
        return rows.select(names)

    def _rows(self, data: Any, keys: Sequence[str], counted: str | None, rules: Rules) -> tuple[Source, Array, int]:
        """The rows that have a subject and an occasion, the number of each one's subject, and how many have not."""
        available, names = column_names(data), [*keys, *self.repeated, *self.responses]
        require_columns(available, [*self.subject, *names, *([counted] if counted else [])])
        text = f"subjects by {listing(map(repr, self.subject))}" + f", weighted by {counted!r}" * bool(counted)
        if (frame := as_pandas(data)) is None:
            from catfit._data.engine_subjects import fetch_patterns  # narwhals is loaded only when it is needed

            def refuse(rows: pd.DataFrame) -> None:
                self._widened(*self._rows(rows, keys, counted, rules)[:2], rules)

            parts = self.subject, self.repeated, self.responses, keys, counted
            frame, number, counts, unplaced = fetch_patterns(data, *parts, self._check_size, refuse)
            return Source(frame, names, counts, text, available, counted), number, unplaced
        unplaced_rows = frame[self.needs].isna().any(axis=1).to_numpy()
        frame = frame[~unplaced_rows] if unplaced_rows.any() else frame
        try:
            codes: dict[str, Column] = {name: pd.factorize(frame[name])[0] for name in self.subject}
        except TypeError:
            raise CatfitError(f"{listing(self.subject)} cannot name subjects. Convert it to text.") from None
        number = group(Records(codes, len(frame)), self.subject)[0] if len(frame) else np.zeros(0, dtype=int)
        weights = None if counted is None else weights_of(frame[counted])
        return Source(frame, names, weights, text, available, counted), number, int(unplaced_rows.sum())

    def _check_size(self, occasions: int, levels: int) -> None:
        what = f"{listing(self.repeated)} gives {occasions:,} occasions"
        if self.joint:
            patterns = max(levels, 2) ** min(occasions, _MOST_COUNTED)
            check_size("cells", patterns, what + ", with at least {} patterns of responses")
        check_size("parameters", occasions * levels, what + ", with {} levels in all")

    def _widened(self, source: Source, number: Array, rules: Rules) -> tuple[Records, Records]:
        """A row for each subject, and one for each occasion."""
        categorical = None if rules.categorical is None else [*rules.categorical, *self.responses]
        rows = coded(source, categorical, rules.levels)
        when, occasions = group(rows, self.repeated)
        occasions = complete(occasions, "raise").without_unused_levels(self.repeated)
        keys = [name for name in source.names if name not in (*self.repeated, *self.responses)]
        first = np.empty(number.max() + 1, dtype=np.int64)
        first[number[::-1]] = np.arange(rows.size)[::-1]
        who = partial(self._describe, source.frame)
        if (twice := np.flatnonzero(pd.Index(number * occasions.size + when).duplicated())).size:
            raise CatfitError(
                f"the subject {who(twice[0])} has two rows at {occasions.describe(when[twice[0]])}. Keep one, or "
                "name the columns that tell them apart in `subject` or `repeated`."
            )
        weighted = {} if source.counted is None else {source.counted: rows.counts()}
        steady = replace(rows, columns=rows.select(keys).columns | weighted)
        for name, column in steady.columns.items():
            if (changes := np.flatnonzero(differs(column, first[number]))).size:
                a, b = (steady.values(row)[name] for row in (first[number[changes[0]]], changes[0]))
                other = (
                    "if it describes the occasions, list it in `repeated`" if name in keys else "or pass count=False"
                )
                raise CatfitError(
                    f"{name!r} changes within the subject {who(changes[0])}, from {a!r} to {b!r}. Give it one value "
                    f"in all rows of a subject; {other}."
                )
        factors = {name: rows.factor(name) for name in self.responses}
        self._check_size(occasions.size, int(np.prod([len(f.variable) for f in factors.values()], dtype=float)))
        wide = rows.select(keys).take(first)
        for j in range(occasions.size):
            own, label = np.flatnonzero(when == j), ",".join(map(str, occasions.values(j).values()))
            for name, factor in factors.items():
                codes, new = np.full(wide.size, -1), wide.free_name(f"{name}[{label}]")
                codes[number[own]] = factor.codes[own]
                wide.columns[new] = Factor(replace(factor.variable, name=new), codes)
        return wide, occasions

    def _describe(self, frame: pd.DataFrame, row: int) -> str:
        return "(" + ", ".join(f"{name}={plain(frame[name].iloc[row])!r}" for name in self.subject) + ")"

    def _on_common_levels(self, kept: Records, wide: Records, variables: Sequence[str]) -> Records:
        """A level that dropped subjects took from only some occasions goes back to them."""
        if kept is wide:
            return kept
        columns = dict(kept.columns)
        for k in range(len(self.responses)):
            whole = {name: wide.factor(name).variable for name in variables[k :: len(self.responses)]}
            left = {label for name in whole for label in kept.factor(name).variable.labels}
            for name, v in whole.items():
                factor = recode(kept.factor(name), v, "")
                columns[name] = keep_levels(factor, np.isin(v.labels, list(left)))
        return replace(kept, columns=columns)


def long_shape(subject: Any, repeated: Any, responses: Sequence[str], *, joint: bool = True) -> Long | None:
    """What the options ``subject`` and ``repeated`` ask for; None unless that is long data."""
    named = repeated is not None and not isinstance(repeated, Mapping)
    if subject is None and not named:
        return None
    if subject is None:
        raise CatfitError(
            f"repeated={repeated!r} names columns of long data, which also need subject=. With a column for each "
            'occasion, repeated must map each factor to its values, as in repeated={"time": [0, 1, 2]}.'
        )
    ids, times = (tuple(str(name) for name in as_list(option)) for option in (subject, repeated))
    if not (named and ids and times):
        raise CatfitError('long data need columns for both options, as in subject="id", repeated="time".')
    roles = [*ids, *times, *responses]
    if twice := [name for name in roles if roles.count(name) > 1]:
        raise CatfitError(f"{twice[0]!r} is named twice among the subject, the occasions and the responses. Drop one.")
    if not responses:
        raise CatfitError("the long data have no column of responses. Name one.")
    return Long(ids, times, tuple(responses), joint)
