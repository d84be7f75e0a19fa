"""The extension's own boundary, its threads, and life without it."""

import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import close, python

import catfit as cf
from catfit import _core

ONES = np.ones((2, 2))
MATRIX = ("linear", ([0, 1], [1], [1.0]))
LOGIT = {"logit": 1.0}
LARGE = """
import numpy as np, catfit as cf
from catfit import _core
rng = np.random.default_rng(0)
X = np.c_[np.ones(30_000), rng.normal(size=(30_000, 5))]
counts = rng.integers(1, 30, (30_000, 3))
table = rng.poisson(9, (8,) * 6)
def results():
    fits = [cf.wls(X, counts), cf.ml(X[:5000], counts[:5000], response="means"), cf.ordinal(X[:, 1:], counts),
            cf.multinomial(X, counts), cf.loglinear("~ (a + b + c + d)**2 + e + f", table)]
    simulated = cf.loglinear("~ a + b", counts[:3]).bootstrap(4000, seed=0).statistics
    return np.concatenate([simulated, *(np.r_[fit.params, fit.bse, fit.gof.statistic] for fit in fits)]).tobytes()
"""


def table_model(strides=(1,), bases=(0,), start=(0, 1, 2), column=(0, 0), products=(), v=1, owners=None):
    return _core.TableModel([2], strides, bases, start, column, [1.0, 1], 1, products, v, owners)


@pytest.mark.parametrize(
    "call",
    [
        lambda: _core.Chain([("linear", ([0, 1], [2], [1.0]))], [2]),
        lambda: _core.Chain([("linear", ([0, 2, 1], [0], [1.0]))], [2]),
        lambda: _core.Chain([("shift", [1.0])], [2]),
        lambda: _core.Chain([], [3, -1]),
        lambda: _core.functions(_core.Chain([], [3]), ONES),
        lambda: _core.linearise(_core.Chain([], [3]), ONES),
        lambda: _core.WeightedGroup(ONES, 1, _core.Chain([MATRIX], [3]), ONES[None]),
        lambda: _core.WeightedGroup(ONES[:1], 1, _core.Chain([MATRIX], [2]), ONES[None]),
        lambda: _core.WeightedGroup(ONES, 2, None, ONES[None], ONES),
        lambda: _core.LeastSquares([ONES]),
        lambda: _core.ConstrainedGroup(ONES, 1, _core.Chain([("log", None)], [2]), 2),
        lambda: _core.ConstrainedGroup(ONES, 1, _core.Chain([MATRIX], [2]), 1, np.ones((5, 2))),
        lambda: _core.ConstrainedFit([_core.ConstrainedGroup(ONES, 1, _core.Chain([MATRIX], [2]), 2)]).fit(
            np.ones((1, 4)), 1e-9, 5, np.ones(3)
        ),
        lambda: _core.ChoiceModel(ONES, [0, 2], [1, 1], 1, 1, "baseline", LOGIT, [0, 0], [1, 1]),
        lambda: _core.ChoiceModel(ONES, [0, 1], [1, 1], 1, 3, "baseline", LOGIT, [0, 0], [1, 1]),
        lambda: _core.ChoiceModel(ONES, [0, 1], [1, 1], 1, 1, "baseline", LOGIT, [0, 0], [1, 1]).fit(
            [0], 1e-9, 5, False
        ),
        lambda: _core.Scaler([2, 2], [0, 0, 1], [3, 1, 2]),
        lambda: _core.Scaler([2, 2], [0, 0], [3, 1]).fit(ONES, ONES, 1e-9, 5),
        lambda: table_model(strides=[2]),
        lambda: table_model(column=[0, 1]),
        lambda: table_model(products=[[[1, 1], [2, 3]]], v=3),
        lambda: table_model().gram(np.ones(3)),
        lambda: _core.goodness(ONES, np.ones((2, 3))),
        lambda: _core.invert_in_place(np.ones((2, 3)), np.zeros(2)),
        lambda: _core.total_first_levels(np.ones(5), [2, 2]),
        lambda: _core.corner_products(np.ones(4), np.array([[2, 2]])),
        lambda: _core.add_pair_counts(np.zeros((2, 2)), np.array([[0, 2]]), np.ones(2)),
        lambda: _core.anota_variance(ONES, np.ones((3, 2)), ONES),
    ],
)
def test_bad_shapes_and_indices_stop_at_the_boundary(call):
    with pytest.raises(ValueError, match="bad arguments"):
        call()


