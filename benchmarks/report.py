"""Markdown tables, fits and the command line of the benchmarks."""

import argparse
import json
import os
import subprocess
import sys
import time
from importlib import metadata
from pathlib import Path

import numpy as np

OUTPUT = Path("results")
REPEATS = int(os.environ.get("REPEATS", 3))
# The settings of MUMPS LDLᵀ in Model.direct. The first is the faster in 3D, and AMF in 2D.
ORDERINGS = ("cholesky", "amf")
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def direct_solvers(dimension: int) -> list[str]:
    """The settings of peers.py among which the fastest direct solver is. MUMPS comes first."""
    has_pardiso = any(metadata.distributions(name="mkl"))
    if dimension == 2:
        return ["amf", *["pardiso", "pardiso_md"] * has_pardiso]
    return ["cholesky", "blr", *["pardiso"] * has_pardiso]


def table(header: list[str], rows: list[list]) -> None:
    def text(value) -> str:
        if isinstance(value, int | np.integer):
            return f"{value:,}"
        if isinstance(value, float):
            return f"{value:.1e}" if 0 < abs(value) < 1e-2 else f"{value:.3g}"
        return " ".join(map(text, value)) if isinstance(value, list) else str(value)

    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(text, row)), "|")
    print(flush=True)


def exponent(sizes, values) -> float:
    """The slope of a least-squares line on log-log axes."""
    return float(np.polyfit(np.log(sizes), np.log(values), 1)[0])


def timed(function):
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def timed_steadily(function):
    """The median of several runs if one takes under a second, which a short pause would spoil."""
    result, seconds = timed(function)
    others = [timed(function)[1] for _ in range(REPEATS - 1) if seconds < 1]
    return result, float(np.median([seconds, *others]))


def run_script(
    script: str, settings, ranks: int = 1, threads: int = 1, python: str = sys.executable
) -> dict:
    """Run a script of this folder in processes of its own, with JSON in and out."""
    command = [python, str(Path(__file__).with_name(script)), json.dumps(settings)]
    if ranks > 1:
        command = ["mpiexec", "-n", str(ranks), *command]
    environment = os.environ | dict.fromkeys(_THREADS, str(threads))
    environment["PATH"] = f"{Path(python).parent}{os.pathsep}{environment['PATH']}"
    if python != sys.executable:
        # Two versions of Numba would clear each other's cache.
        environment["NUMBA_CACHE_DIR"] = str(OUTPUT.resolve() / "numba")
    if ranks > os.cpu_count():
        # Waiting ranks then sleep, and leave the cores to the others.
        throttle = "MPIR_CVAR_CH4_PROGRESS_THROTTLE"
        environment |= {throttle: "1", f"{throttle}_NO_PROGRESS_COUNT": "20"}
    print(f"{script} {command[-1]} ...", file=sys.stderr, flush=True)
    # A small run that warms a script up can miss a loop, which is then compiled on the clock.
    for _ in range(2):
        run = subprocess.run(command, env=environment, capture_output=True, text=True)
        print(run.stderr, end="", file=sys.stderr)
        run.check_returncode()
        if "is compiling" not in run.stderr:
            return json.loads(run.stdout.splitlines()[-1])
    raise RuntimeError(f"{script} compiles in every run. Does another build share Numba's cache?")


def measure(
    contender: str, case: tuple, repeats: int = 1, ranks: int = 1, threads: int = 1, **options
) -> dict:
    """The median of a contender's runs."""
    settings = {"contender": contender, "case": case, **options}
    return median([run_script("contenders.py", settings, ranks, threads) for _ in range(repeats)])


def median(runs: list[dict]) -> dict:
    """The run of middling time, with the times of all."""
    runs = sorted(runs, key=lambda run: run["seconds"])
    return runs[len(runs) // 2] | {"all_seconds": [run["seconds"] for run in runs]}


def main(description: str, sections: list) -> None:
    """Run the sections named on the command line; by default all."""
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(by_name))
    names = parser.parse_args().sections or list(by_name)
    if unknown := set(names) - set(by_name):
        parser.error(f"unknown sections {sorted(unknown)}; choose from {', '.join(by_name)}")
    OUTPUT.mkdir(exist_ok=True)
    for name in names:
        print(f"## {by_name[name].__doc__}\n", flush=True)
        by_name[name]()
