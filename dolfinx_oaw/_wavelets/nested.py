"""Algorithm 1 as printed: each level's operator nests Krylov solves with the finer ones. Serial."""

import weakref
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from dolfinx_oaw._assembly.load import Load
from dolfinx_oaw._linalg.halo import Halo, Partition
from dolfinx_oaw._linalg.least_squares import sparse
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._linalg.shells import as_action
from dolfinx_oaw._solvers.direct import Direct, SingularError
from dolfinx_oaw._solvers.options import Options
from dolfinx_oaw._solvers.parts import compared
from dolfinx_oaw._solvers.plans import Plan
from dolfinx_oaw._solvers.stopping import DEFAULT_RTOL, Goal, LinearMap
from dolfinx_oaw._solvers.supervisor import Convergence, Supervisor
from dolfinx_oaw._spaces.levels import Levels
from dolfinx_oaw._wavelets import spai
from dolfinx_oaw._wavelets.scheme import Component, Scheme

# The largest number of dofs, by the number of levels; docs/paper.md has the times behind them.
MAX_DOFS = {1: 10_000, 2: 10_000, 3: 2_000}
# Each level down, a solve is this much looser than those inside its operator.
_SLACK = 30.0


def check_feasible(levels: Levels, count: int) -> None:
    """Refuse a problem that nesting cannot finish on so many levels."""
    cure = "method='flat' gives the same components at any size."
    if levels.comm.size > 1:
        raise ValueError(f"method='nested' is serial. Run it on one rank; {cure}")
    dofs = levels.partitions[-1].total
    if dofs > MAX_DOFS.get(count, -1):
        raise ValueError(
            f"method='nested' cannot finish {count} levels of {dofs:,} dofs: its cost is "
            f"exponential in the depth. The limit is {MAX_DOFS[2]:,} dofs on 2 levels and "
            f"{MAX_DOFS[3]:,} on 3. {cure}"
        )


class _Plan(Plan):
    patience = 3000

    def diagnosis(self) -> str:
        return "method='flat' gives the same components."


