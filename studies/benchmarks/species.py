"""Your own species: what compiling costs, how the cost grows with their number, and a food chain
beside NGSolve and py-pde. It prints Markdown tables. The last part needs the `peers` extra."""

import argparse
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import chain_peers
import numpy as np
from released import ROOT, command, compiled_files
from timing import timed

import fem_reserves
from fem_reserves.commands.layouts import chosen_layout
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.fem.solve import solve_fem

CHAIN = ROOT / "tests" / "cases" / "food-chain.toml"
OURS = ((0.125, 1e-3), (0.05, 1e-3), (0.02, 1e-3), (0.02, 1e-4))
"""The mesh size and the tolerance."""
NGSOLVE = ((2, 0.25, 0.2), (2, 0.125, 0.05), (1, 0.05, 0.1), (1, 0.02, 0.05))
"""The order, the mesh size and the step."""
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


def chain_of(count: int) -> dict[str, Any]:
    """Each species grows logistically, eats the one before it with a saturating appetite, and has
    a fence. All of them persist."""
    species = {}
    for k in range(count):
        own, food, enemy = f"n{k}", f"n{k - 1}", f"n{k + 1}"
        terms = {"growth": f"r * {own} * (1 - {own} / K)"}
        if k:
            terms["births"] = f"0.3 * {food} * {own} / (1 + {food})"
        if k + 1 < count:
            terms["predation"] = f"-0.4 * {own} * {enemy} / (1 + {own})"
        species[own] = {"initial": 0.2, "diffusivity": 0.01, "terms": terms}
        species[own]["fence"] = {"gamma_out": 5, "gamma_in": 1}
    parameters = {"r": 1.0, "K": {"formula": "1 + 0.5 * x"}, "reserve": {"r": 1.5}}
    keys = {"design.cells": [27, 28, 35, 36], "time.end": 20}
    return keys | {"species": species, "parameters": parameters}


def counting(tiny: bool) -> None:
    columns = "Unknowns", "Run (s)", "Factorisations", "Run over those (ms)", "`steady` (s)"
    heading("The number of species", "Species", *columns)
    for count in (1, 2, 3, 6):
        keys = chain_of(count) | {"mesh.size": 0.12 if tiny else 0.02}
        scenario = fem_reserves.load_scenario(None, keys)
        # The first of each three also compiles.
        run, solution = timed(partial(solve_fem, problem_of(None, keys)), 3)
        steady, result = timed(partial(fem_reserves.steady_state, scenario), 3)
        assert result.summary["state"] == "steady" and all(result.summary["persists"].values())
        unknowns, solves = (solution.statistics[k] for k in ("unknowns", "factorisations"))
        print(
            f"| {count} | {unknowns:,} | {run:.2f} | {solves} | {1000 * run / solves:.1f} "
            f"| {steady:.2f} |",
            flush=True,
        )


def ours(problem: Problem) -> chain_peers.Amounts:
    return {name: column[1:] for name, column in solve_fem(problem).timeseries.items()}


def largest_error(found: chain_peers.Amounts, exact: Any, names: list[str]) -> str:
    return f"{max(abs(np.divide(found[name], exact[name]) - 1).max() for name in names):.3%}"


def race(reserve: bool, tiny: bool) -> None:
    """Errors are the largest among each species' amounts on each side of the fence, at every save.
    The fine run is NGSolve's, so that ours is not its own judge. Meshing and compiling are left
    out, and assembly is counted. NGSolve gets one core or all, whichever is faster."""
    fine = chain_peers.ngsolve(*((2, 0.125, 0.05) if tiny else (3, 0.05, 0.02)), reserve)()
    entries: dict[str, list[Callable[[], chain_peers.Amounts]]] = {}
    for size, tolerance in OURS[: 1 if tiny else None]:
        keys = {"mesh.size": size, "time.tolerance": tolerance}
        problem = problem_of(CHAIN, keys | ({} if reserve else {"design.cells": []}))
        entries[f"fem-reserves, h = {size}, tolerance {tolerance}"] = [partial(ours, problem)]
    for order, size, step in NGSOLVE[: 1 if tiny else None]:
        ways = [chain_peers.ngsolve(order, size, step, reserve, on) for on in (False, True)]
        entries[f"NGSolve, P{order}, h = {size}, Δt = {step}"] = ways
    for cells in () if reserve else PY_PDE[: 1 if tiny else None]:
        entries[f"py-pde, {cells}² cells"] = [chain_peers.py_pde(cells)]
    title = f"The food chain {'with' if reserve else 'without'} its reserve"
    heading(title, "Solver", "Seconds", "Error", *["Against the reference"] * reserve)
    reference = np.genfromtxt(CHAIN.with_suffix(".csv"), delimiter=",", names=True)[:-1]
    for name, ways in entries.items():
        seconds, found = min((timed(way, 3) for way in ways), key=lambda one: one[0])
        errors = [largest_error(found, x, list(fine)) for x in (fine, reference)[: 1 + reserve]]
        print(f"| {name} | {seconds:.3f} | {' | '.join(errors)} |", flush=True)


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
