"""Operator-adapted wavelet decomposition for DOLFINx."""

from mpi4py import MPI  # noqa: F401