class Nested(Scheme):
    """The moment scheme from C̃, W̃ and A alone."""

    name = "moment"

    def __init__(self, levels: Levels, A: Matrix, options: Options) -> None:
        super().__init__(levels, A, options)
        if self.system.gauge is not None:
            raise SingularError(
                "The problem is singular: it has no mass term in some cells, or no boundary "
                "condition. method='nested' cannot solve that; use method='flat'."
            )
        self._nested = options.scope("nested_", "ksp_type", "ksp_rtol", "ksp_max_it")
        self._rtol = self._nested.number("ksp_rtol", DEFAULT_RTOL, 0, 1)
        self._C = [self.refinement_matrix(j).local for j in range(levels.finest)]
        self._W = [sparse(self.kernel_matrix(j)).conjugated().local for j in range(levels.finest)]
        self._gram = [splu((C @ C.conj().T).astype(PETSc.ScalarType).tocsc()) for C in self._C]
        # Entry 0 solves with 𝔸_0, and entry j + 1 with 𝔹_j.
        this = weakref.proxy(self)
        self._solvers = [
            self._create_solver(
                mimic, lambda x, k=k: this.apply_B(k - 1, x) if k else this.apply_A(0, x)
            )
            for k, mimic in enumerate(self._create_mimics())
        ]

    def _create_mimics(self) -> list[csr_array]:
        """Sparse stand-ins for 𝔸_0 and each 𝔹_j, in either way of section IV-D."""
        kind = self._nested.text("preconditioner", "fem")
        if kind not in ("fem", "spai"):
            raise ValueError(f"Unknown nested_preconditioner {kind!r}. Use 'fem' or 'spai'.")
        kappa = int(self._nested.number("spai_kappa", 2, 2, 3))
        A, mimics = self.A.local, []
        for C, W in zip(self._C[::-1], self._W[::-1], strict=True):
            mimics.append(csr_array(W @ A @ W.conj().T))
            A = C @ A @ C.conj().T if kind == "fem" else spai.mimic_of_A(A, mimics[-1], C, W, kappa)
        return [csr_array(A), *mimics[::-1]]

    def _create_solver(self, mimic: csr_array, product: Callable[..., np.ndarray]) -> Supervisor:
        """Unrestarted GMRES or LGMRES, with an ILU of the mimic."""
        rows = Partition(self.levels.comm, mimic.shape[0])
        matrix = Matrix(mimic, rows, Halo(rows, np.empty(0)))
        operator = LinearMap(rows, as_action(product), matrix)
        drop = self._nested.number("ilu_drop", 1e-4, 0, 1)
        defaults = {"ksp_gmres_restart": 1000, "ksp_gmres_cgs_refinement_type": "refine_always"}
        plan = _Plan("nested solve", lambda: spai.threshold_ilu(mimic, drop))
        return Supervisor(operator, plan, self._nested, defaults)

    def _solve(self, k: int, b: np.ndarray) -> tuple[np.ndarray, Convergence]:
        x = np.zeros_like(b)
        return x, self._solvers[k].solve(b, x, Goal(self._rtol / _SLACK**k))

    def solve_B(self, j: int, b: np.ndarray) -> np.ndarray:
        """(W̃_j 𝔸_{j+1} W̃_jᵀ)⁻¹ b, inside another operator (eq. 36)."""
        return self._solve(j + 1, b)[0]

    def apply_C(self, j: int, z: np.ndarray) -> np.ndarray:
        """ℂ z = (C̃ C̃ᵀ)⁻¹ C̃ [I − 𝔸 W̃ᵀ (W̃ 𝔸 W̃ᵀ)⁻¹ W̃] z (eq. 29–30)."""
        w = self.solve_B(j, self._W[j] @ z)
        return self._gram[j].solve(self._C[j] @ (z - self.apply_A(j + 1, self.wavelets(j, w))))

    def refine(self, j: int, x: np.ndarray) -> np.ndarray:
        """ℂᵀ x = [I − W̃ᵀ (W̃ 𝔸 W̃ᵀ)⁻¹ W̃ 𝔸] C̃ᵀ (C̃ C̃ᵀ)⁻¹ x (eq. 18)."""
        z = self.refinement_matrix(j).apply_adjoint(self._gram[j].solve(x))
        return z - self.wavelets(j, self.solve_B(j, self._W[j] @ self.apply_A(j + 1, z)))

    def apply_A(self, j: int, x: np.ndarray) -> np.ndarray:
        """𝔸_j x = ℂ_j 𝔸_{j+1} ℂ_jᵀ x, from the finest FEM matrix (eq. 17 and 31)."""
        if j == self.levels.finest:
            return self.A.apply(x)
        return self.apply_C(j, self.apply_A(j + 1, self.refine(j, x)))

    def expand(self, j: int, x: np.ndarray) -> np.ndarray:
        """ℂ_{f−1}ᵀ ⋯ ℂ_jᵀ x (eq. 34–35)."""
        return x if j == self.levels.finest else self.expand(j + 1, self.refine(j, x))

    def restrict(self, j: int, g: np.ndarray) -> np.ndarray:
        """ℂ_j ⋯ ℂ_{f−1} g (eq. 28)."""
        return g if j == self.levels.finest else self.apply_C(j, self.restrict(j + 1, g))

    def coarse_part(self, g: np.ndarray) -> tuple[np.ndarray, Convergence]:
        """Φ_0ᵀ v, where 𝔸_0 v = g_0 (eq. 20, 32 and 34)."""
        v, convergence = self._solve(0, self.restrict(0, g))
        return self.expand(0, v), convergence

    def detail(self, j: int, g: np.ndarray) -> tuple[np.ndarray, Convergence]:
        """Φ_{j+1}ᵀ W̃_jᵀ w, where 𝔹_j w = W̃_j g_{j+1} (eq. 20, 33 and 35)."""
        w, convergence = self._solve(j + 1, self._W[j] @ self.restrict(j + 1, g))
        return self.expand(j + 1, self.wavelets(j, w)), convergence

    def _part(self, k: int, g: np.ndarray) -> tuple[np.ndarray, Convergence]:
        return self.detail(k - 1, g) if k else self.coarse_part(g)

    def component(self, k: int, load: Load, carry: np.ndarray | None) -> Component:
        """The carry is the sum of the components so far (eq. 21)."""
        levels = self.levels
        if k == 0:
            # Krylov solves cannot tell a singular problem with a consistent source.
            Direct(self.A, self.options.scope("factor_")).prepare().close()
        s, convergence = self._part(k, load.source)
        if k == 0 and load.data is not None:
            # As in the flat method, the coarse part takes the whole response to the data.
            g = load.lifted(levels) - load.source
            s = s + sum(self._part(i, g)[0] for i in range(levels.finest + 1))
        total = s if carry is None else carry + s
        if k == levels.finest and (parts := self.system.parts(k)) is not None:
            # Refining each part inside every nested solve would multiply the cost at each level.
            exact = load.start()
            self.system.solve_directly(load.lifted(levels), exact, load.fixed(levels))
            outcome = compared(parts, total, exact)
            convergence += Convergence(error=outcome.error, warnings=outcome.warnings)
        return Component(levels.finest, s, None if k else load.data, convergence, total)
