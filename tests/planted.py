"""A pytest plugin that plants a fault in the public interface, and lists the tests that met it and still passed.

`make test-faults` tries each in turn, as `pytest -p planted --plant=NAME`. A survivor may be blameless: a test of
invariance cannot see a sign that is wrong on both sides, nor one that reads by position a wrong label. Subprocesses get
no fault.
"""

import inspect
import sys
from collections import Counter, defaultdict
from functools import wraps

import numpy as np
import pytest
from hypothesis import Phase, settings

import catfit as cf


def blank(numbers):
    return numbers * np.nan


def negate(numbers):
    return -numbers


def one_more(df):
    return df + 1


def swap_labels(series):
    """Exchange the first and the last label, and leave the numbers."""
    if len(series) < 2:
        return series
    return series.set_axis(series.index[[-1, *range(1, len(series) - 1), 0]])


# For each fault, what becomes of a member of a class; of a method, what becomes of its result.
SPOILT = {
    "errors": {
        cf.Estimates: dict.fromkeys(["bse", "cov", "conf_int"], blank),
        cf.Fit: dict.fromkeys(["bse", "cov_params", "conf_int"], blank),
    },
    "sign": {cf.Estimates: {"values": negate}, cf.Fit: {"params": negate}},
    "df": {
        cf.Test: {"df": one_more},
        cf.Fit: {"df_resid": one_more, "anova": lambda table: table.assign(df=table["df"] + 1)},
    },
    "labels": {
        cf.Estimates: dict.fromkeys(["values", "bse"], swap_labels),
        cf.Fit: dict.fromkeys(["params", "bse"], swap_labels),
    },
}
REFUSING = {
    cf: "wls ml proportions loglinear rc ordinal multinomial anota marginal_homogeneity cochran_q odds_ratios rake",
    cf.Estimates: "fit",
}


def called_from_outside():
    """Whether the caller's caller is a user of the interface. The library's own workings are left sound."""
    return not sys._getframe(2).f_globals.get("__name__", "").startswith(("catfit._", "catfit.results"))


class Plant:
    def __init__(self, name):
        self.name, self.running, self.met = name, None, set()
        self.outcomes = defaultdict(set)

    def spoil(self, cls, members):
        """Hook the look-up, which also reaches fields and the members that subclasses override."""
        look_up = cls.__getattribute__

        def spoilt(value, name):
            result = members[name](value)
            if result is not value:
                self.met.add(self.running)
            return result

        def getattribute(instance, name):
            value = look_up(instance, name)
            if name not in members or not self.running or not called_from_outside():
                return value
            if inspect.ismethod(value):
                return wraps(value)(lambda *args, **options: spoilt(value(*args, **options), name))
            return spoilt(value, name)

        cls.__getattribute__ = getattribute

    def refusing(self, function):
        @wraps(function)
        def refuse(*args, **options):
            if self.running and called_from_outside():
                self.met.add(self.running)
                raise cf.CatfitError("planted")
            return function(*args, **options)

        return refuse

    def pytest_sessionstart(self):
        # Shrinking the many failures would take most of the time.
        settings.register_profile("planted", settings.default, phases=[Phase.explicit, Phase.generate])
        settings.load_profile("planted")
        if self.name == "refusal":
            for owner, names in REFUSING.items():
                for name in names.split():
                    setattr(owner, name, self.refusing(getattr(owner, name)))
        else:
            for cls, members in SPOILT[self.name].items():
                self.spoil(cls, members)

    def pytest_runtest_logstart(self, nodeid):
        self.running = nodeid  # not before, so that modules can be collected

    def pytest_runtest_logreport(self, report):
        self.outcomes[report.nodeid].add(report.outcome)

    def survivors(self):
        return sorted(test for test in self.met if self.outcomes[test] == {"passed"})

    def pytest_sessionfinish(self, session, exitstatus):
        """Failures are the aim, so the run fails if the fault caused none."""
        if exitstatus in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED):
            caught = any("failed" in self.outcomes[test] for test in self.met)
            session.exitstatus = pytest.ExitCode.OK if caught else pytest.ExitCode.TESTS_FAILED

    def pytest_terminal_summary(self, terminalreporter):
        survivors = self.survivors()
        terminalreporter.section(f"{self.name}: {len(self.met)} tests met the fault, and {len(survivors)} still passed")
        for function, cases in Counter(test.partition("[")[0] for test in survivors).items():
            terminalreporter.line(f"{cases:4} {function}")


def pytest_addoption(parser):
    parser.addoption("--plant", choices=["refusal", *SPOILT], help="the fault to plant")


def pytest_configure(config):
    if name := config.getoption("plant"):
        if config.getoption("numprocesses", None):
            raise pytest.UsageError("--plant needs a single process")
        config.pluginmanager.register(Plant(name))
