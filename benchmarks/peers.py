"""Run each workload beside its fastest peer, compare the answers, and print time, memory and ratio.

python benchmarks/peers.py [WORD ...] runs only the workloads whose name holds one of the words.
"""

import shutil
import subprocess
import sys
import tempfile
from functools import partial
from itertools import combinations, combinations_with_replacement
from pathlib import Path

import cases
import factors
import numpy as np
import pandas as pd
import refits
import regression
import surveys
import tables
from scipy import sparse
from timing import Measured, in_turns, measure
from workloads import (
    associated_table,
    factor_records,
    many_populations,
    ordered_table,
    ordinal_records,
    rc_table,
    repeated_records,
    small_table,
    stratified_table,
)

import catfit as cf


def batched_numpy(data):
    counts, X = data
    q, k = counts.shape[1] - 1, X.shape[1]
    F = np.log(counts[:, :-1] / counts[:, -1:])
    W = np.linalg.inv(np.eye(q) / counts[:, :-1, None] + 1 / counts[:, -1:, None])
    information = np.empty((q, k, q, k))
    for a, b in combinations_with_replacement(range(q), 2):
        information[a, :, b] = information[b, :, a] = X.T @ (W[:, a, b, None] * X)
    cov = np.linalg.inv(information.reshape(q * k, -1))
    beta = cov @ (np.einsum("iab,ib->ai", W, F) @ X).ravel()
    residual = F - X @ beta.reshape(q, k).T
    return np.r_[beta, np.sqrt(np.diag(cov)), np.vdot(residual, np.einsum("iab,ib->ia", W, residual))]


def glum_sparse(table):
    from glum import GeneralizedLinearRegressor

    levels = np.indices(table.shape).reshape(table.ndim, -1)
    main = [(level[:, None] == np.arange(1, size)) * 1.0 for level, size in zip(levels, table.shape)]
    pairs = [(a[:, :, None] * b[:, None, :]).reshape(table.size, -1) for a, b in combinations(main, 2)]
    X = sparse.csc_matrix(np.hstack(main + pairs))

    def fit():
        model = GeneralizedLinearRegressor(family="poisson", alpha=0, gradient_tol=1e-8).fit(X, table.ravel())
        errors = model.std_errors(X, table.ravel(), dispersion=1, robust=False, expected_information=True)
        # glum multiplies the covariance by n / (n - k).
        return np.r_[model.intercept_, model.coef_, errors * np.sqrt(1 - len(errors) / table.size)]

    return measure(fit)


def sklearn_lbfgs(records):
    from sklearn.linear_model import LogisticRegression

    X, y = np.ascontiguousarray(records.drop(columns="y")), records["y"].cat.codes.to_numpy()

    def fit():
        model = LogisticRegression(C=np.inf, tol=1e-8, max_iter=1000).fit(X, y)
        beta = np.column_stack([model.intercept_, model.coef_])
        return (beta[1:] - beta[0] if len(beta) > 1 else beta).ravel()

    return measure(fit)


def pandas_groupby(records):
    return records.groupby(list(records), observed=False).size().to_numpy()


def in_r(name, data):
    if shutil.which("Rscript") is None:
        raise ImportError
    array = data.astype(float).to_numpy() if isinstance(data, pd.DataFrame) else data
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "shape").write_text(" ".join(map(str, array.shape)))
        array.ravel(order="F").tofile(Path(folder, "data"))
        run = subprocess.run(
            ["Rscript", Path(__file__).with_suffix(".R"), name, folder], capture_output=True, text=True
        )
        if run.returncode:
            raise ImportError if run.returncode == 3 else RuntimeError(run.stderr)
        seconds, megabytes, *answer = np.fromfile(Path(folder, "result"))
    return Measured(np.array(answer), seconds, megabytes)


def narrow_factors():
    records = ordinal_records(200_000, 8, 5)
    return records.assign(
        **{name: pd.cut(records[name], [-9, -1, 0, 1, 9], labels=range(4)) for name in records.columns[:-1]}
    )


