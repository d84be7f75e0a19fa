"""Stepwise selection of a hierarchical log-linear model."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import combinations

from catfit._data.variables import as_list
from catfit._design.factors import Categories
from catfit._design.formula import parse, term_columns
from catfit._design.syntax import quote
from catfit._errors import CatfitError, choice, fraction, unknown
from catfit._models.loglinear.loglinear import LoglinearModel
from catfit._models.loglinear.specify import table_predictors
from catfit._solvers.problems import Axes
from catfit.results._families import LoglinearFit
from catfit.results._fit import Fit, model_of

_Model = frozenset[Axes]  # all its interactions
_DIGITS = 8  # criteria that agree in this many decimals are tied
_TIED = 10.0**-_DIGITS


def select(
    fit: Fit, *, criterion: str = "aic", keep: Sequence[str] | str = (), direction: str = "both", alpha: float = 0.05
) -> LoglinearFit:
    """Add and drop one term at a time, among hierarchical log-linear models, until none improves the fit.

    Parameters
    ----------
    fit : Fit
        A hierarchical `loglinear` fit to start from. Its table, options and back end are used throughout.
    criterion : {"aic", "bic", "g2"}
        ``"g2"`` drops the least significant term, or else adds the most significant, by the change in G².
    keep : str or list of str
        Terms that must stay, such as the margin that the design fixed: ``"hospital:operation"``.
    direction : {"both", "backward", "forward"}
    alpha : float
        The level of the tests for ``criterion="g2"``.

    Returns
    -------
    catfit.results.LoglinearFit
        The chosen model. Its summary lists the steps. Its tests make no allowance for the search.

    Examples
    --------
    >>> start = cf.loglinear("~ religion * year * attitude", cf.datasets.load("abortion"))
    >>> list(cf.select(start).anova().index[3:])
    ['religion:year', 'religion:attitude']
    """
    choice("criterion", criterion, ("aic", "bic", "g2"))
    choice("direction", direction, ("both", "backward", "forward"))
    fraction("alpha", alpha)
    start = model_of(fit) if isinstance(fit, Fit) else None
    if not isinstance(start, LoglinearModel) or start.design.closure is None:
        raise CatfitError("select starts from a loglinear fit of a hierarchical model, such as '~ a*b + c'.")
    names, trimmed = [axis.name for axis in start.design.axes], start.without_unused_levels()
    # Without its main effect, a level that nobody has would get subjects.
    fixed = _required(keep, names) | {
        (j,) for j, size in enumerate(start.design.shape) if trimmed.design.shape[j] < size
    }
    current, steps = frozenset(start.design.closure) | fixed, []

    @cache
    def fitted(model: _Model) -> LoglinearModel:
        if not (found := _refit(trimmed, model)).progress.converged:
            raise CatfitError(f"the model {found.text} did not converge. Raise max_iter in the first fit.")
        return found

    def gain(other: _Model) -> tuple[float, ...] | None:
        """What ranks a step, or None if it is no improvement."""
        now, then = fitted(current), fitted(other)
        if criterion != "g2":
            fall = getattr(now, criterion) - getattr(then, criterion)
            return (round(fall, _DIGITS),) if fall > _TIED else None
        test = now.gain(then) if other < current else then.gain(now)
        if other < current:
            return (1, test.pvalue) if test.pvalue > alpha else None
        return (0, -test.pvalue, test.statistic) if test.pvalue < alpha else None

    visited = {current}
    while True:
        ranked = {
            m: g for m in _neighbours(current, fixed, len(names), direction) if m not in visited and (g := gain(m))
        }
        if not ranked:
            break
        best = max(ranked, key=ranked.__getitem__)
        steps.append(("+ " if best > current else "- ") + ":".join(names[a] for a in min(best ^ current)))
        current = best
        visited.add(current)
    note = f"selected by {criterion.upper()} from {start.text}: {', '.join(steps) or 'no step improved it'}."
    return LoglinearFit(_refit(start, current), note)


def _required(keep: Sequence[str] | str, names: list[str]) -> _Model:
    required: set[Axes] = {()}
    for term in (term for text in as_list(keep) for term in parse(str(text)).terms):
        for name in term_columns(term):
            if name not in names:
                raise unknown("variable (named in `keep`)", name, names)
        axes = sorted(map(names.index, term_columns(term)))
        required.update(part for k in range(len(axes) + 1) for part in combinations(axes, k))
    return frozenset(required)


def _faces(axes: Axes) -> Iterator[Axes]:
    return (axes[:j] + axes[j + 1 :] for j in range(len(axes)))


def _generators(model: _Model) -> list[Axes]:
    return sorted(model.difference(face for axes in model for face in _faces(axes)))


def _neighbours(model: _Model, fixed: _Model, ndim: int, direction: str) -> Iterator[_Model]:
    if direction != "forward":
        yield from (model - {axes} for axes in _generators(model) if axes not in fixed)
    if direction != "backward":
        wider = {tuple(sorted({*axes, a})) for axes in model for a in range(ndim)} - model
        yield from (model | {axes} for axes in sorted(wider) if model.issuperset(_faces(axes)))


def _refit(start: LoglinearModel, model: _Model) -> LoglinearModel:
    axes = start.design.axes
    text = "~ " + " + ".join("*".join(quote(axes[a].name) for a in term) or "1" for term in _generators(model))
    reference = any(f.coding == "reference" for term in start.terms for f in term.factors if isinstance(f, Categories))
    predictors = table_predictors(
        parse(text).terms, start.table, start.design.covariates, "reference" if reference else "effect"
    )
    return replace(start, design=replace(start.design, text=text, predictors=predictors))
