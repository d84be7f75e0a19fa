"""Koch, Imrey and Reinfurt (1971)."""

from itertools import combinations

import numpy as np

import catfit as cf
from catfit.published import _quantities as read
from catfit.responses import exp, linear, log, marginals


def analyses(backend: str) -> read.Analyses:
    """The five examples with incomplete responses."""
    for example in (_vision, _drugs, _cancer, _driving, _cholesterol):
        yield from example(backend)


def _probabilities(estimates: cf.Estimates, keys: list[str] | None = None) -> read.Quantities:
    return read.keyed("prob", estimates.values, keys) | read.keyed("se", estimates.bse, keys)


def _vision(backend: str) -> read.Analyses:
    data = cf.datasets.load("vision_incomplete")
    eyes = np.vstack([np.kron(np.eye(4), np.ones(4)), np.kron(np.ones(4), np.eye(4))])
    grades = [f"{eye}={grade}" for eye in ("right", "left") for grade in data["right"].cat.categories]
    for name, subjects in (("complete", data.dropna()), ("all", data)):
        fit = cf.proportions("right + left ~ 1", subjects, backend=backend)
        margins = fit.estimates.transform(linear(eyes))
        homogeneity = margins.wald_test(np.hstack([np.eye(4), -np.eye(4)]))
        found = _probabilities(fit.estimates) | _probabilities(margins, grades) | read.residual(fit)
        yield f"vision-{name}", found | read.wald(homogeneity, "marginal_homogeneity")


def _drugs(backend: str) -> read.Analyses:
    data = cf.datasets.load("drugs_incomplete")
    for name, subjects in (("complete", data.dropna()), ("partial", data[data.isna().any(axis=1)]), ("all", data)):
        fit = cf.wls("a + b + c ~ 1", subjects, response="marginals", missing="available", backend=backend)
        equal = fit.wald_test("Intercept@a = Intercept@b = Intercept@c")
        yield f"drugs-{name}", read.least_squares(fit, ["a", "b", "c"]) | read.wald(equal, "equal_drugs")


def _cancer(backend: str) -> read.Analyses:
    data = cf.datasets.load("cancer_incomplete")
    good_given_reading = exp @ linear(np.kron(np.eye(4), [1, -1])) @ log @ linear(np.kron(np.eye(4), [[1, 0], [1, 1]]))
    for name, subjects in (("complete", data.dropna()), ("all", data)):
        cells = cf.proportions("newspapers + solid_reading + knowledge ~ 1", subjects, backend=backend)
        yield f"cancer-{name}-cells", _probabilities(cells.estimates) | read.residual(cells)

        good = cells.estimates.transform(good_given_reading)
        good = good.assign(newspapers=["yes", "yes", "no", "no"], solid_reading=["yes", "no", "yes", "no"])
        fit = good.fit(
            "~ newspapers + solid_reading", levels={"newspapers": ["yes", "no"], "solid_reading": ["yes", "no"]}
        )
        yield (
            f"cancer-{name}-conditional",
            read.least_squares(fit) | read.functions(good, ["yes|yes", "yes|no", "no|yes", "no|no"]),
        )


def _driving(backend: str) -> read.Analyses:
    data = cf.datasets.load("driving_incomplete")
    cars, exams = ({"A": "XYZ", "B": "ZXY", "C": "YZX"}, {"A": "αβγ", "B": "βγα", "C": "γαβ"})  # by group and trial
    greek = {"group": "tau", "trial": "rho", "car": "gamma", "exam": "xi"}
    for name, subjects, terms in (
        ("complete", data.dropna(), greek),
        ("partial", data[data.isna().any(axis=1)], greek),
        ("all", data, greek),
        ("all-reduced", data, ["group", "exam"]),
    ):
        passing = cf.wls(
            "trial1 + trial2 + trial3 ~ 1",
            subjects,
            response=marginals(),
            repeated={"trial": ["1", "2", "3"]},
            populations=["group"],
            missing="available",
            backend=backend,
        ).functions
        design = [(group, int(trial) - 1) for group, trial in zip(passing.labels["group"], passing.labels["trial"])]
        passing = passing.assign(car=[cars[g][t] for g, t in design], exam=[exams[g][t] for g, t in design])
        fit = passing.fit("~ " + " + ".join(terms))
        found = read.least_squares(fit) | read.coefficients(fit.effects("Intercept"), ["mu"])
        for term in terms:  # the paper's parameters are minus the effects of the third and the second level
            own = fit.effects(term).transform(linear([[0, 0, -1], [0, -1, 0]]))
            found |= read.coefficients(own, [greek[term] + "1", greek[term] + "2"])
        yield f"driving-{name}", found


def _cholesterol(backend: str) -> read.Analyses:
    data, diets = cf.datasets.load("cholesterol_incomplete"), ["I", "II", "III", "IV"]
    fit = cf.wls(
        "time0 + time1 + time2 ~ 0 + diet + diet:time",
        data,
        repeated={"time": [0, 1, 2]},
        missing="available",
        backend=backend,
    )
    found = read.least_squares(fit, [f"{part}:{diet}" for part in ("intercept", "slope") for diet in diets])
    for a, b in combinations(diets, 2):
        found |= read.wald(fit.wald_test(f"diet[{a}] = diet[{b}]"), f"intercept:{a}-{b}")
        found |= read.wald(fit.wald_test(f"diet[{a}]:time = diet[{b}]:time"), f"slope:{a}-{b}")
    yield "cholesterol-separate-lines", found

    diet, time = fit.functions.labels["diet"], fit.functions.labels["time"]
    high, steep = diet.isin(["III", "IV"]), diet.isin(["II", "IV"])
    shared = fit.functions.fit(np.column_stack([~high, high, ~steep * time, steep * time]))
    names = ["intercept:I+II", "intercept:III+IV", "slope:I+III", "slope:II+IV"]
    yield "cholesterol-shared-lines", read.least_squares(shared, names)
