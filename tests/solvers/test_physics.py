"""Conservation, symmetry, positivity and the fence law, by every method that should have them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import CASES, NO_REACTIONS, SQUARE, problem, solve

from fem_reserves.solvers.fem.solve import solve_fem

METHODS = ["fem", "grid", "ode"]


def total(solution, species):
    return solution.timeseries[f"{species}_reserve"] + solution.timeseries[f"{species}_outside"]


def test_implicit_taxis_does_not_chatter():
    solution = solve_fem(problem(CASES / "square-both.toml"))
    assert solution.final("prey_outside_max") == pytest.approx(0.046, abs=0.001)
    assert solution.final("recovered_area") == 0


@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
@pytest.mark.parametrize(
    ("method", "stepper"), [*((m, "adaptive") for m in METHODS), ("fem", "semi-implicit")]
)
def test_totals_are_conserved_without_reactions(method, stepper, boundary):
    fences = {"prey__fence__gamma_in": 2, "predator__fence__open": True}
    keys = {"design__cells": [0, 9, 10, 63], "landscape__boundary": boundary}
    solution = solve(method, **NO_REACTIONS, **fences, **keys, time__stepper=stepper)
    assert solution.failure is None
    for species in ("prey", "predator"):
        assert_allclose(total(solution, species), total(solution, species)[0], rtol=1e-10)
    assert np.ptp(solution.timeseries["prey_reserve"]) > 1e-5


@pytest.mark.parametrize("method", METHODS)
def test_a_sealed_fence_passes_nothing(method):
    sealed = {"prey__fence__gamma_out": 0, "predator__fence__gamma_out": 0}
    series = solve(method, **NO_REACTIONS, **sealed).timeseries
    for name in ("prey_reserve", "prey_outside", "predator_reserve", "predator_outside"):
        assert_allclose(series[name], series[name][0], rtol=1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_nothing_passes_through_a_corner(method):
    """Four blocks that touch at their corners enclose a fifth, which holds all the prey."""
    prey = np.zeros((8, 8))
    prey[3, 3] = 1
    keys = {"prey__initial": prey, "prey__fence__gamma_out": 0, "design__cells": [19, 26, 28, 35]}
    fields = solve(method, **NO_REACTIONS, **keys).fields
    centres = fields.points[fields.cells].mean(axis=1)
    beyond = abs(centres - (0.42, 0.58)).max(axis=1) > 0.06
    values = fields.prey[-1] if method == "grid" else fields.prey[-1][fields.cells]
    assert abs(values[beyond]).max() < 1e-12
    assert values[~beyond].min() > 0.1


@pytest.mark.parametrize("method", METHODS)
def test_large_equal_gammas_approach_an_open_edge(method):
    def gap(gamma):
        fence = {"gamma_out": gamma, "gamma_in": gamma}
        return abs(
            solve(method, predator__present=False, prey__fence=fence).final("prey_reserve") / opened
            - 1
        )

    opened = solve(method, predator__present=False, prey__fence__open=True).final("prey_reserve")
    assert gap(1e4) < gap(1e2) / 20
    assert gap(1e4) < 0.005


def test_the_well_mixed_fence_follows_its_closed_form():
    law = {"gamma_out": 3, "gamma_in": 2, "survival": 0.6}
    keys = {"prey__fence": law, "prey__initial": 0.2, "prey__reserve__initial": 1.0}
    found = solve("ode", **NO_REACTIONS, **keys, prey__reserve__diffusivity=0.01)
    areas, out, into = np.array([0.0576, 0.9424]), 0.01 * 3 * 0.96, 0.0025 * 2 * 0.96
    rates, modes = np.linalg.eig(
        np.array([[-out, 0.6 * into], [0.6 * out, -into]]) / areas[:, None]
    )
    exact = areas * (modes @ (np.exp(2 * rates) * np.linalg.solve(modes, [1.0, 0.2])))
    assert_allclose([found.final("prey_reserve"), found.final("prey_outside")], exact, rtol=1e-8)


@pytest.mark.parametrize("method", ["fem", "grid"])
def test_a_periodic_landscape_has_no_edge(method):
    """Shifting everything across the seam changes nothing, even with the fence on the seam."""
    rows = np.random.default_rng(1).uniform(0.03, 0.1, (2, 4, 4))
    keys = {
        "landscape__blocks": 4,
        "landscape__block_size": 0.25,
        "landscape__boundary": "periodic",
    }
    keys |= {"mesh__size": 0.05, "grid__cells": 24, "prey__taxis_epsilon": 0.1}
    found = [
        solve(method, **keys, design__cells=cells, prey__initial=u, predator__initial=v)
        for cells, (u, v) in (([5, 6], rows), ([0, 3], np.roll(rows, (-1, 2), axis=(1, 2))))
    ]
    assert found[0].measures == pytest.approx(found[1].measures, rel=0.02)
    for name in ("prey_reserve", "prey_outside", "predator_outside"):
        tolerance = 1e-9 if method == "grid" else 1e-3
        assert found[0].final(name) == pytest.approx(found[1].final(name), rel=tolerance)


@pytest.mark.parametrize("seed", range(6))
def test_random_problems_stay_non_negative_and_balance(seed):
    """Empty blocks, Péclet numbers up to 100, any fence, and triangles that are not Delaunay."""
    random = np.random.default_rng(seed)
    keys = {"design__polygons": [random.uniform(0.05, 0.95, (3, 2)).tolist()], "mesh__size": 0.1}
    for species in ("prey", "predator"):
        gammas = 10 ** random.uniform(-1, 2, 2)
        keys |= {
            f"{species}__initial": random.uniform(0, 0.3, (8, 8)) * (random.random((8, 8)) > 0.4),
            f"{species}__diffusivity": 10 ** random.uniform(-4.5, -2),
            f"{species}__reserve__taxis": 0.05,
            f"{species}__fence": {
                "gamma_out": gammas[0],
                "gamma_in": gammas[1],
                "survival": random.random(),
            },
        }
    solution = solve(**keys, predator__fence__open=seed % 2 == 0)
    assert solution.failure is None
    assert solution.statistics["min_density"] >= 0
    assert solution.statistics["budget_imbalance"] < 1e-8


def test_the_semi_implicit_stepper_stops_rather_than_go_negative():
    keys = {"prey__diffusivity": 1e-5, "prey__taxis": 0.5, "time__step": 1.0}
    stopped = solve(**keys, time__stepper="semi-implicit")
    assert "negative" in stopped.failure
    assert stopped.timeseries["min_density"].min() >= 0
    assert solve(**keys).statistics["min_density"] >= 0


@pytest.mark.slow
def test_the_steppers_agree():
    adaptive, fixed = solve(), solve(time__stepper="semi-implicit", time__step=0.005)
    assert fixed.final("prey_outside") == pytest.approx(adaptive.final("prey_outside"), rel=1e-3)
    assert fixed.statistics["steps"] == 400


@pytest.mark.parametrize("method", METHODS)
def test_a_landscape_at_the_threshold_has_not_recovered(method):
    series = solve(method, design__cells=[], prey__initial=0.07, predator__present=False).timeseries
    assert not series["recovered_area"].any()


def test_a_tiny_excess_over_the_threshold_grows():
    keys = {"prey__initial": 0.070001, "prey__rate": 1.0, "time__end": 40, "time__save_every": 40}
    solution = solve(design__cells=[], predator__present=False, **keys)
    assert solution.final("prey_outside") == pytest.approx(0.35, rel=1e-3)


def test_empty_populations_stay_empty():
    keys = {"prey__initial": 0, "predator__initial": 0, "predator__reserve__initial": 0}
    assert not solve(**keys).fields.values.any()


def test_blow_up_keeps_the_results_so_far():
    keys = {
        "prey__growth": "allee",
        "prey__rate": 1.0,
        "prey__initial": 0.14,
        "time__save_every": 0.25,
    }
    solution = solve(design__cells=[], predator__present=False, mesh__size=0.12, **keys)
    assert "t = 0.693" in solution.failure
    assert_allclose(solution.timeseries["time"], [0, 0.25, 0.5, np.log(2)], rtol=1e-3)


def test_quadratic_elements_agree_with_the_reference():
    solution = solve_fem(problem(CASES / "square-prey.toml", mesh__degree=2, mesh__size=0.06))
    assert solution.final("prey_outside") == pytest.approx(0.1342, rel=0.003)
    assert solution.statistics["budget_imbalance"] < 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_the_budget_names_each_reserve_and_adds_up(method):
    law = {"gamma_out": 5, "gamma_in": 3, "survival": 0.75}
    solution = solve(method, design__cells=[*SQUARE, 0], prey__fence=law)
    budget = solution.budget
    rows = (budget["time"] == 2) & (budget["species"] == "prey")
    last = {name: column[rows] for name, column in budget.items()}
    assert sorted(name.partition(": ")[2] for name in last["region"]) == ["", "0", "27, 28, 35, 36"]
    assert_allclose(last["lost_leaving"], last["leaving"] / 4)
    assert last["entering"][0] == pytest.approx(last["entering"][1:].sum())
    lost = last["lost_leaving"][0] + last["lost_entering"][0]
    gained = (last["growth"] - last["predation"]).sum() - lost
    assert np.diff(total(solution, "prey")).sum() == pytest.approx(gained, abs=1e-10)
    assert solution.statistics["budget_imbalance"] < 1e-8


def test_a_tiny_epsilon_still_balances():
    solution = solve(prey__taxis_epsilon=1e-8, predator__taxis_epsilon=1e-8, time__end=20)
    assert solution.statistics["budget_imbalance"] < 1e-7


def test_an_open_edge_starts_from_the_exact_totals():
    keys = {"prey__fence__open": True, "prey__initial": 0.03, "prey__reserve__initial": 0.2}
    assert solve(**keys).timeseries["prey_reserve"][0] == pytest.approx(0.2 * 0.0576)
