#!/bin/sh
# Installs kalcal into .venv, then simulates, calibrates and plots a LOFAR field in demo/.
set -eu
cd "$(dirname "$0")/.."
. scripts/venv.sh

echo "Installing kalcal into .venv" >&2
use_venv "$PWD/.venv"
pip_install --editable .

set -x
kalcal simulate lofar --scene smooth -o demo --overwrite
kalcal run demo/lofar.yaml demo/lofar.ms -o demo/solutions.h5 --overwrite
kalcal plot demo/solutions.h5 -o demo/plots --truth demo/lofar-truth.h5
