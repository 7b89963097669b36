"""Runs of models that change, against closed forms and a solver on a line."""

from itertools import pairwise

import numpy as np
import pytest
import shapely
from models import BLOCKS, UNIFORM, species
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp
from support import CASES, problem, scenario, write_geojson, write_raster

import fem_reserves
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.solvers.methods import SOLVERS

METHODS = {
    "adaptive": ("fem", {}),
    "semi-implicit": ("fem", {"time__stepper": "semi-implicit", "time__step": 0.004}),
    "grid": ("grid", {"grid": {"cells": 16, "step": 0.001}}),
    "ode": ("ode", {}),
}


def run(method="adaptive", **keys):
    name, own = METHODS[method]
    return SOLVERS[name](problem(**keys | own))


def growing(rate, **keys):
    """Without a limit, so that the logarithm of the total is the integral of the rate."""
    one = species(1.0, growth="r * u")
    return UNIFORM | {"species": {"u": one}, "parameters": {"r": rate}} | keys


def test_the_reference_case_by_default():
    table = np.genfromtxt(CASES / "seasons.csv", delimiter=",", names=True)
    found = fem_reserves.simulate(CASES / "seasons.toml")
    for name in table.dtype.names[1:]:
        assert_allclose(found.timeseries[name][1:], table[name], rtol=0.003)
        assert (
            abs(found.timeseries[name][1:] - table[name]) < found.tables["errors"][name][1:]
        ).all()
    assert found.summary["budget_imbalance"] < 1e-12


def test_the_reference_case_on_the_grid():
    table = np.genfromtxt(CASES / "seasons.csv", delimiter=",", names=True)
    found = SOLVERS["grid"](problem(CASES / "seasons.toml", grid__cells=32))
    for name in table.dtype.names[1:]:
        assert_allclose(found.timeseries[name][1:], table[name], rtol=0.01)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("rate", "period", "integrals"),
    [
        ({"values": [0.2, -0.4], "times": [2030.5, 2031.5]}, None, [0.125, -0.2]),
        ({"values": [0.2, -0.4], "times": [2030.5, 2031.5], "between": "step"}, None, [0.2, 0.1]),
        ({"values": [0.6, -0.2], "times": [0.25, 0.5]}, 1, [0.2, 0.4]),
        ({"values": [0.6, -0.2], "times": [0.25, 0.5], "between": "step"}, 1, [0.0, 0.0]),
        ({"formula": "0.1 * (t - 2030)^2"}, None, [0.1 / 3, 0.8 / 3]),
    ],
)
def test_a_rate_that_changes(method, rate, period, integrals):
    time = {"start": 2030, "end": 2032, "save_every": 1, "period": period}
    totals = run(method, **growing(rate, time=time)).timeseries["u_total"]
    assert_allclose(np.log(totals[1:]), integrals, atol=3e-3 if "semi" in method else 2e-4)


@pytest.mark.parametrize("method", ["adaptive", "grid", "ode"])
@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        ("3000 * exp(-((t - 7.3137) / 1e-4)^2)", 0.3 * np.sqrt(np.pi)),
        ("1e7 * max(0, 2e-4 - abs(t - 4.4419))", 0.4),
    ],
)
def test_a_season_far_shorter_than_a_step_is_felt(method, rate, integral):
    found = run(method, **growing({"formula": rate}, time={"end": 10, "save_every": 10}))
    assert np.log(found.final("u_total")) == pytest.approx(integral, rel=0.005)


def test_a_short_season_that_sweeps_across_the_habitat_is_felt():
    one = species(1.0, 0.0, growth="30 * u * exp(-((t - 40 - x / 10) / 0.01)^2)")
    found = run(**UNIFORM | {"species": {"u": one}, "time": {"end": 100, "save_every": 100}})
    assert np.log(found.final("u_total")) == pytest.approx(0.3 * np.sqrt(np.pi), rel=0.005)


