"""Multigrid for a KSP of the user's."""
