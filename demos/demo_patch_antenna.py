"""A patch antenna for 2.4 GHz on a small board: its match, gain and efficiency.

A lumped port between the ground and the patch feeds it, and a PML surrounds it.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
from matplotlib.figure import Figure

from dolfinx_oaw import io, maxwell, plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=float, default=2.0, help="of the cells at the patch, in mm")
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for results")
args = parser.parse_args()
is_first = MPI.COMM_WORLD.rank == 0

# In millimetres. The air is a fifth of a wavelength deep, and the PML a quarter.
LENGTH, WIDTH, BOARD, THICKNESS, FEED, AIR, LAYER = 39, 48, 70, 3.175, -9, 25, 30
if is_first:
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    occ, field = gmsh.model.occ, gmsh.model.mesh.field
    solids = [
        (3, occ.addBox(-d - BOARD / 2, -d - BOARD / 2, -d, *[BOARD + 2 * d] * 2, THICKNESS + 2 * d))
        for d in (0, AIR, AIR + LAYER)
    ]
    ground = occ.addRectangle(-BOARD / 2, -BOARD / 2, 0, BOARD, BOARD)
    patch = occ.addRectangle(-LENGTH / 2, -WIDTH / 2, THICKNESS, LENGTH, WIDTH)
    feed = occ.addRectangle(FEED, -1, 0, THICKNESS, 2)
    occ.rotate([(2, feed)], FEED, 0, 0, 0, 1, 0, -np.pi / 2)
    _, parts = occ.fragment(solids, [(2, ground), (2, patch), (2, feed)])
    occ.synchronize()
    board, air, whole, *faces = ({tag for _, tag in part} for part in parts)
    for name, tags in (("board", board), ("air", air - board), ("layer", whole - air)):
        gmsh.model.addPhysicalGroup(3, list(tags), name=name)
    for name, tags in zip(("ground", "patch", "feed"), faces, strict=True):
        gmsh.model.addPhysicalGroup(2, list(tags), name=name)
    distance, law = field.add("Distance"), field.add("MathEval")
    edges = gmsh.model.getBoundary(parts[4] + parts[5], oriented=False)
    field.setNumbers(distance, "CurvesList", [tag for _, tag in edges])
    field.setString(law, "F", f"Min({args.size} + 0.8 * F{distance}, 15)")
    field.setAsBackgroundMesh(law)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.model.mesh.generate(3)
    args.output.mkdir(parents=True, exist_ok=True)
    gmsh.write(str(args.output / "patch.msh"))
    gmsh.finalize()

device = maxwell.Device(
    io.read_hierarchy(args.output / "patch.msh", 1, unit="mm"),
    ports=[maxwell.LumpedPort({"feed": "+z"}, impedance=50)],
    metal=["ground", "patch"],
    pml="layer",
    eps_r={"board": maxwell.lossy(2.2, 0.0009)},
    degree=2,
)
network = device.s_parameters(np.linspace(2.1e9, 2.7e9, 121), tolerance=1e-3)
io.write_touchstone(args.output / "patch.s1p", network)

best = np.argmin(network.s_mag[:, 0, 0])
far = device.far_field(network.f[best])
plot.far_field(far, args.output / "patch_gain.png")
theta = np.linspace(-np.pi, np.pi, 181)
cuts = 10 * np.log10(far.gain(theta, [[0], [np.pi / 2]]))

if is_first:
    print(network.comments)
    print(f"Best match at {network.f[best] / 1e9:.3f} GHz: {network.s_db[best, 0, 0]:.1f} dB")
    print(f"Gain {cuts.max():.2f} dBi, efficiency {far.efficiency:.3f}")
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    left, right = figure.add_subplot(121), figure.add_subplot(122, projection="polar")
    left.plot(network.f / 1e9, network.s_db[:, 0, 0])
    left.set(xlabel="GHz", ylabel="S11, dB")
    right.plot(theta, cuts.T, label=["E plane", "H plane"])
    right.set(theta_zero_location="N", ylim=(-25, 10), yticks=[-20, -10, 0], title="Gain, dBi")
    figure.legend(loc="lower right")
    figure.savefig(args.output / "patch.png")
    print(f"Saved patch.s1p, patch.png and patch_gain.png in {args.output}")
