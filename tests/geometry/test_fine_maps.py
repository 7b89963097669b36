"""Maps that are finer than the mesh."""

import re

import numpy as np
import pytest
import shapely
from models import UNIFORM, species
from notes import with_codes
from scipy.ndimage import binary_dilation
from scipy.optimize import brentq
from support import fault, landscape, problem, scenario, with_notes, write_geojson

import fem_reserves
from fem_reserves.geometry.blocks import stretched
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.leaks import warn_of_leaks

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
    assert (
        "mesh.size = 0.01"
        in with_codes(lambda: landscape(**keys, mesh__size=0.08))[1]["narrow-corridors"]
    )
    assert "narrow-corridors" not in with_codes(lambda: landscape(**keys, mesh__size=0.01))[1]


def table_of(values, name):
    x, y = (np.indices(values.shape).reshape(2, -1) + 0.5) / len(values)
    np.savetxt(
        name, np.column_stack([x, y, values.T.ravel()]), "%g", ",", header="x,y,D", comments=""
    )
    return name


def test_an_unbroken_barrier_aslant_has_no_gap():
    keys = STILL | {"prey__diffusivity": table_of(np.where(np.eye(100, k=20), 1e-6, 1), "d.csv")}
    assert "narrow-corridors" not in with_codes(lambda: landscape(**keys, mesh__size=0.08))[1]


def test_a_short_barrier_across_an_isthmus_holds(tmp_path):
    land = shapely.box(0, 0, 0.4, 1) | shapely.box(0, 0.48, 1, 0.52) | shapely.box(0.6, 0, 1, 1)
    values, start = np.ones((100, 100)), np.zeros((100, 100))
    values[47:53, 50], start[:, :30] = 1e-7, 1
    keys = STILL | {"prey__diffusivity": table_of(values, "d.csv"), "design__cells": []}
    keys |= {"landscape": {"habitat": write_geojson(tmp_path / "h.json", [land]), "crs": "planar"}}
    keys |= {"prey__initial": table_of(start, "u.csv"), "mesh__size": 0.08, "time__end": 10}
    fields = fem_reserves.simulate(scenario(**keys)).fields
    assert fields.prey[-1, fields.points[:, 0] > 0.7].max() < 1e-3


Y, X = (np.indices((100, 100)) + 0.5) / 100
ROADS = {"straight": abs(X - 0.525) < 0.004, "aslant": abs(X - 0.37 - 0.3 * Y) < 0.008}


def toads(road, across, initial, **keys):
    """The diffusivity is 1, but for the road."""
    maps = table_of(initial * 1.0, "u.csv"), table_of(np.where(road, across, 1.0), "d.csv")
    time = {"end": 3, "save_every": 1, "tolerance": 1e-4}
    return UNIFORM | {"mesh__size": 0.1, "time": time, "species": {"toad": species(*maps, **keys)}}


@pytest.mark.parametrize("size", [0.2, pytest.param(0.07, marks=pytest.mark.slow)])
def test_a_slow_road_is_a_membrane_on_any_mesh(size):
    """Its permeability is its diffusivity over its width. Ground 0.52 and 0.47 wide lies beside it,
    and the slowest mode decays at the rate k² for which the sum of cot(k L)/k is 1 over that."""
    keys = toads(ROADS["straight"], 1e-3, X < 0.52) | {"mesh__size": size}
    fields = fem_reserves.simulate(scenario(**keys)).fields
    x, toad = fields.points[:, 0], fields["toad"]
    gap = toad[:, x == 0].mean(axis=1) - toad[:, x == 1].mean(axis=1)
    k = brentq(lambda k: (1 / np.tan(k * np.array([0.52, 0.47]))).sum() / k - 10, 0.1, 2)
    assert np.log(gap[2] / gap[3]) == pytest.approx(k**2, rel=0.015)


@pytest.mark.parametrize("road", ROADS.values(), ids=ROADS)
def test_nothing_colonises_the_far_side_of_a_closed_road(road):
    west, near = road.cumsum(axis=1) == 0, binary_dilation(road, np.ones((5, 5)))
    keys = toads(road, 0, west & ~near, growth="5 * toad * (1 - toad)")
    result = fem_reserves.simulate(scenario(**keys))
    x, toad = result.fields.points[:, 0], result.fields["toad"][-1]
    assert toad[x > 0.75].max() == 0 and toad[x < 0.3].min() > 0.99
    assert not any("barrier" in text or "thin" in text for text in result.notes)


@pytest.mark.slow
def test_animals_that_begin_on_a_closed_road_leak_as_the_warning_says():
    """The road holds 1 in 53 of them, and half of those start on its far side."""
    result = fem_reserves.simulate(scenario(**toads(ROADS["straight"], 0, X < 0.53)))
    east = result.fields["toad"][-1, result.fields.points[:, 0] == 1].mean() * 0.475
    assert east / 0.53 == pytest.approx(0.5 / 53, rel=0.01)
    assert any("up to 0.94% of its animals begin on the wrong side" in x for x in result.notes)


@pytest.mark.slow
def test_a_mesh_that_does_not_follow_a_road_warns_of_its_leak(no_figures):
    keys = toads(ROADS["aslant"], 0, X < 0.37 + 0.3 * Y)
    fem_reserves.build_mesh(scenario(**UNIFORM | {"mesh__size": 0.1}), out="plain")
    result = fem_reserves.simulate(scenario(**keys, mesh__file="plain/mesh.msh"))
    (stated,) = re.findall(r"pass up to (.*)% of .* Remove mesh\.file", "\n".join(result.notes))
    east = result.fields["toad"][-1, result.fields.points[:, 0] == 1].mean() * 0.48
    assert float(stated) / 5 < 100 * east / 0.52 < float(stated)


@pytest.mark.parametrize(("width", "warned"), [(0.003, True), (0.3, False)])
def test_a_thin_barrier_in_a_formula_is_named(width, warned):
    toad = species(diffusivity={"formula": f"1.0001 - exp(-((x - 0.5) / {width})^4)"})
    posed = problem(**UNIFORM | {"mesh__size": 0.05}, species={"toad": toad})
    assert ("narrower than the triangles" in with_notes(lambda: warn_of_leaks(posed))[1]) == warned
