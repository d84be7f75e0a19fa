"""The cell fit of Koch, Imrey and Reinfurt (1971, section 2.1), one population at a time.

Each sample's proportions but its last are sums of the joint probabilities but theirs: a linear model.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from catfit._data.populations import Populations, adjusted
from catfit._data.variables import Variable
from catfit._design.margins import require_levels
from catfit._errors import CatfitError
from catfit._limits import check_size
from catfit._solvers import solvers
from catfit._solvers.problems import EXACT, Control, Degenerate, LinearDesign, Progress, Samples, Step
from catfit._types import Array

_VANISHED = 1e-4  # an empty cell fitted below this share of the smallest count is on the boundary
_UNIDENTIFIED = 1e-11  # a pivot of the information below this share of its diagonal entry is none


class Joint(NamedTuple):
    """Populations × cells, each population's covariance, the residual chi-square, and the worst progress."""

    pi: Array
    cov: Array
    chi2: float
    progress: Progress


class _Problem(NamedTuple):
    population: int
    places: list[tuple[int, int]]  # the stratum and row of each sample
    groups: list[Samples]
    A: Array  # the cells of all samples × joint cells
    design: LinearDesign


def incidence(variables: Sequence[Variable], observed: Sequence[Variable]) -> Array:
    """Which joint cells make up each cell of the observed variables."""
    A: Array = np.ones((1, 1))
    for v in variables:
        A = np.kron(A, np.eye(len(v)) if v in observed else np.ones((1, len(v))))
    return A


def _all_but_last(counts: Array) -> Samples:
    r = counts.shape[1]
    return Samples(counts, (r,), (Step("linear", np.eye(r - 1, r)),), r - 1)


def _from_complete(samples: Populations, zeros: Any, backend: str) -> tuple[Array, Array]:
    """The observed proportions of the complete samples, which every population must have."""
    require_levels(samples.variables)
    first, cells = samples.strata[0], math.prod(map(len, samples.variables))
    check_size("entries", samples.keys.size * cells**2, "the covariances of the cell probabilities have {} entries")
    members = first.members if first.variables == samples.variables else first.members[:0]
    if len(members) < samples.keys.size:
        lacking = int(np.setdiff1d(np.arange(samples.keys.size), members)[0])
        place = f" in population {samples.keys.describe(lacking)}" if samples.keys.columns else ""
        raise CatfitError(
            f"no subject{place} has all responses, so the patterns do not identify the joint table. Name fewer "
            'responses, or model the margins with wls or ml and missing="available".'
        )
    return solvers(backend).functions(Samples(adjusted(first.counts, zeros), (cells,), (), cells))


def _problems(samples: Populations, zeros: Any) -> Iterator[_Problem]:
    """The populations that have incomplete samples too."""
    matrices = [incidence(samples.variables, stratum.variables) for stratum in samples.strata]
    places: dict[int, list[tuple[int, int]]] = {}
    for s, stratum in enumerate(samples.strata[1:], 1):
        for row, population in enumerate(stratum.members.tolist()):
            places.setdefault(population, [(0, population)]).append((s, row))
    for population, own in places.items():
        groups = [_all_but_last(adjusted(samples.strata[s].counts[[row]], zeros)) for s, row in own]
        X = np.vstack([matrices[s][:-1, :-1] for s, _ in own])
        yield _Problem(population, own, groups, np.vstack([matrices[s] for s, _ in own]), LinearDesign(X, 1))


def _complete(size: int) -> Array:
    """From all but the last of some probabilities to the changes in all."""
    return np.vstack([np.eye(size - 1), -np.ones(size - 1)])


def joint_by_wls(samples: Populations, zeros: Any, backend: str) -> Joint:
    pi, cov = _from_complete(samples, zeros, backend)
    chi2, L = 0.0, _complete(pi.shape[1])
    for problem in _problems(samples, zeros):
        try:
            linear = solvers(backend).wls(problem.groups, problem.design)
        except Degenerate as error:
            place = problem.places[error.group]
            raise CatfitError(
                f"S is singular in {samples.describe(*place)}, which has no subjects in {samples.empty_cells(*place)}. "
                'Use proportions(method="ml"), or fill the empty cells with zeros="berkson" or zeros=0.5.'
            ) from None
        pi[problem.population], cov[problem.population] = (
            np.append(linear.beta, 1 - linear.beta.sum()),
            L @ linear.cov @ L.T,
        )
        chi2 += linear.chi2
    return Joint(pi, cov, chi2, EXACT)


def joint_by_ml(samples: Populations, zeros: Any, stop: Control, backend: str) -> Joint:
    pi, cov = _from_complete(samples, zeros, backend)
    ends = [EXACT]
    for problem in _problems(samples, zeros):
        solution = solvers(backend).constrained(problem.groups, problem.design, stop)
        n = np.concatenate([group.counts[0] for group in problem.groups])
        p = solution.pi[0][0]
        p = np.where((n[: len(p)] == 0) & (p * n.sum() < _VANISHED * n[n > 0].min()), 0, p)  # on the boundary
        pi[problem.population] = p / p.sum()
        cov[problem.population] = _observed_covariance(samples, problem, n, p / p.sum(), backend)
        ends.append(solution.progress)
    return Joint(pi, cov, np.nan, max(ends, key=lambda end: (not end.converged, end.n_iter)))


def _observed_covariance(samples: Populations, problem: _Problem, n: Array, p: Array, backend: str) -> Array:
    """The inverse of Σ n a a' / (a'π)², on the cells that are not fitted as zero."""
    free = np.flatnonzero(p)[np.argsort(p[p > 0])]  # the largest is the one to eliminate
    L = np.eye(len(p))[:, free] @ _complete(len(free))
    slopes = (problem.A[n > 0] @ L) * (np.sqrt(n[n > 0]) / (problem.A[n > 0] @ p))[:, None]
    inverse, kept = solvers(backend).invert(slopes.T @ slopes, _UNIDENTIFIED)
    if not kept.all():
        raise CatfitError(
            f"the patterns do not identify the joint table: {samples.describe(*problem.places[0])} has no subjects in "
            f"{samples.empty_cells(*problem.places[0])}, and nothing tells how to divide the partly classified ones "
            "among these. Merge levels, or model the margins."
        )
    return np.asarray(L @ inverse @ L.T)
