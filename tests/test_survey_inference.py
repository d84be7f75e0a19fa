"""Every estimator under a design, against differences of the weighted estimates and against the literal formulas."""

import inspect

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import close, refused, slope, unwarned, warned
from scipy import stats
from survey_cases import by_differences, jackknife, numbers, people, survey, table_and_covariance

import catfit as cf
from catfit.reference import survey as literal

FRAME = people(clusters=3, strata=3)
SURVEY, D = survey(FRAME), 6
WIDE = people(900, 6, 6)
RC = "~ a + y + mult(a, y)"
ESTIMATES = {
    "binary": lambda d, **o: cf.binary("e ~ g + z", d, link="cloglog", offset="a", **o).estimates,
    "ordinal": lambda d, **o: cf.ordinal("y ~ g + z", d, family="continuation", nonparallel=["g"], **o).estimates,
    "multinomial": lambda d, **o: cf.multinomial("y ~ g + C(a)", d, baseline=1, **o).estimates,
    "average": lambda d, **o: cf.ordinal("y ~ g * z", d, **o).average("g"),
    "average, link": lambda d, **o: cf.ordinal("y ~ g * z", d, offset="a", **o).average("g", scale="link"),
    "marginal effects": lambda d, **o: cf.binary("e ~ g * z + I(z**2)", d, **o).marginal_effects(at={"z": [0, 1]}),
    "marginal effects, factors": lambda d, **o: cf.multinomial("y ~ g + C(a)", d, **o).marginal_effects(),
    "proportions": lambda d, **o: cf.proportions("y ~ g", d, **o).predict({"g": ["m"]}),
    "wls": lambda d, **o: cf.wls("a + y ~ g", d, response="kappa", **o).estimates,
    "ml": lambda d, **o: cf.ml("y ~ g + C(a)", d, **o).estimates,
    "loglinear": lambda d, **o: cf.loglinear("~ a*g + y + score(a):score(y)", d, **o).estimates,
    "fitted odds ratios": lambda d, **o: cf.odds_ratios(cf.loglinear("~ (a + y + g)**2", d, **o)),
    "anota": lambda d, **o: cf.anota("y ~ g + a", d, **o).estimates,
    "anota, unadjusted": lambda d, **o: cf.anota("y ~ g + a", d, **o).unadjusted,
    "odds_ratios": lambda d, **o: cf.odds_ratios(d, "global", variables=["y", "a", "g"], **o),
    "measures": lambda d, **o: cf.measures(
        d, ["gamma", "tau_c", "spearman", "uncertainty"], variables=["y", "a", "g"], **o
    ),
}


@pytest.mark.parametrize("name", ESTIMATES)
def test_the_sandwich_is_the_linearised_estimate(name):
    expected = by_differences(ESTIMATES[name], FRAME)
    for backend in ("reference", "compiled"):
        found = ESTIMATES[name](SURVEY, backend=backend)
        close(found.cov / expected.max(), expected / expected.max(), 1e-6)
        close(found.to_frame()["pvalue"], 2 * stats.t.sf(np.abs(found.values / found.bse), D))
        close(found.conf_int(scale=None)["upper"] - found.values, stats.t.isf(0.025, D) * found.bse)


@pytest.mark.parametrize("name", list(ESTIMATES)[:8])
@pytest.mark.parametrize("negative", [False, True])
def test_each_replicate_is_fitted_afresh(name, negative):
    frame, options = jackknife(FRAME)
    options |= {"replicates": options["replicates"][:3], "scale": [0.5, 1, 2]}
    with unwarned():
        full, *others = (np.asarray(ESTIMATES[name](frame, count=w)) for w in ["w", *options["replicates"]])
    if negative:  # a row's weight, as that of two copies
        twin = frame.head(5).assign(**dict.fromkeys(options["replicates"], -3.0), w=frame["w"] / 2)
        frame.loc[:4, options["replicates"]] += 3
        frame = pd.concat([frame.assign(w=frame["w"] / np.where(frame.index < 5, 2, 1)), twin])
    for backend in ("reference", "compiled"):
        found = ESTIMATES[name](cf.Survey(frame, **options), backend=backend)
        close(100 * found.cov, 100 * literal.replicated(others, full, options["scale"]), 1e-7)


