"""Every estimator and all inference, literally from the formulas: dense arrays in, arrays out.

These modules are the specification of the compiled path. They import only NumPy and SciPy, use the
symbols of their sources, and do not check their input.

=================  ===================================================================
`gsk`              weighted least squares (Grizzle, Starmer and Koch 1969)
`constrained`      maximum likelihood under F(π) = Xβ (Anderson 1987, appendix 3)
`loglinear`        IPF and Newton-Raphson (Anderson 1987, appendix 2; Bush)
`rc`               the alternating fit of the RC model (Anderson 1987, section 5.1)
`layered`          Newton's method for scores by layer, or for three factors
`logit`            logit and latent-distribution models (Anderson 1987, chapters 6, 7)
`firth`            the penalised likelihood (Firth 1993)
`anota`            ANOTA (Keller and Verbeek 1984)
`inference`        estimability, infinite limits, tests and errors after any fit
`independence`     exact and simulated tests of a two-way table
`strata`           the Cochran-Mantel-Haenszel tests
`fourfold`         risks, their intervals and their homogeneity in 2 × 2 tables
`measures`         measures of association
`survey`           design-based covariances and tests
=================  ===================================================================
"""

from catfit.reference import (
    anota,
    constrained,
    firth,
    fourfold,
    gsk,
    independence,
    inference,
    layered,
    logit,
    loglinear,
    measures,
    rc,
    strata,
    survey,
)

__all__ = [
    "anota",
    "constrained",
    "firth",
    "fourfold",
    "gsk",
    "independence",
    "inference",
    "layered",
    "logit",
    "loglinear",
    "measures",
    "rc",
    "strata",
    "survey",
]
