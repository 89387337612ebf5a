"""Forms in, components out: the public problem, its solution and its operators."""
