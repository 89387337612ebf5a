# Usage: . activate.sh complex|real|oldest EXTRAS
# Sets $python to that of environment.sh, and makes this shell fit it.
# shellcheck shell=bash

# The official images hold both builds, and choose one by their paths.
if switch=$(command -v "dolfinx-$1-mode"); then
    . "$switch"
fi
python=$("$(dirname "${BASH_SOURCE[0]}")/environment.sh" "$1" "$2") || return
export PATH="${python%/*}:$PATH"
if [[ $python == "$PWD"/.venv* ]]; then
    unset PYTHONPATH PETSC_DIR PETSC_ARCH
fi
