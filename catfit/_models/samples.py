"""Models of multinomial samples, and how two of them are put on common ground."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from catfit._data.crossing import crossed_rows
from catfit._data.populations import Populations
from catfit._data.records import Records, group
from catfit._data.recount import as_text
from catfit._data.variables import Variable
from catfit._design.rank import spans
from catfit._errors import CatfitError, warn
from catfit._inference.model import LikelihoodModel
from catfit._inference.nesting import DIFFERENT, SAME_COUNTS, deviance_table
from catfit._solvers.matrices import mixed
from catfit._types import Array

_DIGITS = 9  # functions that agree in this many decimals are the same
LOG_SCALES = {  # from each kind of q logits to log π, up to a constant
    "logits": lambda q: np.eye(q + 1, q),
    "baseline": lambda q: np.eye(q + 1, q, -1),
    **dict.fromkeys(("adjacent", "adjacent_logits"), lambda q: np.tri(q + 1, q, -1)),
}


class Form(NamedTuple):
    """A scale on which a model is linear, and its design in θ, dense or sparse: ``q`` rows a population, if alike."""

    scale: tuple[Any, ...]
    X: Any
    q: int | None

    def intercepts(self) -> Array:
        """The design that gives all populations the same functions."""
        assert self.q
        return np.tile(np.eye(self.q), (self.X.shape[0] // self.q, 1))

    def constant(self) -> bool:
        """Whether all populations have the same rows."""
        if not self.q:
            return False
        first = np.arange(self.X.shape[0]) % self.q
        return not abs(self.X - self.X[first]).sum()


class SampleModel(LikelihoodModel):
    """A likelihood model of the counts in some populations."""

    if TYPE_CHECKING:

        @property
        def samples(self) -> Populations: ...

    @abstractmethod
    def linear_form(self, populations: Array) -> Form:
        """The design for these populations, on a scale that equals another model's only if they can be compared."""

    def plainly_holds(self, smaller: "SampleModel") -> bool:
        """A proof that the smaller model lies within this one, which needs no `linear_form`."""
        return False

    def offset_form(self, populations: Array) -> Array | None:
        """The offset, if there is one, as a design of one column on the scale of `linear_form`."""
        return None

    @property
    def partial(self) -> bool:
        """Whether each population has free parameters besides β."""
        return False

    @property
    def positive(self) -> Array:
        """Which cells are fitted as positive."""
        return self.cells[1] > 0

    def label_cells(self, values: Array) -> Any:
        return self.samples.label_cells(values)


def scale_of(variables: Sequence[Variable], F: Array) -> tuple[Any, ...]:
    """Response functions are known by their values, at an arbitrary point or in the data."""
    return [(v.name, v.labels) for v in variables], np.round(F, _DIGITS).tolist()


def on_log_scale(kind: str, order: Array, labels: list[str], X: Any) -> Form:
    """A design for logits as contrasts of log π, with the levels sorted by label. Any one logit is such."""
    logs = LOG_SCALES.get(kind, LOG_SCALES["baseline"])(len(order) - 1)[order][np.argsort(labels)]
    return Form(("log", *sorted(labels)), mixed(logs[1:] - logs[0], X), len(order) - 1)


class Ground(NamedTuple):
    """Rows of subjects that carry the populations of several models, and the number of each row's crossed one."""

    rows: Records
    number: Array

    def populations(self, samples: Populations) -> Array:
        """Which of these populations each crossed one lies in."""
        example = self.rows.take(np.unique(self.number, return_index=True)[1])
        return _find(example, samples.keys)


def _find(rows: Records, among: Records) -> Array:
    return np.asarray(as_text(among, rows).get_indexer(as_text(rows.select(list(among.columns)), among)))


def _subjects(samples: Populations, counts: Array) -> Records:
    return replace(samples.cell_labels(), weights=counts).occupied()


def common_ground(samples: Sequence[Populations], counts: Sequence[Array]) -> Ground | None:
    """The finest populations if one has them, else those that the rows of the data cross, if they are known."""
    keys = list(dict.fromkeys(name for each in samples for name in each.keys.columns))
    finest = [j for j, each in enumerate(samples) if len(each.keys.columns) == len(keys)]
    if finest:
        rows: Records | None = _subjects(samples[finest[0]], counts[finest[0]])
    else:
        unchanged = all(np.array_equal(n, each.flatten()) for each, n in zip(samples, counts))
        rows = crossed_rows([each.rows for each in samples]) if unchanged else None
    return None if rows is None else Ground(rows, group(rows, keys)[0])


