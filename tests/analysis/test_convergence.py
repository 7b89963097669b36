import numpy as np
import pytest
from support import COARSE, SQUARE, scenario

import fem_reserves
from fem_reserves.analysis.convergence import ASYMPTOTIC, NOT_ASYMPTOTIC, UNCHANGED, extrapolate
from fem_reserves.arrays import rows_of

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


@pytest.mark.parametrize(("stepper", "order"), [("adaptive", 2), ("semi-implicit", 1)])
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
