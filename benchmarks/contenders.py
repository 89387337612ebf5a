"""One timed run, in a process of its own. Takes its settings, and prints its figures, as JSON."""

import json
import resource
import sys
import time
from collections import defaultdict

from mpi4py import MPI

import cases
import entrances
import peers
import prelude  # noqa: F401
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from report import timed

import dolfinx_oaw as oaw
from dolfinx_oaw._assembly import assembler
from dolfinx_oaw._assembly.forms import Forms
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._multigrid.multigrid import Multigrid
from dolfinx_oaw._solvers.direct import Direct
from dolfinx_oaw._solvers.supervisor import Supervisor
from dolfinx_oaw._spaces.levels import Levels

from problems import geometries, models

COMM = MPI.COMM_WORLD
PHASES = {
    "transfers": [(Levels, "__init__")],
    "assembly": [(Forms, "__init__"), (Forms, "assemble")],
    "spot check": [(assembler, "agrees_with_ffcx")],
    "Galerkin products": [(Matrix, "galerkin")],
    "smoothers": [(Multigrid, "smoother")],
    "factorisation": [(Direct, "prepare")],
    "iterations": [(Supervisor, "solve")],
}


def watch_phases() -> dict[str, float]:
    """Count the time of each phase, less that of phases inside it."""
    seconds, stack = defaultdict(float), []

    def watched(phase, method):
        def call(*arguments, **keywords):
            stack.append(phase)
            start = time.perf_counter()
            try:
                return method(*arguments, **keywords)
            finally:
                elapsed = time.perf_counter() - start
                seconds[stack.pop()] += elapsed
                if stack:
                    seconds[stack[-1]] -= elapsed

        return call

    for phase, methods in PHASES.items():
        for owner, name in methods:
            setattr(owner, name, watched(phase, getattr(owner, name)))
    return seconds


def solve(contender: str, model: models.Model, num_levels=None, tolerance=None, **options):
    """The field, and the multiscale solution if there is one."""
    if contender in peers.SETTINGS:
        return peers.solve(model, contender)[0], None
    if contender in ("linear", "use_multigrid"):
        return entrances.solve(contender, model, model.hierarchy)[0], None
    solution = model.problem(scheme=contender, **options).solve(num_levels, tolerance)
    return solution.u, solution


def warm_up(contender: str, name: str, degree: int) -> None:
    """Compile the same forms and kernels on a small mesh."""
    mpsi = name.startswith("mpsi")
    coarse = (
        geometries.mpsi(size=0.2, side=3.0)
        if mpsi
        else cases.coarse_mesh(name, 0.01 if name == "guide" else 0.4)
    )
    solve(
        contender,
        cases.create_model(name, oaw.MeshHierarchy(coarse, 2 if mpsi or degree > 1 else 3), degree),
    )


def peak_megabytes() -> float:
    return COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1000


def refine(name: str, size: float, levels: int, by_dolfinx: bool) -> tuple:
    """The hierarchy, and the seconds that it has taken from the coarse mesh."""
    coarse = cases.coarse_mesh(name, size)
    if not by_dolfinx:
        return timed(lambda: oaw.MeshHierarchy(coarse, levels))
    fine, seconds = timed(lambda: cases.refined_by_dolfinx(coarse, levels))
    return oaw.MeshHierarchy(fine, 1), seconds


def run(contender: str, case: list, degree: int = 1, by_dolfinx: bool = False, **options) -> dict:
    if contender.startswith("ngsolve"):
        import ngsolve_peer

        return ngsolve_peer.run(contender, *case) | {"megabytes": peak_megabytes()}
    warm_up(contender, case[0], degree)
    hierarchy, refining = refine(*case, by_dolfinx)
    model, modelling = timed(lambda: cases.create_model(case[0], hierarchy, degree))
    phases, before = watch_phases(), peak_megabytes()
    COMM.barrier()
    in_kernel = resource.getrusage(resource.RUSAGE_SELF).ru_stime
    (u, solution), seconds = timed(lambda: solve(contender, model, **options))
    figures = {
        "seconds": COMM.allreduce(seconds, op=MPI.MAX),
        "in_kernel": resource.getrusage(resource.RUSAGE_SELF).ru_stime - in_kernel,
        "megabytes": peak_megabytes(),
        "megabytes_before": before,
        "refining": refining,
        "modelling": modelling,
        "whole": refining + modelling + seconds,
        "dofs": u.function_space.dofmap.index_map.size_global,
        "norm": models.l2_norm(u),
    }
    if model.ports:
        s = model.ports[0].outgoing(u), model.ports[1].outgoing(u)
        figures["s"] = [s[0].real, s[0].imag, abs(s[1])]
    if solution is not None:
        figures["phases"] = phases | {"components": seconds - sum(phases.values())}
        figures["iterations"] = [level.iterations for level in solution.levels]
        figures["level_seconds"] = [level.seconds for level in solution.levels]
        figures["product"] = time_one_product(model)
    return figures


def time_one_product(model: models.Model) -> float:
    """The unit of cost: PETSc's product with the assembled matrix."""
    A = assemble_matrix(fem.form(model.a))
    A.assemble()
    x, y = A.createVecs()
    return min(timed(lambda: A.mult(x, y))[1] for _ in range(10))


if __name__ == "__main__":
    result = run(**json.loads(sys.argv[1]))
    if COMM.rank == 0:
        print(json.dumps(result))
