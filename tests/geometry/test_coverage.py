"""One clean map under every mesh. Areas are in km²."""

import re

import numpy as np
import pytest
import shapely
from notes import with_codes
from shapely import affinity
from support import fault, landscape, problem, scenario, with_notes, write_geojson

import fem_reserves
from fem_reserves.design.common_mesh import CommonMesh
from fem_reserves.geometry.meshing import LEAST_ANGLE
from fem_reserves.readers.projection import convert

pytest.importorskip("pyogrio")
PREY = {
    "prey": {"initial": 0.1, "diffusivity": 3.0, "fence": {"gamma_out": 0.15}},
    "predator__present": False,
    "mesh__size": 2.0,
}
LOCAL = "+proj=laea +lat_0=-42 +lon_0=147 +datum=WGS84 +units=km"


def parcels(seed):
    """Thirty cells of an island with a ragged coast."""
    random = np.random.default_rng(seed)
    angle, waves = np.linspace(0, 2 * np.pi, 900, endpoint=False), np.arange(2, 80)[:, None]
    swell = np.sin(waves * angle + random.uniform(0, 7, waves.shape)) / waves
    coast = (20 + 2 * swell.sum(axis=0)) * np.exp(1j * angle)
    island = shapely.Polygon(np.column_stack([coast.real, coast.imag]))
    k = np.arange(30)
    sites = 19 * np.sqrt((k + 0.5) / 30) * np.exp(2.4j * k)
    sites = np.column_stack([sites.real, sites.imag]) + random.normal(0, 1, (30, 2))
    cells = shapely.voronoi_polygons(shapely.multipoints(sites), extend_to=island, ordered=True)
    return shapely.intersection(shapely.get_parts(cells), island)


def planned(shapes, path, crs=None):
    write_geojson(path, list(shapes), crs=crs)
    land = {"habitat": path} | ({} if crs else {"crs": "planar"})
    return scenario(**PREY, landscape=land, design={"units_file": path, "cells": [3, 11, 24, 29]})


def measured(posed):
    units, found = landscape(posed).units, fem_reserves.steady_state(posed).summary
    return units, found["area_reserve"], found["fence_length"], found["final"]["prey_total"]


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(k, marks=pytest.mark.slow) for k in range(2, 8))]
)
def test_turning_shifting_and_reprojecting_change_nothing_that_matters(seed, tmp_path):
    shapes = parcels(seed)
    turned = [
        affinity.translate(affinity.rotate(s, 37 + 50 * seed, (0, 0)), 4e3, -9e2) for s in shapes
    ]
    variants = [planned(turned, tmp_path / "turned.json")]
    for crs, digits in (("EPSG:4326", 6), ("EPSG:3857", 1)):
        placed = shapely.transform(shapes, lambda p, c=crs, d=digits: convert(p, LOCAL, c).round(d))
        variants.append(planned(placed, tmp_path / f"{digits}.json", crs))
    units, *figures = measured(planned(shapes, tmp_path / "plain.json"))
    assert units.areas.sum() == pytest.approx(shapely.area(shapes).sum(), rel=0.003)
    true = shapely.length(shapely.intersection(shapes[:, None], shapes)) * (1 - np.eye(30))
    assert (units.contact.toarray() > 0)[true > 1].all() and not units.contact[true == 0].any()
    for variant in variants:
        other, *others = measured(variant)
        assert others == pytest.approx(figures, rel=0.005)
        assert other.areas == pytest.approx(units.areas, rel=0.03)
        assert abs(other.contact - units.contact).max() * units.side < 0.5


@pytest.mark.parametrize("seed", range(3))
def test_cracks_and_overlaps_close_and_leave_no_thin_triangle(seed, tmp_path):
    random, shapes = np.random.default_rng(seed), parcels(seed)
    apart = [affinity.translate(shape, *random.normal(0, 1e-3, 2)) for shape in shapes]
    posed = landscape(planned(apart, tmp_path / "u.json"))
    assert shapely.coverage_is_valid(posed.units.shapes)
    whole = shapely.union_all(posed.units.shapes)
    assert whole.geom_type == "Polygon" and not whole.interiors
    assert whole.symmetric_difference(posed.habitat).area < 1e-9
    assert posed.problem(posed.layout(range(30))).mesh.measures()["fence_length"] == 0
    mesh = CommonMesh.of(posed, np.arange(30), posed.basemap.resolution).mesh
    assert mesh.angles().min() >= LEAST_ANGLE
    assert mesh.lengths(np.arange(mesh.triangles.size)).min() > 2.0 / 32


def test_neighbours_are_one_reserve():
    result = fem_reserves.steady_state(scenario(fault("unit-cracks"), design__cells=[14, 17]))
    assert result.reserves["fence_length"] == pytest.approx([17.36], rel=1e-3)


def test_a_coastal_sliver_wins_nothing():
    posed = landscape(fault("edge-sliver-wins"))
    fences = [posed.problem(posed.layout([k])).mesh.measures()["fence_length"] for k in range(4)]
    assert fences == pytest.approx([20] * 4, rel=0.02)
    assert fem_reserves.find_designs(fault("edge-sliver-wins"), simulate=True).summary["all_tie"]


