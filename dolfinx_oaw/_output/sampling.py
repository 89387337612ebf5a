"""Fields as VTK sees them: values at the nodes of disconnected cells."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import TypeAlias, TypeVar

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, plot
from dolfinx.mesh import CellType, Mesh

from dolfinx_oaw._base import compat
from dolfinx_oaw._problems.solution import MultiscaleSolution

Fields: TypeAlias = MultiscaleSolution | fem.Function | Mapping[str, fem.Function]
_Item = TypeVar("_Item")
# Every program knows these types, and some do not know Lagrange cells.
_VTK_LINEAR = {
    CellType.triangle: 5,
    CellType.quadrilateral: 9,
    CellType.tetrahedron: 10,
    CellType.hexahedron: 12,
}


def by_name(items: Iterable[tuple[str, _Item]]) -> dict[str, _Item]:
    """A dictionary that has lost none of the items."""
    pairs = list(items)
    for name, count in Counter(name for name, _ in pairs).items():
        if count > 1:
            raise ValueError(
                f"Two fields would have the name {name!r}. Rename one: the parts of a mixed field "
                "are NAME_0, NAME_1 and so on, and in a file those of a complex one are NAME_real "
                "and NAME_imag."
            )
    return dict(pairs)


def named_fields(fields: Fields) -> dict[str, fem.Function]:
    """A solution as its sum and components; a function or several, by name."""
    if isinstance(fields, MultiscaleSolution):
        details = {f"detail_{j}": detail for j, detail in enumerate(fields.details)}
        fields = {"u": fields.u, "coarse": fields.coarse, **details}
    named = {fields.name: fields} if isinstance(fields, fem.Function) else fields
    if (
        not isinstance(named, Mapping)
        or not named
        or not all(isinstance(f, fem.Function) for f in named.values())
    ):
        raise TypeError("Expected a solution, a Function, or a dictionary of Functions by name.")
    return by_name(part for name, f in named.items() for part in _parts(str(name), f))


def _parts(name: str, function: fem.Function) -> Iterator[tuple[str, fem.Function]]:
    """A mixed function as its parts, with their numbers. Collective."""
    if function.ufl_element().is_mixed:
        for i in range(function.function_space.num_sub_spaces):
            yield from _parts(f"{name}_{i}", function.sub(i).collapse())
    else:
        yield name, function


class Samples:
    """The owned cells of a mesh, with nodes enough to show some fields exactly. Collective.

    Attributes:
        cells: The nodes of each cell, as rows of ``points``.
    """

    def __init__(self, mesh: Mesh, functions: Iterable[fem.Function] = ()) -> None:
        degrees = [f.function_space.ufl_element().embedded_superdegree for f in functions]
        self._degree = max([compat.coordinate_map(mesh).degree, *degrees])
        self._space = Q = fem.functionspace(mesh, _element(mesh, self._degree, ()))
        topology, self.types, points = plot.vtk_mesh(Q)
        if self._degree == 1 and mesh.topology.cell_type in _VTK_LINEAR:
            self.types[:] = _VTK_LINEAR[mesh.topology.cell_type]
        self.cells = topology.reshape(-1, Q.dofmap.list.shape[1] + 1)[:, 1:]
        self.points = points[: Q.dofmap.index_map.size_local]

    def values(self, function: fem.Function) -> np.ndarray:
        """A field at the points, of shape (point, component). Collective.

        Vectors in the plane have three components. A tensor has all of its own, row by row.
        """
        mesh, shape = self._space.mesh, function.ufl_shape
        if function.function_space.mesh is not mesh:
            raise ValueError("The fields are on different meshes. Write each to its own file.")
        Q = fem.functionspace(mesh, _element(mesh, self._degree, shape))
        sampled = fem.Function(Q, dtype=function.dtype)
        # DOLFINx's interpolation and Function.eval take a Piola-mapped field on a surface for one
        # of two components, and the first refuses symmetric tensors. An Expression costs a compile.
        element = function.function_space.element
        if function.ufl_element().is_symmetric or tuple(element.value_shape) != shape:
            points = Q.element.interpolation_points
            sampled.interpolate(fem.Expression(function, points, mesh.comm, dtype=function.dtype))
        else:
            sampled.interpolate(function)
        nodes, size = self._space.dofmap.list, Q.dofmap.bs
        values = np.zeros((nodes.size, 3 if shape == (2,) else size), function.dtype)
        values[nodes, :size] = sampled.x.array.reshape(-1, size)[Q.dofmap.list]
        return values[: len(self.points)]


def _element(mesh: Mesh, degree: int, shape: tuple[int, ...]) -> basix.ufl._ElementBase:
    variant = basix.LagrangeVariant.equispaced
    return basix.ufl.element("DG", mesh.basix_cell(), degree, variant, shape=shape or None)
