"""Lower degrees on one mesh."""

import itertools

import basix.ufl
from dolfinx import fem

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


def by_degree(top: Level, most: int | None = None) -> Chain:
    """The chain up to a level from degree 1, or from as low as so many levels reach. Collective."""
    V, degrees = top.space, range(1, top.dofs.element.degree + 1)[-(most or 0) :]
    levels = [*(top.with_space(_of_degree(V, p)) for p in degrees[:-1]), top]
    descent = unsplit(num_owned_cells(V.mesh), V.mesh.topology.dim)
    pairs = itertools.pairwise(levels)
    steps = [NestedStep(low.dofs, high.dofs, descent) for low, high in pairs]
    return Chain(levels, steps, [f"degree {p}" for p in degrees])
