"""One way to value designs, and the planner on designs of a fixed size."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import THREE, alone, landscape, ranked

from fem_reserves.commands.design import command as design
from fem_reserves.design import finalists
from fem_reserves.design.budget.planner import Planner
from fem_reserves.design.budget.proposals import marks
from fem_reserves.design.goals import Goal
from fem_reserves.design.robust import _join_batches
from fem_reserves.design.space import DesignSpace
from fem_reserves.design.starts import Start
from fem_reserves.design.valuation import Accuracy, Valuation
from fem_reserves.design.verdict import Finalist
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.executor import Executor
from fem_reserves.solvers.longrun.direct import stable_state

pytestmark = pytest.mark.usefixtures("no_figures")
DESIGNS = np.array([[0, 1], [1, 4], [4, 8]])


def test_every_accuracy_and_method_gives_nearly_the_same_value():
    posed = landscape(**THREE | {"mesh__size": 0.04})
    valuation, goal = Valuation(posed, np.arange(9), sample=DESIGNS), Goal.of(posed.scenario)
    own = valuation.value(DESIGNS, goal, Accuracy.OWN)["prey_total"]
    assert valuation.is_direct(goal) and not valuation.marching().is_direct(goal)
    for one in (valuation, valuation.marching()):
        for accuracy, error in ((Accuracy.COARSE, 0.1), (Accuracy.SCENARIO, 0.01)):
            assert_allclose(one.value(DESIGNS, goal, accuracy)["prey_total"], own, rtol=error)


@pytest.mark.parametrize(("diffusivity", "gamma"), [(1e-3, 5), (1e-2, 15)])
def test_adding_up_single_units_leads_where_a_march_does(diffusivity, gamma):
    """In the second case most units are too small alone, and hold prey only side by side."""
    keys = {"landscape": {"blocks": 5, "block_size": 0.2}, "design__candidate_density": 0}
    keys |= {"prey__diffusivity": diffusivity, "prey__fence__gamma_out": gamma}
    posed = landscape(**keys, design__cells=[0, 1, 5, 6], design__add=3)
    usable, goal = DesignSpace.of(posed).usable, Goal.of(posed.scenario)
    designs = np.array(list(combinations(usable, 3)))
    valuation = Valuation(posed, usable, sample=designs[::100])
    evaluator = valuation.evaluator(goal, Accuracy.COARSE)
    single = evaluator.start.singles[1:, 0].mean(axis=2)
    most = [own[evaluator.unit == k + 1].max() for k, own in enumerate(single)]
    assert (np.median(most) < posed.scenario.threshold) == (gamma == 15)
    assert valuation.evaluator(goal, Accuracy.MIDDLE).triangles > evaluator.triangles
    for accuracy, rows in ((Accuracy.COARSE, designs[7::40]), (Accuracy.MIDDLE, designs[7::400])):
        direct, marched = (
            one.value(rows, goal, accuracy)["prey_total"]
            for one in (valuation, valuation.marching())
        )
        assert_allclose(direct, marched, rtol=1e-3)


def test_a_finer_mesh_gets_back_the_reserve_that_a_coarse_one_lost():
    posed = landscape(**THREE, design__cells=[0], design__add=2)
    usable, goal = DesignSpace.of(posed).usable, Goal.of(posed.scenario)
    evaluator = Valuation(posed, usable, sample=DESIGNS[1:]).evaluator(goal, Accuracy.SCENARIO)
    lost = replace(evaluator.start, densities=evaluator.start.densities.copy())
    lost.densities[2, 0] *= 1e-12
    model = evaluator.model(DESIGNS[2])

    def first_try(start):
        guesses = replace(evaluator, start=start)._typical_guesses(model, DESIGNS[2])
        return stable_state(model, *next(guesses))

    assert first_try(lost) is None
    found = model.measure(first_try(evaluator.corrected_start(lost)))
    assert_allclose(found[:2], evaluator.settled(model).means[:2], rtol=1e-4)


def test_a_start_has_the_population_that_its_units_cannot_hold_alone():
    unit, typical = np.array([1, 2, 0]), Start(np.ones((3, 1, 3, 3)), rate=1, precision=1e-3)
    singles = np.array([[1, 1, 1], [0, 1, 1.5], [1, 3, 1.25]])[:, None, :, None] * np.ones(3)
    guess = typical.superposing(singles, unit).guesses(np.array([[1, 2]]), np.array([[1, 1, 0]]))
    assert guess[0, 0, :, 0].tolist() == [1, 3, 1.75]


@pytest.mark.parametrize(("harvest", "allee", "initial"), [(0.6, 0.2, 0.8), (0.3535, 0.164, 0.66)])
def test_a_strong_allee_effect_leaves_no_design_in_another_stable_state(harvest, allee, initial):
    """A direct solve would empty a reserve in the first case, and in the second would lose ground
    that the fish hold only beside enough reserves."""
    fish = {"initial": initial, "diffusivity": 2.3e-3, "harvest": harvest, "fence": {"open": True}}
    fish |= {"terms": {"growth": f"2 * fish * (1 - fish) * (fish - {allee})"}}
    fish |= {"reserve": {"harvest": 0}}
    keys = {"landscape": {"blocks": 5, "block_size": 0.2}, "species": {"fish": fish}}
    posed = landscape(**keys, design={"add": 3, "cells": [0, 1, 2, 5, 6, 7]})
    planner = Planner(posed, space := DesignSpace.of(posed), Executor(), Checkpoints())
    designs = np.array(list(combinations(space.usable, 3)))[::64]
    assert not Valuation(posed, space.usable, sample=designs).is_direct(planner.goal)
    for cells in space.completed(designs):
        chosen, evaluator = marks(cells, 25), planner.evaluator
        marched = evaluator.marching().solve(chosen).value
        assert evaluator.solve(chosen, planner.baseline).value == pytest.approx(marched, rel=3e-3)


@pytest.mark.parametrize("method", ["auto", "local"])
@pytest.mark.parametrize("locked", [[], [4], [1, 4]])
def test_the_planner_finds_the_best_design_of_a_size(monkeypatch, method, locked):
    keys = {"design__size": 2, "design__locked_in": locked}
    scored = ranked(THREE, **keys).summary
    monkeypatch.setattr(design, "needs_planner", lambda *given: True)
    result = ranked(THREE, **keys, search__method=method, search__restarts=10)
    best, baseline = result.summary["best"], result.summary["baseline"]
    assert best["cells"] == scored["best"]["cells"] and baseline["cells"] == []
    assert "to add" not in str(result) and "with no reserve" in str(result)
    for name, value in alone(best["cells"], THREE).items():
        assert best[f"final_{name}"] == pytest.approx(value, rel=1e-4)
    assert result.tables["leaders"]["final_predator_total"][0] == best["final_predator_total"]


def test_a_finalist_saved_without_its_measures_keeps_its_goals(tmp_path):
    posed, store = landscape(**THREE), Checkpoints(tmp_path)
    saved = {"values": [3.0, 2.0, 1.0], "errors": [0.1] * 3, "state": "steady", "persists": True}
    store.save(finalists._name("whole", (0, 1)), saved)
    valuation = Valuation(posed, np.arange(9), store=store)
    found = finalists.confirm(valuation, Finalist((0, 1), None, {}), Goal.of(posed.scenario))
    assert (found.finals["prey_total"], found.finals["prey_outside"]) == (3, 1)
    assert found.outcomes["recovered_area"] == (2, 0.1) and np.isnan(found.finals["predator_total"])


def test_samples_saved_in_batches_are_not_solved_again(tmp_path):
    store, rows, made = Checkpoints(tmp_path), np.arange(40.0).reshape(20, 2), []
    store.save("from-0", {"rows": rows[:8]})
    store.save("from-8", {"rows": rows[8:16]})
    _join_batches(store)
    found = Executor().resumed(
        lambda shared, k: shared[k],
        rows,
        range(20),
        store,
        "",
        prepare=lambda k: made.append(k) or k,
    )
    assert_array_equal(found, rows)
    assert made == [16, 17, 18, 19]
