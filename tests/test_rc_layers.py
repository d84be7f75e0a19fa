"""`rc` with terms for layers and for three variables."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, refused, slope, subjects, unwarned, warned
from scipy import stats

import catfit as cf
from catfit._cli import main

UNIDIFF, SCALE, BY = (f"~ a*c + b*c + {t}" for t in ("unidiff(a, b, c)", "mult(a, b, scale=c)", "mult(a, b, by=c)"))
TRIPLE, COMMON = "~ (a + b + c)**2 + mult(a, b, c)", "~ a*c + b*c + mult(a, b)"
SHARED = "~ a + b + c + mult(a, b) + mult(a, c) + mult(b, c) + mult(a, b, c)"
MODELS = [UNIDIFF, SCALE, BY, TRIPLE]
NAN, INF = np.nan, np.inf

REVERSING = np.dstack(
    [
        [[30.0, 12, 5], [11, 25, 13], [4, 14, 28]],
        [[22, 15, 9], [14, 20, 15], [10, 16, 21]],
        [[8, 15, 24], [16, 18, 14], [23, 13, 9]],
    ]
)
MOBILE = np.dstack(
    [
        [[182.0, 26, 15, 14], [32, 37, 27, 28], [15, 18, 39, 30], [3, 20, 23, 127]],
        [[38, 25, 21, 13], [23, 35, 22, 22], [15, 21, 28, 30], [13, 24, 31, 79]],
        [[101, 24, 18, 9], [29, 29, 24, 17], [33, 28, 44, 40], [9, 23, 37, 122]],
    ]
)


def fit_of(model, counts=REVERSING, **options):
    return cf.rc(model, counts, shared_scores=model == SHARED, **options)


def changed(place, values, counts=REVERSING):
    counts = counts.copy()
    counts[place] = values
    return counts


def same(actual, expected, tol=1e-6):
    close(actual, expected, tol, equal_nan=True)


@pytest.mark.parametrize(
    ("model", "deviance", "df", "phi"),
    [
        (UNIDIFF, 1.615575, 6, [1, 0.424092, -0.524947]),
        (SCALE, 3.179188, 7, [2.077311, 0.845784, -1.052636]),
        (BY, 3.073981, 3, [2.085686, 0.848209, 1.055492]),
        (TRIPLE, 0.718013, 4, [2.115958]),
    ],
)
def test_an_association_that_reverses(model, deviance, df, phi, backend):
    fit = fit_of(model, backend=backend)
    assert fit.converged
    close([fit.deviance, fit.df_resid, *fit.phi], [deviance, df, *phi], 1e-6)
    if model == UNIDIFF:
        close(fit.phi.bse, [0, 0.152489, 0.176001], 1e-6)


@pytest.mark.parametrize(
    ("model", "deviance", "df", "phi"),
    [
        (UNIDIFF, 9.660863657, 16, [1, 0.472491284, 0.766266222, 0, 0.067960201, 0.075779106]),
        (UNIDIFF + " + c:diag(a, b)", 2.733111815, 8, [1, 0.5576626, 0.9063397, 0, 0.22832706, 0.2774238]),
        (SCALE, 35.78518558, 20, None),
        (SCALE + " + diag(a, b)", 9.334478229, 16, None),
        (BY, 27.34866173, 12, None),
        (BY.replace("=c", "=c, rank=2"), 7.341999756, 3, None),
        (TRIPLE, 6.63220878, 12, None),
    ],
)
def test_against_gnm(model, deviance, df, phi):
    """The best of four random starts of R's gnm, with its covariance carried to the ratios of φ."""
    fit = fit_of(model, MOBILE)
    close([fit.deviance, fit.df_resid], [deviance, df], 1e-8)
    if phi:
        close([*fit.phi, *fit.phi.bse], phi, 1e-7)


@pytest.mark.parametrize("model", [*MODELS, SHARED, BY + " + score(a):score(b)"])
def test_the_two_paths_agree(model):
    first, second = (fit_of(model, MOBILE, weights="marginal", backend=b) for b in ("compiled", "reference"))
    close(first.params, second.params, 1e-7)
    close(first.cov_params(), second.cov_params(), 1e-7)


