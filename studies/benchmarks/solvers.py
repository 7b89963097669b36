"""Time against error for the two-species model: this package, plain scikit-fem, the grid method,
NGSolve and py-pde. The error is the largest relative one among the last totals, against a run on
half the mesh size at a tenth of the tolerance. Meshing and compilation are left out."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import peers
import plain
from timing import posed, timed

from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.methods import SOLVERS

TOTALS = ("prey_reserve", "prey_outside", "predator_outside")
Entries = dict[str, tuple[Callable[[], dict[str, float]], int]]


def ours(problem: Problem, method: str = "fem") -> dict[str, float]:
    solution = SOLVERS[method](problem)
    return {total: solution.final(total) for total in TOTALS}


def race(title: str, keys: dict[str, Any], others: Callable[[Problem], Entries]) -> None:
    exact = ours(posed(keys | {"mesh.size": 0.01, "time.tolerance": 1e-4}))
    ours(posed(keys | {"time.end": 0.01}), "grid")
    entries: Entries = {}
    for size in (0.02, 0.04):
        problem = posed(keys | {"mesh.size": size})
        entries[f"fem-reserves, h = {size}"] = partial(ours, problem), 3
    for cells, step in ((100, 0.001), (50, 0.0002)):
        grid = posed(keys | {"grid.cells": cells, "grid.step": step})
        entries[f"grid method, {cells}², Δt = {step}"] = partial(ours, grid, "grid"), 1
    print(f"\n{title}\n\n| Solver | Seconds | Ratio | Error |\n|---|---|---|---|")
    first = None
    for name, (work, repeats) in (entries | others(posed(keys))).items():
        seconds, found = timed(work, repeats)
        first = first or seconds
        error = max(abs(found[k] / exact[k] - 1) for k in found if exact[k])
        print(f"| {name} | {seconds:.2f} | {seconds / first:.1f} | {error:.2%} |", flush=True)


def with_fences(problem: Problem) -> Entries:
    entries: Entries = {"scikit-fem and SuperLU, h = 0.02": (partial(plain.run, problem), 1)}
    if find_spec("ngsolve"):
        entries["NGSolve and UMFPACK, h = 0.02"] = partial(plain.run, problem, peers.NGSolve), 1
    return entries


def without_fences(problem: Problem) -> Entries:
    landscapes = ((100, 0.001), (50, 0.0002)) if find_spec("pde") else ()
    return {
        f"py-pde, {n}², Δt = {step}": (peers.py_pde(problem, n, step), 1) for n, step in landscapes
    }


if __name__ == "__main__":
    race("The default run: the optimum for α = 0.5, to t = 300", {}, with_fences)
    race("No reserve, to t = 30", {"design.cells": [], "time.end": 30}, without_fences)
