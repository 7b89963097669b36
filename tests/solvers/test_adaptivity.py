"""Refining to a tolerance, against closed forms."""

import meshio
import numpy as np
import pytest
import shapely
from models import UNIFORM, species
from scipy.special import erf
from support import SQUARE, landscape, problem, scenario, write_geojson

import fem_reserves
from fem_reserves.design.finalists import on_own_mesh
from fem_reserves.design.goals import Goal
from fem_reserves.geometry.refining import refined_by
from fem_reserves.runtime import limits

TORSION = 0.2140758036
HALF = [[[0, 0], [0.5, 0], [0.5, 1], [0, 1]]]
FISH = {"species": {"cod": species(growth="r * cod * (1 - cod)", harvest=0.8)}}
FISH |= UNIFORM | {"parameters": {"r": 1}, "mesh__size": 0.12}


def fed(diffusivity, **keys):
    """Its reserve is fed at the rate 1, and it dies at that rate everywhere."""
    own = species(0.0, diffusivity, own="s - r * w", **keys)
    return UNIFORM | {"species": {"w": own}, "parameters": {"r": 1, "s": 0, "reserve": {"s": 1}}}


def torsion(tmp_path, outline=None, **keys):
    outline = outline or shapely.Polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)])
    habitat = write_geojson(tmp_path / "L.geojson", [outline])
    keys |= {"landscape": {"habitat": habitat, "crs": "planar", "open_boundary": "all"}}
    return scenario(**fed(1.0, boundary_loss=np.inf) | {"parameters": {"s": 1, "r": 0}} | keys)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
def test_refining_keeps_the_geometry_and_every_linear_function(seed, boundary):
    mesh = problem(design__cells=[0, *SQUARE], mesh__size=0.12, landscape__boundary=boundary).mesh
    levels = np.random.default_rng(seed).choice(4, len(mesh.areas), p=[0.9, 0.06, 0.03, 0.01])
    finer, parent, weights = refined_by(mesh, levels, ())
    assert weights @ mesh.corners[parent] == pytest.approx(finer.corners)
    assert finer.measures() | {"nodes": 0} == pytest.approx(mesh.measures() | {"nodes": 0})
    assert finer.lengths(finer.rim).sum() == pytest.approx(mesh.lengths(mesh.rim).sum())
    assert (finer.areas < 1.5 * (mesh.areas / 4.0**levels)[parent]).all() and finer.areas.min() > 0
    assert finer.angles().min() > 0.45 * mesh.angles().min()


def test_the_torsion_of_an_l_converges_at_the_best_rate(tmp_path):
    result = fem_reserves.converge(
        torsion(tmp_path, mesh__size=0.25, mesh__tolerance=1e-3), steady=True
    )
    table = result.tables["adaptivity"]
    nodes, values, estimates = (
        table[key][table["refinement"] == "adaptive"] for key in ("nodes", "value", "estimate")
    )
    errors = abs(values / TORSION - 1)
    assert errors[-1] < 1e-3 and estimates == pytest.approx(errors, rel=0.3)
    # The first mesh is uniform, and so has another constant.
    assert len(nodes) > 2 and np.polyfit(np.log(nodes[1:]), np.log(errors[1:]), 1)[0] < -0.93
    assert "uniform" in table["refinement"] and "adaptivity" in result.figures()


@pytest.mark.slow
def test_the_torsion_of_an_l_on_few_nodes(tmp_path):
    summary = fem_reserves.steady_state(
        torsion(tmp_path, mesh__size=None, mesh__tolerance=2e-4)
    ).summary
    assert summary["final"]["w_total"] == pytest.approx(TORSION, rel=2e-4)
    assert summary["nodes"] < 100_000  # A uniform mesh would need some millions.


def test_a_layer_that_both_meshes_would_miss(tmp_path, no_figures):
    """Its width is 0.001, and so it loses 0.001 γℓ/(1 + γℓ)."""
    keys = fed(1e-6, fence={"gamma_out": 1000, "gamma_in": 0}) | {"mesh__size": 0.1}
    keys |= {"design__polygons": HALF, "design__goal": "w_reserve", "mesh__tolerance": 4e-4}
    result = fem_reserves.steady_state(scenario(**keys), out="out")
    error = abs(result.summary["final"]["w_reserve"] / 0.4995 - 1)
    assert error < 4e-4 and 0.5 < result.summary["mesh_error"] / error < 2
    assert result.fields["w"].min() >= 0 and not result.notes
    frame = meshio.read(tmp_path / "out/fields/frame-00000.vtu")
    parts = frame.cell_data["error_indicator"][0]
    assert parts.sum() == pytest.approx(result.summary["mesh_error"], rel=0.5)


