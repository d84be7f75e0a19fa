"""The multiplicative terms of a formula, and the log-linear terms that they need."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

from catfit._data.variables import Variable
from catfit._design.factors import Categories, arguments, misuse, whole_argument
from catfit._design.formula import Term
from catfit._errors import CatfitError
from catfit._models.loglinear.design import CellDesign
from catfit._solvers.problems import Axes


class Mult(NamedTuple):
    """A multiplicative term. Its ``kind`` is "pair", "triple", or for layers "by", "scale" or "unidiff"."""

    label: str
    kind: str
    axes: Axes
    rank: int

    @property
    def layered(self) -> bool:
        """Whether it has a φ for each level of its third axis."""
        return self.kind in ("by", "scale", "unidiff")

    @property
    def scored(self) -> Axes:
        """The axes that have scores."""
        return () if self.kind == "unidiff" else self.axes[:2] if self.layered else self.axes

    @property
    def interaction(self) -> Axes:
        """The axes, in rising order, of the lowest interaction that it models."""
        return tuple(sorted(self.axes[:2] if self.layered else self.axes))


def _read(term: Term, axes: Sequence[Variable]) -> Mult:
    if len(term) > 1:
        name = next(f.value for f in term if f.kind == "call" and f.value in ("mult", "unidiff"))
        raise CatfitError(f"{name}() must be a term of its own, not part of an interaction. Add it with +.")
    node, names = term[0], [axis.name for axis in axes]
    placed = [arg for arg in node.args if arg.kind != "keyword"]
    three = node.value == "unidiff" or (len(placed) > 2 and placed[2].kind == "column")
    args = arguments(node, "a", "b", "c", "rank") if three else arguments(node, "a", "b", "rank", "by", "scale")
    sides = ["a", "b", *(["c"] if three else [side for side in ("by", "scale") if side in args])]
    columns = [args[side].value for side in sides if side in args and args[side].kind == "column"]
    if len(set(columns)) < len(sides) or max(len(sides), len(placed)) > 3:
        raise misuse(node)
    kind = "unidiff" if node.value == "unidiff" else {"b": "pair", "c": "triple"}.get(sides[-1], sides[-1])
    written = ", ".join(f"{side}={name}" if side == kind else name for side, name in zip(sides, columns))
    rank = whole_argument(node, args["rank"]) if "rank" in args else 1
    found = Mult(f"{node.value}({written})", kind, tuple(map(names.index, columns)), rank)
    if rank > 1 and kind not in ("pair", "by"):
        raise CatfitError(f"{found.label} has rank 1. Leave rank out, or use mult(a, b, by=c, rank={rank}).")
    if rank > (most := min(len(axes[axis]) for axis in found.interaction) - 1):
        raise CatfitError(f"{node} can have rank {most} at most, as a variable has only {most + 1} level(s). Lower it.")
    return found


def read_mults(terms: Sequence[Term], axes: Sequence[Variable], shared: bool) -> tuple[Mult, ...]:
    mults = tuple(_read(term, axes) for term in terms)
    for first, second in combinations(mults, 2):
        if first.interaction == second.interaction and first.kind == second.kind == "pair":
            raise CatfitError("two mult() terms have the same variables. Use one, with rank=2.")
        if first.interaction == second.interaction:
            raise CatfitError(f"{first.label} and {second.label} model the same association. Keep one of them.")
    if shared and (layered := [term.label for term in mults if term.layered]):
        raise CatfitError(f"shared_scores is for mult(a, b) and mult(a, b, c), not for {layered[0]}. Leave it out.")
    if shared and any(term.rank > 1 for term in mults):
        raise CatfitError("shared scores need terms of rank 1. Lower the rank, or leave shared_scores out.")
    return mults


def check_lower_terms(mults: Sequence[Mult], design: CellDesign, shared: bool) -> None:
    """The log-linear terms must take up all that centring takes out of the products."""
    names, spanned = [axis.name for axis in design.axes], design.spanned
    plain = [t for t in design.predictors.terms if all(isinstance(f, Categories) and f.whole for f in t.factors)]
    mains = {name for term in plain for name in term.variables}
    stand_ins = {term.interaction for term in mults if shared}
    for term in mults:
        for axis in term.axes:
            if names[axis] not in mains:
                raise CatfitError(
                    f"{term.label} needs the main effect of {names[axis]!r}, as it is centred. Add '+ {names[axis]}'."
                )
        if term.kind == "pair":
            continue
        a, b, c = term.axes
        for x, y in [(a, c), (b, c), *[(a, b)] * (not term.layered)]:
            margin = min(x, y), max(x, y)
            if margin not in spanned and not (margin in stand_ins and {(x,), (y,)} <= spanned):
                other = f", or mult({names[x]}, {names[y]}) with shared_scores=True" * (not term.layered)
                raise CatfitError(
                    f"{term.label} needs the term {names[x]}:{names[y]}, as it is centred. "
                    f"Add '+ {names[x]}*{names[y]}'{other}."
                )
        if term.layered and term.interaction in spanned:
            raise CatfitError(
                f"{term.label} models the association of {names[a]!r} and {names[b]!r}, so it cannot stand beside "
                f"{names[a]}:{names[b]}. Remove that term."
            )
