"""A stepped-impedance low-pass filter of copper strip in a closed box, with error bars.

The mesh is graded to the edges of the strip, and solved at degree 2. Each end of the box is a port
over the substrate and the air, whose mode is computed.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
from matplotlib.figure import Figure

from dolfinx_oaw import io, maxwell, plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=float, default=0.5, help="of the cells at the strip, in mm")
parser.add_argument("--degree", type=int, default=2, help="of the N1curl element")
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for results")
args = parser.parse_args()
is_first = MPI.COMM_WORLD.rank == 0

# The length and width of each section of the strip, and the box, in millimetres.
HALF = [(4, 1.8), (3.5, 8), (6.4, 0.4)]
SECTIONS = [*HALF, (6.3, 8), *HALF[::-1]]
LENGTH, WIDTH, HEIGHT, BOARD = sum(length for length, _ in SECTIONS), 13, 5, 0.813
if is_first:
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    occ, field = gmsh.model.occ, gmsh.model.mesh.field
    layers = [(0, BOARD), (BOARD, HEIGHT - BOARD)]
    solids = [(3, occ.addBox(0, -WIDTH / 2, z, LENGTH, WIDTH, dz)) for z, dz in layers]
    starts = np.cumsum([0, *(length for length, _ in SECTIONS)])
    pieces = [
        (2, occ.addRectangle(x, -width / 2, BOARD, length, width))
        for x, (length, width) in zip(starts, SECTIONS, strict=False)
    ]
    _, parts = occ.fragment(solids, pieces)
    occ.synchronize()
    strip = [face for part in parts[2:] for face in part]
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in strip], name="strip")
    for name, ((_, tag),) in zip(("board", "air"), parts, strict=False):
        gmsh.model.addPhysicalGroup(3, [tag], name=name)
    for name, x in (("in", 0), ("out", LENGTH)):
        faces = gmsh.model.getEntitiesInBoundingBox(x - 0.1, -99, -99, x + 0.1, 99, 99, 2)
        gmsh.model.addPhysicalGroup(2, [tag for _, tag in faces], name=name)
    distance, law = field.add("Distance"), field.add("MathEval")
    edges = gmsh.model.getBoundary(strip, oriented=False)
    field.setNumbers(distance, "CurvesList", [tag for _, tag in edges])
    field.setString(law, "F", f"{args.size} + 0.7 * F{distance}")
    field.setAsBackgroundMesh(law)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.model.mesh.generate(3)
    args.output.mkdir(parents=True, exist_ok=True)
    gmsh.write(str(args.output / "filter.msh"))
    gmsh.finalize()

device = maxwell.Device(
    io.read_hierarchy(args.output / "filter.msh", 1, unit="mm"),
    ports=[maxwell.WavePort("in"), maxwell.WavePort("out")],
    sheets={"strip": maxwell.skin_impedance(5.8e7, thickness=35e-6, sides=2)},
    eps_r={"board": maxwell.lossy(3.55, 0.0027)},
    degree=args.degree,
)
estimate = device.estimate(np.linspace(0.1e9, 8e9, 317), tolerance=1e-4)
network = estimate.network
io.write_touchstone(args.output / "filter.s2p", network)

fields = {f"{f:g} GHz": device.solve(f * 1e9).u for f in (2, 5)}
plot.panels(fields, args.output / "filter_field.png", origin=(0, 0, 0.5e-3 * BOARD))

if is_first:
    GHz, transmission = network.f / 1e9, network.s_db[:, 1, 0]
    print(network.comments)
    print(f"Half power at {GHz[np.argmax(transmission < -3)]:.2f} GHz")
    print(f"Largest estimated error {estimate.errors.max():.3f}")
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    for i in range(2):
        size, bar = network.s_mag[:, i, 0], estimate.errors[:, i, 0]
        axes.plot(GHz, network.s_db[:, i, 0], label=f"S{i + 1}1")
        axes.fill_between(
            GHz, *20 * np.log10(np.clip([size - bar, size + bar], 1e-9, 1)), alpha=0.25
        )
    axes.set(xlabel="GHz", ylabel="dB", ylim=(-50, 2))
    axes.legend()
    figure.savefig(args.output / "filter.png")
    print(f"Saved filter.s2p, filter.png and filter_field.png in {args.output}")
