"""Each command, on a model that changes."""

import re
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from models import BLOCKS, UNIFORM, species
from numpy.testing import assert_allclose
from support import CASES, ROOT, scenario

import fem_reserves
from fem_reserves import InputError
from fem_reserves.inference.forward import STRAYS, Forward, Posed
from fem_reserves.output.tables import write_csv
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.surveys import read_surveys

PULSED = UNIFORM | {
    "species": {"u": species(10.0, deaths="-m * u * (1 + cos(2 * pi * t))")},
    "parameters": {"m": 0.7, "R": 3.0},
    "events": [{"time": 0, "every": 1, "becomes": "R * u / (1 + u / 50)"}],
}
"""Beverton and Holt's: just after a pulse, the periodic state has 50 (R − e^m)."""


def pulsed(m, R, times, start=None):
    """From a density just before the pulse at 0, or in the periodic state."""
    peaks = [50 * (R - np.exp(m)) if start is None else R * start / (1 + start / 50)]
    for _ in range(int(max(times))):
        peaks.append(R / (np.exp(m) / peaks[-1] + 1 / 50))
    years, phases = np.divmod(times, 1)
    deaths = m * (phases + np.sin(2 * np.pi * phases) / (2 * np.pi))
    return np.array(peaks)[years.astype(int)] * np.exp(-deaths)


def slopes(function, values):
    steps = 1e-6 * np.eye(len(values))
    return np.array([function(*values + h) - function(*values - h) for h in steps]) / 2e-6


def test_the_sensitivities_of_a_periodic_mean():
    found = fem_reserves.sensitivity(scenario(**PULSED, time__period=1)).sensitivity
    phases = (np.arange(1000) + 0.5) / 1000
    exact = slopes(lambda m, R: pulsed(m, R, phases).mean(), np.array([0.7, 3.0]))
    assert found["parameter"][:2].tolist() == ["parameters.m", "parameters.R"]
    assert (abs(found["derivative"][:2] - exact) < found["derivative_error"][:2]).all()
    assert_allclose(found["derivative"][:2], exact, rtol=0.003)


@pytest.mark.parametrize("from_steady", [False, True])
def test_a_fit_has_the_densities_and_their_derivatives_at_any_time(from_steady):
    """One record is at the time of a pulse, and so sees its births."""
    times = np.array([0.2, 0.95, 1.0, 1.5, 3.1])
    write_csv(
        {"x": 0.3 + 0 * times, "y": 0.6 + 0 * times, "t": times, "d": 1 + 0 * times}, Path("s.csv")
    )
    keys = {"surveys": [{"file": "s.csv", "density": "d", "time": "t"}]}
    keys["uncertain"] = {
        "parameters.m": {"low": 0.2, "high": 1.2},
        "parameters.R": {"low": 3, "high": 4},
    }
    time = {"end": 4, "period": 1, "from_steady": from_steady, "tolerance": 1e-4}
    events = [PULSED["events"][0] | {"time": -1 * from_steady}]
    posed = Landscape(scenario(**PULSED | keys | {"events": events}, time=time))
    layout, records = posed.given_layout(), read_surveys(posed.scenario, posed.basemap)
    found = Forward(posed.problem(layout), records).solve(
        Posed.at(posed, layout, np.array([0.5, 0.2]))
    )

    def exact(m, R):
        return np.log(pulsed(m, R, records.time, None if from_steady else 10.0) + STRAYS)

    assert_allclose(found[0], exact(0.7, 3.2), atol=1e-3)
    assert_allclose(found[1:], slopes(exact, np.array([0.7, 3.2])), rtol=0.01)


def test_the_risk_counts_a_trough_between_two_saves():
    """Each save sees the animals that were just released. In between they fall to e^-3 of that."""
    keys = {"species": {"u": species(1.0, deaths="-3 * u")}, "time": {"end": 2, "save_every": 1}}
    keys["events"] = [{"time": 1, "every": 1, "becomes": "u * exp(3)"}]
    found = fem_reserves.assess_risk(
        scenario(**UNIFORM | keys, disturbance={"noise": 0.01, "runs": 8})
    )
    assert found.risk["probability"].tolist() == [0, 1, 1]
    assert_allclose(found.runs["u_total"], 1, rtol=0.1)


def test_catastrophes_strike_a_changing_population_by_their_part():
    keys = {"species": {"u": species(1.0, growth="u * sin(2 * pi * t)")}, "time": {"end": 2.5}}
    keys["events"] = [{"time": 0.7, "becomes": "2 * u"}]
    storms = {"catastrophe_rate": 0.5, "catastrophe_survival": 0.5, "runs": 10}
    runs = fem_reserves.assess_risk(scenario(**UNIFORM | keys, disturbance=storms)).runs
    assert_allclose(runs["u_total"], 2 * np.exp(1 / np.pi) * 0.5 ** runs["catastrophes"], rtol=3e-3)


