"""Periodic cells, and the Bloch waves of a space as DOLFINx's own evaluation finds them."""

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, geometry
from dolfinx.fem.petsc import assemble_vector
from petsc4py import PETSc
from scipy.linalg import null_space

import dolfinx_oaw as oaw

from helpers.arrays import free_mask, full_matrix, gather, owned
from helpers.cases import Case, boundary_dofs, derivative_of
from helpers.meshes import shuffled_boxes, shuffled_mesh
from helpers.settings import COMM, COMPLEX

LATTICE = np.array([[1.0, 0, 0], [0.3, 0.9, 0], [-0.1, 0.2, 1.1]])


def skew_cell(dim, n, seed=0, boxes=False, **options):
    """A shuffled parallelogram or parallelepiped of uneven cells, whose opposite faces match."""
    domain = (shuffled_boxes if boxes else shuffled_mesh)(dim, n, seed, jitter=0, **options)
    x = domain.geometry.x
    bumps = np.cos(2 * np.pi * x.sum(axis=1, keepdims=True) + np.arange(3))
    x[:] = (x + 0.04 * np.sin(2 * np.pi * x) * bumps) @ LATTICE
    return domain


def bloch(count, wavevector=(0.7, -1.9, 1.2)):
    """Along the first axes of that cell. In a real build, the first phase is −1 and the rest 1."""
    k = wavevector if COMPLEX or not np.any(wavevector) else np.pi * np.linalg.inv(LATTICE)[:, 0]
    return oaw.Periodic(LATTICE[:count], k)


def wall(V, axis, value=0.0):
    """The dofs on one face of that cell."""
    return boundary_dofs(V, lambda x: np.isclose(np.linalg.solve(LATTICE.T, x)[axis], value))


def periodic_wave(domain, element, k2=4.0, wall_axis=None):
    """A wave in a varying medium, on any space, perhaps with a wall."""
    V = fem.functionspace(domain, element)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    k2 = fem.Constant(domain, default_scalar_type(k2 * (1 - 0.2j if COMPLEX else -1)))
    a, terms = -k2 * (1 + x[0]) * ufl.inner(u, v) * ufl.dx, [(u, v, V)]
    if V.ufl_element().is_mixed:
        terms = zip(ufl.split(u), ufl.split(v), map(V.sub, range(V.num_sub_spaces)), strict=True)
    for p, q, W in terms:
        a += ufl.inner(derivative_of(W)(p), derivative_of(W)(q)) * ufl.dx
    f = (
        ufl.as_vector([1 + x[0] * x[1] - i * x[0] for i in range(u.ufl_shape[0])])
        if u.ufl_shape
        else 1 + x[0] * x[1]
    )
    bcs = [] if wall_axis is None else [fem.dirichletbc(fem.Function(V), wall(V, wall_axis))]
    return Case(V, a, ufl.inner(f, v) * ufl.dx, bcs, k2)


def _sampler(domain, points):
    """What gives a function's values at some points on every rank."""
    dim = domain.topology.dim
    tree = geometry.bb_tree(domain, dim, padding=1e-9)
    found = geometry.compute_colliding_cells(
        domain, geometry.compute_collisions_points(tree, points), points
    )
    here = np.flatnonzero(np.diff(found.offsets))
    cells, counts = (
        found.array[found.offsets[here]],
        COMM.allreduce(np.minimum(np.diff(found.offsets), 1)),
    )
    assert counts.all()

    def sample(function):
        size = int(np.prod(function.ufl_shape))
        values = np.zeros((len(points), size), default_scalar_type)
        if len(here):
            values[here] = function.eval(points[here], cells).reshape(-1, size)
        return COMM.allreduce(values) / counts[:, None]

    return sample


def jumps(domain, periodic, count):
    """What gives the trace of u(x + t) − exp(−j k·t) u(x), at random points of each face."""
    dim, rng, faces = domain.topology.dim, np.random.default_rng(0), []
    for axis, t in enumerate(periodic.translations):
        points = (rng.random((count, 3)) * (np.arange(3) != axis) * (np.arange(3) < dim)) @ LATTICE
        parts = {
            ufl.curl: np.delete(LATTICE[:dim, :dim], axis, axis=0).T,
            ufl.div: np.linalg.inv(LATTICE[:dim, :dim])[:, [axis]],
        }
        phase = np.real_if_close(np.exp(-1j * periodic.wavevector @ t))
        faces.append((_sampler(domain, points), _sampler(domain, points + t), phase, parts))

    def of(function):
        V, found = function.function_space, []
        if V.ufl_element().is_mixed:
            return np.concatenate([of(function.sub(i).collapse()) for i in range(V.num_sub_spaces)])
        for start, end, phase, parts in faces:
            jump = end(function) - phase * start(function)
            found.append(jump @ parts.get(derivative_of(V), np.eye(jump.shape[1])))
        return np.concatenate(found, axis=None)

    return of


def bloch_basis(V, periodic, bcs=()):
    """Columns that span the functions with no jumps and no Dirichlet values."""
    u, jump_of = fem.Function(V), jumps(V.mesh, periodic, 400 if V.mesh.topology.dim == 3 else 120)
    sizes, columns = COMM.allgather(len(owned(u))), []
    for k in range(sum(sizes)):
        owned(u)[:] = np.arange(sizes[COMM.rank]) + sum(sizes[: COMM.rank]) == k
        u.x.scatter_forward()
        columns.append(jump_of(u))
    fixed = ~free_mask(oaw.SpaceHierarchy(None, V, list(bcs)), -1)
    rows = np.linalg.qr(np.vstack([np.transpose(columns), np.eye(len(fixed))[fixed]]), mode="r")
    return null_space(rows, 1e-9)


def bloch_system(case, periodic, free):
    """E, which gives all dofs from the masked ones; and A and g on those, by DOLFINx."""
    basis = bloch_basis(case.V, periodic, case.bcs)
    E = basis @ np.linalg.inv(basis[free])
    b = assemble_vector(fem.form(case.L))
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    return E, E.conj().T @ (full_matrix(case.a) @ E), E.conj().T @ gather(b)
