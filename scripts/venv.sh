# Sourced by other scripts. PYTHON names the interpreter to build environments with.

recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; }

# Makes a virtual environment in the absolute path $1, unless a working one is there, and puts it on PATH.
use_venv() {
    if ! recent "$1/bin/python" || ! "$1/bin/python" -m pip --version >/dev/null 2>&1; then
        found=
        for python in ${PYTHON:-python3 python3.13 python3.12 python3.11 python}; do
            if recent "$python"; then found=$python && break; fi
        done
        if [ -z "$found" ]; then
            echo "kalcal needs Python 3.11 or newer. Install it, or name it in PYTHON." >&2
            exit 1
        fi
        "$found" -m venv --clear "$1"
    fi
    PATH="$1/bin:$PATH"
}

pip_install() {
    python -m pip install --quiet --disable-pip-version-check "$@"
    # pip compiles no editable package, and Python may be set to keep no bytecode: each start would compile it.
    python -m compileall -q kalcal_cli >/dev/null || true
}
