"""The `compare` command."""

from typing import Any

import numpy as np

from fem_reserves.analysis.comparison import CONVERGED, Comparison
from fem_reserves.arrays import Table, select
from fem_reserves.checkpoints import Checkpoints
from fem_reserves.commands.running import Out, execute, placement
from fem_reserves.commands.wording import percent, setup_of
from fem_reserves.design.ranking import chosen_layout
from fem_reserves.output.results import ComparisonResult
from fem_reserves.scenario.loading import Source
from fem_reserves.scenario.scales import warn_if_coarse
from fem_reserves.scenario.setting import Setting
from fem_reserves.solvers.solution import TOTALS

_MEASURES = ("prey_outside", "prey_outside_max", "recovered_area")


def compare(scenario: Source = None, *, out: Out = None, force: bool = False) -> ComparisonResult:
    """Solve one design by finite elements, by the grid at the scenario's step and at one that
    does not chatter, and by the well-mixed ODE."""
    return execute("compare", scenario, {}, out, force, lambda s, work: comparing(s, work.store))


def comparing(setting: Setting, store: Checkpoints) -> ComparisonResult:
    layout, cells = chosen_layout(setting)
    problem = setting.problem(layout)
    warn_if_coarse(problem)
    found = Comparison(problem, store)
    table, steps = found.differences(), {"grid": problem.grid.step, CONVERGED: found.step}
    methods = {name: _overview(table, name) for name in found.runs if name != "fem"}
    names = {name: f"The grid at step {step:g}" for name, step in steps.items()} | {
        "ode": "The well-mixed ODE"
    }
    findings = [f"Three methods up to t = {problem.time.end:g}, {setup_of(problem, cells)}."]
    findings += [
        f"{names[name]} stays within {percent(row['totals'])} of the finite elements' totals, and "
        f"its last prey field differs by {percent(row['prey_l2'])} in L2."
        for name, row in methods.items()
    ]
    sources = _sources(found)
    findings += _chatter(sources) if problem.chases else ["There is no taxis, so nothing chatters."]
    summary: dict[str, Any] = {
        "findings": findings,
        "cells": cells,
        "methods": methods,
        "steps": steps,
    }
    summary |= {"cell_size": found.size, **placement(setting)}
    tables = {
        "comparison": table,
        "chatter": sources,
        "fence": found.along_fence(),
        "profile": found.profile(),
    }
    arrays = {name: values[-1] for name, values in found.values.items()}
    arrays |= {"centres": found.centres, "fence": found.runs["fem"].fields.fence}
    return ComparisonResult(setting.scenario, summary, tables, arrays)


def _overview(table: Table, method: str) -> dict[str, Any]:
    """Totals under a thousandth of their species' peak are left out of the largest difference."""
    rows, reference = (select(table, table["method"] == name) for name in (method, "fem"))
    worst = 0.0
    for total in TOTALS:
        species = total.partition("_")[0]
        peak = (reference[f"{species}_reserve"] + reference[f"{species}_outside"]).max()
        worst = abs(rows[f"{total}_difference"][reference[total] > 1e-3 * peak]).max(initial=worst)
    return {"totals": worst, "prey_l2": rows["prey_l2"][-1], "prey_max": rows["prey_max"][-1]}


def _sources(found: Comparison) -> Table:
    """The grid's last difference from the finite elements: what its step causes, and the rest."""
    fem, grid, converged = (
        np.array([found.runs[name].final(measure) for measure in _MEASURES])
        for name in ("fem", "grid", CONVERGED)
    )
    from_step, remaining = grid - converged, converged - fem
    chatters = found.problem.chases & (abs(from_step) > np.maximum(abs(remaining), 1e-3 * abs(fem)))
    return {
        "quantity": np.array(_MEASURES),
        "fem": fem,
        "grid": grid,
        "grid_converged": converged,
        "from_step": from_step,
        "remaining": remaining,
        "mostly_chatter": chatters,
    }


def _chatter(sources: Table) -> list[str]:
    rows = select(sources, sources["mostly_chatter"])
    columns = (rows[key] for key in ("quantity", "grid", "grid_converged", "fem"))
    return [
        f"The grid's last {name}, {grid:.4g} against {fem:.4g} by finite elements, differs mostly "
        f"through chatter: at the converged step it is {converged:.4g}."
        for name, grid, converged, fem in zip(*columns, strict=True)
    ] or ["Chatter explains little of the grid's last differences; its cells and the mesh do."]
