"""Runs under disturbances, against closed forms."""

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from support import NO_REACTIONS, TINY, WELL_MIXED, problem, scenario

import fem_reserves
from fem_reserves.analysis.extinction import wilson
from fem_reserves.scenario.chance import DisturbanceSection
from fem_reserves.solvers.risk import run as runs
from fem_reserves.solvers.risk.noise import Weather

STILL = WELL_MIXED | NO_REACTIONS | {"predator__present": False, "prey__initial": 0.1}
STORMY = {"noise": 0.4, "noise_length": 0.3, "catastrophe_rate": 0.3, "catastrophe_radius": 0.3}
SQUARE = shapely.box(0, 0, 1, 1)


def weather(end=10, period=None, habitat=SQUARE, **keys):
    return Weather.of(DisturbanceSection(**keys), habitat, period, end)


def test_the_log_total_under_uniform_noise_is_gaussian():
    keys = {"noise": 0.5, "noise_time": 2.0, "runs": 600}
    result = fem_reserves.assess_risk(scenario(**STILL, disturbance=keys, time={"end": 3.3}))
    logs = np.log(result.runs["prey_total"] / 0.1)
    variance = 2 * 0.5**2 * 2.0 * (3.3 - 2.0 * (1 - np.exp(-3.3 / 2.0)))
    assert stats.kstest(logs / np.sqrt(variance), "norm").pvalue > 0.01


def test_catastrophes_are_poisson_and_each_takes_its_part():
    keys = {"catastrophe_rate": 0.4, "catastrophe_survival": 0.4, "runs": 400}
    result = fem_reserves.assess_risk(scenario(**STILL, disturbance=keys, time={"end": 10}))
    counts, risk = result.runs["catastrophes"], result.risk
    assert_allclose(result.runs["prey_total"], 0.1 * 0.4**counts, rtol=1e-9)
    assert (counts.mean(), counts.var()) == pytest.approx((4, 4), rel=0.15)
    # The third takes the prey below a tenth.
    exact = stats.poisson.sf(2, 0.4 * risk["time"])
    assert (risk["probability_low"] <= exact).all() and (exact <= risk["probability_high"]).all()


@pytest.mark.parametrize("period", [None, 1.0])
def test_the_field_has_its_covariance(period):
    made = weather(4000, period, noise=0.7, noise_length=0.12, noise_time=0.5)
    points = np.vstack(
        [[0.02, 0.5], np.random.default_rng(0).random((40, 2)) * (0.3, 0.4) + (0, 0.3), [0.97, 0.5]]
    )
    gaps = abs(points - points[0])
    gaps = np.minimum(gaps, 1 - gaps) if period else gaps
    bumps = made.bumps(points).toarray()
    assert_allclose(
        bumps @ bumps[0], 0.49 * np.exp(-(gaps**2).sum(axis=1) / (2 * 0.12**2)), atol=2e-3
    )
    times = np.arange(0, 4000, 0.125)
    rises = np.diff(made.integrals(0, times) @ bumps[0]) / 0.125
    for lag in (0, 1, 4, 8):
        exact = integrate.quad(lambda s, k=lag: (1 - abs(s)) * np.exp(-abs(k + s) / 4), -1, 1)[0]
        assert np.mean(rises[lag:] * rises[: len(rises) - lag]) == pytest.approx(
            0.49 * exact, abs=0.025
        )


def test_centres_are_uniform_on_the_habitat_and_a_disc_takes_its_area():
    corner = shapely.Polygon([(0, 0), (1, 0), (0, 1)])
    x, y = weather(habitat=corner, catastrophe_rate=300).catastrophes(0, 10).centres.T
    assert (x + y < 1).all() and stats.kstest((x + y) ** 2, "uniform").pvalue > 0.01
    made = weather(1, 1.0, catastrophe_rate=1, catastrophe_radius=0.2, catastrophe_survival=0.0)
    posed = problem(**STILL | {"mesh__size": 0.1}, landscape__boundary="periodic", time={"end": 1})
    runner = runs.Runner.of(posed, made, 0.5)
    once = [k for k in range(20) if len(made.catastrophes(k, 1).times) == 1]
    assert_allclose([1 - runner.path(k).total[-1] / 0.1 for k in once], np.pi * 0.04, rtol=0.02)


