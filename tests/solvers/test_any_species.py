"""Models that are written under [species], against closed forms and other methods."""

import re

import numpy as np
import pytest
from models import BLOCKS, UNIFORM, random_model, species
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq
from support import problem, scenario, solve, write_raster

import fem_reserves
from fem_reserves import ComputationError, InputError
from fem_reserves.design.budget.unit_mesh import UnitMesh
from fem_reserves.design.goals import Goal
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.methods import SOLVERS
from fem_reserves.solvers.scales import length_scales

METHODS = {
    "fem": ("fem", {}),
    "semi-implicit": ("fem", {"time__stepper": "semi-implicit", "time__step": 0.004}),
    "grid": ("grid", {"grid__cells": 4, "grid__step": 0.002}),
    "ode": ("ode", {}),
}
LIFE_CYCLE = {
    "adult": species(0.3, recruits="m * young", deaths="-d * adult - 0.5 * adult^2"),
    "young": species(0, 0.05, born="f * adult", losses="-(m + 1) * young"),
}
CONSUMER = {
    "β": species(0.1, births="0.8 * β * (1 - exp(-lambda))", deaths="-m * β"),
    "lambda": species(0.5, 0, growth="lambda * (1 - lambda / 2)", eaten="-β * (1 - exp(-lambda))"),
}


def steady(**keys):
    return fem_reserves.steady_state(scenario(**keys)).summary


def test_the_thesis_model_written_by_hand_is_the_preset():
    hares, foxes = np.random.default_rng(0).uniform(0, [[[0.3]], [[0.05]]], (2, 4, 4)).tolist()
    fence = {"gamma_out": 5, "gamma_in": 0, "survival": 1}
    inside = {"terms": {"growth": "prey * (1 - prey / K)", "eaten": 0}, "taxis": {"predator": 0}}
    prey = species(
        hares,
        0.0025,
        growth="0.01 * prey * (prey / A - 1) * (1 - prey / K)",
        eaten="-prey * predator",
        taxis={"predator": -0.06},
        threshold=0.07,
        fence=fence,
        reserve=inside,
    )
    predator = species(
        foxes,
        0.009,
        births="prey * predator",
        deaths="-0.05 * predator",
        taxis={"prey": 0.012},
        fence=fence,
        reserve={"initial": 1e-6, "terms": {"births": 0}, "taxis": {"prey": 0}},
    )
    common = BLOCKS | {"design__cells": [5, 6], "time__end": 20, "time__save_every": 10}
    by_hand = {"species": {"prey": prey, "predator": predator}}
    by_hand |= common | {"parameters": {"A": 0.07, "K": 0.35}}
    preset = common | {"prey__initial": hares, "predator__initial": foxes}
    own, theirs = solve(**by_hand).timeseries, solve(**preset).timeseries
    for name in scenario().names.measures:
        assert own[name] == pytest.approx(theirs[name], rel=3e-3)
    assert steady(**by_hand)["final"] == pytest.approx(steady(**preset)["final"], rel=3e-3)


@pytest.mark.parametrize("name", METHODS)
def test_a_life_cycle_whose_young_start_empty_follows_its_ode(name):
    method, keys = METHODS[name]
    parameters = {"f": 2, "m": 0.5, "d": 0.3}
    found = solve(method, **UNIFORM | keys, time__end=1, species=LIFE_CYCLE, parameters=parameters)

    def slope(_, w):
        return [0.5 * w[1] - 0.3 * w[0] - 0.5 * w[0] ** 2, 2 * w[0] - 1.5 * w[1]]

    exact = solve_ivp(slope, (0, 1), [0.3, 0], rtol=1e-10, atol=1e-12).y[:, -1]
    finals = [found.final(f"{stage}_outside") for stage in LIFE_CYCLE]
    assert finals == pytest.approx(exact, rel=5e-3)


