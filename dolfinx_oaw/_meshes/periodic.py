"""A user's periodic cell, and its state at one moment. Nothing here is collective."""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from dolfinx_oaw._base.scalars import IS_COMPLEX, NEEDS_COMPLEX

Vector = tuple[float, ...]
# A phase whose imaginary part is below this is ±1.
_REAL = 1e-12


def text_of(vector: npt.ArrayLike) -> str:
    """A vector for a message."""
    return f"({', '.join(f'{x + 0:.6g}' for x in np.asarray(vector, float))})"


def _vectors(given: npt.ArrayLike, most: int, complaint: str) -> np.ndarray:
    """Up to so many rows of three real numbers, from rows of two or three."""
    try:
        rows = np.atleast_2d(np.asarray(given))
    except ValueError:
        rows = np.empty((0, 0))
    fits = rows.ndim == 2 and 1 <= len(rows) <= most and rows.shape[1] in (2, 3)
    if not (fits and rows.dtype.kind in "iuf" and np.isfinite(rows).all()):
        raise ValueError(f"{complaint}, not {given!r}.")
    return np.pad(rows.astype(float), ((0, 0), (0, 3 - rows.shape[1])))


class Periodic:
    """The condition u(x + t) = exp(−j k·t) u(x) between the faces that translations t join.

    A boundary facet is periodic if its translate is another one, which faces the other way.

    Args:
        translations: One to three vectors, in the mesh's coordinates.
        wavevector: k, in radians for each unit of the mesh. Problems and devices follow a new value
            at their next solve, and keep their levels.
    """

    def __init__(self, translations: npt.ArrayLike, wavevector: npt.ArrayLike = (0, 0, 0)) -> None:
        complaint = "translations must be one to three vectors of 2 or 3 real numbers"
        rows = _vectors(translations, 3, complaint)
        lengths = np.linalg.norm(rows, axis=1)
        areas = np.linalg.norm(np.cross(rows[:, None], rows), axis=2) + np.diag(lengths**2)
        if np.any(areas <= 1e-9 * np.outer(lengths, lengths)):
            raise ValueError(
                f"The translations {', '.join(map(text_of, rows))} must not be zero or parallel. "
                "Give one for each pair of opposite faces."
            )
        rows.flags.writeable = False
        self._translations = rows
        self.wavevector = wavevector  # type: ignore[assignment]

    @property
    def translations(self) -> np.ndarray:
        """A row of three numbers for each."""
        return self._translations

    @property
    def wavevector(self) -> np.ndarray:
        """Its three components, which can be changed or replaced."""
        return self._wavevector

    @wavevector.setter
    def wavevector(self, wavevector: npt.ArrayLike) -> None:
        self._wavevector = _vectors(wavevector, 1, "wavevector must be 2 or 3 real numbers")[0]

    def __repr__(self) -> str:
        translations = ", ".join(map(text_of, self.translations))
        return f"Periodic([{translations}], wavevector={text_of(self.wavevector)})"


@dataclass(frozen=True)
class Bloch:
    """A ``Periodic`` that cannot change."""

    translations: tuple[Vector, ...]
    wavevector: Vector = (0.0, 0.0, 0.0)

    @property
    def is_real(self) -> bool:
        """Whether each translation has the phase ±1."""
        return bool(np.all(np.abs(np.sin(np.dot(self.translations, self.wavevector))) < _REAL))

    def phases(self, shifts: np.ndarray) -> np.ndarray:
        """exp(−j k·t) for some sums t of the translations."""
        phases = np.exp(-1j * (shifts @ self.wavevector))
        return np.rint(phases.real) if self.is_real else phases

    def reversed(self) -> "Bloch":
        """With the opposite wavevector."""
        return Bloch(self.translations, tuple(-k for k in self.wavevector))


def bloch_of(periodic: Periodic | None) -> Bloch | None:
    """The present state of a user's argument."""
    if periodic is None:
        return None
    if not isinstance(periodic, Periodic):
        raise TypeError(
            f"periodic must be a Periodic, not {type(periodic).__name__}. Give the translations "
            "of the cell, as in Periodic([(1, 0, 0), (0, 1, 0)])."
        )
    (wavevector,) = _vectors(periodic.wavevector, 1, "wavevector must be 3 real numbers")
    bloch = Bloch(tuple(map(tuple, periodic.translations.tolist())), tuple(wavevector.tolist()))
    if not (IS_COMPLEX or bloch.is_real):
        raise TypeError(f"A wavevector with other phases than ±1 {NEEDS_COMPLEX}")
    return bloch
