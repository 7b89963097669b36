"""Meshes that were saved in part: one file of a partition, and sets that overwrote each other."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from support import with_codes

from fem_reserves import InputError
from fem_reserves.geometry.gmsh_session import in_session
from fem_reserves.readers.mesh_file import read_mesh

STRIPS = [(0, 0, 1, 1), (1, 0, 2, 1), (3, 0, 4, 1)]


def meshed(gmsh, rectangles, sets):
    """Surfaces as (x, y, width, height), and each set's places among the pieces, smallest first."""
    occ = gmsh.model.occ
    occ.fragment([(2, occ.addRectangle(x, y, 0, *size)) for x, y, *size in rectangles], [])
    occ.synchronize()
    tags = sorted((tag for _, tag in gmsh.model.getEntities(2)), key=lambda x: occ.getMass(2, x))
    for name, places in sets.items():
        group = gmsh.model.addPhysicalGroup(2, [tags[k] for k in places])
        gmsh.model.setPhysicalName(2, group, name)
    gmsh.model.mesh.generate(2)


@pytest.mark.parametrize("ghosts", [0, 1])
@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
def test_one_file_of_a_split_partition_is_refused(version, binary, ghosts):
    def write(gmsh, _):
        meshed(gmsh, STRIPS, {"park": [0, 1], "farm": [1, 2]})
        options = {"MshFileVersion": version, "Binary": binary, "PartitionCreateGhostCells": ghosts}
        for key, value in options.items():
            gmsh.option.setNumber(f"Mesh.{key}", value)
        gmsh.model.mesh.partition(2)
        gmsh.write("a.msh")
        gmsh.option.setNumber("Mesh.PartitionSplitMeshFiles", 1)
        gmsh.write("a.msh")

    in_session(write)
    whole = read_mesh(Path("a.msh"))
    assert [whole.group(x).shape.area for x in ("park", "farm")] == pytest.approx([3, 6])
    for part in ("a_1.msh", "a_2.msh"):
        with pytest.raises(InputError, match="only 1 of the partitions"):
            read_mesh(Path(part))


def saved_by_pygmsh(name, rectangles, sets):
    def write(gmsh, _):
        from pygmsh.helpers import extract_to_meshio

        meshed(gmsh, rectangles, {})
        mesh = extract_to_meshio()
        cells = mesh.points[mesh.get_cells_type("triangle"), :2].mean(axis=1)
        for own, places in sets.items():
            boxes = np.array(rectangles, float)[places, None]
            within = ((cells > boxes[..., :2]) & (cells < boxes[..., :2] + boxes[..., 2:])).all(2)
            found = np.flatnonzero(within.any(axis=0))
            mesh.cell_sets[own] = [found if x.dim == 2 else None for x in mesh.cells]
        mesh.write(name)

    in_session(write)
    return read_mesh(Path(name))


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk"])
@pytest.mark.parametrize(
    ("rectangles", "sets", "areas"),
    [
        (STRIPS, {"park": [0, 1], "later": [1, 2]}, (1, 6)),
        (STRIPS, {"park": [0, 1], "later": [1]}, (1, 2)),
        (STRIPS, {"park": [0, 2], "later": [2]}, (1, 4)),
        ([(0, 0, 3, 3), (1, 1, 1, 1)], {"park": [0], "later": [1]}, (8, 1)),
    ],
)
def test_a_set_that_a_later_one_may_overlap_is_refused(name, rectangles, sets, areas):
    mesh = saved_by_pygmsh(name, rectangles, sets)
    with pytest.raises(InputError, match=r'only the last of its sets.*"0"'):
        mesh.group("park")
    assert [mesh.group(x).shape.area for x in (0, "later")] == pytest.approx(areas)


def test_a_set_beside_one_other_surface_is_read_with_a_warning():
    mesh = saved_by_pygmsh("a.vtu", STRIPS[:2], {"park": [0], "farm": [1]})
    park, codes = with_codes(lambda: mesh.group("park"))
    assert park.shape.area == pytest.approx(1) and codes == {"set-may-be-overwritten"}


def test_overlapping_sets_without_the_lines_between_surfaces():
    points = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0, 0]]
    cells, sets = [("triangle", [[0, 2, 3], [0, 1, 2], [1, 4, 2]])], {"a": [[0, 1]], "b": [[1, 2]]}
    meshio.Mesh(points, cells, cell_sets=sets).write("a.vtu")
    with pytest.raises(InputError, match="only the last of its sets"):
        read_mesh(Path("a.vtu")).group("a")
