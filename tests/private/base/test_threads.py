"""Threads change no answer, and their number follows the process."""

import os
import threading
from itertools import combinations

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import ThreadpoolController

import dolfinx_oaw as oaw
from dolfinx_oaw import maxwell
from dolfinx_oaw._base import blas, cgroups, threads
from dolfinx_oaw._linalg.csr import arrays
from dolfinx_oaw._linalg.halo import Partition
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._multigrid.stages import create_stages

from helpers.arrays import gap, gather, sparse
from helpers.cases import Changing, wave
from helpers.meshes import bent_simplices, shuffled_mesh
from helpers.settings import COMM, PINNED

pytestmark = pytest.mark.parallel


@pytest.fixture
def use(monkeypatch):
    """Sets a number of threads, for which little work is enough. Returns who has had a task."""
    names, run = set(), threads.run

    def watched(task, parts):
        return run(lambda part: (names.add(threading.current_thread().name), task(part))[1], parts)

    def set_count(count):
        monkeypatch.setenv("OMP_NUM_THREADS", str(count))
        names.clear()
        return names

    monkeypatch.setattr(threads, "LEAST_WORK", 300)
    monkeypatch.setattr(threads, "run", watched)
    return set_count


@pytest.mark.parametrize(("setting", "count"), [("3", 3), ("4,2", 4), ("", 0), ("0", 0), ("x", 0)])
def test_the_count_follows_the_environment_and_else_the_cores(monkeypatch, setting, count):
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(7)))
    for quota, cores in (np.inf, 7), (2.0, 2), (0.2, 1):
        monkeypatch.setattr(threads, "_quota", lambda quota=quota: quota)
        assert threads.count() == (count or (cores if COMM.size == 1 else 1))


@pytest.mark.parametrize(
    ("files", "quota"),
    [
        ({"cpu.max": "max 100000"}, np.inf),
        ({"cpu.max": "400000 100000", "job/cpu.max": "250000 100000"}, 2.5),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, np.inf),
        ({"cpu/job/cpu.cfs_quota_us": "300000", "cpu/job/cpu.cfs_period_us": "100000"}, 3),
    ],
)
def test_a_containers_quota_is_read(tmp_path, files, quota):
    for name, text in (files | {"self/cgroup": "0::/job\n2:cpu,cpuacct:/job"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cgroups.cpu_quota(tmp_path, tmp_path) == quota


def test_blas_is_held_to_one_thread_and_gets_its_own_back(use):
    libraries = ThreadpoolController().select(user_api="blas")

    def counts():
        return [each.get_num_threads() for each in libraries.lib_controllers]

    with libraries.limit(limits=2):
        before = counts()
        assert 2 in before
        use(1)
        with blas.held():
            assert counts() == before
        use(3)
        with pytest.raises(KeyboardInterrupt), blas.held():
            with blas.held(), blas.released():
                assert counts() == before
            assert set(counts()) == {1}
            raise KeyboardInterrupt
        assert counts() == before


def test_an_error_in_any_thread_is_raised():
    with pytest.raises(ZeroDivisionError):
        threads.run(lambda k: 1 / (k - 2), range(4))


@given(seed=st.integers(0, 10_000), count=st.integers(2, 5), has_patches=st.booleans())
def test_no_thread_writes_what_another_reads(seed, count, has_patches):
    rng, size = np.random.default_rng(seed), 400
    distance = np.subtract.outer(*[np.arange(size)] * 2)
    A = np.eye(size) + (rng.random((size, size)) < 0.4) * (distance > -5) * (distance < 3)
    writes = np.eye(size) + has_patches * (rng.random((size, size)) < 0.3) * (abs(distance) < 3)
    members = arrays(scipy.sparse.csr_array(writes))[:2] if has_patches else None
    units = np.flatnonzero(rng.random(size) < 0.9).astype(np.uint32)
    rows = Partition(MPI.COMM_SELF, size)
    packed = Matrix.from_entries(rows, rows, *A.nonzero(), A[A != 0]).packed
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OMP_NUM_THREADS", str(count))
        stages = create_stages(packed.own, members, units, 1e4)
    assert len(stages[0]) == count
    assert sorted(unit for stage in stages for own in stage for unit in own) == units.tolist()
    meets = writes @ (writes @ A).T > 0
    for stage in stages:
        for first, second in combinations(stage, 2):
            assert not (meets | meets.T)[np.ix_(first, second)].any()


@pytest.mark.parametrize("is_curved", [False, True])
def test_the_matrix_is_the_same_to_the_last_bit(use, is_curved):
    case = Changing(3, 2, 2).case
    if is_curved:
        case = wave(bent_simplices(3, beyond=0.6), ("N1curl", 2))
        case.a = maxwell.curl_curl(case.V, 2.0)
    matrices = []
    for count in 1, 3:
        names = use(count)
        matrices.append(sparse(oaw.LinearProblem(case.a, case.L, bcs=case.bcs).A))
    assert len(names) > 1
    assert (matrices[0] != matrices[1]).nnz == 0


@pytest.mark.parametrize(
    ("dim", "element", "levels"),
    [(2, ("N1curl", 1), 4), (2, ("N1curl", 2), 3), (3, ("N1curl", 1), 3), (2, ("P", 2), 3)],
)
def test_any_count_converges_alike_and_repeats_exactly(use, dim, element, levels):
    hierarchy = oaw.MeshHierarchy(shuffled_mesh(dim, 9 - 2 * dim), levels)
    case = wave(hierarchy.meshes[-1], element, data=True)
    exact, runs = case.direct(), []
    for count in 1, 2, 5, 5:
        names = use(count)
        runs.append(case.problem(hierarchy, **PINNED).solve())
        assert (len(names) > 1) == (count > 1)
        assert gap(runs[-1].u, exact) < 1e-7
        assert runs[-1].levels[-1].iterations <= runs[0].levels[-1].iterations + 2
    assert np.array_equal(gather(runs[2].u), gather(runs[3].u))


def test_coarsened_levels_and_kept_patterns_follow_a_coefficient(use):
    case = wave(shuffled_mesh(3, 6))
    use(1)
    serial = case.problem(None, **PINNED)
    use(3)
    problem = case.problem(None, **PINNED)
    for _ in range(3):
        case.k2.value *= 1.05
        use(1)
        expected = serial.solve()
        use(3)
        solution = problem.solve()
        assert len(solution.details) > 0
        assert gap(solution.coarse, expected.coarse) < 1e-10
        assert gap(solution.u, case.direct()) < 1e-7
