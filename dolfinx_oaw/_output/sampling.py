"""Fields as VTK sees them: values at the nodes of disconnected cells."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, plot
from dolfinx.mesh import CellType, Mesh

from dolfinx_oaw._problems.solution import MultiscaleSolution

Fields: TypeAlias = MultiscaleSolution | fem.Function | Mapping[str, fem.Function]
# Every program knows these types, and some do not know Lagrange cells.
_VTK_LINEAR = {
    CellType.triangle: 5,
    CellType.quadrilateral: 9,
    CellType.tetrahedron: 10,
    CellType.hexahedron: 12,
}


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
    return {key: part for name, f in named.items() for key, part in _parts(name, f).items()}


def _parts(name: str, function: fem.Function) -> dict[str, fem.Function]:
    """A mixed function as its parts, with their numbers. Collective."""
    if not function.ufl_element().is_mixed:
        return {name: function}
    parts = range(function.function_space.num_sub_spaces)
    return named_fields({f"{name}_{i}": function.sub(i).collapse() for i in parts})


@dataclass
class Samples:
    """The owned cells of a mesh, with nodes enough to show some fields exactly."""

    points: np.ndarray
    cells: np.ndarray
    """The nodes of each cell."""
    types: np.ndarray
    _space: fem.FunctionSpace
    _degree: int

    @classmethod
    def of(cls, mesh: Mesh, functions: Iterable[fem.Function] = ()) -> "Samples":
        """Collective."""
        degrees = [f.function_space.ufl_element().embedded_superdegree for f in functions]
        degree = max([mesh.geometry.cmaps[0].degree, *degrees])
        Q = fem.functionspace(mesh, _element(mesh, degree, ()))
        topology, types, points = plot.vtk_mesh(Q)
        if degree == 1 and mesh.topology.cell_type in _VTK_LINEAR:
            types[:] = _VTK_LINEAR[mesh.topology.cell_type]
        cells = topology.reshape(-1, Q.dofmap.list.shape[1] + 1)[:, 1:]
        return cls(points[: Q.dofmap.index_map.size_local], cells, types, Q, degree)

    def values(self, function: fem.Function) -> np.ndarray:
        """A field at the points, of shape (point, component); vectors have three. Collective."""
        mesh, shape = self._space.mesh, function.ufl_shape
        if function.function_space.mesh is not mesh:
            raise ValueError("The fields are on different meshes. Write each to its own file.")
        Q = fem.functionspace(mesh, _element(mesh, self._degree, shape))
        sampled = fem.Function(Q, dtype=function.dtype)
        sampled.interpolate(function)
        values = np.zeros(
            (len(self._space.dofmap.list.ravel()), 3 if shape == (2,) else Q.dofmap.bs),
            function.dtype,
        )
        values[self._space.dofmap.list, : Q.dofmap.bs] = sampled.x.array.reshape(-1, Q.dofmap.bs)[
            Q.dofmap.list
        ]
        return values[: len(self.points)]


def _element(mesh: Mesh, degree: int, shape: tuple[int, ...]) -> basix.ufl._ElementBase:
    variant = basix.LagrangeVariant.equispaced
    return basix.ufl.element("DG", mesh.basix_cell(), degree, variant, shape=shape or None)
