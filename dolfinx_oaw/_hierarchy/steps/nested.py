"""Steps between nested finite element spaces."""

from dataclasses import dataclass

import numpy as np

from dolfinx_oaw._hierarchy import transfers
from dolfinx_oaw._hierarchy.dofs import Dofs
from dolfinx_oaw._hierarchy.local_kernel import create_local_kernel
from dolfinx_oaw._hierarchy.patterns import Descent
from dolfinx_oaw._linalg.matrix import Matrix


@dataclass(frozen=True)
class NestedStep:
    """Each fine cell lies in a coarse one, so tables on the reference cell give the transfers."""

    coarse: Dofs
    fine: Dofs
    descent: Descent

    def prolongation(self) -> Matrix:
        return transfers.create_prolongation(self.coarse, self.fine, self.descent)

    def interpolation(self, for_data: bool) -> Matrix:
        nodal = for_data and self.fine.element.value_size == 1
        return transfers.create_interpolation(self.coarse, self.fine, self.descent, nodal)

    def kernel(self, C: Matrix, of_interpolation: bool, free: list[np.ndarray]) -> Matrix:
        coarse, fine = transfers.entity_labels(self.coarse, self.fine, self.descent)
        return create_local_kernel(C, coarse[free[0]], fine[free[1]])
