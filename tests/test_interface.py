"""The public names are a promise, and the layers an agreement."""

import ast
import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import catfit as cf

PACKAGE = Path(cf.__file__).parent
MODULES = [
    cf,
    cf.datasets,
    cf.plot,
    cf.published,
    cf.responses,
    *(getattr(cf.reference, n) for n in cf.reference.__all__),
]
ESTIMATORS = [cf.wls, cf.ml, cf.proportions, cf.loglinear, cf.rc, cf.ordinal, cf.multinomial, cf.anota]
# Each layer may import those before it.
LAYERS = [
    "_types _errors _limits _extras reference",
    "_data datasets _files",
    "_solvers",
    "_design responses",
    "_core _compiled",
    "_results",
    "_models",
    "plot published",
    "_cli __main__ __init__",
]


def signature(function):
    plain = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values() if p.name != "self"]
    return str(inspect.Signature(plain))


def results():
    counts = np.arange(1, 10).reshape(3, 3) ** 2 % 7 + 3
    fit = cf.wls("b ~ a", counts)
    return {
        "Table": cf.Table(counts),
        "Test": fit.gof,
        "Estimates": fit.estimates,
        "Estimates.fit()": fit.functions.fit("~ 1"),
        "summary()": fit.summary(),
        "bootstrap()": cf.loglinear("~ a", counts).bootstrap(2, seed=0),
        "largest_root()": cf.largest_root(2, 2),
        "loglinear()": cf.loglinear("~ a", counts),
        "rc()": cf.rc("~ a + b + mult(a, b)", counts),
        "proportions(method='ml')": cf.proportions("b ~ a", counts, method="ml"),
        **{f"{e.__name__}()": e("b ~ a", counts) for e in ESTIMATORS if e not in (cf.loglinear, cf.rc)},
    }


def interface():
    for module in MODULES:
        for name in module.__all__:
            value = getattr(module, name)
            called = inspect.isfunction(value) or value in (cf.Table, cf.Estimates, cf.Test)
            yield f"{module.__name__}.{name}{signature(value) if called else ''}"
    for owner, result in results().items():
        for name in (name for name in dir(result) if not name.startswith("_")):
            method = getattr(type(result), name, None)
            yield f"{owner}: {name}{signature(method) if inspect.isroutine(method) and callable(method) else ''}"


def test_the_interface_is_the_one_promised():
    """interface.txt may only grow: a program written against any line of it must keep working."""
    assert sorted(interface()) == (Path(__file__).parent / "interface.txt").read_text().splitlines()


def test_nothing_is_public_by_accident():
    for module in MODULES[:5]:
        assert {name for name in vars(module) if not name.startswith("_")} == set(module.__all__)


def test_public_functions_document_every_parameter():
    for module in MODULES[:5]:
        for value in (getattr(module, name) for name in module.__all__):
            assert inspect.getdoc(value)
            if inspect.isfunction(value):
                documented = " ".join(re.findall(r"^\*?(\w[\w, ]*)(?: :.*)?$", inspect.getdoc(value), re.MULTILINE))
                assert set(inspect.signature(value).parameters) <= set(re.findall(r"\w+", documented)), value


def test_shared_options_are_alike():
    defaults = {}
    for estimator in ESTIMATORS:
        for option in list(inspect.signature(estimator).parameters.values())[2:]:
            assert option.kind is option.KEYWORD_ONLY
            defaults.setdefault(option.name, set()).add(option.default)
    assert {name for name, values in defaults.items() if len(values) > 1} == {"missing", "method"}


def imports(path):
    """What a file imports when it is loaded."""
    for node in ast.parse(path.read_text(encoding="utf-8")).body:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("rank", range(len(LAYERS)))
def test_imports_run_one_way(rank):
    allowed = " ".join(LAYERS[: rank + 1]).split()
    for name in LAYERS[rank].split():
        for path in [*PACKAGE.glob(f"{name}.py"), *PACKAGE.glob(f"{name}/**/*.py")]:
            assert {i.split(".")[1] for i in imports(path) if i.startswith("catfit.")} <= set(allowed), path


def test_every_module_has_a_layer():
    found = {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")}
    assert found == set(" ".join(LAYERS).split()) - {"_core"}


def test_the_two_paths_share_no_code():
    plain = r"numpy|scipy|collections|contextlib|itertools|typing|catfit\.reference"
    assert all(re.match(plain, name) for path in PACKAGE.glob("reference/*.py") for name in imports(path))
    assert not any(
        re.search("reference|dense", name) for path in PACKAGE.glob("_compiled/*.py") for name in imports(path)
    )
