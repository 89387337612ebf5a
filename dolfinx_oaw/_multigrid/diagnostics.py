"""What a matrix says of its problem: where it has no mass, a PML, or too few dofs a wavelength.

The mass term is all that is left of the operator on the kernel of its derivative: gradients for
N1curl, curls for Raviart-Thomas and constants for Lagrange. Everything here is collective.
"""

from mpi4py import MPI

import numpy as np

from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._spaces.subspaces.base import Subspaces

# Assembly leaves up to 2e-15 of a row on the kernel, and (k h)² = 1e-10 at least 5e-14.
NO_MASS = 8e-15
# The phase of the stiffness that marks a PML, and that which its strongest part must exceed.
_LAYER_PHASE, _STRONG_PHASE = np.radians(8), np.radians(40)
# Beyond this phase, no relaxation is stable in 3D.
_STEEP_PHASE = np.radians(62)
# So many of the rows with a strong phase tell what has turned them.
_SAMPLE = 1000


def _mass_terms(subspaces: Subspaces, A: Matrix, rows: np.ndarray) -> np.ndarray:
    """The size of the mass term in each of the masked rows."""
    D = subspaces.derivative
    if D is None:
        return np.sum([np.abs(A.apply(one)) for one in subspaces.constants()], axis=0)[rows]
    return A.submatrix(rows, np.ones_like(rows)).product(D).row_sizes


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.divide(part, whole, out=np.ones_like(whole), where=whole > 0)


def massless(subspaces: Subspaces, A: Matrix, limit: float = NO_MASS) -> np.ndarray | None:
    """The rows with a mass term below this share, if they can make the matrix singular."""
    everywhere = np.ones(A.rows.size, bool)
    D = subspaces.derivative
    if D is None:
        # One row with a mass term or a Dirichlet condition ties down a whole component.
        images = (np.abs(A.apply(one)) for one in subspaces.constants() if A.rows.count(one))
        free = any(A.rows.count(image > limit * A.row_sizes) == 0 for image in images)
        return everywhere if free else None
    # One random potential clears most rows at a fraction of the cost.
    image = np.abs(A.apply(D.apply(D.columns.random())))
    rows = image <= 30 * limit * A.row_sizes
    if A.rows.count(rows):
        whole = A.apply_absolute(D.row_sizes)[rows]
        rows[rows] = _ratio(_mass_terms(subspaces, A, rows), whole) <= limit
    # Symmetry can cancel the mass term in a single row, but not in all those of a potential.
    return rows if A.rows.count(rows) and D.columns.count(~D.touched_by(~rows)) else None


def has_layer(subspaces: Subspaces, A: Matrix, main: complex) -> bool:
    """Whether a matrix has a PML, or any stiffness of another phase or sign."""
    diagonal = A.diagonal
    if main != 1:
        diagonal /= main
    rows = np.abs(diagonal.imag) > np.tan(_STRONG_PHASE) * diagonal.real
    if (count := A.rows.count(rows)) == 0:
        return False
    rows[rows] = np.random.default_rng(A.comm.rank).random(rows.sum()) < _SAMPLE / count
    # Loss, ports and coarse cells turn the diagonal too, but by their mass term. That can cancel
    # in a single row, so its neighbours have a say.
    near, shares = rows | A.touched_by(rows), np.zeros(len(rows))
    shares[near] = _ratio(_mass_terms(subspaces, A, near), np.abs(diagonal[near]))
    shares = np.maximum(shares, _ratio(A.apply_absolute(shares), A.row_sizes))
    share = A.rows.count(rows & (shares < 0.5)) / A.rows.count(rows)
    return share > max(0.1, 1e-3 * A.rows.total / count)


def is_mild(A: Matrix, main: complex) -> bool:
    """Whether the stretch of a PML has enough of a real part for patches to relax it."""
    phases = np.abs(np.angle(A.diagonal / main))
    return A.rows.count(phases > _STEEP_PHASE) < 0.15 * A.rows.count(phases > _LAYER_PHASE)


def layer(A: Matrix, D: Matrix | None, main: complex) -> np.ndarray:
    """Where there is a PML, the mask of the dofs in and beside it."""
    rows = np.abs(np.angle(A.diagonal / main)) > _LAYER_PHASE
    if D is not None:
        # Where two layers cross, the stiffness is nearly real, and only the mass term is turned.
        turned = np.abs(np.angle(-A.galerkin(D).diagonal / main)) > _STRONG_PHASE
        rows |= D.apply_absolute(turned.astype(float)) > 0
    return rows | A.touched_by(rows)


def opposed(A: Matrix, G: Matrix, main: complex) -> np.ndarray | None:
    """In a mixed space, the dofs where the gradients G have positive energy, if they are the few.

    There the coupling outweighs the wave, as within m / k of the axis of an axisymmetric problem.
    The discrete kernel is then only nearly one, and each level has resonances of its own.
    """
    is_positive = (A.galerkin(G).diagonal / main).real > 0
    if not 0 < G.columns.count(is_positive) < 0.5 * G.columns.total:
        return None
    rows = G.apply_absolute(is_positive.astype(float)) > 0
    return rows | A.touched_by(rows)


def dofs_per_wavelength(
    subspaces: Subspaces, A: Matrix, main: complex, ignored: np.ndarray | None
) -> float:
    """About how finely the worst part of a level resolves the wave; infinite with no wave."""
    D = subspaces.derivative
    ignored = np.zeros(A.rows.size, bool) if ignored is None else ignored
    if D is None:
        mass, whole = A.apply(np.sum(subspaces.constants(), axis=0)), A.row_sizes
        ignored = ignored | subspaces.beside_fixed()
    else:
        mass = A.galerkin(D).diagonal
        whole = A.absolute().galerkin(D.absolute()).diagonal
        ignored = D.touched_by(ignored)
    shares = _ratio(-(mass / main).real, whole)[~ignored & (whole > 0)]
    # At any degree p, the share is about (k h / p)² / 10.
    share = A.comm.allreduce(shares.max(initial=0), op=MPI.MAX)
    return 2 * np.pi / np.sqrt(10 * share) if share > 0 else np.inf
