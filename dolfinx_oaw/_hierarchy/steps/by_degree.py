"""Lower degrees on one mesh."""

import itertools

import basix.ufl
from dolfinx import fem

from dolfinx_oaw._base.mpi import lasting
from dolfinx_oaw._hierarchy.level import Level
from dolfinx_oaw._hierarchy.patterns import unsplit
from dolfinx_oaw._hierarchy.refinement import num_owned_cells
from dolfinx_oaw._hierarchy.steps.base import Chain
from dolfinx_oaw._hierarchy.steps.nested import NestedStep


def _of_degree(V: fem.FunctionSpace, degree: int) -> fem.FunctionSpace:
    described, element = V.ufl_element(), V.element.basix_element
    lower = basix.ufl.element(
        element.family,
        element.cell_type,
        degree,
        element.lagrange_variant,
        element.dpc_variant,
        shape=described.reference_value_shape if V.dofmap.bs > 1 else None,
        symmetry=described.is_symmetric or None,
    )
    return fem.functionspace(V.mesh, lower)


def by_degree(V: fem.FunctionSpace) -> Chain:
    """The chain from degree 1 up to a space. Collective."""
    comm, degrees = lasting(V.mesh.comm), range(1, V.element.basix_element.degree)
    levels = [Level(comm, W, None) for W in (*(_of_degree(V, p) for p in degrees), V)]
    descent = unsplit(num_owned_cells(V.mesh), V.mesh.topology.dim)
    pairs = itertools.pairwise(levels)
    steps = [NestedStep(low.dofs, high.dofs, descent) for low, high in pairs]
    return Chain(levels, steps, [f"degree {j + 1}" for j in range(len(levels))])
