"""select among the terms of a logit model."""

import numpy as np
import pandas as pd
import pytest
from helpers import cells, close, refused, unwarned, warned

import catfit as cf

PAIRS = "y ~ (x + z + a + b)**2"


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(3), 400
    d = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "z": rng.normal(size=n),
            "a": rng.choice(list("pqr"), n),
            "b": rng.choice(list("uv"), n),
        }
    )
    latent = d.x * np.where(d.b == "u", 1, -1) + 0.25 * (d.a == "q") + rng.logistic(size=n)
    return d.assign(y=np.digitize(latent, [-0.7, 0.7]))


def formula(fit):
    return repr(fit).split(": ")[1].split(";")[0]


@pytest.mark.parametrize(
    ("estimator", "options", "chosen", "aic"),
    [
        (cf.ordinal, {}, "y ~ x + z + b + x:z + x:b", 818.8747201),
        (cf.ordinal, {"criterion": "bic"}, "y ~ x + b + x:b", 818.6752562),
        (cf.ordinal, {"direction": "forward"}, "y ~ 1", 877.7447017),
        (cf.multinomial, {}, "y ~ x + z + a + b + x:b + z:a", 829.9523778),
    ],
)
def test_the_choices_of_r(estimator, options, chosen, aic, data):
    """step() on MASS::polr and nnet::multinom."""
    start = estimator(PAIRS, data)
    fit = cf.select(start, **options)
    assert type(fit) is type(start)
    assert formula(fit) == chosen
    close(fit.aic, aic, 1e-7)


def test_the_choice_is_a_fit_like_any_other(data, backend):
    data = data.rename(columns={"x": "the x", "y": "y?"})
    options = {"coding": "reference", "family": "adjacent", "backend": backend}
    start = cf.ordinal("`y?` ~ spline(`the x`, 2) * b + a", data, **options)
    fit = cf.select(start, criterion="g2")
    assert "selected by G2 from `y?` ~ spline(`the x`, 2) * b + a: - a." in fit.summary()
    again, new = cf.ordinal(formula(fit), data, **options), {"the x": [0.5], "b": ["v"]}
    pd.testing.assert_series_equal(fit.params, again.params)
    close(fit.predict(new), again.predict(new))
    assert cf.compare(fit, start)["df"].iloc[-1] == 2


def test_forward_starts_from_what_is_kept(data):
    fit = cf.select(cf.ordinal(PAIRS, data), direction="forward", keep="b", criterion="g2", alpha=0.99)
    assert "x:b" in formula(fit)
    assert "+ b," not in fit.summary()
    assert formula(cf.select(cf.ordinal(PAIRS, data), criterion="bic", keep="a:z")) == "y ~ x + z + a + b + x:b + z:a"


@pytest.mark.parametrize("model", ["y ~ x + I(x**2)", "y ~ a + b + a:score(b)"])
def test_a_term_stays_while_another_holds_it(model):
    if "x" in model:  # symmetric about 0, so x itself does nothing
        data = cells([[50, 5], [20, 40], [50, 5]], ["no", "yes"]).eval("x = x - 1")
    else:  # neither main effect does anything
        counts = np.reshape([50, 10, 30, 30, 10, 50, 10, 50, 30, 30, 50, 10], (2, 3, 2))
        data = cf.Table(counts, {"a": ["p", "q"], "b": [1, 2, 3], "y": ["no", "yes"]})
    assert formula(cf.select(cf.multinomial(model, data))) == model


def test_every_step_has_the_same_subjects(data):
    with warned("missing"):
        start = cf.ordinal("y ~ x*b + z", data.assign(z=data.z.where(data.index >= 50)))
    fit = cf.select(start, criterion="bic")
    assert formula(fit) == "y ~ x + b + x:b"
    close(fit.params, cf.ordinal("y ~ x*b", data[50:]).params)


def test_without_an_intercept_the_next_factor_takes_every_level(data):
    start = cf.multinomial("y ~ 0 + a + b*x", data)
    fit = cf.select(start, criterion="bic", keep="b")
    assert formula(fit) == "y ~ 0 + b + x + b:x"
    close(fit.params, cf.multinomial(formula(fit), data).params)
    with refused("needs a term that stays"):
        cf.select(start)


def test_separated_models_take_part(data):
    data = data.assign(y=np.where(data.a == "r", 0, data.y > 0))
    with unwarned():
        start, wanted = (cf.multinomial(model, data) for model in ("y ~ a + z", "y ~ a"))
    with warned("separated"):
        close(cf.select(start, criterion="bic").llf, wanted.llf)


def test_binary_keeps_its_event_link_and_offset(data):
    data, options = data.assign(y=data.y > 0, o=data.z / 10), {"event": False, "link": "probit", "offset": "o"}
    fit = cf.select(cf.binary("y ~ x*b + a", data, **options), criterion="bic")
    assert formula(fit) == "y ~ x + b + x:b"
    again = cf.binary("y ~ x*b", data, **options)
    close(fit.params, again.params)
    close(fit.marginal_effects(), again.marginal_effects())


def test_refusals(data):
    for fit in (cf.multinomial("y ~ a", data, firth=True), cf.loglinear("~ a*b", data, firth=True)):
        with refused("different penalties"):
            cf.select(fit)
    with refused(r"no term \(named in `keep`\) 'x:z'"):
        cf.select(cf.ordinal("y ~ x + z", data), keep="x:z")
    for fit in (cf.multinomial(np.eye(2), [[3, 4], [5, 6]]), cf.wls("y ~ a", data)):
        with refused("select starts from"):
            cf.select(fit)
