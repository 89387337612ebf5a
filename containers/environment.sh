#!/usr/bin/env bash
# Usage: [FROM=conda|wheels] environment.sh complex|real|oldest EXTRAS
# Prints the path of a Python with DOLFINx and this checkout. With no FROM, that is the first of:
# the active one, the one used last, a new one from conda-forge, and a new one with the wheels.
# "oldest" is always the complex wheels, with the minimum of each dependency.
set -euo pipefail
cd "$(dirname "$0")/.."
scalars=$1 extras=$2 from=${FROM:-}
link=$PWD/.venv wheels=wheels
pins=()
case $scalars in
real) link+=-real wheels+=-real ;;
oldest) link+=-oldest from=wheels pins=(--constraint "$link/minimums.txt") ;;
esac

fail() {
    printf '%s\n' "$@" >&2
    exit 1
}

# Prints, for example, "complex DOLFINx 0.10.0"; or nothing, if this Python has none.
build_of() {
    "$1" - 2>/dev/null <<'PYTHON' || true
from mpi4py import MPI
import dolfinx
print("complex" if "complex" in dolfinx.default_scalar_type.__name__ else "real", "DOLFINx", dolfinx.__version__)
PYTHON
}

# Prints the path of the active Python if it serves, and otherwise says why it does not.
active() {
    local name build
    for name in python3 python; do
        build=$(build_of $name)
        if [[ $build == "$scalars DOLFINx 0.1"[01].* ]] &&
            $name -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
            $name -c 'import sys; print(sys.executable)'
            return
        elif [[ -n $build ]]; then
            echo "The active $($name --version) has a $build, and this needs a $scalars DOLFINx" \
                "0.10 or 0.11 on Python 3.11 or later. Using $link instead." >&2
            return
        fi
    done
}

# Prints "conda" or "wheels", if that folder holds a whole environment.
kind_of() {
    if "$1/bin/python" -m pip --version >/dev/null 2>&1; then
        [[ -d $1/conda-meta ]] && echo conda || echo wheels
    fi
}

# Prints where the environment of a kind belongs. Each has a folder, and $link names the last used.
folder_for() {
    if [[ $scalars == oldest || (! -L $link && $(kind_of "$link") == "$1") ]]; then
        echo "$link"
    else
        echo "$link-$1"
    fi
}

provide() {
    folder=$(folder_for "$1")
    [[ $(kind_of "$folder") == "$1" ]] || "containers/create-$1.sh" "$folder" "$scalars" >&2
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
    "$1" -c 'from dolfinx_oaw.plot._opengl import find_driver; find_driver()' ||
        fail "The demos and tests draw pictures, which fails here (see above)."
}

[[ $from =~ ^(conda|wheels)?$ ]] || fail "FROM must be conda or wheels, not '$from'."
python=
[[ -n $from ]] || python=$(active)
if [[ -z $python ]]; then
    # Another installation's paths would shadow this one's.
    unset PYTHONPATH PETSC_DIR PETSC_ARCH
    from=${from:-$(kind_of "$link")}
    if [[ -n $from ]]; then
        provide "$from" || fail "There is no environment from $from (see above). FROM chooses another."
    else
        from=conda
        # Status 3 says that conda has nothing to offer, and any other that it broke off.
        provide conda || { (($? == 3)) && from=wheels && provide wheels; } || exit 1
    fi
    [[ $from == conda ]] || extras+=,$wheels
    python=$folder/bin/python PATH=$folder/bin:$PATH
    if [[ -L $link || ! -e $link ]]; then
        [[ $(readlink "$link") == "${folder##*/}" ]] || ln -sfn "${folder##*/}" "$link"
    elif [[ $folder != "$link" ]]; then
        echo "$link is another environment, and stays. This one is $folder." >&2
    fi
fi

# The stamp lives in the environment, so a new environment or checkout installs again.
stamp=$("$python" -c 'import sys; print(sys.prefix)')/.dolfinx_oaw-${extras%%,*}
wanted="$PWD $(cksum <pyproject.toml)"
if [[ $(cat "$stamp" 2>/dev/null) != "$wanted" ]]; then
    echo "Installing dolfinx_oaw[$extras] for $python" >&2
    [[ $scalars != oldest ]] ||
        sed -n '/^\[project\]/,$p' pyproject.toml | grep -oE '"[a-z0-9-]+>=[0-9.]+"' |
        sed 's/"//g; s/>=/==/' >"$link/minimums.txt"
    containers/install.sh "$python" "$extras" ${pins[@]+"${pins[@]}"} --editable >&2 ||
        fail "pip failed (see above). The wheels need glibc 2.34 or later; for conda and Docker," \
            "see docs/install.md."
    check_system "$python" >&2
    echo "Installed beside a $(build_of "$python")." >&2
    echo "$wanted" 2>/dev/null >"$stamp" || true
fi
echo "$python"
