"""A hot spot circles on a plate of many grains: hundreds of time steps on a reduced model.

The grains' conductivities differ by a factor of 1,000, and the coarse mesh does not resolve them.
The heat equation is projected once on the sparse adapted basis. Each step then costs what one on
the coarse mesh does, and the same steps on the fine mesh show how little is lost.
"""

import argparse
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from petsc4py import PETSc
from scipy.spatial import KDTree

import dolfinx_oaw as oaw
from dolfinx_oaw import plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--levels", type=int, default=5, help="meshes (default 5)")
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for results")
parser.add_argument("--steps", type=int, default=200, help="for one circle (default 200)")
args = parser.parse_args()
comm = MPI.COMM_WORLD


def say(*words: object) -> None:
    """Print once, however many ranks run."""
    if comm.rank == 0:
        print(*words, flush=True)


hierarchy = oaw.MeshHierarchy(mesh.create_unit_square(comm, 24, 24), args.levels)
fine = hierarchy.meshes[-1]

# Each cell belongs to the nearest of some random seeds.
rng = np.random.default_rng(0)
seeds, exponents = KDTree(rng.random((2500, 2))), rng.uniform(-1.5, 1.5, 2500)
Q = fem.functionspace(fine, ("DG", 0))
log_kappa, kappa = fem.Function(Q), fem.Function(Q)
log_kappa.interpolate(lambda x: exponents[seeds.query(x[:2].T)[1]])
kappa.x.array[:] = 10**log_kappa.x.array

# ∂u/∂t − ∇·κ∇u = f, on a plate that is cooled at its rim. The basis is adapted to the stationary
# part alone: with the mass term of a short step, its functions would shrink to spikes.
V = fem.functionspace(fine, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + 10 * ufl.inner(u, v) * ufl.ds
m = ufl.inner(u, v) * ufl.dx
dt = 0.1 / args.steps


def hot_spot(W: fem.FunctionSpace) -> tuple[ufl.Form, fem.Constant]:
    """The source on a space, and its centre."""
    centre = fem.Constant(W.mesh, np.array([0.8, 0.5], default_scalar_type))
    offset = ufl.SpatialCoordinate(W.mesh) - centre
    heat = 100 * ufl.exp(-80 * ufl.dot(offset, offset))
    return ufl.inner(heat, ufl.TestFunction(W)) * ufl.dx(degree=2), centre


def march(K: PETSc.Mat, M: PETSc.Mat, source, centre: fem.Constant) -> tuple[PETSc.Vec, float]:
    """Implicit Euler with a kept factor. The last state, and the milliseconds of a step."""
    A = M + dt * K
    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(A)
    ksp.setType("preonly")
    ksp.setErrorIfNotConverged(True)
    ksp.getPC().setType("cholesky")
    ksp.getPC().setFactorSolverType("mumps")
    ksp.setUp()
    state, start = A.createVecRight(), time.perf_counter()
    for angle in np.linspace(0, 2 * np.pi, args.steps):
        centre.value = 0.5 + 0.3 * np.array([np.cos(angle), np.sin(angle)])
        ksp.solve(M @ state + dt * source(), state)
    return state, 1e3 * (time.perf_counter() - start) / args.steps


L, centre = hot_spot(V)
problem = oaw.MultiscaleProblem(a, L, hierarchy, scheme="interpolation", method="sparse")
model = problem.reduce()
M = model.project(m)
say(f"{model.matrix.size[0]:,} unknowns stand for {V.dofmap.index_map.size_global:,}.")
say(f"Estimated cost of the dropping: {model.dropping:.1e}")

# A source on the coarsest space is assembled at coarse cost too.
coarse_L, coarse_centre = hot_spot(problem.spaces[0])
state, reduced_time = march(model.matrix, M, lambda: model.project(coarse_L), coarse_centre)
reduced = model.expand(state)

say("The same steps on the fine mesh ...")
matrices, compiled = [assemble_matrix(fem.form(form)) for form in (a, m)], fem.form(L)
for matrix in matrices:
    matrix.assemble()


def fine_source() -> PETSc.Vec:
    b = assemble_vector(compiled)
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    return b


state, fine_time = march(*matrices, fine_source, centre)
full = fem.Function(V)
state.copy(full.x.petsc_vec)
full.x.scatter_forward()

forms = [fem.form(ufl.inner(w, w) * ufl.dx) for w in (reduced - full, full)]
error, size = (comm.allreduce(fem.assemble_scalar(form)).real for form in forms)
say(f"A step takes {reduced_time:.2g} ms on the reduced model, and {fine_time:.3g} ms on the mesh.")
say(f"Error of the reduced model: {(error / size) ** 0.5:.1e}")

panels = {"log10 of the conductivity": log_kappa, "Fine mesh": full, "Reduced model": reduced}
plot.panels(panels, args.output / "reduced_heat.png", part="real", columns=3)
say(f"Saved {args.output / 'reduced_heat.png'}")
