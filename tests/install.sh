#!/usr/bin/env bash
# Install the committed tree in every supported way, and use it from outside the checkout.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
"${PYTHON:-python3}" -m venv venv
export PATH="$scratch/venv/bin:$PATH" PIP_DISABLE_PIP_VERSION_CHECK=1

fresh() { rm -rf source && git clone --quiet "$checkout" source; }

check() { # the back end expected, the number of warnings expected, what to install
    pip uninstall --quiet --yes catfit 2>/dev/null
    pip install --quiet --no-cache-dir "$3"
    catfit ordinal dumping "severity ~ operation" --json >out 2>err
    grep -q "\"backend\": \"$1\"" out
    test "$(wc -l <err)" -eq "$2"
    catfit published gsk1969 >/dev/null
    echo "ok: $3 runs on the $1 path"
}

pip install --quiet build
fresh && check compiled 0 ./source
fresh && CC=/no/compiler check reference 1 ./source
check compiled 0 "git+file://$checkout"
fresh && python -m build --outdir dist source >/dev/null 2>&1
check compiled 0 dist/*.tar.gz
check compiled 0 dist/*.whl

# All tests against the installed wheel, and then against a build without OpenMP.
pip install --quiet "$(echo dist/*.whl)[plot,excel,parquet,stat,test]"
cp -R source/tests source/conftest.py source/pyproject.toml source/README.md source/docs .
pytest --quiet tests docs
fresh && CATFIT_OPENMP=0 check compiled 0 ./source
OMP_NUM_THREADS=2 python -c "from catfit._core import threads; assert threads() == 1"
pytest --quiet tests
