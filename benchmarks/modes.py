"""The lowest modes of a loaded cavity, by us or by SLEPc: one run, with JSON in and out."""

import json
import resource
import sys
import warnings

from mpi4py import MPI

import numpy as np
import prelude  # noqa: F401
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc
from report import timed
from slepc4py import SLEPc

import dolfinx_oaw as oaw
from dolfinx_oaw import maxwell

from problems import geometries

COUNT = 8


def cavity(size: float, levels: int, loss: float) -> tuple:
    """The forms at degree 2, the hierarchy unless it has one mesh, and the walls."""
    data = geometries.generate(lambda: geometries.build_loaded_cavity(size), 3, MPI.COMM_WORLD)
    with warnings.catch_warnings(action="ignore"):
        hierarchy = oaw.MeshHierarchy(data, levels)
    V = fem.functionspace(hierarchy.meshes[-1], ("N1curl", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    eps = maxwell.material(hierarchy, {"puck": 9.8 * (1 - 1j * loss) if loss else 9.8})
    a, m = ufl.inner(ufl.curl(u), ufl.curl(v)) * ufl.dx, eps * ufl.inner(u, v) * ufl.dx
    return a, m, hierarchy if levels > 1 else None, [maxwell.pec(hierarchy, V, "wall")]


def by_slepc(a, m, bcs, target: float, is_hermitian: bool, mumps: dict) -> np.ndarray:
    """Krylov-Schur over LDLᵀ, with the shift that suits it best: amid the wanted values."""
    A, M = assemble_matrix(fem.form(a), bcs, diag=1.0), assemble_matrix(fem.form(m), bcs, diag=0.0)
    for each in (A, M):
        each.assemble()
        each.setOption(each.Option.SYMMETRIC, True)
    solver = SLEPc.EPS().create(A.comm)
    solver.setOperators(A, M)
    solver.setProblemType(solver.ProblemType.GHEP if is_hermitian else solver.ProblemType.GNHEP)
    solver.setDimensions(COUNT)
    solver.setTolerances(1e-6)
    solver.setTarget(target)
    solver.setWhichEigenpairs(solver.Which.TARGET_MAGNITUDE)
    transform = solver.getST()
    transform.setType("sinvert")
    transform.setMatStructure(A.Structure.SAME_NONZERO_PATTERN)
    options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    for key, value in (options | mumps).items():
        PETSc.Options()[f"st_{key}"] = value
    solver.setFromOptions()
    solver.solve()
    return np.sort_complex([solver.getEigenvalue(k) for k in range(COUNT)])


def run(size: float, levels: int, loss: float = 0.0, slepc: dict | None = None) -> dict:
    a, m, hierarchy, bcs = cavity(size, levels, loss)

    def solve() -> np.ndarray:
        if slepc is not None:
            return by_slepc(a, m, bcs, is_hermitian=not loss, **slepc)
        return oaw.MultiscaleEigenproblem(a, m, hierarchy, bcs).solve(COUNT).values

    values, seconds = timed(solve)
    return {
        "dofs": a.arguments()[0].ufl_function_space().dofmap.index_map.size_global,
        "seconds": seconds,
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000,
        "values": [values.real.tolist(), values.imag.tolist()],
    }


if __name__ == "__main__":
    settings = json.loads(sys.argv[1])
    # This compiles the forms and loads the loops.
    run(
        **settings
        | {"size": 0.25 if settings["levels"] > 1 else 0.1, "levels": min(settings["levels"], 2)}
    )
    print(json.dumps(run(**settings)))