@pytest.mark.parametrize("model", [*MODELS, SHARED])
def test_errors_are_those_of_the_delta_method(model):
    """On counts that the model fits exactly, a move of the counts is as long in the parameters as in the fit."""
    m = fit_of(model).fittedvalues.counts
    fit = fit_of(model, m, weights="marginal")
    cov = fit.cov_params().to_numpy()
    v = np.random.default_rng(0).normal(size=m.shape) * np.sqrt(m)
    moved = slope(lambda t: fit.refit(m + t[0] * v).params.to_numpy(), [0], 1e-4)[:, 0]
    fitted = fit.predict().cov.to_numpy() @ (v / m).ravel()
    close(moved @ np.linalg.pinv(cov, 1e-10, hermitian=True) @ moved, np.sum(fitted**2 / m.ravel()), 1e-5)
    close(cov @ np.linalg.pinv(cov, 1e-10, hermitian=True) @ moved, moved, 1e-6)
    close(fit.phi.cov, fit.cov_params().loc[fit.phi.values.index, fit.phi.values.index])


@pytest.mark.parametrize("weights", ["unit", "uniform", "marginal"])
def test_the_parameters_obey_their_restrictions_and_give_the_counts(weights):
    margins = [MOBILE.sum(axis=axes) / MOBILE.sum() for axes in ((1, 2), (0, 2), (0, 1))]
    w = margins if weights == "marginal" else [np.full(len(p), 1 if weights == "unit" else 1 / len(p)) for p in margins]
    for model in [*MODELS, SHARED]:
        fit = fit_of(model, MOBILE, weights=weights)
        phi = np.array(fit.phi)
        if model == UNIDIFF:
            psi = fit.params.to_numpy()[-16:].reshape(4, 4)
            close([w[0] @ psi, psi @ w[1]], np.zeros((2, 4)))
            product = psi[..., None] * phi
        else:
            sets = [np.reshape(fit.scores[name], (-1, len(p))).T for name, p in zip(fit.scores, w)]
            for x, p in zip(sets, w):
                close([p @ x, p @ x**2 - 1], np.zeros((2, x.shape[1])))
            assert all((x[-1] > x[0]).all() for x in sets[: {TRIPLE: 2, SHARED: 3}.get(model, 1)])
            mu, nu, omega = sets[0][:, None], sets[1][None], sets[-1].ravel()
            if model == SHARED:
                product = phi[0] * mu * nu + (phi[1] * mu + phi[2] * nu + phi[3] * mu * nu) * omega
            else:
                assert phi.sum() > 0
                product = phi * mu * nu * (omega if model == TRIPLE else 1)
        rest = cf.loglinear(model[: model.index(" + mult") if "mult" in model else 11], MOBILE, offset=product)
        close(fit.params[rest.params.index], rest.params, 1e-7)
        close(fit.deviance, rest.deviance, 1e-7)


def test_labels():
    table = cf.Table(REVERSING, {"a": list("pqr"), "b": list("uvw"), "c": list("xyz")})
    fit = cf.rc(UNIDIFF, table)
    assert list(fit.phi.labels["term"]) == [f"unidiff(a, b, c)[{layer}]" for layer in "xyz"]
    assert fit.params.index[-2] == "unidiff(a, b, c):a[r]:b[v]"
    with refused("has no scores"):
        fit.scores["a"]
    fit = cf.rc("~ a*c + b*c + mult(a, b, 2, by=c)", table)
    assert list(fit.phi.labels["term"])[1:3] == ["mult(a, b, by=c)[x]@2", "mult(a, b, by=c)[y]@1"]
    scores = fit.scores["mult(a,b,by=c,rank=2)", "b"]
    assert list(scores.labels) == ["c", "dimension", "b"]
    close(scores.values["y", 2, "u"], fit.params["mult(a, b, by=c)[y]:score(b)[u]@2"])
    alone = cf.rc("~ a + b + mult(a, b, 2)", REVERSING[..., 1])
    close([*scores.values["y"], *scores.bse["y"]], [*alone.scores["b"], *alone.scores["b"].bse], 1e-7)


