"""The terms of the paper's eq. 2–3: ∇×(α⁻¹ ∇×u) − k₀² θ u = g, with its boundaries."""

from collections.abc import Iterable, Sequence
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from petsc4py import PETSc
from scipy.constants import mu_0, speed_of_light

from dolfinx_oaw._base import compat
from dolfinx_oaw._base.scalars import IS_COMPLEX, NEEDS_COMPLEX
from dolfinx_oaw._meshes.entities import tags_inside
from dolfinx_oaw._meshes.hierarchy import MeshHierarchy, describe_tags, find_group
from dolfinx_oaw._spaces.checks import check_finest_space
from dolfinx_oaw.maxwell._materials import Group, as_material
from dolfinx_oaw.maxwell._surfaces import tangential

Groups = Group | Iterable[Group]
# A number, an array, or any UFL expression.
Coefficient = Any
# The impedance of free space, in ohms.
Z0 = mu_0 * speed_of_light


def wavenumber(frequency: float) -> float:
    """The free-space wavenumber k₀ = 2π f / c, in radians per metre, of a frequency in hertz."""
    if not 0 < frequency < np.inf:
        raise ValueError(f"A frequency is a positive number of hertz, not {frequency}.")
    return 2 * np.pi * frequency / speed_of_light


def check_edge_space(V: fem.FunctionSpace) -> None:
    """Refuse anything but N1curl on a flat or solid mesh."""
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"Expected a DOLFINx FunctionSpace, not {type(V).__name__}.")
    if V.ufl_element().is_mixed or V.element.basix_element.family != basix.ElementFamily.N1E:
        raise ValueError("Maxwell problems need an N1curl space.")
    if V.mesh.geometry.dim != V.mesh.topology.dim:
        raise ValueError("This mesh is a surface in 3D. Read a flat mesh with gdim=2.")


def check_finest_edge_space(hierarchy: MeshHierarchy, V: fem.FunctionSpace) -> None:
    """Refuse anything but such a space on the finest mesh."""
    check_finest_space(hierarchy, V)
    check_edge_space(V)


def listed(groups: Any) -> list[Any]:
    """One group or port, or several, as a list."""
    is_several = isinstance(groups, Iterable) and not isinstance(groups, str)
    return list(groups) if is_several else [groups]


def tags_of(hierarchy: MeshHierarchy, kind: str, groups: Groups) -> list[int]:
    """The tags of one group or several, of the kind "cell" or "facet"."""
    return [tag for group in listed(groups) for tag in find_group(hierarchy, kind, group).tags]


def facets_of(hierarchy: MeshHierarchy, tags: Sequence[int], j: int = -1) -> np.ndarray:
    """The local facets of level j that have one of these tags."""
    marked = hierarchy.facet_tags[j]
    return np.empty(0, np.int32) if marked is None else marked.indices[np.isin(marked.values, tags)]


def exterior_facets(hierarchy: MeshHierarchy, j: int) -> np.ndarray:
    """The owned facets on the boundary of level j. Collective."""
    topology = hierarchy.meshes[j].topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    return exterior_facet_indices(topology)


def interior_tags(hierarchy: MeshHierarchy) -> set[int]:
    """The facet tags that occur off the boundary. Collective."""
    tags = hierarchy.facet_tags[0]
    return set() if tags is None else tags_inside(hierarchy.meshes[0], tags)


def open_boundary(hierarchy: MeshHierarchy, tags: Sequence[int], what: str) -> ufl.Measure:
    """The measure of facets through which waves leave. Collective."""
    check_complex(what)
    if inside := interior_tags(hierarchy).intersection(tags):
        inner = describe_tags(hierarchy, "facet", inside)
        raise ValueError(f"{what} must lie on the outer boundary, but {inner} is inside.")
    ds = ufl.Measure("ds", hierarchy.meshes[-1], subdomain_data=hierarchy.facet_tags[-1])
    return ds(tuple(sorted(set(tags))))


def tangential_product(V: fem.FunctionSpace) -> ufl.core.expr.Expr:
    """(n × u)·(n × v) for the trial and test functions."""
    return ufl.inner(tangential(ufl.TrialFunction(V), V.mesh), ufl.TestFunction(V))


def constant(V: fem.FunctionSpace, value: object) -> fem.Constant:
    """A Constant of PETSc's scalar type."""
    return fem.Constant(V.mesh, np.array(value, PETSc.ScalarType))


def as_ufl(V: fem.FunctionSpace, value: Coefficient) -> ufl.core.expr.Expr:
    """Numbers become Constants, so that a new value needs no new compilation."""
    if isinstance(value, ufl.core.expr.Expr):
        return value
    return fem.Constant(V.mesh, as_material(value, V.mesh.geometry.dim))


