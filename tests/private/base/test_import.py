"""Importing the package in a process of its own."""

import re
import sys

import pytest

from helpers.programs import run

pytestmark = [pytest.mark.slow, pytest.mark.complex_only]


def test_importing_where_no_cache_can_be_written(tmp_path):
    script = """
import tempfile, warnings
def refuse(*arguments, **keywords):
    raise PermissionError
tempfile.TemporaryFile = refuse
with warnings.catch_warnings(record=True) as caught:
    from dolfinx_oaw._meshes.flatness import flatness
from mpi4py import MPI
from dolfinx import mesh
print(*(each.message for each in caught), flatness(mesh.create_unit_square(MPI.COMM_SELF, 1, 1)))
"""
    assert re.search(r"NUMBA_CACHE_DIR.*0\.577", run(tmp_path, sys.executable, "-c", script))


def test_only_the_run_that_compiles_says_so_and_once(tmp_path):
    script = """
import gc, sys
sys.stderr = sys.stdout
from dolfinx_oaw._linalg import products
import numpy as np
one = np.array([0, 1], np.uint32), np.zeros(1, np.uint32), np.ones(1)
products.multiply_absolute(one, None, np.empty(1))
products.diagonal(one, 0, 1, np.zeros(1))
assert gc.isenabled()
"""
    cache = {"NUMBA_CACHE_DIR": str(tmp_path)}
    outputs = [run(tmp_path, sys.executable, "-c", script, **cache) for _ in range(2)]
    assert [output.count("is compiling") for output in outputs] == [1, 0]
