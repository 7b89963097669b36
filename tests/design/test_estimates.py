"""Estimates of what a unit is worth, against real solves."""

import numpy as np
import pytest
from budgets import MANY, planner

from fem_reserves.checkpoints import Checkpoints
from fem_reserves.design.budget import marginal
from fem_reserves.design.budget.affordable import marks
from fem_reserves.executor import Executor


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"prey__fence__gamma_in": 2.0, "predator__fence__open": True},
        {"landscape__boundary": "periodic"},
        {"design__goal": "prey_outside", "prey__fence__survival": 0.5},
    ],
    ids=["plain", "two-way", "periodic", "outside"],
)
def test_patches_and_the_adjoint_foretell_real_solves(keys):
    appraiser, chosen = planner(MANY, **keys).appraiser, marks([7, 8, 13, 14, 28], 36)
    state, units = appraiser.solve(chosen), np.arange(0, 36, 2)
    real = np.array([appraiser.solve(chosen ^ marks([k], 36), state).value for k in units])
    errors = appraiser.estimate(appraiser.guide(state), units[:, None]).gain - (real - state.value)
    assert np.median(abs(errors)) < 0.15 * np.median(abs(real - state.value))


def test_the_stated_accuracy_of_estimates_holds_beyond_its_sample(monkeypatch):
    posed, chosen = planner(MANY), marks([7, 8, 13, 14, 28], 36)
    arguments = (posed.appraiser, posed.space.units, chosen, Executor(), Checkpoints())
    exact = marginal.marginal_values(*arguments)
    monkeypatch.setattr(marginal, "EXACT_WORK", 0)
    monkeypatch.setattr(marginal, "_SAMPLE", (15, 15))
    found = marginal.marginal_values(*arguments)
    errors = abs(found.values - exact.values)[~found.solved] / np.median(abs(exact.values))
    assert exact.solved.all() and found.accuracy.sample == 15
    assert 0 < np.median(errors) < found.accuracy.ninth_decile_error


def test_a_wild_estimate_gives_way_to_a_real_solve(monkeypatch):
    posed, chosen = planner(MANY), marks([7, 8, 13, 14, 28], 36)
    arguments = (posed.appraiser, posed.space.units, chosen, Executor(), Checkpoints())
    monkeypatch.setattr(marginal, "EXACT_WORK", 0)
    monkeypatch.setattr(marginal, "_SAMPLE", (6, 6))
    sound, estimates = marginal.marginal_values(*arguments), marginal.estimates
    unit = np.flatnonzero(~sound.solved)[0]

    def wild(*given):
        (found,) = estimates(*given)
        found.gain[unit] *= 100
        return [found]

    monkeypatch.setattr(marginal, "estimates", wild)
    found = marginal.marginal_values(*arguments)
    assert found.solved[unit] and found.accuracy == sound.accuracy
    assert found.values[unit] == pytest.approx(sound.values[unit], rel=0.5)
