"""What links two levels."""

from typing import Protocol

import numpy as np

from dolfinx_oaw._linalg.least_squares import Implicit
from dolfinx_oaw._linalg.matrix import Matrix


class Step(Protocol):
    """The transfers between a level and the next finer one, on all dofs. Collective."""

    def prolongation(self) -> Matrix:
        """P, the exact embedding, as a matrix that the caller may consume."""

    def interpolation(self) -> Matrix | Implicit:
        """R, with R P = I, which keeps the coarse moments."""

    def data_interpolation(self) -> Matrix | None:
        """R for Dirichlet data, as ``Function.interpolate`` would give it, if that is another."""

    def kernel(
        self, C: Matrix, of_interpolation: bool, free: list[np.ndarray]
    ) -> Matrix | Implicit:
        """Rows that span the kernel of C, which is R or Pᵀ on both levels' masked dofs."""

    def with_gradients(self, K: Matrix, free: np.ndarray) -> Matrix:
        """From rows that span the kernel of R on N1curl: others, with its gradients apart."""
