"""Names and a scratch directory for the examples in the docstrings and the manual."""

from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest

import catfit as cf

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _examples(request):
    if isinstance(request.node, pytest.DoctestItem):
        if request.node.path.suffix == ".py":  # pages of the manual import for themselves
            request.node.dtest.globs.update(cf=cf, np=np, pd=pd, Path=Path)
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
