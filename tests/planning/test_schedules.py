"""Designs with years and sites."""

from itertools import product

import numpy as np
import pytest
from budgets import planner
from models import species
from numpy.testing import assert_allclose
from schedules import gain, problem
from support import scenario

import fem_reserves
from fem_reserves import InputError, find_designs
from fem_reserves.design.budget.allowed import marks
from fem_reserves.design.budget.proposals import Recipe
from fem_reserves.design.enumeration import affordable
from fem_reserves.scenario.landscape import Landscape

FOUR = {"landscape": {"blocks": 2, "block_size": 0.5}, "mesh__size": 0.25, "time__end": 10}
STILL = FOUR | {
    "species": {"u": species(1.0, 0, deaths="-m * u")},
    "parameters": {"m": [[0.1, 0.4], [0.2, 0.8]], "reserve": {"m": 0}},
    "design": {"add": "budget", "budgets": {"0": 1.5, "4": 1.5}, "judged_at": 10},
}
"""Nothing moves, so a unit that is bought in a year keeps e^(−m year) of its animals."""
RETURN = FOUR | {
    "species": {"u": species(0, 0.002, growth="4 * u * (K - u) * (u - 0.2)", harvest=1.0)},
    "parameters": {"K": [[1.0, 0.9], [1.2, 1.1]]},
    "design": {"add": "budget", "budgets": {"0": 1, "3": 1}},
    "release": {"radius": 0.2, "animals": 0.12, "times": [0, 1]},
    "species__u__fence": {"gamma_out": 0.1},
    "sweep": {"mesh_size": 0.2, "leaders": 2},
}


def test_the_schedule_is_the_best_by_the_closed_form_and_money_carries_forward():
    found = find_designs(scenario(**STILL | {"mesh__size": 0.02, "sweep__mesh_size": 0.02}))
    units, best = found.tables["units"], found.summary["best"]
    rates = Landscape(found.scenario).model.parameters[0]["m"]
    m = rates(np.c_[units["x"], units["y"]])
    allowed = [x for x in product((0, 4, 10), repeat=4) if x.count(0) <= 1 and x.count(10) >= 1]
    years = max(allowed, key=lambda x: np.exp(-m * x).sum())
    assert best["value"] == pytest.approx(np.exp(-m * years).sum() / 4, abs=best["value_error"])
    assert best["value_error"] < 0.003
    assert dict(zip(best["added"], best["years"], strict=True)) == {
        k: x for k, x in enumerate(years) if x < 10
    }
    assert_allclose(units["year"], np.where(np.array(years) < 10, years, np.nan))
    assert found.tables["schedule"]["carried_forward"].tolist() == [0.5, 0.0]
    for year in (0, 4):
        exact = (np.exp(-m * year) - np.exp(-10 * m)) / 4
        assert_allclose(units[f"marginal_value_{year}"], exact, atol=0.003)


@pytest.mark.slow
def test_a_study_runs_the_schedule_and_the_release_that_it_chose():
    study = fem_reserves.run_study(scenario(**RETURN), quick=True, out="study")
    best, run = study.summary["best"], study.parts["simulate/best"]
    assert best["years"].count(0) == 1 and best["sites"] == [best["added"][best["years"].index(0)]]
    assert [event.add for event in run.scenario.events] == [0.06, 0.06]
    assert sorted(run.scenario.design.bought) == sorted({f"{x:g}" for x in best["years"]})
    assert "open every reserve at the start" in study.summary["left_out"]["steady"]
    steps = run.tables["steps"]
    assert np.trapezoid(steps["u_total"], steps["time"]) / 10 == pytest.approx(
        best["value"], rel=0.02
    )
    page = (study.folder / "report.html").read_text(encoding="utf-8")
    assert "in each year of buying" in page and "It releases 0.12 u" in page


def test_foresight_buys_where_the_climate_is_going(no_marginal_values):
    keys = {"species": {"u": species(1.0, 0.001, growth="u * (r - u)", harvest=0.5)}}
    keys["parameters"] = {"r": {"formula": "max(0, 0.3 + (x - 0.5) * (t - 2) / 3) + 0.1 * y"}}
    found = find_designs(scenario(**FOUR | keys, design={"add": 1}))
    leaders, x = found.tables["leaders"], found.tables["units"]["x"]
    (unaware,) = np.flatnonzero(leaders["role"] == "without foresight")
    assert x[int(leaders["cells"][unaware])] < 0.5 < x[found.summary["best"]["added"][0]]
    assert found.summary["foresight"]["value"] == pytest.approx(
        leaders["value"][0] - leaders["value"][unaware]
    )


