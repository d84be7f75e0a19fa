"""Reference against compiled, growth at ten times the size, and IPF against the cost of its passes."""

import warnings
from functools import partial

import cases
import factors
import numpy as np
from timing import in_turns, measure
from workloads import associated_table, factor_records, many_populations, ordinal_records, rc_table, repeated_records

import catfit as cf
from catfit._compiled.logit import kernel_of
from catfit.results._fit import model_of

BOTH_PATHS = [
    ("wls, 300 populations", cases.wls, partial(many_populations, 300, 4, 20)),
    ("ml, 10 groups × 81 cells", cases.ml, partial(repeated_records, 20_000, 10, 4, 3)),
    ("loglinear, 6^6", cases.ipf, partial(associated_table, (6,) * 6)),
    ("loglinear, 6^6 with SEs", cases.loglinear_errors, partial(associated_table, (6,) * 6)),
    ("rc, 20 × 20", cases.rc, partial(rc_table, 20, 20)),
    ("ordinal, 20,000 rows", cases.ordinal, partial(ordinal_records, 20_000, 20, 5)),
    ("multinomial, 20,000 rows", cases.multinomial, partial(ordinal_records, 20_000, 20, 5)),
    ("bootstrap, 1,000 replicates", partial(cases.bootstrap, n=1_000), partial(associated_table, (4, 4, 2))),
]
GROWTH = [
    ("wls, 100,000 populations", cases.wls, lambda k: many_populations(100_000 * k, 4, 20)),
    ("ml, 10 groups", cases.ml, lambda k: repeated_records(200_000 * k, 10 * k, 6, 3)),
    ("loglinear, 8^6 × 2 cells", cases.ipf, lambda k: associated_table((2 * k, *[8] * 6))),
    ("ordinal, 200,000 rows", cases.ordinal, lambda k: ordinal_records(200_000 * k, 20, 5)),
    ("multinomial, 200,000 rows", cases.multinomial, lambda k: ordinal_records(200_000 * k, 20, 5)),
    ("binary, 200,000 rows and 300 levels", factors.fit, lambda k: factor_records(200_000 * k, (300, 20), 5, 2)),
    ("rc, 40 × 40 cells", cases.rc, lambda k: rc_table(round(40 * k**0.5), round(40 * k**0.5))),
    ("Table, 5,000,000 rows", cases.tabulate, lambda k: repeated_records(5_000_000 * k, 20, 6, 3)),
]
MANY_LEVELS = [
    ("binary, 1,000 levels", cf.binary, partial(factor_records, 200_000, (1000, 20), 5, 2)),
    ("the same, 100 of them separated", cf.binary, partial(factors.separated_records, 200_000, (1000, 20), 5, 2)),
    ("binary, 3,000 levels", cf.binary, partial(factor_records, 5_000_000, (3000, 20), 5, 2)),
    ("multinomial, 5 responses, 300 levels", cf.multinomial, partial(factor_records, 200_000, (300, 20), 5, 5)),
    ("ordinal, 5 responses, 1,000 levels", cf.ordinal, partial(factor_records, 200_000, (1000, 20), 5, 5)),
    ("ml, 1,000 levels, no numbers", cf.ml, partial(factor_records, 200_000, (1000, 20), 0, 2)),
    ("the same, 100 of them separated", cf.ml, partial(factors.separated_records, 200_000, (1000, 20), 0, 2)),
]


def header(*names):
    print("\n| " + " | ".join(names) + " |\n" + "| --- " * len(names) + "|")


def logit_passes():
    """A pass against two floors: reading its columns once, and its multiplications at the pace of BLAS."""
    A = np.ones((1500, 1500))
    pace = len(A) ** 3 / measure(np.matmul, A, A).seconds
    header("Pass over 200,000 rows", "Time", "Reading the columns", "Its multiplications in BLAS", "Over the larger")
    for name, estimator, records, light in [
        ("binary, 20 numbers", cf.binary, ordinal_records(200_000, 20, 2), False),
        ("multinomial, 20 numbers", cf.multinomial, ordinal_records(200_000, 20, 5), False),
        ("the same, gradient only", cf.multinomial, ordinal_records(200_000, 20, 5), True),
        ("binary, 1,000 levels", cf.binary, factor_records(200_000, (1000, 20), 5, 2), False),
    ]:
        model = model_of(estimator(cases.regression(records), records))
        Z, *_ = problem = model.layout.problem(model.data)
        seconds = measure(kernel_of(problem, None, None).derivatives_at, model.solution.theta, light).seconds
        k, q = len(Z.sources), problem.q
        arithmetic = len(Z) * (2 * q * k + (not light) * q * (q + 1) * k * (k + 1) / 4) / pace
        memory = measure(np.sum, np.ones((k + 1) * len(Z))).seconds
        times = " | ".join(f"{1e3 * t:.1f} ms" for t in (seconds, memory, arithmetic))
        print(f"| {name} | {times} | {seconds / max(memory, arithmetic):.1f}× |", flush=True)


def main():
    header("Workload", "Reference", "Compiled", "Ratio")
    for name, case, make in BOTH_PATHS:
        slow, fast = (measure(case, make(), backend).seconds for backend in ("reference", "compiled"))
        print(f"| {name} | {1e3 * slow:,.0f} ms | {1e3 * fast:.1f} ms | {slow / fast:,.0f}× |", flush=True)

    header("Model", "Rows", "Parameters", "Time", "Peak MB", "Bytes a row")
    for name, estimator, make in MANY_LEVELS:
        answer, seconds, peak = measure(factors.fit, records := make(), estimator)
        sizes = f"{len(records):,} | {len(answer) // 2:,}"
        print(
            f"| {name} | {sizes} | {1e3 * seconds:,.0f} ms | {peak:,.0f} | {1e6 * peak / len(records):.0f} |",
            flush=True,
        )

    header("Ten times", "Time", "Peak memory")
    for name, case, make in GROWTH:
        small, large = in_turns(*(partial(measure, case, make(k)) for k in (1, 10)))
        time, memory = large.seconds / small.seconds, large.megabytes / small.megabytes
        print(f"| {name} | {time:.1f}× | {memory:.1f}× |", flush=True)

    logit_passes()

    header("Table", "Cycles", "One in-place pass", "One cycle", "Cycle over its 3 passes")
    for name, shape in (("8^7", (8,) * 7), ("2^18", (2,) * 18)):
        table = associated_table(shape)
        fit = partial(cf.loglinear, cases.all_terms(table), table)
        with warnings.catch_warnings(action="ignore", category=cf.CatfitWarning):
            few, many = (measure(partial(fit, tol=1e-300, max_iter=cycles)).seconds for cycles in (2, 22))
        floor, cycle = measure(table.copy().__imul__, 1.0).seconds, (many - few) / 20
        print(f"| {name} | {fit().n_iter} | {1e3 * floor:.2f} ms | {1e3 * cycle:.2f} ms | {cycle / floor / 3:.1f}× |")


if __name__ == "__main__":
    main()
