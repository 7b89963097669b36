"""Harvests, currents and open boundaries, against closed forms and between the methods."""

import numpy as np
import pytest
from budgets import MANY, planner
from models import BLOCKS, species
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from support import CASES, problem, scenario

import fem_reserves
from fem_reserves import InputError
from fem_reserves.design.budget.allowed import marks
from fem_reserves.design.budget.estimates import guide_at
from fem_reserves.runtime.feedback import collected_notes
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.longrun.rare import Invasion
from fem_reserves.solvers.methods import SOLVERS

LOGISTIC = "fish * (1 - fish)"
COARSE_LARVAE = {"mesh__size": 0.07, "grid__cells": 24, "grid__step": 0.004}
COARSE_LARVAE |= {"time": {"end": 3, "save_every": 3}}


def fishery(cells=(), **keys):
    return BLOCKS | {"species": {"fish": species(growth=LOGISTIC, **keys)}, "design__cells": cells}


def growth_when_rare(keys):
    return Invasion(DiscreteProblem.of(problem(**keys))).of_landscape()


@pytest.mark.parametrize(("displaced", "rate"), [(0, 0.3), (0.5, 0.35), (1, 0.4)])
@pytest.mark.parametrize("method", SOLVERS)
def test_displaced_effort_raises_the_rate_outside(displaced, rate, method):
    """A quarter is closed. Fish that do not move settle at 1 − F, and yield F (1 − F)."""
    keys = fishery([0, 1, 4, 5], diffusivity=0, harvest=0.3, harvest_displaced=displaced)
    keys |= {"time": {"end": 30, "save_every": 30}, "grid": {"cells": 4, "step": 0.05}}
    run = SOLVERS[method](problem(**keys))
    found = [run.final(f"fish_{name}") for name in ("reserve", "outside", "yield")]
    assert_allclose(found, [0.25, 0.75 * (1 - rate), 0.75 * rate * (1 - rate)], rtol=1e-4)
    assert run.statistics["budget_imbalance"] < 1e-8


def test_the_whole_effort_is_kept_on_an_uneven_ground():
    rates = np.random.default_rng(0).uniform(0, 1, (4, 4))
    keys = fishery([2, 9], harvest=rates, harvest_displaced=1, reserve={"harvest": 0.05})
    model = DiscreteProblem.of(problem(**keys))
    catch = model.names.named(model.measure(np.ones(model.size)))["fish_yield"]
    assert catch == pytest.approx(rates.mean(), rel=1e-12)


def test_a_patch_with_a_lethal_edge_has_the_critical_size_of_kierstead_and_slobodkin():
    keys = fishery(diffusivity=0.03, boundary_loss="inf", harvest=0.1)
    keys |= {"landscape__open_boundary": "all", "mesh__size": 0.03}
    assert growth_when_rare(keys) == pytest.approx(0.9 - 0.03 * 2 * np.pi**2, abs=1e-3)


@pytest.mark.parametrize("speed", [0.1, 0.45])
def test_a_stream_washes_out_as_speirs_and_gurney_found(speed):
    """Nothing passes the source, and the mouth is lethal."""
    D, mouth = 0.05, [[[1, -1], [2, -1], [2, 2], [1, 2]]]
    keys = fishery(diffusivity=D, boundary_loss="inf", current={"east": speed})
    keys |= {"landscape__open_boundary": mouth, "mesh__size": 0.03}
    wave = brentq(lambda k: np.tan(k) + 2 * D * k / speed, np.pi / 2 + 1e-9, np.pi)
    assert growth_when_rare(keys) == pytest.approx(1 - speed**2 / (4 * D) - D * wave**2, abs=3e-3)


def test_a_current_heaps_animals_against_a_wall_and_says_so():
    keys = BLOCKS | {"species": {"fish": species(1.0, 0.02, current={"north": -0.2})}}
    with collected_notes() as notes:
        result = fem_reserves.steady_state(scenario(**keys, design__cells=[]))
    density, y = result.fields["fish"][0], result.fields.points[:, 1]
    assert_allclose(density / density.max(), np.exp(-10 * y), atol=1e-5)
    assert result.summary["final"]["fish_total"] == pytest.approx(1, rel=1e-3)
    assert "current-against-wall" in {one.code for one in notes}


@pytest.mark.parametrize("method", SOLVERS)
def test_left_to_itself_a_species_settles_in_proportion_to_its_preference(method):
    """The reserve is the bottom half, where p is three times what it would be."""
    likes = {
        "preference": {"formula": "1 + x"},
        "reserve": {"preference": {"formula": "3 + 3 * x"}},
    }
    keys = BLOCKS | {
        "species": {"fish": species(1.0, 0.1, **likes)},
        "design__cells": list(range(8, 16)),
    }
    keys |= {
        "mesh__size": 0.03,
        "grid": {"cells": 8, "step": 0.02},
        "time": {"end": 30, "save_every": 30},
    }
    run = SOLVERS[method](problem(**keys))
    points = (
        run.fields.points[run.fields.cells].mean(axis=1) if method == "grid" else run.fields.points
    )
    clear = (abs(points[:, 1] - 0.5) > 0.01) & (abs(points - 0.5).max(axis=1) < 0.49)
    exact = (1 + points[:, 0]) * np.where(points[:, 1] < 0.5, 3, 1) / 3
    assert_allclose(run.fields.values[-1, 0, clear], exact[clear], rtol=0.005)
    assert run.final("fish_total") == pytest.approx(1, rel=1e-9)


