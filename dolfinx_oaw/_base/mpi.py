"""Communicators, and errors that reach every rank so that none is left waiting."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

_lasting: list[MPI.Comm] = [MPI.COMM_WORLD, MPI.COMM_SELF]


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """The one communicator that is kept for these ranks. Collective.

    Each mesh has a communicator of its own. PETSc objects dropped on it would never be collected
    after the mesh's last solve, and MPI would run out of communicators in a loop over meshes.
    """
    for known in _lasting:
        if comm.Compare(known) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    _lasting.append(comm.Dup())
    return _lasting[-1]


def on_any_rank(comm: MPI.Comm, condition: object) -> bool:
    """Whether the condition holds on at least one rank. Collective."""
    return bool(comm.allreduce(bool(condition), op=MPI.LOR))


@contextmanager
def shared_errors(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. Collective; the block must not be."""
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    first = comm.allreduce(comm.size if error is None else comm.rank, op=MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(error, root=first)
        raise error or shared
