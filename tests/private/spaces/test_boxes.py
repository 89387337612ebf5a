"""The prolongation on bent boxes, from the places of the children in their parents."""

import numpy as np
import pytest
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st

import dolfinx_oaw as oaw
from dolfinx_oaw._meshes.entities import coordinate_basis
from dolfinx_oaw._meshes.hierarchy import core

from helpers.checks import create_spaces
from helpers.meshes import shuffled_boxes
from problems.versions import cell_nodes

pytestmark = pytest.mark.parallel
FAMILIES = ["N1curl", "RT", "P"]


@given(
    st.integers(0, 10**6),
    st.sampled_from([*FAMILIES, "vector"]),
    st.integers(1, 3),
    st.integers(2, 3),
    st.integers(1, 2),
)
def test_prolongation_is_exact_on_bent_boxes(seed, family, degree, dim, order):
    """With no search for points, so that it can be held to round-off."""
    degree = min(degree, 5 - dim)
    hierarchy = oaw.MeshHierarchy(shuffled_boxes(dim, 2, seed, jitter=0.1, order=order), 2)
    spaces = create_spaces(hierarchy, family, degree)
    coarse, fine = (fem.Function(V) for V in spaces)
    coarse.x.petsc_vec.array[:] = np.random.default_rng(seed).random(coarse.x.petsc_vec.local_size)
    spaces.prolongation(0).mult(coarse.x.petsc_vec, fine.x.petsc_vec)
    point, values = np.array([[0.21, 0.62, 0.43][:dim]]), []
    for u in (coarse, fine):
        u.x.scatter_forward()
    cells = np.arange(fine.function_space.mesh.topology.index_map(dim).size_local, dtype=np.int32)
    descent = core(hierarchy).descents[0]
    for pattern, (X,) in enumerate(descent.to_parent(point)):
        chosen = cells[descent.child_types == pattern]
        for u, at, where in (fine, point, chosen), (coarse, X[None], descent.parents[chosen]):
            values.append(evaluate(u, at, where))
        assert np.allclose(*values[-2:], rtol=0, atol=1e-10)


def evaluate(u, X, cells):
    """The position and the field at a reference point of some cells."""
    V = u.function_space
    domain, element, found = V.mesh, V.element.basix_element, []
    nodes = domain.geometry.x[cell_nodes(domain)[cells], : X.shape[1]]
    shape = coordinate_basis(domain).tabulate(1, X)[:, 0, :, 0]
    for cell, own in zip(cells, nodes, strict=True):
        dofs, J = u.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list[cell]].real, (shape[1:] @ own).T
        basis = element.tabulate(0, X)[0, 0].copy()
        if V.element.needs_dof_transformations:
            info = domain.topology.get_cell_permutation_info()[[cell]]
            V.element.T_apply(basis.reshape(-1), info, basis.shape[1])
        pushed = element.push_forward(
            basis[None], J[None], np.linalg.det(J)[None], np.linalg.inv(J)[None]
        )
        found.append([*shape[0] @ own, *(dofs.T @ pushed[0]).ravel()])
    return found
