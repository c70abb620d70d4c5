#!/bin/sh
# Installs kalcal and its test tools into .venv, then lints, checks types and runs the tests.
# Arguments go to pytest. PYTHON names the interpreter to build .venv with.
set -eu
cd "$(dirname "$0")/.."

recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; }

if ! recent .venv/bin/python || ! .venv/bin/python -m pip --version >/dev/null 2>&1; then
    found=
    for python in ${PYTHON:-python3 python3.13 python3.12 python3.11 python}; do
        if recent "$python"; then found=$python && break; fi
    done
    if [ -z "$found" ]; then
        echo "kalcal needs Python 3.11 or newer. Install it, or name it in PYTHON." >&2
        exit 1
    fi
    "$found" -m venv --clear .venv
fi
PATH="$PWD/.venv/bin:$PATH"

python -m pip install --quiet --disable-pip-version-check --editable '.[test]'
ruff check .
ruff format --check .
mypy
# Two workers, each with its own pool of BLAS threads, would fight over the cores.
OPENBLAS_NUM_THREADS=1 python -m pytest --numprocesses 2 --dist loadfile "$@"
