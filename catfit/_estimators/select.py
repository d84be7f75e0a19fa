"""Stepwise selection among hierarchical log-linear models, and among the terms of a logit model."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from operator import itemgetter
from typing import Any, Protocol, TypeVar

from catfit._data.records import Records
from catfit._data.refusal import no_meaning
from catfit._data.variables import as_list
from catfit._design.coding import CodedTerm, coding_of, with_contrasts
from catfit._design.factors import Categories
from catfit._design.formula import Term, parse, term_columns, term_label
from catfit._design.syntax import Node, parse_sides, quote, written
from catfit._errors import CatfitError, choice, fraction, unknown
from catfit._inference.model import LikelihoodModel
from catfit._lazy import cached_property
from catfit._models.logit.model import LogitModel
from catfit._models.loglinear.loglinear import LoglinearModel
from catfit._models.loglinear.specify import table_predictors
from catfit._solvers.problems import Axes
from catfit.results._fit import Fit, model_of

_Fit = TypeVar("_Fit", bound=Fit)
_Choice = frozenset[Any]  # the terms of a model, each as its `_Space` knows it
_DIGITS = 8  # criteria that agree in this many decimals are tied
_TIED = 10.0**-_DIGITS


class _Space(Protocol):
    """The models among which to search."""

    def required(self, keep: Sequence[Term]) -> _Choice:
        """The terms that every model has."""

    def first(self, direction: str) -> _Choice:
        """Where the search starts, apart from the required terms."""

    def removable(self, terms: _Choice) -> list[Any]: ...

    def addable(self, terms: _Choice) -> list[Any]: ...

    def name(self, term: Any) -> str: ...

    def model(self, terms: _Choice, final: bool = False) -> LikelihoodModel:
        """One that is not final need only have the right likelihood and dimension."""


def select(
    fit: _Fit, *, criterion: str = "aic", keep: Sequence[str] | str = (), direction: str = "both", alpha: float = 0.05
) -> _Fit:
    """Add and drop one term at a time, until none improves the fit. A term stays as long as another holds it.

    Parameters
    ----------
    fit : Fit
        A hierarchical `loglinear` fit to start from, to which any interaction may be added. Or a fit of a logit
        model, whose terms are the candidates. Its data, options and back end are used throughout.
    criterion : {"aic", "bic", "g2"}
        ``"g2"`` drops the least significant term, or else adds the most significant, by the change in G².
    keep : str or list of str
        Terms that must stay, such as the margin that the design fixed: ``"hospital:operation"``.
    direction : {"both", "backward", "forward"}
        For a logit model, ``"forward"`` starts from the intercept and ``keep``.
    alpha : float
        The level of the tests for ``criterion="g2"``.

    Returns
    -------
    Fit
        The chosen model, of the same kind. Its summary lists the steps. Its tests make no allowance for the search.

    Examples
    --------
    >>> start = cf.loglinear("~ religion * year * attitude", cf.datasets.load("abortion"))
    >>> list(cf.select(start).anova().index[3:])
    ['religion:year', 'religion:attitude']
    """
    choice("criterion", criterion, ("aic", "bic", "g2"))
    choice("direction", direction, ("both", "backward", "forward"))
    fraction("alpha", alpha)
    space = _space_of(fit)
    if criterion == "bic" and model_of(fit).design_df is not None:
        raise CatfitError(no_meaning("BIC", 'Use criterion="aic" or "g2".'))
    fixed = space.required([term for text in as_list(keep) for term in parse(str(text)).terms if term])
    current, steps = space.first(direction) | fixed, []
    now, visited = _solved(space.model(current)), {current}
    while True:
        moves = [] if direction == "forward" else [term for term in space.removable(current) if term not in fixed]
        moves += [] if direction == "backward" else space.addable(current)
        # One at a time, as a solved model holds its design.
        tried = ((term, _solved(space.model(current ^ {term}))) for term in moves if current ^ {term} not in visited)
        ranked = ((_merit(now, then, term in current, criterion, alpha), term, then) for term, then in tried)
        if not (best := max((step for step in ranked if step[0]), key=itemgetter(0), default=None)):
            break
        _, term, now = best
        steps.append(("- " if term in current else "+ ") + space.name(term))
        current ^= {term}
        visited.add(current)
    note = f"selected by {criterion.upper()} from {model_of(fit).text}: {', '.join(steps) or 'no step improved it'}."
    return type(fit)(space.model(current, final=True), note)


def _merit(now: LikelihoodModel, then: LikelihoodModel, drops: bool, criterion: str, alpha: float) -> tuple[float, ...]:
    """What ranks a step; nothing if it is no improvement."""
    if criterion != "g2":
        fall = _known(getattr(now, criterion) - getattr(then, criterion), now, then)
        return (round(fall, _DIGITS),) if fall > _TIED else ()
    test = now.gain(then) if drops else then.gain(now)
    _known(test.pvalue, now, then)
    if drops:
        return (1, test.pvalue) if test.pvalue > alpha else ()
    return (0, -test.pvalue, test.statistic) if test.pvalue < alpha else ()


def _known(value: float, now: LikelihoodModel, then: LikelihoodModel) -> float:
    if math.isnan(value) and now.design_df is not None:
        raise CatfitError(
            f"select cannot compare {now.text} with {then.text}, as the design gives no variance for some estimates. "
            "Merge levels, or widen the domain."
        )
    return value


def _space_of(fit: Any) -> _Space:
    start = model_of(fit) if isinstance(fit, Fit) else None
    if isinstance(start, LikelihoodModel) and start.penalised:
        raise CatfitError(
            "fits with firth=True have different penalties, so select cannot compare them. Select without it, which "
            "separated data allow, and then fit the chosen model with it."
        )
    if isinstance(start, LoglinearModel) and start.design.closure is not None:
        return _Interactions(start)
    if isinstance(start, LogitModel) and isinstance(start.inputs, Records):
        return _Candidates(start)
    raise CatfitError(
        "select starts from a loglinear fit of a hierarchical model, such as '~ a*b + c', or from a logit model "
        "that has a formula."
    )


def _solved(model: LikelihoodModel) -> LikelihoodModel:
    try:
        converged = model.progress.converged
    except CatfitError as error:
        raise CatfitError(f"select cannot fit the model {model.text}, which `keep` could rule out: {error}") from None
    if not converged:
        raise CatfitError(f"the model {model.text} did not converge. Raise max_iter in the first fit.")
    return model


@dataclass(frozen=True, eq=False)
class _Interactions:
    """All hierarchical models of a table. A term is a tuple of axes."""

    start: LoglinearModel

    @cached_property
    def _trimmed(self) -> LoglinearModel:
        return self.start.without_unused_levels()

    @property
    def _names(self) -> list[str]:
        return [axis.name for axis in self.start.design.axes]

    def required(self, keep: Sequence[Term]) -> _Choice:
        # Without its main effect, a level that nobody has would get subjects.
        shapes = enumerate(zip(self.start.design.shape, self._trimmed.design.shape))
        required: set[Axes] = {(), *((j,) for j, (size, used) in shapes if used < size)}
        for term in keep:
            for name in term_columns(term):
                if name not in self._names:
                    raise unknown("variable (named in `keep`)", name, self._names)
            axes = sorted(map(self._names.index, term_columns(term)))
            required.update(part for k in range(len(axes) + 1) for part in combinations(axes, k))
        return frozenset(required)

    def first(self, direction: str) -> _Choice:
        return frozenset(self.start.design.closure or ())

    def removable(self, terms: _Choice) -> list[Axes]:
        return sorted(terms.difference(face for axes in terms for face in _faces(axes)))

    def addable(self, terms: _Choice) -> list[Axes]:
        wider = {tuple(sorted({*axes, a})) for axes in terms for a in range(len(self._names))} - terms
        return [axes for axes in sorted(wider) if terms.issuperset(_faces(axes))]

    def name(self, term: Axes) -> str:
        return ":".join(self._names[a] for a in term)

    def model(self, terms: _Choice, final: bool = False) -> LoglinearModel:
        start = self.start if final else self._trimmed
        text = "~ " + " + ".join("*".join(quote(self._names[a]) for a in axes) or "1" for axes in self.removable(terms))
        predictors = table_predictors(parse(text).terms, start.table, start.design.covariates, coding_of(start.terms))
        return replace(start, design=replace(start.design, text=text, predictors=predictors))


def _faces(axes: Axes) -> Iterator[Axes]:
    return (axes[:j] + axes[j + 1 :] for j in range(len(axes)))


@dataclass(frozen=True, eq=False)
class _Candidates:
    """The models that have some of the terms of a logit model, on its rows."""

    start: LogitModel

    @cached_property
    def _margins(self) -> dict[CodedTerm, set[CodedTerm]]:
        """For each candidate, those that it holds."""
        terms = [term for term in self.start.terms if term.factors]
        return {term: {other for other in terms if _holds(term, other) and not _holds(other, term)} for term in terms}

    def required(self, keep: Sequence[Term]) -> _Choice:
        known = {frozenset(f.node for f in term.factors): term for term in self._margins}
        required = {term for term in self.start.terms if not term.factors}
        for term in keep:
            if (found := known.get(frozenset(term))) is None:
                raise unknown("term (named in `keep`)", term_label(term), map(self.name, self._margins))
            required |= {found, *self._margins[found]}
        if not required:
            raise CatfitError("select needs a term that stays. Give the model an intercept, or name a term in `keep`.")
        return frozenset(required)

    def first(self, direction: str) -> _Choice:
        return frozenset(() if direction == "forward" else self.start.terms)

    def removable(self, terms: _Choice) -> list[CodedTerm]:
        held = {other for term in terms for other in self._margins.get(term, ())}
        return [term for term in self._margins if term in terms and term not in held]

    def addable(self, terms: _Choice) -> list[CodedTerm]:
        return [term for term, margins in self._margins.items() if term not in terms and margins <= terms]

    def name(self, term: CodedTerm) -> str:
        return term.label

    def model(self, terms: _Choice, final: bool = False) -> LogitModel:
        start = self.start
        chosen = with_contrasts([term for term in start.terms if term in terms], coding_of(start.terms))
        right = [":".join(written(f.node) for f in term.factors) for term in chosen if term.factors]
        left = parse_sides(start.text)[0]
        text = f"{left and written(left)} ~ {'0 + ' * bool(chosen[0].factors)}{' + '.join(right) or '1'}"
        return replace(start.with_terms(chosen), settings=replace(start.settings, text=text))


def _holds(term: CodedTerm, other: CodedTerm) -> bool:
    """Whether each factor of the other is one of the term's, or a lower power, or a variable that it scores."""
    own = _powers(term)
    wider = len(term.factors) > len(other.factors)
    plain = {f.node for f in other.factors if isinstance(f, Categories) and f.whole and f.stem in term.variables}
    return all(own[base] >= power or (wider and base in plain) for base, power in _powers(other).items())


def _powers(term: CodedTerm) -> Counter[Node]:
    """The factors of a term, with ``I(x**2)`` as x twice and ``I(x*z)`` as x and z."""

    def bases(node: Node, times: int) -> Counter[Node]:
        if len(node.args) == 1 and (node.kind == "bracket" or (node.kind, node.value) == ("call", "I")):
            return bases(node.args[0], times)
        if node.kind == "product" and "/" not in node.value:
            return sum((bases(arg, times) for arg in node.args), Counter())
        if node.kind == "power" and (k := node.args[1]).kind == "number" and k.value >= 1 and k.value.is_integer():
            return bases(node.args[0], times * int(k.value))
        return Counter({node: times})

    return sum((bases(f.node, 1) for f in term.factors), Counter())
