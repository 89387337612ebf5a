"""What the schemes share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from dolfinx_oaw._assembly.load import Load
from dolfinx_oaw._base.messages import warn
from dolfinx_oaw._linalg.least_squares import Implicit
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._multigrid.system import System
from dolfinx_oaw._solvers.direct import Direct
from dolfinx_oaw._solvers.monitor import Limits
from dolfinx_oaw._solvers.options import Options
from dolfinx_oaw._solvers.plans import Plan
from dolfinx_oaw._solvers.stopping import LinearMap
from dolfinx_oaw._solvers.supervisor import Convergence, Supervisor
from dolfinx_oaw._spaces.levels import Levels

# A solve's error may be ten times its tolerance, and must be a small part of the user's.
_MARGIN, _LOOSEST = 100.0, 1e-3
# Below this condition, round-off leaves no error near the default tolerance.
_ILL_CONDITIONED = 1e7
# A partial sum that lacks this share of the solution is no approximation of it.
_LACKING = 0.5


@dataclass(frozen=True)
class Component:
    """The coarse part or one detail."""

    level: int
    """The coarsest level whose space holds it."""
    values: np.ndarray
    """Its free dofs on that level."""
    lift: np.ndarray | None
    """With Dirichlet data, what adds to them, on all owned dofs."""
    convergence: Convergence
    carry: np.ndarray | None = None
    """What the scheme needs for the next component."""
    coefficients: np.ndarray | None = None
    """Those in its basis or its wavelets, if the scheme has solved for them."""
    dropping: float | None = None
    """In a sparse basis, its distance from the exact component, over the sum so far, in L²."""
    lacking: float = 0.0
    """And the share of the solution that the later details hold."""


def warn_if_lacking(share: float, what: str) -> None:
    """Say so if the details that are left out hold much of the solution. Not collective."""
    if share > _LACKING:
        warn(
            f"{what} is about {share:.0%} from the full solution, much of which lies in finer "
            "details: the source is too narrow for the coarsest level, or lies in a weak medium "
            "between its dofs. Use the details too, or a finer coarsest mesh."
        )


class _ReducedPlan(Plan):
    """A factorisation for many sources. Each takes one substitution, unless round-off may tell."""

    def __init__(self, direct: Direct) -> None:
        super().__init__("reduced model", direct.prepare, direct.is_exact)
        self._direct = direct

    def is_ill_conditioned(self) -> bool:
        return self._direct.condition > _ILL_CONDITIONED


class Scheme(ABC):
    """A decomposition for one matrix. Vectors hold free dofs; all methods are collective.

    Formulas are written for real transfers. Those of a Bloch wave are conjugated where they test.
    """

    name: ClassVar[str]

    def __init__(self, levels: Levels, A: Matrix, options: Options) -> None:
        self.levels = levels
        self.A = A
        self.options = options
        self.system = System(levels, A, options)
        self._transposed: Scheme | None = None

    def transposed(self) -> "Scheme":
        """The scheme of Aᵀ, whose trial functions are this one's test functions."""
        levels = self.levels
        if self.A.is_symmetric and not levels.has_phases:
            return self
        if self._transposed is None:
            levels = levels.at(levels.bloch.reversed()) if levels.bloch else levels
            self._transposed = type(self)(levels, self.A.transposed(), self.options)
        return self._transposed

    @abstractmethod
    def component(self, k: int, load: Load, carry: np.ndarray | None) -> Component:
        """The coarse part (k = 0) or detail k − 1, given the carry of the one before."""

    @abstractmethod
    def expand(self, j: int, x: np.ndarray) -> np.ndarray:
        """Φ_jᵀ x: a combination of level j's basis, on the finest level."""

    @abstractmethod
    def restrict(self, j: int, g: np.ndarray) -> np.ndarray:
        """Φ_j g: the right-hand side of level j."""

    @abstractmethod
    def apply_A(self, j: int, x: np.ndarray) -> np.ndarray:
        """𝔸_j x."""

    @abstractmethod
    def apply_C(self, j: int, z: np.ndarray) -> np.ndarray:
        """ℂ_j z."""

    @abstractmethod
    def refine(self, j: int, x: np.ndarray) -> np.ndarray:
        """Level j's basis combined in level j + 1's: ℂ_jᵀ x, if A is symmetric (eq. 18)."""

    def remainder(
        self, load: Load, partial: np.ndarray, carry: np.ndarray | None, tolerance: float
    ) -> np.ndarray:
        """u − a partial sum, on the free dofs, to well within a tolerance.

        A small detail does not show that the rest is small: a thin layer that only the finest level
        resolves leaves no trace on the others. So this takes a rough solve there.
        """
        levels, limits, u = self.levels, Limits.of(self.options), partial.copy()
        limits = replace(limits, rtol=max(limits.rtol, min(tolerance / _MARGIN, _LOOSEST)))
        monitor, g = self.system.supervisor(levels.finest).begin(limits), load.lifted(levels)
        self.system.solve(levels.finest, g, u, data=load.fixed(levels), monitor=monitor)
        return u - partial

    def refinement_matrix(self, j: int) -> Matrix:
        """C̃_j = Pᵀ: level j's plain basis in that of level j + 1 (eq. 15 and 25)."""
        return self.levels.restriction(j)

    def kernel_matrix(self, j: int) -> Matrix | Implicit:
        """W̃_j, with C̃_j W̃_jᵀ = 0 (eq. 16)."""
        return self.levels.kernel(j, of_interpolation=False)

    def wavelets(self, j: int, w: np.ndarray) -> np.ndarray:
        """W̃_jᵀ w: a combination of level j's wavelets in the basis of level j + 1 (eq. 19)."""
        return self.kernel_matrix(j).apply_transpose(w)

    def apply_B(self, j: int, w: np.ndarray) -> np.ndarray:
        """𝔹_j w = W̃_j 𝔸_{j+1} W̃_jᵀ w (eq. 31)."""
        W, image = self.kernel_matrix(j), self.apply_A(j + 1, self.wavelets(j, w))
        return W.apply(image.conj()).conj() if self.levels.has_phases else W.apply(image)

    def assembled_A(self, j: int) -> Matrix | None:
        """𝔸_j, if it is sparse."""
        return self.A if j == self.levels.finest else None

    def assembled_B(self, j: int) -> Matrix | None:
        """𝔹_j, likewise."""
        return None

    def assembled_C(self, j: int) -> Matrix | None:
        """ℂ_j, likewise."""
        return None

    def create_reduced_solver(self, A: Matrix) -> Supervisor:
        """The direct solver of an assembled 𝔸₀."""
        options = self.options.scope("reduced_")
        plan = _ReducedPlan(Direct(A, options.scope("factor_")))
        return Supervisor(LinearMap.of(A, parts=self.system.parts(0)), plan, options)

    def energy(self, component: Component, load: Load) -> complex:
        """sᵀ A s, which adds up over the components of a symmetric problem (eq. 12–14).

        For a Bloch wave it is sᴴ A s, which adds up if there is no loss.
        """
        A, s, j = self.fem_matrix(component.level), component.values, component.level
        if load.full_matrix is not None:
            A, s = load.full_matrix, self.levels.constraints[j].extend(s)
            s = self.levels.full_prolong(j, s if component.lift is None else s + component.lift)
        return self.levels.comm.allreduce((s.conj() if self.levels.has_phases else s) @ A.apply(s))

    def fem_matrix(self, j: int) -> Matrix:
        """The plain FEM matrix of a level that components live on."""
        return self.A
