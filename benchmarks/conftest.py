import pytest


def pytest_addoption(parser):
    parser.addoption("--tiny", action="store_true", help="shrink every input, to check only that the benchmarks run")


@pytest.fixture
def shrink(request):
    """A size as given, or a tiny one."""
    return lambda size, tiny: tiny if request.config.getoption("--tiny") else size


@pytest.fixture(params=["reference", "compiled"])
def backend(request, benchmark):
    """Each case's two paths are reported side by side."""
    sizes = (str(value) for name, value in request.node.callspec.params.items() if name != "backend")
    benchmark.group = " ".join([request.node.originalname.removeprefix("test_"), *sizes])
    return request.param
