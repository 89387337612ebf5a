"""An L-shaped waveguide bend, split into scales by the galerkin and the moment scheme.

A wave enters the guide from the left. The inner corner makes the field singular, and the galerkin
details gather there. The moment scheme is the paper's: its sum is the same, its parts are not.
"""

from mpi4py import MPI  # noqa: F401 (the binary wheels need it before DOLFINx)

import geometries
import ufl
from common import create_parser, say, say_s11
from dolfinx import fem
from problems import Model, difference

import dolfinx_oaw as oaw
from dolfinx_oaw import io, maxwell, plot

args = create_parser(__doc__, levels=5).parse_args()

# gmsh makes the coarsest mesh, with 15 cells a wavelength. Its groups reach every level.
hierarchy = oaw.MeshHierarchy(geometries.bend("L", size=0.2), args.levels)

# The forms are ordinary UFL on the finest mesh: the paper's eq. 37–38.
beta = geometries.BETA
V = fem.functionspace(hierarchy.meshes[-1], ("N1curl", 1))
E, v = ufl.TrialFunction(V), ufl.TestFunction(V)
inlet, outlet = (maxwell.Port(hierarchy, V, name, beta) for name in ("port1", "port2"))
a = (ufl.inner(ufl.curl(E), ufl.curl(v)) - beta**2 * ufl.inner(E, v)) * ufl.dx + inlet.a + outlet.a
bcs = [maxwell.pec(hierarchy, V, "wall")]

say("Solving directly, for comparison (the first run also compiles) ...")
direct = Model(hierarchy, a, inlet.L, bcs).direct().solve()

for scheme in ("galerkin", "moment"):
    say(f"\nSolving with scheme={scheme!r} ...")
    solution = oaw.MultiscaleProblem(a, inlet.L, hierarchy, bcs=bcs, scheme=scheme).solve()
    say(solution)
    say(f"Difference from the direct solve: {difference(solution.u, direct):.1e}")
    say_s11(inlet.outgoing(solution.u), geometries.S11["L"])

    picture = args.output / f"l_bend_{scheme}.png"
    plot.components(solution, picture)
    io.write_vtu(picture.with_suffix(".vtu"), solution)
    say(f"Saved {picture}, and its .vtu for ParaView")
