"""The `compare` command."""

import numpy as np

from fem_reserves.analysis.comparison import CONVERGED, Comparison
from fem_reserves.analysis.convergence import ROUNDING
from fem_reserves.analysis.steady_comparison import steady_differences
from fem_reserves.commands.cautions import warn_of_late_reserves
from fem_reserves.commands.layouts import chosen_layout
from fem_reserves.commands.running import Out, execute, placement
from fem_reserves.commands.wording import history_of, setup_of
from fem_reserves.model.outcomes import AREA, Names
from fem_reserves.output.phrases import percent, rounded
from fem_reserves.output.results import ComparisonResult
from fem_reserves.output.summaries import ComparisonSummary
from fem_reserves.runtime.arrays import Table, rows_of, select
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import ComputationError, InputError
from fem_reserves.runtime.feedback import Severity, note
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.loading import Source
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.adaptivity.transient import suited
from fem_reserves.solvers.fem.solve import frame_times
from fem_reserves.solvers.longrun.solve import brief_long_run
from fem_reserves.solvers.scales import warn_of_scales

_LEAST_GAP = 1e-6
"""The least difference between steady states that is more than the solvers' tolerances."""


def compare(scenario: Source = None, *, out: Out = None, force: bool = False) -> ComparisonResult:
    """Solve one design by finite elements, by the grid at the scenario's step and at one that
    does not chatter, and by the well-mixed ODE. Solve its steady state by the first two."""
    return execute(
        "compare", scenario, {}, out, force, lambda s, work: compare_methods(s, work.store)
    )


def compare_methods(landscape: Landscape, store: Checkpoints) -> ComparisonResult:
    layout, cells = chosen_layout(landscape)
    problem = landscape.problem(layout)
    frame_times(problem)
    warn_of_scales(problem)
    warn_of_late_reserves(problem)
    problem = suited(problem)
    found = Comparison(problem, store)
    table, steps = found.differences(), {"grid": problem.grid.step, CONVERGED: found.step}
    focal = problem.names.focal
    methods = {name: _overview(table, name, problem.names) for name in found.runs if name != "fem"}
    names = {name: f"The grid at step {step:g}" for name, step in steps.items()} | {
        "ode": "The well-mixed ODE"
    }
    findings = [f"Three methods up to t = {problem.time.end:g}, {setup_of(problem, cells)}."]
    findings += history_of(problem)
    findings += [
        f"{names[name]} stays within {percent(row['totals'])} of the finite elements' totals, and "
        f"its last {focal} field differs by {percent(row[f'{focal}_l2'])} in L2."
        for name, row in methods.items()
    ]
    sources = _sources(found)
    findings += (
        _chatter(sources, focal) if problem.chases else ["There is no taxis, so nothing chatters."]
    )
    if problem.chases:
        findings.append(
            "Even the shorter step leaves some chatter in the grid's fields, which finer cells do "
            "not remove. Its steady state has none."
        )
    steady = _steady(problem)
    findings += _steady_findings(steady, problem.names)
    summary: ComparisonSummary = {
        "findings": findings,
        "cells": cells,
        "methods": methods,
        "steps": steps,
        "cell_size": found.size,
        **placement(landscape),
    }
    tables = {
        "comparison": table,
        "chatter": sources,
        "fence": found.along_fence(),
        "profile": found.profile(),
        "steady": steady,
    }
    arrays = {name: values[-1] for name, values in found.values.items()}
    arrays |= {"centres": found.centres, "fence": found.runs["fem"].fields.fence}
    return ComparisonResult(landscape.scenario, summary, tables, arrays)


def _steady(problem: Problem) -> Table:
    """The steady states' differences on the scenario's grid, and on one half as fine."""
    cells = problem.grid.cells
    try:
        found = brief_long_run(problem)
        if found.settled.kind != "steady" or found.settled.neutral:
            raise ComputationError("The long run is not known to be a stable steady state.")
        if not found.persists[0]:
            raise ComputationError(f"The {problem.names.focal} dies out.")
        return steady_differences(found, [cells] if cells < 8 else [cells // 2, cells])
    except (ComputationError, InputError) as error:
        note(
            f"The steady states are not compared. {error}",
            Severity.RECORD,
            code="steady-not-compared",
        )
        return {}


def _steady_findings(table: Table, names: Names) -> list[str]:
    if not table:
        return []
    fem, *grids = rows_of(table)
    faint = ROUNDING * max(fem[name] for name in names.sides)
    totals = [name for name in names.sides if fem[name] > faint]

    def stated(gap: float) -> str:
        return percent(gap) if gap >= _LEAST_GAP else f"under {_LEAST_GAP:.4%}"

    gaps = [
        f"{stated(max(abs(row[name] / fem[name] - 1) for name in totals))} in the totals and "
        f"{stated(row[f'{names.focal}_l2'])} in the {names.focal} field with cells of "
        f"{rounded(row['size'], 3)}"
        for row in grids
    ]
    return [f"The grid's steady state differs from the finite elements' by {', and '.join(gaps)}."]


def _overview(table: Table, method: str, names: Names) -> dict[str, float]:
    """Totals under a thousandth of their species' peak are left out of the largest difference."""
    rows, reference = (select(table, table["method"] == name) for name in (method, "fem"))
    worst = 0.0
    for total in names.sides:
        species = total.rpartition("_")[0]
        peak = (reference[f"{species}_reserve"] + reference[f"{species}_outside"]).max()
        worst = abs(rows[f"{total}_difference"][reference[total] > 1e-3 * peak]).max(initial=worst)
    of_field = (f"{names.focal}_l2", f"{names.focal}_max")
    return {"totals": worst} | {name: rows[name][-1] for name in of_field}


def _sources(found: Comparison) -> Table:
    """The grid's last difference from the finite elements: what its step causes, and the rest."""
    names = found.problem.names
    measures = [names.outside, names.peak]
    if found.problem.threshold is not None:
        measures.append(AREA)
    fem, grid, converged = (
        np.array([found.runs[name].final(measure) for measure in measures])
        for name in ("fem", "grid", CONVERGED)
    )
    from_step, remaining = grid - converged, converged - fem
    chatters = found.problem.chases & (abs(from_step) > np.maximum(abs(remaining), 1e-3 * abs(fem)))
    return {
        "quantity": np.array(measures),
        "fem": fem,
        "grid": grid,
        "grid_converged": converged,
        "from_step": from_step,
        "remaining": remaining,
        "mostly_chatter": chatters,
    }


def _chatter(sources: Table, focal: str) -> list[str]:
    rows = select(sources, sources["mostly_chatter"])
    columns = (rows[key] for key in ("quantity", "grid", "grid_converged", "fem"))
    return [
        f"The grid's last {name}, {rounded(grid)} against {rounded(fem)} by finite elements, "
        f"differs mostly through chatter: at the converged step it is {rounded(converged)}."
        for name, grid, converged, fem in zip(*columns, strict=True)
    ] or [f"Chatter explains little of the grid's last differences in the {focal}."]
