"""Analysis of deviance."""

from typing import Any

import pandas as pd

from catfit._errors import CatfitError
from catfit._inference.model import LikelihoodModel
from catfit._inference.survey import SurveyModel
from catfit._models.functions.least_squares import LeastSquaresModel
from catfit._models.functions.nesting import compare_functions
from catfit._models.loglinear.nesting import compare_tables
from catfit._models.loglinear.poisson import PoissonModel
from catfit._models.samples import SampleModel, compare_samples
from catfit.results._fit import Fit, model_of

_KINDS: dict[type, Any] = {
    PoissonModel: compare_tables,
    SampleModel: compare_samples,
    LeastSquaresModel: compare_functions,
}


def compare(*fits: Fit) -> pd.DataFrame:
    """Compare fits to the same data, and test each against the one before it where they are nested.

    Likelihood fits are put on common ground first: their populations crossed, or the largest of their
    tables. Independence against `rc` gets Haberman's p-value, and two ranks of `rc` get none.

    Parameters
    ----------
    *fits : Fit
        Two or more fits: of `loglinear` and `rc`; of `binary`, `ordinal`, `multinomial` and `ml`; or by weighted
        least squares of the same functions.

    Returns
    -------
    DataFrame
        A row for each fit, with ``df_resid``, ``deviance`` (G², or the residual chi-square), for likelihood
        fits ``llf``, ``aic`` and ``bic``, and the test: ``statistic``, ``df`` and ``pvalue``. These are NaN
        in the first row and where two fits are not nested. The first two are NaN if the populations cannot be
        crossed. The tests of a `Survey` are F tests, with a column ``df_denom``.

    Examples
    --------
    >>> data = cf.datasets.load("dumping")
    >>> small, large = (cf.ordinal(model, data) for model in ("severity ~ 1", "severity ~ score(operation)"))
    >>> cf.compare(small, large)[["df_resid", "deviance", "statistic", "pvalue"]].round(2)
                                 df_resid  deviance  statistic  pvalue
    model
    severity ~ 1                        6     10.88        NaN     NaN
    severity ~ score(operation)         5      4.27       6.61    0.01
    """
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise CatfitError("compare takes two or more fits, as in compare(smaller, larger).")
    models = [model_of(fit) for fit in fits]
    if any(isinstance(model, LikelihoodModel) and model.penalised for model in models):
        raise CatfitError(
            'fits with firth=True have different penalties, so they cannot be compared. Use anova(test="lr") on the '
            "larger one."
        )
    if not all(model.progress.converged for model in models):
        raise CatfitError(
            "a fit did not converge, so its likelihood is not the maximum. Refit it with a higher max_iter."
        )
    schemes = [model.sampling.scheme for model in models if isinstance(model, SurveyModel)]
    if len({model.design_df for model in models}) > 1 or not all(schemes[0].same_as(own) for own in schemes):
        raise CatfitError(
            "these fits differ in their survey design or in its members. Fit all to one Survey; if missing values "
            "dropped other rows from each, keep the complete ones with where()."
        )
    for kind, comparison in _KINDS.items():
        if all(isinstance(model, kind) for model in models):
            return comparison(models).set_axis(pd.Index([model.text for model in models], name="model"))
    raise CatfitError(
        "these fits have no common likelihood. Compare loglinear with rc; binary, ordinal, multinomial and ml with "
        "each other; or weighted least squares fits of the same functions."
    )
