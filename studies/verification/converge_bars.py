"""How often the error bars of `converge` cover a run on a mesh four times as fine.

The scenarios are random, with predators. The tests run the first few of them.
"""

import logging
from typing import Any

import numpy as np

import fem_reserves
from fem_reserves.runtime.arrays import rows_of
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.solvers.fem.solve import solve_fem


def covered(seed: int) -> list[bool]:
    """For each final outcome, whether its bar covers the finer run."""
    random = np.random.default_rng(seed)
    keys: dict[str, Any] = {"landscape": {"blocks": 4, "block_size": 0.25, "seed": seed}}
    keys["design.cells"] = random.choice(16, random.integers(1, 4), replace=False).tolist()
    keys["prey.fence"] = {"gamma_out": 10 ** random.uniform(0, 1.3), "gamma_in": seed % 2}
    keys |= {"prey.rate": 10 ** random.uniform(-2, -0.5), "mesh.size": 0.0625}
    keys["time"] = dict.fromkeys(("end", "save_every"), int(random.integers(2, 12)))
    result = fem_reserves.converge(fem_reserves.load_scenario(None, keys), levels=3)
    fine = Landscape(fem_reserves.load_scenario(None, keys | {"mesh.size": 0.0156}))
    finer = solve_fem(fine.problem(fine.given_layout()).retimed(tolerance=2e-4))
    bars = result.summary["errors"]
    return [
        abs(row["value"] - finer.final(row["quantity"])) <= bars[row["quantity"]]
        for row in rows_of(result.convergence)
        if row["refinement"] == "mesh"
    ]


if __name__ == "__main__":
    logging.disable()
    found = [held for seed in range(8) for held in covered(seed)]
    print(f"{sum(found)} of {len(found)} bars cover the finer run.")
