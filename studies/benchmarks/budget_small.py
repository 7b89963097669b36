"""How much of the best gain the search finds, on problems that are small enough to enumerate.

Both answers are valued as `steady` does it, on the scenario's mesh.
"""

import sys
from typing import Any

import numpy as np
from timing import timed

import fem_reserves
from fem_reserves.design.goals import Goal
from fem_reserves.design.pipeline import find_plan
from fem_reserves.design.plan import Plan
from fem_reserves.design.planner import Planner
from fem_reserves.design.space import DesignSpace
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.executor import Executor
from fem_reserves.scenario.landscape import Landscape


def problem(seed: int) -> dict[str, Any]:
    """25 blocks with varied costs, capacities, fences, locks and existing reserves."""
    random = np.random.default_rng(seed)
    cost = np.exp(random.choice([0.2, 0.5, 0.8]) * random.normal(size=(5, 5)))
    units = random.permutation(25).tolist()
    design = {"add": "budget", "cost": cost, "candidate_density": 0, "locked_out": units[-4:]}
    design |= {"locked_in": units[: seed % 3], "contiguous": seed % 5 == 4}
    design["budget"] = float(np.median(cost) * random.uniform(2.5, 3.6))
    if seed % 4 == 3:
        design["discs"] = [[*random.uniform(0.15, 0.45, 2).tolist(), 0.07]]
    fence = {"gamma_out": float(random.choice([1, 3, 8, 20])), "gamma_in": float(seed % 6 == 5)}
    return {
        "landscape": {"blocks": 5, "block_size": 0.12, "width": 0.6, "seed": seed},
        "design": design,
        "prey": {"fence": fence, "reserve": {"capacity": random.uniform(0.2, 0.5, (5, 5))}},
        "mesh.size": 0.03,
    }


def solved(keys: dict[str, Any], method: str) -> Plan:
    landscape = Landscape(fem_reserves.load_scenario(None, keys | {"search.method": method}))
    space, goal = DesignSpace.of(landscape), Goal.of(landscape.scenario)
    return find_plan(Planner(landscape, space, goal, Executor(), Checkpoints()))


def share_found(seed: int) -> tuple[float, Plan, Plan]:
    every, found = (solved(problem(seed), method) for method in ("exhaustive", "local"))
    base, best, own = (
        one.outcomes["prey_total"].value
        for one in (every.baseline, every.leaders[0], found.leaders[0])
    )
    return (own - base) / (best - base) if best > base else 1.0, every, found


if __name__ == "__main__":
    shares = []
    print("| Seed | Designs | Solved by the search | Part of the best gain | Seconds |")
    for seed in range(*map(int, sys.argv[1:] or [40])):
        seconds, (share, every, found) = timed(lambda seed=seed: share_found(seed))
        shares.append(share)
        print(
            f"| {seed} | {every.explored.count} | {found.explored.count} | {share:.4f} "
            f"| {seconds:.0f} |",
            flush=True,
        )
    good = sum(share >= 0.99 for share in shares)
    print(f"At least 99% on {good} of {len(shares)}; the least is {min(shares):.4f}")
