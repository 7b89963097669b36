"""The adaptive stepper, where errors that are small at first do not stay small."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
from models import species
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from support import HOPF, ROOT, TINY, WELL_MIXED, problem, scenario, write_geojson

import fem_reserves
from fem_reserves.model.description import Smooth
from fem_reserves.runtime.executor import Executor
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.solvers.fem.solve import solve_fem
from fem_reserves.solvers.stepping import adaptive
from fem_reserves.thesis.spillover import SpilloverValuation, on_own_meshes

A, K = 0.07, 0.35


def logarithms(times, start, a, b, c, d, allee):
    def rates(_, y):
        u, v = np.exp(np.minimum(y, 50))
        return a * (u / A - 1 if allee else 1) * (1 - u / K) - b * v, d * u - c

    options = {"t_eval": times, "rtol": 1e-10, "atol": 1e-10, "max_step": times[-1] / 2000}
    return solve_ivp(rates, (0, times[-1]), np.log(start), "LSODA", **options).y


@pytest.mark.parametrize("every", [5, 380])
def test_a_crashed_population_recovers_however_often_it_is_saved(every):
    result = fem_reserves.simulate(
        scenario(ROOT / "tests/faults/boom-bust.toml", time__save_every=every)
    )
    final = result.summary["final"]
    assert final["prey_outside"] == pytest.approx(0.28970, rel=2e-3)
    assert final["recovered_area"] == pytest.approx(1)
    assert any("trough of 4e-13" in text for text in result.notes)
    assert result.summary["budget_imbalance"] < 1e-10


def test_a_sealed_reserve_recovers_beside_a_landscape_that_never_crashed():
    keys = {"design__polygons": [[[0, 0], [0.5, 0], [0.5, 0.5], [0, 0.5]]], "design__cells": None}
    keys |= {f"{kind}__fence__gamma_out": 0 for kind in ("prey", "predator")}
    keys |= {"prey__reserve": {"rate": 0.1, "predation": 1}, "prey__initial": 0.3}
    keys |= {"predator__reserve": {"conversion": 1, "initial": 1.5}, "predator__initial": 0}
    solution = solve_fem(problem(**WELL_MIXED | keys, time={"end": 380, "save_every": 380}))
    assert solution.final("prey_reserve") == pytest.approx(0.28970 / 4, rel=0.01)
    assert solution.statistics["recovered_from"]["prey"] < 1e-12


def uniform_case(seed):
    random = np.random.default_rng(seed)
    a, b, d = 10 ** random.uniform(-2, 1, 3)
    c, allee = d * K * 10 ** random.uniform(-2, 0.3), bool(random.integers(2))
    start = (
        K * 10 ** random.uniform(-1 if allee else -6, 0.3),
        a / b * 10 ** random.uniform(-4, 1.5),
    )
    end = float(f"{random.uniform(5, 40) / np.sqrt(a * c):.3g}")
    keys = {"prey__growth": "allee-logistic" if allee else "logistic", "prey__rate": a}
    keys |= {"prey__predation": b, "predator__conversion": d, "predator__mortality": c}
    keys |= {"prey__initial": start[0], "predator__initial": start[1]}
    keys |= {"time": {"end": end, "save_every": end / random.choice([1, 7, 60])}}
    return keys, (start, a, b, c, d, allee)


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(k, marks=pytest.mark.slow) for k in range(6, 40))]
)
def test_uniform_scenarios_follow_the_ode_in_logarithms(seed):
    """To 3%, or 3% of the depth of a decline. Under the Allee law a species below a thousandth of
    its peak may be past coming back, and then only has to stay below that."""
    keys, model = uniform_case(seed)
    series = solve_fem(problem(**WELL_MIXED | keys)).timeseries
    exact = logarithms(series["time"], *model)
    with np.errstate(divide="ignore"):
        found = np.log([series["prey_outside"], series["predator_outside"]])
    depth = np.maximum.accumulate(exact, axis=1) - exact
    lost = model[-1] & (exact[0] < np.log(A)) & (depth > np.log(1e3)) | (exact < -700)
    assert (abs(found - exact) <= 0.03 * np.maximum(depth, 1))[~lost].all()
    assert (found - exact - depth < np.log(2e-3))[lost].all()


def nudged(posed, shape, size=1e-7):
    prey = posed.species[0]
    level = prey.outside.initial
    outside = replace(prey.outside, initial=Smooth(lambda x: level * (1 + size * shape(x))))
    return replace(posed, model=posed.model.with_species(0, outside=outside))


def equilibrium(a, b, u):
    """The keys of a coexistence at this prey density, and its Jacobian."""
    v, slope = a * (u / A - 1) * (1 - u / K) / b, a * u * (1 / A + 1 / K - 2 * u / (A * K))
    keys = {"prey__rate": a, "prey__predation": b, "prey__initial": u, "predator__initial": v}
    keys |= {"predator__conversion": 3, "predator__mortality": 3 * u}
    return keys, np.array([[slope, -b * u], [3 * v, 0]])


@pytest.mark.parametrize("every", [1, 250])
def test_a_nudge_past_the_hopf_point_grows_at_its_linear_rate(every):
    keys, jacobian = equilibrium(1.023, 0.7385, 0.2075)
    posed = problem(**WELL_MIXED | keys, time={"end": 250, "save_every": every})
    solution = solve_fem(nudged(posed, lambda x: 1 + 0 * x[:, 0]))
    start = np.array([keys["prey__initial"], keys["predator__initial"]])
    change = np.array([solution.final("prey_outside"), solution.final("predator_outside")]) - start
    rates, modes = np.linalg.eig(jacobian)
    amplitudes = [abs(np.linalg.solve(modes, x))[0] for x in ([1e-7 * start[0], 0], change)]
    assert np.log(amplitudes[1] / amplitudes[0]) / 250 == pytest.approx(rates[0].real, rel=0.02)


def test_a_turing_mode_grows_at_its_linear_rate():
    """The predator spreads so fast that a pattern grows, faster than the uniform oscillation."""
    keys, jacobian = equilibrium(1.0, 1.0, 0.2)
    keys |= {"prey__diffusivity": 1e-3, "mesh__size": 0.04, "time": {"end": 60, "save_every": 60}}
    posed = nudged(problem(**WELL_MIXED | keys), lambda x: np.cos(2 * np.pi * x[:, 0]))
    fields = solve_fem(posed).fields
    mode = np.cos(2 * np.pi * fields.points[:, 0])
    gain = np.polyfit(mode, fields.prey[-1], 1)[0] / (0.2 * 1e-7)
    exact = expm(60 * (jacobian - 4 * np.pi**2 * np.diag([1e-3, 1.0])))[0, 0]
    assert exact > 500
    assert np.log(gain) == pytest.approx(np.log(exact), rel=0.01)


@pytest.mark.slow
def test_a_limit_cycle_keeps_its_size_and_its_phase():
    result = fem_reserves.simulate(scenario(**WELL_MIXED | HOPF, time__end=1000))
    late = result.timeseries["prey_outside"][100:]
    assert_allclose([late.min(), late.max()], [0.163, 0.259], atol=1e-3)
    assert late[-1] == pytest.approx(0.1724, rel=0.01)
    assert result.summary["tolerance"] < 1e-4


def test_the_error_of_a_front_is_known_at_long_steps(monkeypatch, tmp_path):
    """Between two stable states it moves at √(2 D r) (1/2 − A), here by half its width in a step
    of BDF2. The local errors have no total, but they shift the front."""
    monkeypatch.setattr(adaptive, "stable_step", lambda *_: 0.0)
    start = {"formula": "1 / (1 + exp((x - 30) / 2))"}
    posed = scenario(
        species={"u": species(start, 0.8, growth="0.4 * u * (u - 0.7) * (1 - u)")},
        landscape={"habitat": write_geojson(tmp_path / "strip.json", [shapely.box(0, 0, 45, 0.2)])},
        time={"end": 120, "save_every": 120, "tolerance": 0.003},
        **{"landscape__crs": "planar", "design__cells": [], "mesh__size": 0.2},
    )
    summary = fem_reserves.simulate(posed).summary
    error = abs(summary["final"]["u_total"] / (0.2 * (30 - 120 * 0.8 * 0.2)) - 1)
    assert 0.005 < error < 1.5 * summary["time_error"] < 2 * error  # A bar is 1.5 times it.


def test_the_recovered_area_carries_a_bar_that_covers_a_tight_run():
    keys = {"design__cells": [27, 28], "mesh__size": 0.04, "time": {"end": 6, "save_every": 1}}
    result = fem_reserves.simulate(scenario(**keys))
    tight = solve_fem(problem(**keys).retimed(tolerance=5e-5)).timeseries
    series = result.timeseries
    gaps = abs(series["recovered_area"] - tight["recovered_area"])
    assert gaps.max() > 0.05
    assert (gaps <= series["recovered_area_error"]).all()
    assert any("recovered_area may be off" in text for text in result.notes)
    assert series["recovered_area_error"][0] == 0


def test_a_late_recovered_area_is_sure():
    result = fem_reserves.simulate(scenario(mesh__size=0.04, design__cells=[14, 15, 22, 23]))
    final = result.summary["final"]
    assert final["recovered_area_error"] < 0.02 * final["recovered_area"]
    assert result.summary["tolerance"] == 1e-3


@pytest.mark.slow
def test_extinction_takes_few_steps():
    keys = {"mesh__size": 0.06, "prey__fence__gamma_out": 20, "time": {"end": 1500}}
    dying, living = (
        solve_fem(problem(**keys, design__cells=cells)).statistics["steps"]
        for cells in ([12, 22, 28, 42], [14, 15, 22, 23])
    )
    assert dying < 1.25 * living


def test_edges_that_are_not_delaunay_keep_galerkins_flux():
    keys = {"prey__rate": 1, "prey__fence__gamma_out": 1, "predator__present": False}
    posed, cells = Landscape(scenario(**TINY | keys, design__horizon=15)), np.array([[10, 12]])
    posed = posed.varied({"time.tolerance": 1e-4})
    lanes = SpilloverValuation.of(posed, cells[0], Executor(), cells).lanes
    assert_allclose(on_own_meshes(posed, cells), lanes(cells), rtol=0.01)


@pytest.mark.parametrize(
    ("scale", "epsilon", "warned"), [(1, 1e-5, 0), (1e3, 1e-5, 2), (1e3, 1e-8, 0)]
)
def test_epsilon_must_suit_the_unit_of_length(scale, epsilon, warned):
    keys = {"landscape": {"width": scale, "block_size": 0.12 * scale}, "design__cells": []}
    for kind, D, k in (("prey", 0.0025, 0.06), ("predator", 0.009, 0.012)):
        keys[kind] = {"diffusivity": D * scale**2, "taxis": k * scale, "taxis_epsilon": epsilon}
    notes = fem_reserves.build_mesh(scenario(**keys, mesh__size=0.04 * scale)).notes
    assert sum("taxis_epsilon" in text for text in notes) == len(notes) == warned
