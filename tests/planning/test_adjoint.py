"""The adjoint through time, and the estimates that are made with it, against differences."""

import numpy as np
import pytest
from budgets import planner
from models import random_model, species
from numpy.testing import assert_allclose
from support import landscape

from fem_reserves.analysis.release.fate import equations_of
from fem_reserves.design.budget.allowed import marks
from fem_reserves.design.budget.estimates import guide_at
from fem_reserves.model.course import Pulse
from fem_reserves.model.release import disc
from fem_reserves.solvers.longrun import trail as trails
from fem_reserves.solvers.longrun.backward import worths
from fem_reserves.solvers.longrun.history import HistoryMarch, mesh_eras
from fem_reserves.solvers.stepping.means import RunningMean

SIX = {"landscape": {"blocks": 6, "block_size": 1 / 6}, "mesh__size": 0.1, "time__end": 6}
FENCED = species(
    {"formula": "0.1 + 0.4 * x"},
    0.004,
    growth="u * (r - u)",
    harvest=0.5,
    fence={"gamma_out": 3, "gamma_in": 6, "survival": 0.8},
)
MODELS = {
    "constant": {"species": {"u": FENCED}, "parameters": {"r": 0.8}},
    "climate": {
        "species": {"u": FENCED},
        "parameters": {"r": {"formula": "0.3 + y * t / 6"}},
        "events": [{"time": 1.5, "add": 0.05, "where": {"discs": [[0.3, 0.6, 0.2]]}}],
    },
    "moving": {
        "species": {"u": FENCED | {"diffusivity": {"values": [0.002, 0.008], "times": [0, 6]}}},
        "parameters": {"r": 0.8},
    },
    "seasons": {
        "species": {
            "u": species(
                0.4,
                0.004,
                growth="u * (r - u - 0.5 * v)",
                harvest={"values": [0, 1.0], "times": [0, 0.5], "between": "step"},
                harvest_displaced=0.5,
            ),
            "v": species(0.2, 0.01, deaths="-0.3 * v", fence={"gamma_out": 2}),
        },
        "parameters": {"r": {"formula": "1 + 0.5 * sin(2 * pi * t)"}},
        "events": [{"time": 0.25, "every": 1, "species": "v", "becomes": "v * (1 + u)"}],
        "time__period": 1,
    },
}


def totals(discrete, _):
    return (discrete.nodes.shares * (discrete.nodes.species == 0))[None]


def posed(keys):
    """Units 14 and 15 are reserved from t = 2."""
    own = landscape(**SIX | keys, design={"cells": [5, 14, 15], "bought": {"2": [14, 15]}})
    problem = own.with_pulses(own.problem(own.given_layout()), [])
    mesh = problem.mesh
    return equations_of(problem), mesh_eras(mesh.region, problem.layout.opening(mesh.centroids), 0)


def outcome(equations, eras, pulses, since):
    mean, (mesh_data, kinetics, laws) = RunningMean(), equations
    observers = []
    march = HistoryMarch(
        (mesh_data, kinetics.adding(pulses), laws), eras, 1e-5, observers=observers
    )
    march.reach(since or 0.0)
    observers.append(lambda one: one.time and mean.add(one))
    w = march.reach(6.0)
    return (march.discrete.measure(w) if since is None else mean.measures)[:2].sum()


@pytest.mark.parametrize("since", [None, 3.0])
@pytest.mark.parametrize("name", [*MODELS, "taxis"])
def test_the_worth_of_added_animals_is_that_by_differences(name, since):
    if name == "taxis":
        keys = {k: x for k, x in random_model(4).items() if k in ("species", "parameters")}
        keys["species"] = {
            k: x | {"initial": 0.5, "taxis_epsilon": 0.3} for k, x in keys["species"].items()
        }
    equations, eras = posed(MODELS.get(name) or keys)
    times = [0.6, 2.0, 3.7]
    trail = trails.Trail(
        equations,
        eras,
        1e-4 if name == "taxis" else 1e-3,
        6.0,
        None,
        0.5,
        [*times[:2], 3.0, times[2]],
    )
    found = {}
    for moment, discrete, values in worths(trail, totals, since):
        found.setdefault(moment.time, discrete.at_corners(values[0]))
    last = len(equations[1].names.species) - 1
    for time, s, centre in zip(
        times, (last, 0, 0), [(0.5, 0.4), (0.4, 0.4), (0.8, 0.2)], strict=True
    ):
        pulse = Pulse(f"at {time}", s, time, place=disc(centre, 0.1))
        cover = equations[1].timeline.cover(pulse)
        low, high = (outcome(equations, eras, [pulse._replace(added=x)], since) for x in (0, 2e-5))
        worth = (found[time][s] * cover).sum() / cover.sum()
        assert worth == pytest.approx((high - low) / 2e-5, rel=0.01)


def test_checkpoints_bound_the_states_that_are_kept_and_change_no_worth(monkeypatch):
    equations, eras = posed(MODELS["seasons"])
    trail = trails.Trail(equations, eras, 1e-4, 6.0, None, 0.02, [3.0])
    *every, whole = worths(trail, totals, 3.0)
    monkeypatch.setattr(trails, "BYTES", 0)
    monkeypatch.setattr(trails, "_FEWEST", 24)
    held, marched = [], trails.Trail._marched

    def counting(*arguments):
        kept = marched(*arguments)
        held.append(len(kept.every or kept.checkpoints))
        return kept

    monkeypatch.setattr(trails.Trail, "_marched", counting)
    *again, part = worths(trail, totals, 3.0)
    assert len(every) > 300 and max(held) < 32
    assert sum(bool(x.moment.mark) for x in again) == sum(bool(x.moment.mark) for x in every) == 6
    assert_allclose(part.values, whole.values, atol=2e-3 * abs(whole.values).max())


@pytest.mark.parametrize(
    ("name", "design"),
    [
        ("constant", {"budgets": {"0": 3, "2": 3}}),
        ("climate", {"budgets": {"1": 3, "3": 3}, "judged_at": 5, "goal": "u_outside"}),
        ("moving", {"budgets": {"0": 3, "2.5": 3}, "goal": "log(u_total) + 0.2 * log(u_yield)"}),
        ("seasons", {"budget": 6}),
    ],
    ids=["mean", "at a time", "formula", "periodic state"],
)
def test_patches_in_time_foretell_real_solves(name, design):
    own = planner(SIX | MODELS[name], design={"add": "budget"} | design)
    solver, options = own.solver, own.space.options
    cells = options.of([7, 8, 14, 28], [0, 0, *options.years[1:] * 2] if options.years else ())
    state = solver.solve(marks(cells, options.size))
    moves = np.unique([*cells, *(cells + 36) % options.size, *range(0, options.size, 7)])
    real = [solver.solve(options.flipped(state.chosen, k)).value - state.value for k in moves]
    found = guide_at(solver, state).estimate(solver, moves[:, None]).gain
    assert np.corrcoef(found, real)[0, 1] > 0.98
    assert np.median(abs(found - real)) < 0.08 * np.median(np.abs(real))
