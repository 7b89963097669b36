"""Ranking by the whole model, against solving each design by itself."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import ROOT, SMALL, THREE, TINY, alone, landscape, ranked, scenario

import fem_reserves
from fem_reserves import InputError
from fem_reserves.commands.wording import against
from fem_reserves.design.plan import Measured
from fem_reserves.design.screening.batch import BatchSolver
from fem_reserves.design.screening.screen import Screened
from fem_reserves.runtime.checkpoints import Checkpoints

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.fixture(scope="module")
def default():
    return ranked(mesh__size=0.06)


@pytest.fixture(scope="module")
def finals(default):
    found = [alone(cells, mesh__size=0.06) for cells in default.designs["cells"]]
    return {name: np.array([final[name] for final in found]) for name in found[0]}


def test_every_value_is_within_its_error_of_the_designs_own_long_run(default, finals):
    designs, best = default.designs, default.summary["best"]
    assert default.summary["goal"] == "prey_total"
    assert (abs(designs["value"] - finals["prey_total"]) <= 1.5 * designs["value_error"]).all()
    assert best["cells"] == designs["cells"][finals["prey_total"].argmax()].tolist()
    assert best["value"] == pytest.approx(finals["prey_total"].max(), rel=1e-6)
    assert default.summary["baseline"]["value"] == 0
    assert len(default.summary["screening"]["mesh_sizes"]) > 1


def test_the_best_for_each_goal_and_the_front(default, finals):
    goals, front = default.tables["goals"], default.tables["front"]
    values = dict(zip(goals["goal"], goals["value"], strict=True))
    for name in ("prey_total", "prey_outside", "recovered_area"):
        assert values[name] == pytest.approx(finals[name].max(), rel=1e-3)
    assert values["spillover"] == pytest.approx(default.designs["prey_outside"].max(), rel=0.01)
    total, area = finals["prey_total"], finals["recovered_area"]
    beaten = ((total > total[:, None]) & (area >= area[:, None])).any(axis=1)
    assert sorted(front["cells"].tolist()) == default.designs["cells"][~beaten].tolist()


def test_released_columns_are_still_the_spillover(default):
    old = ranked(mesh__size=0.06, format_version=1)
    assert old.summary["goal"] == "spillover"
    assert_array_equal(old.designs["value"], old.designs["prey_outside"])
    for name in ("prey_outside", "recovered_area"):
        assert_array_equal(default.designs[name], old.designs[name])
    for name in ("outcome_rank", "regret"):
        assert_array_equal(default.optima[name], old.optima[name])


@pytest.mark.slow
def test_an_error_bar_covers_a_much_finer_mesh(default):
    best = default.summary["best"]
    finer = alone(best["cells"], mesh__size=0.015)["prey_total"]
    assert abs(finer - best["value"]) <= best["value_error"] < 0.02 * finer


def test_judged_at_a_time_it_is_what_simulate_gives():
    result = ranked(THREE, design__judged_at=4, design__goal="prey_outside")
    exact = [
        fem_reserves.simulate(scenario(**THREE, design__cells=cells, time__end=4)).summary["final"]
        for cells in result.designs["cells"].tolist()
    ]
    prey = np.array([final["prey_outside"] for final in exact])
    assert_allclose(result.designs["value"], prey, rtol=0.01)
    assert result.summary["best"]["cells"] == result.designs["cells"][prey.argmax()].tolist()
    assert "at t = 4" in str(result)


@pytest.mark.slow
def test_equal_recovered_areas_go_to_the_larger_prey_total():
    result = ranked(THREE, design__goal="recovered_area", prey__fence__gamma_out=1)
    designs = result.designs
    assert not designs["value"].any()
    assert result.summary["best"]["final_prey_total"] == pytest.approx(
        designs["final_prey_total"].max(), rel=1e-4
    )
    assert np.isnan(result.tables["correlations"]["value"]).all()


@pytest.mark.slow
def test_cycling_designs_are_judged_by_their_means(no_marginal_values):
    keys = {"predator__mortality": 0.17, "prey__rate": 0.3, "prey__fence__gamma_out": 1}
    base = {"mesh__size": 0.12, "sweep": SMALL["sweep"], "design__horizon": 1}
    others = [cell for cell in range(64) if cell not in (14, 15, 21, 22, 23)]
    result = ranked(base, **keys, design__locked_in=[14, 15, 22], design__locked_out=others)
    means = [alone(cells, base, **keys)["prey_total"] for cells in result.designs["cells"]]
    assert result.summary["best"]["state"] == "cycle"
    assert_allclose(result.designs["value"], means, rtol=0.01)


@pytest.mark.slow
def test_designs_with_two_stable_states_get_the_one_that_they_reach():
    """No reserve is viable alone, and only the richest block's lifts the prey over A."""
    prey = np.full((3, 3), 0.02)
    prey[0, 0] = 0.34
    keys = {"predator__present": False, "prey__initial": prey, "prey__rate": 0.3}
    keys |= {"prey__reserve__growth": "none", "prey__fence": {"gamma_out": 0}}
    result = ranked(THREE, **keys)
    exact = np.array([alone(c, THREE, **keys)["prey_total"] for c in result.designs["cells"]])
    assert exact.min() < 0.05 and exact.max() > 0.25
    assert_allclose(result.designs["value"], exact, rtol=0.01)


