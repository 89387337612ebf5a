"""The paper's bends and porous guide, and a WR-90 guide, meshed by gmsh."""

from collections.abc import Callable
from itertools import product

from mpi4py import MPI

import gmsh
import numpy as np
from dolfinx.io.gmsh import MeshData, model_to_mesh
from dolfinx.mesh import Mesh, compute_midpoints, create_submesh, create_unit_square

# E-plane bends of height 1: the corners, and the side of the polygon that each port is.
BENDS = {
    "L": ([(-2, 0), (1, 0), (1, 3), (0, 3), (0, 1), (-2, 1)], (5, 2)),
    "U": ([(-2, 0), (1, 0), (1, 3), (-2, 3), (-2, 2), (0, 2), (0, 1), (-2, 1)], (7, 3)),
}
BETA = 2.0
# From a scalar hp-FEM of order 9 for H_z with the same port condition, converged to 1e-8.
S11 = {"L": -0.40123793 - 0.55739004j, "U": -0.72623194 - 0.41270283j}
S21_MAGNITUDE = {"L": 0.72683946, "U": 0.54976410}

# The microporous silicon guide, in free-space wavelengths.
PERIOD, RADIUS, GAP, SIDE = 0.1294, 0.0588, 1.2, 8.0
COMPASS = ((1, 0), (0, 1), (-1, 0), (0, -1))
WR90 = (22.86e-3, 10.16e-3)


def generate(build: Callable[[], None], dim: int, comm: MPI.Comm, order: int = 1) -> MeshData:
    """Build and mesh a model on rank 0, and distribute it."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        if comm.rank == 0:
            gmsh.option.setNumber("General.Terminal", 0)
            build()
            gmsh.model.mesh.generate(dim)
            gmsh.model.mesh.setOrder(order)
            if order > 1:  # curving the sides can tangle thin cells
                gmsh.model.mesh.optimize("HighOrderElastic")
        return model_to_mesh(gmsh.model, comm, 0, gdim=dim)
    finally:
        gmsh.finalize()


def build_bend(shape: str, size: float) -> None:
    """The L or U bend, with the groups port1, port2, wall and guide."""
    corners, ports = BENDS[shape]
    geo = gmsh.model.geo
    points = [geo.addPoint(x, y, 0, size) for x, y in corners]
    sides = [geo.addLine(p, q) for p, q in zip(points, points[1:] + points[:1], strict=True)]
    guide = geo.addPlaneSurface([geo.addCurveLoop(sides)])
    geo.synchronize()
    for number, side in enumerate(ports, 1):
        gmsh.model.addPhysicalGroup(1, [sides[side]], number, f"port{number}")
    walls = [side for i, side in enumerate(sides) if i not in ports]
    gmsh.model.addPhysicalGroup(1, walls, 3, "wall")
    gmsh.model.addPhysicalGroup(2, [guide], 1, "guide")


def bend(shape: str, size: float = 0.2, comm: MPI.Comm = MPI.COMM_WORLD) -> MeshData:
    """The mesh of a bend with cells of this size."""
    return generate(lambda: build_bend(shape, size), 2, comm)


def build_guide(size: float, length: float = 0.05, window: float | None = None) -> None:
    """A WR-90 guide along z, in metres, with the groups port1, port2, wall and air.

    With ``window``, an inductive iris 2 mm thick leaves only that width open halfway along.
    """
    occ, (a, b) = gmsh.model.occ, WR90
    solid = [(3, occ.addBox(0, 0, 0, a, b, length))]
    if window is not None:
        fin, z = (a - window) / 2, length / 2 - 1e-3
        solid, _ = occ.cut(solid, [(3, occ.addBox(x, 0, z, fin, b, 2e-3)) for x in (0, a - fin)])
    occ.synchronize()
    groups: dict[str, list[int]] = {"port1": [], "port2": [], "wall": []}
    for _, face in gmsh.model.getEntities(2):
        z = occ.getCenterOfMass(2, face)[2] / length
        groups["port1" if z < 1e-6 else "port2" if z > 1 - 1e-6 else "wall"].append(face)
    for number, (name, faces) in enumerate(groups.items(), 1):
        gmsh.model.addPhysicalGroup(2, faces, number, name)
    gmsh.model.addPhysicalGroup(3, [solid[0][1]], 1, "air")
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.option.setNumber("Mesh.MeshSizeMin", size)


def guide(
    size: float, length: float = 0.05, window: float | None = None, comm: MPI.Comm = MPI.COMM_WORLD
) -> MeshData:
    """The mesh of ``build_guide``."""
    return generate(lambda: build_guide(size, length, window), 3, comm)


def mpsi(
    segments: int = 8, size: float = 0.1, side: float = SIDE, comm: MPI.Comm = MPI.COMM_WORLD
) -> MeshData:
    """Two porous slabs along y in a square, with the groups silicon, air and outer.

    The cells are of second order, so that each pore is round with few segments.

    Args:
        segments: The number of edges around a pore.
        size: The size of the cells away from the slabs.
        side: The side of the square; the slabs have as many rows of pores as fit.
        comm: The ranks to distribute the mesh over.
    """

    def build() -> None:
        geo, rows = gmsh.model.geo, int(side / PERIOD)
        fine = 2 * np.pi * RADIUS / segments

        def rectangle(x0: float, x1: float, y: float, h: float) -> tuple[int, list[int]]:
            points = [geo.addPoint(*p, 0, h) for p in ((x0, -y), (x1, -y), (x1, y), (x0, y))]
            lines = [geo.addLine(points[i - 1], points[i]) for i in range(4)]
            return geo.addCurveLoop(lines), lines

        def pore(x: float, y: float) -> int:
            centre = geo.addPoint(x, y, 0)
            ends = [geo.addPoint(x + RADIUS * dx, y + RADIUS * dy, 0, fine) for dx, dy in COMPASS]
            arcs = [geo.addCircleArc(ends[i - 1], centre, ends[i]) for i in range(4)]
            for arc in arcs:
                geo.mesh.setTransfiniteCurve(arc, segments // 4 + 1)
            return geo.addCurveLoop(arcs)

        outer, border = rectangle(-side / 2, side / 2, side / 2, size)
        outlines, silicon, air = [], [], []
        for left in (-GAP / 2 - 6 * PERIOD, GAP / 2):
            outline, lines = rectangle(left, left + 6 * PERIOD, rows * PERIOD / 2, fine)
            # The outline's vertices face those of the pores, across ligaments a tenth as wide.
            for line, periods in zip(lines, (rows, 6, rows, 6), strict=True):
                geo.mesh.setTransfiniteCurve(line, periods * segments // 4 + 1)
            centres = (np.indices((6, rows)).reshape(2, -1).T + 0.5 - [0, rows / 2]) * PERIOD
            pores = [pore(left + x, y) for x, y in centres]
            outlines.append(outline)
            silicon.append(geo.addPlaneSurface([outline, *pores]))
            air += [geo.addPlaneSurface([loop]) for loop in pores]
        air.append(geo.addPlaneSurface([outer, *outlines]))
        geo.synchronize()
        gmsh.model.addPhysicalGroup(2, silicon, 1, "silicon")
        gmsh.model.addPhysicalGroup(2, air, 2, "air")
        gmsh.model.addPhysicalGroup(1, border, 1, "outer")

    return generate(build, 2, comm, order=2)


def table_2_mesh(comm: MPI.Comm = MPI.COMM_WORLD) -> Mesh:
    """768 triangles with 96 boundary edges, which the sizes in the paper's Table II imply."""
    square = create_unit_square(comm, 24, 24)

    cells = np.arange(square.topology.index_map(2).size_local, dtype=np.int32)
    x, y, _ = compute_midpoints(square, 2, cells).T
    return create_submesh(square, 2, cells[(x > 1 / 2) | (y < 1 / 3)])[0]


