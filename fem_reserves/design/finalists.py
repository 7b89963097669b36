"""Solving a few designs by themselves, each on its own mesh and with its errors."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.checkpoints import Checkpoints
from fem_reserves.design.goals import WHOLE_MODEL, Goal
from fem_reserves.design.sweep.engines import outcome_of, stage_two
from fem_reserves.design.verdict import Finalist, Measured, Spillover
from fem_reserves.errors import ComputationError, InputError
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.fem.solve import solve_fem
from fem_reserves.solvers.longrun.refinement import estimates_from, nested_levels
from fem_reserves.solvers.longrun.solve import brief_long_run, long_run, numerical_errors, refined

_LEVELS = 4


class Examiner:
    """Saves what it finds. `floor` is an amount of prey too small to mean anything, and no error
    is less."""

    def __init__(self, landscape: Landscape, store: Checkpoints, floor: float) -> None:
        self._landscape, self._store, self.floor = landscape, store, floor

    def _kept(self, name: str, compute: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        if (found := self._store.load(name)) is None:
            self._store.save(name, found := compute())
        return found

    def _problem(self, cells: Sequence[int]) -> Problem:
        return self._landscape.problem(self._landscape.design_layout(cells))

    def with_spillover(self, finalist: Finalist, name: str | None = None) -> Finalist:
        cells = finalist.cells
        runs = self._kept(name or _name("spillover", cells), lambda: self._spillover(cells))
        found = Spillover(**runs)
        value = Measured(float(found.fine[0]), max(float(found.errors[0]), self.floor))
        return replace(finalist, spillover=found, outcomes=finalist.outcomes | {"spillover": value})

    def _spillover(self, cells: Sequence[int]) -> dict[str, Array]:
        plain, both = stage_two(self._landscape, cells), np.full(2, np.nan)
        if len(self._landscape.species) == 2:
            both = outcome_of(stage_two(self._landscape, cells, predators=True))
        tight = _tighter(plain)
        runs = {"plain": plain, "tight": tight, "fine": refined(tight)}
        return {name: outcome_of(problem) for name, problem in runs.items()} | {"both": both}

    def with_whole_model(self, finalist: Finalist, goal: Goal) -> Finalist:
        """By marching, to the goal's time or until the state is established."""
        problem = self._problem(finalist.cells)
        found = self._kept(
            _name("whole", finalist.cells),
            lambda: _long_run(problem) if goal.time is None else _at_time(problem, goal.time),
        )
        outcomes = {
            name: Measured(float(value), max(float(error), self._least(name)))
            for name, value, error in zip(
                WHOLE_MODEL, found["values"], found["errors"], strict=True
            )
        }
        finalist = replace(finalist, outcomes=finalist.outcomes | outcomes)
        if "state" not in found:
            return finalist
        return replace(finalist, state=str(found["state"]), persists=bool(found["persists"]))

    def with_measured_errors(self, finalist: Finalist) -> Finalist:
        """With the bars of `converge --steady`, if its state is steady and the meshes fit."""
        problem = self._problem(finalist.cells)

        def measure() -> dict[str, Any]:
            found = long_run(problem)
            estimates = estimates_from(found, nested_levels(found, _LEVELS, Checkpoints()))
            return {name: estimates[name][1] for name in WHOLE_MODEL}

        if finalist.state != "steady" or not finalist.persists or problem.resolution.given:
            return finalist
        try:
            errors = self._kept(_name("errors", finalist.cells), measure)
        except (ComputationError, InputError):
            return finalist
        measured = {
            name: finalist.outcomes[name]._replace(
                error=max(float(errors[name]), self._least(name))
            )
            for name in WHOLE_MODEL
        }
        return replace(finalist, outcomes=finalist.outcomes | measured)

    def _least(self, name: str) -> float:
        return 1e-9 * self._landscape.basemap.raw.area if name == "recovered_area" else self.floor

    def with_outlook(self, finalist: Finalist) -> Finalist:
        """With a cheap look at its long run, for a goal that does not see that far."""
        try:
            found = brief_long_run(self._problem(finalist.cells))
        except ComputationError:
            return finalist
        if found.settled.kind == "unsettled":
            return finalist
        return replace(finalist, state=found.settled.kind, persists=found.persists[0])


def _name(kind: str, cells: Sequence[int]) -> str:
    return f"{kind}-{hashlib.sha256(str(list(cells)).encode()).hexdigest()[:16]}"


def _tighter(problem: Problem) -> Problem:
    return problem.retimed(tolerance=problem.time.tolerance / 10, stepper="adaptive", step=None)


def _long_run(problem: Problem) -> dict[str, Any]:
    found = long_run(problem, marched=True)
    final = found.settled.final
    errors = final if found.settled.failure else numerical_errors(found)
    return {
        "values": [getattr(final, name) for name in WHOLE_MODEL],
        "errors": [getattr(errors, name) for name in WHOLE_MODEL],
        "state": found.settled.kind,
        "persists": found.persists[0],
    }


def _at_time(problem: Problem, time: float) -> dict[str, Any]:
    """What `simulate` gives. Twice each change bounds its error at any order from 1 up."""

    def outcomes(posed: Problem) -> Array:
        solution = solve_fem(posed)
        final = {name: column[-1] for name, column in solution.timeseries.items()}
        final["prey_total"] = final["prey_reserve"] + final["prey_outside"]
        return np.array([np.nan if solution.failure else final[name] for name in WHOLE_MODEL])

    problem = problem.retimed(end=time, save_every=time)
    plain, tight, fine = map(outcomes, (problem, _tighter(problem), refined(problem)))
    return {"values": plain, "errors": 2 * (abs(tight - plain) + abs(fine - plain))}