def test_a_disc_gets_rounder():
    """With a sealed fence its total is its area."""
    keys = fed(1.0, fence={"gamma_out": 0, "gamma_in": 0}) | {"design__discs": [[0.5, 0.5, 0.3]]}
    summary = fem_reserves.steady_state(scenario(**keys, mesh__tolerance=5e-5)).summary
    assert summary["final"]["w_total"] == pytest.approx(0.09 * np.pi, rel=5e-5)


def test_a_run_is_within_the_tolerance_at_every_save():
    """What has crossed into the empty half by t is √D erf(√t)/2 − √(D t/π) e^−t."""
    keys = fed(0.004) | {"design__polygons": HALF, "design__goal": "w_outside", "mesh__size": 0.1}
    keys |= {"time": {"end": 3, "save_every": 1, "tolerance": 1e-4}, "mesh__tolerance": 0.03}
    result = fem_reserves.simulate(scenario(**keys))
    t, found = (result.timeseries[key][1:] for key in ("time", "w_outside"))
    exact = np.sqrt(0.004) * (erf(np.sqrt(t)) / 2 - np.sqrt(t / np.pi) * np.exp(-t))
    error = abs(found / exact - 1).max()
    assert t.tolist() == [1, 2, 3] and error / 2 < result.summary["mesh_error"] < min(
        2 * error, 0.03
    )


def test_at_the_limit_it_stops_with_the_error_that_it_reached(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "NODES", 4_000)
    result = fem_reserves.steady_state(torsion(tmp_path, mesh__size=0.25, mesh__tolerance=1e-6))
    summary = result.summary
    assert summary["mesh_error"] == pytest.approx(
        1 - summary["final"]["w_total"] / TORSION, rel=0.3
    )
    assert 2_000 < summary["nodes"] <= 4_000 and any("was not met" in x for x in result.notes)


def test_sensitivities_and_leaders_are_on_refined_meshes():
    keys = FISH | {"landscape": {"blocks": 2, "block_size": 0.5}, "mesh__tolerance": 1e-3}
    own = fem_reserves.sensitivity(scenario(**keys | {"design__cells": [0]})).summary
    assert own["mesh_error"] < 1e-3
    goal = Goal.of((posed := landscape(**keys | {"design__cells": None})).scenario)
    assert on_own_mesh(posed, [0], goal)["measures"][:2].sum() == pytest.approx(
        own["final"]["cod_total"]
    )
    assert own["nodes"] > len(posed.problem(posed.layout([0])).mesh.split.points)


def test_the_recovered_area_meets_a_tolerance():
    keys = fed(0.05, threshold=0.2) | {"design__polygons": HALF, "design__goal": "recovered_area"}
    result = fem_reserves.steady_state(scenario(**keys | {"mesh__size": 0.1}, mesh__tolerance=0.01))
    width = np.sqrt(0.05)
    exact = 0.5 - width * np.arccosh(0.4 * np.cosh(0.5 / width))
    assert result.summary["final"]["recovered_area"] == pytest.approx(exact, rel=0.01)


def test_the_error_is_relative_to_a_goal_that_is_a_formula():
    """A cube has three times the relative error of its root, and a near-zero has a floor."""

    def error(goal):
        keys = FISH | {"design": {"polygons": HALF, "goal": goal}, "mesh__tolerance": 0.09}
        return fem_reserves.steady_state(scenario(**keys)).summary

    plain = error("cod_total")
    assert error("cod_total^3")["mesh_error"] == pytest.approx(3 * plain["mesh_error"], rel=0.02)
    vanishing = error(f"cod_total - {plain['final']['cod_total']}")
    assert vanishing["mesh_error"] == pytest.approx(20 * plain["mesh_error"], rel=0.02)


def test_a_design_has_the_mesh_error_of_its_best():
    keys = FISH | {"landscape": {"blocks": 2, "block_size": 0.5}, "design__size": 1}
    summary = fem_reserves.find_designs(scenario(**keys, mesh__tolerance=1e-3)).summary
    assert 0 < summary["mesh_error"] <= 1e-3 and summary["nodes"] > 100
