import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import CASES, problem, solve

from fem_reserves import InputError
from fem_reserves.runtime.feedback import collected_notes
from fem_reserves.solvers.grid.solve import solve_grid


def test_a_step_is_the_textbook_scheme():
    keys = {"design__cells": [], "landscape__boundary": "periodic", "prey__taxis_epsilon": 0.01}
    fields = solve("grid", **keys, time__end=0.002, time__save_every=0.001).fields
    (u, v), h = fields.values[1].reshape(2, 25, 25), 0.04

    def transport(w, other, D, chi, epsilon):
        gain = 0
        for axis in (0, 1):
            normal = (np.roll(other, -1, axis) - other) / h
            along = (np.roll(other, -1, 1 - axis) - np.roll(other, 1, 1 - axis)) / (2 * h)
            size = np.hypot(normal, (along + np.roll(along, -1, axis)) / 2)
            ahead = np.roll(w, -1, axis)
            flux = -D * (ahead - w) / h + chi * (w + ahead) / 2 * normal / (size + epsilon)
            gain = gain + (np.roll(flux, 1, axis) - flux) / h
        return gain

    du = transport(u, v, 0.0025, -0.06, 0.01) + 0.01 * u * (u / 0.07 - 1) * (1 - u / 0.35) - u * v
    dv = transport(v, u, 0.009, 0.012, 1e-5) + u * v - 0.05 * v
    assert_allclose(fields.values[2].reshape(2, 25, 25), [u + du / 1000, v + dv / 1000], rtol=1e-11)


@pytest.mark.parametrize("case", ["square-prey", "corners-prey"])
def test_the_grid_matches_the_references(case):
    reference = np.genfromtxt(CASES / f"{case}.csv", delimiter=",", names=True)[-1]
    solution = solve_grid(problem(CASES / f"{case}.toml"))
    for name in ("prey_reserve", "prey_outside"):
        assert solution.final(name) == pytest.approx(reference[name], rel=0.005)


@pytest.mark.slow
def test_chatter_goes_with_a_small_step():
    loud, quiet = (
        solve_grid(problem(CASES / "square-both.toml", grid__cells=50, grid__step=step))
        for step in (0.008, 1e-4)
    )
    assert loud.final("prey_outside_max") > 0.07
    assert quiet.final("prey_outside_max") == pytest.approx(0.046, abs=0.002)
    assert quiet.final("prey_outside") == pytest.approx(0.037918, rel=0.005)


def test_an_unstable_step_is_refused_with_its_limit():
    with pytest.raises(InputError, match=r"grid\.step.*0\.0028"):
        solve("grid", grid__cells=100, grid__step=0.01)


def test_wide_cells_are_refused():
    with pytest.raises(InputError, match="Péclet"):
        solve("grid", prey__diffusivity=1e-4)


def test_chatter_and_staircases_are_noted():
    def codes(**keys):
        with collected_notes() as notes:
            solve("grid", **keys)
        return {one.code for one in notes}

    assert codes(grid__step=0.01) == {"grid-step"}
    assert codes(grid__step=0.0008) == set()
    assert "grid-staircase" in codes(grid__cells=30)
