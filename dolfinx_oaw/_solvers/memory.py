"""The memory that is still to be had."""

import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import numpy as np

# The limit, use and statistics of a container, and the key of the file cache that it can drop.
_CGROUPS = [
    ("memory.max", "memory.current", "memory.stat", "inactive_file"),
    (
        *(f"memory/memory.{n}" for n in ("limit_in_bytes", "usage_in_bytes", "stat")),
        "inactive_file",
    ),
]
_CGROUP_ROOT, _PROC = Path("/sys/fs/cgroup"), Path("/proc")


def _field(path: Path, key: str) -> float:
    """The number behind a key in a file of the kernel; "unlimited" raises ValueError."""
    return float(path.read_text().partition(key)[2].split()[0])


def _free_on_machine() -> float:
    try:
        free = 1024 * _field(_PROC / "meminfo", "MemAvailable:")
    except (OSError, IndexError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2
    for *names, cache in _CGROUPS:
        limit, used, statistics = (_CGROUP_ROOT / name for name in names)
        with suppress(OSError, ValueError, IndexError):
            taken = float(used.read_text()) - _field(statistics, cache)
            free = min(free, float(limit.read_text()) - taken)
    return free


def _free_in_process() -> float:
    try:
        limit = _field(_PROC / "self/limits", "Max address space")
        return limit - 1024 * _field(_PROC / "self/status", "VmSize:")
    except (OSError, ValueError, IndexError):
        return np.inf


def free_memory(comm: MPI.Comm) -> float:
    """The bytes that the ranks can take in equal shares, within container limits. Collective."""
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = min(_free_on_machine() / machine.size, _free_in_process())
    machine.Free()
    return comm.size * comm.allreduce(share, op=MPI.MIN)


def fits(comm: MPI.Comm, size: float) -> bool:
    """Whether so many bytes can be taken, with room for the solver's vectors. Collective."""
    return size < 1e7 or size < 0.85 * free_memory(comm)
