"""The `converge` command."""

from fem_reserves.analysis.convergence import ASYMPTOTIC, NOT_ASYMPTOTIC, refine
from fem_reserves.arrays import rows_of
from fem_reserves.checkpoints import Checkpoints
from fem_reserves.commands.running import Out, Work, execute
from fem_reserves.commands.wording import setup_of, with_error
from fem_reserves.design.ranking import chosen_layout
from fem_reserves.errors import InputError
from fem_reserves.output.results import ConvergenceResult
from fem_reserves.scenario.loading import Source
from fem_reserves.scenario.scales import warn_if_coarse
from fem_reserves.scenario.setting import Setting


def converge(
    scenario: Source = None,
    *,
    levels: int = 4,
    manufactured: bool = False,
    out: Out = None,
    force: bool = False,
) -> ConvergenceResult:
    """Refine the mesh and the time step separately, each over `levels` halvings, and estimate the
    error of each last quantity. With `manufactured`, measure the solvers' own orders against an
    exact solution instead; the scenario then plays no part."""
    if not 3 <= levels <= 8:
        raise InputError(f"--levels must be from 3 to 8, not {levels}.")

    def compute(setting: Setting, work: Work) -> ConvergenceResult:
        return _orders(setting, levels) if manufactured else converging(setting, levels, work.store)

    return execute(
        "converge", scenario, {"levels": levels, "manufactured": manufactured}, out, force, compute
    )


def converging(setting: Setting, levels: int, store: Checkpoints) -> ConvergenceResult:
    layout, cells = chosen_layout(setting)
    problem = setting.problem(layout)
    warn_if_coarse(problem)
    estimates, runs = refine(problem, levels, store)
    findings = [
        f"Errors at t = {problem.time.end:g} from {levels} levels, {setup_of(problem, cells)}"
        f"{'' if len(problem.species) == 2 else ', without predators'}."
    ]
    rows, errors = rows_of(estimates), {}
    for mesh, time in zip(rows[: len(rows) // 2], rows[len(rows) // 2 :], strict=True):
        errors[mesh["quantity"]] = error = mesh["value_error"] + time["value_error"]
        verdicts = "; ".join(
            f"{row['refinement']}: "
            + (f"order {row['order']:.2f}" if row["verdict"] == ASYMPTOTIC else row["verdict"])
            for row in (mesh, time)
        )
        findings.append(f"{mesh['quantity']} = {with_error(mesh['value'], error)} ({verdicts}).")
    if NOT_ASYMPTOTIC in estimates["verdict"]:
        findings.append(
            "Outside the asymptotic range there is no order, and the bar is only three times the "
            "last changes. A smaller mesh.size or time.tolerance may reach the range."
        )
    summary = {"findings": findings, "cells": cells, "errors": errors}
    return ConvergenceResult(setting.scenario, summary, {"convergence": estimates, "runs": runs})


def _orders(setting: Setting, levels: int) -> ConvergenceResult:
    from fem_reserves.analysis.manufactured import measure_orders  # SymPy is slow to load.

    orders, runs = measure_orders(levels)
    findings = [
        f"{row['refinement']}, {row['quantity']}: "
        + (f"order {row['order']:.3f}" if row["verdict"] == ASYMPTOTIC else row["verdict"])
        + f"; theory gives {row['expected']}."
        for row in rows_of(orders)
    ]
    return ConvergenceResult(
        setting.scenario, {"findings": findings}, {"convergence": orders, "runs": runs}
    )
