"""All that a user can change between two solves, and so all that anything kept depends on."""

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_oaw._base import compat
from dolfinx_oaw._base.mpi import on_any_rank, shared_errors
from dolfinx_oaw._base.scalars import check_scalar_type
from dolfinx_oaw._base.snapshot import Snapshot
from dolfinx_oaw._meshes.periodic import Periodic, bloch_of
from dolfinx_oaw._spaces.conditions import fixed_dofs
from dolfinx_oaw._spaces.constraints import Constraints
from dolfinx_oaw._spaces.levels import Levels


class Inputs:
    """The coordinates, a bilinear form's coefficients and the conditions. Collective.

    Whatever is kept from one solve to the next belongs either to ``levels`` or to a ``version``.

    Attributes:
        bcs: The user's own list, which may be changed in place or replaced.
        periodic: The user's own too, whose wavevector may change.
        conditions: The list's conditions at the last ``update``.
        levels: Those of the meshes. New ones replace them when a mesh moves or other dofs are
            fixed, and with them go mass matrices, smoothers' subspaces and coarsened levels.
        version: Rises with those, and with new values of the coefficients. A new wavevector gives
            new levels but no new version.
    """

    def __init__(
        self,
        a: ufl.Form,
        bcs: list[fem.DirichletBC],
        levels: Levels,
        periodic: Periodic | None = None,
    ) -> None:
        terms = [*a.coefficients(), *a.constants()] if isinstance(a, ufl.Form) else []
        self._arrays = [t.value if isinstance(t, fem.Constant) else t.x.array for t in terms]
        self._coefficients = Snapshot(self._arrays)
        self.bcs, self.periodic, self.levels, self.version = bcs, periodic, levels, 0
        self.conditions: list[fem.DirichletBC] = []
        self.update()

    def update(self) -> None:
        """Read all inputs again. One that is refused changes nothing."""
        with shared_errors(self.levels.comm):
            bloch = bloch_of(self.periodic)
        levels, conditions = self.levels.renewed(), list(self.bcs)
        if on_any_rank(levels.comm, list(map(id, conditions)) != list(map(id, self.conditions))):
            with shared_errors(levels.comm):
                fixed = fixed_dofs(levels.on_mesh(-1).space, conditions)
                for bc in conditions:
                    check_scalar_type(compat.scalar_type(bc), "A boundary condition")
            before = levels.constraints[-1]
            fixed = Constraints(fixed, before.matching).fixed
            if on_any_rank(levels.comm, np.any(fixed != before.fixed)):
                levels = levels.with_fixed(fixed)
        if on_any_rank(levels.comm, self._coefficients.is_outdated()):
            self._coefficients, self.version = Snapshot(self._arrays), self.version + 1
        self.version += levels is not self.levels
        self.levels, self.conditions = levels.at(bloch) if bloch else levels, conditions
