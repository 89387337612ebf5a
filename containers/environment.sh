#!/usr/bin/env bash
# Usage: environment.sh complex|real|oldest EXTRAS
# Prints the path of a Python with DOLFINx 0.11 and this checkout: the active one if it has DOLFINx
# (conda, Docker), and otherwise a virtual environment with the binary wheels. "oldest" is always
# such an environment, complex, with the minimum of each dependency.
set -euo pipefail
cd "$(dirname "$0")/.."
scalars=$1 extras=$2
venv=$PWD/.venv wheels=wheels
pins=()
case $scalars in
real) venv+=-real wheels+=-real ;;
oldest) venv+=-oldest pins=(--constraint "$venv/minimums.txt") ;;
esac

fail() {
    printf '%s\n' "$@" >&2
    exit 1
}

# Prints "complex" or "real" if this Python has DOLFINx 0.11.
scalars_of() {
    "$1" - 2>/dev/null <<'PYTHON'
from mpi4py import MPI
import dolfinx
if dolfinx.__version__.startswith("0.11."):
    print("complex" if "complex" in dolfinx.default_scalar_type.__name__ else "real")
PYTHON
}

create_venv() {
    [[ $(uname -sm) == "Linux x86_64" ]] || fail \
        "DOLFINx's binary wheels exist only for Linux x86-64. Activate a conda environment with" \
        "DOLFINx 0.11, or use Docker: see docs/install.md."
    local candidate
    for candidate in python3 python3.{12,13,14} "${PYENV_ROOT:-$HOME/.pyenv}"/versions/*/bin/python3; do
        if "$candidate" -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then
            echo "Creating $venv with $candidate" >&2
            "$candidate" -m venv --clear "$venv"
            return
        fi
    done
    command -v uv >/dev/null || fail \
        "DOLFINx's binary wheels need Python 3.12 or later with venv, and none was found." \
        "Install one: 'apt-get install python3.12-venv python3.12-dev', 'pyenv install 3.12', or uv."
    uv venv --seed --allow-existing --python 3.12 "$venv"
}

check_system() {
    local apt="On Debian or Ubuntu, run containers/system-packages.sh as root."
    command -v "${CC:-cc}" >/dev/null || command -v gcc >/dev/null ||
        fail "DOLFINx compiles forms, and needs a C compiler such as gcc. $apt"
    "$1" -c 'import os, sys, sysconfig; sys.exit(not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' ||
        fail "DOLFINx needs Python's headers. Install the python3-dev package of this Python."
    "$1" -c 'import dolfinx_oaw, gmsh' ||
        fail "A system library is missing (see above): gmsh needs libGLU, libXcursor, libXft," \
            "libXinerama and libgomp. $apt"
    "$1" -c 'import pyvista; pyvista.Plotter(off_screen=True).show()' 2>/dev/null ||
        fail "PyVista cannot draw: it needs a display, or EGL with Mesa's drivers. $apt"
}

python=
for candidate in python3 python; do
    if [[ $(scalars_of $candidate) == "$scalars" ]]; then
        python=$($candidate -c 'import sys; print(sys.executable)')
        break
    fi
done
if [[ -z $python ]]; then
    if [[ $scalars == complex && $(scalars_of python3) == real ]]; then
        echo "The active DOLFINx is a real build and Maxwell needs a complex one; using $venv." >&2
    fi
    # Another installation's paths would shadow the wheels.
    unset PYTHONPATH PETSC_DIR PETSC_ARCH
    "$venv/bin/python" -m pip --version >/dev/null 2>&1 || create_venv >&2
    python=$venv/bin/python extras+=,$wheels
fi

# The stamp lives in the environment, so a new environment or checkout installs again.
stamp=$("$python" -c 'import sys; print(sys.prefix)')/.dolfinx_oaw-${extras%%,*}
wanted="$PWD $(cksum <pyproject.toml)"
if [[ $(cat "$stamp" 2>/dev/null) != "$wanted" ]]; then
    echo "Installing dolfinx_oaw[$extras] for $python" >&2
    [[ $scalars != oldest ]] ||
        sed -n '/^\[project\]/,$p' pyproject.toml | grep -oE '"[a-z0-9-]+>=[0-9.]+"' |
        sed 's/"//g; s/>=/==/' >"$venv/minimums.txt"
    containers/install.sh "$python" "$extras" ${pins[@]+"${pins[@]}"} --editable >&2 ||
        fail "pip failed (see above). The wheels need glibc 2.34 or later; for conda and Docker," \
            "see docs/install.md."
    check_system "$python" >&2
    echo "$wanted" 2>/dev/null >"$stamp" || true
fi
echo "$python"
