"""Goals as formulas, constraints, fence costs and the trade-off, against closed forms and against
`steady` on every design."""

import itertools

import numpy as np
import pytest
import shapely
from budgets import planner
from models import species
from numpy.testing import assert_allclose
from support import scenario, with_codes

import fem_reserves
from fem_reserves.cli import main
from fem_reserves.design.above_capacity import pumping
from fem_reserves.design.budget import search
from fem_reserves.design.budget.allowed import marks
from fem_reserves.design.pipeline import find_plan
from fem_reserves.scenario.loading import to_toml

COST = np.random.default_rng(3).uniform(0.6, 1.6, (4, 4)).round(2)
SEALED = {"gamma_out": 0, "gamma_in": 0}
FISH = {
    "landscape": {"blocks": 4, "block_size": 1.0, "width": 4.0},
    "mesh__size": 0.5,
    "sweep": {"leaders": 2, "mesh_size": 0.5},
    "search": {"method": "local", "restarts": 4},
    "parameters": {"r": 1.0},
    "species": {"cod": species(growth="r * cod * (1 - cod)", harvest=0.4, fence=SEALED)},
    "design": {"add": "budget", "budget": 6, "cost": COST.tolist()},
}
"""Behind a sealed fence a unit holds 1. An open one holds 0.6, and yields 0.24."""


def total(count):
    return count + 0.6 * (16 - count)


def catch(count):
    return 0.24 * (16 - count)


def best_of(keys, **more):
    posed = planner(keys, **more)
    return find_plan(posed).best, posed


@pytest.fixture(scope="module")
def kept():
    return fem_reserves.find_designs(scenario(**FISH, design__at_least={"cod_yield": 0.8}))


def test_a_constraint_leaves_money_unspent(kept):
    assert np.sort(COST.ravel())[:6].sum() < 6
    best = kept.summary["best"]
    assert len(best["added"]) == 3 and kept.summary["feasible"]
    assert best["value"] == pytest.approx(total(3), rel=1e-4)
    assert "is 3.12" in str(kept) and "asks for 80%" in str(kept)
    assert kept.tables["spending"]["value"].max() == pytest.approx(total(3), rel=1e-4)


def test_the_trade_off_lies_on_its_line(kept):
    table = kept.tables["trade_off"]
    counts = np.array([len(cells.split()) for cells in table["added"]])
    assert_allclose([table["total"], table["yield"]], [total(counts), catch(counts)], rtol=1e-4)
    most = np.searchsorted(np.cumsum(np.sort(COST.ravel())), 6)
    assert (counts.min(), counts.max()) == (0, most) and len(set(counts)) >= 5


def test_a_formula_is_maximised():
    best, _ = best_of(FISH, design__goal="3 * log(cod_total) + 1.4 * log(cod_yield)")
    values = 3 * np.log(total(np.arange(7))) + 1.4 * np.log(catch(np.arange(7)))
    assert 0 < len(best.cells) == values.argmax() < 6


def test_a_constraint_that_none_meets_is_said_with_the_nearest():
    result = fem_reserves.find_designs(scenario(**FISH, design__at_least={"cod_total": 1.5}))
    most = np.searchsorted(np.cumsum(np.sort(COST.ravel())), 6)
    assert str(result).startswith("No design of the") and not result.summary["feasible"]
    assert len(result.summary["best"]["added"]) == most
    assert f"{total(most) / total(0):.1%} of that" in str(result)


