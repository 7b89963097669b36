"""What simplified outlines stand for, and the error that is left. Lengths are in km."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
from support import fault, landscape, write_geojson

import fem_reserves
from fem_reserves.design.common_mesh import CommonMesh
from fem_reserves.design.fencing import Fencing
from fem_reserves.geometry.meshing import Resolution
from fem_reserves.runtime.feedback import Severity, collected_notes
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.methods import SOLVERS
from fem_reserves.solvers.outline_errors import outline_errors

pytest.importorskip("pyogrio")
LAND = shapely.box(0, 0, 10, 10)
SLANT = np.hypot(1, 0.8)
"""The length of the `teeth`, over that of a straight line."""


def teeth(x, low, high, pitch=0.1):
    """From south to north."""
    ys = np.linspace(low, high, 2 * round((high - low) / pitch) + 1)
    return [(x + 0.4 * pitch * (k % 2), y) for k, y in enumerate(ys)]


PARK = shapely.Polygon([*teeth(7, 3, 7, 0.04), (3, 7), (3, 3)])
COARSER = shapely.Polygon([*teeth(7, 3, 7), (3, 7), (3, 3)])


def posed(tmp_path, park=PARK, land=LAND, size=1.0, design=None, time=None, degree=1, **keys):
    habitat = {"habitat": write_geojson(tmp_path / "h.json", [land]), "crs": "planar"}
    design = design or {"reserves": write_geojson(tmp_path / "p.json", [park])}
    species = {"initial": 1.0, "diffusivity": 10.0, "terms": {"growth": "u * (1 - u)"}} | keys
    return landscape(
        landscape=habitat | ({"open_boundary": "all"} if "boundary_loss" in keys else {}),
        species={"u": species},
        design=design,
        time=time or {},
        mesh={"size": size, "degree": degree} if size else {},
    )


def problem_of(land):
    return land.problem(land.given_layout())


def test_only_the_ragged_side_counts_for_more_on_every_mesh(tmp_path):
    mesh = problem_of(posed(tmp_path)).mesh
    assert mesh.lengths(mesh.fence[0]).sum() < 16.1
    for one in (mesh, mesh.refined().refined()):
        east = one.normals(one.fence[0])[:, 0] > 0.5
        lengths = one.real_lengths(one.fence[0])
        assert lengths[east].sum() == pytest.approx(4 * SLANT, rel=0.005)
        assert lengths[~east].sum() == pytest.approx(12, rel=0.005)
        assert one.measures()["fence_length"] == pytest.approx(PARK.length, rel=0.002)


@pytest.mark.parametrize(
    ("method", "keys"),
    [
        ("fem", {}),
        ("fem", {"time": {"stepper": "semi-implicit", "step": 0.02}}),
        ("fem", {"degree": 2}),
        ("grid", {}),
    ],
)
def test_a_well_mixed_reserve_drains_by_its_real_perimeter(method, keys, tmp_path):
    keys = keys | {"time": {"end": 0.4, "save_every": 0.4} | keys.get("time", {})}
    fence = {"gamma_out": 0.004, "gamma_in": 0}
    problem = problem_of(posed(tmp_path, terms={"death": "-1e-9 * u"}, fence=fence, **keys))
    problem = replace(problem, grid=problem.grid.model_copy(update={"cells": 30}))
    first, last = SOLVERS[method](problem).timeseries["u_reserve"][[0, -1]]
    assert np.log(first / last) == pytest.approx(0.4 * 0.04 * PARK.length / PARK.area, rel=0.012)


def test_designs_on_a_shared_mesh_have_the_real_fences_of_their_units(tmp_path):
    edge = teeth(4, 0, 10)
    west, east = (shapely.Polygon([*edge, (x, 10), (x, 0)]) for x in (0, 7))
    units = write_geojson(tmp_path / "u.json", [west, east, shapely.box(7, 0, 10, 10)])
    land = posed(tmp_path, design={"units_file": units})
    common = CommonMesh.of(land, np.arange(3), land.basemap.resolution)
    fencing = Fencing.of(common.mesh, common.unit - 1, common.existing > 0, 3, 1.0)
    assert fencing.alone == pytest.approx([10 * SLANT, 10 * SLANT + 10, 10], rel=0.003)
    own = land.problem(land.layout([0])).mesh
    assert own.measures()["fence_length"] == pytest.approx(10 * SLANT, rel=0.003)


def test_a_ragged_coast_stands_for_its_real_length(tmp_path):
    land = shapely.Polygon([*teeth(10, 0, 10), (0, 10), (0, 0)])
    mesh = problem_of(posed(tmp_path, land=land)).mesh
    assert mesh.lengths(mesh.rim).sum() < 40.1
    assert mesh.real_lengths(mesh.rim).sum() == pytest.approx(30 + 10 * SLANT, rel=0.002)


def test_a_well_mixed_habitat_drains_by_its_real_coast(tmp_path):
    land = shapely.Polygon([*teeth(10, 0, 10), (0, 10), (0, 0)])
    keys = {"terms": {"death": "-1e-9 * u"}, "boundary_loss": 0.001, "fence": {"open": True}}
    problem = problem_of(posed(tmp_path, land=land, time={"end": 1, "save_every": 1}, **keys))
    first, last = SOLVERS["fem"](problem).timeseries["u_total"][[0, -1]]
    assert np.log(first / last) == pytest.approx(0.01 * land.length / land.area, rel=0.005)


def test_the_steps_of_pixels_are_no_bends_but_battlements_are(tmp_path):
    x, y = np.mgrid[3:7:0.04, 3:7:0.04].reshape(2, -1).round(2)
    pixels = shapely.box(x, y, (x + 0.04).round(2), (y + 0.04).round(2))
    disc = shapely.coverage_union_all(pixels[np.hypot(x - 4.98, y - 4.98) < 1.9])
    assert disc.length > 15
    found = problem_of(posed(tmp_path, disc)).mesh.measures()["fence_length"]
    assert found == pytest.approx(2 * np.pi * 1.9, rel=0.02)
    merlons = [shapely.box(6, y, 7.04, y + 0.04) for y in np.arange(3.04, 6.9, 0.08)]
    castle = shapely.union_all([shapely.box(3, 3, 7, 7), *merlons])
    found = problem_of(posed(tmp_path, castle)).mesh.measures()["fence_length"]
    assert found == pytest.approx(castle.length, rel=0.005)


def wavy(seed, radius, centre, count=200):
    random = np.random.default_rng(seed)
    angle, waves = np.linspace(0, 2 * np.pi, count, endpoint=False), np.arange(2, 50)[:, None]
    swell = np.sin(waves * angle + random.uniform(0, 7, waves.shape)) / waves
    edge = centre * (1 + 1j) + radius * (1 + 0.03 * swell.sum(axis=0)) * np.exp(1j * angle)
    return shapely.Polygon(np.column_stack([edge.real, edge.imag]))


@pytest.mark.parametrize("radius", [0.3, 5.0])
def test_a_small_reserve_keeps_its_shape_and_leaves_the_coast_coarse(radius, tmp_path):
    land, park = wavy(0, 120, 0, 3000), shapely.Point(0, 0).buffer(radius, quad_segs=12)
    layout = posed(tmp_path, park, land, size=None).given_layout()
    assert (layout.protected ^ park).area < 0.002 * park.area
    assert shapely.get_num_coordinates(layout.habitat) < 200


def steady(problem):
    """Extrapolated from two meshes; and the bound on the first."""
    found, bounds = [], []
    for refinements in (0, 1):
        posed = replace(problem, resolution=Resolution(1.0, 0.25, refinements=refinements))
        discrete = DiscreteProblem.of(posed)
        w = discrete.relaxed(np.ones(discrete.size), 30.0)
        found.append(discrete.measure(w)[:3])
        bounds.append(outline_errors(posed, discrete, w)[:3])
    return (4 * found[1] - found[0]) / 3, bounds[0]


@pytest.mark.parametrize(
    ("park", "leak"),
    [
        (COARSER, 300.0),
        pytest.param(COARSER, 3.0, marks=pytest.mark.slow),
        pytest.param(wavy(1, 2.5, 5), 0.3, marks=pytest.mark.slow),
        pytest.param(wavy(2, 2.5, 5), 30.0, marks=pytest.mark.slow),
    ],
)
def test_the_bound_holds_against_the_outline_as_given(park, leak, tmp_path):
    keys = {"diffusivity": 0.2, "harvest": 2.0, "fence": {"gamma_out": leak, "gamma_in": 0}}
    problem = problem_of(posed(tmp_path, park, **keys))
    found, bound = steady(problem)
    true, none = steady(
        replace(problem, layout=replace(problem.layout, protected=park, outlines=None))
    )
    assert (abs(found - true) < bound).all() and (bound < 0.03 * true).all()
    assert not none.any()


def test_nothing_simplified_means_no_error(tmp_path):
    problem = problem_of(posed(tmp_path, shapely.box(3, 3, 7, 7)))
    discrete = DiscreteProblem.of(problem)
    assert not outline_errors(problem, discrete, discrete.initial)[:2].any()


@pytest.mark.parametrize(("width", "severity"), [(0.002, Severity.INPUT), (0.03, Severity.WARNING)])
def test_a_lost_unit_is_a_warning_only_if_it_had_ground_to_speak_of(width, severity, tmp_path):
    cuts = [0, 5, 5 + width, 10]
    units = write_geojson(tmp_path / "u.json", list(shapely.box(cuts[:-1], 0, cuts[1:], 10)))
    with collected_notes() as notes:
        assert posed(tmp_path, design={"units_file": units}).units.areas[1] == 0
    assert [x.severity for x in notes if x.code == "units-without-ground"] == [severity]


@pytest.mark.slow
def test_the_ragged_fence_holds_what_the_whole_fence_does():
    final = fem_reserves.steady_state(fault("defaults/ragged-fence")).summary["final"]
    assert final["u_reserve"] == pytest.approx(2469, rel=0.003)
