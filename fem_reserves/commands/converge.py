"""The `converge` command."""

import numpy as np

from fem_reserves.analysis.convergence import above_rounding, refine, refine_steady
from fem_reserves.commands.cautions import warn_of_late_reserves
from fem_reserves.commands.layouts import chosen_layout
from fem_reserves.commands.mesh_errors import beside_uniform, finding
from fem_reserves.commands.running import Out, SavedWork, execute
from fem_reserves.commands.wording import setup_of
from fem_reserves.design.accuracy import target_of
from fem_reserves.geometry.meshing import widest_corner
from fem_reserves.output.phrases import joined, percent, rounded, with_error
from fem_reserves.output.results import ConvergenceResult
from fem_reserves.output.summaries import ConvergenceSummary, Options
from fem_reserves.runtime.arrays import Table, rows_of, select
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import ComputationError, InputError
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.loading import Source
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.adaptivity.estimate import Target
from fem_reserves.solvers.adaptivity.loop import Adapted
from fem_reserves.solvers.adaptivity.steady import accuracy_of_state, adapted_long_run
from fem_reserves.solvers.adaptivity.transient import accuracy_of_end, adapted_run
from fem_reserves.solvers.longrun.solve import long_run
from fem_reserves.solvers.richardson import ASYMPTOTIC, NOT_ASYMPTOTIC, corner_order, is_pointwise
from fem_reserves.solvers.scales import is_coarse, warn_of_scales

_TINY = 1e-4
"""A total whose bar is under this part of it is so accurate only because errors cancel."""


def converge(
    scenario: Source = None,
    *,
    levels: int = 4,
    manufactured: bool = False,
    steady: bool = False,
    out: Out = None,
    force: bool = False,
) -> ConvergenceResult:
    """Refine the mesh and the time step separately, each over `levels` halvings, and estimate the
    error of each last quantity. With `steady`, do so for the long run, which has no time error.
    With `manufactured`, measure the solvers' own orders against an exact solution instead; the
    scenario then plays no part."""
    if not 3 <= levels <= 8:
        raise InputError(f"--levels must be from 3 to 8, not {levels}.")
    if steady and manufactured:
        raise InputError("--steady and --manufactured are two different studies. Choose one.")

    def compute(landscape: Landscape, work: SavedWork) -> ConvergenceResult:
        if manufactured:
            return _orders(landscape, levels)
        result = (steady_errors if steady else transient_errors)(landscape, levels, work.store)
        _check(result, landscape, steady)
        return result

    options: Options = {"levels": levels, "manufactured": manufactured, "steady": steady}
    return execute("converge", scenario, options, out, force, compute)


def transient_errors(
    landscape: Landscape, levels: int, store: Checkpoints, coarse: bool = False
) -> ConvergenceResult:
    problem, cells = _posed(landscape)
    warn_of_late_reserves(problem)
    when = f"at t = {problem.time.end:g}"
    result = _result(landscape, problem, cells, when, *refine(problem, levels, store, coarse))
    if target := target_of(landscape.scenario):
        _add_adaptive(result, adapted_run(problem, target), target)
    return result


def steady_errors(landscape: Landscape, levels: int, store: Checkpoints) -> ConvergenceResult:
    problem, cells = _posed(landscape)
    found = long_run(problem, store)
    if found.settled.kind == "unsettled":
        reason = found.settled.failure or "Nothing settles; `steady` says more."
        raise ComputationError(f"There is no long run to refine. {reason}")
    when = "of the steady state" if found.settled.kind == "steady" else "of the cycle's means"
    result = _result(landscape, problem, cells, when, *refine_steady(found, levels, store))
    if target := target_of(landscape.scenario):
        _add_adaptive(result, adapted_long_run(problem, target, store), target)
    return result


def _check(result: ConvergenceResult, landscape: Landscape, steady: bool) -> None:
    """All the uniform meshes may miss the same thing, so their bars must agree with a solve on a
    mesh that suits the problem."""
    problem, table, summary = _posed(landscape)[0], result.tables["convergence"], result.summary
    values = dict(zip(table["quantity"].tolist(), table["value"].tolist(), strict=True))
    if not (problem.resolution.automatic or problem.rough or is_coarse(problem)):
        return
    names = problem.names
    measures = np.array([values.get(name, 0.0) for name in names.measures])
    if (accuracy := (accuracy_of_state if steady else accuracy_of_end)(problem, measures)) is None:
        return
    known = {name: x for name, x in names.named(measures).items() if name in summary["errors"]}
    errors, better = accuracy.upheld(summary["errors"], known), accuracy.comparison.fine
    if wider := [name for name in known if errors[name] != summary["errors"][name]]:
        for name in wider:
            table["value_error"][(table["quantity"] == name) & (table["refinement"] == "mesh")] = (
                errors[name]
            )
        best = names.named(better.measures[-1])
        found = [f"{name} is {rounded(best[name], 3)}" for name in wider]
        summary["errors"] = errors
        summary["findings"] = [
            "These uniform meshes are all too coarse, so their orders mean little. On a mesh that "
            f"suits the problem, {joined(found)}.",
            *(
                f"{name} = {with_error(known[name], errors[name])}." if name in wider else line
                for line in summary["findings"]
                for name in [line.partition(" = ")[0]]
            ),
        ]


