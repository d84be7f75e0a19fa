"""Keller and Verbeek (1984)."""

import catfit as cf
from catfit.published import _quantities as read


def _per_cent(estimates: cf.Estimates) -> read.Quantities:
    keys = [tuple(read.parameter(name).split("@")[::-1]) for name in estimates.values.index]
    return read.keyed("coef_pct", 100 * estimates.values, keys) | read.keyed("se_pct", 100 * estimates.bse, keys)


def analyses(backend: str) -> read.Analyses:
    """Satisfaction by income and education, from nothing but the three two-way tables."""
    tables = [cf.datasets.load(name) for name in ("satisfaction_income", "satisfaction_education", "income_education")]
    fit = cf.anota("satisfaction ~ income + education", tables, backend=backend)
    yield "satisfaction-anota", _per_cent(fit.estimates)
    yield "satisfaction-deviations", _per_cent(fit.unadjusted)
    yield "income-deviations", _per_cent(cf.anota("income ~ education", tables[2], backend=backend).estimates)
