"""Sweeps over sparse random tables. CATFIT_EXAMPLES sets the number of tables in each, and draws new ones."""

import sys
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest
from helpers import subjects
from limit_helpers import INF, NAN, each, messages, ordered, quietly, same
from scipy import optimize
from sparse_cases import (
    EXAMPLES,
    REFUSED,
    VANISHED,
    attempt,
    cases,
    first_report,
    on_boundary,
    report,
)

import catfit as cf

TABLES = 4  # one for each kind of model
FAMILIES = (cf.multinomial, cf.ordinal, cf.ml, cf.loglinear)


@contextmanager
def naming(*context):
    try:
        yield
    except Exception as error:
        error.add_note("\n".join(map(str, context)))
        raise


def check_coverage(boundaries, tried):
    """`boundaries` says of each table that was fitted whether its estimate was on the boundary."""
    assert len(boundaries) >= tried / 2, f"only {len(boundaries)} of {tried} tables were fitted"
    assert sum(boundaries) >= tried / 4, f"only {sum(boundaries)} of {tried} were on the boundary"


def check_reports(comparisons):
    """Each comparison is a case, two reports, and the parts in which theory lets them differ."""
    boundaries = []
    for case, first, second, free in comparisons:
        for name in sorted({*first, *second} - set(free)):
            one, other = first.get(name), second.get(name)
            with naming(name, one, other, case):
                assert name in first
                assert name in second
                assert not hasattr(one, "sort_index") or list(one.index) == list(other.index)
                same(other, one, 1e-5)
        boundaries.append((first["fitted"] < VANISHED).any())
    check_coverage(boundaries, len(comparisons))


def rows_of(term):
    return {f"wald {term}", f"lr {term}"}


# Each change gives another way to ask for the same model, and the parts of the report that may then differ.


def order_of_terms_and_later_levels(case, estimator):
    data = ordered(case.data, a="prq", **({} if case.numeric else {"b": "uwv"}))
    return replace(case, data=data, terms=("b", "a", "b:a")[: len(case.terms)]), {"params"}


def coding(case, estimator):
    # Within an interaction, reference coding gives the effects at the first level of the other variable.
    plain = case.additive and estimator is not cf.loglinear
    return case.given(coding="reference"), {"params"} | (set() if plain else {"pairs"})


def level_order(case, estimator):
    orders = {"a": "rpq"} | ({} if case.numeric else {"b": "wvu"})
    return replace(case, data=ordered(case.data, **orders)), {"params", "odds"}


def response_order(case, estimator):
    free = {"params", "pairs", "odds"} if estimator is cf.ordinal else {"params"}
    data = ordered(case.data, y=case.levels("y")[::-1])
    return replace(case, data=data), free | ({"pairs", "predict"} if estimator is cf.ml else set())


def origin(case, estimator):
    data, new = (frame.assign(b=frame["b"] + 2020) for frame in (case.data, case.new))
    at_zero = set() if case.additive else {"pairs", "odds"} | rows_of("a")
    free = {"params"} if estimator is cf.loglinear else {"params"} | rows_of("Intercept") | at_zero
    return replace(case, data=data, new=new), free


def unused_level(case, estimator):
    free = {"params", "pairs"} | rows_of("a") if estimator is cf.loglinear else set()
    return replace(case, data=ordered(case.data, a="pzqr")), free


def unused_response_level(case, estimator):
    free = {
        cf.loglinear: {"params", "pairs"} | rows_of("y"),
        cf.ml: {"params", "pairs", "predict"} | rows_of("Intercept"),
    }
    data = ordered(case.data, y=["none", *case.levels("y")])
    return replace(case, data=data), free.get(estimator, set())


def absent_rows(case, estimator):
    return replace(case, data=case.data[case.data["count"] > 0]), set()


def a_row_for_each_subject(case, estimator):
    return replace(case, data=subjects(case.data).sample(frac=1, random_state=0)), set()


def back_end(case, estimator):
    return case.given(backend="reference"), set()


CHANGES = (
    order_of_terms_and_later_levels,
    coding,
    level_order,
    response_order,
    origin,
    unused_level,
    unused_response_level,
    absent_rows,
    a_row_for_each_subject,
    back_end,
)


