"""What refining at fences and at re-entrant corners buys, at about the same number of nodes.

The design is an L, prey only, at t = 10. The reference has P2 elements and refined corners.
"""

from typing import Any

import numpy as np

import fem_reserves
from fem_reserves.solvers.fields import Fields, probe

BASE = {"design.cells": [26, 27, 35, 43], "predator.present": False, "time.end": 10}
BASE |= {"time.save_every": 10, "time.tolerance": 1e-4}
REFERENCE = {"mesh.size": 0.012, "mesh.corner_size": 0.0003, "mesh.degree": 2}
MESHES = {
    "uniform": {"mesh.size": 0.02},
    "`fence_size = 0.01`": {"mesh.size": 0.0241, "mesh.fence_size": 0.01},
    "`corner_size = 0.002`": {"mesh.size": 0.0241, "mesh.corner_size": 0.002},
}


def solve(keys: dict[str, Any]) -> Any:
    return fem_reserves.simulate(fem_reserves.load_scenario(None, BASE | keys))


def measure() -> dict[str, dict[str, float]]:
    reference = solve(REFERENCE)
    exact: Fields = reference.fields
    corners = exact.points[exact.cells[:, :3]]
    points, areas = corners.mean(axis=1), abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2
    truth = probe(exact, points, exact.reserve)[0] @ exact.prey[-1]
    rows = {}
    for name, keys in MESHES.items():
        run = solve(keys)
        error = probe(run.fields, points, exact.reserve)[0] @ run.fields.prey[-1] - truth
        rows[name] = {
            "nodes": run.summary["nodes"],
            "L2": np.sqrt(error**2 @ areas / (truth**2 @ areas)),
            "largest": abs(error).max() / truth.max(),
            **{
                total: abs(run.summary["final"][total] / reference.summary["final"][total] - 1)
                for total in ("prey_reserve", "prey_outside")
            },
        }
    return rows


if __name__ == "__main__":
    for mesh, row in measure().items():
        print(f"| {mesh} | {row.pop('nodes'):,} | {' | '.join(f'{x:.1e}' for x in row.values())} |")
