"""The environment and MPI, which everything else stands on."""
