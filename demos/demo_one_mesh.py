"""The porous guide of demo_mpsi.py, split into scales from the one mesh that resolves its pores.

No coarse mesh is given. The coarser levels are made from the fine one, as far as they resolve the
wave. With --levels they go further, which the interpolation scheme can make use of.
"""

import geometries
import problems
import ufl
from common import create_parser, say

import dolfinx_oaw as oaw
from dolfinx_oaw import plot

parser = create_parser(__doc__, levels=None)
parser.add_argument("--scheme", default="galerkin", help="galerkin, interpolation or moment")
parser.add_argument("--side", type=float, default=3.0, help="the square, in wavelengths")
parser.add_argument("--size", type=float, default=0.01, help="of the cells, in wavelengths")
args = parser.parse_args()

say("Meshing ...")
mesh = geometries.mpsi(segments=4 * round(0.1 / args.size), size=args.size, side=args.side)
model = problems.mpsi(oaw.MeshHierarchy(mesh, 1))  # this hierarchy only names the mesh's groups

# The near field of a point source would outshine the rest, so the currents are a little spread out.
x, v = ufl.SpatialCoordinate(mesh.mesh), model.L.arguments()[0]
offsets = (x - ufl.as_vector([side * (geometries.GAP / 2 - 0.1), 0]) for side in (-1, 1))
model.L = ufl.inner(sum(ufl.exp(-100 * ufl.dot(d, d)) for d in offsets), v[1]) * ufl.dx(degree=4)

problem = oaw.MultiscaleProblem(model.a, model.L, scheme=args.scheme, num_levels=args.levels)
solution = problem.solve()
say(solution)
distance = problems.difference(solution.coarse, solution.u)
say(f"Distance of the coarse part from the sum: {distance:.2f}")
difference = problems.difference(solution.u, model.direct().solve())
say(f"Difference from the direct solve: {difference:.1e}")

say("Drawing ...")
plot.components(solution, args.output / "one_mesh.png", columns=4)
plot.levels(problem, args.output / "one_mesh_levels.png", which=[0])
say(f"Saved {args.output / 'one_mesh.png'} and {args.output / 'one_mesh_levels.png'}")