@pytest.mark.parametrize("change", CHANGES)
@each(*FAMILIES)
def test_the_way_of_asking_changes_nothing(estimator, change):
    comparisons, tables = [], [case for case in cases(2 * TABLES) if case.numeric or change is not origin]
    if not EXAMPLES:  # a short run shares the tables out among the changes
        tables = np.roll(tables, 3 * CHANGES.index(change))[:3]
    for case in tables:
        changed, free = change(case, estimator)
        with naming(changed):
            comparisons.append((changed, first_report(case, estimator), report(changed, estimator), free))
    check_reports(comparisons)


def test_ml_of_logits_is_multinomial():
    free = {"predict", "odds"}  # ml predicts logits
    check_reports(
        [(case, first_report(case, cf.multinomial), first_report(case, cf.ml), free) for case in cases(2 * TABLES)]
    )


def test_loglinear_with_the_populations_fixed_is_multinomial():
    comparisons = []
    for case in cases(2 * TABLES):
        logit, table = first_report(case, cf.multinomial), first_report(case, cf.loglinear)
        shared = ("deviance", "df_resid", "fitted", "residuals")
        first, second = ({name: parts[name] for name in shared} for parts in (logit, table))
        # What multinomial drops as aliased, loglinear keeps: there an empty population is a sampling zero.
        for term, test in product(case.terms if case.additive else ["a:b"], ("wald", "lr")[int(case.aliased) :]):
            name, kept = f"{test} {term}", ["statistic"] if case.aliased else ["statistic", "df"]
            first[name], second[name] = logit[name][kept], table[f"{name}:y"][kept]
        comparisons.append((case, first, second, ()))
    check_reports(comparisons)


def limits_of_logits(case):
    """For each new row and level, 0 if its logit against the last level is finite, and else its limit or NaN.

    Two linear programs give the signs that it takes on the directions along which the likelihood never falls.
    """

    def logits(rows):
        return np.einsum("ip,jk->ijkp", case.design(rows), np.eye(r)[:, :-1]).reshape(len(rows), r, -1)

    r, seen = len(case.levels("y")), case.data[case.data["count"] > 0]
    eta = logits(seen)
    falls = np.concatenate(eta - eta[np.arange(len(seen)), seen["y"].cat.codes][:, None])

    def can_rise(c):
        return optimize.linprog(-c, A_ub=falls, b_ub=np.zeros(len(falls)), bounds=(-1, 1)).fun < -1e-7

    limit = {(False, False): 0.0, (True, False): INF, (False, True): -INF, (True, True): NAN}
    return np.array([limit[can_rise(c), can_rise(-c)] for c in np.concatenate(logits(case.new)[:, :-1])])


def test_predictions_have_the_limits_that_linear_programs_give():
    boundaries, kinds = [], set()
    for case in cases(2 * TABLES, 20):
        limits = limits_of_logits(case)
        kinds |= set(map(str, limits))
        with naming(case):
            logits = quietly(quietly(case.fit, cf.ml).predict, case.new)
            same(np.where(np.isfinite(logits.values), 0, logits.values), limits)
            same(np.isfinite(logits.bse), limits == 0)
            for estimator in (cf.multinomial, cf.ordinal) * (len(case.levels("y")) == 2):
                first = quietly(quietly(case.fit, estimator).predict, case.new)
                same(first.values.iloc[::2], 1 / (1 + np.exp(-logits.values)))
                same(np.isfinite(first.bse.iloc[::2]), limits == 0)
        boundaries.append(np.isinf(limits).any())
    check_coverage(boundaries, len(boundaries))
    assert kinds == {"0.0", "inf", "-inf", "nan"}


@each(*FAMILIES)
def test_a_call_warns_exactly_if_it_gives_a_limit_or_nan(estimator):
    boundaries = []
    for case in cases(TABLES, 100):
        fit = quietly(case.fit, estimator)
        new = None if estimator is cf.loglinear else case.new
        calls = [(fit.effects, "a"), (fit.predict, new), (fit.contrast, "a[p] = a[q]")]
        if hasattr(fit, "odds_ratios"):
            calls.append((fit.odds_ratios, 0.05))
        for call, argument in calls:
            with messages() as said:
                result = call(argument)
            errors = result.bse if isinstance(result, cf.Estimates) else result["lower"]
            with naming(call.__name__, result, case):
                assert bool(said) == errors.isna().any()
        boundaries.append(on_boundary(case, fit))
    check_coverage(boundaries, len(boundaries))


