"""The adapted basis itself, as sparse matrices."""
