"""The search for the maximum of `ml`: a plain fit, and then the limit to which its fading sums point."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from catfit._errors import CatfitError
from catfit._inference.cone import Cone
from catfit._models.functions import limit
from catfit._models.functions.maximum import Maximum
from catfit._solvers import solvers
from catfit._solvers.matrices import places
from catfit._solvers.problems import EXACT, Constrained, Control, LinearDesign, Restriction, Samples
from catfit._types import Array

_CRUSHED = 1e-12  # an observed cell fitted below this share of its count has been given up
_MISS, _ROUNDING = 1e-3, 1e-9  # F = Xβ must hold to this many standard errors, or to this share of F
_PATIENCE = 100  # iterations after which a fit that misses its model has had every chance
_AS_LIKELY = 1e-8  # log-likelihoods that differ by less than this share of themselves and one subject are equal


def maximise(
    groups: Sequence[Samples], design: LinearDesign, stop: Control, backend: str, fixed: Array | None = None
) -> Maximum:
    """The parameters keep their values in ``fixed``, unless those are NaN."""
    restriction = None if fixed is None else Restriction(fixed, [None] * len(groups))
    found = solvers(backend).constrained(groups, design, stop, restriction)
    held = np.zeros(len(found.beta), dtype=bool) if fixed is None else ~np.isnan(fixed)
    first = Maximum(groups, design, found, backend, held)
    if not all(group.counts.all() for group in groups) and (fit := _limit(first, stop)) is not None:
        return fit
    return _feasible(first, stop)


def _limit(first: Maximum, stop: Control) -> Maximum | None:
    """The fit in which some sums vanish, if it is as likely as one that may give them any probability.

    Other functions can draw probability into a sum that is free to vanish. It is then no candidate any more.
    """
    groups, logs = first.groups, [limit.as_logs(group) for group in first.groups]

    def fading(fit: Maximum) -> list[Array]:
        settled = fit.found.progress.converged
        return [limit.fading(*each, first.unit, settled, first.backend) for each in zip(logs, groups, fit.raw)]

    def as_likely(fit: Maximum | None, other: Maximum) -> bool:
        return fit is not None and fit.llf > other.llf - _AS_LIKELY * (first.unit - other.llf)

    candidates = fading(first)
    while any(map(np.any, candidates)):
        cone, vanishing = limit.rising(logs, candidates, first.rows, first.scale, first.held)
        if not any(map(np.any, vanishing)):
            break
        fit, parts = None, partial(limit.remaining, logs, groups, vanishing)
        with suppress(CatfitError):
            emptied = _at_limit(first, cone, vanishing, list(parts(True)), stop)
            fit = emptied if _within(vanishing, fading(emptied)) else None
        if first.found.progress.converged and as_likely(fit, first):
            return fit
        free = _at_limit(first, cone, vanishing, list(parts(False)), stop)
        if as_likely(fit, free):
            return fit
        candidates = [a & b for a, b in zip(vanishing, fading(free))]
        if _within(vanishing, candidates):
            return free
    return None


def _within(some: Sequence[Array], others: Sequence[Array]) -> bool:
    return all(np.all(b[a]) for a, b in zip(some, others))


def _at_limit(
    first: Maximum, cone: Cone | None, vanishing: Sequence[Array], parts: Sequence[limit.Part], stop: Control
) -> Maximum:
    held = first.held | (cone is not None and cone.pivots())
    beta, pi = np.where(first.held, first.found.beta, 0), [group.counts / group.totals() for group in first.groups]
    if parts:
        (Z, copies), sizes = first.design, [len(group.counts) * group.q for group in first.groups]
        rows = [(sum(sizes[: p.group]) + places(p.rows, first.groups[p.group].q))[::copies] // copies for p in parts]
        restriction = Restriction(np.where(held, beta, np.nan), [part.mixing for part in parts])
        design = LinearDesign(Z[np.concatenate(rows)], copies)
        found = solvers(first.backend).constrained([part.samples for part in parts], design, stop, restriction)
    else:
        found = Constrained([], beta, np.zeros((len(beta), len(beta))), EXACT)
    for part, own in zip(parts, found.pi):
        pi[part.group][part.rows] = own
    fit = replace(first, found=found._replace(pi=pi), held=held, cone=cone, vanishing=vanishing, left=parts)
    return _feasible(fit, stop)


def _feasible(fit: Maximum, stop: Control) -> Maximum:
    """Refuse if the iteration had every chance and still does not satisfy the model."""
    (Z, copies), progress = fit.design, fit.found.progress
    if not progress.converged and progress.n_iter == stop.max_iter < _PATIENCE:
        return fit
    ends = np.cumsum([len(group.counts) * group.q for group in fit.groups])
    modelled = np.split((Z @ fit.found.beta.reshape(copies, -1).T).ravel(), ends[:-1])
    for g, rows, samples, mixing in fit.parts:
        m, values = fit.raw[g][rows], modelled[g].reshape(len(fit.raw[g]), -1)[rows]
        F, S = solvers(fit.backend).functions(samples._replace(counts=m))
        miss = np.abs(F - (values if mixing is None else values @ mixing.T))
        met = miss <= _MISS * np.sqrt(np.abs(S.diagonal(0, 1, 2))) + _ROUNDING * (1 + np.abs(F))
        if (m < _CRUSHED * samples.counts).any() or not met.all():
            raise CatfitError(
                "no probabilities were found that satisfy the model and give every observed cell a positive one. "
                "Check that the response functions can take the values that the model asks of them."
            )
    return fit
