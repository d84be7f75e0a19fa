import math

import numpy as np
import pytest
from helpers import close, refused, slope

import catfit as cf
from catfit import responses as r

P = np.array([0.1, 0.2, 0.3, 0.4])


def functions(response, p, backend=None):
    return cf.Estimates(p, np.diag(p) - np.outer(p, p)).transform(response, backend=backend)


@pytest.mark.parametrize(
    ("response", "expected"),
    [
        ("logits", np.log([1 / 4, 2 / 4, 3 / 4])),
        (r.cumulative_logits, np.log([9 / 1, 7 / 3, 4 / 6])),
        ("adjacent_logits", np.log([2 / 1, 3 / 2, 4 / 3])),
        ("continuation_logits", np.log([2 / 1, 3 / 3, 4 / 6])),
        (r.continuation_logits(reverse=True), np.log([1 / 9, 2 / 7, 3 / 4])),
        ("marginals", P[:3]),
        ("joint", P[:3]),
        ("means", [3]),
        (r.means([0, 0, 10, 5]), [5]),
        (r.exp @ r.linear([1, 0, -1]) @ r.logits, [1 / 3]),
        (r.log @ r.shift([1, 2]) @ r.linear(np.eye(2, 4)), np.log([1.1, 2.2])),
    ],
)
def test_values(response, expected, backend):
    close(functions(response, P, backend), expected, 1e-14)


@pytest.mark.parametrize(
    "entropy",
    [
        lambda p: -p @ np.log(p),
        lambda p: -sum(x * math.log(x) for x in p),  # refuses complex numbers
        lambda p: np.abs(p @ np.log(p)),  # takes them, but is not analytic
    ],
)
@pytest.mark.parametrize("p", [P, np.array([1e-6, 0.3, 0.7 - 1e-6])])
def test_numerical_derivatives_are_nearly_exact(entropy, p, backend):
    exact = functions(r.custom(entropy, lambda p: -np.log(p) - 1), p, backend)
    close(functions(r.custom(entropy), p, backend).bse, exact.bse, 1e-11)


def test_a_custom_function_cannot_change_the_data(backend):
    def spoil(p):
        p *= 2
        return p[0]

    counts = np.array([[3.0, 5], [2, 7]])
    close(cf.wls([1, 1], counts, response=r.custom(spoil), backend=backend).functions, [6 / 8, 4 / 9])


@pytest.mark.parametrize(
    ("response", "value"),
    [
        (r.kappa(), 0.595388828),
        (r.kappa("linear"), 0.652380430),
        (r.kappa("quadratic"), 0.702334252),
        (r.gamma(), None),
    ],
)
def test_kappa_and_gamma(response, value, vision, backend):
    table = cf.Table.from_frame(vision)
    n, p = table.counts, table.counts.ravel() / 7477

    def at(p):
        return float(
            cf.wls("right + left ~ 1", cf.Table(p.reshape(4, 4), table.variables), response=response).functions
        )

    if value is None:
        pairs = [(n[i, j] * n[i + 1 :, j + 1 :].sum(), n[i, j] * n[i + 1 :, :j].sum()) for i, j in np.ndindex(4, 4)]
        concordant, discordant = np.sum(pairs, axis=0)
        value = (concordant - discordant) / (concordant + discordant)
    fit = cf.wls("right + left ~ 1", vision, response=response, backend=backend)
    close(fit.params, [value])
    close(fit.bse, [np.sqrt(p @ slope(at, p) ** 2 / 7477)], 1e-8)


def test_kappa_matches_levels_by_label(vision):
    turned = cf.wls("right + left ~ 1", vision, response="kappa", levels={"left": vision["left"].cat.categories[::-1]})
    close(turned.params, [0.595388828])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: "logit", "'logits'"),
        (lambda: np.eye(3), r"linear\(A\)"),
        (lambda: np.eye(3) @ r.log, r"linear\(A\)"),
        (lambda: r.linear([1, 2]), "Give it 3 columns, or 6"),
        (lambda: r.shift([1, 2]), "2 numbers for 3"),
        (lambda: r.linear([1, np.nan, 0]), "finite"),
        (lambda: r.means([1, 2]), "one score a level"),
        (lambda: r.custom(lambda p: p[7]), "IndexError"),
        (lambda: r.custom(lambda p: p[0], lambda p: np.eye(3)), "Jacobian has shape"),
        (lambda: r.log @ r.linear([1, -1, 0]), "undefined in population 1"),
        (lambda: "gamma", "two response variables"),
    ],
)
def test_mistakes(make, message, backend):
    with refused(message):
        cf.wls([1, 1], [[1, 2, 3], [4, 5, 6]], response=make(), backend=backend)


def test_ragged_scores_are_refused(dumping):
    with pytest.raises(cf.CatfitError, match="scores"):
        cf.wls("severity ~ operation", dumping, response=cf.responses.means([1, [2, 3], 4]))