def test_the_risk_of_a_reintroduction_is_counted_from_the_release():
    keys = {"species": {"u": species(0.0, deaths="-u")}, "time": {"end": 5, "save_every": 1}}
    keys["events"] = [{"time": 1.5, "add": 10}]
    found = fem_reserves.assess_risk(
        scenario(**UNIFORM | keys, disturbance={"noise": 0.01, "runs": 8})
    )
    assert found.risk["probability"].tolist() == [0, 0, 0, 0, 1, 1]


def test_a_baseline_with_no_reserve_to_release_into_is_not_safe():
    keys = {"species": {"u": species(0.0, deaths="-0.1 * u")}, "time": {"end": 5}}
    keys["events"] = [{"time": 1.5, "add": 10, "where": {"reserves": True}}]
    posed = scenario(**BLOCKS | keys, design__cells=[5], disturbance={"noise": 0.01, "runs": 8})
    found = fem_reserves.assess_risk(posed)
    assert not found.risk["probability"].any() and (found.risk["baseline_probability"] == 1).all()
    assert found.summary["reduction"]["value"] == 1


@pytest.mark.slow
def test_the_methods_agree_and_converge_on_the_reference_case():
    posed = scenario(CASES / "seasons.toml", time__end=2, time__save_every=1, mesh__size=0.08)
    compared = fem_reserves.compare(scenario(posed, grid__cells=32)).summary["methods"]
    assert compared["grid"]["totals"] < 0.01
    found = fem_reserves.converge(posed)
    final = fem_reserves.simulate(scenario(posed, mesh__size=0.01)).summary["final"]
    for name in ("vole_reserve", "owl_outside"):
        value = float(re.search(rf"{name} = (\S+)", str(found))[1])
        assert abs(value - final[name]) < found.summary["errors"][name] < 0.01 * final[name]


def moving(**keys):
    """The good ground moves from the first column of units to the last. Only reserves keep any."""
    one = species(0.3, 0.002, growth="u * (2 * exp(-((x - t / 6) / 0.25)^2 - y) - hunting - u)")
    own = {"species": {"u": one}, "parameters": {"hunting": 0.6, "reserve": {"hunting": 0}}}
    own |= {"landscape": {"blocks": 3, "block_size": 1 / 3}, "mesh__size": 0.09}
    return own | {"time": {"end": 6, "save_every": 0.125}, "design__size": 1} | keys


@pytest.mark.slow
@pytest.mark.parametrize("span", [None, [5, 6]])
def test_a_design_is_judged_by_its_mean_through_time(span, no_marginal_values):
    found = fem_reserves.find_designs(scenario(**moving(design__judged_over=span))).summary
    means = []
    for cell in range(9):
        run = fem_reserves.simulate(scenario(**moving(design__cells=[cell]))).timeseries
        totals = run["u_total"][run["time"] >= (span or [0])[0]]
        means.append((totals[1:] + totals[:-1]).mean() / 2)
    assert found["judged_over"] == (span or [0, 6])
    assert found["best"]["cells"] == [np.argmax(means)]
    assert found["best"]["value"] == pytest.approx(max(means), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exhaustive", "local"])
def test_a_budget_buys_the_best_periodic_mean(method, no_marginal_values):
    one = species(0.5, 0.01, growth="u * (x + y / 3 + 2 * sin(2 * pi * t) - u)")
    one["harvest"] = {"values": [0, 1.2], "times": [0, 0.5], "between": "step"}
    keys = {"species": {"u": one}, "landscape": {"blocks": 2, "block_size": 0.5}}
    keys |= {"mesh__size": 0.12, "time__period": 1}
    posed = scenario(**keys, design={"add": "budget", "budget": 2}, search__method=method)
    found = fem_reserves.find_designs(posed).summary["best"]
    means = {
        cells: fem_reserves.steady_state(scenario(**keys, design__cells=cells)).summary["final"]
        for cells in combinations(range(4), 2)
    }
    best = max(means, key=lambda cells: means[cells]["u_total"])
    assert found["added"] == list(best)
    assert found["value"] == pytest.approx(means[best]["u_total"], rel=0.01)


@pytest.mark.slow
def test_the_report_shows_the_range_as_it_shifts():
    fem_reserves.run_study(scenario(**moving()), quick=True, out="shift")
    assert "<figcaption>The range of the u as it shifts" in Path("shift/report.html").read_text(
        "utf-8"
    )


@pytest.mark.slow
def test_the_report_shows_the_seasons():
    posed = scenario(ROOT / "meshes/seasonal-fishery.toml", mesh__size=0.1, time__end=4)
    fem_reserves.run_study(posed, quick=True, out="seasons")
    assert "<figcaption>The seasons: totals and yields" in Path("seasons/report.html").read_text(
        "utf-8"
    )


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (lambda x: fem_reserves.find_tipping_points(x, vary="parameters.m", to=2), "steady"),
        (fem_reserves.discretise, "no events"),
    ],
)
def test_what_needs_a_fixed_model_says_so(command, message):
    with pytest.raises(InputError, match=message):
        command(scenario(**PULSED | BLOCKS, time__period=1))
