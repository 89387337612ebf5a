#!/usr/bin/env bash
# The demo image's last step: installs DOLFINx and this checkout, and compiles what the demos run.
set -euo pipefail
cd "$(dirname "$0")/.."

# Behind a proxy that signs with its own key, mount the host's certificates here for the build.
[[ ! -s /run/host-certificates.crt ]] || export PIP_CERT=/run/host-certificates.crt
scratch=$(mktemp -d)
export HOME=$scratch TMPDIR=$scratch
python3 -m venv /opt/venv
containers/install.sh /opt/venv/bin/python demos,wheels --no-cache-dir
rm -rf build ./*.egg-info

# Small problems with the forms of the default ones, which reach the same loops.
while read -ra demo; do
    RESULTS=$scratch containers/run-demos.sh "${demo[@]}" </dev/null
done <<'DEMOS'
l_bend
u_bend --levels 3
mpsi --levels 2 --side 3
one_mesh --side 2.9 --size 0.025
adaptive_bend --max-dofs 5000
three_schemes
rough_diffusion --levels 4
sparse_basis --levels 3
reduced_heat --levels 4 --steps 10
iris --points 2
coax --levels 2
gmsh_waveguide
microstrip_filter --size 1.2
patch_antenna --size 4
bands --points 1
grating --points 2
DEMOS
rm -rf "$scratch"

# Numba reads no cache that it cannot write to, and a user's own mesh may need other forms.
chmod -R a+rwX "$XDG_CACHE_HOME"
# The checkout has the modes of the host's umask.
chmod -R a+rX .
install -d -m 1777 "$RESULTS"
