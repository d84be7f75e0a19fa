"""Seeded sparse tables, and a report of a fit that does not depend on how the fit was asked for."""

import os
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import pandas as pd
from helpers import sparse_counts
from limit_helpers import quietly, table

import catfit as cf

EXAMPLES = int(os.environ.get("CATFIT_EXAMPLES", "0"))
FRESH = np.random.SeedSequence().entropy % 10**9 if EXAMPLES else 0  # a long run draws new tables
VANISHED = 1e-6  # a fitted count below this is zero in the limit; the counts are small whole numbers
RESPONSES = ("low", "mid", "high")
REFUSED = "refused"


@dataclass(frozen=True, eq=False)
class Case:
    """A model of y on a factor a and on b, which is a factor or a number."""

    seed: int
    data: pd.DataFrame
    terms: tuple
    new: pd.DataFrame  # rows to predict at
    cells: list  # the cells of the populations that have subjects, labelled as in by_cell
    options: dict = field(default_factory=dict)

    @property
    def numeric(self):
        return self.new["b"].dtype.kind == "f"

    @property
    def additive(self):
        return len(self.terms) == 2

    def levels(self, name):
        return list(self.data[name].cat.categories)

    def given(self, **options):
        return replace(self, options=self.options | options)

    def design(self, rows):
        """Columns that span the model, made without catfit."""
        a = np.eye(3)[rows["a"].cat.codes]
        b = np.c_[np.ones(len(rows)), rows["b"]] if self.numeric else np.eye(3)[rows["b"].cat.codes]
        return np.c_[a, b] if self.additive else np.einsum("ij,ik->ijk", a, b).reshape(len(rows), -1)

    @property
    def aliased(self):
        seen, everywhere = (self.design(rows) for rows in (self.data[self.data["count"] > 0], self.data))
        return np.linalg.matrix_rank(seen) < np.linalg.matrix_rank(everywhere)

    def formula(self, estimator, terms):
        if estimator is not cf.loglinear:
            return "y ~ " + " + ".join(terms)
        scored = [term.replace("b", "score(b)") if self.numeric else term for term in terms]
        return f"~ {'*'.join(self.terms[:2])} + y + " + " + ".join(f"{term}:y" for term in scored)

    def fit(self, estimator, terms=None):
        """The model, or one with other terms on the same populations."""
        options = self.options | ({"populations": ["a", "b"]} if terms and estimator is not cf.loglinear else {})
        if estimator is cf.multinomial:
            options = {"baseline": "high"} | options  # as in ml
        return estimator(self.formula(estimator, terms or self.terms), self.data, **options)

    def __str__(self):
        counts = self.data.pivot_table("count", ["a", "b"], "y", observed=True) if "count" in self.data else self.data
        return f"seed {self.seed}, terms {self.terms}, options {self.options}\n{counts}"


@cache
def draw(seed, separated):
    """Every level is used, but populations may be empty. The seeds take the four kinds of model in turn."""
    rng = np.random.default_rng(seed)
    numeric, interaction, r = seed % 2, seed // 2 % 2, rng.choice([2, 3])
    while True:
        counts = sparse_counts(rng, (3, 3, r), mean=rng.choice([1.5, 4]))
        if rng.random() < separated:  # a level of a gets one extreme response, which ordinal models feel too
            level, response = rng.integers(3), rng.choice([0, r - 1])
            counts[level] = np.outer(counts[level].sum(axis=1), np.arange(r) == response)
        counts[rng.random((3, 3)) < 0.15] = 0
        if all(counts.any(axis=axes).all() for axes in ((0, 1), (0, 2), (1, 2))):
            break
    data = table(counts.astype(int), a="pqr", b=[0.0, 1.0, 3.0] if numeric else "uvw", y=RESPONSES[-r:])
    new = data[["a", "b"]].iloc[::r]
    if numeric:
        new = pd.concat([new, new.iloc[::3].assign(b=rng.choice([-2, 0.5, 2, 5], 3))])
    cells = by_cell(data.set_index(["a", "b", "y"])["count"]).index[np.repeat(counts.any(axis=2), r)]
    return Case(seed, data, ("a", "b", "a:b")[: 2 + interaction], new.reset_index(drop=True), list(cells))


