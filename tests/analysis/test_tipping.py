"""Tipping points, against closed forms and marches."""

import numpy as np
import pytest
from models import UNIFORM, species
from support import ROOT, scenario

import fem_reserves
from fem_reserves import InputError
from fem_reserves.cli import main
from fem_reserves.runtime.feedback import collected_notes
from fem_reserves.scenario.loading import to_toml

LETHAL = {"landscape": {"blocks": 1, "block_size": 1.0, "open_boundary": "all"}}
LETHAL |= {"design__cells": [], "mesh__size": 0.03}
FISHERY = scenario(ROOT / "meshes/allee-fishery.toml", mesh__size=1.5)
ALLEE = UNIFORM | {"predator__present": False, "prey__initial": 0.3}
ALLEE |= {"predator__diffusivity": 10}
ALLEE |= {
    "prey__diffusivity": 10,
    "prey__rate": 1.0,
    "prey__threshold": 0.05,
    "prey__capacity": 0.35,
}


def followed(vary, to, **keys):
    return fem_reserves.find_tipping_points(scenario(**keys), vary=vary, to=to)


def test_the_fold_of_an_allee_population_under_harvest():
    """The roots of (u/A − 1)(1 − u/K) = F meet where F = (K − A)²/(4 A K)."""
    result = followed("prey.harvest", 2, **ALLEE)
    branch, points, fold = result.branch, result.points, 0.3**2 / (4 * 0.05 * 0.35)
    assert points["kind"].tolist() == ["fold"] and points["value"] == pytest.approx(fold, rel=1e-7)
    assert points["prey_total"] == pytest.approx(0.2, rel=1e-4)
    u, F = (branch[key][branch["branch"] == 1] for key in ("prey_total", "value"))
    assert (u / 0.05 - 1) * (1 - u / 0.35) == pytest.approx(F, abs=1e-6)
    assert (branch["stable"][branch["branch"] == 1] == (u > 0.2 - 1e-4)).all()
    assert result.summary["hysteresis"] == [[0, pytest.approx(fold)]]
    assert result.summary["collapse"] == pytest.approx(fold) and "does not restore" in str(result)


def test_the_hopf_point_and_the_predators_extinction():
    """The prey is at c/d, which is unstable below (A + K)/2 and cannot exceed K."""
    keys = ALLEE | {"predator__present": True, "predator__conversion": 2, "predator__initial": 1}
    keys |= {"prey__predation": 1, "predator__mortality": 0.5, "prey__initial": 0.25}
    keys |= {"prey__taxis": 0, "predator__taxis": 0}
    down, up = (followed("predator.mortality", to, **keys).points for to in (0.3, 0.9))
    assert down["kind"][0] == "hopf" and down["value"][0] == pytest.approx(0.4, rel=1e-5)
    predators = (0.2 / 0.05 - 1) * (1 - 0.2 / 0.35)
    assert down["period"][0] == pytest.approx(2 * np.pi / np.sqrt(0.4 * predators), rel=1e-4)
    assert (up["kind"].tolist(), up["species"].tolist()) == (["extinction"], ["predator"])
    assert up["value"] == pytest.approx(0.7, rel=1e-5)
    back = followed("predator.mortality", 0.5, **keys | {"predator__mortality": 0.9})
    assert back.points["value"] == pytest.approx([0.7], rel=1e-5) and "invade" in str(back)
    assert back.branch["predator_total"][-1] == pytest.approx(4 * (1 - 0.25 / 0.35), rel=1e-5)


def test_bratus_fold():
    bratu = species(0.01, 1.0, source="L * exp(u)", boundary_loss=np.inf)
    result = followed("parameters.L", 8, **LETHAL, parameters={"L": 4}, species={"u": bratu})
    value, error = (result.points[key][0] for key in ("value", "value_error"))
    assert result.points["kind"][0] == "fold" and value == pytest.approx(6.808124, rel=2e-3)
    assert error / 3 < abs(value - 6.808124) < error
    assert result.fields["u"][1].max() == pytest.approx(1.3917, rel=0.01)


