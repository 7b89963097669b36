"""The long run of models that change, against closed forms and SciPy's solver."""

from dataclasses import replace

import numpy as np
import pytest
from models import BLOCKS, UNIFORM, species
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from support import problem, scenario

import fem_reserves
from fem_reserves import InputError
from fem_reserves.solvers.fem.solve import solve_fem
from fem_reserves.solvers.longrun.floquet import exponent_error
from fem_reserves.solvers.longrun.solve import long_run

SEASON = "(1 + 1.5 * sin(2 * pi * t))"


def steady(species, base=UNIFORM, **keys):
    posed = scenario(**base | {"species": species, "time__period": 1} | keys)
    return fem_reserves.steady_state(posed)


@pytest.mark.parametrize("rate", [0.003, 0.05, 1.0, 8.0])
@pytest.mark.parametrize("initial", [1e-4, 5.0])
def test_a_seasonal_logistic_has_its_mean_however_slow_it_is(rate, initial):
    """The mean of u′/u over a period is 0, so that of u is 1. Disturbances fade at the rate r."""
    found = steady({"u": species(initial, 5.0, growth=f"{rate} * u * ({SEASON} - u)")}).summary
    assert found["state"] == "cycle" and found["period"] == 1 and found["periods_solved"] <= 30
    assert found["final"]["u_total"] == pytest.approx(1, rel=1e-3)
    assert found["growth_when_rare"] == pytest.approx(rate, rel=2e-3)
    doubt = exponent_error(rate, 1, of_the_rare=False)
    assert found["leading_eigenvalue"] == pytest.approx([-rate, 0], abs=doubt)


@pytest.mark.slow
def test_a_slow_species_in_strong_seasons_is_where_a_long_run_ends():
    one = species(0.1, 0.002, growth="u * (0.04 + 2 * sin(2 * pi * t) - 0.04 * u)")
    one["harvest"] = {"values": [0.2, 0], "times": [0.5, 0.75], "between": "step"}
    one["fence"] = {"gamma_out": 1, "gamma_in": 0.5}
    keys = BLOCKS | {"species": {"u": one}, "design__cells": [5, 6], "mesh__size": 0.25}
    found = long_run(problem(**keys, time={"period": 1})).settled
    marched = problem(**keys, time={"period": 1, "end": 600, "save_every": 600})
    means = solve_fem(replace(marched, mean_from=599)).means
    assert found.periods <= 30 and found.eigenvalue.real > -0.05
    assert_allclose(found.means[:3], means[:3], rtol=2e-3)


def test_a_species_that_dies_out():
    found = steady({"u": species(growth="u * (3 * sin(2 * pi * t) - 0.02 - u)")}).summary
    assert found["persists"] == {"u": False} and found["final"]["u_total"] == 0
    assert found["growth_when_rare"] == pytest.approx(-0.02, abs=2e-4)
    assert found["periods_solved"] <= 30


@pytest.mark.parametrize(("added", "lasts"), [(0.27, False), (0.33, True)])
def test_releases_that_lead_up_to_the_period_decide_an_allee_effect(added, lasts):
    one = species(0.0, growth=f"0.1 * {SEASON} * u * (u - 0.3) * (1 - u)")
    found = steady({"u": one}, events=[{"time": 3, "add": added}]).summary
    assert found["final"]["u_total"] == pytest.approx(1.0 * lasts, abs=1e-3)
    assert found["growth_when_rare"] == pytest.approx(-0.03, rel=0.01)


def test_stages_that_meet_only_in_pulses_have_leslies_rate():
    """Adults breed in spring and the young mature in autumn, so the mean rates would say little."""
    stages = {
        "adult": species(deaths="-0.4 * adult - adult^2"),
        "young": species(0.0, deaths="-2 * young"),
    }
    events = [
        {"time": 0.25, "every": 1, "species": "young", "becomes": "young + 3 * adult"},
        {"time": 0.75, "every": 1, "species": "adult", "becomes": "adult + young"},
        {"time": 0.75, "every": 1, "species": "young", "becomes": 0},
    ]
    found = steady(stages, events=events).summary
    exact = np.log(np.exp(-0.4) + 3 * np.exp(-1 - 0.2))
    assert found["growth_when_rare"] == pytest.approx(exact, rel=1e-3)
    assert found["persists"] == {"adult": True, "young": True}


def test_a_predator_that_cannot_invade_is_gone_and_one_that_can_is_not():
    """It invades if 0.5 times the prey's mean, which is 1, is above its death rate."""
    for deaths, lasts in ((0.52, False), (0.48, True)):
        hare = species(growth=f"hare * ({SEASON} - hare - lynx)")
        lynx = species(0.2, growth=f"lynx * (0.5 * hare - {deaths})")
        found = steady({"hare": hare, "lynx": lynx}).summary
        assert found["persists"]["lynx"] == lasts and found["periods_solved"] <= 30
        assert found["final"]["lynx_total"] == pytest.approx(0.04 * lasts, abs=4e-4)


