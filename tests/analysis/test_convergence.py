import converge_bars
import numpy as np
import pytest
from scipy.integrate import solve_bvp
from support import COARSE, SQUARE, problem, scenario

import fem_reserves
from fem_reserves.analysis.steady_comparison import steady_differences
from fem_reserves.runtime.arrays import rows_of
from fem_reserves.solvers.grid.solve import solve_grid
from fem_reserves.solvers.longrun.solve import long_run
from fem_reserves.solvers.richardson import (
    ASYMPTOTIC,
    NOT_ASYMPTOTIC,
    UNCHANGED,
    corner_order,
    extrapolate,
)

SIZES = 0.5 ** np.arange(4)


@pytest.mark.parametrize("order", [2 / 3, 4 / 3, 2])
def test_a_power_law_is_extrapolated_exactly(order):
    estimate = extrapolate(3 - 0.1 * SIZES**order, 2)
    assert (estimate.order, estimate.richardson) == pytest.approx((order, 3))
    assert estimate.error_bar >= 0.1 * SIZES[-1] ** order
    assert estimate.verdict == ASYMPTOTIC


@pytest.mark.parametrize(
    "values", [[1, 1.1, 1.05, 1.07], [1, 1.1, 1.3, 1.7], SIZES**5, [0, 1, 1.9, 2.1], SIZES[:3]]
)
def test_there_is_no_order_outside_the_asymptotic_range(values):
    estimate = extrapolate(np.array(values), 2)
    assert estimate.verdict == NOT_ASYMPTOTIC
    assert np.isnan([estimate.order, estimate.richardson]).all()


def test_a_constant_is_unchanged():
    assert extrapolate(np.ones(3), 2).verdict == UNCHANGED


@pytest.mark.parametrize(
    ("stepper", "order"),
    [("adaptive", 4), pytest.param("semi-implicit", 1, marks=pytest.mark.slow)],
)
def test_the_error_bar_holds_the_exact_answer(stepper, order, tmp_path):
    """A slab that leaks through one face, as a cosine series."""
    keys = {"design__polygons": [[[0, 0], [0.48, 0], [0.48, 1], [0, 1]]], "prey__initial": 1.0}
    keys |= {"prey__reserve__growth": "none", "prey__diffusivity": 0.02, "predator__present": False}
    result = fem_reserves.converge(scenario(**COARSE, **keys, time__stepper=stepper), out=tmp_path)
    roots = np.pi * np.arange(50.0) + 0.5
    for _ in range(100):
        roots = np.pi * np.arange(50) + np.arctan(5 * 0.48 / roots)
    weights = 2 * np.sin(roots) ** 2 / (roots * (roots + np.sin(roots) * np.cos(roots)))
    exact = 0.48 * weights @ np.exp(-0.02 * (roots / 0.48) ** 2 * 2)
    mesh, time = (row for row in rows_of(result.convergence) if row["quantity"] == "prey_reserve")
    error = abs(mesh["value"] - exact)
    assert error <= result.summary["errors"]["prey_reserve"] < 0.005 * exact
    assert time["order"] == pytest.approx(order, abs=0.2)
    assert r"prey\_reserve" in (tmp_path / "convergence.tex").read_text()


def test_compare_reads_each_side_of_the_fence_apart():
    keys = {"design__cells": SQUARE, "predator__present": False, "prey__initial": 0.05}
    result = fem_reserves.compare(
        scenario(**COARSE | keys | {"mesh__size": 0.03, "grid__cells": 50})
    )
    fence = result.tables["fence"]
    fem, grid = ({k: v[fence["method"] == m] for k, v in fence.items()} for m in ("fem", "grid"))
    assert fem["jump"].min() > 0.03
    for side in ("reserve", "outside"):
        assert fem[side] == pytest.approx(grid[side], rel=0.03)
    assert fem["flux"] == pytest.approx(0.0025 * 5 * fem["reserve"])
    assert result.summary["methods"]["grid"]["prey_max"] < 0.1 * fem["jump"].min()
    assert "nothing chatters" in str(result)


def test_compare_blames_chatter_where_it_is_to_blame():
    keys = {"design__cells": SQUARE, "grid__step": 0.03, "time__end": 30, "time__save_every": 30}
    result = fem_reserves.compare(scenario(**COARSE | keys))
    chatter = {row["quantity"]: row for row in rows_of(result.tables["chatter"])}
    assert chatter["prey_outside_max"]["mostly_chatter"]
    assert result.summary["steps"]["grid-converged"] * 0.009 / 0.04**2 <= 0.005
    assert "through chatter" in str(result)


def test_a_corner_explains_a_low_order_on_three_levels():
    values = 3 - 0.1 * SIZES[:3] ** (4 / 3) - 0.02 * SIZES[:3] ** 2
    assert extrapolate(values, 2).verdict == NOT_ASYMPTOTIC
    estimate = extrapolate(values, 2, least=corner_order("prey_total", 270))
    assert estimate.verdict == ASYMPTOTIC
    assert estimate.error_bar >= 3 - values[-1]


def test_the_steady_bar_holds_the_exact_answer(tmp_path):
    """A logistic slab that leaks through one face, against a boundary-value solver."""
    keys = {"design__polygons": [[[0, 0], [0.24, 0], [0.24, 1], [0, 1]]], "mesh__size": 0.04}
    result = fem_reserves.converge(scenario(**keys), steady=True, out=tmp_path)
    x = np.linspace(0, 0.24, 200)
    slab = solve_bvp(
        lambda _, y: [y[1], -y[0] * (1 - y[0] / 0.35) / 0.0025, y[0]],
        lambda wall, fence: [wall[1], wall[2], fence[1] + 5 * fence[0]],
        x,
        [0.3 + 0 * x, 0 * x, 0.3 * x],
        tol=1e-8,
    )
    rows = {row["quantity"]: row for row in rows_of(result.convergence)}
    own, exact = rows["prey_reserve"], slab.y[2, -1]
    assert abs(own["value"] - exact) <= own["value_error"] < 0.002 * exact
    assert own["richardson"] == pytest.approx(exact, rel=2e-5)
    assert own["order"] == pytest.approx(2, abs=0.2)
    assert "predator_reserve" not in rows and "predator_reserve" not in str(result)
    assert len(result.tables["runs"]["level"]) == 4


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"prey__fence__gamma_in": 5, "predator__fence__open": True},
        {"landscape__boundary": "periodic", "predator__present": False},
    ],
)
def test_the_grids_steady_state_approaches_the_finite_elements(keys):
    found = long_run(problem(design__cells=[0, 1, 8, 16], **keys))
    table = steady_differences(found, [25, 50])
    assert table["prey_l2"][2] < min(0.7 * table["prey_l2"][1], 0.02)
    for name in ("prey_reserve", "prey_outside", "predator_outside"):
        assert table[name][2] == pytest.approx(table[name][0], rel=0.015)


def test_the_grids_direct_solve_is_where_its_steps_end():
    keys = {"design__cells": SQUARE, "grid": {"cells": 25, "step": 0.01}, "mesh__size": 0.04}
    keys |= {"prey__taxis_epsilon": 0.1, "predator__taxis_epsilon": 0.1, "prey__fence__gamma_in": 2}
    posed = problem(**keys, time={"end": 600, "save_every": 600})
    table, marched = steady_differences(long_run(posed), [25]), solve_grid(posed)
    for name in ("prey_reserve", "prey_outside", "predator_outside"):
        assert table[name][1] == pytest.approx(marched.final(name), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_the_bars_cover_much_finer_runs_with_predators(seed):
    assert converge_bars.covered(seed) == [True] * 6
