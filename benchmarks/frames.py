"""Analyse large Parquet files through DuckDB, and print the time and the process's peak memory.

python benchmarks/frames.py [subjects|survey] runs one of the two; by default each runs, in a process of its own.
"""

import resource
import subprocess
import sys
import tempfile
import time

import duckdb

import catfit as cf

WRITE = """
import duckdb, sys
duckdb.sql("set enable_progress_bar = false")
duckdb.sql(sys.argv[1]).write_parquet(sys.argv[2])
"""
COLUMNS = """
    ['north', 'south', 'east', 'west'][1 + (hash(range, 1) % 4)::int] as region,
    (hash(range, 2) % 20)::int as dose,
    (hash(range, 3) % 3)::int as y
"""
DESIGN = "(range % 100)::int as stratum, (hash(range, 4) % 2)::int as psu, (50 + hash(range, 5) % 200)::double as w"


def subjects(frame):
    return cf.ordinal("y ~ region + dose", frame).nobs


def survey(frame):
    fit = cf.loglinear("~ region + y", cf.Survey(frame, weights="w", strata="stratum", clusters="psu"))
    print(f"Rao-Scott F {fit.pearson}")
    return fit.nobs


CASES = {
    "subjects": (subjects, f"select {COLUMNS} from range(100000000)"),
    "survey": (survey, f"select {COLUMNS}, {DESIGN} from range(50000000)"),
}


def run(name):
    analyse, query = CASES[name]
    duckdb.sql("set enable_progress_bar = false")
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/{name}.parquet"
        subprocess.run([sys.executable, "-c", WRITE, query, path], check=True)  # so that its memory does not count
        start = time.perf_counter()
        rows = analyse(duckdb.read_parquet(path))
        seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    print(f"{name}: {rows:,.0f} rows in {seconds:.1f} s, with a peak of {peak:.0f} MB")


if __name__ == "__main__":
    if sys.argv[1:]:
        run(sys.argv[1])
    else:
        for case in CASES:
            subprocess.run([sys.executable, __file__, case], check=True)
