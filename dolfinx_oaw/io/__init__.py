"""Mesh files in; ParaView and Touchstone files out. A failed write keeps the old file."""

from dolfinx_oaw.io._meshes import read_hierarchy, read_mesh
from dolfinx_oaw.io._results import write_touchstone, write_vtu

__all__ = ["read_hierarchy", "read_mesh", "write_touchstone", "write_vtu"]