@pytest.mark.parametrize("deaths", [0.3, 0.9])
def test_a_life_cycle_grows_when_rare_as_its_matrix_does(deaths):
    found = steady(**UNIFORM, species=LIFE_CYCLE, parameters={"f": 2, "m": 0.5, "d": deaths})
    growth = np.linalg.eigvals([[-deaths, 0.5], [2, -1.5]]).max()
    assert found["growth_when_rare"] == pytest.approx(growth, rel=1e-6)
    assert found["persists"] == dict.fromkeys(LIFE_CYCLE, growth > 0)
    assert found["final"]["adult_total"] == pytest.approx(max(4 / 3 - 2 * deaths, 0), rel=1e-6)


@pytest.mark.parametrize("deaths", [0.6, 0.75])
def test_a_consumer_grows_when_rare_on_its_resource_at_capacity(deaths):
    found = steady(**UNIFORM, species=CONSUMER, parameters={"m": deaths})
    assert found["growth_when_rare"] == pytest.approx(0.8 * (1 - np.exp(-2)) - deaths, rel=1e-5)
    resource = min(-np.log(1 - deaths / 0.8), 2)
    assert found["final"]["lambda_total"] == pytest.approx(resource, rel=1e-5)


@pytest.mark.parametrize(("start", "winner", "loser"), [(0.7, "x", "y"), (0.3, "y", "x")])
def test_the_founder_wins_between_strong_competitors(start, winner, loser):
    x, y = species(start, g="x * (1 - x - 1.5 * y)"), species(0.5, g="y * (1 - y - 1.5 * x)")
    found = steady(**BLOCKS, design__cells=[], species={"x": x, "y": y})
    assert found["persists"] == {winner: True, loser: False}
    assert found["growth_when_rare"] == pytest.approx(-0.5, rel=1e-6)


@pytest.mark.slow
def test_a_cycle_has_the_period_and_the_means_of_its_ode():
    hare = species(growth="hare * (1 - hare / 3)", eaten="-hare * lynx / (1 + hare)")
    lynx = species(births="hare * lynx / (1 + hare)", deaths="-0.4 * lynx")
    found = steady(**UNIFORM, species={"hare": hare, "lynx": lynx})

    def slope(_, w):
        eaten = w[0] * w[1] / (1 + w[0])
        return [w[0] * (1 - w[0] / 3) - eaten, eaten - 0.4 * w[1], w[0], w[1]]

    def rising(_, w):
        return w[0] - 1

    rising.direction = 1
    run = solve_ivp(slope, (0, 600), [0.5, 0.5, 0, 0], events=rising, rtol=1e-9, atol=1e-12)
    period = np.diff(run.t_events[0])[-1]
    means = np.diff(run.y_events[0], axis=0)[-1, 2:] / period
    assert found["state"] == "cycle"
    assert found["period"] == pytest.approx(period, rel=3e-3)
    totals = [found["final"][f"{name}_total"] for name in ("hare", "lynx")]
    assert totals == pytest.approx(means, rel=3e-3)


@pytest.mark.parametrize("name", ["fem", "semi-implicit", "grid"])
def test_a_species_that_does_not_move_jumps_at_an_unfenced_edge(name):
    method, keys = METHODS[name]
    keys = BLOCKS | keys | {"design__cells": [5], "parameters": {"K": 1, "reserve": {"K": 3}}}
    found = solve(
        method, **keys, time__end=1, species={"u": species(0.2, 0, growth="u * (1 - u / K)")}
    )
    for side, capacity, area in (("reserve", 3, 1 / 16), ("outside", 1, 15 / 16)):
        exact = capacity / (1 + (capacity / 0.2 - 1) * np.exp(-1))
        assert found.final(f"u_{side}") == pytest.approx(area * exact, rel=5e-3)


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(k, marks=pytest.mark.slow) for k in (2, 3))])
@pytest.mark.parametrize("name", METHODS)
def test_random_models_stay_positive_and_close_their_budgets(name, seed):
    method, keys = METHODS[name]
    model = random_model(seed, taxis=name == "fem")  # The others refuse taxis so strong.
    keys = keys | {"grid__cells": 24, "time__end": 0.5, "time__save_every": 0.25}
    found = SOLVERS[method](problem(**model | keys | {"time__step": 0.05}))
    assert found.failure is None
    assert found.fields.values.min() >= 0
    assert found.statistics["budget_imbalance"] < 1e-7


