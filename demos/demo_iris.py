"""A WR-90 guide with an inductive iris: S-parameters across the X band, and the field in 3D."""

import geometries
import numpy as np
from common import create_parser, say

import dolfinx_oaw as oaw
from dolfinx_oaw import io, maxwell, plot

parser = create_parser(__doc__, levels=3)
parser.add_argument("--points", type=int, default=5, help="frequencies from 8 to 12 GHz")
parser.add_argument("--large", action="store_true", help="one more level: 8 times the dofs")
args = parser.parse_args()

coarse = geometries.guide(size=4e-3, length=0.06, window=12e-3)
hierarchy = oaw.MeshHierarchy(coarse, args.levels + args.large)
device = maxwell.Device(hierarchy, ports=["port1", "port2"], pec="wall")

network = device.s_parameters(np.linspace(8e9, 12e9, args.points))
say("  GHz   |S11|   |S21|   power balance")
for frequency, S in zip(network.f, np.abs(network.s), strict=True):
    say(f"{frequency / 1e9:5.1f} {S[0, 0]:7.4f} {S[1, 0]:7.4f} {S[0, 0] ** 2 + S[1, 0] ** 2:11.4f}")
io.write_touchstone(args.output / "iris.s2p", network)

solution = device.solve(10e9)
say(solution)
plot.components(solution, args.output / "iris.png")
say(f"Saved iris.s2p and iris.png in {args.output}")
