"""The `sensitivity` command."""

from typing import NamedTuple

import numpy as np

from fem_reserves.analysis.coefficients import Coefficient, changed, coefficients_of
from fem_reserves.analysis.derivatives import Derivatives
from fem_reserves.commands import mesh_errors
from fem_reserves.commands.running import Out, execute, placement
from fem_reserves.commands.steady import findings as steady_findings
from fem_reserves.commands.steady.command import long_run_of
from fem_reserves.commands.wording import design_sentence
from fem_reserves.design.goals import Goal
from fem_reserves.model.outcomes import AREA
from fem_reserves.output.phrases import column_name, threshold_name
from fem_reserves.output.results import SensitivityResult
from fem_reserves.output.summaries import SensitivitySummary
from fem_reserves.runtime.arrays import Array, Table
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import ComputationError
from fem_reserves.runtime.executor import Executor
from fem_reserves.runtime.feedback import Severity, note, without_notes
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.loading import Source
from fem_reserves.scenario.problem import Problem
from fem_reserves.scenario.schema import Scenario
from fem_reserves.solvers.longrun.settling import settle
from fem_reserves.solvers.longrun.solve import LongRun, MeshedProblem

DIFFERENCE = 0.02
"""The relative step of the differences that stand in for the adjoint."""
_STEP = 1e-6
"""The relative step by which the equations are differenced, before the adjoint weighs them."""
_NAMED = 3
_ROUNDING = 1e-7
"""A smaller elasticity cannot be told from 0."""


class Slopes(NamedTuple):
    """Each is (coefficients, outcomes). `outside` is the part that arises there."""

    method: str
    derivative: Array
    error: Array
    outside: Array


def sensitivity(
    scenario: Source = None, *, out: Out = None, force: bool = False
) -> SensitivityResult:
    """The derivative and the elasticity of each long-run outcome of one design by each coefficient,
    and maps of where better habitat or a tighter fence would help.

    The design is the one that `simulate` would solve. A blow-up raises `ComputationError`.
    """
    return execute(
        "sensitivity", scenario, {}, out, force, lambda s, work: sensitivities(s, work.store)
    )


def sensitivities(landscape: Landscape, store: Checkpoints) -> SensitivityResult:
    adapted, target, cells = long_run_of(landscape, store)
    found, problem = adapted.found, adapted.problem
    posed, settled = found.posed, found.settled
    scenario, names, outcomes = landscape.scenario, problem.names, _outcomes(landscape.scenario)
    if settled.failure:
        raise ComputationError(f"{settled.failure} So there is no long run to take derivatives of.")
    steady_findings.warn(found)
    coefficients = list(coefficients_of(landscape, posed.problem))
    arrays = posed.fields(settled.state[None], np.array([settled.time])).arrays()
    arrays |= mesh_errors.indicator_of(adapted)
    if settled.kind == "steady" and not settled.neutral:
        derivatives = Derivatives(posed, settled.state, outcomes)
        slopes = _by_adjoint(landscape, posed, derivatives, coefficients)
        arrays = arrays | _maps(derivatives, posed.lasting)
        if adapted.passes and adapted.accuracy:
            coarse = adapted.accuracy.comparison.coarse.found
            slopes = _with_errors(slopes, landscape, coarse, coefficients)
    else:
        slopes = _by_differences(landscape, found, coefficients, store)
    final = names.named(settled.means)
    table = _table(coefficients, {name: final[name] for name in outcomes}, slopes)
    goal = Goal.of(landscape.scenario)
    outcome = goal.outcome
    if outcome not in outcomes:
        note(
            f"`sensitivity` has no derivative of design.goal, so it reports on {names.total}.",
            Severity.INPUT,
            code="goal-without-derivative",
        )
        outcome = names.total
    summary: SensitivitySummary = {
        "findings": [
            *mesh_errors.caveat(adapted, target, final),
            *_findings(scenario, found, table, outcome),
            design_sentence(problem, cells),
            *mesh_errors.finding(adapted, target),
        ],
        "state": settled.kind,
        "final": final,
        "final_error": mesh_errors.errors_of(adapted),
        "method": slopes.method,
        "outcome": outcome,
        "outcomes": list(outcomes),
        "cells": cells,
        "nodes": posed.problem.mesh.measures()["nodes"],
        "mesh_error": mesh_errors.error_of(adapted),
        **placement(landscape),
    }
    return SensitivityResult(landscape.scenario, summary, {"sensitivity": table}, arrays)


