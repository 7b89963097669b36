"""Implicit-explicit steps, and the changes between them and BDF2, against SciPy's integrators."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from models import BLOCKS, UNIFORM, random_model, species
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.sparse import diags_array
from support import CASES, problem, scenario

import fem_reserves
from fem_reserves.solvers.fem.solve import solve_fem
from fem_reserves.solvers.stepping import imex
from fem_reserves.solvers.stepping.integrator import Event, Integrator


def by_radau(posed, end):
    """The outcomes of the same linear elements."""
    system = fem_reserves.discretise(posed)
    inverse = diags_array(1 / system.mass.diagonal())
    found = solve_ivp(
        lambda t, w: inverse @ system.rate(t, w),
        (0, end),
        system.initial,
        "Radau",
        jac=lambda t, w: inverse @ system.jacobian(t, w),
        rtol=1e-7,
        atol=1e-9,
    )
    return system.outcomes(found.y[:, -1])


def test_the_tableaux_meet_the_conditions_of_their_orders():
    b, c, parts = imex.WEIGHTS, imex.NODES, (imex.EXPLICIT, imex.IMPLICIT)
    for A, B in product(parts, parts):
        third = [1 + 0 * c, 2 * c, 3 * c**2, 6 * A @ c]
        fourth = [4 * c**3, 8 * c * (A @ c), 12 * A @ c**2, 24 * A @ B @ c]
        assert_allclose([*(third @ imex.EMBEDDED), *((third + fourth) @ b)], 1, rtol=1e-13)
        assert_allclose(A.sum(axis=1), c, atol=1e-15)


def test_the_food_chain_needs_few_factorisations_and_knows_its_error():
    posed = scenario(CASES / "food-chain.toml", mesh__size=0.125)
    summary, exact = fem_reserves.simulate(posed).summary, by_radau(posed, 20)
    assert summary["imex_steps"] == summary["steps"] > 2 * summary["factorisations"]
    totals = [f"{name}_total" for name in ("grass", "hare", "fox")]
    error = max(abs(summary["final"][name] / exact[name] - 1) for name in totals)
    assert error < summary["time_error"] < 1e-4
    assert summary["budget_imbalance"] < 1e-12


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(k, marks=pytest.mark.slow) for k in range(2, 8))]
)
def test_random_models_keep_their_signs_their_mass_and_their_tolerance(seed):
    """With empty ground, currents, a preference, and triangles that are not Delaunay."""
    posed = scenario(**random_model(seed, taxis=False), time={"end": 4, "save_every": 4})
    summary, exact = fem_reserves.simulate(posed).summary, by_radau(posed, 4)
    assert summary["min_density"] >= 0 and summary["budget_imbalance"] < 1e-10
    for name in (name for name in exact if name.endswith("_total")):
        assert summary["final"][name] == pytest.approx(exact[name], rel=2e-3)


def test_the_fields_converge_at_fourth_order():
    posed = problem(CASES / "food-chain.toml", mesh__size=0.25, time={"end": 4, "save_every": 4})
    runs = [
        solve_fem(replace(posed, schedule=np.linspace(0, 4, count + 1), switches=(0,)))
        for count in (32, 64, 128)
    ]
    coarse, fine = abs(np.diff([run.fields.values[-1] for run in runs], axis=0)).max(axis=(1, 2))
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.3)


def test_an_invasion_of_obtuse_triangles_keeps_to_imex_and_out_of_a_sealed_reserve():
    start, sealed = {"formula": "max(0, 1 - 25 * (x^2 + y^2))"}, {"gamma_out": 0, "gamma_in": 0}
    rat = species(start, 0.004, growth="rat * (1 - rat)", fence=sealed)
    keys = {"design__discs": [[0.65, 0.6, 0.2]], "time": {"end": 12, "save_every": 12}}
    summary = fem_reserves.simulate(scenario(species={"rat": rat}, **keys)).summary
    assert summary["final"]["rat_reserve"] == 0 and summary["budget_imbalance"] < 1e-12
    assert summary["imex_steps"] > summary["steps"] / 2


def maturing(rate, **keys):
    young = species(0.1, births="adult / (1 + adult)", maturing=f"-{rate} * young")
    adult = species(0.1, recruits=f"{rate} * young", deaths="-0.2 * adult", **keys)
    return UNIFORM | {"species": {"adult": adult, "young": young}, "time__end": 30}


def test_stiff_reactions_go_to_bdf2():
    posed = scenario(**maturing(1e5))
    summary = fem_reserves.simulate(posed).summary
    assert summary["steps"] < 300 and summary["imex_steps"] < summary["steps"] / 2
    exact = by_radau(posed, 30)["adult_total"]
    assert summary["final"]["adult_total"] == pytest.approx(exact, rel=posed.time.tolerance)


def test_the_scheme_changes_back_once_the_stiffness_is_gone():
    """A poison that is lost by t = 10 makes the young die very fast. Then the rest oscillate."""
    poison = species(1.0, decay="-2 * poison")
    young = species(0.0, births="1", deaths="-(0.1 + 1e5 * poison) * young")
    prey = species(2.0, growth="prey * (1 - hunter)")
    hunter = species(1.0, growth="hunter * (prey - 1)")
    kinds = {"prey": prey, "hunter": hunter, "young": young, "poison": poison}
    posed = problem(**UNIFORM, species=kinds, time={"end": 40, "save_every": 40})
    run = solve_fem(posed)
    assert 2 < run.switches[-1] < 15 and len(run.switches) % 2 == 1
    prey, hunter = run.final("prey_total"), run.final("hunter_total")
    assert prey + hunter - np.log(prey * hunter) == pytest.approx(3 - np.log(2), rel=1e-3)


def test_an_invasion_of_empty_ground_stays_positive():
    start = np.zeros((4, 4))
    start[0, 0] = 1.0
    weed = species(start.tolist(), 1e-3, growth="weed * (1 - weed)")
    posed = scenario(**BLOCKS | {"mesh__size": 0.05}, species={"weed": weed}, time__end=12)
    summary = fem_reserves.simulate(posed).summary
    assert summary["min_density"] >= 0 and summary["budget_imbalance"] < 1e-12
    exact = by_radau(posed, 12)["weed_total"]
    assert summary["final"]["weed_total"] == pytest.approx(exact, rel=0.01)


class Clock:
    def __init__(self):
        self.time = 0.0

    def advance(self, limit):
        self.time = min(self.time + 0.4, limit)


def test_events_happen_in_order_and_may_begin_a_new_stepper():
    seen = []
    events = [
        Event(2001.5, lambda clock: seen.append(("cull", clock.time))),
        Event(2001.0, lambda _: Clock()),
        Event(2001.0, lambda clock: seen.append(("release", clock.time))),
    ]
    integrator = Integrator(Clock(), 2000.0, events, [lambda clock: seen.append(clock.time)])
    assert integrator.reach(2001.5).time == 0.5
    assert seen == [0, 0.4, 0.8, 1, 0, ("release", 0), 0.4, 0.5, ("cull", 0.5)]
