"""Anderson (1987). Its parameters have the first level zero, and its standard errors use expected information."""

from functools import partial
from typing import Any

import numpy as np

import catfit as cf
from catfit.published import _quantities as read
from catfit.responses import linear, marginals

load = cf.datasets.load

# Hierarchical models are named by their fitted margins, a letter for each variable.
_HIERARCHICAL = {
    "abortion": (
        "abortion",
        {"r": "religion", "y": "year", "a": "attitude"},
        "r-y-a ry-a r-ya y-ra ry-ra ry-ya ra-ya ry-ya-ra rya",
    ),
    "admissions": (
        "admissions",
        {"d": "department", "s": "sex", "a": "admitted"},
        "d-s-a sa-d da-s ds-a da-sa da-ds sa-ds da-sa-ds dsa",
    ),
    "lizards": ("lizards", {"s": "species", "h": "height", "d": "diameter"}, "sh-sd-hd"),
    "dumping3": (
        "dumping",
        {"o": "operation", "d": "severity", "h": "hospital"},
        "o-d-h od-h hd-o oh-d hd-od od-oh hd-oh hd-od-oh",
    ),
    "smoking": ("smoking", {"a": "age", "s": "smoking", "b": "breathing"}, "as-ab-sb"),
    "health": ("health_concerns", {"s": "sex", "a": "age", "h": "concern"}, "sa-h sa-ah sa-sh sa-sh-ah sah"),
}
_LINKS = {"logistic": "logit", "normal": "probit", "extreme": "cloglog", "negextreme": "loglog"}


def analyses(backend: str) -> read.Analyses:
    """The examples of chapters 1 to 8."""
    for chapter in (_odds_ratios, _hierarchical, _association, _square, _binary_logits, _cumulative, _linear):
        yield from chapter(backend)


def _with_parameters(fit: Any, **others: Any) -> read.Quantities:
    return read.likelihood(fit, **others) | read.coefficients(fit.estimates)


def _tau(effects: cf.Estimates) -> read.Quantities:
    return read.keyed("tau", effects.values - effects.values.mean(), "ABCD")


def _odds_ratios(backend: str) -> read.Analyses:
    yield "colds-odds-ratio", {"odds_ratio": np.exp(float(cf.odds_ratios(load("colds"), backend=backend)))}
    found: read.Quantities = {}
    for kind in ("local", "local-global", "global"):
        logs = cf.odds_ratios(load("dumping"), kind, variables=["operation", "severity"], backend=backend)
        found |= read.keyed(
            kind.replace("-", "_") + "_or", np.exp(logs.values), [(i, j) for i in (1, 2, 3) for j in (1, 2)]
        )
    yield "dumping-odds-ratios", found


def _hierarchical(backend: str) -> read.Analyses:
    loglinear = partial(cf.loglinear, coding="reference", backend=backend)
    in_1972 = load("abortion").loc[lambda cells: cells["year"] == 1972]
    yield "abortion1972-independence", _with_parameters(loglinear("~ religion + attitude", in_1972))
    yield "abortion1972-saturated", _with_parameters(loglinear("~ religion * attitude", in_1972))

    fits = {}
    for stem, (name, letters, models) in _HIERARCHICAL.items():
        table = cf.Table.from_frame(load(name), structural_zeros="blank")
        for model in models.split():
            formula = "~ " + " + ".join("*".join(letters[letter] for letter in margin) for margin in model.split("-"))
            fits[f"{stem}-{model}"] = loglinear(formula, table)
    uniform = loglinear("~ operation*hospital + severity + score(operation):score(severity)", load("dumping"))
    against = {"abortion-ry-ya-ra": {"ry-ra": fits["abortion-ry-ra"]}, "dumping3-od-oh": {"uniform": uniform}}
    for name, fit in fits.items():
        yield name, read.likelihood(fit, **against.get(name, {}))
    yield "dumping3-uniform", _with_parameters(uniform, **{"oh-d": fits["dumping3-oh-d"]})

    fit = loglinear("~ (age + smoking + breathing)**2 + score(age):score(smoking):score(breathing)", load("smoking"))
    yield "smoking-uniform-interaction", _with_parameters(fit, **{"as-ab-sb": fits["smoking-as-ab-sb"]})
    fit = loglinear("~ age*smoking + age*breathing + age:score(smoking):score(breathing)", load("smoking"))
    yield "smoking-heterogeneous-uniform", _with_parameters(fit)


