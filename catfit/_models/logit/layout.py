"""The parameters of a logit model, and how they map to those of the solver."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from catfit._data.records import Records
from catfit._data.sampling import Sampling
from catfit._data.variables import Variable
from catfit._design.bases import solver_basis
from catfit._design.coding import CodedTerm, check_width, design_matrix
from catfit._design.parameters import Parameters, copied
from catfit._design.predictors import Predictors
from catfit._design.rank import Basis
from catfit._design.reuse import reused, rows_key
from catfit._design.structure import coded_design, row_entries
from catfit._errors import CatfitError
from catfit._lazy import cached_property, special
from catfit._models.samples import LOG_SCALES
from catfit._solvers.coded import Coded
from catfit._solvers.matrices import LowRank, as_array, repeated, solved
from catfit._solvers.problems import Choices, Control, Design
from catfit._solvers.stacked import Stacked
from catfit._solvers.structured import regress
from catfit._types import Array

THRESHOLD = CodedTerm("Threshold", ())
LINKS = {  # the quantile function of each
    "logit": lambda p: np.log(p / (1 - p)),
    "probit": lambda p: special.ndtri(p),
    "cloglog": lambda p: np.log(-np.log1p(-p)),
    "loglog": lambda p: -np.log(-np.log(p)),
    "cauchit": lambda p: np.tan(np.pi * (p - 0.5)),
}
_EQUATIONS = {
    ("cumulative", False): "P(Y ≤ j) = G(θ_j - x'β)",
    ("cumulative", True): "P(Y > j) = G(θ_j - x'β)",
    ("adjacent", False): "log(P(Y = j+1) / P(Y = j)) = x'β - θ_j",
    ("adjacent", True): "log(P(Y = j) / P(Y = j+1)) = x'β - θ_j",
    ("continuation", False): "log(P(Y = j+1) / P(Y ≤ j)) = x'β - θ_j",
    ("continuation", True): "log(P(Y = j) / P(Y > j)) = x'β - θ_j",
}
_FEW_ROWS = 128  # a design no longer or wider than this is probably one of cells, which the next fit may have too
_EDGE = 1e-15  # a starting share is kept this far from 0 and 1
_CONSTANT = 1e-9  # a column whose range is below this share of its size is an intercept


class Observations(NamedTuple):
    """Rows of predictors, each with a level of the response and a positive weight."""

    predictors: Predictors
    response: Variable
    y: Array
    weights: Array
    keys: Records  # the variables that define populations
    source: str
    unused: tuple[Any, ...]  # levels of the response that nobody has
    rows: Records | None  # the data as they came
    offset: Array | None = None
    offset_key: str | None = None  # the column of `rows` that holds it
    frame_index: pd.Index | None = None  # of the user's frame, if that had a response in each row
    sampling: Sampling | None = None  # of these rows, if they are a survey's


@dataclass(frozen=True, eq=False)
class Settings:
    """``separate`` has the labels of the terms with their own slopes in each logit; None means all.

    ``family`` and ``links`` are the solver's. ``offset`` names the column that `predict` reads, if the user gave one.
    """

    text: str
    family: str
    links: dict[str, float]
    separate: frozenset[str] | None
    reverse: bool
    baseline: object
    expected: bool
    control: Control
    backend: str

    ordinal: bool
    firth: bool = False
    offset: str | None = None

    @property
    def link_text(self) -> str:
        links = self.links if self.ordinal else mirrored(self.links)
        return " + ".join(f"{weight:g} {name}" if weight < 1 else name for name, weight in links.items())


def mirrored(links: dict[str, float]) -> dict[str, float]:
    """The links of 1 - G(-x), which gives the upper level what G gives the lower."""
    return {{"cloglog": "loglog", "loglog": "cloglog"}.get(name, name): weight for name, weight in links.items()}


@dataclass(frozen=True, eq=False)
class Layout:
    """Settings on a response and predictors: how the solver's parameters and levels map to the user's.

    The solver's columns are those that each logit owns, the intercept first, and then the shared ones.
    """

    settings: Settings
    response: Variable
    predictors: Predictors
    has_offset: bool
    y: Array

    @cached_property
    def q(self) -> int:
        return len(self.response) - 1

    @cached_property
    def sequence(self) -> Array:
        """The user's level at each of the solver's."""
        levels = np.arange(self.q + 1)
        if self.settings.ordinal or self.settings.baseline is None:
            return levels[::-1] if self.settings.reverse else levels
        (first,) = self.response.locate([self.settings.baseline])
        if first < 0:
            raise CatfitError(
                f"baseline={self.settings.baseline!r} is not among the observed levels {list(self.response.levels)}."
            )
        return np.array([first, *range(first), *range(first + 1, self.q + 1)])

    @property
    def logits(self) -> list[str]:
        labels = self.response.labels
        return (
            [f"{a}|{b}" for a, b in pairwise(labels)]
            if self.settings.ordinal
            else [labels[j] for j in self.sequence[1:]]
        )

    @property
    def plus_offset(self) -> str:
        return " + offset" * self.has_offset

    @property
    def equation(self) -> str:
        settings = self.settings
        if not settings.ordinal:
            level, index = (self.logits[0], "") if self.q == 1 else ("j", "_j")
            return f"log(P(Y = {level}) / P(Y = {self.response.labels[self.sequence[0]]})) = x'β{index}"
        equation = _EQUATIONS[settings.family, settings.reverse]
        if settings.family == "cumulative":
            return equation.replace("x'β", "x'β" + self.plus_offset.replace("+", "-")) + f", link {settings.link_text}"
        return equation.replace("x'β", "x'β" + self.plus_offset)

    @cached_property
    def terms(self) -> tuple[list[CodedTerm], list[CodedTerm]]:
        """The terms that each logit owns, and the shared ones."""
        separate, terms = self.settings.separate, self.predictors.terms
        own = [t for t in terms if separate is None or t.label in separate or t is terms[0]]
        shared = [term for term in terms if term not in own]
        check_width(own * self.q + shared)
        return own, shared

    def _ordered(self, predictors: Predictors) -> Predictors:
        ordered = tuple(self.terms[0] + self.terms[1])
        return predictors if ordered == predictors.terms else predictors.with_terms(ordered)

    @cached_property
    def coded(self) -> bool:
        """Whether some factor stays codes."""
        return isinstance(Z := self.columns.matrix, Coded) and bool(Z.strands)

    @cached_property
    def row_entries(self) -> int:
        """How many numbers a row of the design holds."""
        return row_entries(self.predictors.terms) if self.coded else len(self.columns.null)

    @property
    def chain_entries(self) -> int:
        """The same for a row of `chain`."""
        return row_entries(self.terms[0]) * (self.q - 1) + self.row_entries if self.coded else self.rank

    def rows(self, some: Array | slice) -> Design:
        """Some of its own, in the solver's columns. Without a wide factor they are quicker to work on in full."""
        return self.columns.matrix[some] if self.coded else as_array(self.columns.matrix[some])

    def design(self, rows: Records | Array, moving: str | None = None) -> Design:
        """Rows in the user's columns, or their derivative in a numeric variable."""
        if not isinstance(rows, Records):
            return self._ordered(Predictors(self.predictors.terms, rows)).matrix()
        return (coded_design if self.coded else design_matrix)(self.terms[0] + self.terms[1], rows, moving)

    def predictors_at(self, new: Any, copy: bool = True) -> Predictors:
        """New rows. Those of a matrix come without the column of ones that the thresholds have."""
        if isinstance(self.predictors.rows, Records) or not self.settings.ordinal:
            return self.predictors.at(new, copy)
        X = self.predictors.with_terms(self.predictors.terms[1:]).at(new).matrix()
        return Predictors(self.predictors.terms, np.column_stack([np.ones(len(X)), X]))

    @cached_property
    def columns(self) -> Basis:
        predictors, how = self._ordered(self.predictors), (self.settings.backend, len(self.terms[0]))
        make, rows = partial(solver_basis, predictors, *how, self.y), predictors.rows
        if not isinstance(rows, Records) or max(rows.size, sum(term.width for term in predictors.terms)) > _FEW_ROWS:
            return make()
        return reused(("columns", predictors.terms, rows_key(rows), self.y.tobytes(), how), make)

    @cached_property
    def widths(self) -> tuple[int, int]:
        """The columns that each logit owns, before and after aliased ones are dropped."""
        own = sum(term.width for term in self.terms[0])
        return own, int(np.count_nonzero(self.columns.kept < own))

    @cached_property
    def parameters(self) -> Parameters:
        own, shared = self.terms
        if not self.settings.ordinal:
            return copied(own, self.logits)
        thresholds = ((CodedTerm(label, ()), "") for label in self.logits)
        return Parameters((*thresholds, *copied(shared, [""]).blocks, *copied(own[1:], self.logits).blocks))

    @cached_property
    def rank(self) -> int:
        return self.stacked(self.columns.matrix).width

    @cached_property
    def to_user(self) -> Any:
        """The matrix from the solver's parameters to the user's."""
        make = partial(self._for_user, self.columns.back, self.widths[1])
        if not self.columns.plain or self.rank > _FEW_ROWS:
            return make()
        return reused(("to user", self.q, self.rank, self.widths, self.settings.ordinal, self.settings.reverse), make)

    @property
    def null(self) -> Array:
        """The directions in the user's parameters that aliasing leaves free."""
        if self.columns.plain:
            return np.zeros((self.rank, 0))
        return np.asarray(self._for_user(self.columns.null, self.widths[0] - self.widths[1]))

    def from_user(self, parameters: Array) -> Array:
        """The solver's parameters that give the same fit as the user's, for each column of these."""
        return solved(self.to_user, self.null, parameters)[: self.rank]

    @cached_property
    def _origins(self) -> tuple[Array, Array, Array]:
        """Each of the user's parameters is the coefficient in some logit of some column, with a sign."""
        q, own, width = self.q, self.widths[0], len(self.columns.null)
        if not self.settings.ordinal:
            return *np.divmod(np.arange(q * width), max(width, 1)), np.ones(q * width)
        logits = np.arange(q)[:: -1 if self.settings.reverse else 1]
        logit = np.concatenate([logits, np.zeros(width - own, dtype=int), np.repeat(logits, own - 1)])
        column = np.concatenate([0 * logits, np.arange(own, width), np.tile(np.arange(1, own), q)])
        return logit, column, np.where(column == 0, -1.0, 1.0)

    def _for_user(self, back: Any, kept: int) -> Any:
        """Vectors of coefficients as the user's parameters. Each logit gets a copy of the first ``kept``."""
        (logit, column, sign), stacked = self._origins, Stacked(back, self.q, kept)
        if isinstance(back, LowRank):
            picked = sparse.csr_array(
                (sign, logit * back.shape[0] + column, np.arange(len(sign) + 1)), (len(sign), self.q * back.shape[0])
            )
            return (
                picked @ repeated(back, self.q) @ sparse.eye_array(stacked.width, format="csr")[stacked.places.ravel()]
            )
        found = np.zeros((len(sign), stacked.width))
        found[np.arange(len(sign))[:, None], stacked.places[logit]] = sign[:, None] * back[column]
        return found

    def _reordered(self, rows: Any) -> Any:
        """Weights on the parameters of all columns, from the solver's order and signs to the user's."""
        logit, column, sign = self._origins
        places = Stacked(self.columns.null.T, self.q, self.widths[0]).places[logit, column]
        return rows[:, places] @ sparse.diags_array(sign) if sparse.issparse(rows) else rows[..., places] * sign

    @cached_property
    def blocks(self) -> Array | None:
        """Those of the information, if a factor stays codes."""
        return self.stacked(self.columns.matrix).copies.blocks if self.coded else None

    def sizes(self, step: int = 1) -> Array:
        """About the largest entry of each parameter's column, in steps of rows."""
        if isinstance(Z := self.columns.matrix, Coded):
            return np.ones(self.rank)
        size, own = np.abs(Z[::step]).max(axis=0), self.widths[1]
        size = np.concatenate([size[:own]] * self.q + [self.q * size[own:]])
        return np.where(size > 0, size, 1)

    def problem(self, data: Observations) -> Choices:
        y = data.y if self.sequence[0] == 0 else np.argsort(self.sequence)[data.y]
        return Choices(
            self.columns.matrix,
            y,
            data.weights,
            self.q,
            self.widths[1],
            self.settings.family,
            self.settings.links,
            data.offset,
        )

    def start(self, problem: Choices) -> Array:
        """Intercepts that fit the pooled response, and no slopes but those that make up for the offset."""
        n: Array = np.bincount(problem.y, problem.weights, self.q + 1)
        n = n if n.all() else n + 0.5
        below = n.cumsum()[:-1]
        if self.settings.family == "cumulative":
            shares = np.minimum(np.maximum(below / n.sum(), _EDGE), 1 - _EDGE)
            eta = sum(-weight * LINKS[name](shares) for name, weight in self.settings.links.items())
        else:
            eta = np.log(n[1:] / {"baseline": n[0], "adjacent": n[:-1], "continuation": below}[self.settings.family])
        theta, Z = np.zeros(self.rank), problem.Z
        if isinstance(Z, Coded):
            if not self.terms[0][0].factors:  # an intercept, which keeps its ones
                theta[: self.q * problem.own : problem.own] = eta
        elif Z[:, 0].max() - Z[:, 0].min() < _CONSTANT * abs(Z[0, 0]):
            theta[: self.q * problem.own : problem.own] = eta / Z[0, 0]
        if problem.offset is not None:
            slopes = regress(Z, problem.offset[:, None], problem.weights)[:, 0]
            theta -= np.r_[np.tile(slopes[: problem.own], self.q), slopes[problem.own :]]
        return theta

    def stacked(self, Z: Design) -> Stacked:
        """For rows in the solver's columns."""
        return Stacked(Z, self.q, self.widths[1])

    def eta(self, Z: Design, theta: Array, offset: Array | None = None) -> Array:
        """The linear predictors, rows × q, for rows in the solver's columns."""
        eta = self.stacked(Z).times(theta)
        return eta if offset is None else eta + offset[:, None]

    def pull(self, X: Design, S: Array) -> Array:
        """`Stacked.pull` for the user's columns and parameters."""
        return np.asarray(self._reordered(Stacked(X, self.q, self.widths[0]).pull(S)))

    def chain(self, Z: Design, slopes: Array) -> Any:
        """`Stacked.chain` for rows in the solver's columns."""
        return self.stacked(Z).chain(slopes)

    def weights(self, Z: Design, contrast: Array, user: bool = False) -> Any:
        """One contrast of the linear predictors in each row, as weights on the parameters; with codes, sparse.

        With ``user``, the columns and the parameters are the user's and not the solver's.
        """
        rows = Stacked(Z, self.q, self.widths[not user]).chain(contrast[None])
        rows = rows.tocsr() if isinstance(rows, LowRank) else rows
        return self._reordered(rows) if user else rows

    def comparisons(self, y: int) -> Array:
        """The contrasts of the linear predictors that must not fall if level y is to keep its probability."""
        family, unit = self.settings.family, np.eye(self.q)
        if family in LOG_SCALES:
            logs = LOG_SCALES[family](self.q)
            return np.asarray(logs[y] - np.delete(logs, y, axis=0))
        return np.vstack([unit[max(y - 1, 0) : y], -unit[y : y + 1 if family == "cumulative" else None]])

    @property
    def may_cross(self) -> bool:
        return self.settings.family == "cumulative" and self.widths[1] > 1 and self.q > 1

    def gaps(self, Z: Design, user: bool = False) -> Iterator[Any]:
        """How far each cumulative logit lies above the next, as weights on the parameters."""
        return (self.weights(Z, -step, user) for step in np.diff(np.eye(self.q), axis=0))
