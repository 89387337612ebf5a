"""Mesh files as people save them."""

import json
import re
import subprocess
import sys
from functools import partial
from itertools import product

import gmsh
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.io import XDMFFile

import dolfinx_oaw as oaw
from dolfinx_oaw import io

from helpers.mesh_files import save
from helpers.settings import COMM
from problems import geometries
from problems.versions import coordinate_degree

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]


def size(measure):
    return COMM.allreduce(fem.assemble_scalar(fem.form(1 * measure))).real


def measures(hierarchy, groups=("port1", "port2", "wall")):
    """The volume, and the size of each group of facets, on the finest mesh."""
    domain = hierarchy.meshes[-1]
    ds = ufl.Measure("ds", domain, subdomain_data=hierarchy.facet_tags[-1])
    return [size(ufl.dx(domain)), *(size(ds(hierarchy.facet_group(g))) for g in groups)]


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
    "third order": {"ElementOrder": 3},
    "trailing text": {"edit": lambda b: b + b"Saved by a script, for $5.\n\xe9"},
    "parametric": {"SaveParametric": 1},
    "parametric and binary": {"SaveParametric": 1, "Binary": 1},
    "partitioned": {"change": lambda: gmsh.model.mesh.partition(3)},
    "partitioned and binary": {"change": lambda: gmsh.model.mesh.partition(3), "Binary": 1},
    "with ghosts": {"change": lambda: gmsh.model.mesh.partition(3), "PartitionCreateGhostCells": 1},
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
    hierarchy = io.read_hierarchy(path, 2)
    assert measures(hierarchy) == pytest.approx([5, 1, 1, 10])
    if dim == 1:
        assert measures(hierarchy, ["all", 9]) == pytest.approx([5, 12, 12])
        assert hierarchy.facet_group("port2") == 2
    else:
        assert (
            hierarchy.cell_group("all") == hierarchy.cell_group(9) == hierarchy.cell_group("guide")
        )
    with pytest.raises(ValueError, match="Unknown"):
        io.read_hierarchy(path, 1, ignore=["all"]).facet_group("all")


def test_ignoring_a_number_that_two_dimensions_have(folder):
    path = save(folder)
    with pytest.raises(ValueError, match=r"Ambiguous.*\(1, 1\) or \(2, 1\)"):
        io.read_mesh(path, ignore=[1])
    assert io.read_hierarchy(path, 1, ignore=[(1, 1)]).cell_group("guide") == 1
    path = save(folder, lambda: gmsh.model.addPhysicalGroup(2, [1], 2))
    assert measures(io.read_hierarchy(path, 1, ignore=[2])) == pytest.approx([5, 1, 1, 10])


@pytest.mark.parametrize(
    ("version", "names"),
    [*product(["2.2", "4.1"], ['2\n2 0 "air"\n2 1 "slab"', "0"]), ("2.0", '2\n0 "air"\n1 "slab"')],
)
def test_groups_that_count_from_zero(folder, version, names):
    nodes, cells = "1 0 0 0\n2 3 0 0\n3 1 1 0\n4 0 1 0", "1 2 2 0 7 1 2 3\n2 2 2 1 7 1 3 4"
    sections = {"MeshFormat": f"{version} 0 8", "PhysicalNames": names}
    sections |= {"Nodes": f"4\n{nodes}", "Elements": f"2\n{cells}"}
    if version == "4.1":
        sections = {"MeshFormat": "4.1 0 8", "PhysicalNames": names}
        sections["Entities"] = "0 0 2 0\n1 0 0 0 3 1 0 1 0 0\n2 0 0 0 1 1 0 1 1 0"
        sections["Nodes"] = "1 4 1 4\n2 1 0 4\n1\n2\n3\n4\n0 0 0\n3 0 0\n1 1 0\n0 1 0"
        sections["Elements"] = "2 2 1 2\n2 1 2 1\n1 1 2 3\n2 2 2 1\n2 1 3 4"
    text = "".join(f"${name}\n{body}\n$End{name}\n" for name, body in sections.items())
    hierarchy = io.read_hierarchy(save(folder, edit=lambda _: text.encode()), 2)
    dx = ufl.Measure("dx", hierarchy.meshes[-1], subdomain_data=hierarchy.cell_tags[-1])
    groups = (0, 1) if names == "0" else ("air", "slab")
    assert [size(dx(hierarchy.cell_group(g))) for g in groups] == pytest.approx([1.5, 0.5])