NUMPY = "batched NumPy", partial(measure, batched_numpy)
LOGLIN = "R loglin", partial(in_r, "loglin")
CLM = "R ordinal::clm", partial(in_r, "clm")
SKLEARN = "scikit-learn", sklearn_lbfgs
GLUM = "glum", factors.glum_fit
FISHER = "R fisher.test", partial(in_r, "fisher")
GNM = "R gnm", partial(in_r, "gnm")


def reference(case):
    return "catfit's reference", partial(measure, partial(case, backend="reference"))


# Name, input, catfit's call, the peer, the ratio to reach, and how closely the answers must agree.
WORKLOADS = [
    ("wls, 100,000 populations", partial(many_populations, 100_000, 4, 20), cases.wls, NUMPY, 7, 1e-8),
    ("wls, 1,000 populations", partial(many_populations, 1_000, 4, 20), cases.wls, reference(cases.wls), 100, 1e-8),
    ("loglinear, 8^7", partial(associated_table, (8,) * 7), cases.ipf, LOGLIN, 50, 1e-7),
    ("loglinear, 2^18", partial(associated_table, (2,) * 18), cases.ipf, LOGLIN, 180, 1e-7),
    (
        "loglinear, 6^6 with SEs",
        partial(associated_table, (6,) * 6),
        cases.loglinear_errors,
        ("glum", glum_sparse),
        35,
        1e-6,
    ),
    ("ordinal, 200,000 rows", partial(ordinal_records, 200_000, 20, 5), cases.ordinal, CLM, 40, 1e-6),
    ("multinomial, 200,000 rows", partial(ordinal_records, 200_000, 20, 5), cases.multinomial, SKLEARN, 3.5, 1e-5),
    ("rc, 40 x 40", partial(rc_table, 40, 40), cases.rc, GNM, 20, 1e-6),
    (
        "rc, unidiff, 10 x 10 x 30",
        partial(associated_table, (10, 10, 30)),
        cases.unidiff,
        ("R gnm", partial(in_r, "unidiff")),
        20,
        1e-6,
    ),
    (
        "Table, 5,000,000 rows",
        partial(repeated_records, 5_000_000, 20, 6, 3),
        cases.tabulate,
        ("pandas groupby", partial(measure, pandas_groupby)),
        5,
        0,
    ),
    # Two simulations of 10,000 draws agree only to within their standard error of 0.007.
    (
        "bootstrap, 4 x 4 x 2",
        partial(associated_table, (4, 4, 2)),
        cases.bootstrap,
        ("R loglin in a loop", partial(in_r, "bootstrap")),
        18,
        0.02,
    ),
    ("ml, marginal logits", partial(repeated_records, 200_000, 10, 6, 3), cases.ml, reference(cases.ml), 30, 1e-7),
    ("tables: Fisher, 4 x 4", tables.four_by_four, tables.fisher, FISHER, 100, 1e-9),
    ("tables: Fisher, 3 x 5", partial(small_table, 3, 5, 150), tables.fisher, FISHER, 30, 1e-9),
    ("tables: Fisher, 5 x 5", partial(small_table, 5, 5, 60), tables.fisher, FISHER, 30, 1e-9),
    (
        "tables: Fisher, 1,000 of 2 x 2",
        partial(stratified_table, 2, 2, 1000, 200),
        tables.each_fisher,
        ("R fisher.test", partial(in_r, "each_fisher")),
        3,
        1e-9,
    ),
    # Two simulations of 200,000 draws differ with a standard error of 0.0003.
    (
        "tables: simulated X², 6 x 8",
        partial(small_table, 6, 8, 400, signal=0.2),
        tables.simulated,
        ("R chisq.test", partial(in_r, "simulated")),
        1.5,
        1e-3,
    ),
    (
        "tables: CMH, 4 x 5 x 50,000",
        partial(stratified_table, 4, 5, 50_000, 40),
        tables.general,
        ("batched NumPy", partial(measure, tables.batched_general)),
        1.5,
        1e-8,
    ),
    (
        "tables: CMH, risks, Breslow-Day, 2 x 2 x 200,000",
        lambda: cf.Table(stratified_table(2, 2, 200_000, 60)),
        tables.trial,
        ("statsmodels", partial(measure, tables.statsmodels_trial)),
        1.5,
        1e-8,
    ),
    (
        "tables: the same, with making the Table of 200,000 strata",
        partial(stratified_table, 2, 2, 200_000, 60),
        tables.trial,
        ("statsmodels", partial(measure, tables.statsmodels_trial)),
        None,
        1e-8,
    ),
    (
        "tables: all measures, 100 x 100",
        partial(ordered_table, 100, 100),
        tables.measures,
        ("SciPy somersd", partial(measure, tables.scipy_somers)),
        40,
        1e-9,
    ),
    ("other: wls, 8 categories", partial(many_populations, 50_000, 8, 10), cases.wls, NUMPY, None, 1e-8),
    ("other: wls, 2 categories", partial(many_populations, 200_000, 2, 20), cases.wls, NUMPY, None, 1e-8),
    (
        "other: loglinear, unequal axes",
        partial(associated_table, (30, 2, 12, 5, 20, 7, 3)),
        cases.ipf,
        LOGLIN,
        None,
        1e-7,
    ),
    (
        "other: loglinear, 6^7 three-way",
        partial(associated_table, (6,) * 7),
        partial(cases.ipf, order=3),
        ("R loglin", partial(in_r, "loglin3")),
        None,
        1e-7,
    ),
    ("other: loglinear, 8^7, 60% zeros", partial(associated_table, (8,) * 7, mean=0.6), cases.ipf, LOGLIN, None, 1e-7),
    ("other: ordinal, 12 levels", partial(ordinal_records, 200_000, 20, 12), cases.ordinal, CLM, None, 1e-6),
    (
        "other: ordinal, probit",
        partial(ordinal_records, 200_000, 20, 5),
        partial(cases.ordinal, link="probit"),
        ("R ordinal::clm", partial(in_r, "clm_probit")),
        None,
        1e-6,
    ),
    (
        "other: ordinal, 8 factors",
        narrow_factors,
        cases.ordinal,
        ("R ordinal::clm", partial(in_r, "clm_factors")),
        None,
        1e-6,
    ),
    (
        "other: multinomial, 10 levels",
        partial(ordinal_records, 200_000, 20, 10),
        cases.multinomial,
        SKLEARN,
        None,
        1e-4,
    ),
    ("other: rc, 100 x 12", partial(rc_table, 100, 12), cases.rc, GNM, None, 1e-6),
]