def _outcomes(scenario: Scenario) -> tuple[str, ...]:
    """The recovered area comes last, if there is one."""
    names = scenario.names
    if scenario.is_thesis:
        return names.total, names.reserve, names.outside, "predator_outside", *names.yields, AREA
    return names.outcomes[: -1 if scenario.threshold is None else None]


def _by_adjoint(
    landscape: Landscape,
    posed: MeshedProblem,
    derivatives: Derivatives,
    coefficients: list[Coefficient],
) -> Slopes:
    scenario, sides = landscape.scenario, []
    speed = np.sqrt(
        posed.discrete.mesh_data.diffusivity.max() * posed.discrete.pace(posed.discrete.initial)
    )
    for one in coefficients:
        step = _STEP * (one.value or (speed if ".taxis" in one.key else 0.0) or 1.0)
        step *= -1 if _near_one(one) else 1
        other = changed(landscape, posed.problem, one, step).model.in_the_long_run()
        sides.append(derivatives.gains(other) / step)
    parts = np.reshape(sides, (len(sides), 2, len(_outcomes(scenario))))
    whole = parts.sum(axis=1)
    acts_outside = np.array([one.outside for one in coefficients], dtype=bool)
    slopes = Slopes(
        "adjoint", whole, whole * np.nan, np.where(acts_outside[:, None], parts[:, 0], np.nan)
    )
    if scenario.threshold is not None and not derivatives.area_is_smooth:
        slopes.derivative[:, -1] = slopes.outside[:, -1] = np.nan
        note(
            f"recovered_area has no derivative here: much ground has {scenario.names.focal} within "
            f"a thousandth of {threshold_name(scenario)}, so the area leaps with the least change.",
            code="area-not-smooth",
        )
    return slopes


@without_notes()  # They would be of the coarser mesh.
def _with_errors(
    slopes: Slopes, landscape: Landscape, coarse: LongRun, coefficients: list[Coefficient]
) -> Slopes:
    """The change from the coarser of the last two meshes, which is a bound from first order up."""
    if coarse.settled.kind != "steady" or coarse.settled.neutral:
        return slopes
    derivatives = Derivatives(coarse.posed, coarse.settled.state, _outcomes(landscape.scenario))
    other = _by_adjoint(landscape, coarse.posed, derivatives, coefficients)
    return slopes._replace(error=abs(slopes.derivative - other.derivative))


def _near_one(coefficient: Coefficient) -> bool:
    """A fraction cannot be raised past 1."""
    return coefficient.is_fraction and coefficient.value >= 0.98


def _settled_at(shared: tuple[Landscape, LongRun], job: tuple[Coefficient, float]) -> Array:
    """The outcomes and their errors; NaN if the change has brought another kind of long run, or
    changed which species persist."""
    landscape, found = shared
    guess = None if found.settled.mean is None or found.settled.neutral else found.settled.state
    posed = MeshedProblem(changed(landscape, found.posed.problem, *job))
    guess = guess if guess is None or len(guess) == posed.discrete.size else None
    settled = settle(posed.march(guess=guess), ripples="ignored")
    names = found.posed.problem.names
    finals = map(names.named, (settled.means, settled.errors))
    values = np.array([[final[name] for name in _outcomes(landscape.scenario)] for final in finals])
    alike = (names.totals_of(settled.means) > 0).tolist() == found.persists
    return values if alike and settled.kind == found.settled.kind else values * np.nan


