"""Terms that are not smooth at a density of 0, and runs that start or end there."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import fem_reserves
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.longrun.rare import Invasion
from fem_reserves.solvers.longrun.solve import long_run
from tests.models import BLOCKS, UNIFORM, species
from tests.support import fault, problem, scenario, solve

SQUARE = BLOCKS | {"design__cells": []}
LEFT = {"formula": "max(0, 1 - 3 * x)"}


def steady(source=None, **keys):
    return fem_reserves.steady_state(scenario(source, **keys))


def when_rare(source=None, **keys):
    return Invasion(DiscreteProblem.of(problem(source, **keys))).of_landscape()


def test_a_run_from_empty_ground_reaches_bratus_steady_state():
    found = long_run(problem(fault("defaults/from-nothing"), mesh__size=0.06))
    assert found.settled.state.max() == pytest.approx(0.0781, rel=0.01)


@pytest.mark.slow
def test_a_true_blow_up_from_empty_ground_has_its_time():
    run = solve(**UNIFORM, species={"u": species(0, heat="exp(u)")})
    assert run.blow_up_time == pytest.approx(1, rel=0.01)


@pytest.mark.slow
def test_growth_to_a_large_capacity_is_no_blow_up_of_another_species():
    both = {"u": species(1, g="u * (1 - u / 1e8)"), "v": species(0.5, g="v * (v - 1)")}
    assert steady(**UNIFORM, species=both).summary["final"]["u_total"] == pytest.approx(1e8)


def test_a_root_empties_the_ground_in_a_finite_time():
    keys = UNIFORM | {"species": {"u": species(1, loss="-sqrt(u)")}}
    totals = solve(**keys, time__end=3, time__save_every=0.5).timeseries["u_outside"]
    assert totals == pytest.approx(np.maximum(1 - np.arange(7) / 4, 0) ** 2, abs=1e-4)
    assert totals[-1] == 0
    found = steady(**keys).summary
    assert (found["state"], found["persists"]) == ("steady", {"u": False})


def test_hosts_run_out_and_the_infected_then_decay():
    run = fem_reserves.simulate(scenario(fault("defaults/power-below-one")))
    assert run.summary["final"]["I_total"] == pytest.approx(83.11, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("power", [0.2, 0.5, 0.9])
def test_all_that_a_power_takes_from_one_species_reaches_the_other(power):
    both = {"a": species(LEFT, 0.02, t=f"-a^{power}"), "b": species(0, t=f"a^{power}")}
    run = solve(**SQUARE, species=both, time__end=20, time__save_every=10)
    assert run.final("b_outside") == pytest.approx(run.timeseries["a_outside"][0], rel=1e-9)
    assert run.statistics["min_density"] >= 0 and run.statistics["budget_imbalance"] < 1e-8


@pytest.mark.slow
def test_a_steady_state_may_leave_half_of_the_ground_empty():
    """The supply is made so that u = s⁴, with s = max(0, 1 − 4x²)."""
    s = "max(0, 1 - 4 * x^2)"
    supply = {"formula": f"{s}^2 * (1 - 0.004 * (768 * x^2 - 32 * {s}))"}
    keys = SQUARE | {"mesh__size": 0.04, "parameters": {"q": supply}}
    found = steady(**keys, species={"u": species(0, 0.004, supply="q", loss="-sqrt(u)")})
    assert found.summary["state"] == "steady"
    assert found.summary["final"]["u_total"] == pytest.approx(64 / 315, rel=0.01)


def infection(start, power):
    term = f"S^0.9 * I^{power}"
    return {"S": species(1, t=f"-{term}"), "I": species(start, t=term, r="-0.1 * I")}


@pytest.mark.slow
def test_an_infection_takes_off_from_a_trace_on_time():
    def rates(_, y):
        new = y[0] ** 0.9 * y[1] ** 0.7
        return -new, new - 0.1 * y[1]

    exact = solve_ivp(rates, (0, 4), [1, 1e-30], rtol=1e-9, atol=1e-40).y[0, -1]
    run = solve(**UNIFORM, species=infection(1e-30, 0.7), time__end=4)
    assert run.final("S_outside") == pytest.approx(exact, rel=0.005)


@pytest.mark.parametrize("power", [0.2, 0.7])
def test_no_infection_comes_from_nothing(power):
    run = solve(**UNIFORM, species=infection(0, power), time__end=40, time__save_every=40)
    assert (run.final("S_outside"), run.final("I_outside")) == (pytest.approx(1), 0)
    assert run.statistics["budget_imbalance"] < 1e-12


@pytest.mark.parametrize(
    "term", ["0.08 * n * (1 - n / 150) * (1 - 100 / n)", "-8 * n^2 / (n * n)", "-8 * n * n^-1"]
)
def test_a_loss_from_nothing_is_refused_though_it_is_divided_by_the_density(term):
    with pytest.raises(fem_reserves.InputError, match=r"growth takes n away .* add up to -8,"):
        problem(**UNIFORM, species={"n": species(90, growth=term)})


@pytest.mark.parametrize("term", ["-u^2 / v", "-u / (u + v)", "u * log(u)", "-u / sqrt(u)"])
def test_a_loss_that_vanishes_with_the_density_is_accepted(term):
    assert problem(**UNIFORM, species={"u": species(t=term), "v": species()}).names.focal == "u"


def test_two_sexes_and_a_conserved_disease_grow_at_their_true_rates():
    assert when_rare(fault("defaults/two-sexes-when-rare")) == pytest.approx(0.5, rel=1e-6)
    assert when_rare(fault("defaults/sis-when-rare"), mesh__size=0.125) == 0


def sexes(pairs, deaths, **more):
    return {
        name: species(0.1, D, b=f"{b} * {pairs}", d=f"-{name} * ({d} + f + m)", **more)
        for name, D, b, d in zip("fm", (0.01, 0.05), (3, 1), deaths, strict=True)
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pairs", "function"), [("f * m / (f + m)", lambda f, m: f * m / (f + m)), ("min(f, m)", min)]
)
def test_unlike_sexes_within_a_lethal_edge_grow_as_their_one_mode_does(pairs, function):
    """Both go as sin πx sin πy, so diffusion adds 2π²D to each death rate."""
    losses = np.array([0.1, 0.3]) + 2 * np.pi**2 * np.array([0.01, 0.05])
    exact = brentq(lambda r: function(*([3, 1] / (r + losses))) - 1, 1e-9 - losses[0], 5)
    keys = SQUARE | {"mesh__size": 0.04, "landscape__open_boundary": "all"}
    found = when_rare(**keys, species=sexes(pairs, (0.1, 0.3), boundary_loss=np.inf))
    assert found == pytest.approx(exact, abs=3e-3)


@pytest.mark.slow
def test_sexes_that_would_grow_only_in_equal_numbers_die_out():
    """r solves (r + 0.1)/3 + (r + 1.1) = 1."""
    found = steady(**UNIFORM, species=sexes("f * m / (f + m)", (0.1, 1.1))).summary
    assert found["growth_when_rare"] == pytest.approx(-0.1, rel=1e-6)
    assert found["state"] == "steady" and not any(found["persists"].values())
    assert found["leading_eigenvalue"][0] == pytest.approx(-0.1, rel=1e-4)


def test_a_rare_disease_meets_the_hosts_that_it_would_have_infected():
    both = {"I": species(0.1, t="3 * S * I / (S + I)", r="-I")}
    both["S"] = species(0.9, t="-3 * S * I / (S + I)", r="I")
    assert when_rare(**UNIFORM, species=both) == pytest.approx(2, rel=1e-6)


def verdicts(cells, u, **keys):
    table = steady(**BLOCKS | keys, design__cells=cells, species={"u": u}).tables["reserves"]
    assert (table["growth_when_rare"] < 0).all()
    return table["too_small"].tolist()


@pytest.mark.parametrize(("gamma", "small"), [(0.98, False), (1.1, True)])
def test_with_an_allee_effect_a_reserve_is_too_small_only_past_the_fold(gamma, small):
    """Well mixed, it leaks at the rate 16 D γ, and (u − 0.2)(1 − u) is at most 0.16. It starts
    below the threshold, which is no fault of the reserve's."""
    u = species(0.01, 0.01, g="u * (u - 0.2) * (1 - u)", fence={"gamma_out": gamma, "gamma_in": 0})
    assert verdicts([5], u) == [small]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outside", "inside", "small"), [(1, 1, False), (-1, 1, True), (1, -1, True)]
)
def test_an_unfenced_reserve_is_too_small_only_if_its_ground_or_its_surroundings_fail(
    outside, inside, small
):
    u = species(0.5, 0.1, g="u * (r - u)")
    assert verdicts([5], u, parameters={"r": outside, "reserve": {"r": inside}}) == [small]


@pytest.mark.slow
def test_a_reserve_that_lives_on_its_neighbour_is_too_small():
    keys = {"parameters": {"r": -0.2, "reserve": {"r": 1}}, "mesh__size": 0.08}
    assert verdicts([0, 1, 4, 5, 15], species(0.5, 0.12, g="u * (r - u)"), **keys) == [False, True]
