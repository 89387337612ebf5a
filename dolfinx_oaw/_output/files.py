"""Output files that appear whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from uuid import uuid4

from mpi4py import MPI

from dolfinx_oaw._base.mpi import shared_errors

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(comm: MPI.Comm, path: PathLike) -> Iterator[Path]:
    """An empty file beside ``path`` that takes its place if the block succeeds. Collective.

    The block must fail on all ranks or on none.
    """
    target = Path(path).resolve()
    draft = target.with_name(f".{comm.bcast(uuid4().hex)}{target.suffix}")
    with shared_errors(comm):
        if comm.rank == 0:
            if target.is_dir():
                raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
            target.parent.mkdir(parents=True, exist_ok=True)
            draft.touch()
    try:
        yield draft
        with shared_errors(comm):
            if comm.rank == 0:
                draft.replace(target)
    finally:
        if comm.rank == 0:
            draft.unlink(missing_ok=True)
