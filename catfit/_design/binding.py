"""A response function meets the response variables: its steps get their sizes, and its values their labels."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from catfit._data.alignment import as_labels, order_of
from catfit._data.records import Records, grid
from catfit._data.variables import Factor, Variable, anonymous
from catfit._design.composition import Given, Keyed, Named, Response, Stage, unlabelled
from catfit._design.custom import Smooth, evaluate
from catfit._errors import CatfitError
from catfit._solvers.problems import Step
from catfit._types import Array


@dataclass(frozen=True, eq=False)
class Bound:
    """The steps of a response function, and a label for each of its values.

    ``owners`` gives the response variable of each value, where each is known to depend on one margin.
    """

    steps: tuple[Step, ...]
    labels: list[str]
    owners: list[int] | None
    across: bool


def generic_point(sizes: Sequence[int]) -> Array:
    """Probabilities with no zero and no symmetry, at which only structural facts about a function hold."""
    rng = np.random.default_rng(1969)
    parts = [rng.uniform(0.5, 1.5, size) for size in sizes]
    return np.concatenate([part / part.sum() for part in parts])


def function_column(labels: list[str], beside: Records) -> Records:
    """The built-in factor ``function``, which gives way to a column of that name."""
    name = beside.free_name("function")
    variable = Variable(name, tuple(dict.fromkeys(labels)), True)
    return Records({name: Factor(variable, variable.locate(labels))}, len(labels))


def _elementwise(stage: Stage) -> bool:
    return isinstance(stage, Step) and stage.kind != "linear"


def starts_across(response: Response, cells: int) -> bool:
    """Whether the first stage that mixes values takes this many cells, those of all populations."""
    first = next((stage for stage in map(unlabelled, response.stages) if not _elementwise(stage)), None)
    return first.across if isinstance(first, Given) else isinstance(first, Step) and first.value.shape[1] == cells


def bind(
    response: Response, variables: Sequence[Variable], populations: int, keys: Records | None = None, known: Any = None
) -> Bound:
    """Fit the stages together. Once one crosses the populations, all act on their values end to end.

    A labelled stage is matched to the labels of the values before it. Those of the populations are ``keys``, and
    those of the cells are ``known`` if the variables have none.
    """
    size = cells = math.prod(map(len, variables))
    steps: list[Step] = []
    labels: list[str] = []
    owners, across = None, False
    current: Callable[[], Any] = partial(_cell_labels, variables, known)  # made only if a stage has labels
    for position, written in enumerate(response.stages):
        stage = unlabelled(written)
        if populations > 1 and not across and _crosses(stage, size, populations):
            steps = [_for_each(step, populations) for step in steps]
            size, across, labels, owners = size * populations, True, [], None
            current = partial(_in_populations, keys, current)
        if isinstance(stage, Named):
            more, labels, owners = stage.expand(variables if position == 0 else anonymous(size))
            steps, size, owners = steps + more, len(labels), owners if position == 0 else None
            current = partial(owned_labels, labels, owners, variables)
            continue
        if isinstance(written, Keyed) and written.takes is not None:
            order = order_of(written.takes, current(), f"{written.step.kind}()")
            stage = Step(written.step.kind, np.ascontiguousarray(written.step.value[..., order]))
        step, size = _sized(stage, size, 1 if across else populations, position == 0 and size == cells)
        steps.append(step)
        if not _elementwise(stage):
            labels, owners = [], None
            gives = written.gives if isinstance(written, Keyed) else None
            current = partial(_numbered, size) if gives is None else partial(as_labels, gives)
    return Bound(tuple(steps), labels or _numbered(size), owners, across)


def owned_labels(labels: list[str], owners: Sequence[int] | None, variables: Sequence[Variable]) -> list[str]:
    """The labels of functions, each with the name of its variable if there are several."""
    if owners is None or len(variables) == 1:
        return labels
    single = len(labels) == len(variables)
    return [variables[j].name + ("" if single else f"={label}") for j, label in zip(owners, labels)]


def _numbered(size: int) -> list[str]:
    return [f"F{j + 1}" for j in range(size)]


def _cell_labels(variables: Sequence[Variable], known: Any) -> Any:
    return grid(variables).to_frame() if variables[0].name else known


def _in_populations(keys: Records | None, inner: Callable[[], Any]) -> Any:
    if keys is None or (labels := inner()) is None:
        return None
    outer = as_labels(keys.axes[0]) if keys.axes else keys.to_frame()
    return outer.merge(as_labels(labels).rename(columns={0: "function"}), how="cross")


def _crosses(stage: Stage, size: int, populations: int) -> bool:
    if isinstance(stage, Step):
        return stage.kind == "linear" and stage.value.shape[1] == size * populations
    return isinstance(stage, Given) and stage.across


def _for_each(step: Step, populations: int) -> Step:
    if step.kind == "linear":
        return Step("linear", sparse.kron(sparse.eye_array(populations), step.value, format="csr"))
    if step.kind == "shift":
        return Step("shift", np.tile(step.value, populations))
    if step.kind == "custom":
        return Step("custom", replace(step.value, size=step.value.size * populations, parts=populations))
    return step


def _sized(stage: Step | Given, size: int, populations: int, first: bool) -> tuple[Step, int]:
    """A stage as a step that takes ``size`` values, and how many it gives."""
    inputs = f"{size} {'cells' if first else 'values'}"
    if isinstance(stage, Given):
        try:
            out = evaluate(stage.function, generic_point([size])).size
        except Exception as error:
            raise CatfitError(
                f"the custom function failed on a vector of {inputs} ({type(error).__name__}: {error}). It "
                "must take one vector, and return a number or a vector."
            ) from error
        if out == 0:
            raise CatfitError("the custom function returns no value. Return a number or a vector.")
        return Step("custom", Smooth(stage.function, stage.jacobian, out)), out
    if stage.kind == "linear":
        if stage.value.shape[1] != size:
            whole = f", or {size * populations} to act across the populations" if populations > 1 else ""
            raise CatfitError(
                f"a matrix of the response function has {stage.value.shape[1]} columns, but it acts on "
                f"{inputs}. Give it {size} columns{whole}."
            )
        return stage, len(stage.value)
    if stage.kind == "shift":
        if stage.value.size not in (1, size):
            raise CatfitError(f"shift() has {stage.value.size} numbers for {inputs}. Give one, or one for each.")
        return Step("shift", np.broadcast_to(stage.value, size).copy()), size
    return stage, size
