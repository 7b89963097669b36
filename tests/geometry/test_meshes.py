import signal
import sys
from dataclasses import replace

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import COARSE, SQUARE, problem, scenario, solve

import fem_reserves
from fem_reserves.geometry import gmsh_session
from fem_reserves.geometry.meshing import Resolution, make_mesh


@pytest.mark.parametrize(
    ("keys", "area", "fence"),
    [
        ({"design__cells": SQUARE}, 0.0576, 0.96),
        ({"design__cells": [0, 9]}, 0.0288, 0.72),
        ({"design__cells": [0, 9], "landscape__boundary": "periodic"}, 0.0288, 0.96),
        ({"design__cells": []}, 0, 0),
        ({"design__discs": [[0.5, 0.5, 0.25]]}, np.pi / 16, np.pi / 2),
        ({"design__discs": [[0, 0, 0.3]]}, np.pi * 0.09 / 4, np.pi * 0.15),
        ({"design__polygons": [[[0.1, 0.1], [0.5, 0.1], [0.1, 0.4]]]}, 0.06, 1.2),
    ],
)
def test_areas_and_fences_are_those_of_the_geometry(keys, area, fence):
    measures = problem(mesh__size=0.06, **keys).mesh.measures()
    assert measures["area_reserve"] == pytest.approx(area, rel=1e-3)
    assert measures["fence_length"] == pytest.approx(fence, rel=1e-3)
    assert measures["area_reserve"] + measures["area_outside"] == pytest.approx(1)


@pytest.mark.parametrize("graded", [True, False])
@pytest.mark.parametrize("size", [0.05, 0.11])
def test_the_size_holds_far_from_any_line(size, graded):
    layout = replace(problem(design__cells=[9]).layout, patches=())
    mesh = make_mesh(layout, Resolution(size, graded=graded))
    assert mesh.lengths(np.arange(mesh.triangles.size)).max() < 1.5 * size


def test_block_totals_are_exact_and_row_zero_is_at_the_top():
    prey = np.arange(64.0).reshape(8, 8) / 1000
    series = solve(prey__initial=prey, design__cells=[1], time__end=0.01).timeseries
    widths = np.array([0.12] * 7 + [0.16])
    assert series["prey_reserve"][0] == pytest.approx(0.001 * 0.0144)
    assert series["prey_reserve"][0] + series["prey_outside"][0] == pytest.approx(
        widths @ prey @ widths
    )
    mesh = problem(design__cells=[1], mesh__size=0.12).mesh
    assert_allclose(np.average(mesh.centroids, 0, mesh.areas * mesh.inside), [0.18, 0.94])


def test_gmsh_gives_back_ctrl_c():
    # A background job starts with SIGINT ignored, so the test sets its own handler.
    received = []
    before = signal.signal(signal.SIGINT, lambda number, _: received.append(number))
    try:
        problem(design__cells=[], mesh__size=0.11).mesh.measures()
        signal.raise_signal(signal.SIGINT)
    finally:
        signal.signal(signal.SIGINT, before)
    assert received == [signal.SIGINT]


def test_a_missing_gmsh_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    with pytest.raises(fem_reserves.ComputationError, match=r"(?s)libglu1-mesa.*python3-gmsh"):
        gmsh_session._load()


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("form", ["ours", "2.2 binary", "vtu"])
def test_our_mesh_reads_back_to_the_same_result(form, tmp_path):
    fem_reserves.build_mesh(scenario(**COARSE, design__cells=[0, 9, 10]), out=tmp_path)
    path = tmp_path / ("mesh.vtu" if form == "vtu" else "mesh.msh")
    if "binary" in form:
        meshio.gmsh.write(path, meshio.gmsh.read(path), "2.2", binary=True)
    again = solve(design__cells=None, mesh__file=path, design__groups=["reserve"]).timeseries
    for name, column in solve(design__cells=[0, 9, 10]).timeseries.items():
        assert_allclose(again[name], column, rtol=1e-8, atol=1e-14)


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
def test_meshes_that_gmsh_writes(version, binary, tmp_path):
    def write(gmsh, _):
        occ = gmsh.model.occ
        occ.fragment(
            [(2, occ.addRectangle(0, 0, 0, 4, 2))], [(2, occ.addRectangle(1, 0.5, 0, 1, 1))]
        )
        occ.synchronize()
        for _, tag in gmsh.model.getEntities(2):
            name = "core" if occ.getMass(2, tag) < 2 else "rest"
            gmsh.model.setPhysicalName(2, gmsh.model.addPhysicalGroup(2, [tag]), name)
        gmsh.model.mesh.generate(2)
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.write(str(tmp_path / "m.msh"))

    gmsh_session.in_session(write)
    measures = problem(mesh__file="m.msh", design__groups=["core"]).mesh.measures()
    assert_allclose(
        [measures[k] for k in ("area_reserve", "area_outside", "fence_length")], [1, 7, 4]
    )
    with pytest.raises(fem_reserves.InputError, match=r"Its groups are: .*core"):
        problem(mesh__file="m.msh", design__groups=["cor"])


def test_quadrilaterals_are_cut_and_repeated_triangles_count_once(tmp_path):
    points = [[0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 1, 0], [3, 0.5, 0]]
    cells = [("quad", [[0, 1, 2, 3]]), ("triangle", [[1, 4, 2], [1, 4, 2]])]
    tags = [[1], [2, 3]]
    mesh = meshio.Mesh(points, cells, cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags})
    meshio.gmsh.write(tmp_path / "m.msh", mesh, "2.2")
    result = fem_reserves.build_mesh(scenario(mesh__file="m.msh", design__groups=[3]))
    assert_allclose([result.summary["area_reserve"], result.summary["area_outside"]], [0.5, 2])
    assert "quadrilaterals-cut" in result.summary["codes"]


def test_a_file_that_is_no_mesh_is_refused(tmp_path):
    (tmp_path / "m.msh").write_text("not a mesh")
    with pytest.raises(fem_reserves.InputError, match=r"mesh\.file: cannot read"):
        problem(mesh__file="m.msh")
