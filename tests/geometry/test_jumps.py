"""An automatic mesh follows the jumps of the model's rasters."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
from models import species
from notes import with_codes
from scipy.ndimage import gaussian_filter
from scipy.sparse import coo_array
from scipy.sparse.linalg import spsolve
from shapely.affinity import rotate
from support import fault, landscape, problem, write_geojson, write_raster

from fem_reserves.geometry import meshing
from fem_reserves.geometry.blocks import stretched
from fem_reserves.geometry.following import on_jumps
from fem_reserves.geometry.jumps import jumps_in, lines_of
from fem_reserves.geometry.layout import Feature, Layout
from fem_reserves.geometry.mesh import components
from fem_reserves.geometry.meshing import Resolution, make_mesh
from fem_reserves.geometry.resistance import Diffusivity, unfollowed
from fem_reserves.runtime.errors import ComputationError
from fem_reserves.solvers.leaks import warn_of_leaks

SQUARE = shapely.box(0, 0, 50, 50)
Y, X = (np.indices((100, 100)) + 0.5) / 2
FIRST = Resolution(4.0)


def mapped(values, habitat=SQUARE, **more):
    """A diffusivity over the square, and a layout with its jumps."""
    raster = stretched(values, SQUARE)
    field = Diffusivity(values, raster.place, raster.pixel, 1.0, habitat, True)
    jumps = lines_of([field.jumps], [], 1.0, habitat)
    return field, Layout(habitat, jumps=jumps, barrier_slack=0.01 * min(1, raster.pixel), **more)


def joins_west_to_east(mesh, diffusivity):
    nodes = mesh.triangles[diffusivity > 0]
    part = components(len(mesh.points), nodes[:, :2].ravel(), nodes[:, 1:].ravel())
    return bool({*part[mesh.points[:, 0] == 0]} & {*part[mesh.points[:, 0] == 50]})


@pytest.mark.parametrize(
    ("case", "length"),
    [
        ("corridor", 169.5),
        ("streamside-habitat", 100),
        ("preference-mosaic", 49 * 50),
        ("thin-front", 50),
        ("pinned-front", 50),
        ("patchy-capacity", 0),
    ],
)
def test_the_sides_on_jumps_add_up_to_the_maps_lines(case, length):
    layout = landscape(fault(f"defaults/{case}")).basemap.layout
    mesh = make_mesh(layout, FIRST)
    assert len(mesh.points) < 1000 and mesh.angles().max() < 125
    for one in (mesh, mesh.refined()):
        assert one.lengths(on_jumps(one, layout)).sum() == pytest.approx(length)


def test_a_mesh_of_a_given_size_follows_no_jump():
    assert landscape(fault("defaults/thin-front"), mesh__size=1).basemap.layout.jumps.is_empty


@pytest.mark.parametrize(
    "seed", [*range(1, 4), *(pytest.param(k, marks=pytest.mark.slow) for k in range(4, 22))]
)
def test_jumps_meet_turned_coasts_and_reserves_and_the_periodic_boundary(seed):
    random = np.random.default_rng(seed)
    values = [
        random.choice([0.1, 0.3, 1], (12, 12)),
        np.tile(random.choice([0.1, 1], 100), (100, 1)),
        np.where(gaussian_filter(random.normal(size=(50, 50)), 4) > 0, 1, 0.1),
    ][seed % 3]
    turns = random.choice([0, 1, random.uniform(0, 90)], 2)
    period = None if seed % 2 else 50.0
    habitat = SQUARE if period else rotate(shapely.box(8.2, 8.2, 41.8, 41.8), turns[0])
    corner = random.integers(5, 25, 2) + random.choice([0, 1e-9, 1e-3, 0.02])
    park = rotate(shapely.box(*corner, *(corner + 15)), turns[1]) & habitat
    field, layout = mapped(values, habitat, protected=park, reserves=(Feature("a", park),))
    mesh = make_mesh(replace(layout, period=period), FIRST)
    assert mesh.angles().max() < 160 and mesh.angles().min() > 0.1
    assert not period or mesh.pairs.size == mesh.triangles.size
    for one in (mesh, mesh.refined()):
        # Only a triangle that is thinner than the slack can be mixed, where a jump gave way.
        mixed = field.effective(one.corners) != field(one.centroids)
        assert (one.areas[mixed] < layout.barrier_slack).all() and mixed.mean() < 0.01


def test_a_jump_may_fade_out_in_the_middle_of_the_habitat():
    """The step falls under a fifth of the larger value, and of the range, 37.5 km down."""
    _, layout = mapped(np.where(X < 20, 1, 1 - 0.8 * (1 - Y / 50)) + 100 * (X > 45))
    mesh = make_mesh(layout, FIRST)
    assert mesh.lengths(on_jumps(mesh, layout)).sum() == pytest.approx(50 + 37.5)


def test_layers_beside_a_jump_are_not_on_it():
    _, layout = mapped(1.0 + (X > 20))
    patches = (shapely.box(20 - 1e-4, 0, 20 + 1e-4, 50),)
    mesh = make_mesh(replace(layout, patches=patches, barrier_slack=1e-6), FIRST).refined()
    assert mesh.lengths(on_jumps(mesh, layout)).sum() == pytest.approx(50)


def test_noise_adds_next_to_no_lines_and_does_not_hide_a_corridor():
    random = np.random.default_rng(0)
    smooth = np.exp(7 * gaussian_filter(random.normal(size=X.shape), 2))
    for values in (random.choice([1.0, 100], X.shape), random.random(X.shape), smooth):
        assert jumps_in(stretched(values, SQUARE), 1.0, SQUARE).nodes < 200
    wall = (abs(X - 25) < 5) & (abs(Y - 25.25) > 0.1)
    field, layout = mapped(np.where(wall, 0, 1 + random.random(X.shape)))
    mesh = make_mesh(layout, FIRST)
    assert len(mesh.points) < 500 and joins_west_to_east(mesh, field.effective(mesh.corners))


@pytest.mark.parametrize("graded", [True, False])
def test_a_staircase_corridor_keeps_its_ground(graded):
    values = np.where((abs(X - 25) < 10) & (abs(Y - 10 - 0.6 * X) > 0.5), 0, 2.0)
    field, layout = mapped(values)
    mesh = make_mesh(layout, replace(FIRST, graded=graded))
    effective = field.effective(mesh.corners)
    assert effective @ mesh.areas == pytest.approx(values.mean() * 2500)
    assert joins_west_to_east(mesh, effective) and not unfollowed(field, mesh.corners).any()


def test_a_coarse_mesh_leaves_out_costly_jumps_of_other_maps():
    layout = landscape(fault("defaults/preference-mosaic")).basemap.layout
    assert len(make_mesh(layout, replace(FIRST, graded=False)).points) < 300


def test_a_barrier_whose_pixels_touch_at_corners_is_closed():
    field, layout = mapped(1 - np.eye(25))
    mesh = make_mesh(layout, FIRST).refined()
    nodes = mesh.triangles[field.effective(mesh.corners) > 0]
    part = components(len(mesh.points), nodes[:, :2].ravel(), nodes[:, 1:].ravel())
    above = mesh.points.sum(axis=1) - 50
    assert not {*part[above > 3]} & {*part[above < -3]}


def test_a_chessboard_conducts_as_the_geometric_mean():
    """That is exact, by the duality of flux and gradient. Joined corners would give thrice it."""
    field, layout = mapped(np.array([[1.0, 400], [400, 1]]))
    mesh = make_mesh(layout, FIRST).refined()
    sides = np.roll(mesh.corners, 1, axis=1) - np.roll(mesh.corners, -1, axis=1)
    weights = field.effective(mesh.corners) / (4 * mesh.areas)
    entries = np.einsum("t,tik,tjk->tij", weights, sides, sides).ravel()
    places = np.repeat(mesh.triangles, 3, axis=1).ravel(), np.tile(mesh.triangles, 3).ravel()
    stiffness, u = coo_array((entries, places)).tocsr(), mesh.points[:, 0] / 50
    free = (u > 0) & (u < 1)
    u[free] = spsolve(stiffness[free][:, free], -stiffness[free][:, ~free] @ u[~free])
    assert u @ stiffness @ u == pytest.approx(20, rel=0.1)


def test_an_obstacle_is_small_only_beside_a_larger_triangle():
    values = np.ones((500, 500))
    values[250:254, 250] = 0
    field, _ = mapped(values)
    shape = np.array([[-1.0, -1], [1, -1], [0, 1]])
    small, large = field.effective(np.add([0.1 * shape, shape], (25.05, 24.8)))
    assert small == 0 and large == pytest.approx(1 - 0.04 / 2, rel=0.005)


def test_a_mesh_that_fails_to_follow_does_without_and_names_the_corridor(monkeypatch):
    def triangulate(*arguments, real=meshing.triangulate):
        if arguments[-1] is not None:
            raise ComputationError("Gmsh failed.")
        return real(*arguments)

    posed = problem(fault("defaults/corridor"))
    posed = replace(posed, resolution=posed.resolution.scaled(4))
    assert not with_codes(lambda: warn_of_leaks(posed))[1]
    monkeypatch.setattr(meshing, "triangulate", triangulate)
    plain = replace(posed)
    assert set(with_codes(lambda: warn_of_leaks(plain))[1]) == {"narrow-corridors"}
    marked = unfollowed(plain.species[0].outside.diffusivity, plain.mesh.corners)
    crossed = shapely.intersects(
        shapely.polygons(plain.mesh.corners), shapely.box(20, 24.75, 30, 25)
    )
    assert np.array_equal(marked, crossed)


@pytest.mark.parametrize("on_it", [False, True])
def test_a_projected_road_is_followed_and_only_those_on_it_leak(on_it, tmp_path):
    column = np.indices((60, 60))[1]
    maps = [
        write_raster(tmp_path / f"{k}.tif", 1.0 * values, 10.0, "EPSG:4326", 0.01, 60.6)
        for k, values in enumerate([20 + on_it > column.T, column.T != 20])
    ]
    land = write_geojson(tmp_path / "h.json", [shapely.box(10.03, 60.03, 10.57, 60.57)])
    keys = {"landscape": {"habitat": land}, "species": {"toad": species(*maps)}}
    posed = problem(**keys, design__cells=[])
    posed = replace(posed, resolution=replace(posed.resolution.scaled(4), refinements=2))
    traits, mesh = posed.species[0].outside, posed.mesh
    for means in (traits.diffusivity.effective, traits.initial.means):
        assert set(means(mesh.corners)) == {0, 1}
    assert mesh.areas @ (1 - traits.diffusivity.effective(mesh.corners)) == pytest.approx(
        1.114 * 0.54 * 111.6 * np.cos(np.radians(60.395)), rel=0.003
    )
    codes = with_codes(lambda: warn_of_leaks(posed))[1]
    assert set(codes) == ({"start-on-barrier"} if on_it else set())
