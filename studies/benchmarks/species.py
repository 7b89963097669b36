"""Your own species: what compiling costs, how the cost grows with their number, and a food chain
beside NGSolve and py-pde. It prints Markdown tables. The last part needs the `peers` extra."""

import argparse
import tempfile
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import chain_peers
import numpy as np
from chains import CHAIN, chain_of
from released import command, compiled_files
from timing import timed

import fem_reserves
from fem_reserves.commands.layouts import chosen_layout
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.fem.solve import solve_fem

OURS = [
    *((1, size, tolerance) for size in (0.06, 0.05) for tolerance in (1e-3, 0.03, 0.1)),
    *((1, size, tolerance) for size in (0.125, 0.02) for tolerance in (1e-3, 0.1)),
    *((2, size, tolerance) for size in (0.25, 0.125) for tolerance in (1e-3, 0.01, 0.1)),
]
"""The degree, the mesh size and the tolerance."""
NGSOLVE = [
    *product((2, 3), (0.5, 0.25), (0.25, 0.2, 0.125, 0.1, 0.0625)),
    *product((1, 2), (0.125, 0.05), (0.2, 0.1, 0.05)),
]
"""The degree, the mesh size and the step."""
ERRORS, REPEATS = (3e-3, 5e-4), 5
PY_PDE = (12, 25, 50)
"""Cells along a side."""


def heading(title: str, *columns: str) -> None:
    print(f"\n{title}\n\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|", flush=True)


def problem_of(source: Path | None, keys: dict[str, Any]) -> Problem:
    """With its mesh already made."""
    landscape = Landscape(fem_reserves.load_scenario(source, keys))
    problem = landscape.problem(chosen_layout(landscape)[0])
    assert problem.mesh
    return problem


def compiling(_: bool) -> None:
    """Whole `simulate` commands that share a cache, which starts empty. They are so short that
    loading, drawing and compiling are all that they do."""
    brief = ["--set=mesh.size=0.12", "--set=time.end=5"]
    runs = {
        "The thesis's model, with nothing compiled": [],
        "The food chain, for the first time": [CHAIN],
        "The food chain again": [CHAIN],
        "With another value of a parameter": [CHAIN, "--set=parameters.a=1.3"],
        "With another number in a formula": [
            CHAIN,
            "--set=species.fox.terms.deaths=-0.07*fox-0.2*fox^2",
        ],
    }
    heading("Compiling", "`simulate`", "Seconds", "Functions compiled")
    seconds = []
    with tempfile.TemporaryDirectory() as name:
        cache = Path(name, "numba")
        for title, words in runs.items():
            before, words = compiled_files(cache), ["simulate", *words, *brief]
            used = command([*words, "--out", Path(name, "out")], NUMBA_CACHE_DIR=str(cache))
            seconds.append(used.seconds)
            count = len(compiled_files(cache) - before)
            print(f"| {title} | {used.seconds:.1f} | {count} |", flush=True)
    print(f"\nSo the new model took {seconds[1] - np.median(seconds[2:]):.1f} s to compile.")


def counting(tiny: bool) -> None:
    heading("The number of species", "Species", "Unknowns", "Run (s)", "Steps", "`steady` (s)")
    for count in (1, 2, 3, 6):
        keys = chain_of(count) | {"mesh.size": 0.12 if tiny else 0.02}
        scenario = fem_reserves.load_scenario(None, keys)
        # The first of each three also compiles.
        run, solution = timed(partial(fem_reserves.simulate, scenario), 3)
        steady, result = timed(partial(fem_reserves.steady_state, scenario), 3)
        assert result.summary["state"] == "steady" and all(result.summary["persists"].values())
        unknowns, steps = (solution.summary[k] for k in ("unknowns", "steps"))
        print(f"| {count} | {unknowns:,} | {run:.2f} | {steps} | {steady:.2f} |", flush=True)


def ours(keys: dict[str, Any]) -> Callable[[], chain_peers.Amounts]:
    """Each call has a problem of its own, so that nothing but the mesh is made beforehand."""
    problems = [problem_of(CHAIN, keys) for _ in range(REPEATS)]
    return lambda: {name: x[1:] for name, x in solve_fem(problems.pop()).timeseries.items()}


def race(reserve: bool, tiny: bool) -> None:
    """Each package's fastest setting within each of the `ERRORS`, which are the largest among each
    species' amounts on each side of the fence, at every save. The fine run is NGSolve's, so that
    ours is not its own judge. Meshing and compiling are left out, and assembly is counted. NGSolve
    gets one core or all."""
    fine = chain_peers.ngsolve(*((2, 0.125, 0.05) if tiny else (4, 0.125, 0.01)), reserve)()
    design, most = {} if reserve else {"design.cells": []}, 1 if tiny else None
    entries: dict[tuple[str, str], Callable[[], Callable[[], chain_peers.Amounts]]] = {}
    for degree, size, tolerance in OURS[:most]:
        keys = {"mesh.degree": degree, "mesh.size": size, "time.tolerance": tolerance} | design
        entries["fem-reserves", f"P{degree}, h = {size}, tolerance {tolerance}"] = partial(
            ours, keys
        )
    for (degree, size, step), threads in product(NGSOLVE[:most], (False, True)):
        setting = f"P{degree}, h = {size}, Δt = {step}{', all cores' if threads else ''}"
        entries["NGSolve", setting] = partial(
            chain_peers.ngsolve, degree, size, step, reserve, threads
        )
    for cells in () if reserve else PY_PDE[:most]:
        entries["py-pde", f"{cells}² cells"] = partial(chain_peers.py_pde, cells)
    rows = []
    for (package, setting), prepare in entries.items():
        seconds, found = timed(prepare(), REPEATS)
        error = max(abs(np.divide(found[name], fine[name]) - 1).max() for name in fine)
        rows.append((seconds, error, package, setting))
    title = f"The food chain {'with' if reserve else 'without'} its reserve"
    heading(title, "Within", "Package", "Its fastest setting", "Seconds", "Error")
    for allowed, package in product(ERRORS, dict.fromkeys(row[2] for row in rows)):
        if within := [row for row in rows if row[1] <= allowed and row[2] == package]:
            seconds, error, _, setting = min(within)
            print(
                f"| {allowed:.2%} | {package} | {setting} | {seconds:.3f} | {error:.3%} |",
                flush=True,
            )


def racing(tiny: bool) -> None:
    race(True, tiny)
    race(False, tiny)


if __name__ == "__main__":
    parts = {"compile": compiling, "count": counting, "peers": racing}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts), help="these parts")
    parser.add_argument("--tiny", action="store_true", help="coarse meshes, to try the script")
    options = parser.parse_args()
    for part in options.only:
        parts[part](options.tiny)
