"""The Allee-logistic front travels at (K − 2A) √(a D/(2 A K))."""

import numpy as np
from checks import Check, series, show

RATE, D, A, K = 0.25, 0.001, 0.07, 0.35


def measure() -> list[Check]:
    keys = {"predator.present": False, "design.cells": [], "prey.rate": RATE}
    keys |= {"prey.diffusivity": D, "prey.initial": [[K, K, 0, 0, 0, 0, 0, 0]] * 8}
    keys |= {"time.end": 30, "time.save_every": 10}
    exact, checks = (K - 2 * A) * np.sqrt(RATE * D / (2 * A * K)), []
    # The front is 0.03 wide, which the default mesh barely resolves.
    for method, size, allowed in (("fem", 0.02, 0.01), ("fem", 0.01, 0.005), ("grid", 0.01, 0.005)):
        speed = np.diff(series(keys | {"mesh.size": size}, method)["prey_outside"])[-1] / 10 / K
        checks.append(Check(f"Bistable front speed, {method}, h = {size}", speed, exact, allowed))
    return checks


if __name__ == "__main__":
    show(measure())
