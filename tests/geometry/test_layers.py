"""Boundary layers keep the geometry, and reach a thin layer's flux on few nodes."""

import numpy as np
import pytest
from support import SQUARE, fault, problem

from fem_reserves.geometry.layers import Layers, layered
from fem_reserves.solvers.adaptivity.loop import on_mesh
from fem_reserves.solvers.longrun.solve import long_run


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
def test_layers_keep_the_geometry_and_every_linear_function(seed, boundary):
    mesh = problem(
        design__cells=[0, 9, *SQUARE], mesh__size=0.12, landscape__boundary=boundary
    ).mesh
    random, count = np.random.default_rng(seed), len(mesh.areas)
    lines = np.append(mesh.fence[0], mesh.rim if boundary == "neumann" else []).astype(int)
    widths, spacing = 10 ** random.uniform(-4, 0, count), random.uniform(0.3, 1, count)
    (finer, parent, weights), _ = layered(mesh, lines, Layers(widths, spacing, widths > 0.3))
    assert weights @ mesh.corners[parent] == pytest.approx(finer.corners)
    assert np.bincount(parent, finer.areas) == pytest.approx(mesh.areas) and finer.areas.min() > 0
    assert finer.measures() | {"nodes": 0} == pytest.approx(mesh.measures() | {"nodes": 0})
    assert finer.lengths(finer.rim).sum() == pytest.approx(4)  # So no node hangs.
    assert len(finer.points) > 2 * len(mesh.points) and finer.angles().max() < 170


def test_a_layer_is_cut_only_where_it_is_thinner_than_the_triangles():
    mesh = problem(design__cells=SQUARE, mesh__size=0.12).mesh
    ones = np.ones(len(mesh.areas))
    (same, *_), depths = layered(mesh, mesh.fence[0], Layers(ones, ones, ones < 0))
    assert np.array_equal(same.points, mesh.points) and np.isnan(depths).all()


def test_the_yield_from_a_thin_layer_converges_at_second_order():
    """The triangles are 30 times as wide as the layer."""
    posed, errors = problem(fault("defaults/slow-species-yield"), mesh__size=4), []
    ones = np.ones(len(posed.mesh.areas))
    for spacing in (0.5, 0.25):
        (mesh, *_), _ = layered(
            posed.mesh, posed.mesh.fence[0], Layers(ones / 7, spacing * ones, ones < 0)
        )
        errors.append(long_run(on_mesh(posed, mesh), marched=True).settled.means[2] / 598.5 - 1)
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.15)
    assert errors[1] < 0.01 and len(mesh.points) < 2_000
