"""The solvers that both paths offer."""

from collections.abc import Sequence
from typing import Any, Protocol

from numpy.random import Generator

from catfit._solvers.contingency import Risks, Scores
from catfit._solvers.problems import (
    Axes,
    Blocks,
    Choices,
    Constrained,
    Control,
    Counts,
    Factors,
    Fitted,
    Likelihood,
    Linear,
    LinearDesign,
    Product,
    Progress,
    Restriction,
    Samples,
    Step,
    Surface,
    TableDesign,
)
from catfit._types import Array


class Solvers(Protocol):
    """Implemented by the modules ``catfit._solvers.dense`` and ``catfit._compiled``."""

    def threads(self) -> int:
        """How many threads this path may use."""

    def linearise(self, steps: Sequence[Step], x: Array) -> tuple[Array, Array]:
        """A response function and its Jacobian at each row of x; both are NaN where it is undefined."""

    def functions(self, samples: Samples) -> tuple[Array, Array]:
        """F and the block of S for each row of counts; both are NaN where F is undefined."""

    def wls(self, groups: Sequence[Samples], design: LinearDesign) -> Linear:
        """Weighted least squares from counts, for a design of full rank. May raise `Degenerate`."""

    def wls_many(self, groups: Sequence[Samples], design: LinearDesign) -> tuple[Array, Array]:
        """Coefficients and residual chi-squares for counts with a leading axis of replicates; NaN on failure."""

    def gls(self, F: Array, S: Array, design: LinearDesign) -> Linear:
        """Weighted least squares from rows of F and their blocks of S. May raise `Degenerate`."""

    def constrained(
        self, groups: Sequence[Samples], design: LinearDesign, control: Control, restriction: Restriction | None = None
    ) -> Constrained:
        """Maximum product-multinomial likelihood under F(π) = Xβ. May raise `Degenerate`."""

    def goodness(self, n: Array, m: Array) -> tuple[Array, Array]:
        """G² and X² for each row of observed and fitted counts."""

    def invert(
        self, matrix: Array, tol: Any, overwrite: bool = False, blocks: Array | None = None
    ) -> tuple[Array, Array]:
        """The inverse on the columns whose pivots, taken in order, exceed tol times their diagonal; and those.

        ``tol`` may have an entry for each column. ``overwrite`` allows the inverse to take the place of the matrix.
        ``blocks`` is that of `Copies`, and lets the pivots be taken in another order.
        """

    def ipf(self, tables: Array, start: Array | None, margins: Sequence[Axes], control: Control) -> Fitted:
        """Scale ``start`` (ones, if None) to the margins of each of a stack of tables."""

    def rake(
        self, seed: Array, margins: Sequence[Axes], targets: Sequence[Array], control: Control
    ) -> tuple[Array, Progress]:
        """Scale a seed to given margins."""

    def poisson(self, tables: Array, design: TableDesign, offset: Array, control: Control) -> Fitted:
        """Newton's method for a stack of tables and a design of full rank; an offset of -inf omits a cell."""

    def multiplicative(
        self,
        table: Array,
        design: TableDesign,
        offset: Array,
        products: Sequence[Product],
        starts: Sequence[Array],
        control: Control,
        blocks: Blocks | None = None,
    ) -> tuple[Array, Array, Progress]:
        """The best fit with products added, over the starts: its counts and its unnormalised scores.

        ``blocks`` has the same design in a form that may be quicker to solve.
        """

    def multilinear(
        self,
        table: Array,
        blocks: Blocks,
        offset: Array,
        products: Sequence[Factors],
        starts: Sequence[Array],
        control: Control,
    ) -> tuple[Array, Array, Progress]:
        """The same for products of any factors. It does not follow a start through φ = ∞."""

    def absorbed(
        self, blocks: Blocks, products: Sequence[Factors], theta: Array, weights: Array
    ) -> tuple[Array, Array]:
        """The information on θ if the log-linear parameters are unknown, and its diagonal if they are known."""

    def support(self, table: Array, design: TableDesign, possible: Array) -> Array:
        """The cells that the extended maximum likelihood estimate fits as positive."""

    def information(self, design: TableDesign, weights: Array) -> Array:
        """X'WX."""

    def cross(self, design: TableDesign, tables: Array) -> Array:
        """X'v for each of a stack of tables v, as rows."""

    def variances(self, design: TableDesign, cov: Array) -> Array:
        """The diagonal of X cov X', flat."""

    def choices(
        self, problem: Choices, start: Array, control: Control, expected: bool, near: bool = False
    ) -> Likelihood:
        """Newton's method from a start that may be ``near`` the maximum, with the expected or observed information."""

    def replicates(
        self, problem: Choices, weights: Array, theta: Array, inverse: Array, control: Control
    ) -> tuple[Array, Array]:
        """θ for each row of weights, which may be negative and in any unit; and whether each converged.

        ``theta`` is the maximum under the problem's own weights, and ``inverse`` that of the information there.
        """

    def probabilities(self, eta: Array, family: str, links: dict[str, float]) -> tuple[Array, Array]:
        """The probabilities for rows of linear predictors, and their derivatives (rows × levels × q)."""

    def curvatures(self, eta: Array, family: str, links: dict[str, float]) -> Array:
        """Their second derivatives: rows × levels × q × q."""

    def surface(self, problem: Choices | Counts, firth: bool) -> Surface:
        """The log-likelihood at any θ, perhaps with Firth's penalty. That of counts is -G² / 2."""

    def penalised(self, problem: Choices | Counts, start: Array, control: Control) -> tuple[Array, Progress]:
        """The maximum of Firth's penalised likelihood."""

    def linear_predictor(self, design: TableDesign, theta: Array) -> Array:
        """Xθ, shaped like the table."""

    def pair_counts(self, codes: Sequence[Array], sizes: Sequence[int], weights: Array | None) -> Array:
        """X'WX for the indicators of all levels of some factors."""

    def anota(self, XtX: Array, XtY: Array, sizes: Sequence[int]) -> tuple[Array, Array]:
        """ANOTA's coefficients B, and the matrix that gives them from X'Y. The constant comes first."""

    def anota_variance(self, XtX: Array, XtY: Array, B: Array) -> Array:
        """The paper's approximate covariance of X'Y, response category by response category."""

    def cochran_q(self, successes: Array, weights: Array) -> float:
        """Cochran's Q from rows of zeros and ones."""

    # Tables without a model. Those of the exact methods hold whole counts, and pass `limits(exact=)` by refusing.

    def table_probability(self, n: Array) -> float:
        """That of a two-way table with no empty row or column, given its margins."""

    def exact_pvalue(self, n: Array, method: str, side: int) -> float:
        """The probability of a table as extreme. A side of 1 or -1 asks for a first cell as large, or as small."""

    def count_extreme(self, n: Array, method: str, side: int, draws: int, rng: Generator) -> int:
        """How many of so many random tables with these margins are as extreme."""

    def sign_test(self, b: float, c: float) -> float:
        """The two-sided p-value of b successes and c failures, at even odds."""

    def cmh(self, n: Array, row_scores: Scores, column_scores: Scores) -> tuple[float, int]:
        """Q and its df for rows × columns × strata. Q is NaN if rounding would swamp it."""

    def exact_cmh(self, n: Array) -> float:
        """The two-sided p-value of the sum of the last cells of 2 × 2 × strata."""

    def exact_odds_ratio(self, n: Array, alpha: float) -> tuple[float, float, float]:
        """The conditional estimate of the common odds ratio of 2 × 2 × strata, and its limits."""

    def mantel_haenszel(self, n: Array) -> Risks:
        """The common risks of 2 × 2 × strata, whose second column counts the events."""

    def score_limits(self, n: Array, z: float) -> Array:
        """The lower and upper limits of the three risks of one 2 × 2 table with no empty row, as 3 × 2."""

    def breslow_day(self, n: Array, psi: float) -> tuple[float, float, int]:
        """The statistic at a finite, positive odds ratio; Tarone's correction; and how many strata count."""

    def measures(self, n: Array, row_scores: Array, column_scores: Array, m: int) -> tuple[Array, Array]:
        """The `MEASURES` of each of a stack of tables, NaN where undefined, and their covariance matrices."""

    def measure_slopes(self, p: Array, row_scores: Array, column_scores: Array, m: int) -> tuple[Array, Array]:
        """The `MEASURES` of one table whose sum is 1, and their derivatives in its cells."""
