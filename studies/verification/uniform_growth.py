"""From a uniform density, the printed Allee law blows up at t = ln(u₀/(u₀ − A))/a, and the
logistic law follows u₀ K eʳᵗ/(K − u₀ + u₀ eʳᵗ)."""

import numpy as np
from checks import Check, series, show

import fem_reserves

UNIFORM = {"predator.present": False, "design.cells": [], "mesh.size": 0.12, "grid.cells": 25}


def blow_up_time(method: str) -> float:
    try:
        series(UNIFORM | {"prey.growth": "allee", "prey.initial": 0.1}, method)
    except fem_reserves.ComputationError as error:
        return float(error.result.summary["blow_up_time"])
    return np.inf


def measure() -> list[Check]:
    logistic = UNIFORM | {"prey.growth": "logistic", "prey.rate": 1.0, "prey.initial": 0.05}
    exact = 0.05 * 0.35 * np.exp(2) / (0.3 + 0.05 * np.exp(2))
    checks = []
    for method in ("fem", "grid", "ode"):
        total = series(logistic | {"time.end": 2}, method)["prey_outside"][-1]
        checks += [
            Check(f"Blow-up time, {method}", blow_up_time(method), 100 * np.log(0.1 / 0.03), 4e-4),
            Check(f"Logistic solution at t = 2, {method}", total, exact, 0.002),
        ]
    return checks


if __name__ == "__main__":
    show(measure())
