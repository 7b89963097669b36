"""Targets, with animals."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest
from budgets import planner
from models import species
from scipy.ndimage import label
from support import scenario
from targets import best, problem, write_amounts

import fem_reserves
from fem_reserves import InputError, find_designs
from fem_reserves.design.budget.proposals import Recipe
from fem_reserves.design.targets.clumps import Checker

RANDOM = np.random.default_rng(3)
K, COST = RANDOM.uniform(0.5, 2, (2, 3, 3))
AMOUNTS = RANDOM.uniform(0.2, 1, (2, 9)) * (RANDOM.random((2, 9)) < 0.6)
EVERY = np.array(list(product((0, 1), repeat=9)))
STILL = {
    "landscape": {"blocks": 3, "block_size": 1 / 3},
    "species": {"u": species(1.0, 1e-9, growth="u * (K - u)", deaths="-m * u")},
    "species__u__fence": {"gamma_out": 0},
    "parameters": {"K": K, "m": 3.0, "reserve": {"m": 0}},
    "mesh__size": 0.34,
    "sweep": {"mesh_size": 0.34, "leaders": 2},
}
"""Reserves are sealed and the animals hardly move, so each unit holds its own capacity."""
TOTALS, COSTS = EVERY @ K.ravel() / 9, EVERY @ COST.ravel()
MEETS = (0.35 * AMOUNTS.sum(axis=1) <= EVERY @ AMOUNTS.T).all(axis=1)
pytestmark = pytest.mark.usefixtures("no_marginal_values")


def posed(**design):
    design |= {
        "cost": COST,
        "features": write_amounts(Path("amounts.csv"), AMOUNTS),
        "targets": 0.35,
    }
    return STILL | {"design": design}


def smallest(design, side=3):
    pieces, _ = label(np.reshape(design, (side, side)))
    return np.bincount(pieces.ravel())[1:].min(initial=side**2)


@pytest.mark.parametrize(("method", "units"), [("local", 3), ("exhaustive", 0)])
def test_the_least_cost_and_the_price_of_the_animals(method, units):
    keys = posed(
        add="least cost", at_least={"u_total": {"amount": 0.75}}, min_area=units / 9 or None
    )
    found = find_designs(scenario(**keys, search={"method": method, "restarts": 10})).summary
    allowed = MEETS & (np.array(list(map(smallest, EVERY))) >= units)
    assert found["best"]["cost"] == pytest.approx(COSTS[allowed & (TOTALS >= 0.75)].min())
    assert found["targets_only"]["cost"] == pytest.approx(COSTS[allowed].min()) == found["bound"]
    assert found["targets_only"]["value"] < 0.75 <= found["best"]["value"]


def test_a_budget_buys_the_most_animals_that_meet_the_targets_less_the_penalty():
    Path("rival.csv").write_text("PUID,SOLUTION\n" + "".join(f"{k},0\n" for k in range(9)))
    keys = posed(add="budget", budget=4.5, boundary_penalty=0.05, rivals=["rival.csv"])
    found = find_designs(scenario(**keys))
    grids = np.pad(EVERY.reshape(-1, 3, 3), ((0, 0), (1, 1), (1, 1)))
    perimeters = sum(abs(np.diff(grids, axis=k)).sum(axis=(1, 2)) for k in (1, 2)) / 3
    row = np.where(MEETS & (COSTS <= 4.5), TOTALS - 0.05 * perimeters, -np.inf).argmax()
    assert found.summary["best"]["added"] == np.flatnonzero(EVERY[row]).tolist()
    assert found.summary["perimeter"] == pytest.approx(perimeters[row])
    assert found.tables["rivals"]["targets_met"] == [0] and "misses 2 targets" in str(found)


def test_a_budget_that_is_too_small_is_told_with_animals_too():
    found = find_designs(scenario(**posed(add="budget", budget=0.9 * COSTS[MEETS].min())))
    assert not found.summary["feasible"] and "The least budget that would is" in str(found)
    assert found.summary["bound"] == pytest.approx(COSTS[MEETS].min())


@pytest.mark.slow
def test_instalments_meet_the_targets_in_the_end():
    keys = posed(add="budget", budgets={"0": 2, "1": 2}) | {"time__end": 2, "search__restarts": 4}
    study = fem_reserves.run_study(scenario(**keys, search__method="local"), quick=True, out="out")
    found = study.design
    chosen = found.tables["units"]["solution_1"]
    assert (0.35 * AMOUNTS.sum(axis=1) <= AMOUNTS @ chosen).all()
    assert set(found.summary["best"]["years"]) == {0, 1}
    assert (found.tables["schedule"]["cost"].cumsum() <= [2, 4]).all()
    assert "The animals add" in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("robust", [None, pytest.param("regret", marks=pytest.mark.slow)])
def test_the_floor_over_uncertain_keys(robust):
    keys = posed(
        add="least cost", at_least={"u_total": {"amount": 0.75}}, samples=16, robust=robust
    )
    keys |= {"species": {"u": species(1.0, 1e-9, growth="u * (s * K - u)", deaths="-m * u")}}
    keys |= {"parameters__s": 1.0, "uncertain": {"parameters.s": {"low": 0.8, "high": 1.2}}}
    found = find_designs(scenario(**keys, search={"method": "local", "restarts": 6}))
    factors, total = found.tables["floors"]["parameters.s"], found.summary["best"]["value"]
    assert found.summary["chance_kept"] == (factors * total >= 0.75).mean()
    least = 0.75 / (factors.min() if robust else 1)
    assert found.summary["best"]["cost"] == pytest.approx(COSTS[MEETS & (least <= TOTALS)].min())


@pytest.mark.parametrize("seed", range(4))
def test_every_proposal_meets_the_targets_and_the_least_area(seed):
    random = np.random.default_rng(seed)
    amounts = random.random((5, 36)) * (random.random((5, 36)) < 0.3)
    design = {
        "add": "budget",
        "budget": 18,
        "cost": random.uniform(0.5, 1.5, (6, 6)),
        "targets": 0.4,
    }
    design |= {"features": write_amounts(Path("amounts.csv"), amounts), "min_area": 3.5 / 36}
    keys = {"landscape": {"blocks": 6, "block_size": 1 / 6}, "parameters__K": 1, "design": design}
    proposer, worth = planner(STILL | keys).proposer, random.random(36)
    for more in ({}, {"exact": True}, {"swaps": 2}, {"share": 0.3, "heat": 0.2}):
        found = proposer.propose(Recipe(worth, 0.05, proposer.holding.start, (seed,), **more))
        assert (amounts @ found >= 0.4 * amounts.sum(axis=1)).all() and smallest(found, 6) >= 4
        assert design["cost"].ravel() @ found <= 18
    checker = Checker(proposer.holding.covering.clumps)
    for unit in range(36):
        assert checker.may_flip(found, unit) == (smallest(found ^ (np.arange(36) == unit), 6) >= 4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 10, 15])
def test_the_search_finds_the_best_of_all(seed, tmp_path):
    keys = problem(seed, tmp_path)
    assert best(keys, "local")[0] == pytest.approx(best(keys, "exhaustive")[0], rel=1e-4)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"targets": 17}, "Give a share from 0 to 1"),
        ({"targets": {"oak": 0.1}}, "there is no feature 'oak'"),
        ({"targets": {"1": {"amount": 99}}}, "the target for 1 is 99"),
        ({"targets": None}, "needs something to achieve"),
        ({"features": None}, "needs design.features"),
        ({"contiguous": True}, "cannot be combined"),
    ],
)
def test_refusals(design, message):
    keys = posed(add="least cost")
    with pytest.raises(InputError, match=message):
        find_designs(scenario(**keys | {"design": keys["design"] | design}))
