"""Baseline-category logits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from catfit._models.choices.fit import ChoiceFit
from catfit._models.choices.model import ChoiceModel
from catfit._models.choices.specify import observe
from catfit._results.fit import Facts
from catfit._results.linear import describe_model
from catfit._solvers import resolve
from catfit._solvers.problems import control
from catfit._types import Count, Levels


def multinomial(
    model: Any,
    data: Any,
    *,
    baseline: Any = None,
    populations: Sequence[str] | None = None,
    missing: str = "drop",
    count: Count = None,
    levels: Levels = None,
    coding: str = "effect",
    tol: float = 1e-10,
    max_iter: int | None = None,
    backend: str | None = None,
) -> "MultinomialFit":
    """Fit log(π_j / π_baseline) = x'β_j by maximum likelihood; with two levels, logistic regression.

    Parameters
    ----------
    model : str or array_like
        A formula with one response, or a matrix with a row for each population and its own intercept.
    data, populations, missing, count, levels, coding, tol, max_iter, backend
        As in `ordinal`.
    baseline : optional
        A level of the response. By default the first, so that 0/1 data model P(1).

    Returns
    -------
    Fit
        A likelihood fit, which adds ``odds_ratios()``. Its ``fittedvalues`` are counts, and ``predict()``
        gives probabilities.

    Examples
    --------
    >>> cf.multinomial("outcome ~ treatment", cf.datasets.load("colds")).odds_ratios().round(2).to_numpy()
    array([[2.04, 1.07, 3.89]])
    """
    observations, notes = observe(model, data, False, populations, missing, count, levels, coding)
    stop = control(tol, max_iter, 200)
    made = ChoiceModel(
        describe_model(model), "baseline", {"logit": 1.0}, None, False, baseline, False, stop, resolve(backend)
    )
    return MultinomialFit._fit(made, observations, notes)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MultinomialFit(ChoiceFit):
    """The result of `multinomial`."""

    _title: ClassVar[str] = "Multinomial logit model"

    def _facts(self) -> Facts:
        layout = self._layout
        level, index = (layout.logits[0], "") if layout.q == 1 else ("j", "_j")
        return self._described(
            f"log(P(Y = {level}) / P(Y = {layout.response.labels[layout.sequence[0]]})) = x'β{index}", ", "
        )