def uses(fit, case):
    """A call of every public member, as a name and arguments; None for an attribute."""
    arguments = {
        "anova": [("wald",), ("lr",)],
        "contrast": [("a[p] = a[q]",)],
        "effects": [("a",), ("b",), ("a:b",)],
        "parallel_test": [("lr",), ("score",)],
        "predict": [(), (case.new,), (case.data,)],
        "refit": [(case.data,)],
        "residuals": [(kind,) for kind in ("raw", "pearson", "deviance", "adjusted")],
        "wald_test": [(), ("a[p] = a[q], a[q] = a[r]",)],
    }
    for name in dir(fit):
        if not name.startswith("_") and name != "bootstrap":
            yield from ((name, given) for given in arguments.get(name, [()]))


def use(fit, name, arguments):
    member = getattr(fit, name)
    result = member(*arguments) if callable(member) and hasattr(type(fit), name) else member
    str(result)
    if name == "summary":
        result.as_html(), result.as_latex()
    if isinstance(result, cf.Estimates):
        for call in (result.conf_int, result.to_frame, result.wald_test, lambda: result.to_frame(adjust="scheffe")):
            attempt(call)


def of_case(estimator, **options):
    return lambda case: case.given(**options).fit(estimator)


FITS = {
    "multinomial": of_case(cf.multinomial),
    "cumulative": of_case(cf.ordinal, link="cloglog"),
    "nonparallel": of_case(cf.ordinal, family="adjacent", nonparallel=["a"]),
    "ml": of_case(cf.ml),
    "ml of means": of_case(cf.ml, response="means"),
    "wls": of_case(cf.wls, zeros=0.5),
    "loglinear": of_case(cf.loglinear),
    "rc": lambda case: cf.rc("~ a*y + b + mult(a, b)", case.data, max_iter=20, **case.options),
    "anota": lambda case: cf.anota("y ~ a + b", case.data, **case.options),
    "proportions": lambda case: cf.proportions("y ~ a + b", case.data.query("count > 0"), **case.options),
}


@pytest.mark.parametrize("kind", FITS)
def test_no_exception_but_a_refusal_escapes_a_fit(kind, backend):
    boundaries, tables = [], cases(*{"compiled": (3, 201), "reference": (1, 204)}[backend], separated=0.8)
    for case in tables:
        with naming(case):
            fit = attempt(FITS[kind], case.given(backend=backend))
        if fit is REFUSED:
            continue
        for name, arguments in uses(fit, case):
            with naming(name, arguments, case):
                attempt(use, fit, name, arguments)
        with naming("bootstrap", case):
            attempt(lambda fit=fit: fit.bootstrap(1, seed=1).conf_int())
        # Not every kind has fitted counts, so go by the table: a level of a lacks a response.
        boundaries.append((case.data.groupby(["a", "y"], observed=True)["count"].sum() == 0).any())
    check_coverage(boundaries, len(tables))


@pytest.fixture
def linear_programs(monkeypatch):
    """A list that grows with each call of linprog, however it was imported."""
    calls, original = [], optimize.linprog

    def counted(*args, **options):
        calls.append(args)
        return original(*args, **options)

    for module in (optimize, *(module for name, module in sys.modules.items() if name.startswith("catfit"))):
        if vars(module).get("linprog") is original:
            monkeypatch.setattr(module, "linprog", counted)
    return calls


@cache
def sparse_but_regular(estimator):
    """Tables with three or more empty cells in populations that have subjects, and yet an estimate."""
    found = []
    for case in cases(60, 300, separated=0):
        populated = case.data.groupby(["a", "b"], observed=True)["count"].transform("sum") > 0
        if estimator is cf.loglinear:  # its populations are parameters, so none may be empty
            case = replace(case, data=case.data.assign(count=case.data["count"].where(populated, 1)))
        sparse = (case.data["count"][populated] == 0).sum() >= 3
        if case.additive and sparse and not case.aliased and not on_boundary(case, quietly(case.fit, estimator)):
            found.append(case)
        if len(found) == max(3, EXAMPLES):
            break
    return found


@each(*FAMILIES)
def test_an_estimate_that_exists_needs_no_linear_program(estimator, backend, linear_programs):
    sparse = sparse_but_regular(estimator)
    assert len(sparse) >= 3
    full = replace(sparse[0], data=sparse[0].data.assign(count=sparse[0].data["count"] + 1))
    for case in (full, *sparse):
        linear_programs.clear()
        fit = quietly(case.given(backend=backend).fit, estimator)
        for call in (fit.anova, fit.predict, fit.wald_test, fit.conf_int):
            quietly(call)
        fit.effects("a")
        assert not linear_programs, str(case)
