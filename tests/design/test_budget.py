"""Spending a budget: against `steady` on every design, and against plain loops."""

import itertools

import numpy as np
import pytest
from budget_small import share_found
from budgets import COST, MANY, NINE, planner
from numpy.testing import assert_allclose
from support import scenario

import fem_reserves
from fem_reserves import InputError
from fem_reserves.cli import main
from fem_reserves.design.budget import search
from fem_reserves.design.budget.allowed import marks
from fem_reserves.design.budget.proposals import Recipe
from fem_reserves.design.budget.shortlist import SearchedList
from fem_reserves.design.enumeration import affordable
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.scenario.loading import to_toml


def alone(cells, keys=NINE, name="prey_total"):
    posed = scenario(**keys, design__cells=sorted(cells))
    return fem_reserves.steady_state(posed).summary["final"][name]


@pytest.fixture(scope="module")
def nine():
    return fem_reserves.find_designs(scenario(**NINE))


def test_the_best_is_that_of_steady_on_every_design(nine):
    cost, best = np.ravel(COST), nine.summary["best"]
    sets = [
        c
        for n in (1, 2)
        for c in itertools.combinations(range(8), n)
        if cost[list(c)].sum() <= 2.35
    ]
    values = {cells: alone([*cells, 8]) for cells in sets}
    assert nine.summary["exhaustive"] and nine.summary["designs"] == len(sets)
    assert best["value"] == pytest.approx(max(values.values()), rel=1e-5)
    assert best["value"] == pytest.approx(values[tuple(best["added"])], rel=1e-5)
    assert (best["cells"], best["cost"]) == ([*best["added"], 8], cost[best["added"]].sum())
    assert nine.summary["baseline"]["value"] == pytest.approx(alone([8]), rel=1e-5)
    curve = nine.tables["spending"]
    for added, value, error in zip(*map(curve.get, ("added", "value", "value_error")), strict=True):
        assert value == pytest.approx(alone([*map(int, added.split()), 8]), abs=error)
    assert (curve["cost"] <= 2.35 * curve["share"] + 1e-9).all()


def test_marginal_values_are_differences_of_steady(nine):
    best = nine.summary["best"]
    others = [alone(set(best["cells"]) ^ {unit}) - best["value"] for unit in range(9)]
    signs = np.where(np.isin(range(9), best["cells"]), -1, 1)
    assert_allclose(nine.tables["units"]["marginal_value"], signs * others, rtol=0.01)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"design__add": 3},
        {"design__contiguous": True},
        {"design__contiguous": True, "design__locked_in": []},
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_annealing_finds_the_optimum_that_a_plain_loop_does(keys, seed):
    proposer = planner(NINE, design__budget=4.4, **keys).proposer
    count, contact = len(proposer.free), proposer.contact.toarray()
    worth = np.random.default_rng(seed).normal(0.2, 1, count)
    every = np.array(list(itertools.product([False, True], repeat=count)))[1:]
    allowed = every[[proposer.allows(picked) for picked in every]]
    rows = affordable(proposer, 1000)
    assert sorted(tuple(marks(row, count)) for row in rows) == sorted(map(tuple, allowed))
    found = proposer.propose(Recipe(worth, 0.3, np.zeros(count, bool), (seed,), heat=3))
    merits = [worth @ x + 0.3 * x @ contact @ x for x in (found, *allowed)]
    assert proposer.allows(found) and merits[0] == pytest.approx(max(merits))


@pytest.mark.slow
def test_units_that_die_alone_are_bought_as_a_clump():
    keys = MANY | {
        "prey__fence__gamma_out": 30,
        "design__locked_out": [k for k in range(36) if {k // 6, k % 6} & {0, 5}],
    }
    assert alone([14], keys) == 0
    result = fem_reserves.find_designs(scenario(**keys, design__budget=5))
    assert result.summary["best"]["value"] > 1e-3 and len(result.tables["reserves"]["name"]) == 1


@pytest.mark.slow
def test_reserves_that_are_too_small_are_flagged():
    keys = NINE | {"design__discs": [[0.07, 0.35, 0.02]], "design__locked_out": [0, 1, 3]}
    table = fem_reserves.find_designs(scenario(**keys)).tables["reserves"]
    # The smallest viable disc has a radius of 0.0243.
    assert table["too_small"].tolist() == ["disc" in name for name in table["name"]]
    assert table["kind"][table["too_small"]].tolist() == ["existing"]


def test_extinction_whatever_is_bought_is_a_finding():
    keys = {"prey__reserve__rate": 0.0, "prey__rate": 1.0, "design__locked_out": [0, 4]}
    result = fem_reserves.find_designs(scenario(**NINE | keys))
    assert str(result).startswith("The prey dies out") and "no budget helps" in str(result)
    assert result.summary["best"]["added"] == []


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"design__budget": 0.5}, r"design\.budget is 0.5, but the cheapest design costs 0.8"),
        ({"design__budget": None}, r"needs design\.budget"),
        ({"design__add": "all"}, '"budget" or "least cost"'),
        ({"design__contiguous": True, "design__budget": 1}, r"contiguous.*within design\.budget"),
        ({"design__contiguous": True, "design__locked_out": [5, 7]}, "contiguous.*free to be"),
        ({"design__locked_out": list(range(8))}, "locked_out bars 8"),
    ],
)
def test_constraints_that_cannot_be_met_name_the_one_at_fault(keys, message):
    with pytest.raises(InputError, match=message):
        fem_reserves.find_designs(scenario(**NINE | keys))


