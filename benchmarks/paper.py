"""The paper's experiments. docs/paper.md sets the results beside its claims."""

import signal
from contextlib import contextmanager
from itertools import accumulate

import cases
import matplotlib.figure
import numpy as np
import prelude  # noqa: F401
import scipy.sparse
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc
from report import OUTPUT, exponent, main, measure, table, timed

import dolfinx_oaw as oaw
from dolfinx_oaw import maxwell
from dolfinx_oaw._wavelets import nested as nested_scheme

from problems import geometries, models
from problems.mode_matching import ModeMatching, extrapolated_s11

SCHEMES = ("moment", "interpolation", "galerkin")


def to_scipy(A) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array(A.getValuesCSR()[::-1], shape=A.getSize())


def sums() -> None:
    """Relative L² difference of the full sum from the direct solve"""
    rows = []
    for case in (("L", 0.25, 4), ("U", 0.25, 5), ("mpsi8", 0.1, 3)):
        model = cases.build(*case)
        direct = model.direct().solve()
        errors = [models.difference(model.problem(scheme=s).solve().u, direct) for s in SCHEMES]
        rows.append([case[0], case[2], len(direct.x.array), *errors])
    table(["Problem", "Levels", "dofs", *SCHEMES], rows)


def modes() -> None:
    """Difference from mode matching with 800 modes"""
    rows = []
    for shape in "LU":
        matched = ModeMatching(shape, geometries.BETA, 800)
        error = abs(extrapolated_s11(shape, geometries.BETA) - geometries.S11[shape])
        print(f"{shape}: extrapolated S11 is {error:.1e} from the reference.\n")
        for levels in (4, 5, 6):
            model = cases.build(shape, 0.25, levels)
            u = model.problem().solve().u
            field = models.difference(
                u, models.sample(matched.electric_field, u.function_space.mesh)
            )
            rows.append(
                [
                    shape,
                    levels,
                    len(u.x.array),
                    field,
                    abs(model.ports[0].outgoing(u) - geometries.S11[shape]),
                ]
            )
    table(["Bend", "Levels", "dofs", "Field, relative L²", "S11"], rows)


def energy() -> None:
    """Table I, and the partial sums, on four levels of the L bend"""
    rows = []
    for variant in ("port", "current", "port, definite operator"):
        model = cases.build("L-current" if variant == "current" else "L", 0.25, 4)
        if "definite" in variant:
            v, u = model.a.arguments()
            model.a += (1 + geometries.BETA**2) * ufl.inner(u, v) * ufl.dx
        for scheme in SCHEMES:
            solution = model.problem(scheme=scheme).solve()
            weights = np.array([[level.norm**2, abs(level.energy)] for level in solution.levels]).T
            shares = [" ".join(f"{x:.1f}" for x in 100 * w / w.sum()) for w in weights]
            partial = list(accumulate([solution.coarse, *solution.details]))[:-1]
            x = ufl.SpatialCoordinate(model.hierarchy.meshes[-1])
            near, last = (
                ufl.conditional(ufl.real(x[0] ** 2 + (x[1] - 1) ** 2) < 0.04, 1, 0),
                solution.details[-1],
            )
            corner = (
                models.l2_norm(near * last) ** 2 / solution.levels[-1].norm ** 2
                if solution.levels[-1].norm > 1e-9
                else "–"
            )
            rows.append(
                [
                    variant,
                    scheme,
                    *shares,
                    [models.difference(s, solution.u) for s in partial],
                    corner,
                ]
            )
    table(
        [
            "Source",
            "Scheme",
            "L² shares, %",
            "sᵀAs shares, %",
            "Error of partial sums",
            "Last detail's share within 0.2 of the corner",
        ],
        rows,
    )


