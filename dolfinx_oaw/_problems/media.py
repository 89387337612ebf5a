"""The media of integrals in which nothing varies within a cell but the arguments and their curls.

A medium is the matrix that pairs the components of a field and its curl with a test function's.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import extract_coefficients
from ufl.algorithms.comparison_checker import do_comparison_check
from ufl.checks import is_cellwise_constant
from ufl.classes import GeometricQuantity, Label, MultiIndex, Variable
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from dolfinx_oaw._base.mpi import shared_errors
from dolfinx_oaw._hierarchy.level import Level
from dolfinx_oaw._linalg.halo import IS_COMPLEX


class _Unsuitable(Exception):
    """An integrand varies within a cell by more than its arguments and their curls."""


class Freeze(MultiFunction):
    """Puts two vectors of variables in the place of the arguments and their curls."""

    expr = MultiFunction.reuse_if_untouched

    def __init__(self, level: Level) -> None:
        super().__init__()
        self._dim, zeros = level.dimension, np.zeros(3 * level.dimension - 3, PETSc.ScalarType)
        # A label's number is part of the name under which the compiled code is found again.
        self.variables = [Variable(fem.Constant(level.mesh, zeros), Label(k)) for k in range(2)]

    def integrand(self, integral: ufl.Integral) -> Any:
        """That of an integral, or ``None`` if its medium is not constant."""
        try:
            return map_expr_dag(self, integral.integrand())
        except _Unsuitable:
            return None

    def _parts(self, argument: ufl.Argument, first: int, count: int) -> Any:
        parts = [self.variables[argument.number()][first + k] for k in range(count)]
        return ufl.as_vector(parts) if count > 1 else parts[0]

    def argument(self, node: Any) -> Any:
        return self._parts(node, 0, self._dim)

    def curl(self, node: Any) -> Any:
        if not isinstance(node.ufl_operands[0], ufl.Argument):
            raise _Unsuitable
        return self._parts(node.ufl_operands[0], self._dim, 2 * self._dim - 3)

    def derivative(self, node: Any) -> Any:
        raise _Unsuitable

    def variable(self, _: Any, expression: Any, label: Any) -> Any:
        return expression

    def terminal(self, node: Any) -> Any:
        if isinstance(node, MultiIndex | Label):
            return node
        is_sampled = isinstance(node, ufl.Coefficient) and node.ufl_element().is_quadrature
        if is_sampled or isinstance(node, GeometricQuantity) or not is_cellwise_constant(node):
            raise _Unsuitable
        return node


def _multiplicity(subdomain: object, tags: Any, count: int) -> np.ndarray:
    """How often a measure takes each owned cell."""
    if isinstance(subdomain, str):
        return np.ones(count, np.int8)
    wanted, cells = subdomain if isinstance(subdomain, tuple) else (subdomain,), [np.empty(0, int)]
    if isinstance(tags, list):
        cells += [np.asarray(some, int) for tag, some in tags if tag in wanted]
    elif tags is not None:
        cells += [tags.find(tag) for tag in wanted]
    return np.bincount(np.concatenate(cells), minlength=count)[:count].astype(np.int8)


class Media:
    """The sum of some frozen integrands, which DOLFINx evaluates once for each run of like cells.

    Args:
        level: The space.
        freeze: What has frozen them.
        integrands: Each with its subdomain.
        tags: The form's ``subdomain_data`` for cells.
        jit_options: Options for the C compiler.
    """

    def __init__(
        self,
        level: Level,
        freeze: Freeze,
        integrands: list[tuple[Any, object]],
        tags: object,
        jit_options: dict | None,
    ) -> None:
        self._mesh, self._count = level.mesh, len(level.dofs.cells)
        sums: dict[object, Any] = {}
        for integrand, subdomain in integrands:
            sums[subdomain] = sums.get(subdomain, 0) + integrand
        self._shares = [_multiplicity(subdomain, tags, self._count) for subdomain in sums]
        checked = [do_comparison_check(each) if IS_COMPLEX else each for each in sums.values()]
        test, trial = freeze.variables
        # FFCx refuses constants in an expression that is left with no mesh. This term is 0.
        checked[0] += (
            ufl.SpatialCoordinate(level.mesh)[0] * test.expression()[0] * test[0] * trial[0]
        )
        media = ufl.diff(ufl.diff(ufl.as_vector(checked), test), trial)
        self._coefficients = extract_coefficients(media)
        with shared_errors(level.comm):
            self._expression = fem.Expression(
                media,
                np.full((1, level.dimension), 0.25),
                level.comm,
                jit_options=jit_options,
                dtype=PETSc.ScalarType,
            )

    def __call__(self) -> tuple[np.ndarray, np.ndarray]:
        """For the present coefficients: the first cell of each run, and its medium."""
        is_first, keys = np.zeros(self._count, bool), [each[:, None, None] for each in self._shares]
        is_first[:1] = True
        for coefficient in self._coefficients:
            dofmap = coefficient.function_space.dofmap
            keys.append(coefficient.x.array.reshape(-1, dofmap.bs)[dofmap.list[: self._count]])
        for key in keys:
            is_first[1:] |= (key[1:] != key[:-1]).any(axis=(1, 2))
        firsts = np.flatnonzero(is_first).astype(np.int32)
        values = self._expression.eval(self._mesh, firsts)[:, 0]
        media = np.zeros((len(firsts), *values.shape[2:]), values.dtype)
        with np.errstate(all="ignore"):
            for k, shares in enumerate(self._shares):
                # Outside its subdomain, an integrand may divide by zero.
                inside = np.flatnonzero(shares[firsts])
                media[inside] += shares[firsts[inside], None, None] * values[inside, k]
        return firsts, media
