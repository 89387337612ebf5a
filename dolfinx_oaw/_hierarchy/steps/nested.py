"""Steps between nested finite element spaces."""

from dataclasses import dataclass

import numpy as np

from dolfinx_oaw._hierarchy import transfers
from dolfinx_oaw._hierarchy.dofs import Dofs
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

    def entity_labels(self) -> tuple[np.ndarray, np.ndarray]:
        return transfers.entity_labels(self.coarse, self.fine, self.descent)
