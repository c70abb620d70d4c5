#!/bin/sh
# Installs kalcal into two fresh environments, from a wheel of the working tree and from the last commit
# through git, and uses each from outside the checkout.
set -eu
cd "$(dirname "$0")/.."
. scripts/venv.sh

checkout=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
trap 'exit 130' INT TERM
unset PYTHONPATH

try() (
    mkdir "$scratch/$1"
    cd "$scratch/$1"
    use_venv "$PWD/venv"
    pip_install "$2"
    venv/bin/kalcal simulate lofar --steps 20 --stations 16
    venv/bin/kalcal run lofar.yaml lofar.ms
    venv/bin/kalcal plot solutions.h5
    test -s plots/index.html
    echo "The install from $1 works."
)

(
    use_venv "$scratch/builder"
    python -m pip wheel --quiet --disable-pip-version-check --no-deps --wheel-dir "$scratch/dist" .
)
try wheel "$scratch"/dist/*.whl
try git "git+file://$checkout"
