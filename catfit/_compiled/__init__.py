"""The solvers on the compiled path: thin drivers that hand a problem's structure to `catfit._core`."""

from catfit._compiled.association import multiplicative
from catfit._compiled.existence import support
from catfit._compiled.layers import absorbed, multilinear
from catfit._compiled.logit import choices, probabilities
from catfit._compiled.pairs import anota, anota_variance, cochran_q, pair_counts
from catfit._compiled.responses import constrained, functions, gls, linearise, wls, wls_many
from catfit._compiled.scaling import ipf, rake
from catfit._compiled.tables import cross, goodness, information, invert, poisson, variances
from catfit._core import threads

__all__ = [
    "absorbed",
    "anota",
    "anota_variance",
    "choices",
    "cochran_q",
    "constrained",
    "cross",
    "functions",
    "gls",
    "goodness",
    "information",
    "invert",
    "ipf",
    "linearise",
    "multilinear",
    "multiplicative",
    "pair_counts",
    "poisson",
    "probabilities",
    "rake",
    "support",
    "threads",
    "variances",
    "wls",
    "wls_many",
]
