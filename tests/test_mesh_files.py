"""gmsh files as people save them."""

import re

import geometries
import gmsh
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM

from dolfinx_oaw import io

pytestmark = pytest.mark.parallel


def save(folder, change=None, edit=None, version=4.1, dim=2, **options):
    """Write the L bend, or the 3D guide, after a change to the model and an edit of the bytes."""
    path = folder / "my mesh.msh"
    if COMM.rank == 0:
        gmsh.initialize(readConfigFiles=False)
        gmsh.option.setNumber("General.Terminal", 0)
        geometries.build_bend("L", 0.7) if dim == 2 else geometries.build_guide(8e-3)
        for key, value in ({"MshFileVersion": version} | options).items():
            gmsh.option.setNumber(f"Mesh.{key}", value)
        gmsh.model.mesh.generate(dim)
        if change:
            change()
        gmsh.write(str(path))
        gmsh.finalize()
        if edit:
            path.write_bytes(edit(path.read_bytes()))
    COMM.barrier()
    return path


def measures(hierarchy, groups=("port1", "port2", "wall")):
    """The volume, and the size of each group of facets, on the finest mesh."""
    domain, one = hierarchy.meshes[-1], []
    ds = ufl.Measure("ds", domain, subdomain_data=hierarchy.facet_tags[-1])
    for measure in (ufl.dx(domain), *(ds(hierarchy.facet_group(g)) for g in groups)):
        one.append(COMM.allreduce(fem.assemble_scalar(fem.form(1 * measure))).real)
    return one


def leave_gaps():
    tags = gmsh.model.mesh.getNodes()[0]
    gmsh.model.mesh.renumberNodes(tags, 1000 - 7 * tags)


def transform(matrix):
    return lambda: gmsh.model.mesh.affineTransform(np.ravel(matrix))


def ungroup(dim):
    return lambda: gmsh.model.removePhysicalGroups(gmsh.model.getPhysicalGroups(dim))


VARIANTS = {
    "clean": {},
    "binary": {"Binary": 1},
    "second order": {"ElementOrder": 2},
    "crlf": {"edit": lambda b: b.replace(b"\n", b"\r\n")},
    "bom": {"edit": lambda b: b"\xef\xbb\xbf" + b},
    "utf-16": {"edit": lambda b: b.decode().encode("utf-16")},
    "blank lines": {"edit": lambda b: b"\n" + b.replace(b"\n", b" \n\n").rstrip()},
    "letter case": {"edit": lambda b: b.replace(b'"port1"', b'"PORT1 "')},
    "gaps": {"change": leave_gaps},
    "lifted": {"change": transform([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 5]])},
    "upright": {"change": transform([[1, 0, 0, 0], [0, 0, 1, 2], [0, 1, 0, 0]])},
    "tilted": {"change": transform([[1, 0, 0, 0], [0, 0.8, 0, 0], [0, 0.6, 0, 0]])},
}


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_give_the_same_mesh(folder, variant, version):
    hierarchy = io.read_hierarchy(save(folder, version=version, **VARIANTS[variant]), 2)
    assert hierarchy.meshes[0].geometry.dim == 2
    assert measures(hierarchy) == pytest.approx([5, 1, 1, 10])
    assert hierarchy.cell_group("guide") == hierarchy.facet_group("port1") == 1


@pytest.mark.parametrize(
    "options", [{"version": 2.2, "Binary": 1, "ElementOrder": 2}, {"ScalingFactor": 1e3}], ids=str
)
def test_a_3d_guide_in_metres_or_millimetres(folder, options):
    unit = "mm" if "ScalingFactor" in options else "m"
    a, b = geometries.WR90
    hierarchy = io.read_hierarchy(save(folder, dim=3, **options), 2, unit=unit)
    assert measures(hierarchy) == pytest.approx([a * b * 0.05, a * b, a * b, 0.1 * (a + b)])


