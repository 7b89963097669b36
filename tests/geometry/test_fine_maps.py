"""Maps that are finer than the mesh."""

import numpy as np
import pytest
import shapely
from support import fault, landscape, problem, scenario, with_notes, write_geojson

import fem_reserves
from fem_reserves.geometry.blocks import stretched
from fem_reserves.solvers.fem.discrete import DiscreteProblem

STILL = {"prey__growth": "none", "prey__reserve__growth": "none", "predator__present": False}


def test_means_are_the_overlaps_that_geos_finds():
    random = np.random.default_rng(0)
    values, corners = random.random((7, 9)), random.random((60, 3, 2)) * (9, 7)
    corners[:20] = corners[:20].round()
    corners = corners[shapely.area(shapely.polygons(corners)) > 0]
    row, column = np.indices(values.shape).reshape(2, -1)
    pixels, triangles = shapely.box(column, 6 - row, column + 1, 7 - row), shapely.polygons(corners)
    overlaps = shapely.area(shapely.intersection(triangles[:, None], pixels))
    means = stretched(values, shapely.box(0, 0, 9, 7)).means(corners)
    assert means == pytest.approx(overlaps @ values.ravel() / shapely.area(triangles), abs=1e-6)


@pytest.mark.parametrize("size", [8, 4, 2, 0.7])
def test_a_total_is_the_rasters_own_on_any_mesh(size):
    pytest.importorskip("rasterio")
    model = DiscreteProblem.of(problem(fault("sparse-pixels"), mesh__size=size))
    assert model.measure(model.initial)[:2].sum() == pytest.approx(12.0, rel=2e-3)


@pytest.mark.parametrize("size", [0.3, 0.07])
def test_so_is_that_of_a_grid_of_points(size, tmp_path):
    x, y = (np.indices((50, 50)).reshape(2, -1) + 0.5) / 50
    values = np.where(np.arange(2500) % 613 == 5, 10.0, 0.0)
    np.savetxt("p.csv", np.column_stack([x, y, values]), "%g", ",", header="x,y,prey", comments="")
    model = DiscreteProblem.of(problem(prey__initial="p.csv", mesh__size=size, design__cells=[]))
    assert model.measure(model.initial)[:2].sum() == pytest.approx(values.mean(), rel=1e-6)


@pytest.mark.parametrize(("method", "size"), [("fem", 1), ("fem", 0.5), ("fem", 0.25), ("grid", 1)])
def test_a_barrier_thinner_than_a_triangle_is_a_barrier(method, size):
    pytest.importorskip("rasterio")
    posed = scenario(fault("thin-barrier"), mesh__size=size, grid__cells=23, grid__step=0.01)
    series = fem_reserves.simulate(posed, method=method).timeseries
    assert series["prey_reserve"][-1] / series["prey_outside"][0] < 1e-3


def test_a_gap_that_the_mesh_closes_is_named(tmp_path):
    values = np.ones((100, 100))
    values[:, 50], values[40:42, 50] = 1e-6, 1
    keys = STILL | {"prey__diffusivity": table_of(values, "d.csv")}
    assert "set mesh.size = 0.01" in with_notes(lambda: landscape(**keys, mesh__size=0.08))[1]
    assert "corridors" not in with_notes(lambda: landscape(**keys, mesh__size=0.01))[1]


def table_of(values, name):
    x, y = (np.indices(values.shape).reshape(2, -1) + 0.5) / len(values)
    np.savetxt(
        name, np.column_stack([x, y, values.T.ravel()]), "%g", ",", header="x,y,D", comments=""
    )
    return name


def test_an_unbroken_barrier_aslant_has_no_gap():
    keys = STILL | {"prey__diffusivity": table_of(np.where(np.eye(100, k=20), 1e-6, 1), "d.csv")}
    assert "corridors" not in with_notes(lambda: landscape(**keys, mesh__size=0.08))[1]


def test_a_short_barrier_across_an_isthmus_holds(tmp_path):
    land = shapely.box(0, 0, 0.4, 1) | shapely.box(0, 0.48, 1, 0.52) | shapely.box(0.6, 0, 1, 1)
    values, start = np.ones((100, 100)), np.zeros((100, 100))
    values[47:53, 50], start[:, :30] = 1e-7, 1
    keys = STILL | {"prey__diffusivity": table_of(values, "d.csv"), "design__cells": []}
    keys |= {"landscape": {"habitat": write_geojson(tmp_path / "h.json", [land]), "crs": "planar"}}
    keys |= {"prey__initial": table_of(start, "u.csv"), "mesh__size": 0.08, "time__end": 10}
    fields = fem_reserves.simulate(scenario(**keys)).fields
    assert fields.prey[-1, fields.points[:, 0] > 0.7].max() < 1e-3
