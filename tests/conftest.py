import gc
import os
import time

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import jit
from hypothesis import settings
from petsc4py import PETSc

pytest.register_assert_rewrite("helpers")

# Every rank must draw the same examples, and no test may depend on the clock.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=15)
settings.load_profile("seeded")
# The C compiler takes a third of a run from empty caches, and most forms run on a few cells.
jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"] = ["-Og", "-g0"], "For the tests"


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """With SHARE=k/n, every nth case of the selected tests runs, from the kth on."""
    k, n = map(int, os.environ.get("SHARE", "1/1").split("/"))
    config.hook.pytest_deselected(items=[item for i, item in enumerate(items) if i % n != k - 1])
    items[:] = items[k - 1 :: n]


def pytest_runtest_setup(item):
    is_complex = np.issubdtype(PETSc.ScalarType, np.complexfloating)
    if item.get_closest_marker("real_only" if is_complex else "complex_only"):
        pytest.skip("for the other scalar type")


def pytest_runtest_logreport(report):
    # The other ranks may be waiting inside MPI, where no timeout reaches them.
    if report.failed and MPI.COMM_WORLD.size > 1:
        rank = MPI.COMM_WORLD.rank
        print(f"\n{report.longreprtext}\nFAILED on rank {rank}: {report.nodeid}", flush=True)
        time.sleep(1)
        MPI.COMM_WORLD.Abort(1)


def pytest_runtest_teardown():
    # Destructors of distributed objects are collective, so all ranks run them at the same point.
    if MPI.COMM_WORLD.size > 1:
        gc.collect()
        PETSc.garbage_cleanup(MPI.COMM_WORLD)
        MPI.COMM_WORLD.barrier()


@pytest.fixture
def folder(tmp_path):
    """An empty folder that all ranks share."""
    return MPI.COMM_WORLD.bcast(tmp_path)


def pytest_collection_finish():
    # The imported libraries would make each collection above take a noticeable time.
    gc.freeze()
