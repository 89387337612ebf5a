"""The L bend, refined where its galerkin details are large."""

import geometries
import problems
from common import create_parser, say, say_s11

import dolfinx_oaw as oaw
from dolfinx_oaw import maxwell, plot

parser = create_parser(__doc__, levels=1)
parser.add_argument("--max-dofs", type=int, default=130_000, help="the size of the last mesh")
args = parser.parse_args()


def create_problem(hierarchy: oaw.MeshHierarchy) -> oaw.MultiscaleProblem:
    say(f"Solving on {len(hierarchy)} levels ...")
    return problems.waveguide(hierarchy).problem()


hierarchy = oaw.MeshHierarchy(geometries.bend("L", size=0.2), args.levels)
solution = oaw.solve_adaptively(hierarchy, create_problem, tolerance=0, max_dofs=args.max_dofs)
say(solution)

inlet = maxwell.Port(hierarchy, solution.u.function_space, "port1", geometries.BETA)
say_s11(inlet.outgoing(solution.u), geometries.S11["L"])

last = len(hierarchy) - 1
plot.levels(hierarchy, args.output / "adaptive_meshes.png", which=[0, last // 4, last // 2])
plot.field(solution.u, args.output / "adaptive_field.png")
say(f"Saved adaptive_meshes.png and adaptive_field.png in {args.output}")