def spectrum() -> None:
    """The finest 𝔹 of the L bend, and PETSc's ILU(k) on it"""
    rows = []
    for levels in (2, 3):
        operators = cases.build("L", 0.28, levels).problem(scheme="moment").operators
        W, A = operators.W(-1), operators.A(-1)
        B = W.matMult(A).matTransposeMult(W)
        values = np.linalg.eigvalsh(to_scipy(B).real.toarray())
        counts = []
        for fill in (0, 2, 6):
            ksp = PETSc.KSP().create()
            ksp.setOperators(B)
            ksp.setGMRESRestart(250)
            ksp.setPCSide(PETSc.PC.Side.RIGHT)
            ksp.setTolerances(rtol=1e-6, max_it=250)
            ksp.getPC().setType("ilu")
            ksp.getPC().setFactorLevels(fill)
            ksp.solve(W @ operators.rhs(-1), B.createVecRight())
            counts.append(ksp.getIterationNumber() if ksp.getConvergedReason() > 0 else "over 250")
        rows.append(
            [
                B.getSize()[0],
                float((values < 0).mean()),
                f"{abs(values).max() / abs(values).min():.0e}",
                *counts,
            ]
        )
    table(["Size", "Negative eigenvalues", "Condition", "ILU(0)", "ILU(2)", "ILU(6)"], rows)


def sparsity() -> None:
    """Table II and Fig. 6"""
    hierarchy, rows, kernels = oaw.MeshHierarchy(geometries.table_2_mesh(), 6), [], []
    spaces = oaw.SpaceHierarchy(hierarchy, fem.functionspace(hierarchy.meshes[-1], ("N1curl", 1)))
    spaces.kernel_matrix(0, method="givens")
    for j in range(5):
        givens, seconds = timed(
            lambda j=j: spaces.kernel_matrix(j, method="givens", threshold=1e-3)
        )
        A = assemble_matrix(fem.form(maxwell.curl_curl(spaces[j + 1], 2.0)))
        A.assemble()
        matrices = [spaces.refinement_matrix(j), spaces.kernel_matrix(j), givens, A]
        shares = [
            f"{100 - 100 * M.getInfo()['nz_used'] / np.prod(M.getSize()):.4f}" for M in matrices
        ]
        rows.append([*matrices[0].getSize(), givens.getSize()[0], *shares, seconds])
        if j == 0:
            figure = matplotlib.figure.Figure(figsize=(12, 3.2), layout="constrained")
            titles = (
                "refinement matrix",
                "local kernel",
                "Givens kernel, 1e-3",
                "stiffness matrix",
            )
            for ax, M, title in zip(figure.subplots(1, 4), matrices, titles, strict=True):
                ax.spy(to_scipy(M), markersize=0.2)
                ax.set_xlabel(title)
            figure.savefig(OUTPUT / "sparsity.png", dpi=130)
    table(["Coarse", "Fine", "Wavelets", "C̃", "W̃ local", "W̃ Givens", "A", "Givens, s"], rows)
    print(f"Givens QR grows as N^{exponent([r[1] for r in rows], [r[-1] for r in rows]):.2f}.\n")

    C = to_scipy(spaces.refinement_matrix(0))
    for threshold in (None, 1e-3, 1e-6, 1e-10):
        options = {"method": "givens", "threshold": threshold} if threshold else {}
        W = to_scipy(spaces.kernel_matrix(0, **options)).real
        gram = np.linalg.eigvalsh((W @ W.T).toarray())
        kernels.append(
            [
                threshold or "local",
                W.nnz / W.shape[0],
                float(abs(C @ W.T).max()),
                f"{np.sqrt(gram[-1] / gram[0]):.3f}",
            ]
        )
    table(["Threshold", "Entries a row", "Largest entry of C̃W̃ᵀ", "Condition"], kernels)


