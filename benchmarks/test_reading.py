"""A million rows of CSV through `read`, beside `pandas.read_csv`. Run as a script, it prints their CPU times."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import catfit as cf

READERS = {"catfit": cf.read, "pandas": pd.read_csv}
KINDS = {
    "levels": ["arm", "outcome", "age"],
    "measurements": ["id", "arm", "outcome", "age", "weight"],
    "identifiers": ["code", "arm", "outcome", "age", "weight", "visits"],
}


def write_subjects(path, kind, size):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "id": np.arange(size),
            "code": [f"R_{j:07d}" for j in range(size)] if "code" in KINDS[kind] else "",
            "arm": rng.choice(["drug", "placebo"], size),
            "outcome": rng.choice(["worse", "the same", "better"], size),
            "age": rng.integers(18, 90, size),
            "weight": rng.normal(75, 12, size).round(6),
            "visits": pd.Series(rng.poisson(3, size), dtype="Int64").mask(rng.random(size) < 0.05),
        }
    )
    frame[KINDS[kind]].to_csv(path, index=False)
    return path


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("kind", KINDS)
def test_csv(kind, reader, benchmark, shrink, tmp_path):
    size = shrink(1_000_000, 2_000)
    path = write_subjects(tmp_path / "subjects.csv", kind, size)
    benchmark.group = f"csv {kind}"
    assert benchmark(READERS[reader], path).shape == (size, len(KINDS[kind]))


def cpu_seconds(reader, path):
    start = time.process_time()
    reader(path)
    return time.process_time() - start


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for kind in KINDS:
            path = write_subjects(Path(folder) / "subjects.csv", kind, 1_000_000)
            pd.testing.assert_frame_equal(cf.read(path), pd.read_csv(path))
            ours, theirs = np.median([[cpu_seconds(reader, path) for reader in READERS.values()] for _ in range(9)], 0)
            print(f"{kind:<14}catfit {ours:.3f} s, pandas {theirs:.3f} s, ratio {ours / theirs:.2f}")