FINE = np.random.default_rng(0).choice([0.2, 1.0, 5.0], (64, 64))
"""Many pixels to a triangle."""


def with_fine_map(term, tmp_path, pixels=FINE):
    """The long run of a species that mixes so fast that it meets every pixel alike."""
    path = write_raster(tmp_path / "fine.tif", pixels, west=0, crs=None, size=1 / 64, north=1)
    keys = {"species": {"u": species(0.5, 1e4, growth=term)}, "parameters": {"K": str(path)}}
    return steady(**UNIFORM | keys)["final"]["u_total"]


def test_a_fine_map_is_averaged_through_the_coefficients(tmp_path):
    harmonic = 1 / (1 / FINE).mean()
    assert with_fine_map("u * (1 - u / K)", tmp_path) == pytest.approx(harmonic, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pixels", "error"), [(FINE, 1e-5), (np.random.default_rng(0).lognormal(size=(64, 64)), 0.03)]
)
def test_a_fine_map_inside_a_nonlinear_factor_is_exact_by_class_or_else_sampled(
    tmp_path, pixels, error
):
    exact = brentq(lambda u: (1 / (1 + pixels * u)).mean() - 0.3, 0, 100)
    found = with_fine_map("u / (1 + K * u) - 0.3 * u", tmp_path, pixels)
    assert found == pytest.approx(exact, rel=error)


def failure_of(name, term, start=0.5):
    """The message, and the time in it."""
    keys = UNIFORM | {"species": {"u": species(start, fine="0 * u", bad=term)}, "time__end": 5}
    if name == "steady":
        with pytest.raises(ComputationError) as caught:
            steady(**keys)
        message = str(caught.value)
    else:
        method, more = METHODS[name]
        message = solve(method, **keys | more).failure
    return message, float(re.search(r"t = ([\d.]+)", message)[1])


@pytest.mark.parametrize("name", [*METHODS, "steady"])
def test_a_rate_that_stops_being_finite_is_named_with_its_time_and_place(name):
    message, time = failure_of(name, "u * (0.3 + sqrt(1 - u))")
    assert re.match(r"The term 'bad' of u is not finite at t = \S+ at \(\S+, \S+\)", message)
    exact = quad(lambda u: 1 / (u * (0.3 + np.sqrt(1 - u))), 0.5, 1)[0]
    assert time == pytest.approx(exact, rel=0.02)


def test_a_division_by_a_parameter_that_is_0_is_refused():
    keys = BLOCKS | {"design__cells": [5], "parameters": {"K": 1, "reserve": {"K": 0}}}
    with pytest.raises(InputError, match=r"'growth' of u is not finite at .* inside the reserves"):
        solve(**keys, species={"u": species(growth="u * (1 - u / K)")})


@pytest.mark.parametrize("loss", ["-0.1", "-0.1 * v", "-0.1 * exp(-u)"])
def test_a_loss_from_a_density_of_0_is_refused(loss):
    both = {"u": species(growth="u * (1 - u)", quota=loss), "v": species()}
    with pytest.raises(InputError, match=r"species\.u\.terms\.quota takes u away"):
        solve(**UNIFORM, species=both)


@pytest.mark.parametrize("name", [*METHODS, "steady"])
def test_no_method_steps_over_a_pole(name):
    message, time = failure_of(name, "-0.05 * u / (u - 0.5)", start=0.8)
    assert re.match(r"The term 'bad' of u is not finite at t = \S+ at \(\S+, \S+\)", message)
    assert time == pytest.approx((0.3 - 0.5 * np.log(1.6)) / 0.05, rel=0.02)


def test_a_pole_that_is_never_reached_does_no_harm():
    u = species(0.9, growth="u * (1 - u)", bad="-0.01 * u / (u - 0.5)")
    found = steady(**UNIFORM, species={"u": u})
    assert found["final"]["u_total"] == pytest.approx(0.75 + np.sqrt(0.0525), rel=1e-6)
    assert found["growth_when_rare"] == pytest.approx(1.02, rel=1e-6)


