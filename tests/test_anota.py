import numpy as np
import pandas as pd
import pytest
from helpers import BACKENDS, close, refused, subjects, warned

import catfit as cf

SURVEY = "satisfaction ~ income + education"
CHURCH = "attendance ~ religion + age"


@pytest.fixture
def tables():
    return [cf.datasets.load(name) for name in ("satisfaction_income", "satisfaction_education", "income_education")]


def people(rows, predictors, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.integers(3, size=(rows, predictors), dtype=np.int8)).add_prefix("x")
    return frame.assign(y=rng.binomial(2, 0.3 + 0.1 * frame["x0"]))


def test_it_is_least_squares_on_indicators(backend):
    frame = people(900, 3)
    fit = cf.anota("y ~ x0 + x1 + x2", frame, covariance="sandwich", backend=backend)
    X = np.c_[np.ones(900), pd.get_dummies(frame.iloc[:, :3].astype(str), drop_first=True)].astype(float)
    hat = X @ np.linalg.pinv(X)
    fitted = hat @ np.eye(3)[frame["y"]]
    predicted = fit.predict(frame)
    close(predicted, fitted.ravel())
    close(predicted.bse, np.sqrt(hat**2 @ (fitted * (1 - fitted))).ravel())
    close(fit.params.filter(regex=r"x1.*@0") @ np.bincount(frame["x1"]), 0)
    close(fit.params[[f"average@{k}" for k in range(3)]], np.bincount(frame["y"]) / 900)


@pytest.mark.parametrize("covariance", ["paper", "sandwich"])
def test_all_forms_of_data_agree(covariance, backend):
    church = cf.datasets.load("church")
    table = cf.Table.from_frame(church)
    pairs = [
        table.margin("age", "attendance"),
        table.margin("religion", "age").to_frame(),
        table.margin("attendance", "religion"),
    ]
    first, *others = (
        cf.anota(CHURCH, data, covariance=covariance, backend=backend)
        for data in (church, subjects(church), table, pairs)
    )
    for fit in others:
        close(fit.params, first.params)
        close(fit.cov_params(), first.cov_params())
    close(first.cov_params().filter(like="age[old]").sum(axis=1), np.zeros(15))  # the categories add up to 1


def test_the_sandwich_from_two_way_tables(tables, backend):
    errors = 100 * cf.anota(SURVEY, tables, covariance="sandwich", backend=backend).bse.iloc[:9]
    close(errors, [0.3806, 0.6184, 0.4421, 0.8347, 0.9335, 0.3123, 0.6319, 1.1246, 1.7957], 5e-5)


def test_the_summary_is_the_papers_table(tables):
    text = " ".join(str(cf.anota(SURVEY, tables).summary()).split())
    assert "not_too 6.4 (0.4) 3.3 (0.6) -1.8 (0.4) -3.6 (0.8) 0.3 (0.9)" in text
    assert "unadjusted" in text


def test_what_needs_the_full_table(tables):
    fit = cf.anota(SURVEY, tables)
    for action in (lambda: fit.gof, fit.residuals, lambda: fit.bootstrap(5, seed=0)):
        with refused("needs the full table"):
            action()
    full, other = (
        f(CHURCH, cf.datasets.load("church"), **o) for f, o in ((cf.anota, {}), (cf.wls, {"response": "marginals"}))
    )
    assert full.gof.df == other.gof.df == 2
    assert full.gof.statistic == pytest.approx(other.gof.statistic, rel=0.1)


def test_bad_two_way_tables(tables):
    with refused("income × education is missing"):
        cf.anota(SURVEY, tables[:2])
    tables[2].loc[0, "count"] += 1
    with refused("satisfaction × income and income × education disagree on the margin of income='under21'"):
        cf.anota(SURVEY, tables)


def test_proportions_outside_the_unit_interval():
    with warned(r"outside \[0, 1\], as at \(a=1, b=1\)"):
        cf.anota("c ~ a + b", np.reshape([50, 0, 48, 2, 49, 1, 5, 45], (2, 2, 2)))


def test_collinear_predictors_and_interactions_are_refused():
    frame = people(90, 1)
    with refused("'copy' is collinear"):
        cf.anota("y ~ x0 + copy", frame.assign(copy=frame["x0"]))
    with refused("adds plain variables"):
        cf.anota("y ~ x0 * copy", frame)


def test_thirty_predictors():
    frame = people(20_000, 30)
    a, b = (cf.anota("y ~ " + " + ".join(frame.columns[:-1]), frame, backend=backend) for backend in BACKENDS)
    close([a.params, a.bse, a.unadjusted.bse], [b.params, b.bse, b.unadjusted.bse])
    assert a.anova()["pvalue"].idxmin() == "x0"
