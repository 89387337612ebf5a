"""Time and memory against tuned peers. docs/performance.md has the method and results."""

import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import matplotlib.figure
import numpy as np
from report import (
    ORDERINGS,
    OUTPUT,
    REPEATS,
    direct_solvers,
    exponent,
    main,
    measure,
    median,
    run_script,
    table,
    timed,
)
from sparse_basis import sparse_accuracy, sparse_scaling, sparse_solid

BEND, JITTERED, GUIDE = ("L", 0.235, 7), ("L-jittered", 0.23, 7), ("guide", 0.003, 3)
OURS = ["galerkin", "linear"]
NAMES = {
    "galerkin": "dolfinx_oaw, galerkin",
    "linear": "dolfinx_oaw, LinearProblem",
    "cholesky": "MUMPS LDLᵀ",
    "amf": "MUMPS LDLᵀ, AMF",
    "blr": "MUMPS LDLᵀ, BLR",
    "pardiso": "PARDISO",
    "pardiso_md": "PARDISO, minimum degree",
    "ngsolve_cholesky": "NGSolve Cholesky",
    "ngsolve_multigrid": "NGSolve multigrid",
}
NGSOLVE = ["ngsolve_cholesky", "ngsolve_multigrid"]


def check_agreement(run: dict, reference: dict, same_mesh: bool = True) -> None:
    """A time counts only if the answer is right."""
    gaps = [abs(run["norm"] / reference["norm"] - 1)] if "norm" in run else []
    if "s" in run:
        gaps.append(np.abs(np.subtract(run["s"], reference["s"])).max())
    # NGSolve integrates the source with another rule, and its multigrid has another mesh.
    if max(gaps) > (1e-7 if "norm" in run else 1e-4 if same_mesh else 1e-2):
        raise RuntimeError(f"The answers differ by {max(gaps):.1e}: {run} and {reference}")


def in_turns(case: tuple, contenders: dict[str, dict]) -> dict[str, dict]:
    """The median run of each. They take turns, so that a slow spell hits them all."""
    rounds = [
        {name: measure(case=case, **settings) for name, settings in contenders.items()}
        for _ in range(REPEATS)
    ]
    return {name: median([each[name] for each in rounds]) for name in contenders}


def compare(case: tuple, others: Sequence[str] = ()) -> None:
    """With each direct solver, and once with some other peers."""
    # Of straight triangles, DOLFINx's own refinement gives the same mesh.
    own = {"by_dolfinx": case[0].startswith("L")}
    direct = direct_solvers(3 if case[0] == "guide" else 2)
    peers = {name: {"contender": name, **own} for name in direct}
    runs = in_turns(case, {name: {"contender": name} for name in OURS} | peers)
    others = [peer for peer in others if not peer.startswith("ngsolve") or find_spec("ngsolve")]
    runs |= {peer: measure(peer, case, **own) for peer in others}
    ours, rows = runs["galerkin"], []
    for name, run in runs.items():
        check_agreement(run, ours, same_mesh=name != "ngsolve_multigrid")
        times = [run["seconds"], run["all_seconds"], run["seconds"] / ours["seconds"]]
        times.append(run.get("in_kernel", ""))
        memory = round(run["megabytes"])
        rows.append([NAMES[name], run["dofs"], *times, memory, run.get("iterations", "")])
    header = ["Solver", "dofs", "s", "All runs", "Time / ours", "s in the system", "Peak MB"]
    table([*header, "Iterations"], rows)
    show_phases(ours)
    if own["by_dolfinx"]:
        in_turn = {name: runs[name] for name in ("galerkin", *direct)}
        table(
            ["From the coarse mesh", "Refinement, s", "With space, forms and solve", "Time / ours"],
            [
                [NAMES[name], run["refining"], run["whole"], run["whole"] / ours["whole"]]
                for name, run in in_turn.items()
            ],
        )


def show_phases(run: dict) -> None:
    phases = run["phases"] | {"all": run["seconds"]}
    costs = [round(seconds / run["product"]) for seconds in phases.values()]
    table(["", *phases], [["s", *phases.values()], ["products with A", *costs]])
    before = run["refining"] + run["modelling"]
    print(f"Before the constructor: {before:.2g} s, {run['megabytes_before']:.0f} MB.\n")


def bend() -> None:
    """The L bend"""
    compare(BEND, NGSOLVE)


def jittered() -> None:
    """The L bend, from a jittered and shuffled coarse mesh"""
    compare(JITTERED)


def guide() -> None:
    """The 3D guide"""
    compare(GUIDE, NGSOLVE)