def test_growth_when_rare_has_no_loss_to_a_predator_that_starves():
    """In the ratio u v/(u + v) it matters that the predator is absent, and not merely as rare."""
    u = species(growth="u * (1 - u)", eaten="-u * v / (u + v)")
    v = species(0.2, births="0.6 * u * v / (u + v)", deaths="-0.3 * v")
    assert steady(**UNIFORM, species={"u": u, "v": v})["growth_when_rare"] == pytest.approx(1)


def test_gompertz_growth_has_no_limit_when_rare():
    found = steady(**UNIFORM, species={"u": species(growth="u * log(2 / u)")})
    assert found["growth_when_rare"] is None
    assert "a rate that has no limit, so a few individuals could found" in str(found["findings"])


@pytest.mark.parametrize("name", ["fem", "grid", "ode", "steady"])
def test_a_blow_up_names_its_term_and_place(name):
    message, time = failure_of(name, "u^2", start=1)
    assert re.match(r"Blow-up at .* Its term 'bad' drives it at \(\S+, \S+\)", message)
    assert time == pytest.approx(1, rel=0.03)


@pytest.mark.parametrize("term", ["u * exp(u)", "100 * u"])
@pytest.mark.parametrize("name", ["fem", "grid", "steady"])
def test_growth_without_a_limit_is_laid_to_its_own_term(name, term):
    message, _ = failure_of(name, term)
    assert re.match(r"Blow-up at .* Its term 'bad' drives it at \(\S+, \S+\)", message)


def test_a_competitor_that_holds_its_ground_is_not_lost_on_a_coarse_mesh():
    x = species(0.1, 0.003, g="x * (1 - x - a * y)", fence={"gamma_out": 2})
    keys = {"species": {"x": x, "y": species(0.9, 0.003, g="y * (1 - y - 1.6 * x)")}}
    keys |= {"landscape": {"blocks": 3, "block_size": 1 / 3}, "mesh__size": 0.11}
    keys |= {"design__cells": [4], "parameters": {"a": 1.5, "reserve": {"a": 0.3}}}
    found, run = steady(**keys), solve(**keys, time__end=1000, time__save_every=1000)
    assert found["persists"] == {"x": True, "y": True}
    assert found["final"]["x_outside"] == pytest.approx(run.final("x_outside"), rel=3e-3)


@pytest.mark.parametrize("both", [LIFE_CYCLE, CONSUMER])
def test_stages_and_consumers_are_no_competitors(both):
    posed = problem(**UNIFORM, species=both, parameters={"f": 2, "m": 0.5, "d": 0.3})
    assert not DiscreteProblem.of(posed).viability.has_competitors


@pytest.mark.parametrize(
    ("a", "b", "marched"), [(1.5, 1.6, True), (0.5, 0.6, False), (0.5, 1.6, False)]
)
def test_designs_are_marched_only_under_founder_control(a, b, marched):
    """Lotka and Volterra's competitors exclude each other just when a and b both exceed 1."""
    x, y = species(0.1, g="x * (1 - x - a * y)"), species(0.9, g="y * (1 - y - b * x)")
    keys = UNIFORM | {"species": {"x": x, "y": y}, "parameters": {"a": a, "b": b}}
    landscape = Landscape(scenario(**keys))
    mesh = UnitMesh.of(landscape, problem(**keys).resolution)
    assert (mesh.solver(landscape, Goal("x_total", None)).direct is None) == marched


@pytest.mark.parametrize("term", ["u * log(2 / u)", "0.1 - 0.1 * u^0.5"])
def test_a_rate_with_no_limit_at_zero_is_no_reason_for_a_finer_mesh(term):
    keys = BLOCKS | {"species": {"u": species(1.0, 0.1, own=term)}, "design__cells": []}
    scales = length_scales(problem(**keys))
    assert 0.1 < scales["√(D/r) of the u outside"] < 0.2