def test_other_methods_replicate_the_table():
    frame, options = jackknife(FRAME)
    tables = [frame.groupby(["a", "y"])[w].sum().to_numpy() / frame[w].sum() for w in ["w", *options["replicates"]]]
    V = literal.replicated(tables[1:], tables[0], options["scale"])
    for estimate in (cf.odds_ratios, lambda d, **o: cf.anota("y ~ a", d).estimates):
        H = slope(lambda p, f=estimate: np.asarray(f(cf.Table(600 * p.reshape(3, 3), ["a", "y"]))), tables[0])
        close(estimate(cf.Survey(frame, **options), variables=["a", "y"]).cov, H @ V @ H.T, 1e-8)


@pytest.mark.parametrize(
    "estimator",
    [
        lambda d, **o: cf.rc(RC, d, weights="marginal", **o),
        lambda d, **o: cf.rc("~ a*g + y*g + unidiff(a, y, g)", d, **o),
        lambda d, **o: cf.ml("y ~ g + score(a)", d, response="means", **o),
        lambda d, **o: cf.ml("a + y ~ g + time", d, repeated={"time": [0, 1]}, response="cumulative_logits", **o),
    ],
)
def test_curved_models_have_the_slopes_of_their_fitted_table(estimator, backend):
    fit, names = estimator(SURVEY, backend=backend), ["a", "y", "g"]
    p, V = table_and_covariance(FRAME, names)
    plain = estimator(table := cf.Table(600 * p, {"a": [0, 1, 2], "y": [0, 1, 2], "g": ["f", "m"]}))
    own = plain.fittedvalues
    if isinstance(own, cf.Table):  # on its own axes
        names = list(own.variables)
        (p, V), m = table_and_covariance(FRAME, names), own.counts.ravel()
    else:
        names = [*own.index.names, *own.columns.names]
        (p, V), m = table_and_covariance(FRAME, names), own.to_numpy().ravel()
    close(fit.params, plain.params, 1e-6)

    def refitted(counts):
        again = plain.refit(counts)
        return np.r_[again.params, np.log(np.ravel(getattr(again.fittedvalues, "counts", again.fittedvalues)))]

    J, X = np.split(slope(refitted, m, 1e-2), [len(fit.params)])
    close(fit.cov_params(), table.counts.sum() ** 2 * J @ V @ J.T, 1e-5)
    X = np.linalg.svd(X)[0][:, : len(m) - fit.df_resid]
    effects = literal.fit_effects(600, p.ravel(), m / 600, X, V)
    close(numbers(fit.gof), literal.rao_scott(fit.deviance, effects, D), 1e-5)
    if hasattr(fit, "phi"):
        close(fit.phi.bse, fit.bse[fit.phi.values.index])


@pytest.mark.parametrize(
    ("estimator", "small", "large", "term"),
    [
        (cf.ordinal, "y ~ g + z", "y ~ g + z + C(a)", "C(a)"),
        (cf.multinomial, "y ~ z", "y ~ z + g", "g"),
        (cf.ml, "y ~ C(a)", "y ~ C(a) + g", "g"),
        (cf.loglinear, "~ a*g + y*g", "~ a*g + y*g + a:y", "a:y"),
    ],
)
def test_nested_fits(estimator, small, large, term, backend):
    options = {"backend": backend} | ({"populations": ["g"]} if estimator is cf.ml else {})
    fits = [estimator(model, SURVEY, **options) for model in (small, large)]
    with unwarned():
        plain = estimator(large, FRAME.assign(n=FRAME["w"] * 600 / FRAME["w"].sum()), count="n", **options)
    L = np.eye(len(plain.params))[~plain.params.index.isin(fits[0].params.index)]
    information, cov = np.linalg.inv(plain.cov_params()), fits[1].cov_params().to_numpy()
    expected = literal.rao_scott(2 * (fits[1].llf - fits[0].llf), literal.nested_effects(L, information, cov), D)
    columns = ["statistic", "df", "df_denom"]
    close(cf.compare(*fits)[columns].iloc[1], expected, 1e-6)
    close(fits[1].anova("lr").loc[term, columns], expected, 1e-6)
    b = L @ fits[1].params
    W = b @ np.linalg.solve(L @ cov @ L.T, b)
    close(fits[1].anova().loc[term, columns], literal.adjusted_wald(W, len(L), D), 1e-6)
    close([fits[1].aic, fits[1].bic], [-2 * plain.llf + 2 * np.trace(information @ cov), np.nan], 1e-7, equal_nan=True)


