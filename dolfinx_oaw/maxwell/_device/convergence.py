"""The error of a device's S-parameters, and refinement until it is small. All is collective."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from dolfinx_oaw._base import compat
from dolfinx_oaw._base.messages import warn
from dolfinx_oaw._meshes.hierarchy import (
    MeshHierarchy,
    check_splits_locally,
    copy_of,
    core,
    displaced,
    truncated,
)
from dolfinx_oaw._meshes.misses import steps_to_walls, strain
from dolfinx_oaw._problems.adaptivity import refine_within
from dolfinx_oaw.maxwell._device.marking import halve_worst, local_errors
from dolfinx_oaw.maxwell._device.model import Model
from dolfinx_oaw.maxwell._device.volume import Band

# One more degree removes from 55 % of the error, at the edge of a sheet, to all of it.
_MISSED = 1.4
# Convergence slows down as the corners take over, so the next gain is this power of the last.
_SLOWING = 0.8
# A level whose S is this near to the device's own responds to a change of shape as that does.
_ALIKE = 0.03
# Walls move by this share of a cell: enough to rise above the solver's error, and still linear.
_STRAIN = 1e-3


def twin(model: Model, hierarchy: MeshHierarchy, degree: int) -> Model:
    """The same device on other meshes or another degree, less the options that name those."""
    options = {key: value for key, value in model.setup.options.items() if key != "u"}
    if len(hierarchy) != len(model.hierarchy):
        given = (options.get("petsc_options") or {}).items()
        options["petsc_options"] = {k: v for k, v in given if k.lstrip("-") != "mg_coarse_level"}
    with warnings.catch_warnings(action="ignore"):
        return Model(hierarchy, replace(model.setup, options=options), degree)


def lower_levels(model: Model) -> Iterator[Model]:
    """The device on each coarser mesh; with one mesh, at each lower degree."""
    hierarchy, degree = model.hierarchy, model.degree
    if len(hierarchy) == 1:
        return (twin(model, hierarchy, p) for p in range(1, degree))
    return (twin(model, truncated(hierarchy, n), degree) for n in range(1, len(hierarchy)))


def _uniform_steps(hierarchy: MeshHierarchy) -> int:
    """How many of the last refinements have split every cell."""
    dim = hierarchy.meshes[0].topology.dim
    cells = [mesh.topology.index_map(dim).size_global for mesh in hierarchy.meshes[::-1]]
    return next((j for j, n in enumerate(cells[1:]) if cells[j] != 2**dim * n), len(cells) - 1)


def extrapolated_errors(model: Model, levels: list[np.ndarray]) -> np.ndarray | None:
    """|S − S_exact| from the S of all levels, if they show it within a small factor.

    If each level divides the error by ρ, that is the last change over ρ − 1. At degree p, ρ lies
    between 2, at the edge of a sheet, and 4^p. So at degree 1 any ρ is near enough.
    """
    steps = _uniform_steps(model.hierarchy)
    # A trial at the next degree would not see the shape change.
    if steps < (1 if core(model.hierarchy).geometry else min(model.degree, 2)):
        return None
    change, gain = np.abs(levels[-1] - levels[-2]), 2.7
    if steps > 1:
        earlier, last = (np.linalg.norm(x, axis=(1, 2)) for x in (levels[-2] - levels[-3], change))
        ratios = np.clip(earlier / np.maximum(last, 1e-300), 1, 4**model.degree)
        gain = np.maximum(ratios**_SLOWING, 2)[:, None, None]
    return change / (gain - 1)


def trial_errors(S: np.ndarray, trial: np.ndarray) -> np.ndarray:
    """|S − S_exact|, given S at the next degree."""
    return _MISSED * np.abs(trial - S)


def _steps_to_walls(hierarchy: MeshHierarchy, level: int) -> tuple[np.ndarray, float]:
    tags = (hierarchy.cell_tags[level], hierarchy.facet_tags[level])
    return steps_to_walls(hierarchy.meshes[level], [each for each in tags if each is not None])


def shape_errors(
    model: Model, levels: list[np.ndarray], sweep: Callable[[Model], np.ndarray]
) -> np.ndarray | float:
    """The error in S that no level shows, since curved cells miss a round wall.

    It is the change of a cheap level's S, when the walls move by as much as they are missed.
    """
    hierarchy, degree = model.hierarchy, model.degree
    if compat.coordinate_map(hierarchy.meshes[0]).degree == 1:
        return 0.0
    cheap = next(j for j, S in enumerate(levels) if not np.abs(S - levels[-1]).max() > _ALIKE)
    if len(hierarchy) == 1:
        degree = cheap + 1
    else:
        # If even the last two meshes are not alike, their error dwarfs that of the shape.
        cheap = min(cheap, len(hierarchy) - 2)
        hierarchy = truncated(hierarchy, cheap + 1)
    # With a geometry each level has its own shape, and otherwise that of the first.
    has_geometry = core(hierarchy).geometry is not None
    level = len(hierarchy) - 1 if has_geometry else 0
    steps, miss = _steps_to_walls(hierarchy, level)
    if miss == 0:
        return 0.0
    remaining = _steps_to_walls(model.hierarchy, -1)[1] / miss if has_geometry else 1.0
    gain = _STRAIN / strain(hierarchy.meshes[level], steps)
    S = sweep(twin(model, displaced(hierarchy, level, gain * steps), degree))
    return remaining / gain * np.abs(S - levels[cheap])


def _indicators(model: Model, band: Band) -> tuple[float, np.ndarray]:
    """The largest error of S, and how much of it arises at each edge of each owned cell."""
    trial, error, local = twin(model, model.hierarchy, model.degree + 1), 0.0, 0.0
    for single in map(band.only, range(len(band.k0))):
        with warnings.catch_warnings(action="ignore"):
            (S, _), (better, Y) = (each.fields(single) for each in (model, trial))
        error = max(error, trial_errors(S, better).max())
        for y in Y:
            local += local_errors(model, single, trial.volume.levels(band).create_function(-1, y))
    return error, np.asarray(local)


def refined(
    model: Model,
    band: Band,
    tolerance: float,
    max_dofs: float,
    report: Callable[[int, float], object],
) -> MeshHierarchy:
    """The device's meshes, with levels that halve the edges where S gets its error."""
    check_splits_locally(model.hierarchy)
    has_room = True
    while True:
        error, local = _indicators(model, band)
        report(model.V.dofmap.index_map.size_global, error)
        if error <= tolerance:
            return model.hierarchy
        hierarchy, refine = (
            copy_of(model.hierarchy),
            partial(halve_worst, local, model.setup.periodic),
        )
        has_room = has_room and refine_within(hierarchy, refine, model.V, max_dofs)
        if len(hierarchy) == len(model.hierarchy):
            if tolerance > 0:
                warn(
                    f"Refinement stopped at max_dofs={max_dofs:,}, where S has an error of about "
                    f"{error:.1e}, short of tolerance={tolerance:g}."
                )
            return hierarchy
        model = twin(model, hierarchy, model.degree)
