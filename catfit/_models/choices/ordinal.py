"""Models of an ordered response."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from catfit._data.variables import as_list, is_number, plain
from catfit._design.formula import parse
from catfit._design.predictors import Predictors
from catfit._errors import CatfitError, choice, quietly, unknown
from catfit._models.choices.fit import ChoiceFit
from catfit._models.choices.model import LINKS, ChoiceModel, Layout
from catfit._models.choices.specify import observe
from catfit._results.fit import Facts
from catfit._results.inference import Test, chi_square
from catfit._results.likelihood import checked_inverse
from catfit._results.linear import describe_model
from catfit._solvers import resolve, solvers
from catfit._solvers.problems import Control, control
from catfit._types import Count, Levels

_EQUATIONS = {
    ("cumulative", False): "P(Y ≤ j) = G(θ_j - x'β)",
    ("cumulative", True): "P(Y > j) = G(θ_j - x'β)",
    ("adjacent", False): "log(P(Y = j+1) / P(Y = j)) = x'β - θ_j",
    ("adjacent", True): "log(P(Y = j) / P(Y = j+1)) = x'β - θ_j",
    ("continuation", False): "log(P(Y = j+1) / P(Y ≤ j)) = x'β - θ_j",
    ("continuation", True): "log(P(Y = j) / P(Y > j)) = x'β - θ_j",
}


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
) -> "OrdinalFit":
    """Fit a model of an ordered response by maximum likelihood (Anderson 1987, chapters 6 and 7).

    Unless ``reverse`` is set, a positive slope moves the response up.

    Parameters
    ----------
    model : str or array_like
        A formula with one response, or a matrix with a row for each population and no intercept.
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
    Fit
        A likelihood fit, which adds ``odds_ratios()`` and ``parallel_test()``. Its ``fittedvalues`` are
        counts, and ``predict()`` gives probabilities.

    Examples
    --------
    >>> cf.ordinal("severity ~ score(operation)", cf.datasets.load("dumping")).params.round(3).to_dict()
    {'none|slight': 0.32, 'slight|moderate': 2.074, 'score(operation)': 0.225}
    """
    choice("family", family, ("cumulative", "adjacent", "continuation"))
    links, expected = _links(link), choice("information", information, ("observed", "expected")) == "expected"
    if family != "cumulative" and list(links) != ["logit"]:
        raise CatfitError(f'the {family} family is made of logits. Use link="logit", or family="cumulative".')
    observations, notes = observe(model, data, True, populations, missing, count, levels, coding)
    separate = None if nonparallel is True else _named_terms(nonparallel or (), observations.predictors)
    stop = control(tol, max_iter, 200)
    made = ChoiceModel(
        describe_model(model), family, links, separate, bool(reverse), None, expected, stop, resolve(backend)
    )
    return OrdinalFit._fit(made, observations, notes)


def _links(link: Any) -> dict[str, float]:
    weights = {
        choice("link", name, LINKS): plain(w)
        for name, w in (link.items() if isinstance(link, Mapping) else [(link, 1)])
    }
    if not all(is_number(w) and w >= 0 for w in weights.values()) or not math.isclose(
        sum(weights.values()), 1, abs_tol=1e-9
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


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OrdinalFit(ChoiceFit):
    """The result of `ordinal`."""

    _title: ClassVar[str] = "Ordinal regression"

    def parallel_test(self, test: str = "lr") -> Test:
        """Test this model against the one in which every slope differs between the cuts.

        Parameters
        ----------
        test : {"lr", "score"}
            The likelihood-ratio test; or the score test, which does not need the larger model to be fitted
            and so works where its cumulative curves would cross.
        """
        choice("test", test, ("lr", "score"))
        model = replace(self._layout.model, separate=None)
        larger = Layout(model, self._data.response, self._data.predictors)
        df = larger.to_user.shape[1] - self._dimension
        if df == 0:
            return chi_square(0, 0)
        if test == "score":
            problem = larger.problem(self._data)
            theta = np.linalg.lstsq(problem.Z, self._layout.eta(self._layout.columns.matrix, self._likelihood.theta))[0]
            at = solvers(self.backend).choices(problem, theta.T.ravel(), Control(1, 0), True)
            return chi_square(at.score @ checked_inverse(at.information, self.backend) @ at.score, df)
        try:
            with quietly():
                fit = self._fit(model, self._data, [])
        except CatfitError as error:
            raise CatfitError(f'the larger model cannot be fitted, so use parallel_test("score"): {error}') from None
        if not fit.converged:
            raise CatfitError('the larger model did not converge. Use parallel_test("score").')
        return chi_square(fit._gain_over(self), df)

    def _facts(self) -> Facts:
        model = self._layout.model
        equation = _EQUATIONS[model.family, model.reverse]
        if model.family == "cumulative":
            equation += ", link " + " + ".join(f"{w:g} {name}" if w < 1 else name for name, w in model.links.items())
        return [*self._described(equation, " < "), ("Information", "expected" if model.expected else "observed")]
