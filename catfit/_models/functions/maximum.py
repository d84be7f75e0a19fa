"""What follows from a maximum of the likelihood under F(π) = Xβ, which may lie on the boundary or at infinity."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from catfit._design.rank import TINY
from catfit._inference.cone import Cone
from catfit._inference.covariance import Sandwich, checked_inverse
from catfit._inference.residuals import Whitened, adjusted, projected
from catfit._inference.solution import Solution
from catfit._lazy import cached_property, special
from catfit._models.functions import limit
from catfit._models.functions.rows import spelt, stacked, unmoved
from catfit._solvers import solvers
from catfit._solvers.coded import Coded
from catfit._solvers.matrices import as_array, block_diagonal, forms, mixed, places
from catfit._solvers.problems import Constrained, LinearDesign, Samples
from catfit._types import Array

_VANISHED = 1e-5  # times √(smallest count × population): what the solver may leave in a cell on the boundary,
_FAINT = 1e-3  # but not above this share of the smallest count, or of a sum whose logarithm is taken
_BOUND = 1e-9  # a cell that the functions leave a smaller share of its variance is determined by them
_CANCELLED = 1e-14  # the rounding error of a variance, as a share of its terms
_REGULAR = 1e-6  # S is surely regular if no root is below this share of the largest variance
_NO_VARIANCE = 1e-7  # a combination of functions with less than this share of their standard errors has none


@dataclass(frozen=True, eq=False)
class Maximum:
    """The solver's answer, with β in the coordinates of the design. The ``held`` parameters were not free to move.

    At a limit it has the ``cone`` that leads there, the sums that are ``vanishing``, and the parts that are ``left``.
    """

    groups: Sequence[Samples]
    design: LinearDesign
    found: Constrained
    backend: str
    held: Array
    cone: Cone | None = None
    vanishing: Sequence[Array] | None = None
    left: Sequence[limit.Part] | None = None

    @cached_property
    def unit(self) -> float:
        return float(min(group.counts[group.counts > 0].min() for group in self.groups))

    @cached_property
    def raw(self) -> list[Array]:
        """N π."""
        return [pi * group.totals() for pi, group in zip(self.found.pi, self.groups)]

    @property
    def llf(self) -> float:
        return float(sum(special.xlogy(group.counts, pi).sum() for group, pi in zip(self.groups, self.found.pi)))

    @cached_property
    def fitted(self) -> list[Array]:
        """N π, with exact zeros on the boundary.

        A small count is no proof of that: the model may keep it positive, as at an extreme value of a predictor. Its
        leverage is then as small. On the boundary only the cells that vanish with it share the leverage.
        """
        fitted = [m.copy() for m in self._cleared] if self._doubtful else self._cleared
        for part in self._doubtful:
            m, least = self.raw[part.group][part.rows], self._least(part.group)[part.rows]
            kept = (m > least * self._leverages(part)) & ~self._gone(part.group)[part.rows]
            fitted[part.group][part.rows] = np.where(kept, m, fitted[part.group][part.rows])
        return fitted

    def _least(self, g: int) -> Array:
        """For each cell of a group, the count that stands for zero."""
        return np.asarray(np.minimum(_VANISHED * np.sqrt(self.unit * self.groups[g].totals()), _FAINT * self.unit))

    def _gone(self, g: int) -> Array:
        """The cells of the sums that vanish."""
        if self.vanishing is None or (A := limit.as_logs(self.groups[g]).A) is None:
            return np.zeros(self.raw[g].shape, dtype=bool)
        return np.asarray(self.vanishing[g] @ A > 0)

    @cached_property
    def _cleared(self) -> list[Array]:
        """N π, with zeros wherever an empty cell has so little that it may be on the boundary."""
        if self.vanishing is None and all(group.counts.all() for group in self.groups):
            return self.raw
        cleared = []
        for g, (group, m) in enumerate(zip(self.groups, self.raw)):
            faint = (group.counts == 0) & (m < self._least(g))
            if faint.any() and (A := limit.as_logs(group).A) is not None:
                faint &= m * (1 / np.maximum(m @ A.T, TINY) @ A) < _FAINT
            cleared.append(np.where(faint | self._gone(g), 0, m))
        return cleared

    @cached_property
    def _doubtful(self) -> list[limit.Part]:
        """The populations with such zeros, of each part in which these may leave S singular. Most do not."""
        found = []
        for part in self.parts if self._cleared is not self.raw else ():
            m = self._cleared[part.group][part.rows]
            if (some := ~m.all(axis=1)).any():
                S = solvers(self.backend).functions(part.samples._replace(counts=m[some]))[1]
                if not (np.isfinite(S).all() and np.linalg.eigvalsh(S).min() > _REGULAR * S.diagonal(0, 1, 2).max()):
                    found.append(part._replace(rows=part.rows[some]))
        return found

    def _leverages(self, part: limit.Part) -> Array:
        """The variance of each fitted count, over that count; where rounding leaves doubt, the most that it may be."""
        (T, roots, Vt), m = self._roots(part, self.raw), self.raw[part.group][part.rows]
        slopes = block_diagonal(Vt.mT @ (T / np.where(roots > 0, roots, np.inf)[:, :, None])) @ self.design_of(part)
        free = 1 - self.found.pi[part.group][part.rows] - np.sum(Vt**2, axis=1)
        doubt = _CANCELLED * (abs(slopes) @ np.sqrt(np.abs(self.found.cov.diagonal()))) ** 2
        return np.asarray(free * (free > _BOUND) + (np.abs(forms(slopes, self.found.cov)) + doubt).reshape(m.shape))

    @cached_property
    def rows(self) -> list[Any]:
        """The design of each group, with a row for every function."""
        X, ends = spelt(self.design), np.cumsum([0] + [len(group.counts) * group.q for group in self.groups])
        return [X[a:b].tocsr() if isinstance(X, Coded) else X[a:b] for a, b in pairwise(ends)]

    @cached_property
    def scale(self) -> Array:
        return np.asarray(np.max([as_array(abs(x).max(axis=0)) for x in self.rows], axis=0))

    @property
    def parts(self) -> Sequence[limit.Part]:
        if self.left is not None:
            return self.left
        return [limit.Part(g, np.arange(len(group.counts)), group, None) for g, group in enumerate(self.groups)]

    def design_of(self, part: limit.Part) -> Any:
        X = self.rows[part.group][places(part.rows, self.groups[part.group].q)]
        return X if part.mixing is None else mixed(part.mixing, X)

    def _roots(self, part: limit.Part, fitted: Sequence[Array]) -> tuple[Array, Array, Array]:
        """Each population's S as T⁻¹ diag(s²) T⁻ᵀ: T, s, and the direction of each root in the cells.

        A root that only cells fitted as zero could give is 0.
        """
        samples, m = part.samples, fitted[part.group][part.rows]
        N, total = self.groups[part.group].totals()[part.rows], samples._replace(counts=m).totals()
        H = solvers(self.backend).linearise(samples.steps, self.found.pi[part.group][part.rows])[1]
        H = np.nan_to_num(H) / N[:, None]  # in the counts
        size = np.sqrt(np.einsum("ifc,ic->if", H**2, np.where(m > 0, m, self.unit)))
        size[size == 0] = 1
        means = np.add.reduceat(
            H * (m / np.where(m > 0, total, 1))[:, None], np.cumsum([0, *samples.sizes[:-1]]), axis=2
        )
        B = (H - np.repeat(means, samples.sizes, axis=2)) * np.sqrt(m)[:, None] / size[:, :, None]
        U, roots, Vt = np.linalg.svd(B, full_matrices=False)
        roots[(roots < _NO_VARIANCE) & ~m.all(axis=1, keepdims=True)] = 0
        return U.transpose(0, 2, 1) / size[:, None], roots, Vt

    def _whiten(self, fitted: Sequence[Array]) -> tuple[Any, list[Any], Array]:
        """The design over √S, the rows that are pinned, and a typical error for each θ.

        A combination of functions without variance pins its row of the design, and constrains nothing else.
        """
        W, pinned, errors = [self.rows[0][:0]], [self.rows[0][:0]], [0.0]
        for part in self.parts:
            T, roots, _ = self._roots(part, fitted)
            lengths = np.linalg.norm(T, axis=2)
            X = mixed(T / np.where(roots > 0, roots, lengths)[:, :, None], self.design_of(part))
            W.append(X[roots.ravel() > 0])
            pinned.append(X[roots.ravel() == 0])
            errors += list(1 / lengths[roots == 0])
        return stacked(W), pinned, max(errors) / self.scale

    @cached_property
    def _whitened(self) -> tuple[Any, list[Any], Array]:
        return self._whiten(self.fitted)

    def trading(self) -> Array:
        """The directions in which θ moves, to first order, as empty cells trade probability and the others stay."""
        empty = [m * (group.counts == 0) for group, m in zip(self.groups, self.fitted)]
        if self.held.all() or all(np.count_nonzero(m, axis=1).max() < 2 for m in empty):
            return np.zeros((len(self.held), 0))
        return unmoved(self._whiten(empty)[1], self.scale, self.held)

    @cached_property
    def _varying(self) -> Any:
        """A basis for the θ that vary."""
        W, pinned, _ = self._whitened
        rest = unmoved(pinned, self.scale, self.held)
        return sparse.csr_array(rest) if sparse.issparse(W) else rest

    @cached_property
    def _cov(self) -> Array:
        if not self._singular:
            return self.found.cov
        W, rest = self._whitened[0], self._varying
        # The product of a sparse W and the basis would not be sparse.
        information = rest.T @ (W.T @ W) @ rest if sparse.issparse(W) else (W @ rest).T @ (W @ rest)
        return np.asarray(rest @ checked_inverse(as_array(information), self.backend) @ rest.T)

    @cached_property
    def _singular(self) -> bool:
        """Whether cells fitted as zero leave some combination of the functions without variance."""
        return any(not self._roots(part, self.fitted)[1].all() for part in self._doubtful)

    @property
    def df_resid(self) -> int:
        """The rank of the model's constraints on the cells fitted as positive."""
        if self._singular:
            return int(self._whitened[0].shape[0] - self._varying.shape[1])
        return sum(len(part.rows) * part.samples.q for part in self.parts) - int(np.sum(~self.held))

    def _with_splits(self) -> Cone | None:
        (group,), logs = self.groups, limit.as_logs(self.groups[0])
        none = np.zeros((len(group.counts), logs.K.shape[1]), dtype=bool)
        logs, sums = limit.with_splits(logs, group, none if self.vanishing is None else self.vanishing[0])
        if not sums[:, none.shape[1] :].any():
            return self.cone
        return limit.rising([logs], [sums], self.rows, self.scale, np.zeros_like(self.held))[0]

    def solution(self, splits: bool) -> Solution:
        """``splits`` says that the functions are the continuation logits of one variable."""
        cone, unpinned = self._with_splits() if splits else self.cone, self._whitened[2] if self._singular else None
        return Solution(
            self.found.beta, Sandwich(self._cov), cone=cone, unpinned=unpinned, progress=self.found.progress
        )

    def adjusted_residuals(self) -> list[Array]:
        """The residuals lie along V H', the directions in which the functions vary."""
        found = [np.zeros(m.shape) for m in self.fitted]
        if not (parts := self.parts):
            return found
        V, pearson = [], []
        for part in parts:
            _, roots, Vt = self._roots(part, self.fitted)
            m = self.fitted[part.group][part.rows]
            V.append(block_diagonal(Vt.transpose(0, 2, 1))[:, roots.ravel() > 0])
            pearson.append(np.divide(part.samples.counts - m, np.sqrt(m), out=np.zeros(m.shape), where=m > 0).ravel())
        whole = sparse.csr_array(sparse.block_diag(V))
        values = self._adjusted(whole, whole.T @ np.concatenate(pearson))
        for part, own in zip(parts, np.split(values, np.cumsum([len(z) for z in pearson])[:-1])):
            found[part.group][part.rows] = own.reshape(len(part.rows), -1)
        return [values * (m > 0) for values, m in zip(found, self.fitted)]

    def _adjusted(self, V: Any, z: Array) -> Array:
        W = self._whitened[0]

        def whitened() -> Whitened:
            return V, as_array(W @ self._varying), z

        if not sparse.issparse(W):
            return projected(*whitened(), _NO_VARIANCE) if self._singular else projected(*whitened())
        residual, total = V @ (z - W @ (self._cov @ (W.T @ z))), np.asarray((V**2).sum(axis=1))
        return adjusted(residual, total, forms(V @ W, self._cov), whitened, V.shape[0] * W.shape[1])
