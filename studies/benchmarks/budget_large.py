"""Spending a budget at real scale: against simpler ways to choose, and its time and memory.

It takes generated maps of 1,000 to 49,000 units. `--data FOLDER` adds the public plans in its
sub-folders. Times are those of the whole `design` command, with its code already compiled.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from landscapes import parcels, public
from released import command
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import coo_array, eye_array, hstack
from timing import timed

import fem_reserves
from fem_reserves.design.goals import Goal
from fem_reserves.design.planner import Planner
from fem_reserves.design.space import DesignSpace
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.executor import Executor
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.loading import to_toml

PENALTIES = (0.0, 0.03, 0.1, 0.3, 0.6, 1.2)
"""For a side of boundary, as parts of a median unit's capacity."""


def in_order(planner: Planner, order: np.ndarray) -> np.ndarray:
    market = planner.proposer.market
    picked, left = np.zeros(len(order), dtype=bool), market.budget
    for unit in order:
        picked[unit] = market.cost[unit] <= left
        left -= market.cost[unit] * picked[unit]
    return picked


def programmed(planner: Planner, penalty: float, seconds: float) -> np.ndarray:
    """The most capacity within the budget, less a penalty on the boundary. As in prioritizr, each
    shared edge has a variable that is at most that of either unit."""
    proposer = planner.proposer
    capacity = planner.solver.unit_capacities[proposer.free]
    edges, count = proposer.contact.tocoo(), len(proposer.free)
    once, price = edges.row < edges.col, penalty * np.median(capacity)
    lines, shape = np.arange(once.sum()), (once.sum(), count)
    ends = [coo_array((-np.ones(len(lines)), (lines, end[once])), shape) for end in edges.coords]
    cost, budget = np.append(proposer.market.cost, 0 * lines), proposer.market.budget
    found = milp(
        -np.append(capacity - price * proposer.rim, 2 * price * edges.data[once]),
        integrality=np.arange(len(cost)) < count,
        bounds=Bounds(0, 1),
        constraints=[
            LinearConstraint(cost, ub=budget),
            *(LinearConstraint(hstack([end, eye_array(len(lines))]), ub=0) for end in ends),
        ],
        options={"time_limit": seconds, "mip_rel_gap": 1e-3},
    )
    print(f"  penalty {penalty}: gap {found.mip_gap:.2%}", flush=True)
    return found.x[:count] > 0.5


def others(scenario: fem_reserves.Scenario, seconds: float) -> dict[str, tuple[float, float]]:
    """The best of each kind on the search's mesh, valued like ours on a mesh of its own."""
    landscape, executor, random = Landscape(scenario), Executor(), np.random.default_rng(0)
    planner = Planner(
        landscape, DesignSpace.of(landscape), Goal.of(scenario), executor, Checkpoints()
    )
    cost = planner.proposer.market.cost
    kinds = {
        "cheapest first": [in_order(planner, np.argsort(cost, kind="stable"))],
        "best of 100 random": [
            in_order(planner, random.permutation(len(cost))) for _ in range(100)
        ],
        "integer program": executor.all(lambda p, k: programmed(p, k, seconds), planner, PENALTIES),
    }
    best = []
    for designs in kinds.values():
        merits = executor.all(
            lambda p, x: p.solver.solve(p.proposer.whole(x)).merit, planner, designs
        )
        best.append(planner.cells_of(designs[int(np.argmax(merits))]))
    found = planner.confirmation.all(best, "")
    return {kind: one.outcomes[planner.goal.name] for kind, one in zip(kinds, found, strict=True)}


def report(name: str, plan: Path, scratch: Path, seconds: float | None) -> None:
    used = command(["design", plan, "--out", scratch / name])
    result = fem_reserves.load_result(scratch / name)
    best, base = result.summary["best"], result.summary["baseline"]["value"]
    print(
        f"{name}: {len(result.tables['units']['unit']):,} units, {len(best['added'])} added. "
        f"{used.seconds:.0f} s, {used.processor_seconds:.0f} s of processor, "
        f"{used.megabytes:.0f} MB."
        f"\n  {best['value']:.1f} ± {best['value_error']:.1f} against {base:.1f}."
        f"\n  {result.summary['marginal_value']}",
        flush=True,
    )
    if seconds is None:
        return
    chosen = fem_reserves.load_scenario(plan, {"design.cells": best["cells"]})
    _, steady = timed(lambda: fem_reserves.steady_state(chosen))
    print(f"  steady gives {steady.summary['final']['prey_total']:.1f}")
    rivals = result.tables.get("rivals", dict.fromkeys(("name", "value", "value_error"), ()))
    known = zip(
        rivals["name"], zip(rivals["value"], rivals["value_error"], strict=True), strict=True
    )
    for kind, (value, error) in (others(result.scenario, seconds) | dict(known)).items():
        margin = (best["value"] - base) / (value - base) - 1
        print(f"  {kind}: {value:.1f} ± {error:.1f}; our gain is {margin:+.1%}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--only", nargs="*", help="these maps, or these numbers of units")
    parser.add_argument("--seconds", type=float, default=60, help="for each integer program, or 0")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, plans = Path(name), public(options.data)
        for count in map(
            int, filter(str.isdigit, options.only or ("1000", "5000", "20000", "49000"))
        ):
            spend = {"design.add": "budget", "design.budget": count / 40}
            scenario = fem_reserves.load_scenario(parcels(folder, count, 10_000), spend)
            plans[str(count)] = folder / f"{count}.toml"
            plans[str(count)].write_text(to_toml(scenario))
        tiny = ["--set=design.add=budget", "--set=design.budget=6", "--set=mesh.size=0.06"]
        command(["design", *tiny, "--out", folder / "compiled"])
        for key, plan in plans.items():
            spends = fem_reserves.load_scenario(plan).design.spends
            if spends and key in (options.only or plans):
                report(key, plan, folder, None if key.isdigit() else options.seconds or None)
