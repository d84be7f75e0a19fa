import os
import sys

import numpy as np
import pytest
from helpers import python, refused

import catfit as cf


@pytest.mark.parametrize(
    ("limit", "message", "formula"),
    [
        ({"cells": 47}, "48 cells.*limit is 47", "severity ~ hospital + operation"),
        ({"parameters": 13}, "14 parameters.*limit is 13", "severity ~ hospital + operation"),
        ({"entries": 100}, "112 entries.*limit is 100", "severity ~ hospital + operation"),
        ({"terms": 2}, "3 terms.*limit is 2", "severity ~ hospital * operation"),
        ({"nesting": 2}, "3 deep.*limit is 2", "severity ~ ((hospital))"),
        ({"reference": 2000}, "2,304 entries.*limit is 2,000", "severity ~ hospital + operation"),
    ],
)
def test_each_limit_is_adjustable(limit, message, formula, dumping):
    with cf.limits(**limit), refused(message):
        cf.wls(formula, dumping, backend="reference")
    assert cf.wls(formula, dumping, backend="reference").nobs == 417


def test_ipf_needs_no_parameters():
    fit = cf.loglinear("~ (a + b + c)**2", np.ones((50, 50, 50)))
    assert fit.df_resid == 49**3
    with refused("7,351 parameters"):
        fit.summary()


def test_long_and_deep_formulas(dumping):
    assert len(cf.loglinear("~ " + " + ".join(["severity"] * 5000), dumping).params) == 3
    for text in ("(" * 5000 + "severity" + ")" * 5000, "I(" + "-" * 5000 + "1)", "I(" + "2**" * 5000 + "1)"):
        with refused("nested"):
            cf.loglinear("~ " + text, dumping)


@pytest.mark.skipif(sys.platform != "linux" or "ASAN_OPTIONS" in os.environ, reason="caps memory")
def test_runaway_requests_are_refused_within_two_gigabytes():
    run = python("""
import os, resource
os.environ["OMP_NUM_THREADS"] = "2"  # each thread reserves address space
resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
import numpy as np, pandas as pd, catfit as cf
frame = pd.DataFrame(np.random.default_rng(0).integers(2, size=(100_000, 40))).add_prefix("v")
every = " + ".join(frame)
frame["id"] = [f"person {i}" for i in range(len(frame))]
for estimator, formula in [
    *((e, "v0 ~ id") for e in (cf.wls, cf.ml, cf.ordinal, cf.multinomial, cf.anota)),
    *((e, "id ~ v0") for e in (cf.wls, cf.multinomial, cf.anota, cf.proportions)),
    (cf.loglinear, "~ id + score(v0):score(v1)"),
    (cf.rc, "~ id + v0 + mult(id, v0)"),
    (cf.loglinear, "~ " + every),
    (cf.wls, every + " ~ 1"),
    (cf.loglinear, f"~ ({every})**20"),
    (cf.loglinear, "~ " + every.replace("+", "*")),
]:
    try:
        estimator(formula, frame)
    except cf.CatfitError as error:
        print("but the limit is" in str(error))
""")
    assert (run.stdout.split(), run.stderr) == (["True"] * 15, "")
