"""With no numerical key, the cases of tests/faults/defaults are right and their bars hold.

Those that vary only along x and take long are run on a narrow strip of their square.
"""

import numpy as np
import pytest
import shapely
from models import species
from support import fault, scenario, write_geojson

import fem_reserves
from fem_reserves import simulate, steady_state
from fem_reserves.runtime import limits

slow = pytest.mark.slow


def case(name, **keys):
    return scenario(fault(f"defaults/{name}"), **keys)


def narrow(name, folder, width=5, **keys):
    strip = write_geojson(folder / "strip.geojson", [shapely.box(0, 0, 50, width)])
    if case(name).design.polygons:
        keys["design__polygons"] = [[[20, 0], [30, 0], [30, width], [20, width]]]
    return case(name, landscape__habitat=strip, **keys)


def check(result, right, part=1.0):
    """The right values have been rounded to about four digits."""
    summary = result.summary
    for name, value in right.items():
        error, bar = abs(summary["final"][name] / part - value), summary["final_error"][name] / part
        assert error <= 0.01 * value and error <= bar + 3e-4 * value and bar <= 0.015 * value
    assert "warning" not in summary["severities"] and not summary.get("too_near_to_tell")


@pytest.mark.parametrize(
    ("name", "command", "right"),
    [
        ("slow-species-yield", steady_state, {"u_yield": 598.5}),
        ("preference-mosaic", steady_state, {"u_total": 150_342}),
        ("corridor", steady_state, {"u_total": 200_250}),
        ("ragged-fence", steady_state, {"u_reserve": 2_469}),
        ("release-formula", simulate, {"u_total": 224.1}),
        pytest.param("patchy-capacity", steady_state, {"u_total": 131_012}, marks=slow),
        pytest.param("taxis-epsilon", steady_state, {"elk_reserve": 59_872}, marks=slow),
        pytest.param("builtin-real-map", simulate, {"recovered_area": 47.5}, marks=slow),
    ],
)
def test_a_case_is_right(name, command, right):
    check(command(case(name)), right)


@slow
@pytest.mark.parametrize(
    ("name", "command", "right"),
    [
        ("thin-front", simulate, {"u_total": 105_462, "recovered_area": 1_058}),
        ("pinned-front", simulate, {"u_total": 127_100}),
        ("pinned-front", steady_state, {"u_total": 250_000}),
        ("current-silent", steady_state, {"u_total": 18_930}),
    ],
)
def test_a_front_is_right(name, command, right, tmp_path):
    check(command(narrow(name, tmp_path, 2)), right, part=0.04)


@slow
def test_a_current_washes_out_what_a_coarse_mesh_would_keep(tmp_path):
    summary = steady_state(narrow("current-washout", tmp_path)).summary
    assert summary["final"]["u_total"] == 0 and not summary["too_near_to_tell"]


def test_a_streamside_species_persists(tmp_path):
    result = steady_state(narrow("streamside-habitat", tmp_path))
    check(result, {"u_total": 1_074}, part=0.1)
    rate, error = (result.summary[f"growth_when_rare{x}"] for x in ("", "_error"))
    assert abs(rate - 0.294) < min(error + 5e-4, 0.003)


def test_a_quota_on_a_small_patch_is_taken_in_full():
    totals = simulate(case("quota-formula")).timeseries["u_total"]
    assert -np.diff(totals) == pytest.approx(100, rel=1e-3)


@slow
def test_founders_near_the_critical_radius_die_out_or_are_too_near_to_tell(monkeypatch):
    monkeypatch.setattr(limits, "WORK", limits.WORK / 5)
    summary = simulate(case("founder")).summary
    assert summary["final"]["u_total"] - summary["final_error"]["u_total"] < 1e-3


@slow
@pytest.mark.parametrize(
    ("name", "unit", "right"),
    [("slow-species-design", 0, 4_705), ("patchy-capacity-design", 1, 5_351)],
)
def test_design_buys_the_right_parcel(name, unit, right):
    summary = fem_reserves.find_designs(case(name)).summary
    best = summary["best"]
    assert best["cells"] == [unit] and not summary["tied"]
    assert abs(best["value"] - right) < min(best["value_error"], 0.01 * right)


@slow
def test_screening_keeps_a_thin_reserve_that_coarse_triangles_would_drain(tmp_path):
    """The strip has 50 km², and each of the twenty squares 36. Its edge costs it only 3."""
    corners = [(x, y) for x in range(14, 42, 8) for y in range(2, 42, 8)]
    units = [shapely.box(10, 0, 11, 50), *(shapely.box(x, y, x + 6, y + 6) for x, y in corners)]
    file = write_geojson(tmp_path / "units.geojson", units)
    summary = fem_reserves.find_designs(
        case("slow-species-design", design__units_file=file)
    ).summary
    assert summary["best"]["cells"] == [0]


@slow
def test_patchy_ground_is_at_no_risk():
    summary = fem_reserves.assess_risk(case("patchy-capacity-risk", disturbance__runs=8)).summary
    assert summary["final"]["probability"] == 0


def test_an_easy_problem_gets_a_coarse_mesh():
    summary = steady_state(case("slow-species-yield", species__u__diffusivity=100)).summary
    assert summary["nodes"] < 1_000 and summary["mesh_error"] < 0.003


