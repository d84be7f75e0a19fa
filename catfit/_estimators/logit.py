"""`ordinal` and `multinomial`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from catfit._data.variables import as_list, is_number, plain
from catfit._design.coding import recoded
from catfit._design.formula import parse
from catfit._design.predictors import Predictors, describe_model
from catfit._design.rank import spans
from catfit._errors import CatfitError, choice, listing, unknown
from catfit._models.logit.layout import LINKS, Layout, Settings
from catfit._models.logit.model import LogitModel
from catfit._models.logit.specify import observe
from catfit._solvers import resolve
from catfit._solvers.problems import control
from catfit._types import Count, Levels
from catfit.results import MultinomialFit, OrdinalFit

_TOTAL = 1e-9  # how far the weights of a mixture may be from adding up to 1


def ordinal(
    model: Any,
    data: Any,
    *,
    family: str = "cumulative",
    link: str | Mapping[str, float] = "logit",
    nonparallel: Sequence[str] | bool = False,
    reverse: bool = False,
    information: str = "observed",
    populations: Sequence[str] | None = None,
    missing: str = "drop",
    count: Count = None,
    levels: Levels = None,
    coding: str = "effect",
    tol: float = 1e-10,
    max_iter: int | None = None,
    backend: str | None = None,
) -> OrdinalFit:
    """Fit a model of an ordered response by maximum likelihood (Anderson 1987, chapters 6 and 7).

    Unless ``reverse`` is set, a positive slope moves the response up.

    Parameters
    ----------
    model : str or array_like
        A formula with one response, which may be ``counts(a, b, ...)`` in rising order; or a matrix with a row for
        each population and no intercept.
    data : DataFrame, Table or array_like
        With a matrix, counts as populations × levels.
    family : {"cumulative", "adjacent", "continuation"}
        P(Y ≤ j) = G(θ_j - x'β); or x'β - θ_j is log(π_(j+1) / π_j), or log(π_(j+1) / P(Y ≤ j)).
    link : {"logit", "probit", "cloglog", "loglog", "cauchit"} or mapping
        G, for the cumulative family. A mapping from links to weights that add up to 1 gives a mixture.
    nonparallel : list of str or bool
        The terms that get a slope of their own at each cut; True for all.
    reverse : bool
        Take the levels from last to first. The continuation logits are then log(π_j / P(Y > j)).
    information : {"observed", "expected"}
        The source of the standard errors.
    populations, count, levels, coding, backend
        As in `wls`. Populations matter only to the test of fit and the fitted counts.
    missing : {"drop", "raise"}
        Drop subjects with a missing value, with a warning, or refuse them.
    tol : float
        Stop when a Newton step would move the linear predictors by no more than about this.
    max_iter : int, optional
        200 by default.

    Returns
    -------
    catfit.results.OrdinalFit

    Examples
    --------
    >>> cf.ordinal("severity ~ score(operation)", cf.datasets.load("dumping")).params.round(3).to_dict()
    {'none|slight': 0.32, 'slight|moderate': 2.074, 'score(operation)': 0.225}
    """
    choice("family", family, ("cumulative", "adjacent", "continuation"))
    links, expected = _links(link), choice("information", information, ("observed", "expected")) == "expected"
    if family != "cumulative" and list(links) != ["logit"]:
        raise CatfitError(f'the {family} family is made of logits. Use link="logit", or family="cumulative".')
    observations = observe(model, data, True, populations, missing, count, levels, coding)
    separate = None if nonparallel is True else _named_terms(nonparallel or (), observations.predictors)
    stop = control(tol, max_iter, 200)
    made = Settings(
        describe_model(model), family, links, separate, bool(reverse), None, expected, stop, resolve(backend)
    )
    found = LogitModel(made, observations)
    _require_one_model(found.layout)
    return OrdinalFit(found)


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
) -> MultinomialFit:
    """Fit log(π_j / π_baseline) = x'β_j by maximum likelihood; with two levels, logistic regression.

    Parameters
    ----------
    model : str or array_like
        A formula with one response, which may be ``counts(a, b, ...)``; or a matrix with a row for each population
        and its own intercept.
    data, populations, missing, count, levels, coding, tol, max_iter, backend
        As in `ordinal`.
    baseline : optional
        A level of the response. By default the first, so that 0/1 data model P(1).

    Returns
    -------
    catfit.results.MultinomialFit

    Examples
    --------
    >>> cf.multinomial("outcome ~ treatment", cf.datasets.load("colds")).odds_ratios().round(2).to_numpy()
    array([[2.04, 1.07, 3.89]])
    """
    observations = observe(model, data, False, populations, missing, count, levels, coding)
    stop = control(tol, max_iter, 200)
    made = Settings(
        describe_model(model), "baseline", {"logit": 1.0}, None, False, baseline, False, stop, resolve(backend)
    )
    if not (found := LogitModel(made, observations)).rank:
        raise CatfitError("the model has no parameter. Give it at least an intercept, as in 'y ~ 1'.")
    return MultinomialFit(found)


def _links(link: Any) -> dict[str, float]:
    weights = {
        choice("link", name, LINKS): plain(w)
        for name, w in (link.items() if isinstance(link, Mapping) else [(link, 1)])
    }
    if not all(is_number(w) and w >= 0 for w in weights.values()) or not math.isclose(
        sum(weights.values()), 1, abs_tol=_TOTAL
    ):
        raise CatfitError(f"the weights of the links must be non-negative and add up to 1, not {weights}.")
    return {name: w / sum(weights.values()) for name, w in weights.items() if w > 0}


def _named_terms(names: Any, predictors: Predictors) -> frozenset[str]:
    labels = {term.label: frozenset(f.node for f in term.factors) for term in predictors.terms[1:]}
    found = set()
    for name in map(str, as_list(names)):
        wanted = [] if name in labels else [frozenset(term) for term in parse(name).terms if term]
        if any(term not in labels.values() for term in wanted):
            raise unknown("term (named in `nonparallel`)", name, labels)
        found |= {label for label, factors in labels.items() if label == name or factors in wanted}
    return frozenset(found)


def _require_one_model(layout: Layout) -> None:
    """A non-parallel interaction of parallel main effects would be another model for each choice of first levels."""
    own, shared = layout.terms
    if (summed := recoded(own, "effect")) == tuple(own):
        return
    nodes = {term.label: {factor.node for factor in term.factors} for term in own + shared}
    lacking = [term.label for term in shared if any(nodes[term.label] < nodes[other.label] for other in own)]
    if lacking and not spans(layout.predictors.with_terms(own).matrix(), layout.predictors.with_terms(summed).matrix()):
        raise CatfitError(
            "with reference coding, this model would depend on which levels come first. Add "
            f'{listing(lacking)} to `nonparallel`, or use coding="effect".'
        )
