"""Linear solvers. Matrices in, no forms."""
