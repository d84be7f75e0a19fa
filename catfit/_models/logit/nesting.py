"""A logit model on a scale on which it can be compared with others."""

from typing import Any

import numpy as np

from catfit._data.records import Records
from catfit._design.binding import generic_point
from catfit._models.logit.layout import Layout, Observations
from catfit._models.samples import Form, on_log_scale, scale_of
from catfit._solvers.coded import Coded
from catfit._solvers.matrices import mixed
from catfit._solvers.structured import regress

_SPANNED = 1e-9  # a residual below this share of what was regressed is rounding error


def form_of(layout: Layout, X: Any) -> Form:
    """From a design for the linear predictors, with q rows for each population."""
    family, links = layout.settings.family, layout.settings.links
    if family in ("baseline", "adjacent") or (layout.q == 1 and list(links) == ["logit"]):
        return on_log_scale(family, np.argsort(layout.sequence), layout.response.labels, X)
    reverse, p = bool(layout.sequence[0]), generic_point([layout.q + 1])
    below, X = np.cumsum(p)[:-1], mixed(np.eye(layout.q)[::-1], X) if reverse else X
    if list(links) != ["logit"]:
        skewed = bool({"cloglog", "loglog"} & set(links))
        return Form((links, reverse and skewed, layout.response.labels), -X if reverse else X, layout.q)
    odds = (1 - below) / below if family == "cumulative" else p[:-1] / (1 - below) if reverse else p[1:] / below
    # As ml knows the same logits.
    return Form(scale_of([layout.response], np.log(odds)), -X if reverse and family == "cumulative" else X, layout.q)


def _alike(layout: Layout, data: Observations) -> tuple[object, ...]:
    settings = layout.settings
    return settings.family, settings.links, [layout.response.labels[j] for j in layout.sequence], data.offset_key


def holds(large: Layout, data: Observations, small: Layout, small_data: Observations) -> bool:
    """Whether a design of codes spans another with the same logits. It does if it spans a random member."""
    Z, rows = large.columns.matrix, data.predictors.rows
    if not (isinstance(Z, Coded) and isinstance(rows, Records) and isinstance(small.predictors.rows, Records)):
        return False
    if _alike(large, data) != _alike(small, small_data) or not set(small.predictors.variables) <= set(rows.columns):
        return False
    X, ones = small.columns.rows(small.design(rows)), np.ones(len(Z))
    if data.offset is not None and not np.array_equal(data.offset, small_data.offset):  # type: ignore[arg-type]
        return False
    member = np.random.default_rng(0).uniform(1, 2, X.shape[1])
    for inner, outer in {(X.shape[1], Z.shape[1]), (small.widths[1], large.widths[1])}:  # all columns, and the own
        part, y = Z.columns(np.arange(outer)), (X @ (member * (np.arange(len(member)) < inner)))[:, None]
        if np.abs(y - part @ regress(part, y, ones)).max() > _SPANNED * np.abs(y).max():
            return False
    return True
