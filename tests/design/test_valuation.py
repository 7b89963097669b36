"""One way to value designs, and the planner on designs of a fixed size."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from budgets import planner
from numpy.testing import assert_allclose
from support import THREE, alone, landscape, ranked

from fem_reserves.commands.design import thesis
from fem_reserves.design.budget.allowed import marks
from fem_reserves.design.finalists import on_own_mesh
from fem_reserves.design.goals import Goal
from fem_reserves.design.screening.batch import BatchSolver
from fem_reserves.design.screening.calibration import corrected_start
from fem_reserves.design.screening.starts import Start
from fem_reserves.design.space import DesignSpace
from fem_reserves.design.valuation import ModelValuation
from fem_reserves.runtime.executor import Executor
from fem_reserves.solvers.longrun.direct import stable_state

pytestmark = pytest.mark.usefixtures("no_figures")
DESIGNS = np.array([[0, 1], [1, 4], [4, 8]])


def valuation_of(posed, usable, sample):
    return ModelValuation.of(posed, usable, Goal.of(posed.scenario), Executor(), sample)


def test_every_mesh_and_method_gives_nearly_the_same_value():
    posed = landscape(**THREE | {"mesh__size": 0.04})
    valuation = valuation_of(posed, np.arange(9), DESIGNS)
    own = [on_own_mesh(posed, x, valuation.goal)["measures"][:2].sum() for x in DESIGNS.tolist()]
    assert valuation.is_direct and not valuation.marching().is_direct
    for one in (valuation, valuation.marching()):
        for mesh, error in ((0, 0.1), (-1, 0.01)):
            assert_allclose(one.value(DESIGNS, mesh)["prey_total"], own, rtol=error)


@pytest.mark.parametrize(("diffusivity", "gamma"), [(1e-3, 5), (1e-2, 15)])
def test_adding_up_single_units_leads_where_a_march_does(diffusivity, gamma):
    """In the second case most units are too small alone, and hold prey only side by side."""
    keys = {"landscape": {"blocks": 5, "block_size": 0.2}, "design__candidate_density": 0}
    keys |= {"prey__diffusivity": diffusivity, "prey__fence__gamma_out": gamma}
    posed = landscape(**keys, design__cells=[0, 1, 5, 6], design__add=3)
    usable = DesignSpace.of(posed).usable
    designs = np.array(list(combinations(usable, 3)))
    valuation = valuation_of(posed, usable, designs[::100])
    single = valuation.solver(0).start.singles[1:, 0].mean(axis=2)
    most = [own[valuation.meshes[0].unit == k + 1].max() for k, own in enumerate(single)]
    assert (np.median(most) < posed.scenario.threshold) == (gamma == 15)
    assert len(valuation.meshes) > 1
    for mesh, rows in ((0, designs[7::40]), (1, designs[7::400])):
        direct, marched = (
            one.value(rows, mesh)["prey_total"] for one in (valuation, valuation.marching())
        )
        assert_allclose(direct, marched, rtol=1e-3)


def test_a_finer_mesh_gets_back_the_reserve_that_a_coarse_one_lost():
    posed = landscape(**THREE, design__cells=[0], design__add=2)
    usable = DesignSpace.of(posed).usable
    solver = valuation_of(posed, usable, DESIGNS[1:]).solver(-1)
    lost = replace(solver.start, densities=solver.start.densities.copy())
    lost.densities[2, 0] *= 1e-12
    equations = solver.marcher.equations
    discrete = equations.discrete(DESIGNS[2])

    def first_try(start):
        guess = start.guess_for(equations, DESIGNS[2], discrete)
        return stable_state(discrete, guess, start.span, start.tolerance, start.rate)

    assert first_try(lost) is None
    found = discrete.measure(first_try(corrected_start(equations, lost)))
    assert_allclose(found[:2], solver.marcher.settled(discrete).means[:2], rtol=1e-4)


def test_a_start_has_the_population_that_its_units_cannot_hold_alone():
    unit, typical = np.array([1, 2, 0]), Start(np.ones((3, 1, 3, 3)), rate=1, tolerance=1e-3)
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
    posed = planner(keys, design={"add": 3, "cells": [0, 1, 2, 5, 6, 7]})
    space, solver = posed.space, posed.solver
    designs = np.array(list(combinations(space.usable, 3)))[::64]
    assert not valuation_of(posed.landscape, space.usable, designs).is_direct
    for cells in space.completed(designs):
        marched = solver.marching().solve(chosen := marks(cells, 25)).value
        assert solver.solve(chosen, posed.baseline).value == pytest.approx(marched, rel=3e-3)


@pytest.mark.parametrize("method", ["auto", "local"])
@pytest.mark.parametrize("locked", [[], [4], [1, 4]])
def test_the_planner_finds_the_best_design_of_a_size(monkeypatch, method, locked):
    keys = {"design__size": 2, "design__locked_in": locked}
    scored = ranked(THREE, **keys).summary
    monkeypatch.setattr(thesis, "is_assessed", lambda *given: False)
    result = ranked(THREE, **keys, search__method=method, search__restarts=10)
    best, baseline = result.summary["best"], result.summary["baseline"]
    assert best["cells"] == scored["best"]["cells"] and baseline["cells"] == []
    assert "to add" not in str(result) and "with no reserve" in str(result)
    for name, value in alone(best["cells"], THREE).items():
        assert best[f"final_{name}"] == pytest.approx(value, rel=1e-4)
    assert result.tables["leaders"]["final_predator_total"][0] == best["final_predator_total"]


@pytest.mark.parametrize("with_scores", [True, False])
def test_a_screening_that_the_direct_solve_misled_is_repeated_by_marching(
    monkeypatch, no_marginal_values, with_scores
):
    """The direct solve is made to double the value of the worst design."""
    keys = {"sweep__spillover": "leaders", "design__locked_out": [0, 1, 2, 3, 5]}
    sound, solve = ranked(THREE, **keys), BatchSolver.__call__
    worst = sound.designs["cells"][sound.designs["value"].argmin()]

    def flattering(solver, designs):
        factor = np.where((designs == worst) & (solver.start is not None), 2, 1)
        return factor * solve(solver, designs)

    monkeypatch.setattr(BatchSolver, "__call__", flattering)
    monkeypatch.setattr(thesis, "is_assessed", lambda *given: with_scores)
    result = ranked(THREE, **keys)
    assert "several-stable-states" in result.summary["codes"]
    assert result.summary["best"]["cells"] == sound.summary["best"]["cells"]
    assert_allclose(np.sort(result.designs["value"]), np.sort(sound.designs["value"]), rtol=0.01)