def test_a_runs_numbers_depend_on_its_seed_and_number_alone():
    made, times = weather(**STORMY), np.linspace(0, 10, 21)
    assert_array_equal(made.integrals(3, times)[:11:2], made.integrals(3, times[:11:2]))
    short, long = made.catastrophes(3, 10), made.catastrophes(3, 50)
    assert_array_equal(short.centres, long.centres[: len(short.times)])
    assert made.integrals(3, times)[-1, 0] != made.integrals(4, times)[-1, 0]


@pytest.mark.parametrize("growth", ["logistic", "allee-logistic"])
def test_degradation_follows_the_ode(growth):
    keys = STILL | {"prey__growth": growth, "prey__rate": 0.5, "prey__initial": 0.3}
    posed = scenario(**keys, disturbance={"degradation": 0.1}, time={"end": 20, "step": 0.05})
    result = fem_reserves.assess_risk(posed)

    def rate(t, u):
        K = 0.35 * np.exp(-0.1 * t)
        return (
            0.5
            * u
            * (1 - u / K if growth == "logistic" else (u / 0.07 - 1) * (1 - u / max(K, 0.07)))
        )

    exact = integrate.solve_ivp(rate, (0, 20), [0.3], t_eval=result.risk["time"], rtol=1e-9).y[0]
    assert_allclose(result.risk["prey_total_50"], exact, rtol=2e-3)
    assert any("every run is the same" in text for text in result.notes)


@pytest.mark.parametrize(("taxis", "first", "gain"), [(0, 2e-3, 2**3.8), (0.06, 1e-2, 2)])
def test_it_converges_in_the_step_and_stays_positive(taxis, first, gain, monkeypatch):
    """A quarter of the step gains a factor of 16, or less among the first waves of the chase."""
    keys = {"prey__taxis": taxis, "predator__taxis": taxis / 5, "time": {"end": 10}}
    posed, made, least = problem(**TINY | keys, design__cells=[5, 6]), weather(**STORMY), []
    reach = runs.HistoryMarch.reach

    def watched(*both):
        least.append((w := reach(*both)).min())
        return w

    monkeypatch.setattr(runs.HistoryMarch, "reach", watched)
    runners = [runs.Runner.of(posed, made, 2.0**-k) for k in (2, 4, 7)]
    totals = np.array([[runner.path(k).total for k in range(2)] for runner in runners])
    errors = abs(np.log(totals[:-1] / totals[-1])).max(axis=(1, 2))
    assert gain * errors[1] < errors[0] < first and min(least) > 0


def test_wilsons_interval_is_scipys():
    hits = np.arange(50)[:, None] < [0, 7, 50]
    exact = [stats.binomtest(int(k), 50).proportion_ci(method="wilson") for k in hits.sum(axis=0)]
    assert_allclose(np.transpose(wilson(hits)[1:]), exact, atol=1e-4)


@pytest.mark.slow
def test_runs_resume_and_the_workers_change_nothing(monkeypatch):
    posed = scenario(
        **TINY,
        design__cells=[5, 6],
        time={"end": 20},
        disturbance=STORMY | {"runs": 12, "floor": 0.4},
    )
    unbroken, calls, path = fem_reserves.assess_risk(posed), [], runs.Runner.path

    def counted(runner, run):
        calls.append(run)
        if len(calls) == 8:
            raise KeyboardInterrupt
        return path(runner, run)

    monkeypatch.setattr(runs.Runner, "path", counted)
    with pytest.raises(KeyboardInterrupt):
        fem_reserves.assess_risk(posed, workers=1, out="out")
    before = len(calls)
    fem_reserves.assess_risk(posed, workers=1, out="out")
    assert calls[before] == 7
    assert_array_equal(
        fem_reserves.load_result("out").runs["prey_total"], unbroken.runs["prey_total"]
    )
    bare = fem_reserves.assess_risk(scenario(posed, design__cells=[]))
    assert_allclose(bare.runs["prey_total"], unbroken.runs["baseline_prey_total"], rtol=0.05)
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with distributed.LocalCluster(processes=False, **options) as cluster:
        spread = fem_reserves.assess_risk(posed, scheduler=cluster.scheduler_address)
    assert_array_equal(spread.runs["prey_total"], unbroken.runs["prey_total"])
