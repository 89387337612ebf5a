"""What a new wavevector does not build again."""

import pytest

from dolfinx_oaw._assembly.assembler import Assembler
from dolfinx_oaw._linalg import triple_product
from dolfinx_oaw._meshes.faces import Faces
from dolfinx_oaw._spaces import level, levels, transfers

from helpers.periodic import bloch, periodic_wave, skew_cell
from helpers.solving import count_calls


@pytest.mark.parallel
@pytest.mark.complex_only
def test_a_new_wavevector_reuses_the_levels_and_the_patterns(monkeypatch):
    periodic, case = bloch(2), periodic_wave(skew_cell(2, 12), ("P", 2))
    problem = case.problem(None, periodic=periodic, num_levels=3)
    for k in (0.1, 0.2, 0.3):
        if k == 0.3:
            calls = count_calls(
                monkeypatch,
                assemblies=(Assembler, "__call__"),
                faces=(Faces, "__init__"),
                matchings=(level, "match"),
                transfers=(transfers, "create_prolongation"),
                coarsenings=(levels, "by_coarsening"),
                patterns=(triple_product, "write_rows"),
                products=(triple_product.GalerkinProduct, "__call__"),
            )
        periodic.wavevector = (k, 1)
        problem.solve()
    assert calls == {"products": 3}