WORKLOADS += [
    (f"factors: {name}", partial(factor_records, 200_000, sizes, 5, 2, seed), factors.fit, GLUM, target, 1e-6)
    for name, sizes, seed, target in [
        ("300 and 20 levels", (300, 20), 0, 4),
        ("1,000 and 20 levels", (1000, 20), 0, 6),
        ("500, 100 and 5 levels", (500, 100, 5), 1, None),
    ]
]
WORKLOADS.append(
    (
        "factors: probabilities, 200,000 rows",
        lambda: factors.with_fit(ordinal_records(200_000, 20, 5)),
        factors.probabilities,
        ("scikit-learn", factors.sklearn_probabilities),
        1,
        1e-5,
    )
)

WORKLOADS += [
    (f"regression: {name}", partial(ordinal_records, rows, 20, levels), case, peer, target, tolerance)
    for name, rows, levels, case, peer, target, tolerance in [
        ("binary", 200_000, 2, regression.binary, SKLEARN, 1.5, 1e-5),
        ("Firth", 200_000, 2, regression.firth, ("firthmodels", regression.firthmodels_fit), 4, 1e-6),
        # R interpolates its limits.
        (
            "profile, binary",
            20_000,
            2,
            regression.binary_profile,
            ("R confint", partial(in_r, "glm_profile")),
            100,
            1e-5,
        ),
        (
            "profile, Firth",
            20_000,
            2,
            regression.firth_profile,
            ("firthmodels", regression.firthmodels_profile),
            3,
            1e-5,
        ),
        (
            "profile, ordinal",
            20_000,
            5,
            regression.ordinal_profile,
            ("R confint", partial(in_r, "clm_profile")),
            200,
            1e-5,
        ),
        (
            "marginal effects",
            20_000,
            5,
            regression.marginal_effects,
            ("statsmodels", regression.statsmodels_effects),
            200,
            1e-6,
        ),
        ("average", 200_000, 2, regression.average, ("statsmodels", regression.statsmodels_average), 30, 1e-6),
        ("per_row", 200_000, 2, regression.per_row, ("R influence", partial(in_r, "influence")), 3, 1e-6),
    ]
]