def large_guide() -> None:
    """The 3D guide on four levels"""
    run = measure("galerkin", (*GUIDE[:2], 4))
    table(
        ["dofs", "s", "Peak MB", "Iterations"],
        [[run["dofs"], run["seconds"], round(run["megabytes"]), run["iterations"]]],
    )


def mpsi() -> None:
    """MPSi, from a coarse mesh that resolves the pores and from one that barely does"""
    compare(("mpsi16", 0.04, 2))
    compare(("mpsi8", 0.1, 3))


def scaling() -> None:
    """Growth with the size of the L bend"""
    cases = [("L", 0.16, 3), *(("L", 0.255, levels) for levels in range(4, 9))]
    series = {"galerkin": [measure("galerkin", case, REPEATS) for case in cases]}
    series["amf"] = [measure("amf", case) for case in cases[:-1]]
    figure, rows = matplotlib.figure.Figure(figsize=(9, 3.6), layout="constrained"), []
    axes = figure.subplots(1, 2)
    for name, runs in series.items():
        dofs, seconds = ([run[key] for run in runs] for key in ("dofs", "seconds"))
        memory = [run["megabytes"] for run in runs]
        slope, _ = np.polyfit(dofs, memory, 1)
        axes[0].loglog(
            dofs, seconds, "o-", label=f"{NAMES[name]}: slope {exponent(dofs, seconds):.2f}"
        )
        axes[1].loglog(dofs, memory, "o-", label=f"{1000 * slope:.2f} kB a dof")
        rows += [
            [NAMES[name], run["dofs"], run["seconds"], round(run["megabytes"])] for run in runs
        ]
        print(
            f"{NAMES[name]}: time grows as N^{exponent(dofs, seconds):.2f}, "
            f"and as N^{exponent(dofs[-3:], seconds[-3:]):.2f} over the last three sizes.\n"
        )
    for ax, label in zip(
        axes, ("seconds, constructor to result", "peak MB of the process"), strict=True
    ):
        ax.set(xlabel="dofs", ylabel=label)
        ax.grid(alpha=0.3)
        ax.legend()
    figure.savefig(OUTPUT / "scaling.png", dpi=130)
    table(["Solver", "dofs", "s", "Peak MB"], rows)


def partial() -> None:
    """Some levels of the L bend against all seven"""
    stops = {"all": {}, "num_levels=2": {"num_levels": 2}, "tolerance=0.05": {"tolerance": 0.05}}
    runs = in_turns(BEND, {name: {"contender": "galerkin", **s} for name, s in stops.items()})
    rows = [[name, len(run["iterations"]), run["seconds"]] for name, run in runs.items()]
    table(["Asked for", "Levels", "s"], rows)


def further() -> None:
    """Further solves in 3D; each pair is our seconds, then MUMPS's, and their ratio follows"""
    rows = []
    for case in ("guide", 0.0039, 0.01), ("insert", 0.088, 0.12):
        run = run_script("further.py", case)
        if run["gap"] > 1e-6:
            raise RuntimeError(f"The answers differ by {run['gap']:.1e}.")
        steps = {
            "first solve": run["first"],
            "new source": run["source"],
            f"new source after {run['solves']} solves": run["later"],
            "four sources at once": run["four"][1:],
            "four sources at once, beside our own one by one": run["four"][1::-1],
            "new coefficient": run["coefficient"],
        }
        rows += [[case[0], run["dofs"], step, s, s[0] / s[1]] for step, s in steps.items()]
    table(["Problem", "dofs", "Step", "s", "Ours / the other"], rows)


def two_ranks() -> None:
    """Two ranks against one"""
    rows = []
    for case in BEND, GUIDE, (*GUIDE[:2], 4):
        runs = in_turns(case, {n: {"contender": "galerkin", "ranks": n} for n in (1, 2)})
        check_agreement(runs[2], runs[1])
        for ranks, run in runs.items():
            times = [run["seconds"], run["all_seconds"], runs[1]["seconds"] / run["seconds"]]
            rows.append([case[0], run["dofs"], ranks, *times, run["iterations"]])
    table(["Problem", "dofs", "Ranks", "s", "All runs", "Speed-up", "Iterations"], rows)


def many_ranks() -> None:
    """Up to 16 ranks on any number of cores: the traffic of a V-cycle, on the busiest rank"""
    keys, rows = ["iterations", "levels", "neighbours", "exchanges", "messages", "bytes"], []
    for case in ("L", 0.235, 6), GUIDE, ("insert",):
        runs = {ranks: run_script("ranks.py", case, ranks) for ranks in (1, 2, 4, 8, 16)}
        for ranks, run in runs.items():
            check_agreement(run, runs[1])
            gap = abs(run["norm"] / runs[1]["norm"] - 1)
            rows.append([case[0], run["dofs"], ranks, gap, *(run[key] for key in keys)])
    table(["Problem", "dofs", "Ranks", "Change of ‖u‖", *map(str.capitalize, keys)], rows)