def cases(size, start=0, separated=0.6):
    return [draw(FRESH + start + number, separated) for number in range(max(size, EXAMPLES))]


def attempt(call, *args):
    """The result, or REFUSED. Any exception but a CatfitError passes through."""
    try:
        return quietly(call, *args)
    except cf.CatfitError:
        return REFUSED


def by_cell(values):
    """Numbers for the cells, labelled "a b y". A number b counts from its least value."""
    if isinstance(values, cf.Table):
        values = values.to_frame().set_index(["a", "b", "y"]).iloc[:, 0]
    elif values.index.nlevels == 2:
        values = values.stack(future_stack=True)
    a, b, y = (list(values.index.get_level_values(name)) for name in "aby")
    b = b if isinstance(b[0], str) else np.array(b, dtype=float) - min(b)
    return values.set_axis([f"{i} {j} {k}" for i, j, k in zip(a, b, y)])


def on_boundary(case, fit):
    return bool((by_cell(fit.fittedvalues)[case.cells] < VANISHED).any())


def with_errors(estimates):
    return pd.DataFrame({"value": estimates.values, "se": estimates.bse})


def pairs_of_effects(fit, term):
    """Differences within a response function, each turned so that its labels are in alphabetical order."""
    rows = {}
    pairs = fit.effects(term).pairs("parameter")
    for label, value, se in zip(pairs.labels["parameter"], pairs.values, pairs.bse):
        later, earlier = label.split(" - ")
        if later.partition("@")[2] == earlier.partition("@")[2]:
            rows[" - ".join(sorted([later, earlier]))] = (value if later < earlier else -value, se)
    return pd.DataFrame(rows).T


def predictions(case, fit, estimator):
    if estimator is cf.loglinear:
        return by_cell(with_errors(fit.predict())).loc[case.cells]
    estimates = fit.predict(case.new)
    rows = np.repeat(np.arange(len(case.new)), len(estimates) // len(case.new))
    return with_errors(estimates).set_axis([f"{i} {name}" for i, name in zip(rows, estimates.labels.iloc[:, -1])])


def term_name(label):
    return ":".join(sorted(label.replace("score(b)", "b").split(":")))


def report(case, estimator):
    """Everything that a fit tells, by name, with labels in a fixed order. None of it may be refused."""
    fit = quietly(case.fit, estimator)
    assert fit.converged, str(case)
    assert fit.bse.notna().equals(np.isfinite(fit.params)), str(case)
    parts = {name: getattr(fit, name) for name in ("deviance", "df_resid", "aic")}
    calls = {
        "fitted": lambda: by_cell(fit.fittedvalues)[case.cells],
        "params": lambda: with_errors(fit.estimates),
        "pairs": lambda: pairs_of_effects(fit, "a"),
        "predict": lambda: predictions(case, fit, estimator),
        "residuals": lambda: by_cell(fit.residuals("adjusted"))[case.cells],
        "compare": lambda: cf.compare(case.fit(estimator, ("a",)), fit).reset_index(drop=True),
    }
    if hasattr(fit, "odds_ratios"):
        calls["odds"] = lambda: np.log(fit.odds_ratios())
    with np.errstate(divide="ignore"):
        parts |= {name: quietly(call) for name, call in calls.items()}
    for test in ("wald", "lr"):
        rows = quietly(fit.anova, test)[["statistic", "df"]]
        parts |= {f"{test} {term_name(label)}": row for label, row in rows.iterrows()}
    return {name: part.sort_index() if hasattr(part, "sort_index") else part for name, part in parts.items()}


first_report = cache(report)
