"""The multiplicative part of an RC model: its parameters, their normalisation, and their derivatives."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate, product
from typing import Any

import numpy as np
import pandas as pd

from catfit._data.variables import Variable
from catfit._design.coding import CodedTerm
from catfit._design.rank import TINY
from catfit._lazy import cached_property
from catfit._limits import check_size
from catfit._models.loglinear.mult import Mult
from catfit._solvers.problems import Axes, Factors, Product
from catfit._types import Array

_SAME_SCORE = 1e-7  # two scores are tied if they differ by less than this much of the largest such difference
_VARIED = 1e-2  # scores that keep this share of their length when centred lose few digits by it
_NO_ASSOCIATION = 1e-6  # a product, or a difference of two φ, that moves no log count by more than this is zero


def margin(table: Array, axes: Axes) -> Array:
    """The sums over all other axes, with these in the given order."""
    if axes == tuple(range(table.ndim)):
        return table
    sums = table.sum(axis=tuple(j for j in range(table.ndim) if j not in axes))
    return np.asarray(sums.transpose([sorted(axes).index(axis) for axis in axes]))


@dataclass(frozen=True, eq=False)
class Scores:
    """Where each φ and each set of scores lies in the vector θ: all φ first.

    Every term is a sum over its dimensions of φ times a value from each of its sets. `weights`, `association`,
    `normalised` and `turned` also take stacks of θ and of tables.
    """

    axes: tuple[Variable, ...]
    terms: tuple[Mult, ...]
    shared: bool
    weighting: str

    @cached_property
    def phi(self) -> list[Array]:
        """For each term, positions in θ as layers × dimensions. A term without layers has one."""
        shapes = [(len(self.axes[term.axes[2]]) if term.layered else 1, term.rank) for term in self.terms]
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        return [np.arange(end - math.prod(shape), end).reshape(shape) for shape, end in zip(shapes, ends)]

    @property
    def strengths(self) -> int:
        return sum(phi.size for phi in self.phi)

    @cached_property
    def sets(self) -> list[list[Array]]:
        """For each term, the positions of each axis's scores as layers × dimensions × levels; or those of ψ.

        Scores that are common to the layers have one layer, and shared ones have the same positions.
        """
        known: dict[Any, Array] = {}
        sets, at = [], self.strengths
        for t, term in enumerate(self.terms):
            copies = len(self.phi[t]) if term.kind == "by" else 1
            shapes: dict[Any, Axes] = {
                axis if self.shared else (t, axis): (copies, term.rank, len(self.axes[axis])) for axis in term.scored
            } or {(t,): tuple(len(self.axes[axis]) for axis in term.axes[:2])}
            for key, shape in shapes.items():
                if key not in known:
                    check_size("parameters", at + math.prod(shape), "the scores are {} parameters")
                    known[key], at = at + np.arange(math.prod(shape)).reshape(shape), at + math.prod(shape)
            sets.append([known[key] for key in shapes])
        return sets

    @cached_property
    def size(self) -> int:
        return 1 + max(int(places.max()) for sets in self.sets for places in sets)

    @property
    def layered(self) -> bool:
        return any(term.layered for term in self.terms)

    @cached_property
    def pairs(self) -> list[Product] | None:
        """The products, if all are of the form φ μ_i ν_j."""
        if any(term.kind != "pair" for term in self.terms):
            return None
        return [
            Product(term.axes[0], term.axes[1], int(phi[0, k]), int(mu[0, k, 0]), int(nu[0, k, 0]))
            for term, phi, (mu, nu) in zip(self.terms, self.phi, self.sets)
            for k in range(term.rank)
        ]

    @cached_property
    def products(self) -> list[Factors]:
        found = []
        for term, phi, sets in zip(self.terms, self.phi, self.sets):
            layer = term.axes[2:] * term.layered
            for k in range(term.rank):
                scores = [
                    self.spread(x[:, k], *layer, axis) if term.kind == "by" else self.spread(x[0, k], axis)
                    for axis, x in zip(term.scored, sets)
                ]
                found.append((self.spread(phi[:, k], *layer), *(scores or [self.spread(sets[0], *term.axes[:2])])))
        return found

    @cached_property
    def names(self) -> list[str]:
        names = np.empty(self.size, dtype=object)
        for term, phi, sets in zip(self.terms, self.phi, self.sets):
            layers = [f"[{level}]" for level in self.axes[term.axes[2]].labels] if term.layered else [""]
            suffixes = [f"@{k + 1}" * (term.rank > 1) for k in range(term.rank)]
            names[phi.ravel()] = [term.label + layer + suffix for layer in layers for suffix in suffixes]
            stems = [f"{term.label}{layer}:" * (not self.shared) for layer in (layers if term.kind == "by" else [""])]
            for axis, places in zip(term.scored, sets):
                v = self.axes[axis]
                names[places.ravel()] = [
                    f"{s}score({v.name})[{x}]{k}" for s, k, x in product(stems, suffixes, v.labels)
                ]
            if not term.scored:
                levels = ([f"{self.axes[j].name}[{level}]" for level in self.axes[j].labels] for j in term.axes[:2])
                names[sets[0].ravel()] = [":".join((term.label, *cell)) for cell in product(*levels)]
        return list(names)

    @cached_property
    def blocks(self) -> list[tuple[CodedTerm, str]]:
        """As `Parameters` has them: each is a term of its own."""
        return [(CodedTerm(name, ()), "") for name in self.names]

    @cached_property
    def labels(self) -> dict[tuple[Mult, int], pd.DataFrame]:
        """For each term and axis, a row for each score: its layer and its dimension, if several, and its level."""
        return {(term, axis): self._labels(term, axis) for term in self.terms for axis in term.scored}

    def _labels(self, term: Mult, axis: int) -> pd.DataFrame:
        variables = [self.axes[j] for j in (*term.axes[2:] * (term.kind == "by"), axis)]
        columns: list[tuple[str, Sequence[Any]]] = [(v.name, v.levels) for v in variables]
        if term.rank > 1:
            name = "dimension"
            while name in dict(columns):
                name += "_"
            columns.insert(-1, (name, range(1, term.rank + 1)))
        return pd.DataFrame(dict(zip(dict(columns), map(list, zip(*product(*dict(columns).values()))))))

    def weights(self, axis: int, table: Array) -> Array:
        r = len(self.axes[axis])
        if self.weighting == "marginal":
            sums = table.sum(axis=tuple(j - len(self.axes) for j in range(len(self.axes)) if j != axis))
            return np.asarray(sums / sums.sum(axis=-1, keepdims=True))
        return np.full(r, 1.0 if self.weighting == "unit" else 1 / r)

    def spread(self, values: Array, *axes: int) -> Array:
        """Values on some axes, shaped to broadcast against the table."""
        values = values.transpose(np.argsort(axes)) if len(axes) > 1 else values
        return values.reshape([len(v) if j in axes else 1 for j, v in enumerate(self.axes)])

    def association(self, theta: Array) -> Array:
        """The sum of the products, broadcastable against the table."""
        return np.asarray(sum(math.prod(theta[..., x] for x in factors) for factors in self.products))

    def filled(self, theta: Array, blank: Array) -> Array:
        """With values for the parameters that act on nothing, such that the rules for signs pass them over."""
        if not blank.any():
            return theta
        theta = np.where(blank, 0, theta)
        for term, sets in zip(self.terms, self.sets):
            for places in sets[: len(term.scored)]:
                first = np.take_along_axis(places, np.argmin(blank[places], axis=2)[..., None], axis=2)
                theta[places] = np.where(blank[places], theta[first], theta[places])
        return theta

    def normalised(self, theta: Array, m: Array) -> Array:
        """Centred, orthonormal scores whose last level is above their first; centred ψ, whose largest φ is 1.

        Without sharing, φ (or its sum over the layers) is positive, so the last set cannot obey the rule for signs.
        """
        theta, out = theta.copy(), np.empty(theta.shape)
        pairs = {term.interaction: phi for term, phi in zip(self.terms, self.phi) if self.shared}
        for term, phi, sets in zip(self.terms, self.phi, self.sets):
            for axis, places in zip(term.axes, sets if term.kind == "triple" else ()):
                if (others := tuple(j for j in term.interaction if j != axis)) in pairs:  # it takes up the mean
                    mean = _mean(theta[..., places[0]], self.weights(axis, m))
                    theta[..., pairs[others]] += theta[..., phi] * mean
        for term, phi, sets in zip(self.terms, self.phi, self.sets):
            weights = [self.weights(axis, m) for axis in term.scored or term.axes[:2]]
            if term.kind == "unidiff":
                psi, own = theta[..., sets[0]], theta[..., phi]
                largest = np.take_along_axis(own, np.abs(own).argmax(axis=-2, keepdims=True), axis=-2)
                largest[largest == 0] = 1
                psi = psi - _mean(psi.mT, weights[0]).mT
                out[..., phi], out[..., sets[0]] = own / largest, (psi - _mean(psi, weights[1])) * largest
                continue
            for layer in range(len(sets[0])):
                own = phi[[layer]] if term.kind == "by" else phi
                strengths, scores = _orthonormal(theta[..., own], [theta[..., x[layer]] for x in sets], weights)
                signs = [_rising(x) for x in scores]
                if not self.shared:
                    signs[-1] = _positive(strengths) * math.prod(signs[:-1])
                out[..., own] = strengths * reduce(np.multiply, signs)[..., None, :]
                for places, x, sign in zip(sets, scores, signs):
                    out[..., places[layer]] = x * sign[..., None]
        return out

    def settled(self, theta: Array) -> tuple[Array, Array, Array]:
        """θ with each vanishing φ made 0; which parameters that leaves idle; and which scores are not determined."""
        theta, (acting, tied) = theta.copy(), np.zeros((2, self.size), dtype=bool)
        for term, phi, sets in zip(self.terms, self.phi, self.sets):
            sets = sets if term.scored else [sets[0].reshape(1, 1, -1)]
            reach = math.prod(np.abs(theta[places]).max(axis=(1, 2), keepdims=True) for places in sets)
            theta[phi] *= np.abs(theta[phi]) * np.reshape(reach, (-1, 1)) > _NO_ASSOCIATION
            live = theta[phi] != 0 if term.kind == "by" else theta[phi].any(axis=0, keepdims=True)
            acting[phi] = live
            close = np.abs(theta[phi][:, None] - theta[phi][..., None]) * reach < _NO_ASSOCIATION
            for places in sets:
                acting[places[live]] = True
                tied[places[close[: len(places)].sum(axis=2) > 1]] = True
        if self.shared and self.pairs is None:  # the pairs' φ move with the centre of the triple, so none can be held
            for phi, sets in zip(self.phi, self.sets):
                acting[phi] = all(acting[places].all() for places in sets)
        unknown = ~acting | tied
        unknown[: self.strengths] = False
        return theta, ~acting, unknown

    def reported(self, theta: Array, blank: Array) -> tuple[Array, Array | None]:
        """θ with the φ of `unidiff` relative to the first layer that is not blank; and the Jacobian, if any."""
        values, J = theta.copy(), None
        for term, phi, sets in zip(self.terms, self.phi, self.sets):
            if term.kind == "unidiff":
                J = np.eye(self.size) if J is None else J
                phi, psi = phi.ravel(), sets[0].ravel()
                first = phi[np.argmin(blank[phi])]
                unit, sign = theta[first], 1 if theta[first] else _positive(theta[phi, None])[0]
                values[psi], J[psi, psi], J[psi, first] = sign * unit * theta[psi] + 0.0, unit, theta[psi]
                if unit:
                    values[phi], J[phi, phi], J[phi, first] = theta[phi] / unit, 1 / unit, -theta[phi] / unit**2
                else:
                    values[phi] = np.where(theta[phi] == 0, np.nan, np.copysign(np.inf, sign * theta[phi]))
                values[first], J[first] = 1, 0
        return values, J

    def turned(self, theta: Array, towards: Array) -> Array:
        """θ with the signs of its sets chosen to agree with other values, as far as the rule for φ allows."""
        signs, agreement = np.ones(theta.shape), np.nan_to_num(theta * towards)
        for term, phi, sets in zip(self.terms, self.phi, self.sets):
            if term.scored:
                sums = np.array([agreement[..., places].sum(axis=-1) for places in sets])
                own = np.copysign(1, sums)
                if not self.shared and term.kind != "scale":  # φ stays positive, so the set that agrees least yields
                    least = np.equal.outer(np.arange(len(sets)), np.abs(sums).argmin(axis=0))
                    own = np.where(least, own * own.prod(axis=0), own)
                signs[..., phi] = own.prod(axis=0)
                for places, sign in zip(sets, own):
                    signs[..., places] = sign[..., None]
        return np.asarray(theta * signs)

    def restrictions(self, theta: Array) -> Iterator[tuple[int, Array, Array, Array]]:
        """Each restriction Σ w g = constant along an axis: the axis, g, the places that g has, and its slopes there.

        The last two are arrays of factors × levels. One restriction on each ψ follows from the others.
        """
        seen = set()
        for term, sets in zip(self.terms, self.sets):
            lines = zip(term.scored, sets) if term.scored else zip(term.axes, (sets[0].T[:, None], sets[0][:, None]))
            for axis, places in lines:
                if (axis, places.flat[0]) in seen:
                    continue
                seen.add((axis, places.flat[0]))
                for dimensions in places:
                    for k, place in enumerate(dimensions):
                        yield axis, theta[place], place[None], np.ones((1, len(place)))
                        for other in dimensions[: k + 1] if term.scored else ():
                            both = np.array([place, other])
                            yield axis, theta[place] * theta[other], both, theta[both[::-1]]

    def anchors(self, theta: Array) -> list[int]:
        """The places of the φ that fix the scale of a ψ."""
        return [phi.flat[np.abs(theta[phi]).argmax()] for term, phi in zip(self.terms, self.phi) if not term.scored]

    @cached_property
    def free(self) -> int:
        """How many parameters the restrictions leave."""
        return self.size - sum(1 for _ in self.restrictions(np.zeros(self.size)))  # an anchor for each spare one

    def jacobian(self, theta: Array) -> tuple[list[Axes], list[Array], Array]:
        """The derivatives of each product as a term on its axes, and the place in θ of all their columns."""
        axes, matrices = [], []
        terms = (term for term in self.terms for _ in range(term.rank))
        for term, factors in zip(terms, self.products):
            shape, ends = np.broadcast(*factors).shape, list(accumulate(x.size for x in factors))
            check_size("entries", math.prod(shape) * ends[-1], "the derivatives of the scores have {} entries")
            block, cells = np.zeros((math.prod(shape), ends[-1])), np.arange(math.prod(shape)).reshape(shape)
            for index, end in zip(factors, ends):
                columns = np.arange(end - index.size, end).reshape(index.shape)
                block[cells, columns] = math.prod(theta[other] for other in factors if other is not index)
            axes.append(tuple(sorted(term.axes)))
            matrices.append(block)
        return axes, matrices, np.concatenate([index.ravel() for factors in self.products for index in factors])


def _mean(rows: Array, weights: Array) -> Array:
    """Of each row, as a column."""
    return np.asarray(rows @ (weights / weights.sum(axis=-1, keepdims=True))[..., None])


def _orthonormal(phi: Array, sets: Sequence[Array], weights: Sequence[Array]) -> tuple[Array, list[Array]]:
    """φ, as layers × dimensions, and scores, as dimensions × levels, with the same interaction."""
    bases, R = [], []
    for x, w in zip(sets, weights):
        # Centred bases keep the scores centred even where φ is zero.
        root, centred = np.sqrt(w)[..., None, :], x - _mean(x, w)
        if x.shape[-2] == 1 and root.all():  # one set of scores that are far from constant need only be scaled
            length = np.sqrt(centred**2 @ w[..., None])
            if (length > _VARIED * np.sqrt(x**2 @ w[..., None])).all():
                bases.append(centred / length)
                R.append(length)
                continue
        q, r = np.linalg.qr((np.concatenate([np.ones_like(x[..., :1, :]), centred], axis=-2) * root).mT)
        bases.append(q[..., 1:].mT / np.maximum(root, TINY))
        R.append(r[..., 1:, 1:])
    if phi.shape[-1] == 1:
        return phi * math.prod(R), bases
    U, sizes, Vt = np.linalg.svd(R[0] * phi @ R[1].mT)
    return sizes[..., None, :], [U.mT @ bases[0], Vt @ bases[1]]


def _first_sign(rows: Array) -> Array:
    """For each row, the sign of its first entry that is more than rounding error."""
    decisive = np.abs(rows) > _SAME_SCORE * np.abs(rows).max(axis=-1, keepdims=True)
    first = np.arange(rows.shape[-1]) == decisive.argmax(axis=-1, keepdims=True)
    return np.where((first & (rows < 0)).any(axis=-1), -1.0, 1.0)


def _rising(scores: Array) -> Array:
    """For each row, the sign that puts its last score above its first; on a tie, the last that differs."""
    return _first_sign(scores[..., ::-1] - scores[..., :1])


def _positive(phi: Array) -> Array:
    """For each dimension, the sign that makes the sum over the layers positive; on a tie, the first layer's φ."""
    return _first_sign(np.concatenate([phi.sum(axis=-2, keepdims=True), phi], axis=-2).mT)
