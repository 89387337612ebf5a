"""Which dofs of a level are its unknowns. Everything here is collective.

The *free* dofs x give all as E x. With no periodic faces, E only inserts the zeros of the fixed
dofs. Test functions are conjugated, so a form has the matrix Eᴴ A E and the vector Eᴴ b.
"""

from functools import cached_property

import numpy as np

from dolfinx_oaw._linalg.least_squares import combination
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._meshes.images import Images
from dolfinx_oaw._meshes.periodic import Bloch
from dolfinx_oaw._spaces.matching import Matching

# The share by which given values may miss being periodic.
_SLACK = 1e-6


class Constraints:
    """Those of one space, given the mask of the owned dofs that conditions fix.

    Attributes:
        fixed: That mask, with all masters and images of its dofs.
        free: The mask of the dofs that are neither fixed nor images.
    """

    def __init__(
        self, fixed: np.ndarray, matching: Matching | None = None, bloch: Bloch | None = None
    ) -> None:
        self.matching, self.bloch = matching, bloch
        self.fixed, self.free = fixed, ~fixed
        if matching is not None:
            self.fixed = (
                matching.weights.apply_absolute(1.0 * matching.weights.touched_by(fixed)) > 0
            )
            self.free = ~self.fixed & ~matching.images.is_image

    def at(self, bloch: Bloch) -> "Constraints":
        """The same for another wavevector."""
        other = Constraints(self.fixed, self.matching, bloch)
        other.extension.inherit_patterns(self.extension)
        return other

    @property
    def images(self) -> Images | None:
        """Those of its dofs, in a periodic cell. Not collective."""
        return None if self.matching is None else self.matching.images

    def with_images(self, mask: np.ndarray) -> np.ndarray:
        """A mask of the owned dofs, with the masters and images of those."""
        return mask if self.images is None else self.images.largest(mask)

    def is_held(self) -> np.ndarray:
        """The mask of the dofs at which a constant breaks them: fixed, or with a phase."""
        if self.matching is None or self.bloch is None:
            return self.fixed
        images = self.matching.images
        return self.fixed | images.largest(self.bloch.phases(images.shifts) != 1)

    @cached_property
    def completion(self) -> Matrix:
        """In a periodic cell, the square matrix that gives all dofs from the masters."""
        assert self.matching is not None and self.bloch is not None
        return self.matching.weights.scaled(self.bloch.phases(self.matching.images.shifts))

    @cached_property
    def extension(self) -> Matrix:
        """In a periodic cell, E."""
        return self.completion.submatrix(np.ones_like(self.free), self.free)

    def extend(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """E x, which is written to ``out`` if that is given, and zero."""
        if self.matching is not None:
            return self.extension.apply(x, out)
        out = np.zeros(len(self.free), x.dtype) if out is None else out
        out[self.free] = x
        return out

    def fold(self, b: np.ndarray) -> np.ndarray:
        """Eᴴ b."""
        return b[self.free] if self.matching is None else self.extension.apply_adjoint(b)

    def fold_matrix(self, A: Matrix, consume: bool = False) -> Matrix:
        """Eᴴ A E. With ``consume``, that may take over the memory of A."""
        if self.matching is None:
            return A.submatrix(self.free, self.free, consume)
        return A.galerkin(self.extension, keep=False)

    def transfer(self, P: Matrix, source: "Constraints", consume: bool = False) -> Matrix:
        """A map from all dofs of another space to all of this one, between their free dofs."""
        if source.matching is None:
            return P.submatrix(self.free, source.free, consume)
        return P.submatrix(self.free, np.ones_like(source.free), consume).product(source.extension)

    def of_potentials(self, D: Matrix, matching: Matching | None) -> "Constraints":
        """Those under which a derivative on all dofs keeps these."""
        return Constraints(D.touched_by(self.fixed), matching, self.bloch)

    def complete(self, data: np.ndarray, given: np.ndarray) -> np.ndarray:
        """In a periodic cell: Dirichlet values on all owned dofs, from those on the masked ones."""
        assert self.matching is not None
        masters = self.fixed & ~self.matching.images.is_image
        E = self.completion.submatrix(np.ones_like(given), masters)
        known = E.submatrix(given, np.ones(E.columns.size, bool)).transposed()
        data = np.where(given, data, E.apply(combination(known, data[given])))
        self.check_periodic(data, "The Dirichlet values")
        return data

    def check_periodic(self, values: np.ndarray, name: str) -> None:
        """Refuse values on all owned dofs that differ on opposite faces."""
        if self.matching is None:
            return
        gap, size = map(self.completion.rows.norm, (self.completion.apply(values) - values, values))
        if gap > _SLACK * size:
            raise ValueError(
                f"{name} are not periodic: they miss u(x + t) = exp(−j k·t) u(x) by a share of "
                f"{gap / size:.1e}. Check the translations and the wavevector."
            )
