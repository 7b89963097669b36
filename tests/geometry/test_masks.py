"""Outlines that were traced from rasters, against their pixels. Lengths are in pixels."""

import numpy as np
import pytest
import shapely
from scipy import ndimage
from support import landscape, problem

from fem_reserves import InputError
from fem_reserves.design.common_mesh import CommonMesh
from fem_reserves.geometry.coast import fitted_outline
from fem_reserves.geometry.layout import Layout, polygons_of
from fem_reserves.geometry.linework import FIXED, Linework
from fem_reserves.geometry.meshing import Resolution, estimate_nodes, make_mesh
from fem_reserves.geometry.simplifying import simplified
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.outline_errors import outline_errors

masks = pytest.importorskip("random_masks", exc_type=ImportError)
TOAD = {"toad": {"initial": 1.0, "diffusivity": 50.0, "terms": {"growth": "toad * (1 - toad)"}}}


def traced(mask):
    row, column = np.nonzero(np.diff(mask, axis=1, prepend=False, append=False))
    return shapely.union_all(shapely.box(column[::2], row[::2], column[1::2], row[::2] + 1))


def on_raster(folder, mask, labels=None, size=20):
    def written(name, values):
        return masks.written(folder / name, values, 1.0, (0, len(mask)))

    design = {"cells": []}
    if labels is not None:
        design = {"units_file": written("u.tif", labels * mask), "id_field": "value"}
    land = {"habitat": written("h.tif", mask), "crs": "planar"}
    return {"landscape": land, "design": design, "species": TOAD, "mesh__size": size}


@pytest.mark.parametrize(
    ("seed", "width"),
    [
        *((seed, 32) for seed in (0, 7, 11, 14, 18, 21)),
        *(pytest.param(seed, 120, marks=pytest.mark.slow) for seed in (3, 8, 9, 13, 19, 24, 33)),
        pytest.param(22, None, marks=pytest.mark.slow),
    ],
)
def test_a_random_mask_is_meshed_as_its_pixels_are(seed, width, tmp_path):
    found = masks.measured(masks.random_case(seed, tmp_path, width))
    assert not masks.faults(found), found


@pytest.mark.parametrize("tolerance", [0.75, 2.0, 6.0])
@pytest.mark.parametrize("kind", ["fragments", "percolation", "rivers"])
def test_simplifying_keeps_every_piece_hole_and_gap(kind, tolerance):
    mask = masks.random_mask(np.random.default_rng(1), kind, 40)
    given = traced(mask)
    found = simplified(given, tolerance)
    assert found.is_valid and len(polygons_of(found)) == ndimage.label(mask)[1]
    assert len(shapely.get_rings(found.geoms)) == len(shapely.get_rings(given.geoms))
    assert shapely.minimum_clearance(found) > 0.1
    assert shapely.hausdorff_distance(found.boundary, given.boundary) <= tolerance + 1e-9
    assert shapely.get_num_coordinates(found) < 0.8 * shapely.get_num_coordinates(given)


def test_a_repeated_vertex_is_no_point_of_contact():
    ring = shapely.get_coordinates(shapely.Point(0, 0).buffer(10, quad_segs=100))
    once, twice = (simplified(shapely.Polygon(ring.repeat(k, axis=0)), 0.1) for k in (1, 2))
    assert twice == once and shapely.get_num_coordinates(twice) < 40


@pytest.mark.parametrize("margin", [0, 30])
def test_a_diagonal_river_of_single_pixels_stays_a_barrier(margin):
    """It cuts the habitat in two, or else ends short of the coast and is a chain of holes."""
    mask, river = np.ones((400, 400), dtype=bool), np.arange(margin, 400 - margin)
    mask[river, river] = False
    found = fitted_outline(traced(mask), 4.0)
    assert len(polygons_of(found)) == 1 + (not margin)
    assert len(polygons_of(found & shapely.box(100, 100, 300, 300))) == 2


def test_lost_islands_do_not_make_up_for_filled_holes():
    mask = np.zeros((100, 200), dtype=bool)
    mask[:, :100] = True
    mask[5::10, 5::10] ^= True
    assert (fitted_outline(traced(mask), 1.0) ^ traced(mask)).area == 0


def test_snapping_ends_among_corners_in_rows():
    """The tolerance is four pixels. A line along a row of corners has some on both sides."""
    coast = traced(masks.random_mask(np.random.default_rng(0), "fragments", 30))
    layers = {FIXED: np.array([coast]), FIXED + 1: np.array([coast.simplify(3)])}
    lines = Linework.of(layers).settled(4.0, blunt=False)
    assert lines.settled(4.0, blunt=False) is lines


def test_a_small_map_far_from_the_origin_has_no_flat_triangle():
    coast = traced(masks.random_mask(np.random.default_rng(0), "fragments", 24))
    far = shapely.transform(coast, lambda points: 0.03 * points + (294205, 6283715.6))
    mesh = make_mesh(Layout(far), Resolution(0.1))
    assert mesh.angles().min() > 20
    assert mesh.areas.sum() == pytest.approx(0.03**2 * coast.area, rel=1e-6)


def test_a_fence_has_no_steps_though_the_coast_keeps_them(tmp_path):
    row, column = np.indices((100, 100))
    mask = (row % 4 != 2) | (column % 4 != 2) | (abs(row - 1.5 * column) < 60)
    posed = landscape(**on_raster(tmp_path, mask, 1 + (row < 0.7 * column + 10)))
    assert posed.habitat.area == pytest.approx(mask.sum())
    common = CommonMesh.of(posed, np.arange(2), posed.basemap.resolution)
    first, second = common.unit[common.mesh.shared // 3]
    fence = common.mesh.shared[0, first != second]
    assert common.mesh.lengths(fence).sum() == pytest.approx(100 * np.hypot(1, 0.7), rel=0.03)


@pytest.mark.parametrize("islets", [True, False])
def test_the_error_bars_cover_the_pixels_that_were_dropped_or_filled(islets, tmp_path):
    """Every pixel of habitat holds one toad in the long run."""
    mask = np.zeros((100, 130), dtype=bool)
    mask[:, :100] = True
    mask[10::20, slice(105, None, 5) if islets else slice(10, 100, 20)] ^= True
    posed = problem(**on_raster(tmp_path, mask))
    discrete = DiscreteProblem.of(posed)
    error = abs(discrete.measure(discrete.initial)[:2].sum() - mask.sum())
    assert error == pytest.approx(25)
    assert error < outline_errors(posed, discrete, discrete.initial)[:2].sum() < 3 * error


def test_a_traced_fence_among_specks_is_not_taken_for_a_lost_one(tmp_path):
    """Most of the unit's corners are those of single pixels, which do not look like steps."""
    row, column = np.indices((120, 120))
    mask = (row % 6 != 2) | (column % 6 != 2) | (np.hypot(row - 60, column - 60) < 42)
    labels = 1 + (np.hypot(row - 60, column - 60) > 36.6)
    posed = landscape(**on_raster(tmp_path, mask, labels))
    lines = posed.layout([1]).outlines.fences(posed.units.features[1].given)
    assert shapely.length(lines).sum() == pytest.approx(2 * np.pi * 36.6, rel=0.02)


def test_an_outline_with_too_many_vertices_is_refused():
    x, y = 2 * np.indices((30, 30)).reshape(2, -1)
    islands = shapely.multipolygons(shapely.box(x, y, x + 1, y + 1))
    with pytest.raises(InputError, match="smallest pieces and holes"):
        estimate_nodes(Layout(islands), Resolution(20, refinements=4))
