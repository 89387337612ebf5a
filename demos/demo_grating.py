"""A blazed dielectric grating: the power in each of its diffraction orders, over a band."""

import argparse
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
from dolfinx.io.gmsh import model_to_mesh
from matplotlib.figure import Figure

import dolfinx_oaw as oaw
from dolfinx_oaw import io, maxwell, plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--levels", type=int, default=2, help="meshes (default 2)")
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for results")
parser.add_argument("--points", type=int, default=61, help="frequencies from 5 to 35 GHz")
parser.add_argument("--angle", type=float, default=20.0, help="of incidence, in degrees")
args = parser.parse_args()
comm = MPI.COMM_WORLD


def say(*words: object) -> None:
    """Print once, however many ranks run."""
    if comm.rank == 0:
        print(*words, flush=True)


# One period, in metres: air above a tooth, which is part of a substrate with no end.
PERIOD, TOOTH, MARGIN = 15e-3, 12e-3, 6e-3
gmsh.initialize(readConfigFiles=False)
if comm.rank == 0:
    gmsh.option.setNumber("General.Terminal", 0)
    geo, heights = gmsh.model.geo, (-MARGIN, 0, TOOTH + MARGIN)
    left, right = ([geo.addPoint(x, y, 0) for y in heights] for x in (0, PERIOD))
    tip = geo.addPoint(0.85 * PERIOD, TOOTH, 0)
    first, last = ([geo.addLine(*side[k : k + 2]) for k in (0, 1)] for side in (left, right))
    bottom, top = (geo.addLine(left[k], right[k]) for k in (0, 2))
    profile = [geo.addLine(left[1], tip), geo.addLine(tip, right[1])]
    parts = [
        geo.addPlaneSurface([geo.addCurveLoop([end, last[k], *profile, first[k]], reorient=True)])
        for k, end in enumerate((bottom, top))
    ]
    geo.synchronize()
    for dim, name, tag in (
        (2, "plastic", parts[0]),
        (2, "air", parts[1]),
        (1, "T", bottom),
        (1, "R", top),
    ):
        gmsh.model.addPhysicalGroup(dim, [tag], name=name)
    move = np.eye(4)
    move[0, 3] = PERIOD
    gmsh.model.mesh.setPeriodic(1, last, first, move.ravel())
    gmsh.option.setNumber("Mesh.MeshSizeMax", 1.2e-3)
    gmsh.model.mesh.generate(2)
hierarchy = oaw.MeshHierarchy(model_to_mesh(gmsh.model, comm, rank=0, gdim=2), args.levels)
gmsh.finalize()

# Each order that S should have is a port. The first port's medium is where the angle is measured.
orders = {"R": (0, -1, -2, 1), "T": (0, -1, -2, -3, 1, 2)}
ports = [maxwell.FloquetPort(end, "TM", m) for end in orders for m in orders[end]]
device = maxwell.Device(
    hierarchy,
    ports,
    eps_r={"plastic": 2.56},
    degree=2,
    periodic=oaw.Periodic([(PERIOD, 0)]),
    incidence=(np.radians(args.angle), 0),
)
network = device.s_parameters(np.linspace(5e9, 35e9, args.points))
io.write_touchstone(args.output / "grating.s10p", network)

# An order has no power below the frequency at which it begins to propagate.
powers = network.s_mag[:, :, 0] ** 2
say(f"The orders' powers miss 1 by {np.abs(powers.sum(axis=1) - 1).max():.1e}")
say(device.losses(30e9))
if comm.rank == 0:
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    for port, power in zip(ports, powers.T, strict=True):
        style = "--" if port.group == "R" else "-"
        axes.plot(network.f / 1e9, power, style, label=f"{port.group} {port.order[0]}")
    axes.set(xlabel="frequency (GHz)", ylabel="share of the power")
    figure.legend(loc="outside right")
    figure.savefig(args.output / "grating.png")

plot.components(device.solve(30e9), args.output / "grating_field.png", part="real", component=0)
say(f"Saved grating.s10p, grating.png and grating_field.png in {args.output}")