def _roles(V: fem.FunctionSpace, eps_r: Coefficient, mu_r: Coefficient, field: str) -> list:
    """α and θ."""
    if field not in ("E", "H"):
        raise ValueError(f"Unknown field {field!r}. Use 'E' or 'H'.")
    return [as_ufl(V, value) for value in ((mu_r, eps_r) if field == "E" else (eps_r, mu_r))]


def curl_curl(
    V: fem.FunctionSpace,
    k0: Coefficient,
    eps_r: Coefficient = 1.0,
    mu_r: Coefficient = 1.0,
    *,
    field: str = "E",
) -> ufl.Form:
    """The bilinear form ∫ α⁻¹ ∇×u · ∇×v − k₀² θ u · v.

    With no further term, a boundary is a magnetic wall for E and an electric wall for H.

    Args:
        V: An N1curl space.
        k0: The free-space wavenumber: a number or a Constant.
        eps_r: The relative permittivity: a number, a 3 × 3 tensor, or a UFL expression of either.
        mu_r: The relative permeability, likewise.
        field: ``"E"`` has (α, θ) = (μ, ε), and ``"H"`` has (ε, μ).
    """
    check_edge_space(V)
    alpha, theta = _roles(V, eps_r, mu_r, field)
    if any(c.ufl_shape not in ((), (3, 3)) for c in (alpha, theta)):
        raise ValueError("eps_r and mu_r must be scalars or 3 × 3 tensors, in 2D too.")
    if V.mesh.geometry.dim == 2:
        alpha = alpha[2, 2] if alpha.ufl_shape else alpha
        if theta.ufl_shape:
            theta = ufl.as_matrix([[theta[i, k] for k in range(2)] for i in range(2)])
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stiffness = ufl.inner(ufl.inv(alpha) * ufl.curl(u), ufl.curl(v))
    # Measures that differ keep the terms apart, so the curls get their own, cheaper quadrature.
    mass = as_ufl(V, k0) ** 2 * ufl.inner(theta * u, v)
    return stiffness * ufl.dx(scheme="default") - mass * ufl.dx


def absorbing(
    hierarchy: MeshHierarchy,
    V: fem.FunctionSpace,
    groups: Groups,
    k0: Coefficient,
    eps_r: Coefficient = 1.0,
    mu_r: Coefficient = 1.0,
    *,
    field: str = "E",
) -> ufl.Form:
    """The first-order absorbing (Robin) term j k₀ √(θ/α) ∫ (n×u)·(n×v), to add to ``curl_curl``.

    It is exact for a plane wave that meets the boundary head-on. ``groups`` names the facets; the
    other arguments are those of ``curl_curl``, with scalar materials. Collective.
    """
    check_finest_edge_space(hierarchy, V)
    ds = open_boundary(hierarchy, tags_of(hierarchy, "facet", groups), "An absorbing boundary")
    alpha, theta = _roles(V, eps_r, mu_r, field)
    if alpha.ufl_shape or theta.ufl_shape:
        raise ValueError(
            "An absorbing boundary needs the scalar eps_r and mu_r of the medium at it."
        )
    return 1j * as_ufl(V, k0) * ufl.sqrt(theta / alpha) * tangential_product(V) * ds


def facet_integral(
    hierarchy: MeshHierarchy, tags: Iterable[int], integrand: ufl.core.expr.Expr
) -> ufl.Form:
    """Over some facets of the boundary or inside, for what both sides see alike. Collective."""
    ds = ufl.Measure("ds", hierarchy.meshes[-1], subdomain_data=hierarchy.facet_tags[-1])
    wanted = set(tags)
    return compat.tagged_integral(integrand, ds, wanted, wanted & interior_tags(hierarchy))


def check_complex(what: str) -> None:
    """Refuse a real build."""
    if not IS_COMPLEX:
        raise TypeError(f"{what} {NEEDS_COMPLEX}")


def pec(
    hierarchy: MeshHierarchy,
    V: fem.FunctionSpace,
    groups: Groups | None = None,
    *,
    excluding: Groups = (),
) -> fem.DirichletBC:
    """The condition n × u = 0: an electric wall for E, a magnetic one for H. Collective.

    Args:
        hierarchy: The meshes with their facet tags.
        V: An N1curl space on the finest mesh.
        groups: Groups of facets, by name or number; by default the whole outer boundary.
        excluding: Groups to leave out, such as the ports.
    """
    check_finest_edge_space(hierarchy, V)
    facets = exterior_facets(hierarchy, -1)
    if groups is not None:
        facets = facets_of(hierarchy, tags_of(hierarchy, "facet", groups))
    facets = np.setdiff1d(facets, facets_of(hierarchy, tags_of(hierarchy, "facet", excluding)))
    return zero_on(V, facets)


def zero_on(V: fem.FunctionSpace, facets: np.ndarray) -> fem.DirichletBC:
    """The condition that the dofs of some local facets vanish. Collective."""
    dofs = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, facets)
    return fem.dirichletbc(fem.Function(V), dofs)
