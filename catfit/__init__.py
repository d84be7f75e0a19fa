"""Models for categorical data, by weighted least squares and by maximum likelihood."""

from catfit import datasets, plot, published, reference, responses
from catfit._data.table import Table
from catfit._errors import CatfitError, CatfitWarning
from catfit._files.crosstab import read_table
from catfit._files.read import read
from catfit._limits import limits
from catfit._models.choices.anota import anota
from catfit._models.choices.multinomial import multinomial
from catfit._models.choices.ordinal import ordinal
from catfit._models.compare import compare
from catfit._models.functions.ml import ml
from catfit._models.functions.proportions import proportions
from catfit._models.functions.wls import wls
from catfit._models.matched import cochran_q, marginal_homogeneity
from catfit._models.tables.loglinear import loglinear
from catfit._models.tables.odds import odds_ratios
from catfit._models.tables.rake import rake
from catfit._models.tables.rc import rc
from catfit._models.tables.select import select
from catfit._models.tables.wishart import largest_root
from catfit._results.estimates import Estimates
from catfit._results.fit import Fit
from catfit._results.inference import Test

__version__ = "0.1.0"

__all__ = [
    "CatfitError",
    "CatfitWarning",
    "Estimates",
    "Fit",
    "Table",
    "Test",
    "anota",
    "cochran_q",
    "compare",
    "datasets",
    "largest_root",
    "limits",
    "loglinear",
    "marginal_homogeneity",
    "ml",
    "multinomial",
    "odds_ratios",
    "ordinal",
    "plot",
    "proportions",
    "published",
    "rake",
    "rc",
    "read",
    "read_table",
    "reference",
    "responses",
    "select",
    "wls",
]
