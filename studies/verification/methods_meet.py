"""The two methods at the default ε, each refined until they meet: at t = 30, and when steady.

Fields are compared in L2 at the centres of 50² cells, where finer grids are averaged.
"""

import logging

import numpy as np

import fem_reserves
from fem_reserves.analysis.steady_comparison import steady_differences
from fem_reserves.runtime.arrays import rows_of
from fem_reserves.runtime.executor import Executor
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.solvers.fields import probe
from fem_reserves.solvers.longrun.solve import long_run

logging.getLogger("fem_reserves").addHandler(logging.NullHandler())
KEYS = {"design.cells": [12, 22, 28, 39], "time.end": 30, "time.save_every": 30}
RUNS = {
    "elements, h = 0.01, tolerance 1e-4": {"mesh.size": 0.01, "time.tolerance": 1e-4},
    "grid, 100², D Δt/h² = 0.00125": {"grid.step": 1.39e-5},
    "grid, 100², D Δt/h² = 0.005": {"grid.step": 5.5e-5},
    "grid, 50², D Δt/h² = 0.0003": {"grid.cells": 50, "grid.step": 1.39e-5},
    "grid, 50², D Δt/h² = 0.00125": {"grid.cells": 50, "grid.step": 5.5e-5},
    "grid, 50², D Δt/h² = 0.005": {"grid.cells": 50, "grid.step": 2.2e-4},
    "elements, h = 0.02, tolerance 1e-5": {"time.tolerance": 1e-5},
    "elements, h = 0.02, tolerance 1e-3": {},
}
POINTS = (np.indices((100, 100)).reshape(2, -1).T + 0.5) / 100


def last_fields(keys: dict[str, float]) -> np.ndarray:
    method = "grid" if "grid.step" in keys else "fem"
    scenario = fem_reserves.load_scenario(None, KEYS | keys)
    fields = fem_reserves.simulate(scenario, method=method).fields
    values = probe(fields, POINTS)[0] @ fields.values[-1].T
    return values.reshape(50, 2, 50, 2, 2).mean(axis=(1, 3))


reference, *others = Executor().map(last_fields, list(RUNS.values()), "Running")
print(f"| Against {next(iter(RUNS))} | Prey | Predator |")
for name, values in zip(list(RUNS)[1:], others, strict=True):
    gaps = np.linalg.norm(values - reference, axis=(0, 1)) / np.linalg.norm(reference, axis=(0, 1))
    print(f"| {name} | {gaps[0]:.2%} | {gaps[1]:.2%} |")

print("| Steady, h | Prey | Predator | Prey outside: grid, elements |")
for cells in (50, 100, 200):
    landscape = Landscape(fem_reserves.load_scenario(None, KEYS | {"mesh.size": 1 / cells}))
    fem, grid = rows_of(
        steady_differences(long_run(landscape.problem(landscape.given_layout())), [cells])
    )
    totals = f"{grid['prey_outside']:.6f}, {fem['prey_outside']:.6f}"
    print(f"| {1 / cells:g} | {grid['prey_l2']:.3%} | {grid['predator_l2']:.3%} | {totals} |")
