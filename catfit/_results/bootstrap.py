"""The parametric bootstrap."""

import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from catfit._data.populations import Populations
from catfit._errors import CatfitError, fraction, quietly, warn, whole_number
from catfit._types import Array

_BATCH = 1 << 17  # cells drawn at a time


class Simulator(NamedTuple):
    """How a model draws a stack of data sets, and gets each one's parameters and statistic (NaN if it fails)."""

    cells: int
    draw: Callable[[np.random.Generator, int], Array]
    fit: Callable[[Array], tuple[Array, Array]]
    batch: int = 20  # data sets at a time, at most


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """The outcome of `Fit.bootstrap`."""

    _parameters: Array
    _statistics: Array
    _observed: float
    _estimate: pd.Series

    @property
    def replicates(self) -> pd.DataFrame:
        """The parameters, a row for each replicate. One that failed or has no finite estimate holds NaN."""
        return pd.DataFrame(self._parameters, columns=self._estimate.index.copy(), copy=True)

    @property
    def statistics(self) -> pd.Series:
        """The goodness-of-fit statistic of each replicate; NaN where it failed."""
        return pd.Series(self._statistics, name="statistic", copy=True)

    @property
    def n_failed(self) -> int:
        """How many replicates were refused or did not converge."""
        return int(np.isnan(self._statistics).sum())

    @property
    def pvalue(self) -> float:
        """(1 + the replicates that fit at least as badly as the data) / (1 + those that did not fail)."""
        worse = np.sum(self._statistics >= self._observed * (1 - 1e-8) - 1e-8)
        return float((1 + worse) / (1 + len(self._statistics) - self.n_failed))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals, with a warning if some replicates that did not fail have no finite estimate.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Columns ``lower`` and ``upper``.
        """
        tail = fraction("alpha", alpha) / 2
        finite = self.replicates.replace([np.inf, -np.inf], np.nan)
        lost = int(finite.loc[:, np.isfinite(self._estimate.to_numpy())].isna().any(axis=1).sum()) - self.n_failed
        if lost > 0:
            warn(f"{lost} replicates lack a finite estimate and are left out, so these intervals are too narrow.")
        return finite.quantile([tail, 1 - tail]).T.set_axis(["lower", "upper"], axis=1)

    def __repr__(self) -> str:
        return f"Bootstrap of {len(self._statistics):,} replicates ({self.n_failed:,} failed): p = {self.pvalue:.4g}"


def sizes_to_draw(totals: Any) -> Array:
    sizes = np.rint(totals)
    if not np.allclose(totals, sizes, rtol=1e-12, atol=1e-6) or np.max(sizes) > 2**62:
        raise CatfitError(
            "the bootstrap draws whole subjects, but a sample size is not a whole number. Round the counts."
        )
    return np.asarray(sizes, dtype=np.int64)


def multinomial_simulator(samples: Populations, fitted: Array, fit: Any) -> Simulator:
    """Draws of all samples from their fitted counts, each flat in the users' order."""
    sizes = [sizes_to_draw(stratum.counts.sum(axis=1)) for stratum in samples.strata]
    shares = [m / m.sum(axis=1, keepdims=True) for m in samples.split(fitted)]

    def draw(rng: np.random.Generator, size: int) -> Array:
        blocks = [rng.multinomial(n, p, (size, len(n))).reshape(size, -1) for n, p in zip(sizes, shares)]
        return np.concatenate(blocks, axis=1, dtype=float)[:, samples.order()]

    return Simulator(fitted.size, draw, fit)


def simulate(
    simulator: Simulator, observed: float, estimate: pd.Series, n: int, seed: Any, progress: bool, threads: int
) -> Bootstrap:
    n = whole_number("n", n)
    try:
        rng = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise CatfitError(f"seed must be a non-negative whole number or a NumPy Generator, not {seed!r}.") from None
    # The batches do not depend on `progress`, so neither do the draws.
    batch = max(1, min(_BATCH // simulator.cells, simulator.batch))
    sizes, parts = [min(batch, n - done) for done in range(0, n, batch)], []
    with quietly():
        for stack in _stacks(partial(simulator.draw, rng), sizes, threads):
            parts.append(simulator.fit(stack))
            if progress:
                _show(min(len(parts) * batch, n), n)
    parameters, statistics = map(np.concatenate, zip(*parts))
    result = Bootstrap(parameters, statistics, observed, estimate)
    if result.n_failed == n:
        raise CatfitError(
            f"all {n} replicates failed: the data are too sparse for this model. Merge levels or simplify it."
        )
    if result.n_failed:
        warn(
            f"{result.n_failed} of {n} replicates failed, most likely on empty cells, and are left out of the p-value."
        )
    return result


def _stacks(draw: Callable[[int], Array], sizes: list[int], threads: int) -> Iterator[Array]:
    """The draws, in order. Drawing costs as much as a compiled fit, so a spare thread keeps one batch ahead."""
    if threads < 2 or len(sizes) < 2:
        yield from map(draw, sizes)
        return
    with ThreadPoolExecutor(1) as pool:
        ahead = pool.submit(draw, sizes[0])
        for size in sizes[1:]:
            current, ahead = ahead, pool.submit(draw, size)
            yield current.result()
        yield ahead.result()


def _show(done: int, n: int) -> None:
    bar = "#" * (30 * done // n)
    print(f"\rbootstrap [{bar:<30}] {done:,}/{n:,}", end="\n" if done == n else "", file=sys.stderr, flush=True)
