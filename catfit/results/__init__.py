"""The classes of all results, for annotations and ``isinstance``. The estimators make them; do not call them."""

from catfit.results._bootstrap import Bootstrap
from catfit.results._families import AnotaFit, LoglinearFit, MLFit, ProportionsFit, RCFit
from catfit.results._fit import Fit, WLSFit
from catfit.results._likelihood import LikelihoodFit
from catfit.results._regression import BinaryFit, MultinomialFit, OrdinalFit
from catfit.results._summary import Summary

__all__ = [
    "AnotaFit",
    "BinaryFit",
    "Bootstrap",
    "Fit",
    "LikelihoodFit",
    "LoglinearFit",
    "MLFit",
    "MultinomialFit",
    "OrdinalFit",
    "ProportionsFit",
    "RCFit",
    "Summary",
    "WLSFit",
]
