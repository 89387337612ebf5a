"""EMerge with PARDISO on a waveguide filter. Saves its mesh, and prints JSON for rf.py.

It needs nothing of this project, so it can run in an environment of its own.
"""

import json
import sys
import time

import emerge as em
import gmsh
import numpy as np


def run(path: str, size: float, count: int, band: list, guide: list, irises: list) -> dict:
    """The guide runs along y. Each iris is its position, thickness and the width of its window."""
    model = em.Simulation("filter", loglevel="ERROR")
    width, length, height = guide
    air = em.geo.Box(width, length, height)
    for y, thickness, window in irises:
        fin = (width - window) / 2
        for x in (0, width - fin):
            air = em.geo.subtract(air, em.geo.Box(fin, thickness, height, (x, y, 0)))
    model.commit_geometry()
    model.mw.set_frequency_range(*band, 2)
    model.mesher.set_domain_size(air, size)
    model.generate_mesh()
    gmsh.write(path)
    for number, side in enumerate(("-y", "+y"), 1):
        model.mw.bc.RectangularWaveguide(air.face(side), number)
    model.set_solver(em.EMSolver.PARDISO)
    model.mw.run_sweep()  # compiles
    model.reset(data=True)
    model.mw.set_frequency_range(*band, count)
    start = time.perf_counter()
    data = model.mw.run_sweep()
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "s": np.abs(data.scalar.grid.Smat).tolist()}


if __name__ == "__main__":
    print(json.dumps(run(**json.loads(sys.argv[1]))))