def fence_of(cells):
    """The coast needs none."""
    boxes = [shapely.box(k % 4, k // 4, k % 4 + 1, k // 4 + 1) for k in cells]
    return shapely.union_all(boxes).boundary.difference(shapely.box(0, 0, 4, 4).boundary).length


def test_the_budget_pays_for_new_fence():
    best, posed = best_of(FISH, design__fence_cost=0.4)
    random = np.random.default_rng(0)
    for cells in [best.cells, *(random.permutation(16)[:n] for n in range(1, 12))]:
        price = COST.ravel()[list(cells)].sum() + 0.4 * fence_of(cells)
        assert posed.space.price(np.array(cells)) == pytest.approx(price)
        assert posed.proposer.spent(marks(np.array(cells), 16)) == pytest.approx(price)
    assert posed.space.price(np.array(best.cells)) <= 6
    more = itertools.combinations(range(16), len(best.cells) + 1)
    cheap = [cells for cells in more if COST.ravel()[list(cells)].sum() <= 6 - 0.4 * 3]
    assert all(COST.ravel()[list(cells)].sum() + 0.4 * fence_of(cells) > 6 for cells in cheap)


@pytest.mark.parametrize(
    ("gamma_out", "gamma_in", "parameters", "warned"),
    [
        (0.02, 5, {"r": 1, "reserve": {"r": 0.01}}, True),
        (5, 0, {"r": 0.01, "reserve": {"r": 1}}, True),
        (5, 5, {"r": 1}, False),
    ],
    ids=["inwards", "outwards", "even"],
)
def test_a_gain_that_the_fence_pumps_gets_a_warning(gamma_out, gamma_in, parameters, warned):
    """The side that receives the animals is slow to lose them."""
    cod = FISH["species"]["cod"] | {"fence": {"gamma_out": gamma_out, "gamma_in": gamma_in}}
    cod |= {"harvest": 0.4 * (not warned) + 1e-9, "diffusivity": 0.1}
    posed = planner(FISH, species={"cod": cod}, parameters=parameters)
    found = pumping(posed.solver, posed.state_of([5, 6, 9]), posed.baseline)
    assert (found is not None) == warned
    if warned:
        assert found.capacity == pytest.approx(16, rel=1e-3) and found.total > 16


@pytest.mark.slow
def test_a_time_limit_gives_a_confirmed_design_and_reruns_finish(tmp_path, no_figures):
    (tmp_path / "plan.toml").write_text(to_toml(scenario(**FISH)))
    assert main(["design", "plan.toml", "--out", "out", "--set=search.time_limit=1e-9"]) == 0
    early = fem_reserves.load_result("out")
    best = early.summary["best"]
    assert early.summary["interrupted"] and "search.time_limit" in str(early)
    assert best["value"] == pytest.approx(total(len(best["added"])), rel=1e-4)
    assert main(["design", "plan.toml", "--out", "out"]) == 0
    late = fem_reserves.load_result("out")
    assert "interrupted" not in late.summary and late.summary["best"]["value"] >= best["value"]


def test_wrong_values_are_mended_and_the_search_goes_on(monkeypatch):
    """The direct solve is made to flatter every design of under three units."""
    solve = search.solve

    def flattering(tools, job):
        state = solve(tools, job)
        if state.chosen.sum() > 2:
            return state
        return tools.solver.rescored(state._replace(measures=2 * state.measures))

    monkeypatch.setattr(search, "solve", flattering)
    (best, posed), codes = with_codes(lambda: best_of(FISH))
    assert posed.search.marches_to_accept and "several-stable-states" in codes
    assert len(best.cells) == np.searchsorted(np.cumsum(np.sort(COST.ravel())), 6)


def test_a_later_goal_counts_the_years_since_opening():
    """A sealed unit recovers logistically from 0.6."""
    history = {"time": {"start": 2000, "end": 2010, "from_steady": True}}
    best, _ = best_of(FISH | history, design__judged_at=2001, design__budget=2)
    grown, count = 1 / (1 + (1 / 0.6 - 1) * np.exp(-1)), len(best.cells)
    assert count == np.searchsorted(np.cumsum(np.sort(COST.ravel())), 2)
    assert best.outcomes["cod_total"].value == pytest.approx(9.6 + count * (grown - 0.6), rel=2e-4)


def test_a_budget_of_area_counts_only_new_ground():
    half = [[[0, 0], [1.5, 0], [1.5, 1], [0, 1]]]
    space = planner(FISH, design__cost="area", design__polygons=half).space
    assert sorted(space.cost) == pytest.approx([0, 0.5, *[1] * 14], abs=1e-5)
