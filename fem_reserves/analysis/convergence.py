"""Refining the mesh and the time step apart, and what the differences say."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_reserves.analysis.comparison import meaningful
from fem_reserves.geometry.meshing import estimate_nodes, widest_corner
from fem_reserves.model.outcomes import AREA, Names
from fem_reserves.runtime.arrays import Array, Table, table_from_rows
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import ComputationError
from fem_reserves.runtime.executor import Executor
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.fem.semi_implicit import DEFAULT_STEP
from fem_reserves.solvers.fem.solve import solve_fem
from fem_reserves.solvers.longrun import refinement
from fem_reserves.solvers.longrun.solve import LongRun
from fem_reserves.solvers.richardson import corner_order, extrapolate, formal_order, is_pointwise

ROUNDING = 1e-9
"""A total below this part of the largest is left out: only its rounding would be analysed."""


class _Run(NamedTuple):
    """`values` are those of `_quantities`, and `steps` and `switches` those of `Solution`."""

    values: Array
    steps: Array
    switches: tuple[float, ...]
    step_count: int
    unknowns: int


def _quantities(names: Names) -> tuple[str, ...]:
    return (*names.measures, names.peak)


def _is_known(quantity: str, problem: Problem) -> bool:
    """False for an absent species, and for the recovered area without a threshold."""
    if quantity == AREA:
        return problem.threshold is not None
    return quantity.rpartition("_")[0] not in problem.names.absent


def with_steps(problem: Problem, steps: Array, switches: tuple[float, ...], parts: int) -> Problem:
    """The problem with each of these steps cut into equal parts, and a tight Newton tolerance."""
    if problem.time.stepper == "semi-implicit":
        return problem.retimed(step=(problem.time.step or DEFAULT_STEP) / parts)
    count = len(steps) - 1
    schedule = np.interp(np.arange(count * parts + 1) / parts, np.arange(count + 1), steps)
    return replace(
        problem.retimed(tolerance=problem.time.tolerance / 100),
        schedule=schedule,
        switches=switches,
    )


def refine(
    problem: Problem, levels: int, store: Checkpoints, coarse: bool = False
) -> tuple[Table, Table]:
    """The estimates for each quantity at the last time, and the runs behind them.

    The meshes are nested, and the finest has half the scenario's size, or comes from refining
    mesh.file. All take the scenario's own steps, so that the time error cancels between them.
    If `coarse`, the finest has the scenario's size, and none is graded.
    """
    coarsening = 1 if problem.resolution.given else 2 ** (levels - 2 + coarse)
    coarsest = replace(problem.resolution.scaled(coarsening), graded=not coarse)
    meshes = [replace(coarsest, refinements=k) for k in range(levels)]
    estimate_nodes(problem.layout, meshes[-1])
    own = _run(problem, store, "own")
    jobs = [
        ("mesh", k, replace(with_steps(problem, own.steps, own.switches, 1), resolution=resolution))
        for k, resolution in enumerate(meshes)
    ] + [("time", k, with_steps(problem, own.steps, own.switches, 2**k)) for k in range(levels)]
    jobs.sort(key=lambda job: -job[1])

    def run(job: tuple[str, int, Problem]) -> dict[str, str | float]:
        kind, level, posed = job
        found = _run(posed, store, f"{'coarse-' if coarse else ''}{kind}-{level}")
        steps = found.step_count
        size = posed.resolution.size / 2**level if kind == "mesh" else posed.time.duration / steps
        row: dict[str, str | float] = {"refinement": kind, "level": level, "size": size}
        return (
            row
            | {"unknowns": found.unknowns, "steps": steps}
            | dict(zip(_quantities(problem.names), found.values, strict=True))
        )

    rows = Executor(2).map(run, jobs, "Refining")
    runs = table_from_rows(sorted(rows, key=lambda row: (row["refinement"], row["level"])))
    return _estimates(problem, own, runs), meaningful(runs, problem.threshold)


def _run(problem: Problem, store: Checkpoints, name: str) -> _Run:
    if (saved := store.load(name)) is None:
        solution = solve_fem(problem, store.within(name))
        if solution.failure:
            raise ComputationError(f"{solution.failure} To measure convergence, end before that.")
        saved = {
            "values": np.array([solution.final(key) for key in _quantities(problem.names)]),
            "steps": np.zeros(0) if solution.steps is None else solution.steps,
            "switches": np.array(solution.switches),
            "count": np.array(solution.statistics["steps"]),
            "unknowns": np.array(solution.statistics["unknowns"]),
        }
        store.save(name, saved)
    return _Run(
        saved["values"],
        saved["steps"],
        tuple(saved["switches"].tolist()),
        int(saved["count"]),
        int(saved["unknowns"]),
    )


def _estimates(problem: Problem, run: _Run, runs: Table) -> Table:
    own, in_time = run.values, 4 if run.switches == (0,) else 2  # IMEX throughout, or else BDF2
    in_time = in_time if problem.time.stepper == "adaptive" else 1
    rows, angle = [], widest_corner(problem.layout)
    for kind in ("mesh", "time"):
        for quantity, value in zip(_quantities(problem.names), own, strict=True):
            if not _is_known(quantity, problem):
                continue
            values = runs[quantity][runs["refinement"] == kind]
            noise = ROUNDING * abs(value) + 1e-12 * own[: len(problem.names.sides)].max()
            least = corner_order(quantity, angle) if kind == "mesh" else None
            formal = formal_order(quantity, problem.degree) if kind == "mesh" else in_time
            estimate = extrapolate(values, formal, noise, least)
            # The mesh's error is taken with the steps and the tolerance that its levels had.
            start = runs[quantity][runs["refinement"] == "time"][0] if kind == "mesh" else value
            rows.append(
                {"refinement": kind, "quantity": quantity, "value": value}
                | {
                    "value_error": abs(start - estimate.best(values)) + estimate.error_bar,
                    "finest": values[-1],
                }
                | estimate._asdict()
            )
    return table_from_rows(rows)


def refine_steady(found: LongRun, count: int, store: Checkpoints) -> tuple[Table, Table]:
    """The same two tables for the long run, which has only the mesh to refine."""
    levels, problem = refinement.nested_levels(found, count, store), found.posed.problem
    quantities = refinement.quantities(problem.names)
    runs = table_from_rows(
        [
            {"refinement": "mesh", "level": k, "size": level.size, "unknowns": level.unknowns}
            | dict(zip(quantities, level.values, strict=True))
            for k, level in enumerate(levels)
        ]
    )
    rows = [
        {"refinement": "mesh", "quantity": name, "value": value, "value_error": error}
        | {"finest": runs[name][-1]}
        | estimate._asdict()
        for name, (value, error, estimate) in refinement.estimates_from(found, levels).items()
        if np.isfinite(value) and _is_known(name, problem)
    ]
    return table_from_rows(rows), meaningful(runs, problem.threshold)


def above_rounding(estimates: Table) -> Array:
    """Which rows are worth analysing."""
    totals = ~np.array([is_pointwise(name) for name in estimates["quantity"]])
    sizes = np.maximum(abs(estimates["value"]), abs(estimates["finest"]))
    return ~totals | (sizes > ROUNDING * sizes[totals].max())
