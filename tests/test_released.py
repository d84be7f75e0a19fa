"""A call that gave a right answer in a release keeps giving it. See data/README.md."""

import gzip
import json
from itertools import zip_longest

import numpy as np
import pytest
from released_calls import CASES, RECORD, answers

RELEASED = json.loads(gzip.decompress(RECORD.read_bytes()))
TOLERANCE = 1e-7  # relative to each number, plus the same share of the answer's largest number if that is below 1
NOISE = 1e-9  # what an answer that is zero throughout may show


def difference(found, released):
    """The first thing in which two answers differ, or None."""
    for a, b in zip_longest(found["labels"], released["labels"]):
        if a != b:
            return f"{a!r}, released as {b!r}"
    a, b = np.array(found["numbers"], dtype=float), np.array(released["numbers"], dtype=float)
    if a.size != b.size:
        return f"{a.size} numbers, released with {b.size}"
    scale = min(1, np.abs(b[np.isfinite(b)]).max(initial=0))
    wrong = np.flatnonzero(~np.isclose(a, b, TOLERANCE, max(TOLERANCE * scale, NOISE), equal_nan=True))
    return f"number {wrong[0]} is {a[wrong[0]]:.10g}, released as {b[wrong[0]]:.10g}" if wrong.size else None


def test_every_call_is_recorded():
    assert list(RELEASED) == list(CASES)


@pytest.mark.parametrize("name", CASES)
def test_the_released_answers(name, backend):
    found, released = answers(name, backend), RELEASED[name]
    assert list(found) == list(released)
    differences = [f"{key}: {how}" for key in released if (how := difference(found[key], released[key]))]
    assert not differences, "\n".join(differences)
