"""The time to a given mesh error, by `mesh.tolerance` and by uniform refinement.

Both carry the steady state from mesh to mesh, and stop when a mesh and its quartering show the
error of the latter to be small enough. Times are the processor's.
"""

import argparse
import logging
import time
from functools import partial
from pathlib import Path

from timing import timed

import fem_reserves
from fem_reserves.commands.layouts import chosen_layout
from fem_reserves.design.accuracy import target_of
from fem_reserves.runtime import limits
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.adaptivity.estimate import LIKELY, Target
from fem_reserves.solvers.adaptivity.steady import adapted_long_run
from fem_reserves.solvers.longrun.solve import MeshedProblem, long_run, refined


def adaptively(problem: Problem, target: Target) -> tuple[int, float]:
    return adapted_long_run(problem, target).passes[-1][:2]


def uniformly(problem: Problem, target: Target) -> tuple[int, float]:
    found = long_run(problem)
    posed, state = found.posed, found.settled.state
    while True:
        finer = MeshedProblem(refined(posed.problem))
        better = finer.discrete.polished(finer.read_from(posed, state), 1e-7)
        old, new = (
            target.value(posed.discrete.measure(state)),
            target.value(finer.discrete.measure(better)),
        )
        error = LIKELY * abs(old / new - 1)
        if error <= target.tolerance or 4 * len(finer.points) > limits.NODES:
            return len(finer.problem.mesh.split.points), error
        posed, state = finer, better


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plans", nargs="*", type=Path, help="scenarios beside the default")
    parser.add_argument("--tolerances", nargs="*", type=float, default=[1e-3])
    arguments = parser.parse_args()
    logging.getLogger("fem_reserves").addHandler(logging.NullHandler())
    fem_reserves.steady_state(fem_reserves.load_scenario(None, {"mesh.tolerance": 1e-3}))
    print("| Scenario | Tolerance | Adaptive: nodes, error, s | Uniform: the same | Ratio |")
    print("|---|---|---|---|---|")
    for source in (None, *arguments.plans):
        for tolerance in arguments.tolerances:
            scenario = fem_reserves.load_scenario(source, {"mesh.tolerance": tolerance})
            landscape, cells, times = Landscape(scenario), [], []
            layout = chosen_layout(landscape)[0]
            for method in (adaptively, uniformly):
                work = partial(method, landscape.problem(layout), target_of(scenario))
                seconds, (nodes, error) = timed(work, 1, time.process_time)
                cells.append(f"{nodes:,}, {error:.2g}, {seconds:.1f}")
                times.append(seconds)
            name = source.parent.name if source else "default"
            row = f"| {name} | {tolerance:g} | {' | '.join(cells)} | {times[1] / times[0]:.1f} |"
            print(row, flush=True)
