"""Time and peak memory of one call."""

import time
import tracemalloc
from typing import NamedTuple

import numpy as np


class Measured(NamedTuple):
    answer: np.ndarray
    seconds: float
    megabytes: float


def measure(call, *arguments, budget=2.0):
    """The best time of the runs that fit the budget, and the peak that Python and NumPy allocate in one more."""
    time.sleep(0.3)  # the threads of the last call's BLAS or OpenMP spin for a while
    times = []
    while not times or (sum(times) < budget and len(times) < 15):
        start = time.perf_counter()
        answer = call(*arguments)
        times.append(time.perf_counter() - start)
    tracemalloc.start()
    call(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return Measured(answer, min(times), peak / 1e6)
