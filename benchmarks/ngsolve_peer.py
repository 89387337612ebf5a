"""The waveguide problems in NGSolve, by its sparse Cholesky or its multigrid."""

import cases
import ngsolve as ng
import numpy as np
from dolfinx.mesh import entities_to_geometry
from netgen import meshing
from report import timed

import dolfinx_oaw as oaw

from problems.versions import cell_nodes


def convert(hierarchy: oaw.MeshHierarchy) -> ng.Mesh:
    """The finest mesh, with the boundaries port1, port2 and wall."""
    source, tags = hierarchy.meshes[-1], hierarchy.facet_tags[-1]
    dim, x = source.topology.dim, source.geometry.x
    cells = cell_nodes(source).copy()
    sides = (x[cells[:, 1:]] - x[cells[:, :1]])[:, :, :dim]
    flipped = (np.linalg.det(sides) > 0) == (dim == 3)
    cells[flipped, :2] = cells[flipped, 1::-1]
    target = meshing.Mesh(dim=dim)
    target.AddPoints(np.ascontiguousarray(x))
    target.AddElements(dim=dim, index=target.AddRegion("inside", dim=dim), data=cells, base=0)
    for name in ("port1", "port2", "wall"):
        facets = entities_to_geometry(source, dim - 1, tags.find(hierarchy.facet_group(name)))
        target.AddElements(
            dim=dim - 1, index=target.AddRegion(name, dim=dim - 1), data=facets, base=0
        )
    return ng.Mesh(target)


def run(contender: str, name: str, size: float, levels: int) -> dict:
    """Cholesky gets our finest mesh. Multigrid needs NGSolve's own refinement, not timed."""
    ng.SetNumThreads(1)
    multigrid = contender == "ngsolve_multigrid"
    mesh = convert(oaw.MeshHierarchy(cases.coarse_mesh(name, size), 1 if multigrid else levels))
    k0 = beta = cases.geometries.BETA
    modes = {"port1": ng.CF((0, 1)), "port2": ng.CF((1, 0))}
    if name == "guide":
        (width, height), k0 = cases.geometries.WR90, cases.GUIDE_K0
        beta = np.sqrt(k0**2 - (np.pi / width) ** 2)
        modes = dict.fromkeys(
            modes, ng.CF((0, np.sqrt(2 / width / height) * ng.sin(np.pi * ng.x / width), 0))
        )

    V = ng.HCurl(mesh, order=0, complex=True, dirichlet="wall")
    u, v = V.TnT()
    a = ng.BilinearForm(V, symmetric=True)
    a += (ng.curl(u) * ng.curl(v) - k0**2 * u * v) * ng.dx
    a += 1j * beta * u.Trace() * v.Trace() * ng.ds("port1|port2")
    seconds, figures = 0.0, {}
    if multigrid:
        cycle = ng.Preconditioner(a, "multigrid", smoother="block", inverse="sparsecholesky")
        for _ in range(levels - 1):
            seconds += timed(a.Assemble)[1]
            mesh.Refine()
            V.Update()

    def solve() -> ng.GridFunction:
        a.Assemble()
        b = ng.LinearForm(
            2j * beta * modes["port1"] * v.Trace() * ng.ds("port1", bonus_intorder=3)
        ).Assemble()
        field = ng.GridFunction(V)
        if multigrid:
            solver = ng.krylovspace.CGSolver(
                a.mat, cycle.mat, conjugate=False, tol=1e-8, maxiter=300
            )
            field.vec.data = solver * b.vec
            figures["iterations"] = [solver.iterations]
        else:
            field.vec.data = a.mat.Inverse(V.FreeDofs(), inverse="sparsecholesky") * b.vec
        return field

    field, last = timed(solve)
    s11, s21 = (
        ng.Integrate(field * e, mesh, definedon=mesh.Boundaries(port)) for port, e in modes.items()
    )
    return figures | {
        "seconds": seconds + last,
        "dofs": mesh.nedge,
        "s": [s11.real - 1, s11.imag, abs(s21)],
    }