@pytest.mark.parametrize("seed", range(6))
def test_a_random_season_has_its_integral(seed):
    random = np.random.default_rng(seed)
    a, b, c, start = random.uniform([0.2, 1, 0, -50], [2, 20, 1, 3000]).round(3)
    rate, function = [
        (f"{a} * max(0, sin({b} * t) - {c})", lambda t: a * max(0, np.sin(b * t) - c)),
        (f"tanh(40 * (cos({b} * t) - {c}))", lambda t: np.tanh(40 * (np.cos(b * t) - c))),
        (f"{a} * abs(sin({b} * t))^3 - {c}", lambda t: a * abs(np.sin(b * t)) ** 3 - c),
    ][seed % 3]
    time = {"start": start, "end": start + 2, "save_every": 2}
    found = run(**growing({"formula": rate}, time=time))
    exact = sum(quad(function, *span)[0] for span in pairwise(np.linspace(start, start + 2, 400)))
    assert np.log(found.final("u_total")) == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_the_number_released_is_exact_and_the_budget_closes(method):
    """One place is far smaller than a triangle, and one is half off the habitat."""
    events = [
        {"time": 0, "add": 3, "where": {"discs": [[0.31, 0.62, 0.001]]}},
        {"time": 0.1, "every": 0.1, "until": 0.3, "add": 5, "where": {"discs": [[1, 0.4, 0.2]]}},
        {"time": 0.2, "add": 7, "where": {"reserves": True}},
        {"time": 0.4, "add": 11, "where": {"cells": [0], "polygons": [[[0.5, 0], [1, 0], [1, 1]]]}},
    ]
    one = species(0.0, fence={"gamma_out": 0, "gamma_in": 0})
    keys = BLOCKS | {
        "species": {"u": one},
        "events": events,
        "design": {"cells": [5], "since": 0.2},
    }
    found = run(method, **keys, time={"end": 0.4, "save_every": 0.1})
    assert_allclose(found.timeseries["u_total"], [3, 8, 20, 25, 36], rtol=1e-12)
    assert found.timeseries["u_reserve"][2] >= 7 and found.timeseries["min_density"].min() >= 0
    assert found.budget["events"][-2:].sum() == pytest.approx(36, rel=1e-12)
    assert found.statistics["budget_imbalance"] < 1e-10


@pytest.mark.parametrize("method", METHODS)
def test_events_at_one_time_read_the_densities_from_before_it(method):
    """The two species swap, and then half of one is culled on a quarter of the ground."""
    events = [
        {"time": 0.1, "species": "a", "becomes": "b"},
        {"time": 0.1, "species": "b", "becomes": "a * (1 + 10 * t)"},
        {"time": 0.2, "species": "a", "becomes": "a / 2", "where": {"cells": [0, 1, 2, 3]}},
    ]
    keys = BLOCKS | {"species": {"a": species(2.0), "b": species(5.0)}, "design__cells": []}
    found = run(method, **keys, events=events, time={"end": 0.2, "save_every": 0.1}).timeseries
    assert_allclose([found["a_total"], found["b_total"]], [[2, 5, 5 * 7 / 8], [5, 4, 4]])


def on_a_line(D, V, p, F, gamma_out, survival, end=2.0, cells=200):
    """The totals and the yield on (0, 1), with a reserve up to 0.5 and an open end at 1."""
    h, fence = 1 / cells, cells // 2
    x = (np.arange(cells) + 0.5) * h

    def rate(t, u):
        liking, outside = p(x, t), x > 0.5
        flux = -D(t) * (liking[1:] + liking[:-1]) / 2 * np.diff(u / liking) / h
        flux += V(t) * (u[1:] + u[:-1]) / 2
        within, beyond = (
            1.5 * u[fence - 1] - 0.5 * u[fence - 2],
            1.5 * u[fence] - 0.5 * u[fence + 1],
        )
        leaving, entering = D(t) * gamma_out(t) * within, D(t) * 0.5 * beyond
        given = np.append(flux, (D(t) + max(V(t), 0)) * (1.5 * u[-1] - 0.5 * u[-2]))
        taken = np.append(0.0, flux)
        given[fence - 1], taken[fence] = (
            leaving - survival(t) * entering,
            survival(t) * leaving - entering,
        )
        return (taken - given) / h + u * (1 - u) - F(t) * outside * u

    band = abs(np.subtract.outer(x, x)) < 2.5 * h
    u = solve_ivp(
        rate, (0, end), 0.5 + 0 * x, "BDF", jac_sparsity=band, rtol=1e-6, max_step=0.02
    ).y[:, -1]
    return h * np.array([u[:fence].sum(), u[fence:].sum(), F(end) * u[fence:].sum()])


