"""Steps between nested finite element spaces."""

from dataclasses import dataclass

import numpy as np

from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._meshes.descent import Descent
from dolfinx_oaw._spaces import transfers
from dolfinx_oaw._spaces.constraints import Constraints
from dolfinx_oaw._spaces.dofs import Dofs
from dolfinx_oaw._spaces.elements import potential_element
from dolfinx_oaw._spaces.level import Level
from dolfinx_oaw._spaces.steps.local_kernel import complement, create_local_kernel


@dataclass(frozen=True)
class Embedding:
    """Each fine cell lies in a coarse one, so tables on the reference cell give the transfers."""

    coarse: Level
    fine: Level
    descent: Descent

    @property
    def _pairs(self) -> list[tuple[Dofs, Dofs]]:
        return list(zip(self.coarse.parts, self.fine.parts, strict=True))

    def prolongation(self) -> Matrix:
        return _total([transfers.create_prolongation(*p, self.descent) for p in self._pairs])

    def interpolation(self) -> Matrix:
        return _total([transfers.create_interpolation(*p, self.descent) for p in self._pairs])

    def data_interpolation(self) -> Matrix | None:
        nodal = [part.element.value_size == 1 for part in self.fine.parts]
        if not any(nodal):
            return None
        pairs = zip(self._pairs, nodal, strict=True)
        return _total([transfers.create_interpolation(*p, self.descent, n) for p, n in pairs])

    def kernel(self, C: Matrix, of_interpolation: bool, both: list[Constraints]) -> Matrix:
        labels = [transfers.entity_labels(*pair, self.descent) for pair in self._pairs]
        coarse, fine = (np.max(side, axis=0) for side in zip(*labels, strict=True))
        return create_local_kernel(C, coarse[both[0].free], fine[both[1].free])

    def with_gradients(self, K: Matrix, both: list[Constraints]) -> Matrix:
        """R commutes with the gradient, so those are of the potentials that their own R misses."""
        coarse, fine = (_potentials(level) for level in (self.coarse, self.fine))
        low, high = (_unfixed(*pair) for pair in zip(both, (coarse, fine), strict=True))
        R = low.transfer(transfers.create_interpolation(coarse, fine, self.descent), high)
        labels = transfers.entity_labels(coarse, fine, self.descent)
        potentials = create_local_kernel(R, labels[0][low.free], labels[1][high.free])
        G = transfers.create_derivative(self.fine.dofs, fine)
        Z = potentials @ (G if high.matching is None else G @ high.extension).transposed()
        Z = Z.submatrix(Z.apply_absolute(1.0 * both[1].fixed) == 0, both[1].free)
        dimensions = transfers.entity_dimensions(self.fine.dofs, self.descent)[both[1].free]
        return Z.above(complement(Z, K, dimensions))


def _potentials(level: Level) -> Dofs:
    element = potential_element(level.dofs.element)
    assert element is not None
    return Dofs(level.comm, level.mesh, element)


def _unfixed(fields: Constraints, potentials: Dofs) -> Constraints:
    """The constraints of potentials that are as periodic as some fields, and nowhere fixed."""
    matching = fields.matching and fields.matching.of_potentials(potentials)
    return Constraints(np.zeros(potentials.partition.size, bool), matching, fields.bloch)


def _total(blocks: list[Matrix]) -> Matrix:
    """The transfer of a space, from those of its parts."""
    first, *others = blocks
    return first.plus(*(each.entries() for each in others)) if others else first
