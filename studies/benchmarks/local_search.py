"""How often the local search finds the exhaustive optimum on random block landscapes."""

from typing import Any

import numpy as np
from timing import timed

import fem_reserves
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.thesis.ranking import rank_designs

BRIEF = {"mesh.size": 0.06, "sweep.gammas": [], "sweep.leaders": 2}


def optima(keys: dict[str, Any], simulated: bool) -> Any:
    scenario = fem_reserves.load_scenario(None, keys)
    if not simulated:
        return rank_designs(Landscape(scenario)).optima()["objective"]
    designs = fem_reserves.find_designs(scenario, simulate=True).designs
    return designs["cells"][designs["value"].argmax()] @ 64 ** np.arange(4)


def hit_rate(keys: dict[str, Any], landscapes: int, simulated: bool = False) -> float:
    hits = []
    for seed in range(landscapes):
        found = [
            optima(keys | {"landscape.seed": seed, "search.method": method}, simulated)
            for method in ("exhaustive", "local")
        ]
        hits.append(abs(found[0] - found[1]) < 1e-9)
    return float(np.mean(hits))


if __name__ == "__main__":
    for name, *case in (
        ("the score, 4 units", {}, 50),
        ("the score, 6 units", {"design.size": 6}, 10),
        ("the score, 5 contiguous units", {"design.size": 5, "design.contiguous": True}, 20),
        ("the spillover, 4 units", BRIEF | {"design.goal": "spillover"}, 10, True),
    ):
        seconds, rate = timed(lambda case=case: hit_rate(*case))
        print(f"| {name} | {case[1]} | {rate:.1%} | {seconds:.0f} s", flush=True)