# The optimiser of svyolr stops about 1e-3 short; with reltol=1e-15 it agrees to 1e-7.
WORKLOADS += [
    (f"survey: {name}", make, case, (f"R {function}", partial(in_r, f"survey_{case.__name__}")), target, tolerance)
    for name, make, case, function, target, tolerance in [
        ("binary, 200,000 rows", partial(surveys.records, 200_000, 20, 2), surveys.binary, "svyglm", 25, 1e-6),
        ("ordinal, 200,000 rows", partial(surveys.records, 200_000, 20, 5), surveys.ordinal, "svyolr", 100, 3e-3),
        ("binary, 80 replicates", partial(surveys.replicated, 200_000, 20, 80), surveys.refitted, "svyglm", 25, 1e-6),
        (
            "independence, 500,000 rows",
            partial(surveys.factors, 500_000, (5, 5)),
            surveys.independence,
            "svychisq",
            150,
            1e-8,
        ),
        (
            "loglinear, 200,000 rows",
            partial(surveys.factors, 200_000, (4, 4, 3, 3)),
            surveys.loglinear,
            "svyloglin",
            120,
            1e-6,
        ),
    ]
]

WORKLOADS += [
    (
        "refits: 2,000 of an ordinal model",
        lambda: refits.with_draws(refits.populations()),
        refits.ordinal,
        ("R clm.fit in a loop", partial(in_r, "clm_refits")),
        30,
        1e-5,
    ),
    (
        "refits: wls of kappa, 10,000 populations",
        partial(refits.rater_tables, 10_000, 4),
        refits.kappa,
        ("catfit's logits", partial(refits.beside_logits, measure)),
        1,
        1e-9,
    ),
    (
        "refits: rc in layers, 10 x 10 x 30",
        partial(associated_table, (10, 10, 30)),
        refits.layered,
        ("R gnm", partial(in_r, "gnm_layers")),
        None,
        1e-6,
    ),
]


def megabytes(data):
    if isinstance(data, tuple):
        return sum(map(megabytes, data))
    if isinstance(data, cf.results.Fit):
        return 0
    data = data.counts if isinstance(data, cf.Table) else data
    return (data.memory_usage().sum() if isinstance(data, pd.DataFrame) else data.nbytes) / 1e6


def main(words):
    print("| Workload | Input MB | catfit | Peak MB | Peer | Its time | Its MB | Ratio | Target |")
    print("| --- " * 9 + "|")
    differ = False
    for name, make, case, (peer_name, peer), target, tolerance in WORKLOADS:
        if words and not any(word in name for word in words):
            continue
        data = make()
        try:
            ours, theirs = in_turns(partial(measure, case, data), partial(peer, data))
        except ImportError:
            ours, other = measure(case, data), "absent | | "
        else:
            agree = np.allclose(ours.answer, theirs.answer, rtol=tolerance, atol=tolerance)
            differ |= not agree
            ratio = f"{theirs.seconds / ours.seconds:,.1f}×" if agree else "ANSWERS DIFFER"
            other = f"{1e3 * theirs.seconds:,.0f} ms | {theirs.megabytes:,.0f} | {ratio}".replace("nan", "")
        goal = f"{target}×" if target else ""
        own = f"{megabytes(data):.2f} | {1e3 * ours.seconds:.1f} ms | {ours.megabytes:.1f}"
        print(f"| {name} | {own} | {peer_name} | {other} | {goal} |", flush=True)
    return int(differ)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