@pytest.mark.parametrize(
    ("method", "stepper"), [("fem", "adaptive"), ("fem", "semi-implicit"), ("ode", "adaptive")]
)
def test_a_preference_for_an_unfenced_reserve_jumps_at_its_edge(method, stepper):
    """A quarter of the ground is liked three times as well, so it has half of the animals."""
    keys = BLOCKS | {
        "species": {"fish": species(1.0, 0.1, reserve={"preference": 3})},
        "design__cells": [4, 5, 6, 7],
        "mesh__size": 0.12,
        "time": {"end": 30, "save_every": 30, "stepper": stepper, "step": 1},
    }
    run = SOLVERS[method](problem(**keys))
    assert run.final("fish_reserve") == pytest.approx(0.5, rel=1e-5)
    assert run.statistics["budget_imbalance"] < 1e-9
    assert not run.budget["leaving"].any()


def test_a_harvest_beside_a_preferred_reserve():
    """On a strip, D w″ = F w outside and D w″ = −s inside, with w/p and the flux continuous."""
    own = species(1.0, 0.1, fed="s", harvest=0.4, reserve={"preference": 3})
    keys = BLOCKS | {"species": {"fish": own}, "parameters": {"s": 0, "reserve": {"s": 1}}}
    keys |= {"design__cells": list(range(8)), "mesh__size": 0.06}
    final = fem_reserves.steady_state(scenario(**keys)).summary["final"]
    edge = 0.5 / (0.1 * 2 * np.tanh(1))
    assert final["fish_reserve"] == pytest.approx(0.5 * (3 * edge + 0.5**2 / 0.3), rel=2e-3)
    assert final["fish_yield"] == pytest.approx(0.5, rel=1e-6)


@pytest.fixture(scope="module")
def drifting():
    return SOLVERS["fem"](problem(CASES / "larvae.toml", **COARSE_LARVAE))


@pytest.mark.parametrize(
    ("method", "keys"),
    [("grid", {}), ("fem", {"time__stepper": "semi-implicit", "time__step": 0.025})],
)
def test_the_methods_agree_on_drifting_larvae(method, keys, drifting):
    other = SOLVERS[method](problem(CASES / "larvae.toml", **COARSE_LARVAE | keys))
    for name in ("adult_total", "adult_yield", "larva_total"):
        assert other.final(name) == pytest.approx(drifting.final(name), rel=0.01)
    for name in ("harvest", "boundary_loss", "leaving_term"):
        assert other.budget[name].sum() == pytest.approx(drifting.budget[name].sum(), rel=0.02)
    assert max(run.statistics["budget_imbalance"] for run in (drifting, other)) < 1e-9


def test_quadratic_elements_agree_with_linear_ones():
    keys = fishery([5], harvest=0.4, harvest_displaced=1, boundary_loss=2, current={"east": 0.05})
    keys |= {"landscape__open_boundary": "all", "time": {"end": 2, "save_every": 2}}
    linear = SOLVERS["fem"](problem(**keys | {"mesh__size": 0.04}))
    quadratic = SOLVERS["fem"](problem(**keys, mesh__degree=2))
    for name in ("fish_total", "fish_yield"):
        assert quadratic.final(name) == pytest.approx(linear.final(name), rel=0.003)
    assert quadratic.statistics["budget_imbalance"] < 1e-9


def test_the_adjoint_counts_harvest_current_and_outflow():
    posed = scenario(CASES / "larvae.toml", mesh__size=0.125)
    table = fem_reserves.sensitivity(posed).sensitivity
    keys = ["adult.harvest", "adult.reserve.harvest", "adult.harvest_displaced"]
    for key in [*keys, "larva.current.east", "larva.boundary_loss", "larva.diffusivity"]:
        rows = table["parameter"] == f"species.{key}"
        value = table["value"][rows][0]
        step = -1e-4 * value or 1e-4
        own, other = (
            fem_reserves.steady_state(scenario(posed, **{f"species.{key}": x})).summary["final"]
            for x in (value, value + step)
        )
        slopes = [(other[name] - own[name]) / step for name in table["outcome"][rows]]
        assert_allclose(table["derivative"][rows], slopes, rtol=0.01, err_msg=key)


def test_marginal_values_count_the_effort_that_a_unit_displaces():
    keys = {key: value for key, value in MANY.items() if not key.startswith(("prey", "predator"))}
    fish = species(diffusivity=0.002, growth=LOGISTIC, harvest=0.5, harvest_displaced=1)
    solver, chosen = planner(keys, species={"fish": fish}).solver, marks([7, 8, 13, 14], 36)
    state, units = solver.solve(chosen), np.array([0, 7, 9, 21, 35])
    real = [solver.solve(chosen ^ marks([k], 36), state).value - state.value for k in units]
    found = guide_at(solver, state).estimate(solver, units[:, None]).gain
    # Closing a unit of area 0.01 gains about 0.005 there, and the displaced effort takes it back.
    assert_allclose(found, real, atol=0.02 * 0.005)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"landscape__open_boundary": [[[0.2, 0.2], [0.4, 0.2], [0.3, 0.4]]]}, "covers no part"),
        ({"landscape__open_boundary": 3}, 'must be "all"'),
        ({"landscape__open_boundary": "all", "landscape__boundary": "periodic"}, "periodic"),
        ({"species__fish__terms__harvest": "-fish"}, "Rename the term"),
        ({"species__fish__boundary_loss": -1}, "at least 0, or inf"),
    ],
)
def test_bad_input_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        problem(**fishery(harvest=0.1) | keys)
