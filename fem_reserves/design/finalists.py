"""Confirming a few designs: each is solved on its own mesh, with its numerical errors."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fem_reserves.design.goals import Goal, whole_model_goals
from fem_reserves.design.sweep.spillover import outcome_of, stage_two
from fem_reserves.design.valuation import Valuation, goal_outcomes, on_own_mesh, tighter
from fem_reserves.design.verdict import Finalist, Measured, Spillover
from fem_reserves.model.outcomes import AREA
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import ComputationError, InputError
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.longrun.refinement import estimates_from, nested_levels
from fem_reserves.solvers.longrun.solve import brief_long_run, long_run, refined

_LEVELS = 4


def confirm(
    valuation: Valuation, finalist: Finalist, goal: Goal, name: str | None = None
) -> Finalist:
    """The finalist with its value and error, from runs on its own mesh that start from the initial
    data. The runs are saved in the valuation's store; the spillover's go under `name` if given."""
    if not goal.whole_model:
        return _with_spillover(valuation, finalist, name)
    landscape, cells = valuation.landscape, finalist.cells
    names, goals = landscape.scenario.names, whole_model_goals(landscape.scenario)
    found = _kept(valuation, _name("whole", cells), lambda: on_own_mesh(landscape, cells, goal))
    outcomes = {
        key: Measured(float(value), max(float(error), _least(valuation, key)))
        for key, value, error in zip(
            goal_outcomes(names), found["values"], found["errors"], strict=True
        )
        if key in goals
    }
    # Checkpoints of release 0.2.0 hold only the goals.
    finals = names.named(found.get("measures", np.full(len(names.measures), np.nan)))
    others = {
        key: Measured(finals[key], max(float(error), _least(valuation, key)))
        for key, error in zip(names.outcomes, found.get("outcome_errors", ()), strict=False)
        if key != AREA
    }
    finals = {key: x for key, x in finals.items() if key != AREA}
    finals |= {key: one.value for key, one in outcomes.items()}
    outcomes = others | outcomes
    if goal.formula is not None:
        outcomes[goal.name] = _of_formula(goal, outcomes)
    finalist = replace(finalist, outcomes=finalist.outcomes | outcomes, finals=finals)
    if "refinement" in found:
        nodes, error = found["refinement"].tolist()
        finalist = replace(finalist, nodes=int(nodes), mesh_error=error)
    if "state" not in found:
        return finalist
    return replace(finalist, state=found["state"].item(), persists=bool(found["persists"]))


def _of_formula(goal: Goal, outcomes: dict[str, Measured]) -> Measured:
    """Its error is the sum of what each outcome's error can do to it."""
    values = {name: one.value for name, one in outcomes.items()}
    value = goal.value(values)
    changes = [
        [goal.value(values | {name: max(x + way, 0.0)}) - value for way in (-error, error)]
        for name, (x, error) in outcomes.items()
    ]
    return Measured(value, float(np.nan_to_num(np.abs(changes), posinf=np.inf).max(axis=1).sum()))


def confirm_all(
    valuation: Valuation, finalists: Sequence[Finalist], goal: Goal, label: str
) -> list[Finalist]:
    return valuation.executor.map(lambda one: confirm(valuation, one, goal), finalists, label)


def _kept(
    valuation: Valuation, name: str, compute: Callable[[], dict[str, Array]]
) -> dict[str, Array]:
    if (found := valuation.store.load(name)) is None:
        valuation.store.save(name, found := compute())
    return found


def _problem(valuation: Valuation, cells: Sequence[int]) -> Problem:
    return valuation.landscape.problem(valuation.landscape.design_layout(cells))


def _with_spillover(valuation: Valuation, finalist: Finalist, name: str | None) -> Finalist:
    cells = finalist.cells
    runs = _kept(valuation, name or _name("spillover", cells), lambda: _spillover(valuation, cells))
    found = Spillover(**runs)
    value = Measured(float(found.fine[0]), max(float(found.errors[0]), valuation.floor))
    return replace(finalist, spillover=found, outcomes=finalist.outcomes | {"spillover": value})


def _spillover(valuation: Valuation, cells: Sequence[int]) -> dict[str, Array]:
    plain, both = stage_two(valuation.landscape, cells), np.full(2, np.nan)
    if len(valuation.landscape.species) == 2:
        both = outcome_of(stage_two(valuation.landscape, cells, all_species=True))
    tight = tighter(plain)
    runs = {"plain": plain, "tight": tight, "fine": refined(tight)}
    return {name: outcome_of(problem) for name, problem in runs.items()} | {"both": both}


def with_measured_errors(valuation: Valuation, finalist: Finalist) -> Finalist:
    """With the bars of `converge --steady`, if its state is steady and the meshes fit."""
    problem = _problem(valuation, finalist.cells)
    goals = whole_model_goals(valuation.landscape.scenario)

    def measure() -> dict[str, Array]:
        found = long_run(problem)
        estimates = estimates_from(found, nested_levels(found, _LEVELS, Checkpoints()))
        return {name: np.array(estimates[name][1]) for name in goals}

    if finalist.state != "steady" or not finalist.persists or problem.resolution.given:
        return finalist
    if valuation.landscape.scenario.mesh.tolerance:  # It has the bars of its refined mesh.
        return finalist
    try:
        errors = _kept(valuation, _name("errors", finalist.cells), measure)
    except (ComputationError, InputError):
        return finalist
    measured = {
        name: finalist.outcomes[name]._replace(
            error=max(float(errors[name]), _least(valuation, name))
        )
        for name in goals
    }
    return replace(finalist, outcomes=finalist.outcomes | measured)


def _least(valuation: Valuation, name: str) -> float:
    return (
        1e-9 * valuation.landscape.basemap.raw.area if name == "recovered_area" else valuation.floor
    )


def with_outlook(valuation: Valuation, finalist: Finalist) -> Finalist:
    """With a cheap look at its long run, for a goal that does not see that far."""
    try:
        found = brief_long_run(_problem(valuation, finalist.cells))
    except ComputationError:
        return finalist
    if found.settled.kind == "unsettled":
        return finalist
    return replace(finalist, state=found.settled.kind, persists=found.persists[0])


def _name(kind: str, cells: Sequence[int]) -> str:
    return f"{kind}-{hashlib.sha256(str(list(cells)).encode()).hexdigest()[:16]}"