def test_a_saturated_larger_model_gives_the_test_of_fit(backend):
    expected = numbers(cf.independence(SURVEY, "lr", variables=["a", "y"]))
    for estimator, small, large in [
        (cf.multinomial, "y ~ 1", "y ~ C(a)"),
        (cf.ml, "y ~ 1", "y ~ C(a)"),
        (cf.loglinear, "~ a + y", "~ a*y"),
    ]:
        fits = [estimator(model, SURVEY, backend=backend) for model in (small, large)]
        close(cf.compare(*fits).iloc[1, -4:-1], expected, 1e-6)
        close(fits[1].anova("lr").iloc[-1, :3], expected, 1e-6)
    fit = cf.ordinal("y ~ C(a)", SURVEY, backend=backend)
    close(numbers(fit.parallel_test()), numbers(fit.gof), 1e-6)
    small, large = (
        cf.ordinal("y ~ g + z", SURVEY, family="adjacent", nonparallel=n, backend=backend) for n in (False, True)
    )
    for other in (large, cf.multinomial("y ~ g + z", SURVEY)):
        close(cf.compare(small, other).iloc[1, -4:-1], numbers(small.parallel_test()), 1e-6)


def wald_f(function, names, frame=WIDE, d=30):
    p, V = table_and_covariance(frame, names)
    F, H = function(p), slope(lambda x: function(x.reshape(p.shape)), p.ravel())
    return literal.adjusted_wald(F @ np.linalg.solve(H @ V @ H.T, F), len(F), d)


@pytest.mark.parametrize(
    ("alternative", "scores"), [("general", "table"), ("row_means", "table"), ("correlation", "ridit")]
)
def test_cmh(alternative, scores, backend):
    whole = table_and_covariance(WIDE, ["a", "y", "g"])[0]
    ridits = [(np.cumsum(m, axis=0) - m / 2) / m.sum(axis=0) for m in (whole.sum(axis=1), whole.sum(axis=0))]

    def sums(p):
        excess = p - p.sum(axis=1, keepdims=True) * p.sum(axis=0) / p.sum(axis=(0, 1))
        if alternative == "correlation":
            return np.einsum("ik,jk,ijk", *ridits, excess)[None]
        return excess.sum(axis=2)[:2, :2].ravel() if alternative == "general" else excess.sum(axis=2)[:2] @ [0, 1, 2]

    test = cf.cmh(survey(WIDE), alternative, scores=scores, variables=["a", "y", "g"], backend=backend)
    close(numbers(test), wald_f(sums, ["a", "y", "g"]), 1e-6)


def test_marginal_homogeneity(backend):
    data, options = survey(WIDE), {"variables": ["a", "y"], "backend": backend}
    close(
        numbers(cf.marginal_homogeneity(data, **options)), wald_f(lambda p: (p.sum(0) - p.sum(1))[:2], ["a", "y"]), 1e-6
    )
    fit = cf.ml("a + y ~ 1", data, response="marginals", repeated={"time": [0, 1]})
    close(numbers(cf.marginal_homogeneity(data, "ml", **options)), numbers(fit.gof), 1e-6)
    table = cf.compare(*(cf.loglinear(model, data) for model in ("~ symm(a, y)", "~ symm(a, y) + a + y")))
    close(numbers(cf.marginal_homogeneity(data, "conditional", **options)), table.iloc[1, -4:-1], 1e-6)


