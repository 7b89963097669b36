"""The long run against marching to t = 300, and every design's against the sweep of spillovers.

The scenario's own mesh is made beforehand for both. The long run pays for its coarse mesh, its
eigenvalue and the growth when rare.
"""

import resource

import numpy as np
from timing import posed, timed

import fem_reserves
from fem_reserves.design.goals import Goal
from fem_reserves.design.screening.screen import Screened
from fem_reserves.design.selection import sample_of
from fem_reserves.design.valuation import ModelValuation
from fem_reserves.geometry.triangulation import triangulate
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.executor import Executor
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.fem.solve import solve_fem
from fem_reserves.solvers.longrun.rare import Invasion
from fem_reserves.solvers.longrun.solve import long_run
from fem_reserves.thesis.ranking import rank_designs
from fem_reserves.thesis.spillover import SpilloverValuation


def steady(problem: Problem) -> float:
    triangulate.cache_clear()
    found = long_run(problem)
    Invasion(found.posed.discrete).of_landscape()
    return float(found.settled.means[:2].sum())


print("| Units | Mesh size | March (s) | Long run (s) | Ratio | Difference in the prey |")
for cells, size in (([0, 1, 39, 47], 0.02), ([14, 15, 22, 23], 0.02), ([0, 1, 39, 47], 0.01)):
    problem = posed({"design.cells": cells, "mesh.size": size})
    marching, run = timed(lambda problem=problem: solve_fem(problem), 2)
    direct, prey = timed(lambda problem=problem: steady(problem), 3)
    gap = abs((run.final("prey_reserve") + run.final("prey_outside")) / prey - 1)
    times = f"{marching:.2f} | {direct:.2f} | {marching / direct:.1f}"
    print(f"| {cells} | {size} | {times} | {gap:.0e} |")

landscape = Landscape(fem_reserves.load_scenario())
ranking = rank_designs(landscape)
designs, usable, sample = (
    ranking.designs["cells"],
    ranking.space.usable,
    sample_of(ranking.designs["cells"]),
)


def valuation() -> ModelValuation:
    return ModelValuation.of(landscape, usable, Goal.of(landscape.scenario), Executor(), sample)


def spillovers(cells: np.ndarray) -> np.ndarray:
    return SpilloverValuation.of(landscape, usable, Executor(), sample).value(cells)["prey_outside"]


def long_runs(cells: np.ndarray) -> Screened:
    screened = Screened(landscape, valuation(), cells, Checkpoints(), 1e-7)
    screened.find_best("prey_total")
    return screened


spillovers(sample), long_runs(sample)
short, _ = timed(lambda: spillovers(designs))
long, screened = timed(lambda: long_runs(designs))
print(f"All designs: spillover {short:.1f} s, long run {long:.1f} s, ratio {long / short:.2f}.")
rows = np.random.default_rng(0).choice(len(designs), 200, replace=False)
own = valuation().value(designs[rows], -1)
for name in ("prey_total", "prey_outside", "recovered_area"):
    gaps, scale = abs(screened.estimates()[name][rows] - own[name]), own[name].mean()
    print(f"{name}: errs by {np.median(gaps):.2g}, at most {gaps.max():.2g}, of {scale:.2g}.")
print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB.")
