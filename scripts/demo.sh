#!/bin/sh
# Installs kalcal into .venv, then simulates, calibrates and plots a LOFAR target field in demo/.
set -eu
cd "$(dirname "$0")/.."
. scripts/venv.sh

echo "Installing kalcal into .venv" >&2
use_venv "$PWD/.venv"
pip_install --editable .

set -x
kalcal simulate lofar --scene target -o demo --overwrite
kalcal init demo/lofar.ms --sky "$PWD/demo/lofar.skymodel" > demo/init.yaml
kalcal run demo/init.yaml demo/lofar.ms -o demo/solutions.h5 --overwrite
kalcal plot demo/solutions.h5 -o demo/plots --truth demo/lofar-truth.h5