@pytest.mark.parametrize("names", [["g", "e"], ["g", "e", "a"]])
def test_risks(names, backend):
    def logs(values):
        return np.r_[values.iloc[0], np.log(values.iloc[1:])]

    cov = by_differences(
        lambda d, **o: logs(cf.risks(d, variables=names, event=0, method="wald", **o)["estimate"]), FRAME
    )
    found = cf.risks(SURVEY, variables=names, event=0, backend=backend)
    close(logs(found["upper"]) - logs(found["estimate"]), stats.t.isf(0.025, D) * np.sqrt(np.diag(cov)), 1e-7)


def test_families_of_intervals_use_the_design_df():
    pairs = cf.ordinal("y ~ C(a)", SURVEY).effects("C(a)").pairs("a")
    t = np.abs(pairs.values / pairs.bse)
    for adjust, reach, p in [
        ("bonferroni", stats.t.isf(0.05 / 6, D), np.minimum(6 * stats.t.sf(t, D), 1)),
        ("tukey", stats.studentized_range.isf(0.05, 3, D) / 2**0.5, stats.studentized_range.sf(t * 2**0.5, 3, D)),
        ("scheffe", np.sqrt(12 / 5 * stats.f.isf(0.05, 2, 5)), stats.f.sf(t**2 * 5 / 12, 2, 5)),
    ]:
        table = pairs.to_frame(adjust=adjust)
        close([*(table["upper"] - table["estimate"]) / table["se"], *table["pvalue"]], [reach] * 3 + list(p), 1e-7)
    fit = cf.binary("e ~ z", SURVEY)
    close(np.log(fit.odds_ratios().iloc[0, 1:]), fit.conf_int().loc["z"])


def test_separated_and_sparse_data(backend):
    frame = FRAME.assign(k=(FRAME["e"] == 1) & (FRAME.index < 60))
    with warned("separated.*merge levels or drop the term"):
        fit = cf.binary("e ~ k + z", survey(frame), coding="reference", backend=backend)
    rest = cf.binary("e ~ z", survey(frame).where(~frame["k"]))
    close(fit.bse[["Intercept", "z"]], rest.bse, 1e-7)
    assert fit.params["k[True]"] == np.inf
    with warned("no test of Intercept, k: the larger model fits some cells as zero"):
        table = fit.anova("lr")
    assert table["pvalue"].isna().tolist() == [True, True, False]
    with warned("too sparse for a Rao-Scott test"):
        assert np.isnan(fit.gof.pvalue)
    with unwarned():
        fits = [f("e ~ k + g", survey(frame), coding="reference", backend=backend) for f in (cf.binary, cf.ml)]
        close(fits[0].bse, fits[1].bse, 1e-6, equal_nan=True)
        expected = numbers(cf.loglinear("~ k*g + k*e + g*e", survey(frame), backend=backend).gof)
        close([numbers(fit.gof) for fit in fits], [expected] * 2, 1e-6)


def test_a_level_that_nobody_has_changes_no_test(backend):
    for estimator, model in [(cf.loglinear, "~ (a + y + g)**2"), (cf.ml, "y ~ g + a"), (cf.multinomial, "y ~ g + a")]:
        with unwarned():
            fits = [estimator(model, SURVEY, levels={"y": own}, backend=backend) for own in ([0, 1, 2], [0, 7, 1, 2])]
            close(
                *(np.r_[np.ravel(fit.anova("lr")), np.ravel(fit.anova()), numbers(fit.gof), fit.aic] for fit in fits),
                1e-6,
            )


def test_structural_zeros_lie_outside_the_domain():
    frame = FRAME.assign(gap=abs(FRAME["a"] - FRAME["y"]), o=0.1 * FRAME["a"] * FRAME["y"] ** 2)
    options = {"structural_zeros": "diagonal", "offset": "o"}
    fits = [cf.loglinear("~ a + y", d, **options) for d in (survey(frame), survey(frame).where(frame["gap"] > 0))]
    close(*([fit.nobs, *fit.params, *fit.bse, *numbers(fit.gof)] for fit in fits))
    described = cf.loglinear("~ a + y + gap", survey(frame), covariates=["gap"])
    expected = by_differences(lambda d, **o: cf.loglinear("~ a + y + gap", d, covariates=["gap"], **o).params, frame)
    close(described.cov_params(), expected, 1e-8)


