"""A lone block holds its prey only for γ below μ tan(0.06 μ), where μ² = r/(2 D)."""

import numpy as np
from checks import Check, decay_rate, series, show
from scipy.optimize import newton

# The fence lets nothing in, so three blocks by three are as good as eight by eight.
LONE = {"landscape.blocks": 3, "landscape.width": 0.36, "design.cells": [4]}
LONE |= {"predator.present": False, "prey.initial": 1e-9}
LONE |= {"time.end": 6, "time.save_every": 3, "time.tolerance": 1e-4, "grid.step": 0.0005}


def critical(keys: dict[str, float], method: str) -> float:
    def decay(gamma: float) -> float:
        run = series(LONE | keys | {"prey.fence.gamma_out": float(gamma)}, method)
        return decay_rate(run["time"], run["prey_reserve"])

    return float(newton(decay, 15.0, x1=17.0, tol=1e-3))


def measure() -> list[Check]:
    mu = np.sqrt(1 / (2 * 0.0025))
    cases = [("fem", "mesh.size", 0.02, 0.02), ("fem", "mesh.size", 0.005, 0.002)]
    cases += [("grid", "grid.cells", 36, 0.005), ("grid", "grid.cells", 72, 0.002)]
    return [
        Check(
            f"Critical fence, {method}, h = {size if method == 'fem' else 0.36 / size:g}",
            critical({key: size}, method),
            mu * np.tan(0.06 * mu),
            allowed,
        )
        for method, key, size, allowed in cases
    ]


if __name__ == "__main__":
    show(measure())
