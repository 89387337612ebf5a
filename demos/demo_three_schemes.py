"""One problem in all three schemes, with an adapted basis function of each.

The L bend is driven by a smooth current in its first arm. A port source would not do here: the
interpolation scheme's coarse part alone is exact for it.
"""

from itertools import accumulate

import geometries
import problems
from common import create_parser, say

import dolfinx_oaw as oaw
from dolfinx_oaw import plot

args = create_parser(__doc__, levels=3).parse_args()

hierarchy = oaw.MeshHierarchy(geometries.bend("L", size=0.2), args.levels)
model = problems.waveguide(hierarchy)
model.L = problems.smooth_current(model.L.arguments()[0])

panels = {}
say("Relative error of the partial sums, from the coarse part on:")
for scheme in ("galerkin", "interpolation", "moment"):
    problem = model.problem(scheme=scheme)
    solution = problem.solve()
    sums = accumulate([solution.coarse, *solution.details])
    say(f"{scheme:14}", *(f"{problems.difference(partial, solution.u):9.1e}" for partial in sums))
    operators = problem.operators
    middle = operators.rhs(0).getSize() // 2
    panels[f"{scheme}: coarse"] = solution.coarse
    panels |= {f"{scheme}: detail {j}": detail for j, detail in enumerate(solution.details)}
    panels[f"{scheme}: a basis function"] = operators.basis_function(0, middle)

plot.panels(panels, args.output / "three_schemes.png", columns=args.levels + 1)
say(f"Saved {args.output / 'three_schemes.png'}")
