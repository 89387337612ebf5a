"""One solver on a problem with no hierarchy, in a process of its own. Prints JSON for speed.py."""

import json
import sys

import entrances
import numpy as np
import peers
import prelude  # noqa: F401
import ufl
from contenders import peak_megabytes, watch_phases
from dolfinx import fem
from petsc4py import PETSc
from report import timed

from problems import hard_cases, models


def solve(contender: str, model: models.Model) -> tuple[fem.Function, list[int]]:
    """The field and the iterations."""
    if contender in peers.SETTINGS:
        return peers.solve(model, contender)
    return entrances.solve(contender, model, None)[:2]


def residual(model: models.Model, u: fem.Function) -> float:
    """By DOLFINx alone, for sizes at which no peer can confirm the answer."""
    vectors = [fem.assemble_vector(fem.form(f)).array for f in (ufl.action(model.a, u), model.L)]
    for vector in vectors:
        for bc in model.bcs:
            bc.set(vector, alpha=0)
    return float(np.linalg.norm(vectors[0] - vectors[1]) / np.linalg.norm(vectors[1]))


def run(contender: str, name: str, arguments: dict, small: dict) -> dict:
    """A small run with the same forms comes first, and compiles them."""
    create = getattr(hard_cases, name)
    solve(contender, create(**arguments | small))
    model, phases = create(**arguments), watch_phases()
    (u, iterations), seconds = timed(lambda: solve(contender, model))
    return {
        "seconds": seconds,
        "spot_check": phases["spot check"],
        "megabytes": peak_megabytes(),
        "iterations": iterations,
        "dofs": len(u.x.array),
        "norm": models.l2_norm(u),
        "residual": residual(model, u),
    }


if __name__ == "__main__":
    contender, *case = json.loads(sys.argv[1])
    try:
        print(json.dumps(run(contender, *case)))
    except PETSc.Error:
        if contender not in peers.SETTINGS:
            raise
        print(json.dumps({}))