@pytest.mark.parametrize("size", [*range(1, 15), 50, 530])
def test_inverse_drops_dependent_columns_in_order(size):
    X = np.random.default_rng(size).normal(size=(2 * size + 5, size))
    for dependent in ([], [size // 2]):
        X[:, dependent] = X[:, : size // 2].sum(axis=1, keepdims=True)
        kept = _core.invert_in_place(inverse := X.T @ X, 1e-10 * np.diag(inverse))
        assert not inverse[dependent].any()
        assert np.flatnonzero(~kept).tolist() == dependent
        close(inverse[np.ix_(kept, kept)], np.linalg.inv(X[:, kept].T @ X[:, kept]), 1e-8)


def test_inverse_of_nothing():
    assert _core.invert_in_place(np.ones((0, 0)), np.zeros(0)).shape == (0,)


def with_threads(n, code):
    """The words that the code prints. Skips the test unless the kernels can use that many threads."""
    run = python(f"{LARGE}print(_core.threads(), flush=True)\n{code}", env=os.environ | {"OMP_NUM_THREADS": str(n)})
    assert run.returncode == 0, run.stderr
    allowed, *words = run.stdout.split()
    if (allowed, n > 1) == ("1", True):
        pytest.skip("the extension was built without OpenMP")
    assert allowed == str(n)
    return words


def test_results_do_not_depend_on_the_number_of_threads():
    # OpenMP starts its threads in the first parallel loop, and keeps them. Only Linux lists them.
    code = """
import glob, zlib
before = len(glob.glob("/proc/self/task/*"))
print(zlib.crc32(results()), len(glob.glob("/proc/self/task/*")) - before)
"""
    (several, started), (one, _) = with_threads(3, code), with_threads(1, code)
    assert several == one
    assert int(started) >= 2 or sys.platform != "linux"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_can_fit():
    code = """
import os
first = results()
if os.fork() == 0:
    print(results() == first, flush=True)
    os._exit(0)
os.wait()
"""
    assert with_threads(2, code) == ["True"]


def test_fits_in_two_threads_do_not_take_turns(dumping):
    meeting = threading.Barrier(2, timeout=30)

    def square(p):
        meeting.wait()
        return p[0] ** 2

    def fit(_):
        response = cf.responses.custom(square, lambda p: [2 * p[0], 0, 0])
        return cf.wls("severity ~ operation", dumping, response=response).params

    with ThreadPoolExecutor(2) as pool:
        close(*pool.map(fit, range(2)))


def test_fits_from_several_threads(dumping):
    shared = cf.loglinear("~ hospital + operation + severity", dumping)
    jobs = [
        lambda: cf.wls("severity ~ operation", dumping).params,
        lambda: cf.ml("severity ~ score(operation)", dumping, response=cf.responses.custom(lambda p: p[0] ** 2)).params,
        lambda: cf.ordinal("severity ~ operation", dumping).params,
        lambda: cf.rc("~ operation + severity + mult(operation, severity)", dumping).params,
        lambda: shared.bootstrap(500, seed=1).statistics,
    ] * 6
    with ThreadPoolExecutor(6) as pool:
        together = list(pool.map(lambda job: job(), jobs))
    assert all(np.isfinite(result).all() for result in together)
    assert all(result.equals(job()) for result, job in zip(together, jobs))


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(
    "call",
    [
        "Scaler([2, 2], [0, 0, 0], [3, 1, 2]).fit(np.ones((1, 4)), np.ones((1, 4)), -1, 2**62)",
        "ConstrainedFit([ConstrainedGroup(np.ones((1, 0)), 1, Chain([('linear', ([0, 2], [0, 1], [1, -1]))], [2]), "
        "1)]).fit(np.array([[1.0, 2]]), -1, 2**62)",
    ],
)
def test_an_endless_loop_releases_the_gil_and_stops_on_ctrl_c(call):
    run = python(f"""
import os, signal, threading, numpy as np
from catfit._core import *
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
{call}
""")
    assert "catfit._core.Owner.poll" in run.stderr
    assert run.stderr.endswith("KeyboardInterrupt\n")


def test_without_the_extension():
    run = python("""
import sys, warnings
sys.modules["catfit._core"] = None
warnings.simplefilter("always")
import catfit as cf
print(*(cf.loglinear("~ a + b", [[1, 2], [3, 4]]).backend for _ in range(2)))
print(cf.published.check("gsk1969")["compiled"].isna().all())
cf.loglinear("~ a", [1, 2], backend="compiled")
""")
    assert run.stdout.split() == ["reference", "reference", "True"]
    assert run.stderr.count("CatfitWarning") == 1
    assert "CatfitError: catfit's compiled extension could not be loaded" in run.stderr