def test_other_commands_take_what_exists():
    result = fem_reserves.steady_state(scenario(**NINE))
    assert result.summary["cells"] == [8] and "no-design-named" in result.summary["codes"]


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
def test_ctrl_c_yields_the_best_so_far_and_the_search_resumes(monkeypatch, tmp_path, capsys):
    posed, rounds, one_round = scenario(**MANY), [], search.Search._round
    unbroken = fem_reserves.find_designs(posed, workers=1)

    def counted(*arguments):
        rounds.append(1)
        if len(rounds) == 4:
            raise KeyboardInterrupt
        return one_round(*arguments)

    monkeypatch.setattr(search.Search, "_round", counted)
    monkeypatch.setattr(Checkpoints, "due", lambda store: True)
    (tmp_path / "plan.toml").write_text(to_toml(posed))
    assert main(["design", "plan.toml", "--out", "out"]) == 130
    early = fem_reserves.load_result("out").summary
    assert early["interrupted"] and 0 < early["best"]["cost"] <= 6
    assert "The best so far is to add units" in capsys.readouterr().out
    assert main(["design", "plan.toml", "--out", "out"]) == 0
    assert "Resuming the search" in capsys.readouterr().err
    resumed = fem_reserves.load_result("out")
    assert (
        resumed.summary["best"] == unbroken.summary["best"] and "interrupted" not in resumed.summary
    )
    assert resumed.designs["value"].tolist() == unbroken.designs["value"].tolist()


@pytest.mark.slow
def test_dask_searches_as_threads_do():
    distributed, posed = pytest.importorskip("distributed"), scenario(**MANY, design__add=2)
    options = {"n_workers": 1, "host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with distributed.LocalCluster(processes=False, **options) as cluster:
        spread = fem_reserves.find_designs(
            posed, simulate=True, scheduler=cluster.scheduler_address
        )
    local = fem_reserves.find_designs(posed, simulate=True)
    assert (
        spread.summary["best"] == local.summary["best"] and len(local.summary["best"]["added"]) == 2
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 4])
def test_the_search_finds_what_enumeration_does(seed):
    assert share_found(seed)[0] >= 0.99


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [{"design__goal": "recovered_area"}, {"design__goal": "spillover"}, {"design__judged_at": 3}],
)
def test_other_goals_search_as_they_enumerate(keys):
    every, found = (
        fem_reserves.find_designs(scenario(**NINE | keys, search__method=method)).summary["best"]
        for method in ("exhaustive", "local")
    )
    assert abs(every["value"] - found["value"]) <= every["value_error"] + found["value_error"]


@pytest.mark.slow
def test_a_study_of_a_plan_says_what_it_leaves_out(tmp_path):
    posed = scenario(**NINE, time={"end": 4, "save_every": 1}, grid__cells=10)
    study = fem_reserves.run_study(posed, quick=True, out="out")
    assert {"simulate/best", "simulate/existing", "steady"} < study.parts.keys()
    assert {"compare", "scores"} == study.summary["left_out"].keys()
    assert study.parts["steady"].summary["final"]["prey_total"] == pytest.approx(
        study.summary["best"]["value"], rel=1e-4
    )
    assert "grid.cells = 12" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_an_answer_that_other_budgets_improve_on_is_replaced_aloud(caplog, monkeypatch):
    """The main search is given no effort, so it first answers that nothing is to be added."""
    caplog.set_level("INFO", "fem_reserves")
    begin = SearchedList.begin

    def idle(own, starts, rows):
        effort, own.effort = own.effort, own.effort._replace(starts=0, rounds=0)
        shortlist = begin(own, starts, rows)
        own.effort = effort
        return shortlist

    monkeypatch.setattr(SearchedList, "begin", idle)
    keys = NINE | {"search__method": "local", "predator__present": False}
    summary = fem_reserves.find_designs(scenario(**keys)).summary
    first, _, last = caplog.text.partition("replaces the one above")
    assert "is to add nothing" in first and summary["answer"][0] in last
    assert summary["best"]["added"] and "replaces" not in str(summary["findings"])
