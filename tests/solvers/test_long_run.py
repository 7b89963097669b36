"""The long run, against the general assembly, closed forms, dense eigenvalues and long marches."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from support import HOPF, NO_REACTIONS, TINY, WELL_MIXED, problem

from fem_reserves.model.outcomes import Names
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.solvers.fem import spectrum
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.solve import solve_fem
from fem_reserves.solvers.longrun.cycles import between, find_cycle, means_of
from fem_reserves.solvers.longrun.solve import MeshedProblem, long_run


def dense_spectrum(model, state):
    return np.linalg.eigvals(model.jacobian(state).toarray())


def test_coexistence_and_its_eigenvalue_are_the_closed_forms():
    a, K, b, d, c = 0.1, 0.35, 1.0, 1.0, 0.05
    keys = {"prey__growth": "logistic", "prey__rate": a, "prey__initial": 0.3}
    found = long_run(problem(**WELL_MIXED | keys, predator__initial=1.5)).settled
    u, v = c / d, a * (1 - c / d / K) / b
    assert_allclose(found.means[[1, 3]], [u, v], rtol=1e-9)
    exact = np.linalg.eigvals([[-a * u / K, -b * u], [d * v, 0]])[0]
    assert found.eigenvalue == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("diffusivity", [1, 0.0025])
@pytest.mark.parametrize(("start", "end"), [(0.0699999999, 0.0), (0.0700000001, 0.35), (0.9, 0.35)])
def test_the_allee_threshold_parts_two_stable_states(start, end, diffusivity):
    keys = {"predator__present": False, "prey__initial": start, "prey__diffusivity": diffusivity}
    found = long_run(problem(**WELL_MIXED | keys)).settled
    assert (found.kind, found.means[1]) == ("steady", pytest.approx(end, abs=1e-9))


def test_a_start_on_an_unstable_state_does_not_return_it():
    found = long_run(problem(**WELL_MIXED, predator__present=False, prey__initial=0.07)).settled
    if found.kind == "steady":  # Rounding has pushed it off, to one of the two stable states.
        assert found.eigenvalue.real < 0
        assert min(abs(found.means[1] - stable) for stable in (0, 0.35)) < 1e-9
    else:
        assert (found.kind, found.eigenvalue) == ("unsettled", None)
        assert found.means[1] == pytest.approx(0.07, rel=1e-12)


def test_a_nudged_unstable_focus_grows_to_the_cycle_of_the_ode():
    def rates(_, y):
        u, v = np.exp(y[:2])
        return 1.023 * (u / 0.07 - 1) * (1 - u / 0.35) - 0.7385 * v, 3 * u - 0.6226, v

    def crossing(_, y):
        return y[0] - np.log(0.2075)

    crossing.direction = 1
    start = [np.log(0.2075), np.log(1.108), 0]
    ode = solve_ivp(rates, (0, 1500), start, "DOP853", events=crossing, rtol=1e-9, atol=1e-11)
    period = np.diff(ode.t_events[0])[-1]
    found = long_run(problem(**WELL_MIXED | HOPF)).settled
    assert (found.kind, found.period) == ("cycle", pytest.approx(period, rel=0.005))
    predators = np.diff(ode.y_events[0][:, 2])[-1] / period
    assert_allclose(found.means[[1, 3]], [0.6226 / 3, predators], rtol=0.002)


def test_a_slow_spiral_is_no_cycle():
    times = np.linspace(0, 400, 8000)

    def record(decay):
        prey = 1 + 0.3 * np.exp(-decay * times) * (np.sin(times) + 1.5 * np.sin(2 * times))
        return np.column_stack([times, 0 * prey, prey, 0 * prey, prey, 0 * prey])

    assert find_cycle(record(1e-4), 0.005, Names(("prey", "predator"))) is None
    assert find_cycle(record(0.0), 0.005, Names(("prey", "predator"))).period == pytest.approx(
        2 * np.pi, rel=1e-4
    )


def test_a_crash_to_one_part_in_ten_to_the_two_hundred_recovers_on_time():
    keys = {"prey__growth": "logistic", "prey__rate": 0.1, "prey__initial": 0.3}

    def rates(_, y):
        u, v = np.exp(y)
        return 0.1 * (1 - u / 0.35) - v, u - 0.05

    def recovered(_, y):
        return y[0] - np.log(0.1)

    options = {"events": recovered, "rtol": 1e-10, "max_step": 2}
    ode = solve_ivp(rates, (0, 6000), np.log([0.3, 25]), "DOP853", **options)
    march = MeshedProblem(problem(**WELL_MIXED | keys, predator__initial=25)).march(1e-4)
    assert ode.y[0].min() < np.log(1e-200)
    assert march.reach(ode.t_events[0][1]).max() == pytest.approx(0.1, rel=0.1)


def test_without_reactions_the_totals_are_kept():
    posed = problem(**TINY | NO_REACTIONS, design__cells=[3])
    found, start = long_run(posed), DiscreteProblem.of(posed)
    assert found.settled.kind == "steady" and found.settled.neutral
    totals = start.measure(start.initial)[:4].reshape(2, 2).sum(axis=1)
    assert_allclose(found.settled.means[[1, 3]], totals, rtol=1e-3)


def test_a_total_that_grows_for_ever_is_not_steady():
    keys = {"predator__fence": {"gamma_in": 5, "gamma_out": 0}, "predator__reserve__mortality": 0}
    keys |= {"design__cells": [5], "prey__fence__gamma_in": 5, "mesh__size": 0.24}
    assert long_run(problem(**TINY | keys), steps=400).settled.kind == "unsettled"


def test_a_predator_at_its_threshold_of_invasion_dies_out():
    keys = {"prey__growth": "logistic", "prey__rate": 1, "prey__initial": 0.3}
    found = long_run(problem(**WELL_MIXED | keys, predator__initial=0.1, predator__mortality=0.35))
    assert found.persists == [True, False]


def test_a_reserve_that_no_animal_can_reach_stays_empty():
    keys = {"design__cells": [5, 6], "prey__reserve__initial": 0, "predator__present": False}
    shut, entered = (
        long_run(problem(**TINY | keys, prey__fence__gamma_in=gamma)).settled for gamma in (0, 1)
    )
    assert (shut.kind, shut.means[0]) == ("steady", 0)
    assert entered.means[0] > 0.03


def test_a_fast_oscillation_does_not_hide_behind_slow_modes():
    """The reserve is past its Hopf point, at rates a thousand times those outside."""
    keys = {"prey__reserve": {"growth": "allee-logistic", "rate": 10, "predation": 10}}
    keys |= {"predator__reserve": {"conversion": 30, "mortality": 6}, "design__cells": [5]}
    keys |= {f"{kind}__fence__gamma_out": 0 for kind in ("prey", "predator")}
    keys |= {"prey__growth": "logistic", "prey__taxis": 0, "predator__taxis": 0}
    model = DiscreteProblem.of(problem(**TINY | keys | {"mesh__size": 0.12}))
    flat = np.empty(model.size)
    flat[model.nodes.dofs] = np.array([[0.2, 0.05], [0.8, 0.0086]])[:, 1 - model.nodes.inside]
    state = model.relaxed(flat, 1e3)
    exact = dense_spectrum(model, state).real.max()
    assert exact > 0
    assert spectrum.stability(model, state, 0.003).leading.real == pytest.approx(exact, rel=1e-3)


def test_a_ripple_that_a_finer_mesh_lacks_is_told_from_an_instability():
    found = long_run(problem(design__cells=[31, 45, 47, 62], mesh__size=0.08))
    rightmost = dense_spectrum(found.posed.discrete, found.settled.state).real.max()
    assert found.settled.kind == "steady"
    assert (found.settled.ripple or found.settled.eigenvalue).real == pytest.approx(rightmost, 1e-3)


def test_the_short_cut_ends_where_the_march_does():
    posed = problem(design__cells=[14, 15, 22, 23], mesh__size=0.03)
    direct, marched = long_run(posed), long_run(posed, marched=True)
    assert (direct.coarse_size, marched.coarse_size) == (0.12, None)
    assert_allclose(direct.settled.means, marched.settled.means, rtol=1e-6, atol=1e-20)
    assert direct.settled.eigenvalue == pytest.approx(marched.settled.eigenvalue, rel=1e-4)


def test_an_interrupted_march_resumes_to_the_same_cycle(tmp_path, monkeypatch):
    posed, left = problem(**WELL_MIXED | HOPF), iter(range(100, -1, -1))

    def interrupt():
        if not next(left):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoints, "due", lambda self: True)
        patch.setattr("fem_reserves.solvers.longrun.settling.stop_if_abandoned", interrupt)
        long_run(posed, Checkpoints(tmp_path))
    assert Checkpoints(tmp_path).load("march")["times"][0] > 0
    assert long_run(posed, Checkpoints(tmp_path)).settled.period == long_run(posed).settled.period


def random_problem(seed):
    """Rates on both sides of the Hopf point, fences on both sides of the critical size, and
    initial densities on both sides of the threshold."""
    random = np.random.default_rng(seed)

    def between(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    keys = TINY | {"landscape__seed": seed, "mesh__size": 0.06}
    keys["design__cells"] = random.choice(16, random.integers(1, 4), replace=False).tolist()
    keys["prey__rate"], keys["prey__reserve__rate"] = between(0.03, 0.5), between(0.1, 1)
    keys["prey__fence__gamma_out"] = between(1, 40)
    keys["prey__initial"] = between(0.5, 4) * random.uniform(0.03, 0.07, (4, 4))
    keys["predator__mortality"] = random.uniform(0.05, 0.4)
    chase = random.choice([0, 0.3, 1])
    return problem(**keys, prey__taxis=0.06 * chase, predator__taxis=0.012 * chase)


def assert_a_long_march_agrees(posed, found):
    """By the general solver, with steps short enough to erase nothing."""
    end = max(1.5 * found.time, 300)
    slowest = found.period / 100 if found.period else min(1.0, 0.15 / abs(found.eigenvalue))
    marched = solve_fem(posed.retimed(end=end, save_every=end / 600, step=slowest))
    record = np.column_stack([marched.timeseries[name] for name in ("time", *posed.names.sides)])
    last = means_of(between(record, end - found.period, end)) if found.period else record[-1, 1:]
    assert_allclose(last, found.means[:4], atol=0.01 * last.max() + 1e-4)


@pytest.mark.parametrize(
    ("seed", "kind", "persists"),
    [
        (9, "steady", [True, False]),
        pytest.param(1, "steady", [True, True], marks=pytest.mark.slow),
        pytest.param(8, "cycle", [True, True], marks=pytest.mark.slow),
        pytest.param(13, "steady", [True, True], marks=pytest.mark.slow),
        pytest.param(31, "steady", [False, False], marks=pytest.mark.slow),
        pytest.param(54, "steady", [True, False], marks=pytest.mark.slow),
    ],
)
def test_random_scenarios_end_where_long_marches_do(seed, kind, persists):
    """Seeds 31 and 54 have a second stable state, full of prey, which their data do not reach."""
    posed = random_problem(seed)
    found = long_run(posed)
    assert (found.settled.kind, found.persists) == (kind, persists)
    assert_a_long_march_agrees(posed, found.settled)
