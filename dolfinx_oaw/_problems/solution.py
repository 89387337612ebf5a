"""The components of a solution."""

import time
import weakref
from dataclasses import dataclass

import basix.ufl
import numpy as np
from dolfinx import fem, la

from dolfinx_oaw._assembly.load import Load
from dolfinx_oaw._base import blas, progress
from dolfinx_oaw._base.arguments import check_level
from dolfinx_oaw._base.mpi import on_any_rank
from dolfinx_oaw._base.sharing import shared_space, zero_function
from dolfinx_oaw._meshes.entities import num_owned_cells
from dolfinx_oaw._problems.coefficients import Coefficients, Known
from dolfinx_oaw._spaces.levels import Levels
from dolfinx_oaw._spaces.norms import norm, squared_norms
from dolfinx_oaw._wavelets.scheme import Component, Scheme, warn_if_lacking


@dataclass(frozen=True)
class LevelReport:
    """One row of a solution's table: level 0 is the coarse part, level j + 1 is detail j.

    Attributes:
        dofs: The size of the level's space, constrained dofs included.
        iterations: Krylov iterations of the solves that the component needed.
        residual: Their largest true relative residual.
        norm: The component's L² norm.
        energy: sᵀ A s, with no conjugation; but sᴴ A s for a Bloch wave.
        seconds: The time it took, with the set-up of its solvers.
        error: The solvers' estimate of their own relative error; not the discretisation's.
        notes: What was out of the ordinary, such as a direct solve that has moved.
        dropping: With ``method="sparse"``, an estimate of the component's distance from the exact
            scheme's, as a share of the sum up to it, in L².
    """

    dofs: int
    iterations: int
    residual: float
    norm: float
    energy: complex
    seconds: float
    error: float = 0.0
    notes: tuple[str, ...] = ()
    dropping: float | None = None


class _Pending:
    """What the details need that are still to come.

    The scheme's factorisations have communicators, of which MPI has few. So it is left to the
    problem, and made again only if a detail is asked for after the problem has dropped it.
    """

    def __init__(self, scheme: Scheme, load: Load) -> None:
        self.load = load
        self.carry: np.ndarray | None = None
        self._type, self._arguments = type(scheme), (scheme.levels, scheme.A, scheme.options)
        self._borrowed = weakref.ref(scheme)
        self._own: Scheme | None = None

    def scheme(self) -> Scheme:
        """Collective."""
        scheme = self._own or self._borrowed()
        if on_any_rank(self._arguments[0].comm, scheme is None) or scheme is None:
            scheme = self._own = self._type(*self._arguments)
        return scheme

    def rough_sum(self, partial: fem.Function, tolerance: float) -> fem.Function:
        """The full sum, to well within a tolerance. Collective."""
        scheme = self.scheme()
        levels, free = scheme.levels, scheme.levels.free[-1]
        x = partial.x.array[: len(free)][free]
        with progress.shown(levels.comm):
            x += scheme.remainder(self.load, x, self.carry, tolerance)
        return levels.create_function(levels.finest, x, lift=self.load.data)


def _on_level(levels: Levels, component: Component, target: int, name: str) -> fem.Function:
    j, lift = component.level, component.lift
    lift = None if lift is None else levels.full_prolong(j, lift, target)
    return levels.create_function(target, component.values, name, lift, source=j)


