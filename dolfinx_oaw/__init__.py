"""Operator-adapted wavelet decomposition and Maxwell multigrid for DOLFINx."""

from dolfinx_oaw._base.environment import load_dolfinx as _load_dolfinx

_load_dolfinx()

from dolfinx_oaw._eigenmodes.search import ModeReport
from dolfinx_oaw._ksp.linear_problem import LinearProblem
from dolfinx_oaw._ksp.preconditioner import use_multigrid
from dolfinx_oaw._meshes.hierarchy import MeshHierarchy
from dolfinx_oaw._meshes.periodic import Periodic
from dolfinx_oaw._problems.adaptivity import solve_adaptively
from dolfinx_oaw._problems.eigenproblem import Modes, MultiscaleEigenproblem
from dolfinx_oaw._problems.problem import MultiscaleProblem
from dolfinx_oaw._problems.solution import LevelReport, MultiscaleSolution
from dolfinx_oaw._problems.spaces import SpaceHierarchy
from dolfinx_oaw._wavelets.operators import Operators
from dolfinx_oaw._wavelets.reduced import ReducedModel

__version__ = "0.1.0"

__all__ = [
    "LevelReport",
    "LinearProblem",
    "MeshHierarchy",
    "ModeReport",
    "Modes",
    "MultiscaleEigenproblem",
    "MultiscaleProblem",
    "MultiscaleSolution",
    "Operators",
    "Periodic",
    "ReducedModel",
    "SpaceHierarchy",
    "solve_adaptively",
    "use_multigrid",
]
