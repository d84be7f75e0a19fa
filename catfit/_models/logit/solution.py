"""From the end of a logit model's iteration to its `Solution`."""

import numpy as np

from catfit._errors import CatfitError
from catfit._inference.cone import Cone
from catfit._inference.covariance import SINGULAR, Sandwich, checked_inverse
from catfit._inference.estimable import linear
from catfit._inference.solution import Solution, dropped_by
from catfit._models.logit.layout import Layout, Observations
from catfit._models.logit.probabilities import require_no_crossing
from catfit._models.logit.separation import is_vast, separation
from catfit._solvers import solvers
from catfit._solvers.matrices import as_array
from catfit._solvers.problems import Likelihood
from catfit._types import Array

_NARROW = 50  # parameters of a term whose effect on the others is cheap to work out
_AT_LIMIT = 1e-9  # a further step that would gain less than this share of the smallest weight is not needed


def solution_of(layout: Layout, data: Observations, likelihood: Likelihood) -> Solution:
    theta, llf, score, information, progress = likelihood
    finite = np.isfinite(llf) and np.isfinite(information).all()
    cov = _regular_inverse(layout, information) if finite and progress.converged else None
    # A likelihood that has flattened out shows in a step that stays long, or in a vast variance.
    doubtful = (
        finite and layout.rank and not layout.settings.firth and (cov is None or is_vast(layout, cov, data.weights))
    )
    cone = separation(layout, data, theta) if doubtful else None
    if layout.may_cross:
        ray = Solution(theta, Sandwich(information), cone=cone and cone.ray())  # only its values are read
        require_no_crossing((linear(ray, rows).values for rows in layout.gaps(layout.columns.matrix)), data.keys)
    if not finite:
        raise CatfitError("the likelihood overflows. Rescale the predictors, or look for an extreme value among them.")
    if cone is not None:
        cov = inverse_on(layout, information, cone)
        progress = progress._replace(converged=bool(score @ cov @ score < _AT_LIMIT * data.weights.min()))
    elif cov is None and progress.converged:
        cov = inverse_on(layout, information, None)
    elif cov is None:
        cov = solvers(layout.settings.backend).invert(information, SINGULAR, blocks=layout.blocks)[0]
    back = None if layout.columns.plain and not layout.settings.ordinal else layout.to_user
    dropped = np.zeros(layout.rank, dtype=bool) if layout.columns.plain else dropped_by(back)
    return Solution(theta, Sandwich(cov), back, layout.null, dropped, cone, progress=progress)


def _regular_inverse(layout: Layout, information: Array) -> Array | None:
    cov, regular = solvers(layout.settings.backend).invert(information, SINGULAR, blocks=layout.blocks)
    return cov if regular.all() else None


def inverse_on(layout: Layout, information: Array, cone: Cone | None) -> Array:
    """The inverse on the parameters that the data determine."""
    held = cone is not None and cone.pivots()
    return checked_inverse(information, layout.settings.backend, blocks=layout.blocks, held=held)


def nearest_without(layout: Layout, likelihood: Likelihood, gone: Array) -> Array:
    """The user's other parameters where these are 0: at the top of the fit's quadratic or, for many, as they are."""
    beta = layout.to_user @ likelihood.theta
    if len(gone) <= _NARROW:
        across = layout.to_user @ (inverse_on(layout, likelihood.information, None) @ as_array(layout.to_user[gone]).T)
        beta -= across @ np.linalg.lstsq(across[gone], beta[gone])[0]
    return np.delete(beta, gone)
