"""The problems that the benchmarks run, by name."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))

import geometries
import numpy as np
import problems

import dolfinx_oaw as oaw
from dolfinx_oaw import maxwell

GUIDE_K0 = maxwell.wavenumber(10e9)


def coarse_mesh(name: str, size: float):
    if name == "guide":
        return geometries.guide(size)
    if name.startswith("mpsi"):
        return geometries.mpsi(segments=int(name.removeprefix("mpsi")), size=size)
    return geometries.bend(name[0], size)


def create_model(name: str, hierarchy: oaw.MeshHierarchy, degree: int = 1) -> problems.Model:
    """L, U, guide, mpsi8 (with 8 edges a pore), or L-current (driven by a smooth current)."""
    if name.startswith("mpsi"):
        return problems.mpsi(hierarchy)
    model = problems.waveguide(hierarchy, GUIDE_K0 if name == "guide" else geometries.BETA, degree)
    if name.endswith("current"):
        model.L = problems.smooth_current(model.L.arguments()[0])
    return model


def build(name: str, size: float, levels: int, degree: int = 1) -> problems.Model:
    return create_model(name, oaw.MeshHierarchy(coarse_mesh(name, size), levels), degree)


def graded_u_bend(size: float, uniform: int, levels: int) -> problems.Model:
    """Some uniform levels, and the rest refined around the two inner corners."""
    hierarchy = oaw.MeshHierarchy(geometries.bend("U", size), uniform)
    for j in range(uniform - 1, levels - 1):
        geometry = hierarchy.meshes[-1].geometry
        x, y, _ = geometry.x.T
        near = np.minimum(np.hypot(x, y - 1), np.hypot(x, y - 2)) < 2 * size / 2**j
        hierarchy.refine(np.flatnonzero(near[geometry.dofmaps[0]].any(axis=1)))
    return problems.waveguide(hierarchy)
