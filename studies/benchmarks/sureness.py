"""What it costs to know how sure an answer is, on the default landscape."""

from typing import Any

from timing import timed

import fem_reserves
from fem_reserves.geometry.triangulation import triangulate

DESIGN = {"design.cells": [14, 15, 22, 23]}
STORMS = {"noise": 0.3, "noise_length": 0.2, "catastrophe_rate": 0.2, "catastrophe_radius": 0.25}
GAMMA = {"prey.fence.gamma_out": {"low": 1, "high": 30, "scale": "log"}}


def seconds(function: Any, keys: dict[str, Any], repeats: int = 1, **options: Any) -> Any:
    def run() -> fem_reserves.Result:
        triangulate.cache_clear()
        return function(fem_reserves.load_scenario(None, keys), **options)

    return timed(run, repeats)


steady, slopes = (
    seconds(f, DESIGN, 5)[0] for f in (fem_reserves.steady_state, fem_reserves.sensitivity)
)
print(f"sensitivity: {slopes:.2f} s, {slopes / steady:.2f} times steady", flush=True)
keys = DESIGN | {"disturbance": STORMS | {"floor": 0.4}, "time.end": 100}
spent, result = seconds(fem_reserves.assess_risk, keys)
print(f"risk: {spent:.0f} s\n{result}", flush=True)
keys = {"uncertain": GAMMA, "design.robust": "regret"}
spent, result = seconds(fem_reserves.find_designs, keys, simulate=True)
print(f"robust: {spent:.0f} s\n{result}\n{result.summary['uncertainty']}")