def test_compare_and_select():
    fit = cf.ordinal("y ~ z + g + C(b) + I(z**2)", data := survey(WIDE))
    for criterion in ("aic", "g2"):
        chosen = cf.select(fit, criterion=criterion)
        assert "z" in chosen.params
        assert chosen.aic <= fit.aic
        assert "df_denom" in chosen.anova()
    assert "df_denom" in cf.select(cf.loglinear("~ a*y*g", data), criterion="g2").anova("lr")
    with refused("BIC has no design-based meaning"):
        cf.select(fit, criterion="bic")
    for other in (WIDE, survey(WIDE, strata=None, df=30), data.where(WIDE.index > 0)):
        with refused("design or in its members"):
            cf.compare(cf.ordinal("y ~ z", other), fit)
    small, large = (cf.wls(model, data, populations=["g"]) for model in ("y ~ 1", "y ~ g"))
    close(cf.compare(small, large).iloc[1, -4:-1], numbers(small.gof))


# A design on 15 df and one on 30 differ in every interval and p-value, unless some result ignores the design.
ARGUMENTS = {
    **dict.fromkeys(["wls", "ml", "anota", "binary", "multinomial", "proportions"], ("e ~ g",)),
    "binary": ("e ~ g",),
    "ordinal": ("y ~ g",),
    "loglinear": ("~ g + e",),
    "rc": (RC,),
}
VARIABLES = {"marginal_homogeneity": ["a", "y"], "cochran_q": ["e", "e2"]}
REFUSING = {"breslow_day", "cochran_q", "rake", "Table"}
WITHOUT_DATA = {"CatfitError", "CatfitWarning", "Estimates", "Fit", "Survey", "Test", "compare", "select"}
WITHOUT_DATA |= {"limits", "largest_root", "read", "read_table"}
DESCRIPTIVE = {"backend", "converged", "n_iter", "nobs", "df_resid", "df_unadjusted", "method", "params", "bic"}
DESCRIPTIVE |= {"fittedvalues", "residuals", "probabilities", "llf", "deviance", "pearson_chi2"}
BY_VARIANCE = {"bse", "cov_params", "aic"}
CALLS = {"effects": ("g",), "bootstrap": (2,), "refit": (np.ones(4),)}
REFUSED = {"bootstrap", "refit", "per_row", "independence_test"}


def inferred(value):
    """The numbers of a result that depend on the design's df."""
    if isinstance(value, dict):
        return np.concatenate([inferred(own) for own in value.values()])
    if isinstance(value, cf.Estimates):
        return np.ravel(value.conf_int())
    if isinstance(value, cf.Test):
        return np.array([value.df_denom], dtype=float)
    if isinstance(value, cf.results.Summary):
        return np.array([hash(value.as_text())])
    return np.ravel(value.select_dtypes("number") if isinstance(value, pd.DataFrame) else value)


