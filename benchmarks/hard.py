"""One hard problem by direct solvers and each entry point, in one process. Prints JSON."""

import json
import sys
from functools import partial

import entrances
import peers
import prelude  # noqa: F401
from dolfinx import fem
from report import timed_steadily

from problems import hard_cases, models


def run(name: str, arguments: dict, small: dict, options: dict, with_peer: bool) -> dict:
    """A small run with the same forms comes first, and compiles them."""
    create = getattr(hard_cases, name)
    warm = create(**arguments | small)
    peers.by_each(warm)
    for key in entrances.NAMES:
        entrances.solve(key, warm, warm.hierarchy, options)
    model, figures = create(**arguments), {}
    fem.form([model.a, model.regular().a, model.L])
    reference = None
    if with_peer:
        reference, figures["peers"] = peers.by_each(model)
    for key in entrances.NAMES:
        solve = partial(entrances.solve, key, model, model.hierarchy, options)
        (u, iterations, notes), seconds = timed_steadily(solve)
        reference = u if reference is None else reference
        gap = models.difference(*(hard_cases.unique_part(model, f) for f in (u, reference)))
        figures[key] = {"seconds": seconds, "iterations": iterations, "gap": gap, "notes": notes}
    dofmap = u.function_space.dofmap
    return figures | {"dofs": dofmap.index_map.size_global * dofmap.bs}


if __name__ == "__main__":
    print(json.dumps(run(*json.loads(sys.argv[1]))))