def test_shared_scores_for_three_variables(backend):
    """Anderson's (1987) model 4.6, whose scores are estimated."""
    rng = np.random.default_rng(46)
    sets = [np.sort(x - x.mean()) / np.linalg.norm(x - x.mean()) for x in (rng.normal(size=k) for k in (3, 4, 3))]
    mu, nu, omega = np.ix_(*sets)
    counts = 50 * np.exp(mu + 1.5 * mu * nu - 0.8 * mu * omega + 0 * nu * omega - 2 * mu * nu * omega)
    fit = fit_of(SHARED, counts, backend=backend)
    assert fit.df_resid == 3 * 4 * 3 - 2 * (3 + 4 + 3) + 4
    close([fit.deviance, *fit.phi], [0, 1.5, -0.8, 0, -2], 1e-7)
    close(np.concatenate([fit.scores[name] for name in "abc"]), np.concatenate(sets), 1e-7)
    assert (fit.phi.bse > 0).all()


@pytest.mark.parametrize("model", MODELS)
def test_the_arrangement_does_not_matter(model):
    fit, order = fit_of(model, MOBILE), [2, 0, 1]
    lower, term = model[2:].rsplit(" + ", 1)
    frame = cf.Table(MOBILE, ["a", "b", "c"]).to_frame()
    rows = cf.rc(f"~ {term} + c:b + {lower}", subjects(frame.astype({"count": int})), coding="reference")
    close([rows.deviance, *rows.phi, *rows.phi.bse], [fit.deviance, *fit.phi, *fit.phi.bse], 1e-7)
    other = fit.refit(MOBILE[[1, 3, 0, 2]][:, ::-1][..., order])
    phi = np.array(fit.phi)[order if model != TRIPLE else [0]]
    close([other.deviance, *other.phi], [fit.deviance, *phi / (phi[0] if model == UNIDIFF else 1)], 1e-7)


@pytest.mark.parametrize("model", [UNIDIFF, SCALE, BY])
@pytest.mark.parametrize("place", [0, 2])
def test_an_empty_layer_changes_nothing_else(model, place):
    fit = fit_of(model)
    with warned("sampling zeros|not determine|relative to the layer '2'"):
        wider = fit_of(model, np.insert(REVERSING, place, 0, axis=2))
    close([wider.deviance, wider.df_resid, wider.aic], [fit.deviance, fit.df_resid, fit.aic], 1e-7)
    assert fit.phi.bse.notna().any()
    with unwarned():
        same([wider.phi, wider.phi.bse], np.insert([fit.phi, fit.phi.bse], place, NAN, axis=1))


def test_a_zero_margin_in_one_layer(backend):
    counts = changed(np.s_[0, :, 1], 0)
    with unwarned():
        unidiff, by = (fit_of(model, counts, backend=backend) for model in (UNIDIFF, BY))
        declared = fit_of(UNIDIFF, counts, structural_zeros=counts == 0)
        assert (unidiff.df_resid, by.df_resid) == (4, 2)
        close([unidiff.phi, unidiff.phi.bse], [declared.phi, declared.phi.bse], 1e-7)
        # The missing row's score would change the centre and the scale of the others, but not the columns' scores.
        same(by.phi, [2.085686, NAN, 1.055492])
        assert by.scores["a"].values[2].isna().all()
        alone = cf.rc("~ a + b + mult(a, b)", counts[1:, :, 1]).scores["b"]
        close([by.scores["b"].values[2], by.scores["b"].bse[2]], [alone, alone.bse], 1e-7)


