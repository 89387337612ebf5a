"""The periodic faces of a user's matrix, such as one of dolfinx_mpc. Everything is collective.

Such a matrix gives the dofs of one face a row of I, and adds their entries to those of the opposite
face. Finding that only helps multigrid: the matrix is solved as it is, whatever is found.
"""

import numpy as np

from dolfinx_oaw._base.mpi import on_any_rank
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._meshes.faces import Facets
from dolfinx_oaw._meshes.periodic import Bloch, Vector
from dolfinx_oaw._meshes.points import bounding_box
from dolfinx_oaw._spaces.level import Level
from dolfinx_oaw._spaces.levels import Levels

# The most directions of flat faces that a rank proposes.
_FACES = 8


def _translations(level: Level, held: np.ndarray, A: Matrix) -> tuple[Vector, ...]:
    """From each flat end of the mesh to the opposite one, if that is held and A joins the two."""
    comm, outer, halo = level.comm, Facets(level.mesh), level.dofs.halo
    closures = []
    for part in level.parts:
        own = np.array(part.element.entity_closure_dofs[-2])[outer.sides]
        dofs = part.unroll(part.cells[outer.cells[:, None], own])
        closures.append(dofs.reshape(len(own), own.shape[1] * part.block_size))
    dofs, (centres, normals) = np.hstack(closures), outer.shapes.swapaxes(0, 1)[:2]
    is_held = halo.extend(held)[dofs].all(axis=1)
    if not on_any_rank(comm, not is_held.all()):
        return ()
    directions, counts = np.unique(normals[is_held].round(6) + 0.0, axis=0, return_counts=True)
    proposed = np.vstack(comm.allgather(directions[np.argsort(-counts)[:_FACES]]))

    def beside(facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The masks of the owned dofs on some facets, and in the cells that have any of those."""
        on = halo.summed(dofs[facets]) > 0
        cells = np.any([on[p.unroll(p.cells)].any(axis=(1, 2)) for p in level.parts], axis=0)
        return on[: len(held)], level.mask_of(cells)

    found = []
    for normal in np.unique(proposed, axis=0):
        heights, cosines = centres @ normal, normals @ normal
        (low,), (high,) = bounding_box(comm, heights[:, None])
        start = (heights < low + 1e-5 * (high - low)) & (cosines < -0.999)
        end = (heights > high - 1e-5 * (high - low)) & (cosines > 0.999)
        count, others = comm.allreduce(np.array([start.sum(), (end & is_held).sum()]))
        if count != others or not on_any_rank(comm, np.any(start & ~is_held)):
            continue
        (masters, near), (_, far) = beside(start), beside(end)
        if on_any_rank(comm, A.apply_absolute(1.0 * (far & ~near))[masters].any()):
            step = comm.allreduce(centres[end].sum(axis=0) - centres[start].sum(axis=0)) / count
            found.append(tuple(step.tolist()))
    return tuple(found[:3])


def fitted(levels: Levels, held: np.ndarray, A: Matrix | None, given: Bloch | None) -> Levels:
    """Levels whose free dofs are those that a matrix on all dofs does not hold.

    A condition that is given has the wavevector, and the translations unless A shows them.
    """
    comm, level = levels.comm, levels.on_mesh(-1)
    if not on_any_rank(comm, (held == levels.free[-1]).any()):
        if given is None:
            return levels
        if levels.bloch is not None:
            return levels.at(Bloch(levels.bloch.translations, given.wavevector))
    if levels.floor and (levels.bloch or given):
        raise ValueError(
            "These spaces were coarsened for other periodic faces than the matrix has. Give "
            "use_multigrid the function space instead."
        )
    found = () if A is None or levels.floor else _translations(level, held, A)
    if translations := found or (given and given.translations):
        bloch = Bloch(translations, given.wavevector) if given else Bloch(translations)
        try:
            periodic = levels.with_faces(held & ~level.matching(bloch).images.is_image, bloch)
            if not on_any_rank(comm, (held == periodic.free[-1]).any()):
                return periodic
        except ValueError:
            # A constraint can interpolate between faces that do not match.
            if given is not None:
                raise
    if given is not None:
        raise ValueError(
            "The matrix is not that of this periodic cell: the dofs of one face of each pair must "
            "have rows of the identity, as dolfinx_mpc makes them. Check the constraint."
        )
    return levels.with_faces(held, None) if levels.bloch else levels.with_fixed(held)
