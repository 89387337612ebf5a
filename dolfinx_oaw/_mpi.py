"""Errors that reach every rank, so that none is left waiting in a collective call."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI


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
