"""Helpers for time-harmonic Maxwell problems on N1curl, as ordinary UFL and DOLFINx objects.

The time factor is exp(+jωt): a wave exp(−jβz) travels towards +z, and a lossy medium has a
permittivity with a negative imaginary part. Frequencies are in hertz and then lengths in metres;
a wavenumber ``k0`` is in radians per unit of the mesh. In 2D the unknown field lies in the plane.
"""

import sys as _sys

from dolfinx_oaw.maxwell._device.device import Device, Estimate
from dolfinx_oaw.maxwell._device.losses import Losses
from dolfinx_oaw.maxwell._device.resonances import Resonances
from dolfinx_oaw.maxwell._forms import absorbing, curl_curl, pec, wavenumber
from dolfinx_oaw.maxwell._materials import lossy, material
from dolfinx_oaw.maxwell._pml import pml
from dolfinx_oaw.maxwell._ports.analytic import Port, PortForms
from dolfinx_oaw.maxwell._ports.floquet import FloquetPort
from dolfinx_oaw.maxwell._ports.guide import Mode
from dolfinx_oaw.maxwell._ports.lumped import LumpedPort
from dolfinx_oaw.maxwell._ports.wave import WavePort
from dolfinx_oaw.maxwell._radiation.dipoles import dipole
from dolfinx_oaw.maxwell._radiation.far_field import FarField, far_field
from dolfinx_oaw.maxwell._sheets.impedance import sheet, skin_impedance

# Older pickles of a FarField, a LumpedPort or a WavePort name these modules.
for _old in ("_far_field", "_lumped", "_waves"):
    _sys.modules[f"{__name__}.{_old}"] = _sys.modules[__name__]

__all__ = [
    "Device",
    "Estimate",
    "FarField",
    "FloquetPort",
    "Losses",
    "LumpedPort",
    "Mode",
    "Port",
    "PortForms",
    "Resonances",
    "WavePort",
    "absorbing",
    "curl_curl",
    "dipole",
    "far_field",
    "lossy",
    "material",
    "pec",
    "pml",
    "sheet",
    "skin_impedance",
    "wavenumber",
]
