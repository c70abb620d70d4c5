#!/bin/sh
# Installs kalcal and its test tools into .venv, then lints, checks types and runs the tests.
# Arguments go to pytest. PYTHON names the interpreter to build .venv with.
set -eu
cd "$(dirname "$0")/.."

. scripts/venv.sh
use_venv "$PWD/.venv"
pip_install --editable '.[test]'
scripts/casa.sh --install || echo "CASA could not be installed; the tests that need it will skip." >&2
ruff check .
ruff format --check .
mypy
# Two workers, each with its own pool of BLAS threads, would fight over the cores.
OPENBLAS_NUM_THREADS=1 python -m pytest --numprocesses 2 --dist loadfile "$@"
