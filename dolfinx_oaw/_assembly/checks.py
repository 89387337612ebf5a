"""What a user's forms must satisfy, beyond what DOLFINx asks."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_type

from dolfinx_oaw._assembly.short_list import EVERYWHERE
from dolfinx_oaw._base import compat
from dolfinx_oaw._base.messages import warn
from dolfinx_oaw._base.mpi import on_any_rank
from dolfinx_oaw._base.scalars import IS_COMPLEX, NEEDS_COMPLEX, check_scalar_type
from dolfinx_oaw._meshes.checks import check_tags
from dolfinx_oaw._meshes.entities import tags_inside
from dolfinx_oaw._meshes.hierarchy import MeshHierarchy
from dolfinx_oaw._spaces.checks import check_levels_source
from dolfinx_oaw._spaces.foreign import check_unconstrained
from dolfinx_oaw._spaces.levels import Levels


def _space_of(a: ufl.Form, L: ufl.Form) -> fem.FunctionSpace:
    """The one space of a bilinear and a linear form."""
    for name, form in ("a", a), ("L", L):
        if not isinstance(form, ufl.Form | ufl.ZeroBaseForm):
            raise TypeError(
                f"{name} must be one UFL form, not {type(form).__name__}. Pass the UFL form from "
                "before fem.form; for a compiled one, use LinearProblem with use_multigrid. Block "
                "systems are not supported."
            )
    ranks = (len(a.arguments()), len(L.arguments()))
    if ranks == (1, 2):
        raise ValueError("a and L are swapped: the bilinear form comes first, then the linear one.")
    if ranks != (2, 1):
        raise ValueError(
            f"a must be bilinear and L linear, but they have {ranks[0]} and {ranks[1]} arguments. "
            "For a zero source, use a Constant: UFL drops terms with a literal zero."
        )
    V, *others = (argument.ufl_function_space() for argument in (*a.arguments(), *L.arguments()))
    if any(W.mesh is not V.mesh for W in others):
        raise ValueError("a or L is on another mesh. Write both on hierarchy.meshes[-1].")
    if any(W != V for W in others):
        raise ValueError("The trial and test functions of a and L must come from one space.")
    return V


def check_problem(
    a: ufl.Form, L: ufl.Form, hierarchy: MeshHierarchy | None, u: fem.Function | None
) -> fem.FunctionSpace:
    """The space of a problem, unless its parts do not fit together. Collective."""
    V = _space_of(a, L)
    check_levels_source(hierarchy, V)
    check_unconstrained(V)
    check_form(a, V.mesh, "a")
    check_form(L, V.mesh, "L")
    if u is not None:
        if not isinstance(u, fem.Function) or u.function_space != V:
            raise ValueError("u must be a Function on the space of the forms.")
        check_scalar_type(u.dtype, "u")
    return V


def check_eigenproblem(
    a: ufl.Form, m: ufl.Form, hierarchy: MeshHierarchy | None
) -> fem.FunctionSpace:
    """The same for two bilinear forms. Collective."""
    for name, form in ("a", a), ("m", m):
        if not isinstance(form, ufl.Form) or len(form.arguments()) != 2:
            raise TypeError(f"{name} must be one bilinear UFL form, from before fem.form.")
    V, *others = (u.ufl_function_space() for u in (*a.arguments(), *m.arguments()))
    if any(W != V for W in others):
        raise ValueError("The trial and test functions of a and m must come from one space.")
    check_problem(a, ufl.ZeroBaseForm((ufl.TestFunction(V),)), hierarchy, None)
    check_form(m, V.mesh, "m")
    return V


def check_form(form: ufl.Form, mesh: Mesh, name: str) -> None:
    """Refuse a form with parts from another mesh or of another scalar type. Collective."""
    if isinstance(form, ufl.ZeroBaseForm):
        return
    domains = [*ufl.domain.extract_domains(form), *form.ufl_domains()]
    if any(not compat.is_domain_of(domain, mesh) for domain in domains):
        raise ValueError(
            f"{name} has a coefficient, coordinate or measure on another mesh. "
            "Create them all on hierarchy.meshes[-1]."
        )
    for term in (*form.coefficients(), *form.constants()):
        check_scalar_type(term.dtype, f"A coefficient of {name}")
    if not IS_COMPLEX and extract_type(form, ufl.classes.ComplexValue):
        raise TypeError(f"{name} holds a complex number, which {NEEDS_COMPLEX}")
    if form.integrals_by_type("interior_facet"):
        _check_ghosts(mesh, name)
    for integral in form.integrals():
        _check_subdomain(integral, mesh, name)
    for by_type in form.subdomain_data().values():
        for kind, given in by_type.items():
            if len({id(tags) for tags in given if tags is not None}) > 1:
                raise ValueError(
                    f"{name} has {kind.replace('_', ' ')} measures with different subdomain_data, "
                    "and DOLFINx takes only one for each kind. Put all tags in one MeshTags."
                )


def _check_ghosts(mesh: Mesh, name: str) -> None:
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    cells = np.diff(topology.connectivity(dim - 1, dim).offsets)[topology.interprocess_facets()]
    if on_any_rank(mesh.comm, (cells < 2).any()) and not on_any_rank(
        mesh.comm, topology.index_map(dim).num_ghosts
    ):
        raise ValueError(
            f"{name} integrates over interior facets (dS), which in parallel needs a mesh with "
            "ghost cells. Create it with GhostMode.shared_facet, or read it with io.read_mesh."
        )


def _check_subdomain(integral: ufl.Integral, mesh: Mesh, name: str) -> None:
    tags, kind = integral.subdomain_data(), integral.integral_type()
    if kind not in ("cell", "exterior_facet", "interior_facet") or isinstance(tags, list):
        return
    if tags is not None:
        dim = mesh.topology.dim - (kind != "cell")
        check_tags(mesh, tags, dim, f"The tags of a measure in {name}")
    wanted = integral.subdomain_id()
    wanted = wanted if isinstance(wanted, tuple) else [wanted]
    numbers = np.array([k for k in wanted if not isinstance(k, str) and k != EVERYWHERE], int)
    counts = mesh.comm.allreduce(1 * np.isin(numbers, [] if tags is None else tags.values))
    for tag in numbers[counts == 0]:
        warn(f"{name} integrates over the tag {tag}, which its measure's subdomain_data lack.")
    if tags is not None and compat.may_stray_inside(integral):
        for tag in numbers[np.isin(numbers, list(tags_inside(mesh, tags)))]:
            warn(
                f"{name} has ds({tag}), and some facets with that tag lie inside the mesh. This "
                "DOLFINx integrates over them from one side, and 0.11 leaves them out. Give them a "
                "tag of their own, and use dS for it."
            )


def check_finite(levels: Levels, values: np.ndarray, name: str) -> None:
    """Refuse NaN and infinity. Collective."""
    with np.errstate(all="ignore"):
        broken = not np.isfinite(values.sum())
    if on_any_rank(levels.comm, broken):
        raise ValueError(
            f"{name} has NaN or infinite values. Check its coefficients and constants, and look "
            "for a division by zero."
        )
