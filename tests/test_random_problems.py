"""A sample of studies/verification/random_problems.py, and the checks of its truths."""

from dataclasses import replace

import numpy as np
import pytest
from line_solver import AREA, Animal, Grid, Line, Truth, solve
from random_cases import ALLEE, LOGISTIC, case_of, judged, scored, washout_speed
from scipy.optimize import brentq
from scipy.special import j0, j1, jn_zeros

SAMPLE = (13, 16, 26, 30, 43, 46)


@pytest.mark.parametrize("seed", SAMPLE)
def test_the_defaults_are_right_and_their_bars_hold(seed, tmp_path):
    case = case_of(seed)
    score = scored(case, case.truth(), tmp_path)
    assert max(score.errors.values()) <= 0.01 and not score.wrong
    assert max(score.misses.values()) <= 1


def test_errors_bars_and_verdicts_are_judged():
    values = {"u_total": 100.0, "u_outside": 0.0}
    truth = Truth(
        values, dict.fromkeys(values, 0.0), {"u_total": 100, "u_outside": 0.1}, {"u": True}
    )
    summary = {"final": {"u_total": 98, "u_outside": 0.01}, "final_error": {"u_total": 0.5}}
    score = judged(summary | {"persists": {"u": False}, "state": "cycle"}, truth)
    assert score.errors == pytest.approx({"u_total": 0.02, "u_outside": 0.1})
    assert score.misses == pytest.approx({"u_total": 4, "u_outside": np.inf}, rel=1e-3)
    assert score.wrong == ["u", "stable"]
    assert not judged(summary | {"persists": {"u": False}, "too_near_to_tell": ["u"]}, truth).wrong


def square(animal, scale, parameters=None, **keys):
    return Line(50, 50, {"u": animal}, scale, parameters or {"r": 0.5, "K": 100}, **keys)


def fished(D, v):
    animal = Animal(50, D, LOGISTIC, harvest=0.8, velocity=v)
    return square(animal, D**0.5, reserve=(20, 30), is_open=v > 0, busy=(0, 50), concave=True)


def front(D, term, tenths, end, **parameters):
    animal = Animal(100.0 * (np.arange(10) < tenths), D, term, threshold=50)
    return square(animal, D**0.5, parameters | {"K": 100}, end=end, busy=(5 * tenths, 28))


STREAM = {"r": np.where(np.arange(200) == 100, 1, -0.3)}
STREAMSIDE = square(Animal(10, 0.02, "r * u - 0.01 * u**2"), 0.14, STREAM, concave=True)
MOSAIC = square(Animal(50, 2, LOGISTIC, preference=np.tile([1, 0.1], 25)), 2, concave=True)
FAULTS = {
    "current-silent": (fished(0.5, 0.9), {"u_total": 18_930}),
    "current-washout": (fished(0.05, 0.35), {"u_total": 0}),
    "slow-species-yield": (fished(0.01, 0), {"u_yield": 598.5}),
    "streamside-habitat": (STREAMSIDE, {"u_total": 1074}),
    "preference-mosaic": (MOSAIC, {"u_total": 150_342}),
    "thin-front": (front(0.05, LOGISTIC, 1, 40, r=1), {"u_total": 105_462, AREA: 1058}),
    "pinned-front": (front(0.02, ALLEE, 2, 300, r=0.5, A=30), {"u_total": 127_100}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAULTS)
def test_the_line_solver_agrees_with_another_on_the_faults(name):
    line, right = FAULTS[name]
    found = solve(line).values
    assert {key: found[key] for key in right} == pytest.approx(right, rel=1e-3)


def growth(line):
    coarse, fine = (Grid(line, parts).growth_when_rare() for parts in (2, 4))
    return fine + (fine - coarse) / 3


def test_the_line_solver_has_the_known_rates_of_loss():
    lethal = Line(2, 1, {"u": Animal(1, 0.3, "0 * u", loss=np.inf)}, 1, is_open=True)
    assert growth(lethal) == pytest.approx(-0.3 * (np.pi / 2) ** 2, rel=1e-5)
    round_ = replace(lethal, breadth=None)
    assert growth(round_) == pytest.approx(-0.3 * (jn_zeros(0, 1)[0] / 2) ** 2, rel=1e-5)
    leaky = Animal(1, 0.3, "0 * u", harvest=50, fence=(4, 0, 1))
    zeta = brentq(lambda z: z * j1(z) - 4 * j0(z), 0.1, 2.4)
    fenced = Line(2, None, {"u": leaky}, 1, reserve=(0, 1))
    assert growth(fenced) == pytest.approx(-0.3 * zeta**2, rel=1e-5)
    drifting = Animal(1, 0.3, "0.5 * u", velocity=washout_speed(0.5, 0.6**0.5, 2))
    assert growth(replace(lethal, animals={"u": drifting})) == pytest.approx(0, abs=1e-6)


def test_the_line_solver_has_the_known_leak_through_a_fence():
    """Animals are born at the rate 1 and die at the rate 1, or 4 outside. Near the fence the
    densities are 1 − a e^s inside, and 1/4 + b e^(−2s) outside."""
    out, back, survival = 3.0, 0.7, 0.6
    balance = [[1 + out, survival * back], [survival * out, 2 + back]]
    a, b = np.linalg.solve(balance, [out - survival * back / 4, survival * out - back / 4])
    animal = Animal(1, 1, "1 - u", harvest=3, fence=(out, back, survival), threshold=0.3)
    found = solve(Line(40, 1, {"u": animal}, 0.5, reserve=(0, 20))).values
    assert (20 - found["u_reserve"], found["u_outside"] - 5) == pytest.approx((a, b / 2), rel=2e-4)
    assert found[AREA] == pytest.approx(np.log(b / 0.05) / 2, rel=2e-4)


def test_the_line_solver_spreads_a_release_as_a_gaussian():
    animal = Animal("exp(-(s)**2 / 2)", 0.5, "0.4 * u", threshold=0.2)
    found = solve(Line(20, None, {"u": animal}, 1, end=3, busy=(0, 10))).values
    assert found["u_total"] == pytest.approx(2 * np.pi * np.exp(1.2), rel=1e-5)
    assert found[AREA] == pytest.approx(8 * np.pi * np.log(np.exp(1.2) / 4 / 0.2), rel=2e-4)
