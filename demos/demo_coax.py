"""A coaxial line with a PTFE bead, between a wave port and a lumped one.

The plain group "in" is no rectangle, so its mode is computed. Transmission-line theory gives the
exact answer, so the error bars can be held against the true error.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
from matplotlib.figure import Figure

from dolfinx_oaw import io, maxwell, plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--levels", type=int, default=3, help="meshes (default 3)")
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for results")
args = parser.parse_args()
is_first = MPI.COMM_WORLD.rank == 0

# A 7 mm air line of 50 Ω, in millimetres. Second-order cells keep its conductors round.
INNER, OUTER, SECTION, PTFE = 1.52, 3.5, 4.0, 2.1
if is_first:
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    sections = [(3, occ.addCylinder(0, 0, i * SECTION, 0, 0, SECTION, OUTER)) for i in range(3)]
    sections, _ = occ.cut(sections, [(3, occ.addCylinder(0, 0, 0, 0, 0, 3 * SECTION, INNER))])
    occ.fragment(sections, [])
    occ.synchronize()
    gmsh.model.addPhysicalGroup(3, [1, 3], name="air")
    gmsh.model.addPhysicalGroup(3, [2], name="bead")
    for name, z in (("in", 0), ("out", 3 * SECTION)):
        faces = gmsh.model.getEntitiesInBoundingBox(-9, -9, z - 0.1, 9, 9, z + 0.1, 2)
        gmsh.model.addPhysicalGroup(2, [tag for _, tag in faces], name=name)
    for option, value in (("MeshSizeMax", 1.6), ("ElementOrder", 2), ("HighOrderOptimize", 2)):
        gmsh.option.setNumber(f"Mesh.{option}", value)
    gmsh.model.mesh.generate(3)
    args.output.mkdir(parents=True, exist_ok=True)
    gmsh.write(str(args.output / "coax.msh"))
    gmsh.finalize()

hierarchy = io.read_hierarchy(args.output / "coax.msh", args.levels, unit="mm")
ports = ["in", maxwell.LumpedPort({"out": "radial"}, impedance=50)]
device = maxwell.Device(hierarchy, ports, eps_r={"bead": PTFE})
frequencies = np.linspace(0.5e9, 16e9, 156)
estimate = device.estimate(frequencies)

io.write_touchstone(args.output / "coax.s2p", estimate.network)
mode, solution = device.mode(10e9), device.solve(10e9)
plot.field(mode.field, args.output / "coax_mode.png")
plot.components(solution, args.output / "coax_field.png", normal="x")

# The bead is a line of 50 / √ε ohms between two lengths of air line.
n, phase = np.sqrt(PTFE), 2e-3 * np.pi * frequencies * SECTION / 299_792_458
step, trip = (1 - n) / (1 + n), np.exp(-2j * n * phase)
exact = np.exp(-2j * phase) * step * (1 - trip) / (1 - step**2 * trip)
s11, bars = estimate.network.s[:, 0, 0], estimate.errors[:, 0, 0]

if is_first:
    print(f"The mode has an effective permittivity of {mode.eps_eff.real:.6f}.")
    print(f"S11: true error {abs(s11 - exact).max():.1e}, estimated error {bars.max():.1e}")
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for j, level in enumerate(estimate.levels):
        left.plot(frequencies / 1e9, level.s_mag[:, 0, 0], label=f"level {j}")
    left.plot(frequencies / 1e9, abs(exact), "k:", label="theory")
    right.semilogy(frequencies / 1e9, abs(s11 - exact), "k", label="true")
    right.semilogy(frequencies / 1e9, bars, label="estimated")
    for axes, label in ((left, "|S11|"), (right, "error of S11")):
        axes.set(xlabel="GHz", ylabel=label)
        axes.legend()
    figure.savefig(args.output / "coax.png")
    print(f"Saved coax.s2p, coax.png, coax_mode.png and coax_field.png in {args.output}")
