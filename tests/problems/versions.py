"""What tests and benchmarks read differently in DOLFINx 0.10 and 0.11."""

import dolfinx

IS_0_10 = dolfinx.__version__.startswith("0.10.")


def cell_nodes(domain):
    return domain.geometry.dofmap if IS_0_10 else domain.geometry.dofmaps[0]


def coordinate_degree(domain):
    return (domain.geometry.cmap if IS_0_10 else domain.geometry.cmaps[0]).degree