class MultiscaleSolution:
    """What ``MultiscaleProblem.solve`` returns. Printing it shows a table of its levels.

    Attributes:
        coarse: The coarse part, on the finest space.
        details: The details computed so far, on the finest space.
        u: The sum of them all.
        levels: A report on the coarse part and on each detail.
        coefficients: For each of those, a PETSc vector: the coarse part in its basis, and a detail
            in its wavelets, as ``Operators.basis_function`` and ``wavelet`` take them. Reading one
            is collective.
    """

    def __init__(
        self,
        scheme: Scheme,
        load: Load,
        u: fem.Function | None,
        num_levels: int,
        tolerance: float | None,
        notes: tuple[str, ...] = (),
    ) -> None:
        self._finest = scheme.levels.on_mesh(-1)
        self._names = [level.name for level in scheme.levels]
        self._name, self._notes = scheme.name, notes
        self._pending: _Pending | None = _Pending(scheme, load)
        self._sum = zero_function(self._finest.space, "u")
        self.u = self._sum if u is None else u
        self.details: list[fem.Function] = []
        self.levels: list[LevelReport] = []
        self._components: list[Known] = []
        self.coefficients = Coefficients(scheme, self._components)
        self._lacking = 0.0
        self.coarse = self._add_component("coarse")
        self._add_details(num_levels - 1, tolerance)
        warn_if_lacking(self._lacking, "This partial sum")

    @property
    def x(self) -> la.Vector:
        """The dofs of ``u``, as on the function that ``LinearProblem.solve`` returns."""
        return self.u.x

    def add_detail(self) -> fem.Function:
        """Compute the next detail, add it to ``u`` and return it. Collective.

        It belongs to the coefficients as they were at ``solve``. No other component changes.
        """
        self._add_details(1, None)
        return self.details[-1]

    def _add_details(self, count: int, tolerance: float | None) -> None:
        """A function of the user's gets the whole sum, and only if all has gone well."""
        whole = None
        for _ in range(count):
            if tolerance is not None and self._pending and last_is_below(self, tolerance):
                if whole is None:
                    whole = self._pending.rough_sum(self._sum, tolerance)
                remainder = norm(self._finest, whole.x.array - self._sum.x.array)
                if remainder <= tolerance * norm(self._finest, self._sum.x.array):
                    break
            self.details.append(self._add_component(f"detail_{len(self.details)}"))
        if self.u is not self._sum:
            self.u.x.array[:] = self._sum.x.array

    @blas.held()
    def _add_component(self, name: str) -> fem.Function:
        if self._pending is None:
            raise ValueError(
                f"All {len(self.levels)} levels are computed. For another detail, refine the "
                "hierarchy and create a problem on its new finest mesh."
            )
        start, scheme, load = time.perf_counter(), self._pending.scheme(), self._pending.load
        levels, k = scheme.levels, len(self.levels)
        with progress.shown(levels.comm):
            component = scheme.component(k, load, self._pending.carry)
        energy = complex(scheme.energy(component, load))
        # The norm is cheapest on the coarsest mesh that holds the component.
        holder = max(component.level, levels.floor) if levels.has_one_shape else levels.finest
        function = _on_level(levels, component, holder, name)
        size = norm(levels.on_mesh(holder), function.x.array)
        if holder < levels.finest:
            function = _on_level(levels, component, levels.finest, name)

        self._sum.x.array[:] += function.x.array
        self._pending.carry, self._lacking = component.carry, component.lacking
        if k == levels.finest:
            self._pending = None
        result, seconds = component.convergence, time.perf_counter() - start
        result.warn_if_inaccurate()
        dofs, notes = levels[k].partition.total, self._notes + result.notes
        figures = dofs, result.iterations, result.residual, size, energy, seconds, result.error
        self.levels.append(LevelReport(*figures, notes, component.dropping))
        self._components.append((function, component.coefficients))
        return function

    def indicators(self, j: int = -1) -> fem.Function:
        """The L² norm of detail j on each cell of the finest mesh, as a DG0 function. Collective.

        In the galerkin scheme this estimates where level j is in error.
        """
        if not self.details:
            raise ValueError("There is no detail yet. Solve on two or more levels.")
        detail, V = self.details[check_level(j, len(self.details))], self.u.function_space
        element = basix.ufl.element("DG", V.mesh.basix_cell(), 0)
        result = zero_function(shared_space(V.mesh, element), "indicators")
        cells = result.function_space.dofmap.list[: num_owned_cells(V.mesh), 0]
        result.x.array[cells] = np.sqrt(squared_norms(self._finest, detail.x.array))
        result.x.scatter_forward()
        return result

    def __str__(self) -> str:
        """The table of levels. Not collective."""
        total = sum(abs(level.energy) for level in self.levels) or 1.0
        is_sparse = self.levels[0].dropping is not None
        lines = [
            f"{self._name} scheme{' in a sparse basis' * is_sparse}, "
            f"{len(self.levels)} of {len(self._names)} levels",
            "component         dofs  iterations  residual    L2 norm  energy share  time (s)"
            f"{'  dropping' * is_sparse}  level",
        ]
        for k, level in enumerate(self.levels):
            dropping = f"{level.dropping:10.2%}" if is_sparse else ""
            lines.append(
                f"{f'detail {k - 1}' if k else 'coarse':10} {level.dofs:11,} {level.iterations:11} "
                f"{level.residual:9.1e} {level.norm:10.3e} {abs(level.energy) / total:13.3%} "
                f"{level.seconds:9.3f}{dropping}  {self._names[k]}"
            )
        if self._lacking:
            lines.append(f"The details to come hold about {self._lacking:.1%} of the solution.")
        lines += dict.fromkeys(note for level in self.levels for note in level.notes)
        return "\n".join(lines)

    __repr__ = __str__


def last_is_below(solution: MultiscaleSolution, tolerance: float) -> bool:
    """Whether the last detail is at most this share of the sum, in L². Collective."""
    if not solution.details:
        return False
    return solution.levels[-1].norm <= tolerance * norm(solution._finest, solution._sum.x.array)
