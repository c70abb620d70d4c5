#!/bin/sh
# Runs Python with CASA, offline: scripts/casa.sh script.py, or scripts/casa.sh -c 'code'.
# CASA clashes with python-casacore, so `scripts/casa.sh --install` gives it an environment of its own,
# .venv-casa (2 GB). CASA_PYTHON names the Python of another one. The status is 3 if there is none.
set -eu
scripts=$(cd "$(dirname "$0")" && pwd)
home=$(dirname "$scripts")/.venv-casa

if [ "${1-}" = --install ]; then
    if [ -z "${CASA_PYTHON-}" ]; then
        . "$scripts/venv.sh"
        use_venv "$home"
        pip_install --only-binary :all: casatasks casadata six  # casatasks imports six without asking for it
    fi
    exit
fi
python=${CASA_PYTHON:-$home/bin/python}
if ! "$python" -c 'import casadata' 2>/dev/null; then
    echo "CASA is not installed. Run scripts/casa.sh --install, or name its Python in CASA_PYTHON." >&2
    exit 3
fi
CASASITECONFIG=$scripts/casa_config.py exec "$python" "$@"
