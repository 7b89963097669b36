"""Warnings about what a run's numbers can be trusted for."""

import numpy as np

from fem_reserves.output.phrases import percent, rounded, threshold_name
from fem_reserves.runtime.feedback import listing, note
from fem_reserves.scenario.problem import Problem
from fem_reserves.scenario.schema import Scenario
from fem_reserves.solvers.fem.solve import GLOBAL_SHARE
from fem_reserves.solvers.solution import NO_POPULATION, Solution

AREA_ACCURACY = 0.01
"""The part of the habitat by which `recovered_area` may be off without a warning."""


def warn_of_trough(species: str, depth: float) -> None:
    if depth < NO_POPULATION:
        amount = f"{depth:.0e}" if depth > 1e-90 else "less than 1e-90"
        note(
            f"The {species} recovers from a trough of {amount} of its earlier total. That is no "
            "population at all: real animals would have died out there.",
            code="deep-trough",
            subject=species,
        )


def warn_of_late_reserves(problem: Problem) -> None:
    """Most often time.start and time.end are not on the reserves' calendar."""
    layout, time = problem.layout, problem.time
    late = {r.name: t for r, t in zip(layout.reserves, layout.since, strict=False) if t > time.end}
    if late:
        note(
            f"The run from t = {time.start:g} to {time.end:g} ends before some reserves open, so "
            f"it lacks {listing([f'{name} ({t:.10g})' for name, t in late.items()], 4)}. "
            "time.start and time.end are on the same calendar as the reserves' years.",
            code="late-reserves",
        )


def warn_about(scenario: Scenario, problem: Problem, solution: Solution, design: str) -> None:
    statistics, series = solution.statistics, solution.timeseries
    for species, depth in statistics.get("recovered_from", {}).items():
        warn_of_trough(species, depth)
    if solution.failure:
        return
    tolerance = scenario.time.tolerance
    if (error := statistics.get("time_error", 0.0)) > 2 * GLOBAL_SHARE * tolerance:
        note(
            f"Even with shorter steps, the totals may be off by {percent(min(error, 1.0))} at "
            "times: this run magnifies its errors, as over very many cycles. Lower time.tolerance "
            "or time.end, or ask `steady` for the long run.",
            code="time-error",
        )
    errors = series.get("recovered_area_error", np.zeros(0))
    doubtful = errors > AREA_ACCURACY * problem.layout.habitat.area
    if problem.threshold is not None and doubtful.any() and not problem.resolution.adapted:
        times = listing([f"{time:g}" for time in series["time"][doubtful]], 4)
        note(
            f"recovered_area may be off by up to {rounded(errors.max(), 2)} when much ground has "
            f"{problem.names.focal} very near {threshold_name(scenario)}. That is at t = {times}, "
            f"with {design}; see recovered_area_error. To narrow it, set "
            f"time.tolerance = {tolerance / 100:g}, which takes five to ten times as long.",
            code="recovered-area-error",
        )
