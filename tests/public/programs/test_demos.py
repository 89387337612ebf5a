"""The demos and the notebook, run as a user would."""

import base64
import io
import json
import re
import shutil
import sys

import matplotlib.image
import numpy as np
import pytest
import skrf

from dolfinx_oaw import maxwell

from helpers.mesh_files import save
from helpers.programs import ROOT, run

pytestmark = [pytest.mark.slow, pytest.mark.complex_only]


def run_demo(folder, name, *arguments, succeeds=True):
    """From a copy of its one file, so that it finds nothing else of the checkout."""
    copy = shutil.copy(ROOT / "demos" / f"demo_{name}.py", folder)
    return run(folder, sys.executable, copy, "--output", "out", *arguments, succeeds=succeeds)


def run_entry_point(folder, *arguments, succeeds=True):
    """As the container runs a demo."""
    (folder / "out").mkdir(exist_ok=True)
    entry = ROOT / "containers/entry-point.sh"
    return run(folder, entry, *arguments, succeeds=succeeds, PYTHON=sys.executable, RESULTS="out")


def numbers(text, label):
    found = [float(x) for x in re.findall(rf"{label}:? (\d[-+.e\d]*)", text)]
    assert found, text
    return np.array(found)


DIRECT = {"direct solve": 1e-7}


@pytest.mark.parametrize(
    ("command", "bounds", "picture"),
    [
        ("l_bend --levels 3", DIRECT | {"error": 5e-3}, "l_bend_moment"),
        ("u_bend --levels 3", DIRECT | {"error": 2e-2, "mode matching": 0.1}, "u_bend"),
        ("mpsi --levels 2 --side 3", DIRECT, "mpsi"),
        ("one_mesh --side 2.9 --size 0.025", DIRECT | {"from the sum": 0.5}, "one_mesh"),
        ("adaptive_bend --max-dofs 5000", {"error": 3e-3}, "adaptive_meshes"),
        ("three_schemes --levels 2", {"galerkin *": 0.2}, "three_schemes"),
        ("rough_diffusion --levels 4", {"coarse part": 0.1, "coarse FEM": 1}, "rough_diffusion"),
        ("sparse_basis --levels 3", {"adapted coarse part": 0.12}, "sparse_matrices"),
        ("reduced_heat --levels 4 --steps 10", {"of the reduced model": 0.05}, "reduced_heat"),
        ("iris --levels 2 --points 2", {r"12\.0 *": 0.7}, "iris"),
        ("coax --levels 2", {"true error": 0.02, "estimated error": 0.03}, "coax_mode"),
        ("microstrip_filter --size 1.2 --degree 1", {"Half power at": 3.5}, "filter_field"),
        ("patch_antenna --size 4", {"match at": 2.45, "Gain": 8, "efficiency": 1}, "patch_gain"),
        ("bands --levels 1 --points 1", {"pores: the long wave's permittivity is": 4.75}, "bands"),
        ("grating --levels 1 --points 3", {"miss 1 by": 1e-6}, "grating_field"),
    ],
    ids=lambda value: value.split()[0] if isinstance(value, str) else "",
)
def test_demos(tmp_path, command, bounds, picture):
    output = run_demo(tmp_path, *command.split())
    for label, bound in bounds.items():
        assert numbers(output, label).max() < bound
    assert matplotlib.image.imread(tmp_path / "out" / f"{picture}.png")[..., :3].std() > 0.1


def test_the_demo_of_a_users_file(tmp_path):
    path = save(tmp_path, dim=3, version=2.2, ScalingFactor=1e3)
    assert "unit='mm'" in run_demo(tmp_path, "gmsh_waveguide", path, succeeds=False)
    run_demo(tmp_path, "gmsh_waveguide", path, "--unit", "mm", "--degree", "2")
    beta = np.sqrt(maxwell.wavenumber(10e9) ** 2 - (np.pi / 22.86e-3) ** 2)
    S = skrf.Network(tmp_path / "out" / "my mesh.s2p").s[0]
    assert abs(S - np.exp(-0.05j * beta) * np.array([[0, 1], [1, 0]])).max() < 1e-2


def test_the_demo_of_a_users_file_takes_any_port(tmp_path):
    run_entry_point(tmp_path, "coax", "--levels", "1")
    options = "--unit mm --degree 2 --ports in:0 out=radial --frequencies 1e9 9e9 --points 41"
    run_entry_point(tmp_path, "gmsh_waveguide", "out/coax.msh", *options.split())
    network = skrf.Network(tmp_path / "out/coax.s2p")
    delay = np.exp(-0.012j * maxwell.wavenumber(1) * np.linspace(1e9, 9e9, 41))
    assert abs(network.s[:, 1, 0] - delay).max() < 1e-3


def test_the_notebook_runs_in_a_kernel_and_prints_no_warning(tmp_path):
    shutil.copy(ROOT / "demos/coaxial_line.ipynb", tmp_path / "coax.ipynb")
    jupyter = "from nbclient.cli import main; main()"
    run(tmp_path, sys.executable, "-c", jupyter, "--inplace", "coax.ipynb")
    cells = json.loads((tmp_path / "coax.ipynb").read_text())["cells"]
    outputs = [output for cell in cells for output in cell.get("outputs", ())]
    assert [each for each in outputs if each.get("name") == "stderr"] == []
    assert [each for each in outputs if "warn" in "".join(each.get("text", "")).lower()] == []

    results = [each for each in outputs if each["output_type"] == "execute_result"]
    tables = ["".join(each["data"]["text/plain"]) for each in results]
    assert [table.split()[0] for table in tables] == ["2", "Device", "Mode", "Estimate", "galerkin"]
    assert numbers(tables[3], r"S\d\d *").max() < 0.01
    assert abs(skrf.Network(tmp_path / "coax.s2p").s_mag[:, 0, 0].max() - 1.1 / 3.1) < 0.003

    # In both panels of the last picture, the middle third is the brighter.
    png = base64.b64decode(outputs[-1]["data"]["image/png"])
    shades = matplotlib.image.imread(io.BytesIO(png))[90:170, :, :3].sum(axis=2).mean(axis=0)
    for panel in np.split(shades, 2):
        before, bead, after = (part.mean() for part in np.array_split(panel[50:-50], 3))
        assert bead > 1.2 * max(before, after)


def test_an_unknown_demo_lists_the_others(tmp_path):
    assert "l_bend" in run_entry_point(tmp_path, "nope", succeeds=False)
