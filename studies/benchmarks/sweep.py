"""All 35,960 designs, against a plain loop that meshes, assembles and factorises for each.

The loop is timed on 24 designs and scaled to all of them on all cores, as if it lost nothing by
running in parallel. Errors are the largest on those designs, against `simulate`.
"""

import resource

import numpy as np
import plain
from timing import timed

import fem_reserves
from fem_reserves.design.equations import without_history
from fem_reserves.design.selection import spread_rows
from fem_reserves.runtime.background import cores
from fem_reserves.runtime.executor import Executor
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.thesis.ranking import rank_designs
from fem_reserves.thesis.spillover import SpilloverValuation, on_own_meshes

landscape = Landscape(fem_reserves.load_scenario())
seconds, ranking = timed(lambda: rank_designs(landscape), 3)
print(f"Scoring all designs takes {seconds:.2f} s.")
cells, usable = ranking.designs["cells"], ranking.space.usable
rows = spread_rows(len(cells), 24)
exact = on_own_meshes(landscape, cells[rows])
SpilloverValuation.of(landscape, usable, Executor(), cells[:1]).value(cells[:1])


def swept(size: float) -> np.ndarray:
    varied = landscape.varied({"sweep.mesh_size": size})
    valuation = SpilloverValuation.of(varied, usable, Executor(), cells[rows])
    return np.column_stack([*valuation.value(cells).values()])[rows]


print("| Method | Seconds | Ratio | Error in prey_outside | Error in recovered_area |")
times = []
for size in (0.02, 0.04):
    seconds, found = timed(lambda size=size: swept(size), 2)
    times.append(seconds)
    errors = abs(found[:, 0] / exact[:, 0] - 1).max(), abs(found[:, 1] - exact[:, 1]).max()
    print(
        f"| sweep, h = {size} | {seconds:.1f} | {seconds / times[0]:.2f} | "
        f"{errors[0]:.2%} | {errors[1]:.4f} |"
    )
for name, meshed in (("plain loop", False), ("plain loop, meshing left out", True)):
    problems = [without_history(landscape, x, focal_alone=True) for x in cells[rows].tolist()]
    if meshed:
        [problem.mesh for problem in problems]
    seconds, prey = timed(lambda problems=problems: list(map(plain.prey_outside, problems)))
    seconds *= len(cells) / len(rows) / cores()
    print(
        f"| {name} | {seconds:.0f} | {seconds / times[0]:.0f} | "
        f"{abs(prey / exact[:, 0] - 1).max():.2%} | |"
    )
print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB.")
