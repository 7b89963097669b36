"""When is one large reserve no longer safer than several small ones?

A 2 × 2 block stands against four lone blocks of the same area, on a periodic landscape so that no
wall favours either. Catastrophes leave 1% of the prey within their radius. Both designs meet the
same noise and the same catastrophes.
"""

import numpy as np
from experiment import OUT

import fem_reserves
from fem_reserves.analysis.extinction import Z
from fem_reserves.checkpoints import Checkpoints
from fem_reserves.commands.risk import risk_of
from fem_reserves.crew import Crew
from fem_reserves.scenario.landscape import Landscape

LARGE, SMALL = [27, 28, 35, 36], [9, 13, 41, 45]
KEYS = {"landscape.boundary": "periodic", "prey.initial": 0.05, "predator.initial": 0.06}
KEYS |= {"time.end": 100, "design.cells": LARGE, "mesh.size": 0.06}
CALM = {"noise": 0.2, "noise_length": 0.2, "catastrophe_survival": 0.01, "floor": 0.2, "runs": 100}
CASES = [(gamma, 0.2, 0.5) for gamma in (2, 5, 8, 11, 14)]
CASES += [(5, 0.2, 0.0), (11, 0.2, 0.0), (5, 0.1, 2.0), (5, 0.4, 0.125), (5, None, 0.063)]
"""γ, radius and rate. Each place is struck 0.063 times in a unit of time, or never."""

print("| γ | Radius | Rate | One large | Four small | Difference |")
for gamma, radius, rate in CASES:
    rules = CALM | {"catastrophe_rate": rate} | ({"catastrophe_radius": radius} if radius else {})
    keys = KEYS | {"prey.fence.gamma_out": gamma, "disturbance": rules}
    landscape = Landscape(fem_reserves.load_scenario(None, keys))
    store = Checkpoints(OUT / f"{gamma}-{radius}-{rate}")
    runs = risk_of(landscape, landscape.layout(SMALL), Crew(), store).runs
    large, small = runs["fell"] * 1.0, runs["baseline_fell"] * 1.0
    margin = Z * np.append(large - small, [1, -1]).std() / np.sqrt(len(large))
    print(
        f"| {gamma} | {radius or 'all'} | {rate} | {large.mean():.2f} | {small.mean():.2f} "
        f"| {(large - small).mean():+.2f} ± {margin:.2f} |",
        flush=True,
    )
