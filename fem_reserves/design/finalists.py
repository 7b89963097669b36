"""Confirming a few designs: each is solved on its own mesh, with its numerical errors."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from fem_reserves.design.accuracy import target_of
from fem_reserves.design.goals import Goal, plain_goals
from fem_reserves.design.plan import Finalist, Measured
from fem_reserves.model.outcomes import AREA, Names
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import ComputationError, InputError
from fem_reserves.runtime.executor import Executor
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.adaptivity import steady, transient
from fem_reserves.solvers.adaptivity.estimate import Target
from fem_reserves.solvers.adaptivity.loop import Adapted
from fem_reserves.solvers.adaptivity.steady import adapted_long_run
from fem_reserves.solvers.adaptivity.transient import adapted_run
from fem_reserves.solvers.fem.solve import solve_fem
from fem_reserves.solvers.longrun.refinement import estimates_from, nested_levels
from fem_reserves.solvers.longrun.solve import (
    BRIEF,
    brief_long_run,
    long_run,
    numerical_errors,
    refined,
)
from fem_reserves.solvers.scales import is_coarse
from fem_reserves.solvers.solution import Solution

_LEVELS, _MOST_TIED = 4, 3
_CLOSE_ENOUGH = 2e-4
"""Designs whose values are known to three times this part are not worth parting."""
Arrays = dict[str, Array]


@dataclass(eq=False)
class Confirmation:
    """Solves each design once, and saves it in the `store`. No error in an amount of animals is
    stated as less than the `negligible` amount."""

    landscape: Landscape
    goal: Goal
    executor: Executor
    store: Checkpoints
    negligible: float
    _finalists: dict[tuple[int, ...], Finalist] = field(default_factory=dict, init=False)
    _examined: dict[tuple[int, ...], Finalist] = field(default_factory=dict, init=False)

    def all(self, designs: Iterable[Sequence[int] | Array], label: str) -> list[Finalist]:
        """Side by side. The units of a design may be in any order, and may repeat."""
        keys = [tuple(np.unique(cells).tolist()) for cells in designs]
        new = [cells for cells in dict.fromkeys(keys) if cells not in self._finalists]
        self._finalists |= zip(new, self.executor.map(self._confirm, new, label), strict=True)
        return [self._finalists[cells] for cells in keys]

    def look_closer(self, tied: list[Finalist]) -> bool:
        """Solve the first few again with a third of the error, if the tool chose their meshes and
        that might part them. Returns whether it did."""
        tied, resolution = tied[:_MOST_TIED], self.landscape.basemap.resolution
        values, errors = np.transpose([one.outcomes[self.goal.name] for one in tied])
        aim = errors.max() / 3
        if not (resolution.automatic and tied[0].nodes) or np.ptp(values) < aim / 2:
            return False
        tolerance, asked = (
            aim / (abs(values[0]) + self.negligible),
            self.landscape.scenario.mesh.tolerance,
        )
        if tolerance < _CLOSE_ENOUGH or tolerance / 2 >= (asked or np.inf):
            return False
        keys = [one.cells for one in tied]
        closer = partial(self._confirm, tolerance=float(f"{tolerance / 2:.1g}"))
        self._finalists |= zip(keys, self.executor.map(closer, keys, "Parting a tie"), strict=True)
        return True

    def _confirm(self, cells: tuple[int, ...], tolerance: float | None = None) -> Finalist:
        scenario, goal = self.landscape.scenario, self.goal
        solve = partial(on_own_mesh, self.landscape, cells, goal, tolerance)
        found = self._saved("closer" if tolerance else "design", cells, solve)
        values = scenario.names.named(found["measures"])
        outcomes = {
            name: self._measured(name, value, error)
            for (name, value), error in zip(values.items(), found["errors"], strict=True)
            if name != AREA or name in plain_goals(scenario)
        }
        finals = {name: one.value for name, one in outcomes.items()}
        if goal.formula is not None:
            outcomes[goal.name] = _of_formula(goal, outcomes)
        finalist = Finalist(cells, outcomes, finals=finals)
        if "refinement" in found:
            nodes, error = found["refinement"].tolist()
            finalist = replace(finalist, nodes=int(nodes), mesh_error=error)
        if "state" not in found:
            return finalist
        persists = bool(found["persists"]) if "persists" in found else None
        return replace(finalist, state=found["state"].item(), persists=persists)

    def _measured(self, name: str, value: float, error: float) -> Measured:
        least = 1e-9 * self.landscape.basemap.raw.area if name == AREA else self.negligible
        return Measured(value, max(float(error), least))

    def _saved(self, kind: str, cells: tuple[int, ...], compute: Callable[[], Arrays]) -> Arrays:
        name = f"{kind}-{hashlib.sha256(str(list(cells)).encode()).hexdigest()[:16]}"
        if (found := self.store.load(name)) is None:
            self.store.save(name, found := compute())
        return found

    def _problem(self, cells: Sequence[int]) -> Problem:
        return self.landscape.design_problem(cells)

    def examined(self, best: Finalist) -> Finalist:
        """After a closer look, which only a winner is worth. In the long run that measures its
        errors on finer meshes. For a goal at a time, it finds what happens after that time."""
        if best.cells not in self._examined:
            examine = self._with_measured_errors if self.goal.time is None else self._with_outlook
            self._examined[best.cells] = examine(best)
        return self._examined[best.cells]

    def _with_measured_errors(self, finalist: Finalist) -> Finalist:
        """With the error bars of `converge --steady`, if its state is steady and the meshes fit."""
        problem, scenario = self._problem(finalist.cells), self.landscape.scenario

        def measure() -> Arrays:
            found = long_run(problem)
            estimates = estimates_from(found, nested_levels(found, _LEVELS, Checkpoints()))
            return {name: np.array(estimates[name][1]) for name in plain_goals(scenario)}

        if finalist.state != "steady" or not finalist.persists or problem.resolution.given:
            return finalist
        if finalist.nodes:  # It has the error bars of its refined mesh.
            return finalist
        try:
            errors = self._saved("errors", finalist.cells, measure)
        except (ComputationError, InputError):
            return finalist
        measured = {
            name: self._measured(name, finalist.outcomes[name].value, float(error))
            for name, error in errors.items()
        }
        return replace(finalist, outcomes=finalist.outcomes | measured)

    def _with_outlook(self, finalist: Finalist) -> Finalist:
        if not self.landscape.model.has_long_run:
            return finalist
        try:
            found = brief_long_run(self._problem(finalist.cells))
        except ComputationError:
            return finalist
        if found.settled.kind == "unsettled":
            return finalist
        return replace(finalist, state=found.settled.kind, persists=found.persists[0])

    def cause_of_failure(self, cells: Sequence[int]) -> str | None:
        """From a run on the design's own mesh, since a shared mesh cannot say where it failed."""
        problem, end = self._problem(cells), self.goal.time
        if end is None:
            return long_run(problem, marched=True, steps=BRIEF).settled.failure
        return solve_fem(problem.retimed(end=end, save_every=end - problem.time.start)).failure


