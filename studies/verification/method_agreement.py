"""The finite elements and the grid approach each other under refinement, for every kind of fence.

Both species move and react. A larger taxis_epsilon keeps the grid's explicit taxis smooth.
"""

import logging
from typing import Any

import numpy as np

import fem_reserves

FENCES: dict[str, dict[str, Any]] = {
    "one-way (the default)": {},
    "lost on both sides": {"gamma_in": 5, "survival": 0},
    "membrane": {"gamma_in": 5},
    "edge preference": {"gamma_out": 50, "gamma_in": 150},
    "sealed": {"gamma_out": 0},
    "open": {"open": True},
    "membrane, periodic": {"gamma_in": 5},
}


def differences(name: str, levels: int = 3) -> list[float]:
    """The larger relative L2 difference of the two species at t = 2, at each level."""
    keys: dict[str, Any] = {"design.cells": [0, 9, 10, 17], "time.end": 2, "time.tolerance": 1e-4}
    keys["landscape.boundary"] = "periodic" if "periodic" in name else "neumann"
    for species in ("prey", "predator"):
        keys |= {f"{species}.fence": FENCES[name], f"{species}.taxis_epsilon": 0.2}
    found = []
    for level in range(levels):
        sizes = {"mesh.size": 0.04 / 2**level, "grid.cells": 25 * 2**level}
        result = fem_reserves.compare(fem_reserves.load_scenario(None, keys | sizes))
        last = np.flatnonzero(result.comparison["method"] == "grid-converged")[-1]
        found.append(
            max(result.comparison[f"{species}_l2"][last] for species in ("prey", "predator"))
        )
    return found


if __name__ == "__main__":
    logging.disable()
    for kind in FENCES:
        gaps = differences(kind)
        cells = [kind, *(f"{gap:.1e}" for gap in gaps), f"{np.log2(gaps[1] / gaps[2]):.2f}"]
        print(f"| {' | '.join(cells)} |")
