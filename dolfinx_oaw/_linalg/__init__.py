"""Distributed sparse matrices with compiled kernels, and their bridge to PETSc."""
