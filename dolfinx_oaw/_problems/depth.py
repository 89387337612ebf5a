"""How many levels a problem gets, and why if it gets only one."""

from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._spaces.coarsening.mesh_graph import can_coarsen
from dolfinx_oaw._spaces.levels import Levels
from dolfinx_oaw._spaces.steps.by_coarsening import CoarseningOptions
from dolfinx_oaw._wavelets.galerkin import Galerkin
from dolfinx_oaw._wavelets.nested import Nested, check_feasible
from dolfinx_oaw._wavelets.reduced import MAX_DOFS
from dolfinx_oaw._wavelets.scheme import Scheme
from dolfinx_oaw._wavelets.sparse.scheme import Sparse, check_element


class Depth:
    """Given the levels of the meshes or degrees, and any number that the user asks for."""

    def __init__(
        self, given: Levels, scheme: type[Scheme], has_hierarchy: bool, num_levels: int | None
    ) -> None:
        self._scheme, self._has_hierarchy, self._asked = scheme, has_hierarchy, num_levels
        exact = scheme is not Galerkin
        if num_levels is not None:
            self._options = CoarseningOptions(num_levels - (given.finest + 1), exact=exact)
        elif has_hierarchy or scheme is Nested:
            self._options = CoarseningOptions(count=0)
        elif scheme.name == "interpolation" and given.finest > 0:
            # Each level costs a fine solve, so the first that gives a reduced model is the last.
            # The sparse method has the same levels, and so the same components.
            self._options = CoarseningOptions(few=MAX_DOFS, exact=exact)
        else:
            self._options = CoarseningOptions(exact=exact)
        self.coarsens = self._options.count != 0
        if scheme is Nested:
            check_feasible(given, num_levels or given.finest + 1)
        elif scheme is Sparse:
            check_element(given)

    def levels(self, given: Levels, A: Matrix) -> Levels:
        """The given ones, after as many coarsened ones as user or matrix ask for. Collective."""
        levels = given.coarsened(A, self._options) if self.coarsens else given
        if levels.floor < (self._options.count or 0):
            raise ValueError(
                f"num_levels is {self._asked}, but this mesh and element give at most "
                f"{levels.finest + 1}. For more, refine the mesh with a MeshHierarchy."
            )
        return levels

    def notes(self, levels: Levels) -> tuple[str, ...]:
        """Why there are no details, unless that was asked."""
        if levels.finest > 0 or self._asked == 1:
            return ()
        cure = "For details, refine a coarser mesh by a MeshHierarchy."
        if self._has_hierarchy:
            cause, cure = "the hierarchy has one mesh", "For details, refine it."
        elif levels.on_mesh(0).is_mixed:
            cause = "a mixed space is not coarsened, and a part of this one has no lower degree"
        elif not can_coarsen(levels.on_mesh(0)):
            cause = "Raviart-Thomas is not coarsened, and has no degree below this one"
        elif self._scheme is Nested:
            cause, cure = "method='nested' coarsens only on request", "Give num_levels."
        elif levels.partitions[0].total <= self._options.few:
            cause = f"a mesh with at most {self._options.few} free dofs is not coarsened"
        else:
            cause = "no coarser level would resolve the wave and the media"
        return (f"There are no details: {cause}. {cure}",)
