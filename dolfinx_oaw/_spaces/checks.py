"""What a space must satisfy to have levels."""

import basix
from dolfinx import fem

from dolfinx_oaw._base import compat
from dolfinx_oaw._meshes.cells import is_box
from dolfinx_oaw._meshes.checks import check_mesh
from dolfinx_oaw._meshes.hierarchy import MeshHierarchy, check_hierarchy
from dolfinx_oaw._spaces.elements import CURL, DIV, SECOND_KIND, parts_of

_CURE = "Use continuous Lagrange, N1curl, N2curl, Raviart-Thomas or BDM elements, alone or mixed."


def check_space(V: fem.FunctionSpace) -> None:
    """Refuse a space that has no transfers."""
    if compat.is_subspace(V):
        raise ValueError("A subspace is not supported. Give the whole space, or collapse it.")
    for part in parts_of(V):
        _check_part(part)


def _check_part(V: fem.FunctionSpace) -> None:
    described = V.ufl_element()
    if described.is_quadrature or compat.is_real_element(described) or described.is_custom_element:
        raise ValueError(f"The element {described} is not supported. {_CURE}")
    element = V.element.basix_element
    if element.discontinuous:
        raise ValueError(f"Discontinuous (DG) spaces are not supported. {_CURE}")
    nodal = element.family == basix.ElementFamily.P and element.interpolation_is_identity
    if not nodal and element.family not in (*CURL, *DIV):
        raise ValueError(f"The element {described} is not supported. {_CURE}")
    if element.family in SECOND_KIND and is_box(element.cell_type):
        raise ValueError(
            "N2curl and BDM need triangles or tetrahedra. On these cells, use N1curl or "
            "Raviart-Thomas."
        )
    if element.family in DIV and V.mesh.geometry.dim != V.mesh.topology.dim:
        raise ValueError(
            "Raviart-Thomas and BDM need a flat mesh with gdim=2, not a surface in 3D."
        )


def _check_is_space(V: fem.FunctionSpace) -> None:
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"Expected a DOLFINx FunctionSpace, not {type(V).__name__}.")


def check_levels_source(hierarchy: MeshHierarchy | None, V: fem.FunctionSpace) -> None:
    """Refuse a space that is not on the finest mesh; with no hierarchy, on an unsupported mesh."""
    if isinstance(hierarchy, list | tuple):
        raise TypeError("Expected a MeshHierarchy as the third argument. Give conditions as bcs=.")
    if hierarchy is not None:
        check_finest_space(hierarchy, V)
        return
    _check_is_space(V)
    check_mesh(V.mesh)


def check_finest_space(hierarchy: MeshHierarchy, V: fem.FunctionSpace) -> None:
    """Refuse anything but a space on the finest mesh."""
    check_hierarchy(hierarchy)
    _check_is_space(V)
    if V.mesh is not hierarchy.meshes[-1]:
        raise ValueError(
            "The function space is on another mesh than the finest. "
            "Create spaces and forms on hierarchy.meshes[-1]."
        )