def test_an_islet_that_is_locked_in_is_kept_or_named():
    result = fem_reserves.find_designs(fault("small-locked-unit"), simulate=False)
    assert "locked-units-without-ground" in result.summary["codes"]
    finer = fem_reserves.find_designs(
        scenario(fault("small-locked-unit"), mesh__size=0.5), simulate=False
    )
    assert (finer.designs["cells"] == 5).any(axis=1).all()


def test_no_tiny_edge_sets_the_time_step():
    posed = landscape(fault("sweep-stall"))
    mesh = CommonMesh.of(posed, np.arange(len(posed.units)), posed.basemap.resolution).mesh
    assert mesh.lengths(np.arange(mesh.triangles.size)).min() > 0.6 / 32
    assert mesh.angles().min() >= LEAST_ANGLE


@pytest.mark.parametrize("gap", [0.05, 0.5])
def test_a_strait_stays_open_and_an_isthmus_joined(gap, tmp_path):
    west, east = shapely.box(0, 0, 20, 20), shapely.box(20 + gap, 0, 40, 20)
    neck = shapely.union_all([west, shapely.box(19, 9, 26, 9 + gap), shapely.box(25, 0, 40, 20)])
    for shapes, parts in (([west, east], 2), ([neck], 1)):
        land = {"habitat": write_geojson(tmp_path / "h.json", shapes), "crs": "planar"}
        mesh = problem(**PREY, landscape=land, design={"unit_size": 7, "cells": [0]}).mesh
        assert len(np.unique(mesh.parts[~mesh.inside])) == parts


def test_thin_triangles_are_named():
    wedge = [[[0.1, 0.5], [0.9, 0.5], [0.9, 0.55]]]
    _, notes = with_notes(
        lambda: fem_reserves.build_mesh(scenario(design__polygons=wedge, mesh__size=0.02))
    )
    assert "thin, with angles down to 3.6°" in notes


def squares(tmp_path, *more, **design):
    boxes = [shapely.box(x, y, x + 6, y + 6) for y in range(0, 72, 6) for x in range(0, 72, 6)]
    land = {"habitat": write_geojson(tmp_path / "u.json", [*boxes, *more]), "crs": "planar"}
    keys = PREY | {"landscape": land, "design": {"units_file": land["habitat"]} | design}
    return scenario(**keys | {"mesh__size": 4})


@pytest.mark.parametrize("inset", [0.1, 0.3, 0.4])
def test_no_moat_is_left_between_a_park_and_the_units_about_it(inset, tmp_path):
    park = write_geojson(tmp_path / "p.json", [shapely.box(12, 12, 18, 18).buffer(-inset)])
    mesh = problem(squares(tmp_path, reserves=park, cells=[13, 14, 15, 25, 27, 37, 38, 39])).mesh
    assert mesh.measures()["fence_length"] == pytest.approx(72, rel=0.01)


def test_a_unit_within_another_keeps_its_ground(tmp_path):
    units, notes = with_notes(lambda: landscape(squares(tmp_path, shapely.box(8, 8, 10, 10))).units)
    assert units.areas[[13, 144]] == pytest.approx([32, 4]) and "13 and 144" in notes


def test_our_own_mesh_serves_again_as_the_mesh_file(tmp_path):
    shapes = shapely.transform(parcels(0), lambda p: convert(p, LOCAL, "EPSG:4326"))
    posed = planned(shapes, tmp_path / "u.json", "EPSG:4326")
    first = fem_reserves.build_mesh(posed, out="out").summary
    again = fem_reserves.build_mesh(scenario(posed, mesh={"file": "out/mesh.msh"})).summary
    assert again["fence_length"] == pytest.approx(first["fence_length"])


def ragged(x, y, radius):
    angle = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    edge = x + 1j * y + radius * (1 + 0.03 * np.sin(37 * angle)) * np.exp(1j * angle)
    return shapely.Polygon(np.column_stack([edge.real, edge.imag]))


@pytest.mark.parametrize("design", [{}, {"unit_size": 20, "add": 1}])
def test_each_reserve_keeps_its_area(design, tmp_path):
    """The snapping tolerance is 0.5. One reserve is on the coast, and one is a whole island."""
    parks = [ragged(30, 30, 12), ragged(70, 30, 3), ragged(70, 70, 0.4), ragged(0, 70, 2)]
    parks += [ragged(110, 50, 3), ragged(30, 70, 0.002)]
    land = shapely.box(0, 0, 100, 100) | parks[4]
    keys = {"habitat": write_geojson(tmp_path / "h.json", [land]), "crs": "planar"}
    reserves = {"reserves": write_geojson(tmp_path / "p.json", parks)}
    posed = landscape(**PREY | {"mesh__size": 4}, landscape=keys, design=design | reserves)
    layout, notes = with_codes(posed.given_layout)
    mesh = posed.problem(layout).mesh
    areas = np.bincount(mesh.region, mesh.areas)[1:]
    assert areas == pytest.approx(shapely.area(shapely.intersection(parks[:5], land)), rel=0.005)
    assert re.search("feature 5.* 1 piece.* 1 left out", notes["reserves-too-small"])
    given = sum(park.length for park in parks[:3]) + parks[3].length / 2
    assert mesh.measures()["fence_length"] == pytest.approx(given, rel=0.01)
    assert mesh.angles().min() >= LEAST_ANGLE
    assert not design or shapely.coverage_is_valid(posed.units.shapes)
