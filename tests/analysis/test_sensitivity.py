"""The adjoint against central differences of `steady`, and against closed forms."""

import meshio
import numpy as np
import pytest
from models import species
from support import HOPF, TINY, WELL_MIXED, scenario

import fem_reserves
from fem_reserves.runtime.arrays import rows_of

SMALL = {"landscape": {"blocks": 3, "block_size": 0.16, "width": 0.48}, "mesh__size": 0.06}
SMALL |= {"design__cells": [0, 1, 4], "prey__initial": 0.06, "predator__initial": 0.06}
LEAKY = {
    "prey__fence": {"gamma_out": 6, "gamma_in": 0.5, "survival": 0.9},
    "prey__fences": [{"name": "4", "gamma_out": 12}],
    "predator__fence": {"gamma_out": 5, "gamma_in": 0.3, "survival": 0.8},
    "prey__reserve": {"predation": 0.2, "taxis": 0.01, "diffusivity": 0.002},
    "predator__reserve": {"conversion": 0.1, "taxis": 0.004},
    "prey__capacity": [[0.3, 0.35, 0.4], [0.35, 0.45, 0.3], [0.3, 0.3, 0.3]],
    "predator__diffusivity": [[0.009, 0.01, 0.008]] * 3,
    "prey__threshold": 0.06,
}


def differences(posed, row):
    own = posed
    for name in row["parameter"].split("."):
        own = own[int(name)] if name.isdigit() else getattr(own, name)
    if row["is_map"] and own is None:
        own = getattr(getattr(posed, row["parameter"].partition(".")[0]), name)
    step = 1e-4 * row["value"] or 1e-6
    ends = [
        row["value"] + step * (row["value"] < 1 or name != "survival"),
        max(row["value"] - step, 0),
    ]
    values = [np.multiply(own, end) if row["is_map"] else end for end in ends]
    changed = (fem_reserves.load_scenario(posed, {row["parameter"]: value}) for value in values)
    high, low = (fem_reserves.steady_state(one).summary["final"] for one in changed)
    return {name: (high[name] - low[name]) / (ends[0] - ends[1]) for name in high}


@pytest.mark.parametrize(
    "keys",
    [
        LEAKY,
        pytest.param({}, marks=pytest.mark.slow),
        pytest.param(
            LEAKY | {"landscape__boundary": "periodic", "predator__fence__open": True},
            marks=pytest.mark.slow,
        ),
        {
            "predator__present": False,
            "prey__rate": 0.3,
            "prey__threshold": 0.3,
            "prey__capacity": 0.6,
        },
    ],
    ids=["leaky", "default", "periodic", "prey only"],
)
def test_every_derivative_is_that_of_central_differences(keys):
    posed = scenario(**SMALL | keys)
    result, known = fem_reserves.sensitivity(posed), {}
    assert result.summary["method"] == "adjoint"
    for row in rows_of(result.sensitivity):
        if row["parameter"] not in known:
            known[row["parameter"]] = differences(posed, row)
        size = result.summary["final"][row["outcome"]]
        rounding = 1e-5 * size / (row["value"] or 1e-2)
        expected = pytest.approx(known[row["parameter"]][row["outcome"]], rel=0.01, abs=rounding)
        assert row["derivative"] == expected, row
    assert len(known) >= 11


def test_a_well_mixed_state_has_its_closed_form():
    keys = WELL_MIXED | HOPF | {"predator__mortality": 0.75, "prey__initial": 0.25}
    rows = rows_of(fem_reserves.sensitivity(scenario(**keys)).sensitivity)
    found = {r["parameter"]: r["elasticity"] for r in rows if r["outcome"] == "prey_total"}
    # u = c/d, whatever else.
    right = dict.fromkeys(found, 0) | {"predator.mortality": 1, "predator.conversion": -1}
    assert found == pytest.approx(right, abs=1e-5)


def test_a_current_of_0_has_a_derivative():
    """To first order in V, the density is 1 + (V/D) sinh(x − ½)/cosh ½ when D = 1."""
    fish = species(1, 1, turnover="1 - u", current={"east": {"formula": "V"}})
    keys = {"landscape": {"blocks": 2, "block_size": 0.5}, "design__cells": [1, 3]}
    posed = scenario(**keys, mesh__size=0.05, species__u=fish, parameters__V=0)
    rows = rows_of(fem_reserves.sensitivity(posed).sensitivity)
    found = {r["parameter"]: r["derivative"] for r in rows if r["outcome"] == "u_reserve"}
    assert found["parameters.V"] == pytest.approx(1 - 1 / np.cosh(0.5), rel=0.01)


def test_the_maps_add_up_to_the_derivatives_and_open_again():
    posed = scenario(**TINY, design__cells=[5, 6])
    result = fem_reserves.sensitivity(posed, out="out")
    rows = {r["parameter"]: r for r in rows_of(result.sensitivity) if r["outcome"] == "prey_total"}
    cells, fence = meshio.read("out/sensitivity.vtu"), meshio.read("out/fence.vtu")
    a, b, c = cells.points[cells.cells[0].data].swapaxes(0, 1)
    areas = np.cross(b - a, c - a)[:, 2] / 2
    lengths = np.linalg.norm(np.diff(fence.points[fence.cells[0].data], axis=1)[:, 0], axis=1)
    assert cells.cell_data["prey_total_by_capacity"][0] @ areas == pytest.approx(
        0.35 * rows["prey.capacity"]["derivative"]
    )
    assert fence.cell_data["prey_total_by_tighter_fence"][0] @ lengths == pytest.approx(
        -5 * rows["prey.fence.gamma_out"]["derivative"]
    )
    assert list(fem_reserves.load_result("out").figures()) == ["elasticities", "leverage"]


@pytest.mark.slow
def test_a_cycle_takes_differences():
    result = fem_reserves.sensitivity(
        scenario(**WELL_MIXED | HOPF | {"predator__mortality": 0.618})
    )
    found = {r["parameter"]: r for r in rows_of(result.sensitivity) if r["outcome"] == "prey_total"}
    assert result.summary["method"] == "differences" and result.summary["state"] == "cycle"
    # Over a period the mean of d u − c is 0, so the rate of predation cannot move the prey's mean.
    assert found["prey.predation"]["elasticity"] == pytest.approx(0, abs=0.03)
    assert np.isnan(found["predator.mortality"]["derivative"])  # A rise of 2% ends the cycle.


def test_extinction_is_said():
    result = fem_reserves.sensitivity(scenario(**TINY, design__cells=[]))
    assert (
        str(result).startswith("The prey dies out")
        and np.isnan(result.sensitivity["elasticity"]).all()
    )
