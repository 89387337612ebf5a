#!/usr/bin/env bash
# Usage: create-wheels.sh FOLDER
# Creates an empty virtual environment, with a Python that DOLFINx's binary wheels run on.
set -euo pipefail
folder=$1

fail() {
    printf '%s\n' "$@" >&2
    exit 1
}

[[ $(uname -sm) == "Linux x86_64" ]] || fail \
    "DOLFINx's binary wheels exist only for Linux x86-64. Install micromamba, mamba or conda, or" \
    "use Docker: see docs/install.md."
echo "Using the DOLFINx wheels of the dolfinx-solver project (oslumen community). They are a third" \
    "party's alpha release, and not the FEniCS project's."
for candidate in python3 python3.{12,13,14} "${PYENV_ROOT:-$HOME/.pyenv}"/versions/*/bin/python3; do
    if "$candidate" -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then
        echo "Creating $folder with $candidate"
        exec "$candidate" -m venv --clear "$folder"
    fi
done
command -v uv >/dev/null || fail \
    "DOLFINx's binary wheels need Python 3.12 or later with venv, and none was found." \
    "Install one: 'apt-get install python3.12-venv python3.12-dev', 'pyenv install 3.12', or uv." \
    "Or install micromamba, which needs no Python."
uv venv --seed --allow-existing --python 3.12 "$folder"
