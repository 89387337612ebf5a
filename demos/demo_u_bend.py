"""The paper's U bend on five levels, against a direct solve and mode matching."""

import geometries
import problems
from common import create_parser, say, say_s11, solve_with_progress
from mode_matching import ModeMatching

import dolfinx_oaw as oaw
from dolfinx_oaw import plot

parser = create_parser(__doc__, levels=5)
parser.add_argument("--large", action="store_true", help="two more levels: 1.8 million dofs")
args = parser.parse_args()

# The paper's coarsest cells are λ/12.5 long.
hierarchy = oaw.MeshHierarchy(geometries.bend("U", size=0.25), args.levels + 2 * args.large)
model = problems.waveguide(hierarchy)
solution = solve_with_progress(model.problem())
say(solution)

say("Solving directly, and by mode matching ...")
direct, modes = model.direct().solve(), ModeMatching("U", geometries.BETA)
matched = problems.sample(modes.electric_field, hierarchy.meshes[-1])
say(f"Difference from the direct solve: {problems.difference(solution.u, direct):.1e}")
say(f"Difference from mode matching: {problems.difference(solution.u, matched):.1e}")
say_s11(model.ports[0].outgoing(solution.u), geometries.S11["U"])

plot.components(solution, args.output / "u_bend.png")
say(f"Saved {args.output / 'u_bend.png'}")
