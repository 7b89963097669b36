"""The `simulate` command."""

from functools import partial
from typing import Literal

import numpy as np

from fem_reserves.analysis.arrows import arrows_of
from fem_reserves.analysis.comparison import meaningful, stack_common
from fem_reserves.analysis.ranges import range_table
from fem_reserves.commands import mesh_errors
from fem_reserves.commands.cautions import warn_about, warn_of_late_reserves
from fem_reserves.commands.layouts import chosen_layout
from fem_reserves.commands.running import Out, SavedWork, execute, placement
from fem_reserves.commands.wording import (
    changes_in,
    fences_by_species,
    history_of,
    recovery,
    reserves_of,
    setup_of,
)
from fem_reserves.design.accuracy import target_of
from fem_reserves.model.outcomes import AREA
from fem_reserves.output.phrases import rounded, with_error
from fem_reserves.output.results import SimulationResult
from fem_reserves.output.summaries import Options, SimulationSummary
from fem_reserves.runtime.arrays import Table, stack
from fem_reserves.runtime.background import second_thread
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import InputError, did_you_mean
from fem_reserves.runtime.executor import Executor
from fem_reserves.runtime.feedback import Severity, note
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.loading import Source
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.adaptivity.estimate import Target
from fem_reserves.solvers.adaptivity.loop import Adapted
from fem_reserves.solvers.adaptivity.transient import adapted_run, with_bars
from fem_reserves.solvers.fem.solve import frame_times
from fem_reserves.solvers.methods import SOLVERS
from fem_reserves.solvers.scales import warn_of_scales
from fem_reserves.solvers.solution import Solution, shared_columns
from fem_reserves.thesis.ensemble import ensemble_seeds
from fem_reserves.thesis.reduction import family_of, spatial_means

_NAMES = {"fem": "Finite elements", "grid": "The grid method", "ode": "The well-mixed ODE"}


def simulate(
    scenario: Source = None,
    *,
    method: Literal["fem", "grid", "ode"] = "fem",
    out: Out = None,
    force: bool = False,
) -> SimulationResult:
    """Solve one design: the scenario's, or else the optimum of the score for α = 0.5.

    With `out` the result is saved there, and an interrupted run resumes. A blow-up raises
    `ComputationError`, whose `result` holds the run up to then.
    """
    if method not in SOLVERS:
        raise InputError(f"There is no method {method!r}. {did_you_mean(str(method), SOLVERS)}")
    options: Options = {"method": method}

    def compute(landscape: Landscape, work: SavedWork) -> SimulationResult:
        with second_thread():
            return simulate_design(landscape, method, work.store)

    return execute("simulate", scenario, options, out, force, compute)


def simulate_design(landscape: Landscape, method: str, store: Checkpoints) -> SimulationResult:
    ensemble_seeds(landscape.scenario)
    layout, cells = chosen_layout(landscape)
    problem = landscape.problem(layout)
    target = target_of(landscape.scenario) if method == "fem" else None
    if method == "fem":
        frame_times(problem)
        warn_of_scales(problem, measured=True)
    warn_of_late_reserves(problem)
    adapted = _solved(problem, method, target, store)
    if method != "ode":  # That solves other equations.
        adapted = with_bars(adapted)
    problem, solution = adapted.problem, adapted.found
    scenario, names = landscape.scenario, problem.names
    warn_about(scenario, problem, solution, reserves_of(problem, cells))
    tables = {
        "timeseries": meaningful(solution.timeseries, problem.threshold),
        "budget": solution.budget,
        "openings": meaningful(solution.openings, problem.threshold),
    }
    if adapted.accuracy:
        bars = dict(zip(names.outcomes, adapted.accuracy.bars.T, strict=True))
        tables["errors"] = meaningful({"time": solution.fields.times} | bars, problem.threshold)
    if problem.model.course:
        tables["range"] = range_table(solution.fields, landscape.basemap.projection)
        if len(solution.path):
            steps = dict(zip(("time", *names.totals), solution.path.T, strict=False))
            tables["steps"] = steps | {"time": problem.time.start + steps["time"]}
    statistics = solution.statistics
    final = {name: column[-1] for name, column in solution.timeseries.items()}
    errors = mesh_errors.errors_of(adapted) | _pointwise_errors(adapted, final)
    stated = {name: with_error(final[name], error) for name, error in errors.items()}
    outside = [f"is at most {stated[names.peak]}", recovery(scenario, final[AREA], errors[AREA])]
    findings = [
        *mesh_errors.caveat(adapted, target, final),
        f"{_NAMES[method]}, {setup_of(problem, cells)}.",
        *history_of(problem),
        f"At t = {final['time']:.6g} the {names.focal} total is {stated[names.reserve]} in "
        f"the reserves and {stated[names.outside]} outside, where its density "
        f"{' and '.join(filter(None, outside))}.",
        *(_yield(problem, solution, name, stated[name]) for name in names.yields),
        *changes_in(problem, tables),
        f"The mass budget closes to {statistics['budget_imbalance']:.0e} of its largest term.",
        *mesh_errors.finding(adapted, target, " at the worst save"),
    ]
    if method == "ode" and scenario.is_thesis:
        tables["reduced"] = _reduced(landscape, solution, layout.habitat.area)
    elif method == "ode":
        note(
            "The reduced ODE belongs to the thesis's model, and is left out.",
            Severity.RECORD,
            code="no-reduced-ode",
        )
    if landscape.scenario.landscape.count > 1 and not solution.failure:
        tables["ensemble"] = runs = _ensemble(landscape, method, solution, store)
        last = (runs[names.outside] + runs[names.reserve])[runs["time"] == final["time"]]
        findings.append(
            f"Over {len(last)} landscapes the last {names.focal} total runs from "
            f"{rounded(last.min(), 3)} to {rounded(last.max(), 3)}."
        )
    summary: SimulationSummary = {
        "findings": findings,
        "failure": solution.failure,
        "blow_up_time": solution.blow_up_time,
        "method": method,
        "cells": cells,
        "fences": fences_by_species(problem),
        **solution.measures,
        "mesh_error": mesh_errors.error_of(adapted),
        "final": final,
        "final_error": errors,
        **statistics,
        **placement(landscape),
    }
    arrays = solution.fields.arrays() | solution.history | arrows_of(problem)
    arrays |= mesh_errors.indicator_of(adapted)
    return SimulationResult(landscape.scenario, summary, tables, arrays)