@pytest.mark.parametrize("name", sorted({n for n in cf.__all__ if callable(getattr(cf, n))} - WITHOUT_DATA))
def test_nothing_falls_back_to_simple_random_sampling(name):
    """A new function or member fails here until it heeds the design, refuses it, or is listed as descriptive."""
    function, frame = getattr(cf, name), WIDE.assign(e2=WIDE["e"][::-1].to_numpy())

    def call(data):
        if "variables" in inspect.signature(function).parameters and name not in ARGUMENTS:
            return function(data, variables=VARIABLES.get(name, ["g", "e"]))
        return function(*ARGUMENTS.get(name, ()), data, *[[]] * (name == "rake"))

    if name in REFUSING:
        with refused("Survey"):
            call(survey(frame))
        return
    few, many, unclustered = (call(survey(frame, **o)) for o in ({"df": 15}, {}, {"clusters": None, "df": 30}))
    if not isinstance(few, cf.Fit):
        assert not np.allclose(inferred(few), inferred(many))
        values = (np.array(numbers(v)) if isinstance(v, cf.Test) else inferred(v) for v in (many, unclustered))
        assert not np.allclose(*values)
        return

    def member(fit, key):
        value = getattr(fit, key)
        given = (np.eye(len(fit.params))[1:2],) if key in ("contrast", "wald_test") else CALLS.get(key, ())
        given = ("a",) if (key, name) == ("effects", "rc") else given
        return value(*given, **{"seed": 0} if key == "bootstrap" else {}) if inspect.ismethod(value) else value

    for key in (key for key in dir(few) if not key.startswith("_") and key not in DESCRIPTIVE):
        if key in REFUSED or (name, key) == ("anota", "gof"):
            with refused("no design-based meaning"):
                member(few, key)
        elif (name, key) not in (("proportions", "anova"), ("proportions", "effects")):  # it has no terms
            if key in BY_VARIANCE:
                assert not np.allclose(member(many, key), member(unclustered, key), 1e-9), key
            elif key in ("gof", "pearson") and name != "rc":
                assert member(few, key).df_denom < member(many, key).df_denom, key
            else:
                assert not np.allclose(inferred(member(few, key)), inferred(member(many, key)), 1e-9, 0), key
    with refused("no design-based meaning"):
        few.residuals("adjusted")
    with refused("no design-based meaning"):
        few.conf_int(method="profile")


@pytest.mark.parametrize(
    "call",
    [
        lambda: cf.binary("e ~ g", SURVEY, firth=True),
        lambda: cf.loglinear("~ e + g", SURVEY, firth=True),
        lambda: cf.ordinal("y ~ g", SURVEY).parallel_test("score"),
        lambda: cf.binary("e ~ g", SURVEY).odds_ratios(method="profile"),
        lambda: cf.independence(SURVEY, "fisher", variables=["e", "g"]),
        lambda: cf.independence(SURVEY, exact=True, variables=["e", "g"]),
        lambda: cf.independence(SURVEY, simulate=10, variables=["e", "g"]),
        lambda: cf.independence(SURVEY, alternative="less", variables=["e", "g"]),
        lambda: cf.cmh(SURVEY, exact=True, variables=["e", "g"]),
        lambda: cf.risks(SURVEY, method="score", variables=["e", "g"]),
        lambda: cf.risks(SURVEY, method="exact", variables=["e", "g"]),
        lambda: cf.marginal_homogeneity(SURVEY, "stuart-maxwell", variables=["a", "y"]),
        lambda: cf.marginal_homogeneity(SURVEY, "exact", variables=["a", "y"]),
        lambda: cf.odds_ratios(SURVEY, zeros=0.5, variables=["a", "y"]),
        lambda: cf.wls("y ~ g", SURVEY, zeros=0.5),
        lambda: cf.proportions("a + y ~ 1", survey(FRAME.assign(a=FRAME["a"].mask(FRAME.index < 9)))),
        lambda: cf.Table.from_frame(SURVEY),
        lambda: cf.wls([1], SURVEY),
        lambda: cf.ordinal([1], SURVEY),
        lambda: cf.anota("y ~ g", [SURVEY]),
        lambda: cf.ordinal("y ~ g", FRAME).refit(SURVEY),
        lambda: cf.ordinal("y ~ g", FRAME).predict(SURVEY),
        lambda: cf.Survey(SURVEY),
        lambda: cf.plot.functions(cf.ordinal("y ~ g", SURVEY)),
    ],
)
def test_what_has_no_meaning_refuses(call):
    with refused("Survey"):
        call()


def test_plots_show_the_intervals_of_the_design():
    fit = cf.binary("e ~ g", SURVEY)
    drawn = np.concatenate(
        [np.ravel(c.get_segments()) for c in cf.plot.effects(fit, "g").collections if hasattr(c, "get_segments")]
    )
    plt.close("all")
    assert all(np.isclose(drawn, limit).any() for limit in np.ravel(fit.average("g").conf_int(scale="logit")))
