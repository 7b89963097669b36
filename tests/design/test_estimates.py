"""Estimates of what a unit is worth, against real solves."""

import numpy as np
import pytest
from budgets import MANY, planner
from support import with_codes

from fem_reserves.design.budget import marginal
from fem_reserves.design.budget.allowed import marks
from fem_reserves.design.budget.estimates import guide_at
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.executor import Executor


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
    solver, chosen = planner(MANY, **keys).solver, marks([7, 8, 13, 14, 28], 36)
    state, units = solver.solve(chosen), np.arange(36)
    real = np.array([solver.solve(chosen ^ marks([k], 36), state).value for k in units])
    guide, real = guide_at(solver, state), real - state.value
    gain = guide.estimate(solver, units[:, None]).gain
    errors = abs(gain - real) / np.median(abs(real))
    assert np.median(errors) < 0.03
    assert np.quantile(errors, 0.75) < (0.7 if "landscape__boundary" in keys else 0.15)
    assert (np.sign(gain) == np.sign(real)).mean() > 0.85
    assert real[gain.argmax()] > 0.75 * real.max()

    # The patches alone explain most gains, so the adjoint has its own check, against differences.
    others, cells = (
        [solver.on(solver.equations.leakier(ratio)) for ratio in (0.99, 1.01)],
        np.flatnonzero(chosen),
    )
    discrete = solver.equations.discrete(cells)
    w, adjoint = discrete.from_corners(state.densities), discrete.from_corners(guide.adjoint[0])
    tight, leaky = (other.equations.discrete(cells).residual(w) for other in others)
    before, after = (other.solve(chosen, state).value for other in others)
    assert adjoint @ (tight - leaky) == pytest.approx(
        after - before, rel=0.01, abs=1e-6 * state.value
    )


def test_the_stated_accuracy_of_estimates_holds_beyond_its_sample(monkeypatch):
    posed, chosen = planner(MANY), marks([7, 8, 13, 14, 28], 36)
    arguments = (posed.solver, posed.space.units, chosen, Executor(), Checkpoints())
    exact = marginal.marginal_values(*arguments)
    monkeypatch.setattr(marginal, "EXACT_WORK", 0)
    monkeypatch.setattr(marginal, "_SAMPLE", (15, 15))
    found = marginal.marginal_values(*arguments)
    errors = abs(found.values - exact.values)[~found.solved] / np.median(abs(exact.values))
    assert exact.solved.all() and found.accuracy.sample == 15
    assert 0 < np.median(errors) < found.accuracy.ninth_decile_error


def test_a_wild_estimate_gives_way_to_a_real_solve(monkeypatch):
    posed, chosen = planner(MANY), marks([7, 8, 13, 14, 28], 36)
    arguments = (posed.solver, posed.space.units, chosen, Executor(), Checkpoints())
    monkeypatch.setattr(marginal, "EXACT_WORK", 0)
    monkeypatch.setattr(marginal, "_SAMPLE", (6, 6))
    sound, estimates = marginal.marginal_values(*arguments), marginal.estimates
    unit = np.flatnonzero(~sound.solved[0])[0]

    def wild(*given):
        found = estimates(*given)
        found.gain[unit] *= 100
        return found

    monkeypatch.setattr(marginal, "estimates", wild)
    found = marginal.marginal_values(*arguments)
    assert found.solved[0, unit] and found.accuracy == sound.accuracy
    assert found.values[0, unit] == pytest.approx(sound.values[0, unit], rel=0.5)


@pytest.mark.parametrize("affordable", [True, False])
def test_estimates_that_rank_poorly_are_replaced_or_warned_of(monkeypatch, affordable):
    posed, chosen = planner(MANY), marks([7, 8, 13, 14, 28], 36)
    arguments = (posed.solver, posed.space.units, chosen, Executor(), Checkpoints())
    monkeypatch.setattr(marginal, "EXACT_WORK", 18 * posed.solver.equations.triangles * affordable)
    monkeypatch.setattr(marginal, "_SAMPLE", (9, 9))
    estimates = marginal.estimates

    def backwards(*given):
        found = estimates(*given)
        found.gain[:] *= -1
        return found

    monkeypatch.setattr(marginal, "estimates", backwards)
    found, codes = with_codes(lambda: marginal.marginal_values(*arguments))
    assert found.solved.all() == affordable == (found.accuracy is None)
    assert ("poor-marginal-values" in codes) != affordable