def test_save_all_discards_the_groups_of_format_2(folder):
    with pytest.warns(UserWarning, match="Mesh.SaveAll"):
        assert io.read_mesh(save(folder, version=2.2, SaveAll=1)).facet_tags is None


def tagged_guide(dim, order):
    build = (
        partial(geometries.build_bend, "L", 0.7)
        if dim == 2
        else partial(geometries.build_guide, 8e-3)
    )
    data = geometries.generate(build, dim, COMM, order)
    data.cell_tags.name, data.facet_tags.name = "cells", "facets"
    return data


def write_xdmf(path, domain, *tags):
    with XDMFFile(COMM, path, "w") as file:
        file.write_mesh(domain)
        for each in tags:
            file.write_meshtags(each, domain.geometry)
    return path


@pytest.mark.parametrize(("dim", "order"), [(2, 1), (2, 2), (3, 1), (3, 2)])
def test_xdmf_with_its_tags(folder, dim, order):
    data = tagged_guide(dim, order)
    expected = measures(oaw.MeshHierarchy(data, 1), [1, 2, 3])
    whole = write_xdmf(folder / "whole.xdmf", data.mesh, data.facet_tags, data.cell_tags)
    hierarchy = io.read_hierarchy(whole, 2)
    assert measures(hierarchy, [1, 2, 3]) == pytest.approx(expected)
    assert hierarchy.cell_group(1) == 1
    assert coordinate_degree(hierarchy.meshes[0]) == order
    bare = write_xdmf(folder / "bare.xdmf", data.mesh)
    hierarchy = io.read_hierarchy(bare, 1, tags=whole, unit=2)
    assert measures(hierarchy, [1])[1] == pytest.approx(expected[1] * 2 ** (dim - 1))


COMPRESS = """
import h5py, json, sys
with h5py.File(sys.argv[1], "w") as file:
    for name, values in json.loads(sys.argv[2]).items():
        file.create_dataset(name, data=values, compression="gzip")
"""


def write_as_meshio(path, kind, points, nodes, **attributes):
    """h5py gets a process of its own, where it cannot meet the HDF5 of DOLFINx."""
    data = {"points": points, "nodes": nodes} | attributes
    heavy = path.with_suffix(".h5")
    items = {
        name: f'<DataItem Dimensions="{" ".join(map(str, np.shape(values)))}" Format="HDF">'
        f"{heavy.name}:/{name}</DataItem>"
        for name, values in data.items()
    }
    parts = [f"<Geometry>{items['points']}</Geometry>"]
    parts += [f'<Topology TopologyType="{kind}">{items["nodes"]}</Topology>']
    parts += [f'<Attribute Name="{n}" Center="Cell">{items[n]}</Attribute>' for n in attributes]
    if COMM.rank == 0:
        subprocess.run([sys.executable, "-c", COMPRESS, heavy, json.dumps(data)], check=True)
        path.write_text(f"<Xdmf><Domain><Grid>{''.join(parts)}</Grid></Domain></Xdmf>")
    return path


def test_compressed_xdmf_with_its_facets_in_another_file(folder):
    """With other point numbers for the facets, and a field beside the tags."""
    square, cells = [[0, 0, 0], [3, 0, 0], [1, 1, 0], [0, 1, 0.0]], [[0, 1, 2], [0, 2, 3]]
    path = write_as_meshio(folder / "a.xdmf", "Triangle", square, cells, part=[7, 8], eps=[1.5, 2])
    facets = write_as_meshio(
        folder / "b.xdmf", "Polyline", square[::-1], [[3, 2], [0, 3]], t=[1, 2]
    )
    hierarchy = io.read_hierarchy(path, 2, tags=facets)
    assert measures(hierarchy, [1, 2]) == pytest.approx([2, 3, 1])
    dx = ufl.Measure("dx", hierarchy.meshes[-1], subdomain_data=hierarchy.cell_tags[-1])
    assert size(dx(7)) == pytest.approx(1.5)


