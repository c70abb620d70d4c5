#!/bin/sh
# Installs kalcal into .venv, simulates a LOFAR survey field in demo/, and goes from its catalogue to an image.
set -eu
cd "$(dirname "$0")/.."
. scripts/venv.sh

echo "Installing kalcal into .venv" >&2
use_venv "$PWD/.venv"
pip_install --editable '.[image]'

set -x
kalcal simulate lofar --scene survey --steps 20 -o demo --overwrite
kalcal init demo/lofar.ms --sky "$PWD/demo/lofar-catalogue.csv" > demo/init.yaml
kalcal selfcal demo/init.yaml demo/lofar.ms -o demo/selfcal --size 2048 --overwrite
