"""The operator-adapted wavelets of a guide between two slabs of porous silicon, as sparse matrices.

The coarsest mesh has about one cell for each pore, so plain FEM on it is useless. The adapted basis
has as many functions. Each carries the pores around it, and ends after a few coarse cells.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.sparse import csr_array, vstack

import dolfinx_oaw as oaw
from dolfinx_oaw import plot

# Lengths are in free-space wavelengths: the square, the gap between the slabs, and their pores.
SIDE, GAP, PERIOD, RADIUS = 2.4, 0.8, 0.1, 0.043
K0 = 2 * np.pi

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--drop", type=float, default=4e-3, help="the threshold (default 4e-3)")
parser.add_argument("--levels", type=int, default=4, help="meshes (default 4)")
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for results")
args = parser.parse_args()
comm = MPI.COMM_WORLD


def say(*words: object) -> None:
    """Print once, however many ranks run."""
    if comm.rank == 0:
        print(*words, flush=True)


def difference(u: fem.Function, reference: fem.Function) -> float:
    """The relative L² distance of two fields."""
    forms = [fem.form(ufl.inner(w, w) * ufl.dx) for w in (u - reference, reference)]
    error, size = (comm.allreduce(fem.assemble_scalar(form)).real for form in forms)
    return (error / size) ** 0.5


def permittivity(x: np.ndarray) -> np.ndarray:
    """Five columns of pores on each side of the gap."""
    depth = abs(x[0]) - GAP / 2
    to_centre = np.hypot(depth % PERIOD - PERIOD / 2, x[1] % PERIOD - PERIOD / 2)
    return np.where((depth > 0) & (depth < 5 * PERIOD) & (to_centre > RADIUS), 11.65, 1.0)


# The coarse mesh knows nothing of the pores. They are drawn on the cells of the finest.
square = mesh.create_rectangle(comm, [[-SIDE / 2] * 2, [SIDE / 2] * 2], [27, 27])
hierarchy = oaw.MeshHierarchy(square, args.levels)
fine = hierarchy.meshes[-1]
eps_r = fem.Function(fem.functionspace(fine, ("DG", 0)))
eps_r.interpolate(permittivity)

# A current across the gap, and an absorbing boundary.
V = fem.functionspace(fine, ("N1curl", 1))
E, v, x, n = (
    ufl.TrialFunction(V),
    ufl.TestFunction(V),
    ufl.SpatialCoordinate(fine),
    ufl.FacetNormal(fine),
)
a = (ufl.inner(ufl.curl(E), ufl.curl(v)) - K0**2 * eps_r * ufl.inner(E, v)) * ufl.dx
a += 1j * K0 * ufl.inner(E - ufl.dot(E, n) * n, v) * ufl.ds
L = ufl.inner(ufl.exp(-15 * (x[0] ** 2 + (x[1] + 0.6) ** 2)), v[0]) * ufl.dx(degree=4)

options = {"sparse_drop": args.drop}
problem = oaw.MultiscaleProblem(
    a, L, hierarchy, None, "interpolation", "sparse", petsc_options=options
)
solution = problem.solve()
say(solution)

plain = oaw.MultiscaleProblem(a, L, hierarchy).solve(num_levels=1).coarse
say(f"Error of the adapted coarse part: {difference(solution.coarse, solution.u):.2f}")
say(f"Error of plain coarse FEM: {difference(plain, solution.u):.2f}")

# One basis function and one wavelet: those that weigh most in a small bump inside a slab.
operators, bump = problem.operators, fem.Function(V)
bump.interpolate(lambda x: np.exp(-200 * ((x[0] - 0.65) ** 2 + x[1] ** 2)) * [[0], [1]])
strongest = []
for weights in problem.decompose(bump).coefficients[:2]:
    weights.abs()
    strongest.append(weights.max()[0])
functions = {
    "Basis function of level 0": operators.basis_function(0, strongest[0]),
    "Wavelet of detail 0": operators.wavelet(0, strongest[1]),
}

say("Drawing ...")
fields = {"Fine solution": solution.u, "Adapted coarse part": solution.coarse}
fields |= {"Plain coarse FEM": plain, "Permittivity": eps_r}
plot.panels(fields | functions, args.output / "sparse_basis.png", columns=3)

figure = Figure(figsize=(12, 3.4), layout="constrained")
matrices = {"A": operators.A(0), "B": operators.B(0), "C": operators.C(0)}
panels = figure.subplots(1, 3, width_ratios=[1, 1, 2])
for axes, (name, M) in zip(panels, matrices.items(), strict=True):
    pointers, columns, values = M.getValuesCSR()
    parts = comm.gather(csr_array((values, columns, pointers), (len(pointers) - 1, M.size[1])))
    if comm.rank == 0:
        whole = vstack(parts)
        axes.spy(whole, markersize=0.02, aspect="auto", rasterized=True)
        axes.set_xlabel(rf"$\mathbb{{{name}}}_0$: {whole.nnz / M.size[0]:.0f} entries a row")
if comm.rank == 0:
    figure.savefig(args.output / "sparse_matrices.png", dpi=110)
say(f"Saved {args.output / 'sparse_basis.png'} and {args.output / 'sparse_matrices.png'}")
