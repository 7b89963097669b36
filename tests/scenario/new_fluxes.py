"""Declares three fluxes that the package lacks, and checks them against a closed form.

A population is fed at the rate 1 and dies at the rate m, on the unit square with walls. Its
diffusivity is D, and it drifts east at the speed V. So D w″ − V w′ − m w + 1 = 0, with D w′ = V w
at both walls. The new fluxes make up a part of D and all of V.
"""

import pickle
from pathlib import Path

import numpy as np
import pytest
import shapely

from fem_reserves.scenario import fluxes
from fem_reserves.scenario.fluxes import DIFFUSIVITY, SPEED, Flux, FluxKey
from fem_reserves.scenario.values import NOT_NEGATIVE

EDDIES = Flux(
    keys=(FluxKey("eddies", 0.0, NOT_NEGATIVE, DIFFUSIVITY, "a further diffusivity", 0.1),),
    diffusivity="eddies",
)
CLIMBING = Flux(
    keys=(
        FluxKey("height", 0.0, NOT_NEGATIVE, None, "a map", 1.0),
        FluxKey("strength", 0.0, NOT_NEGATIVE, None, "of the drift up that map", 1.0),
    ),
    potential="strength * height",
    table="climb",
)
WIND = Flux(
    keys=(FluxKey("wind", 0.0, NOT_NEGATIVE, SPEED, "from the west", 1.0),),
    velocity=("wind / 2", "0"),
)
KEYS = {"diffusivity": 0.04, "eddies": 0.06, "climb.strength": 1.5, "wind": 0.1}
DEATH = 0.5


def exact(x, keys=KEYS):
    """The steady density's integral from 0 to x."""
    D = keys["diffusivity"] + keys["eddies"]
    V = D * keys["climb.strength"] + keys["wind"] / 2
    k = np.roots([D, -V, -DEATH])
    c = np.linalg.solve((D * k - V) * np.exp(np.outer([0, 1], k)), [V / DEATH] * 2)
    return x / DEATH + np.expm1(k * x) @ (c / k)


def check_the_closed_form():
    import fem_reserves
    from fem_reserves.output.equations import Term, equations_of
    from fem_reserves.runtime.arrays import rows_of
    from fem_reserves.scenario.template import scenario_template

    given = KEYS | {"initial": 1, "terms.turnover": f"1 - {DEATH} * w"}
    given |= {"climb.height": {"formula": "x"}, "eddies": {"value": 6, "unit": "ha/year"}}
    scenario = fem_reserves.load_scenario(
        None,
        {f"species.w.{key}": value for key, value in given.items()}
        | {"landscape": {"blocks": 2, "block_size": 0.5}, "design.cells": [0, 2]}
        | {"time": {"end": 20, "save_every": 20, "unit": "years"}}
        | {"mesh.size": 0.04, "grid": {"cells": 24, "step": 0.002}},
    )
    assert pickle.loads(pickle.dumps(scenario)) == scenario
    assert "[prey.climb]" in scenario_template()
    terms = equations_of(scenario)[0].terms
    assert {Term("(eddies)", "0.06", ""), Term("(climb height)", "x", "")} <= set(terms)

    # The reserve is the western half, and has no fence.
    for method in ("fem", "grid"):
        final = fem_reserves.simulate(scenario, method=method).summary["final"]
        assert final["w_reserve"] == pytest.approx(exact(0.5), rel=2e-3), method

    rows = rows_of(fem_reserves.sensitivity(scenario).sensitivity)
    found = {row["parameter"]: row["derivative"] for row in rows if row["outcome"] == "w_reserve"}
    for key, value in KEYS.items():
        high, low = (exact(0.5, KEYS | {key: value + step}) for step in (1e-6, -1e-6))
        assert found[f"species.w.{key}"] == pytest.approx((high - low) / 2e-6, rel=0.01), key


def check_a_barrier_in_a_sum():
    """Animals must cross a strip that has no diffusivity, so it closes any triangle over it."""
    from fem_reserves import load_scenario
    from fem_reserves.scenario.landscape import Landscape

    Path("land.json").write_text(shapely.to_geojson(shapely.box(0, 0, 10, 10)))
    w = {"initial": 1, "diffusivity": 0, "eddies": [[2] * 5 + [0] + [2] * 4] * 10}
    keys = {"landscape": {"habitat": "land.json", "crs": "planar"}, "species.w": w}
    diffusivity = Landscape(load_scenario(None, keys)).species[0].outside.diffusivity
    corners = np.array([[[4, 1], [8, 1], [4, 5]], [[0, 1], [4, 1], [0, 5]]], dtype=float)
    assert diffusivity.effective(corners) == pytest.approx([0, 2])


if __name__ == "__main__":
    fluxes.FLUXES += (EDDIES, CLIMBING, WIND)
    check_the_closed_form()
    check_a_barrier_in_a_sum()
