"""Helpers for time-harmonic Maxwell problems on N1curl, as ordinary UFL and DOLFINx objects.

The time factor is exp(+jωt): a wave exp(−jβz) travels towards +z, and a lossy medium has a
permittivity with a negative imaginary part. Frequencies are in hertz and then lengths in metres;
a wavenumber ``k0`` is in radians per unit of the mesh. In 2D the unknown field lies in the plane.
"""

from dolfinx_oaw.maxwell._device import Device
from dolfinx_oaw.maxwell._dipoles import dipole
from dolfinx_oaw.maxwell._forms import absorbing, curl_curl, pec, wavenumber
from dolfinx_oaw.maxwell._materials import lossy, material
from dolfinx_oaw.maxwell._ports import Port

__all__ = [
    "Device",
    "Port",
    "absorbing",
    "curl_curl",
    "dipole",
    "lossy",
    "material",
    "pec",
    "wavenumber",
]
