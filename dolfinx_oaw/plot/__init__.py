"""Pictures with PyVista (the ``plot`` extra).

Every function is collective, and takes ``path``, an image file to save. With no path it opens a
window, if there is a display; it never waits for one that cannot open. Each rank cuts out its own
visible surface, and rank 0 draws them.
"""

from dolfinx_oaw.plot._figures import components, field, indicators, levels, panels
from dolfinx_oaw.plot._modes import bands, modes
from dolfinx_oaw.plot._radiation import far_field

__all__ = ["bands", "components", "far_field", "field", "indicators", "levels", "modes", "panels"]