def schemes() -> None:
    """The other schemes, on the L bend with a smooth current"""
    rows = []
    for scheme, unit, case in (
        ("moment", "amf", ("L-current", 0.255, 6)),
        ("interpolation", "use_multigrid", ("L-current", 0.255, 7)),
    ):
        run, peer = measure(scheme, case), measure(unit, case, REPEATS)
        check_agreement(run, peer)
        costs = [seconds / peer["seconds"] for seconds in run["level_seconds"]]
        rows.append(
            [
                scheme,
                run["dofs"],
                run["seconds"],
                round(run["megabytes"]),
                run["iterations"],
                f"{unit}, {peer['seconds']:.3g} s",
                costs,
                run["seconds"] / peer["seconds"],
            ]
        )
    table(
        ["Scheme", "dofs", "s", "Peak MB", "Iterations", "Unit", "Each level, in units", "All"],
        rows,
    )


def compare_hard(cases: list[tuple], with_peer: bool) -> None:
    """Each case has a name, its arguments, those that make it small, and perhaps options."""
    rows = []
    for name, arguments, small, *options in cases:
        run = run_script("hard.py", [name, arguments, small, dict(*options), with_peer])
        ours = [run[name] for name in (*OURS, "use_multigrid")]
        gap = max(each["gap"] for each in ours)
        if gap > 1e-6:
            raise RuntimeError(f"The answers to {name} differ by {gap:.1e}.")
        seconds = [each["seconds"] for each in ours]
        times = run.get("peers", {})
        peer = [[f"{name} {s:.3g}" for name, s in times.items()]]
        peer.append([min(times.values()) / s for s in seconds if times])
        peer.append([s / times[name] for name in ORDERINGS if name in times for s in seconds])
        label = " ".join([name, *(f"{k}={v}" for k, v in (arguments | dict(*options)).items())])
        iterations = [each["iterations"][-1] for each in ours]
        rows.append([label, run["dofs"], seconds, *peer, iterations, gap, ours[0]["notes"]])
    header = ["Problem", "dofs", "s: galerkin, LinearProblem, use_multigrid", "Peers, s"]
    header += ["Their best / ours", "Ours / MUMPS", "Iterations", "L² difference", "Notes"]
    table(header, rows)


def hard() -> None:
    """Ordinary problems that are hard for multigrid, by each entry point"""
    few, small = {"levels": 3}, {"cells": 3, "levels": 2}
    compare_hard(
        [
            ("penalty", {}, few),
            ("capacitor", {}, few),
            ("small_cells", {}, small),
            ("thin_copper", {}, {"size": 8e-3}),
            ("stretched", {}, {"levels": 2}),
            ("pml", {}, {"cells": 8}),
            ("pml", {}, {"cells": 8}, {"mg_coarse_level": 0}),
            ("pml_3d", {}, {"cells": 4}),
            ("pml_3d", {"thickness": 1 / 6}, {"cells": 4}),
            ("eddy_currents", {}, small),
            ("magnetostatics", {}, small),
            ("rubber", {}, small),
            ("small_cells", {"cells": 400, "levels": 1, "degree": 1, "dim": 2}, {"cells": 40}),
            ("small_cells", {"cells": 200, "levels": 1, "dim": 2}, {"cells": 40}),
            ("small_cells", {"cells": 50, "levels": 1, "dim": 2}, {"cells": 40}),
        ],
        with_peer=True,
    )


def large_hard() -> None:
    """Hard problems that would take MUMPS minutes; the entry points are compared with each other"""
    cases = [
        ("stretched", {"cells": 10}, {"cells": 3}),
        ("graded_strip", {"levels": 2}, {"finest": 3e-4}),
    ]
    compare_hard(cases, with_peer=False)


def on_one_mesh(contender: str, name: str, arguments: dict, **settings) -> dict:
    strips = {"graded_strip": {"finest": 1e-4}, "thick_coplanar": {"finest": 1e-4}}
    others = {"coplanar": {}, "solid": {"size": 0.05}, "small_cells": {"cells": 45}}
    small = (strips | others).get(name, {"size": 0.12})
    return run_script("one_mesh.py", [contender, name, arguments, small], **settings)


