"""A logit model on a scale on which it can be compared with others."""

import numpy as np

from catfit._design.binding import generic_point
from catfit._models.logit.layout import Layout
from catfit._models.samples import Form, on_log_scale, scale_of
from catfit._types import Array


def form_of(layout: Layout, X: Array) -> Form:
    """From a design for the linear predictors: populations × q × anything."""
    family, links = layout.settings.family, layout.settings.links
    if family in ("baseline", "adjacent") or (layout.q == 1 and list(links) == ["logit"]):
        return on_log_scale(family, np.argsort(layout.sequence), layout.response.labels, X)
    reverse, p = bool(layout.sequence[0]), generic_point([layout.q + 1])
    below, X = np.cumsum(p)[:-1], X[:, ::-1] if reverse else X
    if list(links) != ["logit"]:
        skewed = bool({"cloglog", "loglog"} & set(links))
        return (links, reverse and skewed, layout.response.labels), -X if reverse else X
    odds = (1 - below) / below if family == "cumulative" else p[:-1] / (1 - below) if reverse else p[1:] / below
    # As ml knows the same logits.
    return scale_of([layout.response], np.log(odds)), -X if reverse and family == "cumulative" else X