def test_a_first_layer_without_association(backend):
    counts = changed(np.s_[..., 0], np.outer([1, 2, 3], [4, 5, 7]))
    with warned("the layer '1' of 'c' has no association"):
        fit = fit_of(UNIDIFF, counts, backend=backend)
    last = fit_of(UNIDIFF, counts[..., ::-1], backend=backend)
    close([fit.deviance, last.phi.values.iloc[2]], [last.deviance, 0])
    assert last.phi.bse.iloc[2] > 0
    close(fit.predict().bse.to_numpy().reshape(3, 3, 3)[..., ::-1].ravel(), last.predict().bse, 1e-7)
    with warned("infinite"):
        same([fit.phi, fit.phi.bse], [[1, -INF, INF], [0, NAN, NAN]])
    same(fit.params[-12:], [1, -INF, INF, *[0] * 9])
    with warned("scores are not determined"):
        by = fit_of(BY, counts, backend=backend)
        same([by.phi, by.phi.bse], [[0, 0.848209, 1.055492], [NAN, 0.277769, 0.285795]])


def test_what_the_diagonal_leaves_open():
    fit = fit_of(UNIDIFF + " + c:diag(a, b)", MOBILE)
    left_out = fit_of(UNIDIFF, MOBILE, structural_zeros=np.dstack([np.eye(4, dtype=bool)] * 3))
    close([left_out.phi, left_out.phi.bse], [fit.phi, fit.phi.bse], 1e-7)
    assert fit.params[-16:].isna().all()
    weights = np.zeros((4, 4))
    weights[:2, 2:] = [[1, -1], [-1, 1]]
    odds = fit.contrast(np.r_[np.zeros(len(fit.params) - 16), weights.ravel()])
    m = fit.predict()
    logs = (weights[..., None] * [1, 0, 0]).ravel()
    slopes = logs / m.values
    close([*odds, *odds.bse**2], [logs @ np.log(m.values), slopes @ m.cov @ slopes], 1e-7)


def test_a_cell_that_is_empty_in_all_layers(backend):
    counts = changed(np.s_[3, 0], 0, MOBILE)
    with warned("fitted as zero|do not determine"):
        fit = fit_of(UNIDIFF, counts, backend=backend)
    declared = fit_of(UNIDIFF, counts, structural_zeros=counts == 0)
    assert fit.converged
    assert not fit.fittedvalues.counts[3, 0].any()
    close([fit.deviance, fit.df_resid, *fit.phi.bse], [declared.deviance, 14, *declared.phi.bse], 1e-7)
    assert fit.params[-16:].isna().all()
    assert "do not determine" in str(fit.summary())
    # With φ of both signs, ψ cannot take it to zero in all layers at once.
    reversing = changed(np.s_[0, 2], 0, MOBILE * [1, 1, 0] + MOBILE[::-1] * [0, 0, 1])
    assert fit_of(UNIDIFF, reversing).fittedvalues.counts.all()


def test_a_layer_of_perfect_association_warns():
    with warned("no finite estimate"):
        fit = fit_of(UNIDIFF, changed(np.s_[..., 1], 3 * np.eye(3)))
    assert not fit.converged
    close(fit.deviance, fit_of(UNIDIFF, REVERSING[..., ::2]).deviance, 1e-6)


def test_many_layers_with_a_plain_term():
    """The compiled path eliminates them, unless a term such as the last, which adds nothing, breaks the hierarchy."""
    rng = np.random.default_rng(7)
    counts = rng.poisson(40 * np.exp(np.outer(*rng.normal(size=(2, 5)) / 2)[..., None] + rng.random((5, 1, 14))))
    fit = cf.rc(COMMON, counts)
    with warned("aliased"):
        whole = cf.rc(COMMON + " + score(a)", counts)
    close([fit.params, fit.bse], [whole.params.dropna(), whole.bse.dropna()], 1e-7)