def test_unusable_xdmf(folder):
    data = tagged_guide(2, 1)
    other = mesh.meshtags(data.mesh, 1, data.facet_tags.indices, data.facet_tags.values + 10)
    other.name = "other"
    path = write_xdmf(folder / "two.xdmf", data.mesh, data.facet_tags, other)
    with pytest.raises(ValueError, match="several sets of tags.*ignore=.'other'."):
        io.read_mesh(path)
    assert io.read_hierarchy(path, 1, ignore="facets").facet_group(11) == 11
    if COMM.rank == 0:
        (folder / "wedges.xdmf").write_text(
            re.sub("Triangle|Tetrahedron", "Wedge", path.read_text())
        )
    with pytest.raises(ValueError, match="type Wedge.*SubdivisionAlgorithm"):
        io.read_mesh(folder / "wedges.xdmf")
    if COMM.rank == 0:
        (folder / "cut.xdmf").write_bytes(path.read_bytes()[:200])
        path.with_suffix(".h5").unlink()
    with pytest.raises(ValueError, match="truncated"):
        io.read_mesh(folder / "cut.xdmf")
    with pytest.raises(FileNotFoundError, match="two.h5"):
        io.read_mesh(path)


@pytest.mark.parametrize(
    "options", [{}, {"Binary": 1}, {"version": 2.2}, {"version": 2.2, "Binary": 1}], ids=str
)
def test_a_file_cut_anywhere(folder, options):
    whole = save(folder, **options).read_bytes()
    for length in [*range(0, len(whole) - 3, 97), len(whole) - 3]:
        if COMM.rank == 0:
            (folder / "cut.msh").write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated" if length else "not a gmsh mesh"):
            io.read_mesh(folder / "cut.msh")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"RecombineAll": 1, "RecombinationAlgorithm": 0}, "Triangle.*SubdivisionAlgorithm"),
        ({"ElementOrder": 4}, "order 4"),
        ({"ElementOrder": 3, "SecondOrderIncomplete": 1}, "SecondOrderIncomplete"),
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


def session_after(action):
    """What a user sees of a session with several models, and the mesh that it then gives."""
    gmsh.initialize(readConfigFiles=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("General.AbortOnError", 1)
        gmsh.model.add("twin")
        gmsh.model.add("other")
        gmsh.model.setCurrent("twin")
        gmsh.model.occ.addDisk(0, 0, 0, 40, 40)
        gmsh.model.occ.synchronize()
        action()
        options = ("Terminal", "AbortOnError", "BoundingBoxSize", "MaxX")
        seen = [gmsh.option.getNumber(f"General.{name}") for name in options]
        seen += [gmsh.model.list(), gmsh.model.getCurrent(), gmsh.model.getEntities()]
        seen += [list(gmsh.view.getTags()), gmsh.logger.getLastError()]
        gmsh.model.mesh.generate(2)
        return [*seen, gmsh.model.mesh.getNodes()[1].tolist()]
    finally:
        gmsh.finalize()


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_the_users_gmsh_session_stays_as_it_was(folder, version):
    view = b'$NodeData\n1\n"T"\n1\n0\n3\n0\n1\n1\n1 5\n$EndNodeData\n'
    path = save(folder, version=version, edit=lambda b: b + view)

    def read():
        assert measures(io.read_hierarchy(path, 1)) == pytest.approx([5, 1, 1, 10])

    assert session_after(read) == session_after(lambda: None)


def test_a_damaged_file_beside_the_users_gmsh_session(folder):
    path = save(folder, edit=lambda b: re.sub(rb"(\$Nodes\n.*\n).*", rb"\1x", b))

    def read():
        with pytest.raises(ValueError, match="my mesh.msh is damaged"):
            io.read_mesh(path)

    assert session_after(read) == session_after(lambda: None)


def test_moving_nodes_onto_the_users_model_leaves_it_as_it_was(folder):
    def refine(levels):
        gmsh.model.mesh.generate(2)
        if COMM.rank == 0:
            gmsh.write(str(folder / "disk.msh"))
        if levels:
            hierarchy = io.read_hierarchy(folder / "disk.msh", levels, geometry=gmsh.model)
            assert measures(hierarchy, []) == pytest.approx([1600 * np.pi], rel=1e-3)

    assert session_after(partial(refine, 3)) == session_after(partial(refine, 0))
