"""What links two levels."""

from typing import Protocol

from dolfinx_oaw._linalg.least_squares import Implicit
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._spaces.constraints import Constraints


class Step(Protocol):
    """The transfers between a level and the next finer one, on all dofs. Collective."""

    def prolongation(self) -> Matrix:
        """P, the exact embedding, as a matrix that the caller may consume."""

    def interpolation(self) -> Matrix | Implicit:
        """R, with R P = I, which keeps the coarse moments."""

    def data_interpolation(self) -> Matrix | None:
        """R for Dirichlet data, as ``Function.interpolate`` would give it, if that is another."""

    def kernel(
        self, C: Matrix, of_interpolation: bool, both: list[Constraints]
    ) -> Matrix | Implicit:
        """Rows that span the kernel of C, which is R or Pᴴ on both levels' free dofs."""

    def with_gradients(self, K: Matrix, both: list[Constraints]) -> Matrix:
        """From rows that span the kernel of R on N1curl: others, with its gradients apart."""
