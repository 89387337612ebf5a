"""The three decompositions of a linear system."""