@pytest.mark.parametrize("size", [1.0, 3.0])
def test_a_given_mesh_is_kept_and_its_bar_is_honest(size, with_bars):
    posed = case("slow-species-yield", mesh__size=size)
    result, nodes = steady_state(posed), fem_reserves.build_mesh(posed).summary["nodes"]
    summary = result.summary
    error = summary["final"]["u_yield"] - 598.5
    assert (
        summary["nodes"] == nodes and 300 < error < summary["final_error"]["u_yield"] < 1.1 * error
    )
    assert "coarse-mesh" in summary["codes"] and "too coarse" in summary["findings"][0]


def test_the_grid_and_the_other_stepper_have_bars(with_bars):
    """Logistic growth from a half reaches 1/(1 + e^−2)."""
    keys = {"landscape": {"blocks": 1, "block_size": 1.0}, "design__cells": [], "grid__cells": 4}
    keys |= {"species": {"w": species(growth="w * (1 - w)")}, "time": {"end": 2, "save_every": 1}}
    for method, more in (
        ("grid", {"grid__step": 0.1}),
        ("fem", {"time__stepper": "semi-implicit"}),
    ):
        summary = simulate(scenario(**keys | more), method=method).summary
        error = abs(summary["final"]["w_total"] - 1 / (1 + np.exp(-2)))
        assert 5e-4 < error < summary["final_error"]["w_total"] < error + 1e-3


def test_past_the_limit_of_work_the_first_line_has_a_bar_that_holds(monkeypatch, tmp_path):
    monkeypatch.setattr(limits, "WORK", 100_000)
    summary = simulate(narrow("thin-front", tmp_path)).summary
    error = abs(summary["final"]["u_total"] - 10_546.2)
    assert 105 < error < summary["final_error"]["u_total"]
    assert "limit of work" in summary["findings"][0] and "wide-error" in summary["codes"]


@slow
def test_design_says_so_first_too(monkeypatch):
    monkeypatch.setattr(limits, "WORK", 10_000)
    summary = fem_reserves.find_designs(case("patchy-capacity-design")).summary
    assert abs(summary["best"]["value"] - 5_351) < summary["best"]["value_error"]
    assert "limit of work" in summary["findings"][0] and "wide-error" in summary["codes"]


@slow
def test_samples_are_corrected_for_the_mesh_that_they_share():
    """The plant's long run does not depend on its rate of growth."""
    keys = {"uncertain": {"parameters.r": {"low": 0.4, "high": 0.6}}, "design__samples": 16}
    found = fem_reserves.find_designs(case("patchy-capacity-design", **keys)).summary["uncertainty"]
    assert [found["low"], found["high"]] == pytest.approx([5_351] * 2, rel=0.01)


def test_a_front_that_the_mesh_may_hold_is_too_near_to_tell(monkeypatch):
    monkeypatch.setattr(limits, "WORK", 10_000)
    summary = steady_state(case("pinned-front")).summary
    assert "u" in summary["too_near_to_tell"] and "too near to tell" in summary["findings"][0]
    assert summary["final"]["u_total"] + summary["final_error"]["u_total"] > 0.999 * 250_000


@slow
def test_converge_does_not_trust_meshes_that_all_miss_the_stream(tmp_path, with_bars):
    result = fem_reserves.converge(
        narrow("streamside-habitat", tmp_path, mesh__size=2.5), steady=True
    )
    assert result.summary["errors"]["u_total"] > 107.4  # They all find that it dies out.
    assert "all too coarse" in result.summary["findings"][0]


def test_derivatives_have_bars_that_hold():
    """The yield is proportional to K."""
    result = fem_reserves.sensitivity(case("slow-species-yield"))
    table = result.tables["sensitivity"]
    row = (table["parameter"] == "parameters.K") & (table["outcome"] == "u_yield")
    assert abs(table["derivative"][row] - 5.985) < table["derivative_error"][row] < 0.15


def test_a_tolerance_from_a_given_size_does_not_average_a_plant_away():
    summary = steady_state(case("patchy-capacity", mesh__size=4, mesh__tolerance=0.03)).summary
    error = abs(summary["final"]["u_total"] - 131_012)
    assert error < min(summary["final_error"]["u_total"], 0.03 * 131_012)


def strip_reserve(width, **keys):
    """On the unit square, where a strip under 0.0269 wide cannot hold the fish."""
    fish = species(0.5, 1e-4, growth="fish * (1 - fish)", harvest=20)
    left, right = 0.5 - width / 2, 0.5 + width / 2
    strip = [[left, 0], [right, 0], [right, 1], [left, 1]]
    return scenario(species={"fish": fish}, design__polygons=[strip], **keys)


def test_a_narrow_reserve_near_its_critical_width():
    """The right value is from finite volumes across the strip."""
    check(steady_state(strip_reserve(0.03)), {"fish_reserve": 0.004354})


@slow
def test_a_fate_that_only_the_given_mesh_has_is_not_sure(with_bars):
    summary = steady_state(strip_reserve(0.0274, mesh__size=0.2)).summary
    assert summary["persists"]["fish"] or "fish" in summary["too_near_to_tell"]


@slow
def test_a_blow_up_is_confirmed_on_a_finer_mesh():
    """Finite volumes along a radius put it at t = 1.896."""
    start = {"formula": "exp(-((x - 0.52)^2 + (y - 0.47)^2) / 0.0006)"}
    keys = {"species": {"w": species(start, 1e-4, growth="w^2")}, "design__cells": []}
    with pytest.raises(fem_reserves.ComputationError) as stopped:
        simulate(scenario(**keys, time__end=3))
    assert stopped.value.result.summary["blow_up_time"] == pytest.approx(1.896, rel=0.01)
