"""Every kernel, through the solver that calls it, beside its reference twin."""

from itertools import combinations

import numpy as np
import pytest
from workloads import associated_table, many_populations

import catfit as cf
from catfit._solvers import solvers
from catfit._solvers.problems import Choices, Control, LinearDesign, Product, Samples, Step
from catfit._solvers.protocol import Solvers
from catfit.results._fit import model_of

STOP = Control(1e-10, 200)
NAMES = [name for name in vars(Solvers) if not name.startswith("_") and name != "threads"]


def arguments(size):
    """For each solver, a problem of about size³ cells."""
    rng = np.random.default_rng(0)
    counts, Z = many_populations(size**3 // 4, 4, 5)
    steps = (Step("log"), Step("linear", np.c_[np.eye(3), -np.ones(3)]))
    samples, design = Samples(counts, (4,), steps, 3), LinearDesign(Z, 3)
    table = associated_table((size,) * 3) + 1
    pairs, offset = list(combinations(range(3), 2)), np.zeros(table.shape)
    terms, mains = (
        model_of(cf.loglinear(formula, table)).design.blocks for formula in ("~ (a + b + c)**2", "~ a + b + c")
    )
    cov = np.linalg.inv(solvers(None).information(terms, table))
    codes = list(rng.integers(size, size=(5, 100 * size**2)))
    X = np.column_stack([np.ones(len(codes[0])), *(np.eye(size)[column] for column in codes[1:])])
    XtX, XtY = X.T @ X, X.T @ np.eye(size)[codes[0]]
    choices = Choices(Z, np.arange(len(Z)) % 4, counts[:, 0], 3, 1, "cumulative", {"logit": 1.0})
    logits = choices._replace(own=Z.shape[1], family="baseline")
    theta, _, _, information, _ = solvers(None).choices(logits, np.zeros(3 * Z.shape[1]), STOP, False)
    weights = logits.weights * rng.uniform(0.5, 1.5, (5, len(Z)))
    layered = model_of(cf.rc("~ a*c + b*c + unidiff(a, b, c)", table))
    products, scores = layered.scores.products, np.cos(np.arange(layered.scores.size))
    small, strata = table[:2, :3, 0] % 7 + size, table[:2, :2] % 5 + 1
    ranks = np.arange(size, dtype=float)
    return {
        "multilinear": (table, layered._blocks, offset, products, [scores], STOP),
        "absorbed": (layered._blocks, products, scores, table),
        "linear_predictor": (terms, np.ones(terms.width)),
        "curvatures": (Z[:, 1:], "baseline", {"logit": 1.0}),
        "surface": (logits, True),
        "penalised": (logits, theta, STOP),
        "replicates": (logits, weights, theta, np.linalg.inv(information), STOP),
        "table_probability": (small,),
        "exact_pvalue": (small, "fisher", 0),
        "count_extreme": (small, "pearson", 0, 100 * size, rng),
        "sign_test": (size**2, size**2 + size),
        "cmh": (table, None, None),
        "exact_cmh": (strata,),
        "exact_odds_ratio": (strata, 0.05),
        "mantel_haenszel": (strata,),
        "score_limits": (strata.sum(axis=2), 1.96),
        "breslow_day": (strata, 1.5),
        "measures": (table, ranks, ranks, size),
        "measure_slopes": (table[0] / table[0].sum(), ranks, ranks, size),
        "linearise": (steps, counts),
        "functions": (samples,),
        "wls": ([samples], design),
        "wls_many": ([samples._replace(counts=np.stack([counts] * 5))], design),
        "gls": (*solvers(None).functions(samples), design),
        "constrained": ([samples], design, STOP),
        "goodness": (table.reshape(1, -1), table.reshape(1, -1) + 1),
        "invert": (cov, 1e-12),
        "ipf": (table[None], None, pairs, STOP),
        "rake": (np.ones(table.shape), pairs, [table.sum(axis=axis) for axis in (2, 1, 0)], STOP),
        "poisson": (table[None], terms, offset, STOP),
        "multiplicative": (
            table,
            mains,
            offset,
            [Product(0, 1, 0, 1, 1 + size)],
            [np.cos(np.arange(1 + 2 * size))],
            STOP,
        ),
        "support": (table * (table > 15), terms, table > 0),
        "information": (terms, table),
        "cross": (terms, table[None]),
        "variances": (terms, cov),
        "choices": (choices, np.r_[1.0, 0, -1, np.zeros(4)], STOP, False),
        "probabilities": (Z[:, 1:], "baseline", {"logit": 1.0}),
        "pair_counts": (codes, [size] * 5, None),
        "anota": (XtX, XtY, [size] * 4),
        "anota_variance": (XtX, XtY, np.linalg.pinv(XtX) @ XtY),
        "cochran_q": (np.column_stack(codes) % 2, np.ones(len(X))),
    }


@pytest.mark.parametrize("size", [5, 13])
@pytest.mark.parametrize("name", NAMES)
def test_solver(benchmark, backend, shrink, name, size):
    solver, problem = getattr(solvers(backend), name), arguments(shrink(size, 4))[name]
    if name == "surface":  # its work is done at each point
        surface = solver(*problem)
        solver, problem = surface.at, [np.zeros(len(surface.metric))]
    result = benchmark(solver, *problem)
    assert np.isfinite(result[0] if isinstance(result, tuple) else result).all()
