"""The command line and printing of the demos."""

import argparse
from pathlib import Path

from mpi4py import MPI

import dolfinx_oaw as oaw


def create_parser(description: str, levels: int | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    meaning = "levels (default: chosen for you)" if levels is None else f"meshes (default {levels})"
    parser.add_argument("--levels", type=int, default=levels, help=meaning)
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for results")
    return parser


def say(*words: object) -> None:
    """Print once, however many ranks run."""
    if MPI.COMM_WORLD.rank == 0:
        print(*words, flush=True)


def say_s11(s11: complex, reference: complex) -> None:
    say(f"S11 = {s11:.6f}, reference {reference:.6f}, error {abs(s11 - reference):.1e}")


def solve_with_progress(problem: oaw.MultiscaleProblem) -> oaw.MultiscaleSolution:
    """A full galerkin solve that reports each level as it ends."""
    count = len(problem.spaces)
    say(f"Assembling, and solving level 1 of {count} ...")
    solution = problem.solve(num_levels=1)
    for level in range(2, count + 1):
        say(f"Solving level {level} of {count} ...")
        solution.add_detail()
    return solution
