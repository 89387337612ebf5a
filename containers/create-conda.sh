#!/usr/bin/env bash
# Usage: create-conda.sh FOLDER complex|real
# Creates an environment from conda-forge, with DOLFINx 0.11 if that solves, and otherwise 0.10.
# Exits with 3 if there is no micromamba, mamba or conda, or if neither version solves.
set -euo pipefail
folder=$1 scalars=$2

conda=
for name in micromamba mamba conda; do
    conda=$(command -v $name) && break
done
if [[ -z $conda ]]; then
    echo "There is no micromamba, mamba or conda on the PATH." >&2
    exit 3
fi

# All that is compiled comes from conda-forge, so that pip adds only Python.
packages=("python>=3.11" "petsc=*=$scalars*" slepc4py python-gmsh pyvista numba scipy h5py
    matplotlib-base pip)
# Mesa draws with no display.
[[ $(uname -s) != Linux ]] || packages+=(mesalib)
# The wheels have MPICH, so the real build is where the tests meet Open MPI.
[[ $scalars != real ]] || packages+=(openmpi)

# A failure below removes the folder, so it must be a new one.
if [[ -e $folder ]]; then
    echo "$folder is in the way, and holds no working environment. Remove it." >&2
    exit 1
fi
create=("$conda" create --yes --quiet --prefix "$folder" --override-channels --channel conda-forge)
for version in 0.11 0.10 none; do
    if [[ $version == none ]]; then
        printf '%s\n' "$output" >&2
        exit 3
    fi
    output=$("${create[@]}" --dry-run "fenics-dolfinx=$version" "${packages[@]}" 2>&1) && break
    echo "${conda##*/} finds no $scalars DOLFINx $version on conda-forge for this machine." >&2
done

echo "Creating $folder with conda-forge's $scalars DOLFINx $version: about 1 GB to fetch." >&2
trap 'rm -rf "$folder"' EXIT
if ! output=$("${create[@]}" "fenics-dolfinx=$version" "${packages[@]}" 2>&1); then
    printf '%s\n' "$output" "${conda##*/} failed (see above). Try again, or use FROM=wheels." >&2
    exit 1
fi
site=$("$folder/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
cat >"$site/sitecustomize.py" <<'PYTHON'
"""DOLFINx must find this environment's compiler, also where nobody has activated it."""

import os
import sys

_own, _path = os.path.join(sys.prefix, "bin"), os.environ.get("PATH", os.defpath)
if _path.split(os.pathsep)[0] != _own:
    os.environ["PATH"] = _own + os.pathsep + _path
PYTHON
trap - EXIT
