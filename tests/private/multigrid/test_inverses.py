"""The inverses of patches against dense solves."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from dolfinx_oaw._base import threads
from dolfinx_oaw._linalg.csr import arrays
from dolfinx_oaw._linalg.halo import Partition
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._multigrid import inverses
from dolfinx_oaw._multigrid.relaxation import GaussSeidel
from dolfinx_oaw._spaces.subspaces.base import Blocks

from helpers.settings import COMPLEX

SIZE = 60


def random_matrix(rng, kind):
    """Indefinite, in scales that differ from row to row, and complex in some rows."""
    B = rng.standard_normal((SIZE, SIZE)) * (rng.random((SIZE, SIZE)) < 0.5)
    A = B + B.T + np.diag(rng.choice([-25.0, 25.0], SIZE))
    if COMPLEX:
        A = A + 1j * np.pad(abs(A[:8, :8]), (0, SIZE - 8))
    if kind == "unsymmetric":
        A = A + B
    elif kind == "needs pivoting":
        A[np.diag_indices(SIZE)] *= 1e-14 ** (np.arange(SIZE) % 2 == 0)
        A += np.kron(np.eye(SIZE // 2), [[0, 25], [25, 0]])
    scales = 10.0 ** rng.uniform(-3, 3, SIZE)
    return A * np.outer(scales, scales), scales


def sweep(A, patches, b, backward):
    rows = Partition(MPI.COMM_SELF, len(A))
    matrix = Matrix.from_entries(rows, rows, *A.nonzero(), A[A != 0])
    step, x = GaussSeidel(matrix, Blocks(scipy.sparse.csr_array(patches)), 1), np.zeros_like(b)
    step.prepare()
    step.sweep(b, x, backward)
    return x


@settings(max_examples=40)
@given(
    seed=st.integers(0, 10_000),
    kind=st.sampled_from(["symmetric", "unsymmetric", "needs pivoting"]),
    backward=st.booleans(),
)
def test_a_sweep_solves_on_each_patch_in_turn(seed, kind, backward):
    rng = np.random.default_rng(seed)
    A, scales = random_matrix(rng, kind)
    patches = rng.random((8, SIZE)) < np.linspace(0, 1, 8)[:, None]
    if kind == "needs pivoting":
        patches[:, 1::2] = patches[:, ::2]
    b = scales * rng.standard_normal(SIZE).astype(A.dtype)
    # The last patch holds all dofs, and would hide the others.
    for count in 7, 8:
        chosen, expected = patches[:count], np.zeros_like(b)
        for patch in chosen[:: -1 if backward else 1]:
            expected[patch] += np.linalg.solve(A[np.ix_(patch, patch)], (b - A @ expected)[patch])
        error = scales * (sweep(A, chosen, b, backward) - expected)
        assert abs(error).max() < 1e-9 * abs(scales * expected).max()


@pytest.mark.parametrize("kind", ["symmetric", "unsymmetric", "needs pivoting"])
def test_only_what_elimination_gets_right_is_a_triangle(monkeypatch, kind):
    A = arrays(scipy.sparse.csr_array(random_matrix(np.random.default_rng(0), kind)[0]))
    monkeypatch.setattr(threads, "LEAST_WORK", 300)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    kinds = inverses.invert_patches(A, SIZE, np.arange(0, SIZE + 1, 10), np.arange(SIZE))[2]
    assert (kinds & inverses._SQUARE > 0).tolist() == [kind != "symmetric"] * 6
    assert (kinds & inverses._COMPLEX > 0).tolist() == [COMPLEX] + [False] * 5


def test_a_singular_patch_is_solved_off_its_kernel():
    A = (5 * np.eye(5) - 1).astype(complex if COMPLEX else float)
    b = A @ np.arange(5.0)
    x = sweep(A, np.ones((1, 5), bool), b, False)
    assert np.allclose(x, np.arange(5.0) - 2, atol=1e-5)