def test_a_contender_that_the_coarse_mesh_underrates_still_wins():
    random = np.random.default_rng(0)
    true, errors = random.normal(1, 0.01, 3000), random.uniform(-0.01, 0.0, (3, 3000))
    errors[:, true.argmax()], errors[-1] = -0.01, 0

    def value(cells, mesh, *more, **options):
        return dict.fromkeys(("prey_total", "prey_outside"), (true + errors[mesh])[cells[:, 0]])

    meshes = [SimpleNamespace(unit=range(count)) for count in (100, 400, 1600)]
    valuation = SimpleNamespace(meshes=meshes, value=value)
    screened = Screened(landscape(**TINY), valuation, np.arange(3000)[:, None], Checkpoints(), 1e-9)
    assert screened.find_best("prey_total")
    assert screened.best("prey_total")[0] == true.argmax()
    assert len(screened.refined) < 100


@pytest.mark.parametrize("goal", [None, pytest.param("spillover", marks=pytest.mark.slow)])
def test_extinction_is_said_first_and_nothing_is_ranked(goal):
    keys = {"prey__reserve__rate": 0.01, "prey__rate": 2, "design__horizon": 20}
    result = ranked(THREE, **keys, prey__initial=0.02, design__goal=goal, prey__fence__gamma_out=50)
    assert str(result).startswith("The prey dies out")
    assert not re.search(r"\d{5}%", str(result))
    if goal is None:
        assert result.summary["all_tie"] and "value_rank" not in result.optima
        assert np.isnan(result.tables["correlations"]["value"]).all()
        assert "correlation" not in str(result)


def test_mirror_images_tie():
    keys = {"prey__initial": 0.06, "predator__initial": 0.06, "design__locked_out": [1, 3, 4, 5, 7]}
    result = ranked(THREE, **keys)
    assert result.summary["all_tie"]
    assert "All 4 designs tie" in str(result)


@pytest.mark.parametrize(
    ("own", "other", "text"),
    [
        ((0.06, 1e-4), (3e-19, 1e-8), "0.0600 ± 0.0002 more than with it (next to nothing)"),
        ((0.06, 1e-4), (1e-4, 1e-8), "0.0599 ± 0.0002 more than with it (0.00010000 ± 0.00000001)"),
        (
            (0.06, 1e-4),
            (0.05, 1e-4),
            "0.0100 ± 0.0002, or 20%, more than with it (0.0500 ± 0.0001)",
        ),
        ((0.06, 1e-3), (0.0595, 1e-4), "the same as with it (0.0595 ± 0.0001), to within the"),
    ],
)
def test_a_comparison_gives_a_percentage_only_where_it_means_something(own, other, text):
    assert against(Measured(*own), Measured(*other), "it").startswith(text)


def test_after_a_blow_up_it_falls_back_to_the_spillover_unless_a_goal_is_set():
    keys = {"prey__growth": "allee", "predator__present": False}
    result = ranked(THREE, **keys)
    assert result.summary["goal"] == "spillover"
    assert "ranked-by-spillover" in result.summary["codes"]
    with pytest.raises(fem_reserves.ComputationError, match="blow-up"):
        ranked(THREE, **keys, design__goal="prey_total")


@pytest.mark.slow
def test_the_sweep_over_gamma_follows_the_goal():
    result = ranked(sweep={"gammas": [1, 20], "leaders": 2}, mesh__size=0.06)
    there = ranked(prey__fence__gamma_out=20, mesh__size=0.06).designs
    table = result.tables["gamma"]
    for kind, shape in (("connected", 2), ("dispersed", 0)):
        rows = there["shape"] == shape
        assert table[f"value_best_{kind}"][1] == pytest.approx(there["value"][rows].max(), rel=0.03)
        assert table[f"best_{kind}"][1] == pytest.approx(there["prey_outside"][rows].max(), 0.005)


@pytest.mark.slow
def test_an_interrupted_ranking_resumes_to_the_same_numbers(monkeypatch, default):
    posed, calls, solve = default.scenario, [], BatchSolver.__call__

    def counted(self, cells):
        calls.append(len(cells))
        if len(calls) == 12:
            raise KeyboardInterrupt
        return solve(self, cells)

    monkeypatch.setattr(BatchSolver, "__call__", counted)
    with pytest.raises(KeyboardInterrupt):
        fem_reserves.find_designs(posed, simulate=True, workers=1, out="out")
    calls[:] = [0] * 12
    resumed = fem_reserves.find_designs(posed, simulate=True, out="out")
    assert sum(calls) <= sum(default.summary["screening"]["designs"]) - 28
    assert_array_equal(resumed.designs["value"], default.designs["value"])
    with pytest.raises(InputError, match="different scenario"):
        old = fem_reserves.load_scenario(posed, {"format_version": 1})
        fem_reserves.find_designs(old, simulate=True, out="out")


@pytest.mark.slow
def test_designs_that_cut_off_a_headland_are_still_solved_directly():
    """A direct solve can lose the predators there."""
    pytest.importorskip("pyogrio")
    posed = scenario(
        ROOT / "meshes/island.toml", sweep__gammas=[], design__horizon=1, mesh__size=1.0
    )
    result = fem_reserves.find_designs(posed, simulate=True)
    assert "21 22 33" in result.tables["leaders"]["cells"]
    assert result.summary["screening"]["direct"]
    assert not any("too coarse" in text for text in result.notes)