def _add_adaptive(result: ConvergenceResult, adapted: Adapted, target: Target) -> None:
    if table := beside_uniform(adapted, target, adapted.problem, result.tables["runs"]):
        result.tables["adaptivity"] = table
        result.summary["findings"] += [
            "Those figures are for the mesh of mesh.size. adaptivity.csv has the refined ones.",
            *finding(adapted, target),
        ]


def _posed(landscape: Landscape) -> tuple[Problem, list[int] | None]:
    layout, cells = chosen_layout(landscape)
    problem = landscape.problem(layout)
    warn_of_scales(problem)
    return problem, cells


def _result(
    landscape: Landscape,
    problem: Problem,
    cells: list[int] | None,
    when: str,
    estimates: Table,
    runs: Table,
) -> ConvergenceResult:
    levels, names = runs["level"].max() + 1, estimates["quantity"]
    findings = [
        f"Errors {when} from {levels} levels, {setup_of(problem, cells)}"
        f"{', without predators' if problem.names.absent else ''}."
    ]
    errors = {str(k): estimates["value_error"][names == k].sum() for k in dict.fromkeys(names)}
    estimates = select(estimates, np.isin(names, names[above_rounding(estimates)]))
    for name in dict.fromkeys(estimates["quantity"].tolist()):
        rows = rows_of(select(estimates, estimates["quantity"] == name))
        verdicts = "; ".join(
            f"{row['refinement']}: "
            + (f"order {row['order']:.2f}" if row["verdict"] == ASYMPTOTIC else row["verdict"])
            for row in rows
        )
        findings.append(f"{name} = {with_error(rows[0]['value'], errors[name])} ({verdicts}).")
    summary: ConvergenceSummary = {
        "findings": findings + _causes(problem, estimates),
        "cells": cells,
        "errors": errors,
    }
    return ConvergenceResult(landscape.scenario, summary, {"convergence": estimates, "runs": runs})


def _causes(problem: Problem, estimates: Table) -> list[str]:
    """Why an order is low or missing, and what to set."""
    sentences, angle = [], widest_corner(problem.layout)
    in_mesh, irregular = estimates["refinement"] == "mesh", estimates["verdict"] == NOT_ASYMPTOTIC
    pointwise = np.array([is_pointwise(name) for name in estimates["quantity"]], dtype=bool)
    bars = estimates["error_bar"] / (abs(estimates["finest"]) + 1e-300)
    order = corner_order(problem.names.total, angle)
    if order and (in_mesh & (irregular | (estimates["order"] < 1.75))).any():
        sentences.append(
            f"Re-entrant corners of {angle:.0f}° add an error of order {order:.2f} to the totals, "
            f"and of {order / 2:.2f} to single densities, beside the usual one. "
            f"mesh.corner_size = {problem.resolution.size / 10:.1g} makes it much smaller."
        )
    if (cancelling := in_mesh & irregular & ~pointwise & (bars < _TINY)).any():
        sentences.append(
            f"In {' and '.join(estimates['quantity'][cancelling])} errors of opposite signs nearly "
            f"cancel. What is left, at most {percent(bars[cancelling].max())}, has no order."
        )
    if problem.chases and (in_mesh & irregular & ~cancelling).any():
        sentences.append(
            "Taxis turns sharply at the edges of flat ground, which cut through the triangles and "
            "make the changes irregular. A taxis_epsilon a thousand times the usual gives a clean "
            "order, but moves the totals by a percent or so."
        )
    if (~in_mesh & irregular).any():
        cause = "the fast, small waves of the chase" if problem.chases else "the solution"
        sentences.append(
            f"The steps do not yet resolve {cause}. For an order in time, set time.tolerance = "
            f"{problem.time.tolerance / 100:g}."
        )
    if irregular.any():
        sentences.append(
            "Outside the asymptotic range the bar is three times the last changes. A smaller "
            "mesh.size, or more levels, may reach the range."
        )
    return sentences


def _orders(landscape: Landscape, levels: int) -> ConvergenceResult:
    from fem_reserves.analysis.manufactured import measure_orders  # SymPy is slow to load.

    orders, runs = measure_orders(levels)
    findings = [
        f"{row['refinement']}, {row['quantity']}: "
        + (f"order {row['order']:.3f}" if row["verdict"] == ASYMPTOTIC else row["verdict"])
        + f"; theory gives {row['expected']}."
        for row in rows_of(orders)
    ]
    return ConvergenceResult(
        landscape.scenario, {"findings": findings}, {"convergence": orders, "runs": runs}
    )