def _solved(
    problem: Problem, method: str, target: Target | None, store: Checkpoints | None = None
) -> Adapted[Solution]:
    if method == "fem":
        return adapted_run(problem, target, store)
    return Adapted(problem, SOLVERS[method](problem, store))


def _yield(problem: Problem, solution: Solution, name: str, last: str) -> str:
    """That of a changing model may be out of season at both ends of the run."""
    species, budget = name.removesuffix("_yield"), solution.budget
    other = f"{rounded(solution.timeseries[name][0], 3)} at the start"
    if problem.model.course and (span := np.ptp(budget["time"])):
        rows = (budget["time"] == budget["time"][-1]) & (budget["species"] == species)
        other = f"a mean of {rounded(budget['harvest'][rows].sum() / span, 2)} over the run"
    return f"The {species} yield is then {last} per unit of time, against {other}."


def _pointwise_errors(adapted: Adapted[Solution], final: dict[str, float]) -> dict[str, float]:
    """Of the highest and the lowest density, which the mesh is not chosen for."""
    keys = adapted.problem.names.peak, "min_density"
    if adapted.accuracy is None:
        return dict.fromkeys(keys, np.nan)
    pair, tolerance = adapted.accuracy.comparison, adapted.problem.time.tolerance
    bars = {key: pair.bar(final[key], partial(Solution.final, quantity=key)) for key in keys}
    return {key: bar + tolerance * abs(final[key]) for key, bar in bars.items()}


def _reduced(landscape: Landscape, solution: Solution, area: float) -> Table:
    """The thesis's ODE for each α, from the run's mean initial densities."""
    try:
        family = family_of(landscape)
    except InputError as error:
        note(f"The reduced ODE is left out. {error}", Severity.RECORD, code="no-reduced-ode")
        return {}
    start = spatial_means(solution.timeseries, area)[:, 0]
    saves = solution.timeseries["time"]
    times = np.union1d(saves, np.linspace(saves[0], saves[-1], 601).round(12))
    return stack(
        [
            {"alpha": np.full(len(times), alpha), "time": times}
            | dict(
                zip(
                    landscape.scenario.names.reported,
                    family.at(alpha).trajectory(tuple(start), times - times[0]),
                    strict=True,
                )
            )
            for alpha in landscape.scenario.design.alphas
        ]
    )


def _ensemble(landscape: Landscape, method: str, first: Solution, store: Checkpoints) -> Table:
    def run(seed: int) -> Table:
        series = first.timeseries if seed == seeds[0] else store.load(f"seed-{seed}")
        if series is None:
            other = landscape.varied({"landscape.seed": seed})
            target = target_of(other.scenario) if method == "fem" else None
            solution = _solved(other.problem(chosen_layout(other)[0]), method, target).found
            if solution.failure:
                note(
                    f"Landscape {seed} stopped early. {solution.failure}",
                    code="landscape-stopped",
                    subject=str(seed),
                )
            store.save(f"seed-{seed}", series := solution.timeseries)
        return {"seed": np.full(len(series["time"]), seed)} | shared_columns(series)

    seeds = ensemble_seeds(landscape.scenario)
    runs = stack_common(Executor().map(run, seeds, "Landscapes"))
    return meaningful(runs, landscape.scenario.threshold)
