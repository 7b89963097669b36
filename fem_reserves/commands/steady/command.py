"""The `steady` command."""

import numpy as np

from fem_reserves.analysis.arrows import arrows_of
from fem_reserves.analysis.comparison import meaningful
from fem_reserves.analysis.supply import supply_of
from fem_reserves.commands import mesh_errors
from fem_reserves.commands.layouts import chosen_layout
from fem_reserves.commands.running import Out, execute, placement
from fem_reserves.commands.steady import findings as steady_findings
from fem_reserves.commands.wording import fences_by_species
from fem_reserves.design.accuracy import target_of
from fem_reserves.design.plan import Measured
from fem_reserves.output.results import SteadyResult
from fem_reserves.output.summaries import SteadySummary
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.loading import Source
from fem_reserves.solvers.adaptivity.estimate import Target
from fem_reserves.solvers.adaptivity.loop import Adapted
from fem_reserves.solvers.adaptivity.steady import adapted_long_run, with_bars
from fem_reserves.solvers.longrun.floquet import exponent_error, invasion_of
from fem_reserves.solvers.longrun.past import JUST_BEFORE
from fem_reserves.solvers.longrun.reserves import reserve_table
from fem_reserves.solvers.longrun.solve import LongRun
from fem_reserves.solvers.scales import warn_of_scales

FRAMES = 32
"""Saved over one period of a cycle."""


def steady_state(scenario: Source = None, *, out: Out = None, force: bool = False) -> SteadyResult:
    """Where the initial data of one design lead: a stable steady state, a cycle, or neither.

    The design is the one that `simulate` would solve. A blow-up raises `ComputationError`.
    """
    return execute("steady", scenario, {}, out, force, lambda s, work: find_state(s, work.store))


def long_run_of(
    landscape: Landscape, store: Checkpoints
) -> tuple[Adapted[LongRun], Target | None, list[int] | None]:
    """Of the design that `simulate` would solve, with the units of that."""
    layout, cells = chosen_layout(landscape)
    problem, target = landscape.problem(layout), target_of(landscape.scenario)
    warn_of_scales(problem, measured=True)
    return with_bars(adapted_long_run(problem, target, store)), target, cells


def find_state(landscape: Landscape, store: Checkpoints) -> SteadyResult:
    adapted, target, cells = long_run_of(landscape, store)
    found, problem, accuracy = adapted.found, adapted.problem, adapted.accuracy
    record = found.march.record
    times, states = _frames(found)
    posed, settled = found.posed, found.settled
    invasion = invasion_of(posed)
    reserves = reserve_table(
        posed, invasion, states.mean(axis=0) if settled.mean is None else settled.mean
    )
    growth, supply = Measured(invasion.of_landscape(), np.nan), supply_of(found)
    if accuracy:

        def rate(other: LongRun) -> float:
            return growth.value if other is found else invasion_of(other.posed).of_landscape()

        period = problem.model.period
        steps = exponent_error(growth.value, period, of_the_rare=True) if period else 0.0
        growth = growth._replace(error=accuracy.comparison.bar(growth.value, rate) + steps)
    eigenvalue, names = settled.eigenvalue, problem.names
    summary: SteadySummary = {
        "findings": [
            *mesh_errors.caveat(adapted, target, names.named(settled.means)),
            *steady_findings.findings(landscape.scenario, adapted, cells, reserves, growth, supply),
            *mesh_errors.finding(adapted, target),
        ],
        "failure": settled.failure,
        "state": settled.kind,
        "persists": dict(zip(names.reported, found.persists, strict=True)),
        "too_near_to_tell": steady_findings.too_near_to_tell(adapted),
        "final": names.named(settled.means),
        "final_error": mesh_errors.errors_of(adapted),
        "period": settled.period,
        "periods_solved": settled.periods,
        "leading_eigenvalue": None if eigenvalue is None else [eigenvalue.real, eigenvalue.imag],
        "growth_when_rare": growth.value,
        "growth_when_rare_error": growth.error,
        "established": steady_findings.how_established(found),
        "marched_until": settled.time,
        "coarse_mesh_size": found.coarse_size,
        "cells": cells,
        "fences": fences_by_species(problem),
        **posed.problem.mesh.measures(),
        "mesh_error": mesh_errors.error_of(adapted),
        **placement(landscape),
    }
    steady_findings.warn(found)
    name, record = ("march", record) if settled.periods is None else ("seasons", _seasons(found))
    march = dict(zip(("time", *names.measures), record.T, strict=True))
    tables = {"reserves": reserves, name: meaningful(march, problem.threshold)}
    arrays = posed.fields(states, times).arrays() | arrows_of(problem)
    arrays |= mesh_errors.indicator_of(adapted)
    if supply:
        tables["supply"], arrays["reserve_points"] = supply.table(), supply.points
        summary["newborn"] = supply.newborn
    return SteadyResult(landscape.scenario, summary, tables, arrays)


def _frames(found: LongRun) -> tuple[Array, Array]:
    """Times and states: one more period of a cycle, or else the one state."""
    settled = found.settled
    if settled.period is None:
        return np.array([settled.time]), settled.state[None]
    phases = settled.period * np.arange(FRAMES) / FRAMES
    states = np.array([found.march.reach(time) for time in settled.time + phases])
    course = found.posed.lasting.model.course
    return (course.start if course else settled.time) + phases, states


def _seasons(found: LongRun) -> Array:
    """A periodic model's record through the cycle of `_frames`, or else its last periods."""
    settled, course = found.settled, found.posed.problem.model.course
    assert course is not None and course.period is not None
    begin = settled.time if settled.period else max(settled.time - FRAMES * course.period, 0)
    if settled.period:
        found.march.reach(begin + JUST_BEFORE * settled.period)
    record = found.march.record
    rows = record[max(np.searchsorted(record[:, 0], begin, "right") - 1, 0) :]  # After any jump
    return np.column_stack([course.start + rows[:, 0] - begin, rows[:, 1:]])