def test_compare():
    def test(small, large):
        fits = [(cf.rc if "(a, b" in model else cf.loglinear)(model, MOBILE) for model in (small, large)]
        return cf.compare(*fits).iloc[1]

    chains = [("~ (a + b + c)**2", UNIDIFF, 2), (COMMON, SCALE, 2), (SCALE, BY, 8), (SCALE, UNIDIFF, 4)]
    for small, large, df in [*chains, ("~ a*c + b*c + c:score(a):score(b)", SCALE, 4), (UNIDIFF, "~ a*b*c", 16)]:
        row = test(small, large)
        assert row["df"] == df
        close(row["pvalue"], stats.chi2.sf(row["statistic"], df))
    for small, large in [*(("~ a*c + b*c", model) for model in MODELS), ("~ (a + b + c)**2", TRIPLE)]:
        row = test(small, large)
        assert row["statistic"] > 0
        assert np.isnan(row["pvalue"])
    for small, large in [(UNIDIFF, BY), ("~ (a + b + c)**2", SCALE), (UNIDIFF, TRIPLE)]:
        assert np.isnan(test(small, large)["statistic"])


@pytest.mark.parametrize("model", MODELS)
def test_what_follows_a_fit(model):
    fit = fit_of(model)
    assert model.rpartition(" + ")[2] in str(fit.summary())
    assert np.isfinite(fit.anova()["statistic"]).all()
    with warned("There is no test of"):
        assert fit.anova(test="lr")["statistic"].isna().all()
    with refused("Haberman"):
        fit.independence_test()
    m = fit.predict()
    close(np.sum(m.bse**2 / m.values), 27 - fit.df_resid, 1e-7)
    close(fit.residuals("adjusted"), fit.residuals().to_numpy() / np.sqrt(m.values - m.bse**2), 1e-6)
    close(fit.predict(pd.DataFrame({"a": [2], "b": [3], "c": [1]})).bse, [m.bse.iloc[15]])
    big = fit.refit(100 * fit.fittedvalues.counts)
    assert np.all(np.abs(big.bootstrap(4, seed=1).replicates - big.params) <= 5 * big.bse + 1e-9)


def test_the_command_line(tmp_path, capsys):
    cf.Table(REVERSING, ["a", "b", "c"]).to_frame().to_csv(path := tmp_path / "layers.csv", index=False)
    assert not main(["rc", str(path), UNIDIFF])
    assert "-0.5249" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("~ a*c + b + unidiff(a, b, c)", "needs the term b:c"),
        ("~ a + b + mult(a, b, by=c)", "main effect of 'c'"),
        ("~ a*c + b*c + mult(a, b, c)", "needs the term a:b"),
        ("~ a*c + b*c + mult(a, b) + mult(a, b, c)", "shared_scores=True"),
        (SCALE + " + a:b", "beside a:b"),
        (BY + " + a:b:c", "beside a:b"),
        (TRIPLE + " + a:b:c", "do not determine"),
        (SCALE + " + mult(a, c)", "do not determine"),
        (UNIDIFF + " + mult(b, a)", "same association"),
        ("~ a*c + b*c + mult(a, b, scale=c, rank=2)", "has rank 1"),
        ("~ a*c + b*c + unidiff(a, b, c, rank=2)", "has rank 1"),
        ("~ (a + b + c)**2 + mult(a, b, c, 2)", "Write it like|has rank 1"),
        ("~ a*c + b*c + mult(a, b, by=c, rank=3)", "rank 2 at most"),
        ("~ a*c + b*c + mult(a, b, by=c, scale=c)", "Write it like"),
        ("~ a*c + b*c + mult(a, b, 1, c)", "Write it like"),
        ("~ a*c + b*c + mult(a, b, by=a)", "Write it like"),
        ("~ a*c + b*c + unidiff(a, b)", "Write it like"),
        ("~ a*c + b*c + a:unidiff(a, b, c)", "term of its own"),
    ],
)
def test_refusals(model, message):
    with refused(message):
        cf.rc(model, REVERSING)


def test_further_refusals():
    with refused("shared_scores is for"):
        cf.rc(SCALE, REVERSING, shared_scores=True)
    with refused("catfit.rc"):
        cf.loglinear(UNIDIFF, REVERSING)
    with refused("a level is empty"):
        cf.rc(SCALE, changed(1, 0))
