"""Bush: the same saturated model by maximum likelihood and by weighted least squares."""

import numpy as np

import catfit as cf
from catfit.published import _quantities as read
from catfit.responses import linear, log

_OUTCOME_COLUMNS = {"polynomial": [[-1 / 2, 0, 1 / 2], [-1 / 3, 2 / 3, -1 / 3]], "effects": [[1, 0, -1], [0, 1, -1]]}
_CONTRASTS = {
    "linear": (1, [-1, 0, 1]),
    "quadratic": (2, [-1 / 2, 1, -1 / 2]),
    "poor": (1, [2 / 3, -1 / 3, -1 / 3]),
    "satisfactory": (2, [-1 / 3, 2 / 3, -1 / 3]),
    "good": (3, [-1 / 3, -1 / 3, 2 / 3]),
}


def analyses(backend: str) -> read.Analyses:
    """Kennedy's table: A is sex, B treatment and C outcome."""
    table = cf.Table.from_frame(cf.datasets.load("kennedy"))
    between = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]]).T
    names = ["intercept", "C1", "C2", *(f"{effect}{c}" for effect in ("A", "B", "AB") for c in ("", "C1", "C2"))]
    for name, columns in _OUTCOME_COLUMNS.items():
        X = np.kron(between, np.vstack([np.ones(3), np.array(columns)]).T)
        fit = cf.loglinear(X, table, backend=backend)
        yield f"kennedy-ml-{name}", read.likelihood(fit) | read.coefficients(fit.estimates, names)

    for name, (k, contrast) in _CONTRASTS.items():
        gsk = cf.wls("outcome ~ sex * treatment", table, response=linear(contrast) @ log, backend=backend)
        found = read.least_squares(gsk, ["intercept", f"AC{k}", f"BC{k}", f"ABC{k}"]) | read.functions(gsk.functions)
        yield f"kennedy-gsk-{name}", found | read.keyed("fitted", gsk.fittedvalues.droplevel("function"))