def compare_one_mesh(
    cases: list[tuple[str, dict]], contenders: list[str], **settings
) -> list[dict]:
    """The first contender is the measure of the others. Returns its runs."""
    rows, ours = [], []
    for name, arguments in cases:
        runs = [on_one_mesh(each, name, arguments, **settings) for each in contenders]
        ours.append(runs[0])
        label = " ".join([name, *(f"{key}={value}" for key, value in arguments.items())])
        for contender, run in zip(contenders, runs, strict=True):
            if not run or run["residual"] > 2e-8:
                if contender in (*OURS, "use_multigrid"):
                    raise RuntimeError(f"{contender} leaves a residual of {run['residual']:.1e}.")
                rows.append([label, runs[0]["dofs"], contender, "misses the tolerance"])
                continue
            check_agreement(run, runs[0])
            ratio, memory = run["seconds"] / runs[0]["seconds"], round(run["megabytes"])
            figures = [run["seconds"], ratio, memory, run["iterations"], run["spot_check"]]
            rows.append([label, run["dofs"], contender, *figures])
    header = ["Problem", "dofs", "Solver", "s", "Time / ours", "Peak MB", "Iterations"]
    table([*header, "Spot check, s"], rows)
    return ours


def one_mesh() -> None:
    """Maxwell problems with no hierarchy"""
    cases = [("insert", {}), ("insert", {"size": 0.04, "degree": 1})]
    cases += [("graded_strip", {}), ("thick_coplanar", {}), ("iron_ball", {})]
    compare_one_mesh(cases, [*OURS, "use_multigrid", *direct_solvers(3)])


def plane_mesh() -> None:
    """A 2D cavity with no hierarchy"""
    sizes = {"cells": 400, "degree": 1}, {"cells": 200}, {"cells": 50}
    cases = [("small_cells", {"dim": 2, "levels": 1} | size) for size in sizes]
    compare_one_mesh(cases * REPEATS, [*OURS, *direct_solvers(2)])


def real_mesh() -> None:
    """With CPW set to the folder of the meshes of Palace's example, its coplanar lines"""
    cases = [("coplanar", {"folder": os.environ["CPW"]})] if "CPW" in os.environ else []
    compare_one_mesh(cases * REPEATS, [*OURS, "use_multigrid", *direct_solvers(3)])


def large_mesh() -> None:
    """Growth from a tenth to 2 million dofs on one mesh"""
    for degree, sizes in (1, (0.0385, 0.0175)), (2, (0.07, 0.031)):
        cases = [("insert", {"size": size, "degree": degree}) for size in sizes]
        runs = compare_one_mesh(cases, ["galerkin"])
        growth = exponent(*([run[key] for run in runs] for key in ("dofs", "seconds")))
        print(f"At degree {degree}, time grows as N^{growth:.2f}.\n")


def huge_mesh() -> None:
    """8 million dofs on one mesh"""
    compare_one_mesh([("insert", {"size": 0.0195})], ["galerkin"])


def real_python() -> str | None:
    """That of conda-forge's real build."""
    script = Path(__file__).resolve().parents[1] / "containers/environment.sh"
    found = subprocess.run(
        [script, "real", "test"],
        env=os.environ | {"FROM": "conda"},
        stdout=subprocess.PIPE,
        text=True,
    )
    if found.returncode:
        print("There is no real build here.\n")
    return None if found.returncode else found.stdout.strip()


def hypre() -> None:
    """Poisson and a definite curl-curl problem beside hypre, on conda-forge's real build"""
    if (python := real_python()) is None:
        return
    poisson = ("solid", {"size": 0.022, "contrast": 1})
    compare_one_mesh([poisson], [*OURS, "boomeramg"], python=python)
    compare_one_mesh([("definite", {})], [*OURS, "ams"], python=python)


def bandwidth_gain() -> float:
    """How much faster two threads read memory than one, which bounds the gain of a sweep."""
    halves, rounds = np.ones((2, 2**25), np.int64), []
    with ThreadPoolExecutor(2) as pool:
        for _ in range(9):
            one, two = (timed(lambda f=f: list(f(np.max, halves)))[1] for f in (map, pool.map))
            rounds.append(one / two)
    return float(np.median(rounds))