def _of_formula(goal: Goal, outcomes: dict[str, Measured]) -> Measured:
    """Its error is the sum of what each outcome's error can do to it."""
    values = {name: one.value for name, one in outcomes.items()}
    value = goal.value(values)
    changes = [
        [goal.value(values | {name: max(x + way, 0.0)}) - value for way in (-error, error)]
        for name, (x, error) in outcomes.items()
    ]
    return Measured(value, float(np.nan_to_num(np.abs(changes), posinf=np.inf).max(axis=1).sum()))


def on_own_mesh(
    landscape: Landscape, cells: Sequence[int], goal: Goal, tolerance: float | None = None
) -> Arrays:
    """A `tolerance` on the goal gets only a little work."""
    target = target_of(landscape.scenario, goal, tolerance)
    return _marched(landscape.design_problem(cells), goal, target)


def goal_value(problem: Problem, goal: Goal, work: float | None) -> Measured:
    """With no more than so much `work` on choosing its mesh."""
    found = _marched(problem, goal, None, work)
    values = problem.names.named(found["measures"]).items()
    outcomes = {k: Measured(x, e) for (k, x), e in zip(values, found["errors"], strict=True)}
    return outcomes[goal.outcome] if goal.formula is None else _of_formula(goal, outcomes)


def _marched(
    problem: Problem, goal: Goal, target: Target | None, work: float | None = None
) -> Arrays:
    """One design by marching, as the arrays of a checkpoint.

    `measures` follows `Names.measures`, and `errors` follows `Names.outcomes`. The long run also
    has its kind of `state`, and whether the focal species `persists`, if that can be told.
    If the tool chose the mesh, `refinement` has the nodes and the error that were reached.
    """
    names = problem.names

    def arrays(measures: Array, errors: dict[str, float], adapted: Adapted[Any]) -> Arrays:
        found = {"measures": measures, "errors": np.array([errors[k] for k in names.outcomes])}
        if adapted.accuracy and adapted.passes:
            found["refinement"] = np.array(adapted.passes[-1][:2])
        return found

    if goal.time is None:
        found = (adapted := adapted_long_run(problem, target, marched=True, work=work)).found
        means, failed = found.settled.means, found.settled.failure
        fate = {"state": np.array(found.settled.kind), "persists": np.array(found.persists[0])}
        if adapted.accuracy:
            errors = adapted.accuracy.final
            if names.focal in adapted.accuracy.doubts:
                del fate["persists"]
        else:
            errors = names.named(means) if failed else numerical_errors(found)
            errors = _checked(errors, means, partial(steady.with_bars, adapted), problem)
        return arrays(means, errors, adapted) | fate
    problem = problem.retimed(end=goal.time, save_every=goal.time - problem.time.start)
    if goal.since is not None:
        problem = replace(problem.retimed(stepper="adaptive"), mean_from=goal.since)
    plain = _last_measures((in_time := adapted_run(problem, target, work=work)).found, names)
    if in_time.accuracy:
        return arrays(plain, in_time.accuracy.final, in_time)
    # Twice each change bounds the error of `simulate` at any order of convergence from 1 up.
    others = tighter(in_time.problem), refined(in_time.problem)
    tight, fine = (names.named(_last_measures(solve_fem(x), names) - plain) for x in others)
    errors = {name: 2 * (abs(tight[name]) + abs(fine[name])) for name in tight}
    errors = _checked(errors, plain, partial(transient.with_bars, in_time), problem)
    return arrays(plain, errors, in_time)


def _checked(
    errors: dict[str, float], measures: Array, against: Callable[[], Adapted[Any]], problem: Problem
) -> dict[str, float]:
    """Errors on the user's mesh. If that is coarse, its halving may miss as much as it does."""
    if not (problem.rough or is_coarse(problem)) or (accuracy := against().accuracy) is None:
        return errors
    return accuracy.upheld(errors, problem.names.named(measures))


def _last_measures(solution: Solution, names: Names) -> Array:
    return np.full(len(names.measures), np.nan) if solution.failure else solution.judged(names)[-1]


def tighter(problem: Problem) -> Problem:
    return problem.retimed(tolerance=problem.time.tolerance / 10, stepper="adaptive", step=None)
