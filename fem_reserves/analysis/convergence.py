"""Refining the mesh and the time step apart, and what the differences say."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fem_reserves.arrays import Array, Table, table_from_rows
from fem_reserves.checkpoints import Checkpoints
from fem_reserves.errors import ComputationError
from fem_reserves.geometry.meshing import estimate_nodes
from fem_reserves.parallel import each
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.fem.solve import solve_fem
from fem_reserves.solvers.fem.steppers import DEFAULT_STEP
from fem_reserves.solvers.solution import TOTALS

QUANTITIES = (*TOTALS, "recovered_area", "prey_outside_max")
ASYMPTOTIC, UNCHANGED, NOT_ASYMPTOTIC = "asymptotic", "unchanged", "not in the asymptotic range"


class Estimate(NamedTuple):
    """`error_bar` is that of the finest value. There is an order only in the asymptotic range."""

    order: float
    richardson: float
    error_bar: float
    verdict: str


def extrapolate(values: Array, formal: float, noise: float = 0.0) -> Estimate:
    """From values at three or more sizes, each half the last.

    The range is asymptotic if the changes keep their sign and shrink at an order within 0.5 of
    both the formal one and that of the level before. A lower order, down to 0.5, as at re-entrant
    corners, counts only if the level before gives it to within 0.25. The bar is Roache's: the
    extrapolated change times 1.25 in the range, and the last changes times 3 outside it.
    """
    changes = np.diff(values)[-3:]
    if abs(changes[-2:]).max() <= noise + 1e-12 * abs(values[-1]):
        return Estimate(np.nan, values[-1], float(abs(changes[-2:]).max()), UNCHANGED)
    with np.errstate(all="ignore"):
        orders = np.log2(changes[:-1] / changes[1:])
    order = float(orders[-1])
    drift = abs(orders[0] - order)
    reduced = len(orders) > 1 and 0.5 <= order <= formal and drift <= 0.25
    if not (reduced or (abs(order - formal) <= 0.5 and drift <= 0.5)):
        bar = 3 * max(abs(changes[-1]), abs(changes[-2]) / 2**formal)
        return Estimate(np.nan, np.nan, float(bar), NOT_ASYMPTOTIC)
    bar = 1.25 * abs(changes[-1]) / (2 ** min(order, formal) - 1)
    return Estimate(order, values[-1] + changes[-1] / (2**order - 1), float(bar), ASYMPTOTIC)


def with_steps(problem: Problem, steps: Array, parts: int) -> Problem:
    """The problem with each of these steps cut into equal parts, and a tight Newton tolerance."""
    if problem.time.stepper == "semi-implicit":
        return problem.retimed(step=(problem.time.step or DEFAULT_STEP) / parts)
    count = len(steps) - 1
    schedule = np.interp(np.arange(count * parts + 1) / parts, np.arange(count + 1), steps)
    return replace(problem.retimed(tolerance=problem.time.tolerance / 100), schedule=schedule)


def refine(problem: Problem, levels: int, store: Checkpoints) -> tuple[Table, Table]:
    """The estimates for each quantity at the last time, and the runs behind them.

    The meshes are nested, and the finest has half the scenario's size, or comes from refining
    mesh.file. All take the scenario's own steps, so that the time error cancels between them.
    """
    coarsening = 1 if problem.resolution.given else 2 ** (levels - 2)
    meshes = [replace(problem.resolution.scaled(coarsening), refinements=k) for k in range(levels)]
    estimate_nodes(problem.layout, meshes[-1])
    own = _run(problem, store, "own")
    jobs = [
        ("mesh", k, replace(with_steps(problem, own["steps"], 1), resolution=resolution))
        for k, resolution in enumerate(meshes)
    ] + [("time", k, with_steps(problem, own["steps"], 2**k)) for k in range(levels)]
    jobs.sort(key=lambda job: -job[1])

    def run(job: tuple[str, int, Problem]) -> dict[str, Any]:
        kind, level, posed = job
        found = _run(posed, store, f"{kind}-{level}")
        steps = int(found["count"])
        size = posed.resolution.size / 2**level if kind == "mesh" else posed.time.end / steps
        row = {"refinement": kind, "level": level, "size": size, "unknowns": int(found["unknowns"])}
        return row | {"steps": steps} | dict(zip(QUANTITIES, found["values"], strict=True))

    rows = each(run, jobs, "Refining", 2)
    runs = table_from_rows(sorted(rows, key=lambda row: (row["refinement"], row["level"])))
    return _estimates(problem, own["values"], runs), runs


def _run(problem: Problem, store: Checkpoints, name: str) -> dict[str, Any]:
    if (saved := store.load(name)) is not None:
        return saved
    solution = solve_fem(problem, store.within(name))
    if solution.failure:
        raise ComputationError(f"{solution.failure} To measure convergence, end before that.")
    found = {
        "values": np.array([solution.final(quantity) for quantity in QUANTITIES]),
        "steps": np.zeros(0) if solution.steps is None else solution.steps,
        "count": solution.statistics["steps"],
        "unknowns": solution.statistics["unknowns"],
    }
    store.save(name, found)
    return found


def _estimates(problem: Problem, own: Array, runs: Table) -> Table:
    formal = {"mesh": 2 * problem.degree, "time": 2 if problem.time.stepper == "adaptive" else 1}
    rows = []
    for kind in formal:
        for quantity, value in zip(QUANTITIES, own, strict=True):
            if quantity.startswith("predator") and len(problem.species) == 1:
                continue
            values = runs[quantity][runs["refinement"] == kind]
            estimate = extrapolate(values, formal[kind], 1e-12 * own[:4].max())
            best = values[-1] if np.isnan(estimate.richardson) else estimate.richardson
            # The mesh's error is taken with the steps and the tolerance that its levels had.
            start = runs[quantity][runs["refinement"] == "time"][0] if kind == "mesh" else value
            rows.append(
                {"refinement": kind, "quantity": quantity, "value": value}
                | {"value_error": abs(start - best) + estimate.error_bar, "finest": values[-1]}
                | estimate._asdict()
            )
    return table_from_rows(rows)