def test_a_logistic_patch_with_a_lethal_edge_dies_out():
    fish = species(0.5, 0.02, growth="r * cod * (1 - cod)", boundary_loss=np.inf)
    result = followed("parameters.r", 0.1, **LETHAL, parameters={"r": 1}, species={"cod": fish})
    value, error, exact = *(result.points[k][0] for k in ("value", "value_error")), 0.04 * np.pi**2
    assert result.points["kind"].tolist() == ["extinction"] and not result.summary["hysteresis"]
    assert value == pytest.approx(exact, rel=2e-3) and abs(value - exact) < error
    assert result.branch["stable"].all() and result.branch["value"][-1] == pytest.approx(0.1)


def test_the_budworms_two_folds_bound_its_hysteresis():
    """At a fold r = 2u³/(1 + u²)² and K = 2u³/(u² − 1) (Ludwig, Jones and Holling)."""
    worm = species(0.1, 1.0, growth="r * u * (1 - u / 10) - u^2 / (1 + u^2)")
    result = followed("parameters.r", 0.7, **UNIFORM, parameters={"r": 0.3}, species={"u": worm})
    u = np.sort(np.roots([2, -10, 0, 10]))[1:]
    folds = 2 * u**3 / (1 + u**2) ** 2
    assert result.points["value"] == pytest.approx(folds, rel=1e-6)
    assert result.summary["hysteresis"] == [pytest.approx(folds[::-1], rel=1e-6)]
    assert "leaps to" in str(result) and result.summary["collapse"] is None


@pytest.mark.slow
def test_marches_on_either_side_of_a_fold_agree_with_it():
    result = followed("species.fish.harvest", 0.5, source=FISHERY)
    folds, totals = result.points["value"], result.points["fish_total"]
    # The islet has no reserve, and goes first, at r (1 − A)²/(4 A).
    assert folds[0] == pytest.approx(0.16) and folds[1] == result.summary["collapse"]
    before, after = (
        fem_reserves.steady_state(scenario(FISHERY, species__fish__harvest=folds[1] * x))
        for x in (0.999, 1.001)
    )
    assert before.summary["final"]["fish_total"] == pytest.approx(totals[1], rel=0.03)
    assert after.summary["final"]["fish_total"] == 0


def test_one_reserve_dies_out_before_another():
    """Behind a one-way fence, a strip of width L at a wall dies out where √(r/D) tan(L √(r/D)) is
    gamma_out."""
    fence = {"gamma_out": 1.0, "gamma_in": 0}
    fish = species(0.5, 0.1, growth="r * cod * (1 - cod)", fence=fence, harvest=2)
    strips = [[[0, 0], [0.2, 0], [0.2, 1], [0, 1]], [[0.7, 0], [1, 0], [1, 1], [0.7, 1]]]
    keys = UNIFORM | {"mesh__size": 0.05, "design__polygons": strips, "parameters": {"r": 1}}
    result = followed("species.cod.fence.gamma_out", 8, **keys, species={"cod": fish})
    exact = np.sqrt(10) * np.tan(np.sqrt(10) * np.array([0.2, 0.3]))
    assert result.points["value"] == pytest.approx(exact, rel=0.005)
    assert result.points["everywhere"].tolist() == [False, True]
    assert result.summary["collapse"] == result.points["value"][1]


def test_the_command_writes_its_files_and_they_load(tmp_path, capsys):
    (tmp_path / "s.toml").write_text(to_toml(scenario(**ALLEE)))
    assert main(["tipping", "s.toml", "--vary", "prey.harvest", "--to", "1", "--out", "o"]) == 0
    assert "There is no tipping point" in capsys.readouterr().out
    result = fem_reserves.load_result("o")
    assert not len(result.points["kind"]) and (tmp_path / "o/bifurcation.png").exists()
    assert result.branch["value"][-1] == 1 and "reduced" in result.tables


@pytest.mark.parametrize(
    ("vary", "to", "message"),
    [
        ("landscape.width", 2, "belongs to the geometry"),
        ("time.end", 2, "no coefficient"),
        ("prey.initial", 2, "does not move any"),
        ("prey.rate", 1, "is 1 already"),
        ("prey.rate", np.nan, "finite number"),
        ("prey.rat", 2, "rate"),
        ("prey.diffusivity", -1, "--to -1"),
    ],
)
def test_keys_that_cannot_be_followed_are_refused(vary, to, message):
    with pytest.raises(InputError, match=message):
        followed(vary, to, **ALLEE)