@pytest.mark.parametrize(
    ("method", "keys", "allowed"),
    [
        ("fem", {}, 0.005),
        pytest.param(
            "fem",
            {"mesh__size": 0.02, "time__stepper": "semi-implicit", "time__step": 0.004},
            0.015,
            marks=pytest.mark.slow,
        ),
        ("grid", {"grid": {"cells": 40, "step": 0.001}}, 0.005),
    ],
)
def test_all_of_the_transport_may_change(tmp_path, method, keys, allowed):
    one = species(
        0.5,
        {"values": [0.1, 0.04], "times": [0, 2]},
        growth="u * (1 - u)",
        current={"east": {"values": [-0.3, 0.3, -0.1], "times": [0, 1, 2]}},
        preference={"formula": "1 + 0.5 * x * sin(3 * t)"},
        harvest={"formula": "0.6 * max(0, cos(2 * pi * t))"},
        boundary_loss=1.0,
        fence={
            "gamma_out": {"formula": "4 + 3 * sin(5 * t)"},
            "gamma_in": 0.5,
            "survival": {"values": [1, 0.5], "times": [0, 1.2], "between": "step"},
        },
    )
    exact = on_a_line(
        lambda t: 0.1 - 0.03 * t,
        lambda t: np.interp(t, [0, 1, 2], [-0.3, 0.3, -0.1]),
        lambda x, t: 1 + 0.5 * x * np.sin(3 * t),
        lambda t: 0.6 * max(0, np.cos(2 * np.pi * t)),
        lambda t: 4 + 3 * np.sin(5 * t),
        lambda t: 1 if t < 1.2 else 0.5,
    )
    land = {"habitat": write_geojson(tmp_path / "strip.json", [shapely.box(0, 0, 1, 0.1)])}
    land |= {"crs": "planar", "open_boundary": [[[0.9999, -1], [2, -1], [2, 1], [0.9999, 1]]]}
    design = {"polygons": [[[0, 0], [0.5, 0], [0.5, 0.1], [0, 0.1]]]}
    posed = scenario(
        species={"u": one}, landscape=land, design=design, time={"end": 2, "save_every": 2}, **keys
    )
    found = fem_reserves.simulate(posed, method=method).summary
    finals = [10 * found["final"][f"u_{name}"] for name in ("reserve", "outside", "yield")]
    assert_allclose(finals, exact, rtol=allowed)
    assert found["budget_imbalance"] < 1e-10


def test_the_well_mixed_limit_follows_a_fence_and_a_preference_that_change():
    """A preference only moves animals about within a pool."""
    fence = {"gamma_out": {"values": [1, 5], "times": [0, 2]}, "gamma_in": 0}
    one = species(1.0, 0.01, fence=fence, preference={"formula": "1 + t"})
    keys = BLOCKS | {"species": {"u": one}, "design__cells": [5], "time": {"end": 2}}
    found = run("ode", **keys)
    assert found.final("u_reserve") == pytest.approx(np.exp(-0.01 * 6 * 16) / 16, rel=1e-6)
    assert found.final("u_total") == pytest.approx(1, rel=1e-9)


@pytest.mark.parametrize("diffusivity", [pytest.param(0.0, marks=pytest.mark.slow), 1e4])
def test_a_patchy_capacity_that_changes_is_averaged_only_where_animals_mix(tmp_path, diffusivity):
    """The pixels start alike, and end at 10 or 100. Sessile animals then follow each pixel, and
    those that mix follow the harmonic mean."""
    later = np.random.default_rng(0).choice([10.0, 100.0], (120, 120))
    write_raster(tmp_path / "k.tif", [50 + 0 * later, later], 0, None, 1, 120)
    one = species(50.0, diffusivity, growth="u * (1 - u / K)")
    land = {
        "habitat": write_geojson(tmp_path / "h.json", [shapely.box(0, 0, 120, 120)]),
        "crs": "planar",
    }
    keys = {
        "parameters": {"K": {"file": "k.tif", "times": [0, 4]}},
        "time": {"end": 4, "save_every": 4},
    }
    found = fem_reserves.simulate(scenario(species={"u": one}, landscape=land, **keys)).summary

    def rate(t, u):
        crowding = 1 / (50 + (np.array([10, 100]) - 50) * t / 4)
        return u * (1 - u * (crowding @ shares if diffusivity else crowding))

    shares = np.array([(later == 10).mean(), (later == 100).mean()])
    exact = 120**2 * shares @ solve_ivp(rate, (0, 4), [50.0, 50.0], rtol=1e-9).y[:, -1]
    assert abs(found["final"]["u_total"] - exact) < found["final_error"]["u_total"] < 0.011 * exact


@pytest.mark.parametrize("method", ["adaptive", "grid", "ode"])
def test_an_interrupted_run_has_each_event_once(tmp_path, monkeypatch, method):
    name, keys = METHODS[method]
    posed = problem(
        CASES / "seasons.toml", mesh__size=0.125, time__end=2, design__since=0.8, **keys
    )
    whole, store, saves = SOLVERS[name](posed), Checkpoints(tmp_path / "kept"), []

    def due(_):
        saves.append(None)
        if len(saves) % (100 if name == "grid" else 5) == 0:
            raise KeyboardInterrupt
        return True

    monkeypatch.setattr(Checkpoints, "due", due)
    found, stops = None, 0
    while found is None:
        try:
            found = SOLVERS[name](posed, store)
        except KeyboardInterrupt:
            stops += 1
    assert stops >= 1
    for table in ("timeseries", "budget"):
        column = "owl_total" if table == "timeseries" else "events"
        assert_allclose(getattr(found, table)[column], getattr(whole, table)[column], rtol=1e-4)