def two_threads() -> None:
    """Two threads against one, for us and for PARDISO"""
    rows, contenders = [], [*OURS, *(name for name in direct_solvers(3) if name == "pardiso")]
    cases = {
        "L bend": lambda name, n: measure(name, BEND, threads=n, by_dolfinx=name not in OURS),
        "insert": lambda name, n: on_one_mesh(name, "insert", {}, threads=n),
    }
    for label, run in cases.items():
        pairs = {}
        for name in contenders:
            rounds = [[run(name, n) for n in (1, 2)] for _ in range(REPEATS if name in OURS else 1)]
            pairs[name] = one, two = [median(list(each)) for each in zip(*rounds, strict=True)]
            ours = pairs["galerkin"][1]
            check_agreement(two, ours)
            times = [one["all_seconds"], two["all_seconds"], one["seconds"] / two["seconds"]]
            rows.append([label, NAMES[name], *times, two["seconds"] / ours["seconds"]])
    table(["Problem", "Solver", "One, s", "Two, s", "Speed-up", "Time / ours, on two"], rows)
    print(f"Two threads read memory {bandwidth_gain():.2f} times as fast as one.\n")


def first_run() -> None:
    """The README's script, with empty caches and with full ones"""
    readme = (Path(__file__).resolve().parents[1] / "README.md").read_text()
    command = [sys.executable, "-c", readme.split("```python")[1].split("```")[0]]
    with tempfile.TemporaryDirectory() as folder:
        caches = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"), folder)
        given = {"cwd": folder, "env": os.environ | caches, "stdout": subprocess.DEVNULL}
        runs = [timed(lambda: subprocess.run(command, check=True, **given))[1] for _ in range(2)]
    table(["Cold, s", "Warm, s"], [runs])


def gamg() -> None:
    """Diffusion and elasticity on one mesh, beside PETSc's algebraic multigrid"""
    cases = [("solid", {"size": 0.022}), ("solid", {"size": 0.04, "degree": 2})]
    cases += [
        ("solid", {"size": size, "degree": degree, "elastic": True})
        for size, degree in ((0.035, 1), (0.07, 2))
    ]
    compare_one_mesh(cases, [*OURS, "gamg"])


def modes() -> None:
    """8 modes of a loaded cavity at degree 2, beside SLEPc with MUMPS"""
    rows = []
    cases = [(0.0458, 1, 0.0, "complex"), (0.094, 2, 0.0, "complex"), (0.0458, 1, 1e-3, "complex")]
    pythons = {"complex": sys.executable, "real": real_python()}
    for size, levels, loss, build in cases + [(0.0458, 1, 0.0, "real")] * bool(pythons["real"]):
        case = {"size": size, "levels": levels, "loss": loss}
        run = functools.partial(run_script, "modes.py", python=pythons[build])
        ours = median([run(case) for _ in range(REPEATS)])
        lowest, *_, highest = ours["values"][0]
        peers = []
        for mumps in ({}, {"mat_mumps_icntl_35": 2, "mat_mumps_cntl_7": 1e-9}):
            slepc = {"target": (lowest + highest) / 2, "mumps": mumps}
            peers.append(run(case | {"slepc": slepc}))
            gap = np.abs(np.subtract(peers[-1]["values"], ours["values"])).max()
            if gap > 1e-6 * lowest:
                raise RuntimeError(f"The values differ by {gap:.1e}: {peers[-1]} and {ours}")
        seconds, megabytes = (min(peer[key] for peer in peers) for key in ("seconds", "megabytes"))
        times = [
            ours["all_seconds"],
            [peer["seconds"] for peer in peers],
            seconds / ours["seconds"],
        ]
        memory = [round(ours["megabytes"]), round(megabytes), ours["megabytes"] / megabytes]
        rows.append([build, ours["dofs"], levels, loss, *times, *memory])
    header = [
        "Build",
        "Dofs",
        "Meshes",
        "tan δ",
        "Ours, s",
        "SLEPc, plain and BLR, s",
        "Its time / ours",
    ]
    table([*header, "Ours, MB", "SLEPc, MB", "Our memory / its"], rows)


def large_modes() -> None:
    """The same modes of a million dofs"""
    cases = [{"size": 0.0245, "levels": 1}, {"size": 0.05, "levels": 2, "loss": 1e-3}]
    runs = [(case, run_script("modes.py", case)) for case in cases]
    rows = [
        [r["dofs"], c["levels"], c.get("loss", 0.0), r["seconds"], round(r["megabytes"])]
        for c, r in runs
    ]
    table(["Dofs", "Meshes", "tan δ", "Seconds", "MB"], rows)


if __name__ == "__main__":
    nested = [bend, jittered, guide, large_guide, mpsi, scaling, partial, schemes, hard, large_hard]
    others = [one_mesh, plane_mesh, real_mesh, large_mesh, huge_mesh, hypre, gamg, further]
    others += [modes, large_modes, first_run, two_threads, two_ranks, many_ranks]
    # The last solves in this process, whose peak memory any later child would inherit.
    main(__doc__, [*nested, *others, sparse_scaling, sparse_solid, sparse_accuracy])
