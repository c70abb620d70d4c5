#!/bin/sh
# Installs the lowest version of each dependency that pyproject.toml allows into .venv-lowest, and runs the
# tests with them. Arguments go to pytest. Those versions have wheels for Python 3.11 and 3.12, which PYTHON
# can name.
set -eu
cd "$(dirname "$0")/.."

. scripts/venv.sh
PYTHON=${PYTHON:-python3.11 python3.12 python3}
use_venv "$PWD/.venv-lowest"
python scripts/lowest_versions.py >.venv-lowest/constraints.txt
pip_install --constraint .venv-lowest/constraints.txt --editable '.[test]'
OPENBLAS_NUM_THREADS=1 python -m pytest "$@"
