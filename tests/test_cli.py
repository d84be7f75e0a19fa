import json
import shlex
import subprocess
import sys

import pytest
from helpers import TABLE_O, cells, close

import catfit as cf
from catfit._cli import main
from catfit._cli.arguments import EXAMPLES


@pytest.fixture
def run(capsys):
    def command(line):
        status = main(shlex.split(line))
        return status, *capsys.readouterr()

    return command


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.parametrize("form", ["", "--json"])
def test_the_examples_in_the_help(name, form, run, capsys):
    status, out, err = run(f"{name} {EXAMPLES[name]} {form}")
    assert (status, err) == (0, "")
    assert json.loads(out)["params"] if "--json" in EXAMPLES[name] + form else "Wald tests" in out
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    assert EXAMPLES[name] in capsys.readouterr().out


def test_a_file_with_options(run, tmp_path):
    path = tmp_path / "o.csv"
    cells(TABLE_O).rename(columns={"count": "n"}).to_csv(path, sep=";", index=False)
    line = f"ordinal {path} 'y ~ x' --count n --levels y=low,mid,high --link logit=0.5,probit=0.5 --nonparallel --json"
    result = json.loads(run(line)[1])
    fit = cf.ordinal("y ~ x", cells(TABLE_O), link={"logit": 0.5, "probit": 0.5}, nonparallel=True)
    close([*result["params"].values(), result["gof"]["pvalue"], result["nobs"]], [*fit.params, fit.gof.pvalue, 105])
    status, out, err = run(f"ordinal {path} 'y ~ x' --count n")
    assert (status, out) == (1, "")
    assert err.startswith("catfit: error: an ordinal model needs the order")


def test_warnings_and_missing_estimates_in_json(run, tmp_path):
    (tmp_path / "t.csv").write_text("a/b,x,y\np,0,3\nq,4,5\n")
    status, out, err = run(f"loglinear {tmp_path / 't.csv'} '~ a*b' --crosstab --json")
    result = json.loads(out)
    assert (status, result["params"]["a[p]:b[x]"]) == (0, None)
    assert err == f"catfit: warning: {result['warnings'][0]}\n"


def test_datasets(run):
    assert "Pauling (1971)" in run("datasets")[1]
    assert run("datasets colds")[1].splitlines()[1] == "ascorbic_acid,no_cold,122"


def test_as_a_program():
    def catfit(*arguments):
        return subprocess.run([sys.executable, "-m", "catfit", *arguments], capture_output=True, text=True)

    assert catfit("--version").stdout == f"catfit {cf.__version__}\n"
    refusal = catfit("wls", "no_such.csv", "y ~ x")
    assert (refusal.returncode, refusal.stderr.count("\n")) == (1, 1)


def test_further_tables_of_a_regression(capsys):
    flags = ["--firth", "--event", "no_cold", "--profile", "--average", "treatment", "--marginal-effects"]
    assert main(["binary", "colds", "outcome ~ treatment", *flags, "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    fit = cf.binary("outcome ~ treatment", cf.datasets.load("colds"), event="no_cold", firth=True)
    assert printed["profile"] == fit.conf_int(method="profile").to_dict("index")
    assert printed["average"]["placebo"]["estimate"] == pytest.approx(109.5 / 141)
    effect = printed["marginal_effects"]["treatment|placebo - ascorbic_acid"]
    assert effect["estimate"] == pytest.approx(109.5 / 141 - 122.5 / 140)
    assert main(["binary", "colds", "outcome ~ treatment", *flags]) == 0
    assert "Marginal effects, with 95% intervals" in capsys.readouterr().out
