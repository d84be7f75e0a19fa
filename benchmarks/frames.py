"""Fit 100 million rows of Parquet through DuckDB, and print the time and the process's peak memory."""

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
duckdb.sql('''
    select ['north', 'south', 'east', 'west'][1 + (hash(range, 1) % 4)::int] as region,
           (hash(range, 2) % 20)::int as dose,
           (hash(range, 3) % 3)::int as y
    from range(100000000)
''').write_parquet(sys.argv[1])
"""

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/subjects.parquet"
        subprocess.run([sys.executable, "-c", WRITE, path], check=True)  # apart, so that its memory does not count
        start = time.perf_counter()
        fit = cf.ordinal("y ~ region + dose", duckdb.read_parquet(path))
        seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    print(f"{fit.nobs:,.0f} rows in {seconds:.1f} s, with a peak of {peak:.0f} MB")
