"""PETSc objects around functions of NumPy arrays."""

from collections.abc import Callable
from typing import ClassVar
from weakref import WeakSet

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_oaw._linalg.halo import Partition

# Writes the image of its first argument into its second.
Action = Callable[[np.ndarray, np.ndarray], object]


def as_action(function: Callable[[np.ndarray], np.ndarray]) -> Action:
    """The action of a function that returns its result."""
    return lambda x, y: np.copyto(y, function(x))


def as_vector(partition: Partition, x: np.ndarray) -> PETSc.Vec:
    """A PETSc vector that shares the memory of x. Collective."""
    return PETSc.Vec().createWithArray(x, (partition.size, partition.total), comm=partition.comm)


def apply_ksp(ksp: PETSc.KSP, partition: Partition, b: np.ndarray, x: np.ndarray) -> None:
    """Run a KSP on arrays. Collective."""
    vectors = [as_vector(partition, np.require(b, requirements="W")), as_vector(partition, x)]
    try:
        ksp.solve(*vectors)
    except PETSc.Error as error:
        # petsc4py hides what a Python operator raised behind an error code.
        raise (error.__cause__ or error) from None
    finally:
        for vector in vectors:
            vector.destroy()


def matrix_action(A: PETSc.Mat, transposed: bool, work: list[PETSc.Vec]) -> Action:
    """The product with a PETSc matrix of any type, through two vectors of the kind it expects."""

    def action(x: np.ndarray, y: np.ndarray) -> None:
        work[0].array_w[:] = x
        (A.multTranspose if transposed else A.mult)(*work)
        y[:] = work[1].array_r

    return action


class PetscOwned:
    """A Python object that a PETSc object holds, and that may hold PETSc objects in turn."""

    alive: ClassVar[WeakSet["PetscOwned"]] = WeakSet()

    def __init__(self) -> None:
        self.alive.add(self)


def collect_garbage(comm: MPI.Comm) -> None:
    """Free the parallel PETSc objects that Python has dropped. Collective.

    PETSc loses track of objects that are dropped during its collection, so their Python owners are
    kept until it is over. A second pass frees what those held.
    """
    for _ in range(2):
        owners = list(PetscOwned.alive)
        PETSc.garbage_cleanup(comm)
        del owners


class Context(PetscOwned):
    """The Python side of a shell matrix or preconditioner."""

    def __init__(self, action: Action, transpose: Action | None = None) -> None:
        super().__init__()
        self._action = action
        self._transpose = transpose

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._action(x.array_r, y.array_w)

    apply = mult

    def multTranspose(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self._transpose is None:
            raise NotImplementedError("This solver needs a transpose. Use a GMRES or CG variant.")
        self._transpose(x.array_r, y.array_w)


def create_shell(
    rows: Partition, columns: Partition, action: Action, transpose: Action | None = None
) -> PETSc.Mat:
    """A matrix known only by its products. Collective."""
    sizes = [(p.size, p.total) for p in (rows, columns)]
    A = PETSc.Mat().createPython(sizes, Context(action, transpose), comm=rows.comm)
    A.setUp()
    return A
