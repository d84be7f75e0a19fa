import numpy as np
import pandas as pd
import pytest
from helpers import close, refused, slope, subjects, warned

import catfit as cf
from catfit.responses import linear, log

TIMES = {"time": [0, 1, 2]}


@pytest.mark.parametrize("estimator", [cf.wls, cf.ml])
@pytest.mark.parametrize("response", ["marginals", "joint"])
def test_complete_data_are_not_affected(estimator, response, backend):
    drugs = cf.datasets.load("drugs")
    a, b = (
        estimator("a + b + c ~ 1", drugs, response=response, missing=m, backend=backend) for m in ("available", "raise")
    )
    assert a.params.equals(b.params)
    assert "at random" not in a.summary()


def test_patterns_are_listed_in_order(backend):
    data = cf.datasets.load("cholesterol_incomplete")
    fit = cf.wls("time0 + time1 + time2 ~ diet * time", data, repeated=TIMES, missing="available", backend=backend)
    labels = fit.functions.labels
    assert labels["diet"].tolist() == ["I"] * 10 + ["II"] * 3 + ["III"] * 3 + ["IV"] * 3
    assert labels["time"].tolist()[:10] == [0, 1, 2, 0, 1, 0, 2, 1, 2, 0]
    assert "time0+time2" in fit.summary()
    assert "missing completely at random" in fit.summary()
    people = subjects(data).sample(frac=1, random_state=0)
    close(cf.wls("time0 + time1 + time2 ~ diet * time", people, repeated=TIMES, missing="available").params, fit.params)
    close(fit.predict({"diet": "IV"}), fit.fittedvalues.iloc[-3:])


def test_joint_functions_take_two_stages(backend):
    data = cf.datasets.load("cancer_incomplete")
    response, formula = linear([1, -1, -1, 1, -1, 1, 1, -1]) @ log, "newspapers + solid_reading + knowledge ~ 1"
    fit = cf.wls(formula, data, response=response, missing="available", backend=backend)
    by_hand = cf.proportions(formula, data).estimates.transform(response)
    close([fit.params, fit.bse], [by_hand.values, by_hand.bse])
    with refused("catfit.proportions"):
        cf.ml(formula, data, response=response, missing="available")


def monotone(complete, partial):
    rows = [(a, b, n) for (a, b), n in np.ndenumerate(complete)] + [(a, None, n) for a, n in enumerate(partial)]
    return pd.DataFrame(rows, columns=["a", "b", "count"])


def test_ml_is_right_when_data_are_missing_at_random(backend):
    complete, partial = np.array([[30, 10], [15, 45]]), np.array([80, 5])
    fit = cf.proportions("a + b ~ 1", monotone(complete, partial), method="ml", backend=backend)
    first = (complete.sum(axis=1) + partial) / 185
    close(fit.params, np.ravel(first[:, None] * complete / complete.sum(axis=1, keepdims=True)))

    def llf(x):
        pi = np.append(x, 1 - x.sum()).reshape(2, 2)
        return np.sum(complete * np.log(pi)) + partial @ np.log(pi.sum(axis=1))

    hessian = slope(lambda x: slope(llf, x, 1e-5), fit.params.iloc[:3], 1e-5)
    close(fit.cov_params().iloc[:3, :3], np.linalg.inv(-hessian), 1e-7)
    close(fit.gof.statistic, cf.loglinear("~ a + b", [complete.sum(axis=1), partial]).deviance)
    assert fit.gof.df == 1
    assert "missing at random" in fit.summary()


def test_empty_cells(backend):
    data = monotone([[30, 0], [15, 45]], [80, 5])
    with refused('method="ml"'):
        cf.proportions("a + b ~ 1", data, backend=backend)
    fit = cf.proportions("a + b ~ 1", data, method="ml", backend=backend)
    close(fit.params.iloc[:2], [110 / 175, 0])
    assert fit.bse.iloc[1] == 0
    close(cf.proportions("a + b ~ 1", data.dropna(), backend=backend).params, np.array([30, 0, 15, 45]) / 90)


@pytest.mark.parametrize("method", ["wls", "ml"])
def test_patterns_that_do_not_identify_the_table(method, backend):
    data = cf.datasets.load("vision_incomplete").iloc[16:]
    with refused("do not identify the joint table"):
        cf.proportions("right + left ~ 1", data, method=method, backend=backend)


def test_a_row_seen_only_in_part_cannot_be_divided(backend):
    with refused("do not identify the joint table"):
        cf.proportions("a + b ~ 1", monotone([[0, 0], [15, 45]], [80, 5]), method="ml", backend=backend)


def test_populations_are_fitted_apart():
    data = cf.datasets.load("driving_incomplete")
    fit = cf.proportions("trial1 + trial2 + trial3 ~ group", data)
    alone = cf.proportions("trial1 + trial2 + trial3 ~ 1", data[data["group"] == "B"])
    close(fit.predict({"group": "B"}).cov, alone.cov_params())
    close(fit.params["B"], alone.params)


def test_subjects_with_no_response_are_reported():
    data = pd.concat([monotone([[3, 4], [5, 6]], [7, 8]), pd.DataFrame({"a": [np.nan], "b": [np.nan], "count": [9]})])
    with warned("9 of 42 subjects lack every response"):
        assert cf.wls("a + b ~ 1", data, missing="available").nobs == 33