def nested() -> None:
    """Algorithm 1 as printed, to the paper's 1e-6, with its size limits lifted"""
    nested_scheme.MAX_DOFS = dict.fromkeys(range(9), np.inf)
    recipes = {
        "fem": {},
        "spai 2": {"nested_preconditioner": "spai"},
        "spai 3": {"nested_preconditioner": "spai", "nested_spai_kappa": 3},
    }
    cases.build("L", 1.0, 2).problem(
        scheme="moment", method="nested", petsc_options=recipes["spai 2"]
    ).solve()
    print(
        "| Levels | dofs | Mimics | Iterations | s | Difference from flat |\n" + "| --- " * 6 + "|"
    )
    runs = [(2, 2.0, "fem"), (3, 2.0, "fem"), (4, 2.0, "fem")]
    runs += [(2, size, recipe) for size in (0.25, 0.12) for recipe in recipes]
    runs += [(2, 0.06, "fem"), (3, 0.5, "fem"), (3, 0.5, "spai 2"), (3, 0.35, "fem")]
    for levels, size, recipe in runs:
        model = cases.build("L", size, levels)
        flat = model.problem(scheme="moment").solve()
        options = recipes[recipe] | {"ksp_rtol": 1e-6}
        problem = model.problem(scheme="moment", method="nested", petsc_options=options)
        try:
            with time_limit(90):
                solution, seconds = timed(problem.solve)
            error = max(
                models.l2_norm(a - b)
                for a, b in zip(
                    [solution.coarse, *solution.details], [flat.coarse, *flat.details], strict=True
                )
            )
            counts = [level.iterations for level in solution.levels]
            outcome = f"{counts} | {seconds:.3g} | {error / models.l2_norm(flat.u):.0e}"
        except TimeoutError:
            outcome = "– | over 90 | –"
        except RuntimeError:
            outcome = "no convergence | – | –"
        print(f"| {levels} | {flat.levels[-1].dofs:,} | {recipe} | {outcome} |", flush=True)
    print()


@contextmanager
def time_limit(seconds: int):
    def expire(*_):
        raise TimeoutError

    signal.signal(signal.SIGALRM, expire)
    signal.alarm(seconds)
    try:
        yield
    finally:
        signal.alarm(0)


def scaling() -> None:
    """Figs. 7–9: exponents of time, in total and per iteration, and memory against MUMPS"""
    series = {
        "L, 2 levels (Fig. 7)": [("L", size, 2) for size in (0.08, 0.04, 0.02, 0.01)],
        "L, 6 levels (Fig. 8)": [("L", size, 6) for size in (1.0, 0.5, 0.3, 0.2)],
        "U, 3 levels (Fig. 9b)": [("U", size, 3) for size in (0.16, 0.08, 0.04, 0.028)],
        "MPSi, 2 levels (Fig. 9a, d)": [(f"mpsi{n}", 0.8 / n, 2) for n in (8, 12, 16)],
    }
    rows = []
    for title, sizes in series.items():
        direct = measure("cholesky", sizes[-1])
        for scheme in ("moment", "galerkin"):
            runs = [measure(scheme, case) for case in sizes]
            dofs = [run["dofs"] for run in runs]
            each = [run["phases"]["iterations"] / sum(run["iterations"]) for run in runs]
            total = exponent(dofs, [run["seconds"] for run in runs])
            rows.append(
                [
                    title,
                    scheme,
                    f"{dofs[0]:,}–{dofs[-1]:,}",
                    exponent(dofs, each),
                    total,
                    runs[-1]["megabytes"] / direct["megabytes"],
                ]
            )
    for levels in (4, 16):
        problems_ = [
            cases.graded_u_bend(size, 1, levels).problem() for size in (0.2, 0.06, 0.03, 0.015)
        ]
        runs = [timed(problem.solve) for problem in problems_][1:]
        dofs, seconds = [run[0].levels[-1].dofs for run in runs], [run[1] for run in runs]
        each = [run[1] / sum(level.iterations for level in run[0].levels) for run in runs]
        rows.append(
            [
                f"U, {levels} graded levels (Fig. 9c)",
                "galerkin",
                f"{dofs[0]:,}–{dofs[-1]:,}",
                exponent(dofs, each),
                exponent(dofs, seconds),
                "–",
            ]
        )
    table(["Problem", "Scheme", "dofs", "Per iteration", "In total", "Memory / MUMPS"], rows)


def largest() -> None:
    """The paper's largest problem, the U bend of Fig. 9b"""
    runs = {name: measure(name, ("U", 0.0103, 3)) for name in ("amf", "galerkin", "moment")}
    rows, peer = [], runs["amf"]
    for name, run in runs.items():
        figures = run["seconds"], run["seconds"] / peer["seconds"], round(run["megabytes"])
        gap = abs(run["norm"] / peer["norm"] - 1)
        rows.append([name, run["dofs"], *figures, run.get("iterations", ""), gap])
    table(["Solver", "dofs", "s", "Time / MUMPS", "Peak MB", "Iterations", "Gap in ‖u‖"], rows)


if __name__ == "__main__":
    main(__doc__, [sums, modes, energy, spectrum, sparsity, nested, scaling, largest])