def _association(backend: str) -> read.Analyses:
    loglinear = partial(cf.loglinear, data=load("dumping"), coding="reference", backend=backend)
    independence = loglinear("~ operation + severity")
    yield "dumping-independence", read.likelihood(independence)

    uniform = loglinear("~ operation + severity + score(operation):score(severity)")
    yield "dumping-uniform", _with_parameters(uniform, independence=independence)

    rows = loglinear("~ operation + severity + operation:score(severity)")
    found = read.likelihood(rows, independence=independence, uniform=uniform)
    yield "dumping-row-effects", found | _tau(rows.effects("operation:score(severity)"))

    rc = cf.rc("~ operation + severity + mult(operation, severity)", load("dumping"), backend=backend)
    found = read.keyed("row_score", rc.scores["operation"].values) | read.keyed(
        "column_score", rc.scores["severity"].values
    )
    yield (
        "dumping-rc",
        found | {"beta": float(rc.phi)} | read.likelihood(rc, independence=independence, uniform=uniform),
    )
    yield "haberman-4x3", read.keyed("critical_value", cf.largest_root(3, 2).isf([0.05, 0.01]), [0.05, 0.01])

    fixed = loglinear(
        "~ operation + severity + score(operation, [-0.3636, -0.6134, 0.4042, 0.5728], center=False)"
        ":score(severity, [-0.7968, 0.5529, 0.2439], center=False)"
    )
    names = [*map(read.parameter, fixed.params.index[:-1]), "row_score:column_score"]
    yield "dumping-rc-fixed-scores", read.likelihood(fixed) | read.coefficients(fixed.estimates, names)


def _square(backend: str) -> read.Analyses:
    loglinear = partial(cf.loglinear, backend=backend)
    yield (
        "monkeys-quasi-independence",
        read.likelihood(loglinear("~ active + passive", load("monkeys"), structural_zeros="blank")),
    )
    yield "mobility-independence", read.likelihood(loglinear("~ father + son", load("mobility")))
    yield (
        "mobility-quasi-independence",
        read.likelihood(loglinear("~ father + son + diag(father, son)", load("mobility"))),
    )
    symmetry = loglinear("~ symm(right, left)", load("vision"))
    yield "vision-symmetry", read.likelihood(symmetry)
    yield (
        "vision-quasi-symmetry",
        read.likelihood(loglinear("~ right + left + symm(right, left)", load("vision")), symmetry=symmetry),
    )


def _binary_logits(backend: str) -> read.Analyses:
    data = load("dumping")
    for cut, last_low in ((1, "none"), (2, "slight")):
        split = data.assign(side=np.where(data["severity"] > last_low, "high", "low"))
        logit = partial(cf.multinomial, data=split, baseline="low", populations=["operation"], backend=backend)
        null, trend = logit("side ~ 1"), logit("side ~ score(operation)")
        yield f"dumping-logit{cut}-null", read.likelihood(null)
        yield (
            f"dumping-logit{cut}-linear",
            _with_parameters(trend, null=null) | {"odds_ratio": trend.odds_ratios().iloc[0, 0]},
        )


def _as_in_thesis(fit: Any, reverse: bool = False, **others: Any) -> read.Quantities:
    """The thesis fixes the first cut at 0: its intercept is -θ_1, and its second cut θ_2 - θ_1."""
    change = np.eye(len(fit.params))
    change[:2, :2] = [[0, -1], [1, -1]] if reverse else [[-1, 0], [-1, 1]]
    names = ["intercept", "cut2", *map(read.parameter, fit.params.index[2:])]
    found = read.likelihood(fit, **others) | read.coefficients(fit.estimates.transform(linear(change)), names)
    return found | _tau(fit.effects("operation")) if "operation[B]" in fit.params else found


def _cumulative(backend: str) -> read.Analyses:
    ordinal = partial(cf.ordinal, data=load("dumping"), coding="reference", information="expected", backend=backend)
    independence = ordinal("severity ~ 1", populations=["operation"])
    for law, link in _LINKS.items():
        trend, nominal = (ordinal("severity ~ score(operation)", link=link), ordinal("severity ~ operation", link=link))
        yield f"dumping-{law}-linear", _as_in_thesis(trend, independence=independence)
        yield f"dumping-{law}-nominal", _as_in_thesis(nominal, independence=independence, linear=trend)
    for name, model in (("linear", "severity ~ score(operation)"), ("nominal", "severity ~ operation")):
        yield (
            f"dumping-reversed-extreme-{name}",
            _as_in_thesis(ordinal(model, link="cloglog", reverse=True), reverse=True),
        )

    by_hospital = partial(ordinal, populations=["hospital", "operation"])
    null, trend = by_hospital("severity ~ 1"), by_hospital("severity ~ score(operation)")
    yield "dumping3-logistic-null", read.likelihood(null)
    yield "dumping3-logistic-linear", _as_in_thesis(trend, null=null)
    yield (
        "dumping3-logistic-hospital",
        _as_in_thesis(by_hospital("severity ~ score(operation) + hospital"), linear=trend),
    )


def _linear(backend: str) -> read.Analyses:
    fit = cf.ml("severity ~ score(operation)", load("dumping"), response="means", backend=backend)
    yield "dumping-mean-ml", _with_parameters(fit) | read.keyed("fitted_mean", fit.predict().values, "ABCD")

    fit = cf.ml("a + b + c ~ 1", load("drugs_incomplete"), response="marginals", missing="available", backend=backend)
    yield "drugs-linear-ml", read.likelihood(fit)

    right_less_left = linear(np.hstack([np.eye(3), -np.eye(3)])) @ marginals()
    fit = cf.ml("right + left ~ 0", load("vision"), response=right_less_left, backend=backend)
    yield "vision-marginal-homogeneity", read.likelihood(fit) | read.keyed("fitted", fit.fittedvalues.iloc[0])