@pytest.mark.parametrize("seed", range(6))
def test_proposals_and_the_enumeration_keep_every_instalment_with_its_fence(seed):
    random = np.random.default_rng(seed)
    design = {"add": 3 if seed == 5 else "budget", "budgets": {"0": 1.3, "2": 1.2, "6": 1.4}}
    design |= {"cost": random.uniform(0.5, 1.5, (3, 3)), "fence_cost": 0.3 * (seed % 2)}
    design |= {"contiguous": seed == 4, "locked_in": [4][: seed % 3], "locked_out": [0, 1, 2]}
    own = planner(
        STILL, landscape={"blocks": 3, "block_size": 1 / 3}, parameters__m=0.3, design=design
    )
    proposer, space = own.proposer, own.space

    def is_paid_for(cells):
        """From the shapes, year by year."""
        bought, spent = list(zip(space.added(cells), space.years(cells), strict=True)), 0.0
        for year, allowed in zip((0, 2, 6), (1.3, 2.5, 3.9), strict=True):
            new, then = [k for k, x in bought if x == year], [k for k, x in bought if x <= year]
            open_ = np.setdiff1d(np.arange(9), [*then, *space.existing]).astype(int)
            fence = space.units.contact[new][:, open_].sum() / 3
            spent += space.cost[new].sum() + design["fence_cost"] * fence
            if spent > allowed + 1e-9:
                return False
        return True

    rows = {tuple(np.unique(row)) for row in affordable(proposer, 10_000)}
    count = len(space.free)
    for stages in random.integers(-3, 3, (150, count)):
        places = (np.arange(count) + count * stages)[stages >= 0]
        picked = marks(np.sort(places), 3 * count)
        if len(places) and not (space.picks or design["contiguous"]):
            assert is_paid_for(own.cells_of(picked)) == (tuple(np.sort(places)) in rows)
    worth = proposer.tenure * np.tile(random.uniform(1, 2, count), 3)
    found = proposer.propose(Recipe(worth, 0.05, worth < 0, (seed,)))
    best = max(proposer.summed(worth, 0.05, marks(row, 3 * count)) for row in rows)
    assert is_paid_for(own.cells_of(found))
    assert proposer.summed(worth, 0.05, found) == pytest.approx(best, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_the_search_finds_the_best_of_all(seed):
    (best, every), (found, solved) = (gain(problem(seed), x) for x in ("exhaustive", "local"))
    assert found == pytest.approx(best) and solved < every / 2


def test_rivals_get_years_and_ranges_get_a_schedule(tmp_path, no_marginal_values):
    (tmp_path / "rival.csv").write_text("PUID,SOLUTION\n0,1\n1,1\n2,0\n3,0\n")
    keys = {"design__rivals": ["rival.csv"], "design__samples": 16, "design__robust": "mean"}
    keys |= {"uncertain": {"species.u.initial": {"low": 0.5, "high": 1.5}}, "search__restarts": 2}
    found = find_designs(scenario(**STILL | keys))
    assert sorted(found.tables["rivals"]["years"][0].split()) == ["0", "4"]
    assert found.tables["rivals"]["keeps_constraints"][0]
    assert found.summary["uncertainty"]["mean"] == pytest.approx(
        found.summary["best"]["value"], rel=0.02
    )
    assert found.tables["robust"]["years"][0] == found.tables["leaders"]["years"][0]


def test_a_limit_of_time_stops_a_schedule_and_a_rerun_ends_as_one_run_does(
    no_figures, no_marginal_values
):
    keys = STILL | {"search__method": "local", "search__restarts": 4}
    first = find_designs(scenario(**keys, search__time_limit=1e-6), out="out")
    assert first.summary["interrupted"] and first.summary["best"]["years"]
    assert (
        find_designs(scenario(**keys), out="out").summary["best"]
        == find_designs(scenario(**keys)).summary["best"]
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"design__budgets": {"0": 1, "40": 1}}, "has the year 40, which is outside the run"),
        ({"design__budgets": {"soon": 1}}, "'soon', which is no year"),
        ({"design__budgets": {"1": 1, "1.0": 2}}, "the year 1 twice"),
        ({"design__budget": 3}, "takes the place of design.budget"),
        ({"design__cells": [1], "design__bought": {"3": [2]}}, "must list units of design.cells"),
        (
            RETURN
            | {
                "release__radius": 2e-4,
                "parameters__K": 1,
                "landscape": {"blocks": 40, "block_size": 0.025},
            },
            "too small to resolve at 1,600 sites",
        ),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(InputError, match=message):
        find_designs(scenario(**STILL | keys))


def test_a_year_may_have_a_fraction(tmp_path):
    (tmp_path / "s.toml").write_text('[design]\nadd = "budget"\nbudgets = { 20.5 = 1, 3 = 2 }')
    assert scenario("s.toml").design.budgets == {"3": 2, "20.5": 1}
