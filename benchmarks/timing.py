"""Time and peak memory of one call."""

import time
import tracemalloc
from typing import NamedTuple

import numpy as np

LONG = 10  # seconds; a call that takes longer is run once


class Measured(NamedTuple):
    answer: np.ndarray
    seconds: float
    megabytes: float


def measure(call, *arguments):
    """The best time of 2 to 15 runs, as fit into 2 seconds, and the peak that Python and NumPy allocate in one more."""
    time.sleep(0.3)  # the threads of the last call's BLAS or OpenMP spin for a while
    times = []
    while len(times) < 2 or (sum(times) < 2 and len(times) < 15):
        start = time.perf_counter()
        answer = call(*arguments)
        times.append(time.perf_counter() - start)
        if times[0] > LONG:
            return Measured(answer, times[0], np.nan)
    tracemalloc.start()
    call(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return Measured(answer, min(times), peak / 1e6)


def in_turns(first, second):
    """Of three rounds of two measurements, the one with the middle ratio. A shared machine's pace drifts."""
    rounds = [(first(), second())]
    if rounds[0][1].seconds > LONG:
        return rounds[0]
    rounds += [(first(), second()) for _ in range(2)]
    return sorted(rounds, key=lambda pair: pair[1].seconds / pair[0].seconds)[1]