def _by_differences(
    landscape: Landscape, found: LongRun, coefficients: list[Coefficient], store: Checkpoints
) -> Slopes:
    derivative, error, outside = np.full(
        (3, len(coefficients), len(_outcomes(landscape.scenario))), np.nan
    )
    if found.settled.kind == "unsettled":
        note(
            "The populations neither settle nor repeat, so their means have no derivatives.",
            code="unsettled-without-derivatives",
        )
        return Slopes("none", derivative, error, outside)
    why = "cycle" if found.settled.kind == "cycle" else "settle where the whole march leads them"
    note(
        f"The populations {why}, so there is no adjoint and there are no maps. The derivatives are "
        f"central differences of {DIFFERENCE:.0%}, each from two long runs. A coefficient that "
        "is 0 has none, nor has one whose change brings another kind of long run or another set of "
        "species.",
        Severity.RECORD,
        code="derivatives-by-differences",
    )
    rows = [k for k, one in enumerate(coefficients) if one.value]
    jobs = [
        (one, 0.0 if sign > 0 and _near_one(one) else sign * DIFFERENCE * one.value)
        for one in (coefficients[k] for k in rows)
        for sign in (1, -1)
    ]
    shared, store = (landscape, found), store.within("differences")
    runs = Executor().resumed(_settled_at, shared, jobs, store, "Differences")
    spans = -np.diff(np.reshape([step for _, step in jobs], (-1, 2)))
    derivative[rows], error[rows] = (
        (runs[::2, 0] - runs[1::2, 0]) / spans,
        (runs[::2, 1] + runs[1::2, 1]) / spans,
    )
    return Slopes("differences", derivative, error, outside)


def _maps(derivatives: Derivatives, problem: Problem) -> dict[str, Array]:
    """The gains from better habitat per unit of area, and from a tighter fence per unit of length.
    Those by the capacity and by the fence are for a relative change."""
    mesh, model = problem.mesh, problem.model
    gammas = np.array([0.0, *(law.gamma_out for law in model.species[0].fences)])
    tighter = -derivatives.by_leak * gammas[mesh.region[mesh.fence[0] // 3]]
    maps = {}
    if model.capacity:
        richer = derivatives.by_triangle(model.scaled(model.capacity, 1 + _STEP))
        maps["by_capacity"] = richer / _STEP / mesh.areas
    maps["by_growth"] = derivatives.by_growth / mesh.areas
    return maps | {"by_tighter_fence": tighter / mesh.real_lengths(mesh.fence[0])}


def _table(coefficients: list[Coefficient], outcomes: dict[str, float], slopes: Slopes) -> Table:
    finals = np.array([*outcomes.values()])
    values = np.array([one.value for one in coefficients])[:, None]
    with np.errstate(all="ignore"):
        relative = np.where(finals > 0, values / finals, np.nan)
    columns = {
        "parameter": np.array([one.key for one in coefficients])[:, None],
        "outcome": np.array([*outcomes]),
        "derivative": slopes.derivative + 0.0,
        "elasticity": slopes.derivative * relative + 0.0,
        "value": values,
        "is_map": np.array([one.is_map for one in coefficients])[:, None],
        "derivative_outside": slopes.outside + 0.0,
        "derivative_error": slopes.error,
    }
    return {name: np.broadcast_to(x, relative.shape).T.ravel() for name, x in columns.items()}


def _findings(scenario: Scenario, found: LongRun, table: Table, outcome: str) -> list[str]:
    names = found.posed.problem.names
    words, rows = column_name(outcome, names), np.flatnonzero(table["outcome"] == outcome)
    rows = rows[np.isfinite(table["elasticity"][rows])]
    if not found.persists[0]:
        return [
            f"The {names.focal} dies out, and no small change saves it, so every derivative "
            "of its amount is 0. `steady` shows how far each reserve is from holding it."
        ]
    if not len(rows):
        zero = names.named(found.settled.means)[outcome] == 0
        return [f"The {words} {'is 0, and has no elasticities' if zero else 'has no derivatives'}."]
    rows = rows[abs(table["elasticity"][rows]) > _ROUNDING]
    if not len(rows):
        return [
            f"The {words} in the long run does not move with any coefficient that has a derivative."
        ]
    rows = rows[np.argsort(-abs(table["elasticity"][rows]), kind="stable")]
    leak = rows[table["parameter"][rows] == f"{scenario.key_of(names.focal)}.fence.gamma_out"]
    named = [
        f"{table['elasticity'][k]:+.2g}% for {table['parameter'][k]}"
        for k in (*rows[:_NAMED], *leak)
    ]
    return [
        f"A rise of 1% in a coefficient changes the {words} in the long run by "
        f"{', '.join(dict.fromkeys(named))}.",
        "That holds for small changes. For ranges, give [uncertain] and run `design`.",
    ]
