"""As a library, it leaves the caller's process as it found it, and copes with how it finds it."""

import io
import os
import shutil
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib
import meshio
import numpy as np
import pytest
import shapely
from support import COARSE, SQUARE, fault, scenario, write_geojson, write_raster

import fem_reserves
from fem_reserves import InputError
from fem_reserves.geometry.triangulation import triangulate
from fem_reserves.readers.mesh_file import read_mesh

SHORT = COARSE | {"design__cells": SQUARE}


def python(code, **environment):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    run = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    assert run.returncode == 0, run.stderr
    return run.stdout


def test_a_callers_gmsh_neither_changes_our_mesh_nor_is_closed():
    gmsh, own = pytest.importorskip("gmsh"), fem_reserves.build_mesh(scenario(**SHORT))
    triangulate.cache_clear()
    gmsh.initialize([], readConfigFiles=False, interruptible=False)
    try:
        gmsh.model.add("theirs")
        gmsh.option.setNumber("Mesh.MeshSizeFactor", 4)
        np.testing.assert_array_equal(fem_reserves.build_mesh(scenario(**SHORT)).points, own.points)
        assert (gmsh.model.getCurrent(), gmsh.option.getNumber("Mesh.MeshSizeFactor")) == (
            "theirs",
            4,
        )
    finally:
        gmsh.finalize()


@pytest.mark.skipif(os.name != "posix", reason="it is about POSIX signals")
def test_meshing_keeps_sigpipe_the_locale_and_the_environment():
    code = """
        import locale, os, subprocess, shapely
        from fem_reserves.geometry.triangulation import triangulate
        def state():
            return locale.setlocale(locale.LC_ALL), sorted(subprocess.check_output("env").split())
        before = state()
        triangulate((shapely.box(0, 0, 1, 1),), 0.5, None)
        assert state() == before
        read, write = os.pipe()
        os.close(read)
        try: os.write(write, b"x")
        except BrokenPipeError: print("survived")
    """
    assert python(code, LANG="C.UTF-8") == "survived\n"


@pytest.mark.skipif(sys.platform != "linux", reason="it is about Linux's folders and rights")
def test_meshing_writes_nothing_at_home_or_in_etc(tmp_path):
    """The kernel counts the bytes that a thread writes, so other processes cannot interfere."""
    (home := tmp_path / "home").mkdir()
    (home / ".gmsh-tmp").touch()
    code = """
        import pathlib, shapely
        from fem_reserves.geometry.triangulation import triangulate
        def written():
            return pathlib.Path("/proc/thread-self/io").read_text().split("wchar:")[1].split()[0]
        before = written()
        triangulate((shapely.box(0, 0, 1, 1),), 0.5, None)
        print(int(written()) - int(before))
        pathlib.Path("mine").touch()
    """
    assert python(code, HOME=str(home), PYTHONDONTWRITEBYTECODE="1") == "0\n"
    assert [path.name for path in home.iterdir()] == [".gmsh-tmp"]
    assert Path("mine").stat().st_uid == os.geteuid()


def test_a_results_arrays_are_the_callers_to_edit():
    first = fem_reserves.build_mesh(scenario(**SHORT))
    first.points[:], first.triangles[:] = 0, 0
    assert fem_reserves.build_mesh(scenario(**SHORT)).summary == first.summary


def test_reading_meshes_in_threads_leaves_the_streams_alone():
    before, path = (sys.stdout, sys.stderr), fault("msh41-two-groups").with_name("mesh.msh")
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(read_mesh, [path] * 16))
    assert (sys.stdout, sys.stderr) == before


def test_no_stderr_tex_and_a_windows_code_page(monkeypatch, caplog):
    page = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stderr", None)
    monkeypatch.setattr(sys, "stdout", page)
    with caplog.at_level("INFO", "fem_reserves"), matplotlib.rc_context({"text.usetex": True}):
        print(fem_reserves.steady_state(scenario(**SHORT), out="out"))
        assert matplotlib.rcParams["text.usetex"]
    assert b"gamma_out = 5" in page.buffer.getvalue() and Path("out/fields.png").exists()


@pytest.mark.slow
def test_an_empty_file_in_numbas_cache_only_means_compiling(tmp_path):
    code = "from fem_reserves.solvers.sparse.fronts import padded; print(padded(9))"
    for pattern in ("none", "*.nbi", "*.nbc"):
        for path in tmp_path.rglob(pattern):
            path.write_bytes(b"")
        assert python(code, NUMBA_CACHE_DIR=str(tmp_path)) == "16\n"
    assert all(path.stat().st_size for path in tmp_path.rglob("*.nb?"))


def test_a_reserve_named_outside_keeps_its_own_group(tmp_path):
    pytest.importorskip("pyogrio")
    park = write_geojson(
        tmp_path / "p.json", [shapely.box(0.2, 0.2, 0.5, 0.5)], [{"name": "outside"}]
    )
    keys = {"design__reserves": park, "prey__fences": [{"name": "outside", "gamma_out": 1}]}
    fem_reserves.build_mesh(scenario(**COARSE | keys), out="out")
    assert list(meshio.gmsh.read("out/mesh.msh").field_data) == ["outside", "outside (reserve)"]


def project(folder):
    pyogrio = pytest.importorskip("pyogrio")
    folder.mkdir()
    box = [shapely.box(500e3, 5300e3, 520e3, 5320e3).wkb]
    pyogrio.raw.write(
        "land.shp", np.array(box, object), [], [], geometry_type="Polygon", crs="EPSG:32755"
    )
    write_raster("prey.tif", np.full((11, 11), 0.1))
    for path in [*Path().glob("land.*"), Path("prey.tif")]:
        path.rename(folder / path.name)
    keys = {"landscape__habitat": folder / "land.shp", "prey__initial": folder / "prey.tif"}
    return scenario(**keys, design={"size": 1, "unit_size": 10}, mesh__size=5)


@pytest.mark.usefixtures("no_figures")
def test_a_folder_with_an_odd_name(tmp_path):
    folder = tmp_path / "Go! #1?"
    result = fem_reserves.find_designs(project(folder), out=folder / "out", simulate=False)
    assert result.tables["units"]["density"] == pytest.approx([0.1] * 4)
    assert (folder / "out/units.gpkg").read_bytes().startswith(b"SQLite")


@pytest.mark.usefixtures("no_figures")
def test_a_copied_project_reads_its_own_files(tmp_path):
    fem_reserves.find_designs(
        project(tmp_path / "first"), out="first/results/design", simulate=False
    )
    shutil.copytree("first", "second")
    write_raster("second/prey.tif", np.full((11, 11), 0.3))
    copied = fem_reserves.find_designs("second/results/design/scenario.toml", simulate=False)
    assert copied.tables["units"]["density"] == pytest.approx([0.3] * 4)
    Path("first").rename("moved")
    fem_reserves.find_designs(
        "moved/results/design/scenario.toml", out="moved/results/design", simulate=False
    )
    with open("moved/results/design/scenario.toml", "a") as file:
        file.write("\n# edited")
    with pytest.raises(InputError, match=r"scenario\.toml has changed"):
        fem_reserves.load_result("moved/results/design")


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("name", ["prey.tfw", "prey.tif.aux.xml", "prey.tif-wal"])
def test_a_file_that_gdal_reads_beside_an_input_is_an_input(name, tmp_path):
    posed = project(tmp_path / "p")
    fem_reserves.build_mesh(posed, out="out")
    (tmp_path / "p" / name).write_text("<PAMDataset/>")
    with pytest.raises(InputError, match="different scenario"):
        fem_reserves.build_mesh(posed, out="out")