def test_names_with_spaces_and_in_two_dimensions(folder):
    path = save(folder, edit=lambda b: re.sub(b'"(port1|guide)"', '"Eingang für 1"'.encode(), b))
    hierarchy = io.read_hierarchy(path, 1)
    assert hierarchy.facet_group("eingang  FÜR 1") == hierarchy.cell_group("Eingang für 1") == 1


def test_format_2_with_one_geometrical_entity(folder):
    """Other programs give every element the same elementary tag."""
    path = save(
        folder, version=2.2, edit=lambda b: re.sub(rb"(?m)^(\d+ [12] 2 \d+) \d+ ", rb"\1 0 ", b)
    )
    assert measures(io.read_hierarchy(path, 1)) == pytest.approx([5, 1, 1, 10])


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_no_groups_at_all(folder, version):
    hierarchy = io.read_hierarchy(save(folder, ungroup(-1), version=version), 2)
    assert measures(hierarchy, []) == pytest.approx([5])
    with pytest.raises(ValueError, match="no facet groups"):
        hierarchy.facet_group("port1")


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("dim", [2, 3])
def test_no_group_on_the_cells(folder, dim, version):
    with pytest.raises(ValueError, match="add a Physical Surface"):
        io.read_mesh(save(folder, ungroup(dim), version=version, dim=dim))


def test_no_group_on_the_cells_but_all_saved(folder):
    hierarchy = io.read_hierarchy(save(folder, ungroup(2), SaveAll=1), 2)
    assert measures(hierarchy) == pytest.approx([5, 1, 1, 10])


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("dim", [1, 2])
def test_an_element_in_two_groups(folder, dim, version):
    def add_group():
        gmsh.model.addPhysicalGroup(dim, [tag for _, tag in gmsh.model.getEntities(dim)], 9, "all")

    path = save(folder, add_group, version=version)
    with pytest.raises(ValueError, match="two groups.*'all'"):
        io.read_mesh(path)
    assert measures(io.read_hierarchy(path, 1, ignore=["all"])) == pytest.approx([5, 1, 1, 10])


@pytest.mark.parametrize(
    "options", [{}, {"Binary": 1}, {"version": 2.2}, {"version": 2.2, "Binary": 1}], ids=str
)
def test_a_file_cut_anywhere(folder, options):
    whole = save(folder, **options).read_bytes()
    for size in [*range(0, len(whole) - 3, 97), len(whole) - 3]:
        if COMM.rank == 0:
            (folder / "cut.msh").write_bytes(whole[:size])
        with pytest.raises(ValueError, match="truncated" if size else "not a gmsh mesh"):
            io.read_mesh(folder / "cut.msh")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"RecombineAll": 1}, "Quadrilateral"),
        ({"edit": lambda _: b"Point(1) = {0, 0, 0};\n"}, "not a gmsh mesh"),
        ({"version": 2.2, "edit": lambda b: re.sub(rb"(?m)^7 \S+ \S+ 0\n", b"", b)}, "damaged"),
        ({"Binary": 1, "edit": lambda b: b.replace(b"\n", b"\r\n")}, "line ends"),
    ],
)
def test_unusable_files(folder, options, cause):
    with pytest.raises(ValueError, match=cause):
        io.read_mesh(save(folder, **options))


def test_bad_arguments(folder):
    with pytest.raises(FileNotFoundError, match="Cannot read the mesh file"):
        io.read_mesh(folder / "absent.msh")
    with pytest.raises(ValueError, match="Unknown unit"):
        io.read_mesh(save(folder), unit="furlong")


def test_the_users_gmsh_session_survives(folder):
    path = save(folder, version=2.2)
    gmsh.initialize()
    try:
        gmsh.model.add("mine")
        gmsh.model.geo.addPoint(0, 0, 0)
        gmsh.model.geo.synchronize()
        io.read_mesh(path)
        assert (gmsh.model.getCurrent(), gmsh.model.getEntities()) == ("mine", [(0, 1)])
        assert gmsh.option.getNumber("Mesh.SwitchElementTags") == 0
    finally:
        gmsh.finalize()
