"""A failure inside the set-up raises on every rank."""

import pytest
from dolfinx import fem

from dolfinx_oaw._linalg import matrix
from dolfinx_oaw._multigrid import relaxation
from dolfinx_oaw._spaces import transfers
from dolfinx_oaw._spaces.coarsening import flows

from helpers.cases import wave
from helpers.meshes import shuffled_mesh
from helpers.settings import COMM, PINNED

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (transfers, "write_rows"),
        (matrix, "allocate"),
        (flows, "write_rows"),
        (relaxation, "invert_patches"),
        (fem, "form"),
    ],
    ids=lambda value: getattr(value, "__name__", value).rpartition(".")[2],
)
def test_a_failure_on_one_rank_raises_on_all(monkeypatch, owner, name):
    case, original = wave(shuffled_mesh(2, 10), ("N1curl", 2)), getattr(owner, name)

    def failing(*arguments, **keywords):
        result = original(*arguments, **keywords)
        if COMM.rank == COMM.size - 1:
            raise MemoryError("on the last rank")
        return result

    monkeypatch.setattr(owner, name, failing)
    with pytest.raises(MemoryError, match="on the last rank"):
        case.problem(None, **PINNED).solve()
