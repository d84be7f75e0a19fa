"""Summaries and plots."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import TABLE_O, cells, close, refused

import catfit as cf

HOSTILE = ["<script>a&b", r"$\input{x}_%#", "[1]~^$"]


@pytest.fixture
def hostile():
    return cells(TABLE_O, HOSTILE).rename(columns={"y": "<b>$y"})


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("estimator", [cf.wls, cf.ml, cf.ordinal, cf.multinomial, cf.anota, cf.proportions])
def test_labels_are_escaped(estimator, hostile):
    summary = estimator("`<b>$y` ~ x", hostile).summary()
    assert HOSTILE[1] in summary.as_text()
    assert "105 (the sum of column 'count')" in summary.as_text()
    html, latex = summary._repr_html_(), summary.as_latex()
    assert "&lt;script&gt;a&amp;b" in html
    assert "<script" not in html
    assert "<b>$y" not in html
    assert r"\$\textbackslash{}input\{x\}\_\%\#" in latex
    assert r"\input" not in latex
    assert latex.isascii()


def test_mosaic_areas_and_shades(dumping):
    fit = cf.loglinear("~ father + son", cf.datasets.load("mobility"))
    ax = plt.subplots()[1]
    assert cf.plot.mosaic(fit, ax) is ax
    n = cf.Table.from_frame(cf.datasets.load("mobility")).counts
    areas = np.array([patch.get_width() * patch.get_height() for patch in ax.patches])
    close(areas / areas.sum(), n[n > 0] / n.sum())
    assert ax.patches[0].get_facecolor()[2] > ax.patches[0].get_facecolor()[0]  # more than fitted, so blue
    assert len(cf.plot.mosaic(cf.loglinear("~ severity", dumping)).patches) == 3


def test_points_and_intervals_are_the_fits(dumping):
    fit = cf.wls("severity ~ operation", dumping, response="means")
    points, _, (bars,) = cf.plot.coefficients(fit).containers[0]
    close(points.get_xdata(), fit.params.iloc[1:])
    close(np.array(bars.get_segments())[:, :, 0], fit.conf_int().iloc[1:])
    observed, fitted = cf.plot.functions(
        fit := cf.wls("severity ~ score(operation)", dumping, response="means")
    ).containers
    close([observed[0].get_ydata(), fitted[0].get_ydata()], [fit.functions, fit.fittedvalues])
    fit = cf.rc("~ operation + severity + mult(operation, severity)", dumping)
    close(cf.plot.scores(fit).containers[1][0].get_xdata(), fit.scores["severity"])


def test_plots_render_any_label(hostile):
    table = cf.rc("~ x + `<b>$y` + mult(x, `<b>$y`)", hostile)
    anota, wls = cf.anota("`<b>$y` ~ x", hostile), cf.wls("`<b>$y` ~ x", hostile)
    for plot, fit in (
        (cf.plot.mosaic, table),
        (cf.plot.scores, table),
        (cf.plot.coefficients, anota),
        (cf.plot.functions, wls),
    ):
        plot(fit).figure.savefig(picture := io.BytesIO())
        assert picture.tell() > 5000
    for plot in (cf.plot.mosaic, cf.plot.scores, cf.plot.functions):
        with refused("needs a fit of"):
            plot(anota)
