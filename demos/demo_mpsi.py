"""The paper's leaky guide: two slabs of microporous silicon, driven by two in-phase dipoles.

From the paper: the 8λ square, ε = 11.65, six columns of round pores 0.1176λ wide on a 0.1294λ
lattice, a gap of 1.2λ, and sources 1λ apart, each 0.1λ from a slab.

Chosen here, where the paper is silent: the guide is centred; the slabs have the 61 rows that fit;
the sources lie on the middle row and point along the slabs; E lies in the plane; and the outer
boundary absorbs to first order.
"""

import geometries
import problems
from common import create_parser, say, solve_with_progress

import dolfinx_oaw as oaw
from dolfinx_oaw import plot

parser = create_parser(__doc__, levels=3)
parser.add_argument("--large", action="store_true", help="the paper's five levels (about 18 GB)")
parser.add_argument(
    "--side", type=float, default=geometries.SIDE, help="the square, in wavelengths"
)
args = parser.parse_args()

say("Meshing ...")
coarse = geometries.mpsi(segments=8, size=0.25 if args.large else 0.1, side=args.side)
hierarchy = oaw.MeshHierarchy(coarse, 5 if args.large else args.levels)
model = problems.mpsi(hierarchy)
solution = solve_with_progress(model.problem())
say(solution)

if not args.large:
    say("Solving directly ...")
    difference = problems.difference(solution.u, model.direct().solve())
    say(f"Difference from the direct solve: {difference:.1e}")

say("Drawing ...")
plot.panels({"|E| in the leaky guide": solution.u}, args.output / "mpsi.png")
say(f"Saved {args.output / 'mpsi.png'}")