def test_a_pattern_that_forms_is_named_a_crossing():
    """On the unstable branch, the mode cos πx joins in where the reaction's slope is D π²."""
    result = followed("prey.harvest", 2, **ALLEE | {"prey__diffusivity": 0.05, "mesh__size": 0.05})
    assert result.points["kind"][:2].tolist() == ["fold", "crossing"]
    u = result.points["prey_total"][1]
    assert u * (0.4 - 2 * u) / (0.05 * 0.35) == pytest.approx(0.05 * np.pi**2, rel=0.01)


def test_a_capacity_is_not_followed_all_the_way_to_0():
    """The state is u = K, until it meets u = 0.2 and hands its stability to that."""
    fish = species(0.5, 1.0, growth="u * (1 - u / K) * (u - 0.2)")
    with collected_notes() as notes:
        result = followed("parameters.K", 0, **UNIFORM, parameters={"K": 1}, species={"u": fish})
    assert result.summary["end"] == 0.01 and "range-shortened" in {one.code for one in notes}
    assert result.points["kind"].tolist() == ["crossing"] and not result.summary["hysteresis"]
    assert result.points["value"] == pytest.approx(0.2, rel=1e-4)
    assert result.branch["u_total"][-1] == pytest.approx(0.2) and result.summary["collapse"] is None


@pytest.mark.parametrize(("start", "to", "kind"), [(1, 0.3, "extinction"), (0.3, 0.7, "crossing")])
def test_a_threshold_of_persistence_is_one_point_in_either_direction(start, to, kind):
    """On this mesh the extinction lies a little above the rate at which the fish can invade."""
    fish = species(0.5, 0.05, growth="r * cod * (1 - cod)", boundary_loss=np.inf)
    ends = [[[x - 0.1, -1], [x + 0.1, -1], [x + 0.1, 2], [x - 0.1, 2]] for x in (-0.0999, 1.0999)]
    keys = {"design__cells": [], "mesh__size": 0.12, "landscape__open_boundary": ends}
    result = followed("parameters.r", to, **keys, parameters={"r": start}, species={"cod": fish})
    assert result.points["kind"].tolist() == [kind]
    assert result.points["value"] == pytest.approx(0.05 * np.pi**2, rel=0.01)
    assert (result.summary["collapse"] is None) == (kind == "crossing")


@pytest.mark.parametrize("theta", [0.5, 2])
def test_theta_logistic_growth_dies_out_gradually_where_the_harvest_equals_the_rate(theta):
    fish = species(0.5, 1.0, growth="u * (1 - u^theta)", harvest=0.2)
    keys = {"parameters": {"theta": theta}, "species": {"u": fish}}
    result = followed("species.u.harvest", 2, **UNIFORM, **keys)
    assert result.points["kind"].tolist() == ["extinction"] and result.branch["stable"].all()
    assert result.points["value"] == pytest.approx(1, rel=1e-4)


def test_the_end_of_an_oscillation_is_reported():
    """Hopf's normal form about (1, 1) has the eigenvalues m ± i."""
    pull = "(m - (u - 1)^2 - (v - 1)^2)"
    both = {
        "u": species(1.5, 9.0, turn=f"u * ((u - 1) * {pull} - (v - 1))"),
        "v": species(1.0, 9.0, turn=f"v * ((v - 1) * {pull} + (u - 1))"),
    }
    result = followed("parameters.m", -0.2, **UNIFORM, parameters={"m": 0.2}, species=both)
    assert result.points["value"] == pytest.approx([0], abs=1e-5)
    assert "becomes stable (a Hopf point)" in str(result) and "not meet" not in str(result)


def test_a_fold_is_told_of_the_species_that_tips():
    """v has its fold at F = (1 − A)²/4, and u does not notice."""
    both = {
        "u": species(0.5, 1.0, growth="u * (1 - u)"),
        "v": species(0.9, 1.0, growth="v * (1 - v) * (v - 0.2)", harvest=0.1),
    }
    result = followed("species.v.harvest", 0.2, **UNIFORM, species=both)
    assert "at a v total of 0.6. Beyond it the v collapses" in str(result)