def _require_same_subjects(first: SampleModel, second: SampleModel) -> None:
    def totals(model: SampleModel, other: SampleModel) -> pd.Series:
        cells = _subjects(model.samples, model.cells[0])
        number, distinct = group(cells, [*keys, *sorted(set(cells.columns) - set(model.samples.keys.columns))])
        return pd.Series(np.bincount(number, cells.weights), as_text(distinct, other.samples.keys)).sort_index()

    keys = [name for name in first.samples.keys.columns if name in second.samples.keys.columns]
    a, b = totals(first, second), totals(second, first)
    names = [{v.name for v in model.samples.variables} for model in (first, second)]
    if names[0] != names[1] or not a.index.equals(b.index) or not np.allclose(a, b, rtol=SAME_COUNTS, atol=0):
        raise CatfitError(DIFFERENT + "Give them the same response and subjects; missing values may have dropped some.")


def _by_sample(rows: Records, keys: Sequence[str], responses: Sequence[str]) -> tuple[Array, Records]:
    """Number the rows by population and by the responses that they have."""
    seen = {name: rows.factor(name).codes >= 0 for name in responses}
    return group(replace(rows, columns=rows.columns | seen), [*keys, *responses])


def _on_ground(model: SampleModel, ground: Ground) -> tuple[int, float]:
    """The residual degrees of freedom and G² of a model in the crossed populations."""
    keys, cells = list(model.samples.keys.columns), model.samples.cell_labels()
    responses, rows = [name for name in cells.columns if name not in keys], ground.rows
    own, distinct = _by_sample(cells, keys, responses)
    free = np.bincount(own, model.positive) - 1
    sample, crossed = _by_sample(rows, [name for name in rows.columns if name not in responses], responses)
    cell = group(rows, list(rows.columns))[0]
    n, N = np.bincount(cell, rows.weights), np.bincount(sample, rows.weights)
    saturated = float(rows.counts() @ np.log(n[cell] / N[sample]))
    df = model.df_resid + int(free[_find(crossed, distinct)].sum() - free.sum())
    return df, model.misfit if len(N) == len(free) else max(2 * (saturated - model.llf), 0)


def _within(small: SampleModel, large: SampleModel) -> bool:
    """Whether every distribution of the smaller model is one of the larger."""
    if large.plainly_holds(small):
        return True
    ground = common_ground([small.samples, large.samples], [small.cells[0], large.cells[0]])
    if ground is None:
        return False
    inner, outer = ground.populations(small.samples), ground.populations(large.samples)
    finer = len(outer) == large.samples.keys.size
    if finer and large.rank == large.samples.free_cells:
        return True
    A, B = small.linear_form(inner), large.linear_form(outer)
    comparable = (finer or not large.partial) and A.scale == B.scale
    offsets = [small.offset_form(inner), large.offset_form(outer)]
    if any(offset is not None for offset in offsets):  # the larger must be able to make up their difference
        own, theirs = (0 if offset is None else offset for offset in offsets)
        return comparable and bool(A.q and B.q) and spans(B.X, A.X) and spans(B.X, own - theirs)
    # One distribution for all populations is in any family that has an intercept for each function.
    alike = small.samples.keys.size == 1 or (not small.partial and A.constant())
    return bool(alike and B.q and spans(B.X, B.intercepts())) or (comparable and spans(B.X, A.X))


def compare_samples(given: Sequence[SampleModel]) -> pd.DataFrame:
    models = [model.without_unused_levels() for model in given]
    for model in models[1:]:
        _require_same_subjects(models[0], model)
    if len({model.samples.keys.size for model in models if model.partial}) > 1:
        warn(
            "these ml fits have different populations, and each population has free parameters besides β. The tests "
            "therefore also ask whether the pooled populations are alike. To test terms alone, pass the same "
            "`populations` to every fit."
        )
    ground = common_ground([model.samples for model in models], [model.cells[0] for model in models])
    if ground is None:
        warn(
            "the populations of these fits cannot be crossed, so they have no common deviance. Fit them to the same "
            "frame, or pass the same `populations` to each."
        )
    fits = [(np.nan, np.nan) if ground is None else _on_ground(model, ground) for model in models]
    return deviance_table(models, fits, lambda small, large: large.gain(small) if _within(small, large) else None)
