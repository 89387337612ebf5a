#!/usr/bin/env bash
# Usage: install.sh PYTHON EXTRAS [PIP OPTION...]
# Installs this checkout into a Python that has DOLFINx, and leaves its DOLFINx and gmsh alone.
set -euo pipefail
python=$1 extras=$2
shift 2

"$python" -c 'import importlib.util as u, sys; sys.exit(not u.find_spec("gmsh"))' || extras+=,gmsh
PIP_ROOT_USER_ACTION=ignore "$python" -m pip install --quiet "$@" "$(cd "$(dirname "$0")/.." && pwd)[$extras]"
