"""The gradients of coarsened levels."""

import numpy as np
import pytest
from dolfinx import fem
from dolfinx.fem.petsc import discrete_gradient
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import svdvals

from dolfinx_oaw._linalg import csr
from dolfinx_oaw._problems.spaces import levels_of

from helpers.arrays import free_mask, gap, sparse
from helpers.cases import wave
from helpers.meshes import random_mesh

pytestmark = pytest.mark.parallel
EDGES, NODES = ("N1curl", 1), ("P", 1)
seeds = st.integers(0, 10**6)


def gradient(problem, j):
    level = levels_of(problem.spaces)[j]
    return sparse(level.graph.gradient().to_petsc()).real.toarray()


@pytest.mark.parametrize("scheme", ["galerkin", "moment"])
@pytest.mark.parametrize("dim", [2, 3])
@given(seed=seeds, ghosted=st.booleans())
def test_the_prolongation_has_full_rank_and_commutes_with_the_gradient(dim, scheme, seed, ghosted):
    case = wave(random_mesh(dim, seed, ghosted=ghosted), k2=(4.0, 40.0)[seed % 5 == 0])
    problem = case.problem(None, scheme=scheme, num_levels=3)
    potentials = fem.functionspace(case.V.mesh, NODES)
    G = discrete_gradient(potentials, case.V)
    G.assemble()
    gradients = [gradient(problem, 0), gradient(problem, 1), sparse(G).real.toarray()]
    for j in (0, 1):
        P = sparse(problem.spaces.prolongation(j)).real.toarray()
        assert svdvals(P).min() > 1e-3
        image = P @ gradients[j]
        Q = np.linalg.lstsq(gradients[j + 1], image)[0]
        assert abs(gradients[j + 1] @ Q - image).max() < 1e-12
        assert not P[~free_mask(problem.spaces, j + 1)][:, free_mask(problem.spaces, j)].any()
        if scheme == "moment":
            R = sparse(problem.spaces.interpolation(j))
            assert abs(R @ P - np.eye(P.shape[1])).max() < 1e-13


def test_a_prolongation_that_was_given_away_is_made_anew_for_dirichlet_data(monkeypatch):
    case = wave(random_mesh(3, 1), data=True)
    kept = case.problem(None, num_levels=3).solve()
    monkeypatch.setattr(csr, "LARGE", 0)
    problem = case.problem(None, num_levels=3)
    assert all(step.P is None for step in levels_of(problem.spaces)._steps)
    solution = problem.solve()
    assert gap(solution.coarse, kept.coarse) < 1e-10
    assert gap(solution.u, case.direct()) < 1e-7
