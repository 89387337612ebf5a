"""The photonic bands of the paper's porous silicon: round pores on a square lattice, ε = 11.65."""

import argparse
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import model_to_mesh

import dolfinx_oaw as oaw
from dolfinx_oaw import maxwell, plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--levels", type=int, default=2, help="meshes (default 2)")
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for results")
parser.add_argument("--points", type=int, default=8, help="wavevectors on each leg of the path")
args = parser.parse_args()
comm = MPI.COMM_WORLD


def say(*words: object) -> None:
    """Print once, however many ranks run."""
    if comm.rank == 0:
        print(*words, flush=True)


# Lengths are in periods. The paper's lattice has 0.1294 wavelengths, and its pores 0.1176.
FREQUENCY, RADIUS = 0.1294, 0.0588 / 0.1294
gmsh.initialize(readConfigFiles=False)
if comm.rank == 0:
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    square, pore = occ.addRectangle(0, 0, 0, 1, 1), occ.addDisk(0.5, 0.5, 0, RADIUS, RADIUS)
    (_, silicon), *_ = occ.cut([(2, square)], [(2, pore)], removeTool=False)[0]
    occ.fragment([(2, silicon)], [(2, pore)])
    occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [silicon], name="silicon")
    gmsh.model.addPhysicalGroup(2, [pore], name="pore")

    # Opposite sides must have the same mesh, which gmsh copies along a translation.
    sides = {tuple(np.round(occ.getCenterOfMass(1, s), 6)): s for _, s in gmsh.model.getEntities(1)}
    for start, end in ((0, 0.5, 0), (1, 0.5, 0)), ((0.5, 0, 0), (0.5, 1, 0)):
        move = np.eye(4)
        move[:3, 3] = np.subtract(end, start)
        gmsh.model.mesh.setPeriodic(1, [sides[end]], [sides[start]], move.ravel())
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.1)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
hierarchy = oaw.MeshHierarchy(model_to_mesh(gmsh.model, comm, rank=0, gdim=2), args.levels)
gmsh.finalize()

# The field in the plane is on N1curl, and the one along the pores on Lagrange. Both have λ = k₀².
periodic = oaw.Periodic([(1, 0), (0, 1)])
eps, problems = maxwell.material(hierarchy, {"silicon": 11.65}), {}
for name, family, d in ("E in the plane", "N1curl", ufl.curl), ("E along the pores", "P", ufl.grad):
    V = fem.functionspace(hierarchy.meshes[-1], (family, 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, m = ufl.inner(d(u), d(v)) * ufl.dx, eps * ufl.inner(u, v) * ufl.dx
    problems[name] = oaw.MultiscaleEigenproblem(a, m, hierarchy, periodic=periodic)

# At Γ itself the first band is static, and would be left out. So the path starts just beside it.
corners, n = np.pi * np.array([(1e-3, 0), (1, 0), (1, 1), (1e-3, 1e-3)]), args.points
path = np.vstack(
    [*(np.linspace(*corners[i : i + 2], n, endpoint=False) for i in range(3)), corners[3]]
)
bands = {name: [] for name in problems}
for k in path:
    periodic.wavevector = k
    for name, problem in problems.items():
        bands[name].append(np.sqrt(problem.solve(5).values) / (2 * np.pi))

# A long wave sees a uniform medium. Along the pores, that has the mean of ε.
for name, rows in bands.items():
    index = path[0, 0] / (2 * np.pi * rows[0][0])
    say(f"{name}: the long wave's permittivity is {index**2:.4f}")
    say(f"  At X, the first band ends at {rows[n][0]:.4f} periods a wavelength")
say(f"The mean permittivity is {11.65 - 10.65 * np.pi * RADIUS**2:.4f}")
say(f"The paper's guide works at {FREQUENCY}, in the first band.")
points = {0: "Γ", n: "X", 2 * n: "M", 3 * n: "Γ"}
plot.bands(path, bands, args.output / "bands.png", points=points, quantity="periods a wavelength")

periodic.wavevector = corners[2]
modes = problems["E in the plane"].solve(4)
say(modes)
plot.modes(modes, args.output / "bands_modes.png", columns=4)
say(f"Saved bands.png and bands_modes.png in {args.output}")