def test_rickers_pulse_doubles_the_period():
    events = [{"time": 0.5, "every": 1, "becomes": "u * exp(2.3 * (1 - u))"}]
    found = steady({"u": species(0.9, 1.0)}, events=events).summary
    assert found["period"] == 2 and found["leading_eigenvalue"] is None
    assert found["final"]["u_total"] == pytest.approx(1, rel=2e-3)


def test_a_cycle_of_its_own_is_not_taken_for_the_unstable_periodic_state():
    hare = species(
        1.0, 1.0, growth="hare * (1 + 0.1 * sin(2 * pi * t) - hare / 5) - hare * lynx / (1 + hare)"
    )
    lynx = species(1.0, 1.0, growth="lynx * (hare / (1 + hare) - 0.5)")
    keys = UNIFORM | {"species": {"hare": hare, "lynx": lynx}, "time__period": 1}
    found = long_run(problem(**keys), steps=2500).settled

    def rates(t, w):
        eaten = w[0] * w[1] / (1 + w[0])
        return [w[0] * (1 + 0.1 * np.sin(2 * np.pi * t) - w[0] / 5) - eaten, eaten - 0.5 * w[1]]

    times = np.linspace(200, 800, 6000)
    mean = solve_ivp(rates, (0, 800), [1, 1], "DOP853", times, rtol=1e-7).y[0].mean()
    assert found.kind == "unsettled" and mean > 1.3  # The unstable state has 1.
    assert abs(found.means[1] - mean) < found.errors[1]


def test_a_total_that_is_conserved_is_neutral():
    one = species({"formula": "x"}, {"formula": f"0.01 * (2 + {SEASON})"})
    found = steady({"u": one}, BLOCKS, design__cells=[])
    assert found.summary["final"]["u_total"] == pytest.approx(0.5, rel=1e-6)
    assert found.summary["leading_eigenvalue"] == [0, 0] and np.ptp(found.fields.values) < 1e-3


def test_each_reserve_has_its_own_exponent():
    """Animals mix within each, and leave at D γ times its perimeter over its area."""
    fence = {"gamma_out": {"formula": "0.004 * (1 + cos(2 * pi * t))"}, "gamma_in": 0}
    one = species(0.5, 10.0, growth=f"-u * {SEASON}", fence=fence)
    one["reserve"] = {"terms": {"growth": f"0.55 * u * ({SEASON} - u)"}}
    found = steady({"u": one}, BLOCKS, design__cells=[5, 14, 15])
    rates = dict(
        zip(found.reserves["area"].round(4), found.reserves["growth_when_rare"], strict=True)
    )
    assert rates == pytest.approx({0.0625: 0.55 - 0.04 * 16, 0.125: 0.55 - 0.04 * 6}, abs=2e-3)
    assert found.reserves["too_small"].tolist() == (found.reserves["area"] < 0.1).tolist()


def test_the_means_of_the_yield_and_of_the_recovered_area():
    """u = 2^(1 − t) through the year, and is fished only in its first half."""
    one = species(1.0, threshold=1.5, deaths="-(log(2) - F) * u", harvest={"formula": "F"})
    season = {"values": [0.4, 0], "times": [0, 0.5], "between": "step"}
    events = [{"time": 0, "every": 1, "becomes": 2}]
    final = steady({"u": one}, parameters={"F": season}, events=events).summary["final"]
    assert final["u_yield"] == pytest.approx(0.4 * (2 - np.sqrt(2)) / np.log(2), rel=1e-3)
    assert final["recovered_area"] == pytest.approx(1 - np.log2(1.5), rel=0.01)


def test_a_model_that_stops_changing_settles_where_its_changes_led():
    """The threshold falls under the density only if that has not yet declined."""
    for fall, total in ((1, 2.0), (60, 0.0)):
        one = species(0.4, growth="u * (u - A) * (1 - u / K)")
        values = {
            "A": {"values": [0.5, 0.1], "times": [0, fall]},
            "K": {"values": [1, 2], "times": [0, 70]},
        }
        found = steady({"u": one}, parameters=values, time__period=None).summary
        assert found["state"] == "steady" and found["final"]["u_total"] == pytest.approx(total)


@pytest.mark.parametrize(
    ("term", "events"), [(f"u * ({SEASON} - u)", []), ("-u", [{"time": 0, "every": 2, "add": 1}])]
)
def test_a_model_that_never_stops_changing_has_no_long_run(term, events):
    with pytest.raises(InputError, match=r"(terms.growth|events\[0\]) goes on.*set time.period"):
        steady({"u": species(growth=term)}, events=events, time__period=None)


def test_a_run_may_begin_in_the_periodic_state():
    """The pulse at the start happens once, and the release only after the past."""
    events = [
        {"time": 1990, "every": 1, "becomes": "2.2 * u / (1 + u / 50)"},
        {"time": 2001.5, "add": 1},
    ]
    time = {"start": 2000, "end": 2001, "save_every": 0.5, "period": 1, "from_steady": True}
    posed = problem(**UNIFORM, species={"u": species(deaths="-0.7 * u")}, events=events, time=time)
    peak = 50 * (2.2 - np.exp(0.7))
    assert_allclose(solve_fem(posed).timeseries["u_total"], peak * np.exp([0, -0.35, 0]), rtol=1e-3)