def build_loaded_cavity(size: float) -> None:
    """A metal box of 1 × 0.8 × 0.6 with a puck off its centre: the groups air, puck and wall."""
    occ = gmsh.model.occ
    box, puck = occ.addBox(0, 0, 0, 1, 0.8, 0.6), occ.addCylinder(0.45, 0.38, 0.1, 0, 0, 0.25, 0.2)
    (_, (inner,)) = occ.fragment([(3, box)], [(3, puck)])[1]
    occ.synchronize()
    volumes = gmsh.model.getEntities(3)
    gmsh.model.addPhysicalGroup(3, [tag for _, tag in volumes if tag != inner[1]], name="air")
    gmsh.model.addPhysicalGroup(3, [inner[1]], name="puck")
    walls = gmsh.model.getBoundary(volumes, oriented=False)
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in walls], name="wall")
    gmsh.option.setNumber("Mesh.MeshSizeMin", size)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)


def copy_faces(translations: np.ndarray) -> None:
    """Have gmsh mesh each boundary entity that a translation reaches as the one it comes from."""
    dim = gmsh.model.getDimension() - 1
    centres = {
        tag: gmsh.model.occ.getCenterOfMass(dim, tag) for _, tag in gmsh.model.getEntities(dim)
    }
    outer = gmsh.model.getBoundary(gmsh.model.getEntities(dim + 1), oriented=False)
    for t, (_, start), (_, end) in product(translations, outer, outer):
        if np.allclose(np.subtract(centres[end], centres[start]), t, atol=1e-6):
            move = np.eye(4)
            move[:3, 3] = t
            gmsh.model.mesh.setPeriodic(dim, [end], [start], move.ravel())


def build_cell(translations: np.ndarray, size: float, shape: str) -> None:
    """A "hexagon" or a unit "cube" with a ball inside: the cell groups 1 and 2."""
    occ = gmsh.model.occ
    if shape == "cube":
        dim, whole, ball = 3, occ.addBox(0, 0, 0, 1, 1, 1), occ.addSphere(0.45, 0.5, 0.55, 0.3)
    else:
        corners = np.exp(1j * np.pi * (np.arange(6) + 0.5) / 3) / np.sqrt(3)
        points = [occ.addPoint(z.real, z.imag, 0) for z in corners]
        loop = occ.addCurveLoop([occ.addLine(points[k - 1], points[k]) for k in range(6)])
        dim, whole, ball = 2, occ.addPlaneSurface([loop]), occ.addDisk(0, 0, 0, 0.3, 0.3)
    (inner,) = occ.fragment([(dim, whole)], [(dim, ball)])[1][1]
    occ.synchronize()
    for entity in gmsh.model.getEntities(dim):
        gmsh.model.addPhysicalGroup(dim, [entity[1]], 1 + (entity == inner))
    copy_faces(translations)
    gmsh.option.setNumber("Mesh.MeshSizeMin", size)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
