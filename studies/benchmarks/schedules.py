"""How often the search finds the best of all designs, where those have years or release sites.

Every design is solved on the search's mesh, and the two are compared there.
"""

import sys
from typing import Any

import numpy as np
from timing import timed

import fem_reserves
from fem_reserves.design.goals import Goal
from fem_reserves.design.pipeline import explored
from fem_reserves.design.planner import Planner
from fem_reserves.design.space import DesignSpace
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.executor import Executor
from fem_reserves.scenario.landscape import Landscape


def problem(seed: int) -> dict[str, Any]:
    """16 blocks with varied costs and capacities. In turn: instalments; instalments as the climate
    moves; a release with an Allee effect; and that with instalments too."""
    random, kind = np.random.default_rng(seed), seed % 4
    units, cost = random.permutation(16).tolist(), np.exp(0.4 * random.normal(size=(4, 4)))
    money = float(np.median(cost) * random.uniform(2.2, 2.9))
    design = {
        "add": "budget",
        "cost": cost,
        "locked_out": units[-6:],
        "locked_in": units[: seed % 3 // 2],
    }
    design |= (
        {"budget": money} if kind == 2 else {"budgets": {"0": 0.55 * money, "5": 0.45 * money}}
    )
    design["fence_cost"] = 0.1 * (seed % 5 == 0)
    animal = {"initial": 0.2, "diffusivity": float(random.choice([0.001, 0.003])), "harvest": 0.6}
    animal["fence"] = {"gamma_out": float(random.choice([0.5, 3, 10]))}
    animal["terms"] = {"growth": "u * (r - u / K)"}
    moving = {"formula": f"0.3 + 0.6 * exp(-8 * ({'xy'[seed % 8 // 4]} - t / 15)^2)"}
    keys = {"r": moving if kind == 1 else 0.7, "K": random.uniform(0.6, 1.4, (4, 4))}
    found = {"design": design, "parameters": keys, "species": {"u": animal}, "time.end": 15}
    if kind > 1:
        animal |= {
            "initial": 0,
            "terms": {"growth": "2 * r * u * (1 - u / K) * (u - 0.1) / (u + 0.1)"},
        }
        centres = [[(k % 4 + 0.5) / 4, (k // 4 + 0.5) / 4] for k in units[:8:2]]
        count = 1 + (seed % 8 == 6)
        animals = count * random.uniform(0.012, 0.03)
        found["release"] = {"radius": 0.1, "sites": centres, "count": count, "animals": animals}
    return found | {"landscape": {"blocks": 4, "block_size": 0.25}, "sweep.mesh_size": 0.08}


def gain(keys: dict[str, Any], method: str) -> tuple[float, int]:
    """Of the best design, and how many were solved."""
    landscape = Landscape(fem_reserves.load_scenario(None, keys | {"search.method": method}))
    space, goal = DesignSpace.of(landscape), Goal.of(landscape.scenario)
    planner = Planner(landscape, space, goal, Executor(1), Checkpoints())
    found = explored(planner).explored()
    return found.values[0] - planner.baseline.value, found.count


if __name__ == "__main__":
    shares = []
    print("| Seed | Designs | Solved by the search | Part of the best gain | Seconds to search |")
    for seed in range(*map(int, sys.argv[1:] or [40])):
        best, every = gain(problem(seed), "exhaustive")
        seconds, (own, solved) = timed(lambda seed=seed: gain(problem(seed), "local"))
        shares.append(own / best)
        print(f"| {seed} | {every} | {solved} | {shares[-1]:.4f} | {seconds:.0f} |", flush=True)
    same = sum(share > 1 - 1e-9 for share in shares)
    print(f"The best on {same} of {len(shares)}; the least part is {min(shares):.4f}")
