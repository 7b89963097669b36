"""A run on one mesh that suits all of it, with its error bars."""

from dataclasses import replace

import numpy as np

from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.feedback import quiet, waiting
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.adaptivity.estimate import Target
from fem_reserves.solvers.adaptivity.indicators import Bends
from fem_reserves.solvers.adaptivity.loop import (
    Accuracy,
    Adapted,
    adapt,
    is_adaptive,
    measured_against,
)
from fem_reserves.solvers.adaptivity.trial import Trial, work_of
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.solve import solve_fem
from fem_reserves.solvers.leaks import warn_of_leaks
from fem_reserves.solvers.solution import Solution

_ROUGH = 0.04


def adapted_run(
    problem: Problem,
    target: Target | None,
    store: Checkpoints | None = None,
    work: float | None = None,
) -> Adapted[Solution]:
    """On the user's mesh it is `solve_fem`, with no error bars. `work` is that of `adapt`."""
    if not is_adaptive(problem, target):
        return Adapted(problem, solve_fem(problem, store))
    with waiting("Refining the mesh"):
        runs = _Runs(store or Checkpoints(), target is not None)
        own = adapt(_adaptive(problem), runs, target, work)
    warn_of_leaks(own.problem)
    if problem.time.stepper == "adaptive":
        return own
    problem = replace(problem, resolution=own.problem.resolution)
    solution = solve_fem(problem, store)
    if solution.failure or own.accuracy is None:
        return Adapted(problem, solution)
    return Adapted(problem, solution, own.accuracy.of(solution.judged(problem.names)), own.passes)


def suited(problem: Problem, target: Target | None = None) -> Problem:
    """On the mesh that `adapted_run` ends with."""
    if not is_adaptive(problem, target):
        return problem
    return replace(problem, resolution=adapted_run(problem, target).problem.resolution)


def roughly_suited(problem: Problem) -> Problem:
    """For many runs, which check the mesh for themselves: the coarser of two meshes that agree to
    about a tenth."""
    with waiting("Refining the mesh"):
        found = adapt(
            _adaptive(problem), _Runs(Checkpoints(), False), None, limits.WORK / 20, _ROUGH
        )
    return replace(problem, resolution=replace(found.problem.resolution, refinements=0))


def with_bars(adapted: Adapted[Solution]) -> Adapted[Solution]:
    """On the user's mesh too, or on the grid."""
    problem, solution = adapted.problem, adapted.found
    if solution.failure or problem.resolution.adapted:
        return adapted
    statistics = solution.statistics
    counts = statistics.get("factorisations", 0), statistics["steps"]
    work = work_of(problem.model, statistics["unknowns"], *counts)
    return replace(adapted, accuracy=_accuracy_of(problem, solution.judged(problem.names), work))


def accuracy_of_end(problem: Problem, measures: Array) -> Accuracy | None:
    """Of the measures at time.end that another solve found. Only its last row means anything."""
    return _accuracy_of(problem, measures[None], 0.0)


def _accuracy_of(problem: Problem, measures: Array, work: float) -> Accuracy | None:
    with waiting("Estimating the error"), quiet():
        return measured_against(measures, work, _adaptive(problem), _Runs(Checkpoints(), False))


def _adaptive(problem: Problem) -> Problem:
    """Only the adaptive stepper knows its own error."""
    if problem.time.stepper == "adaptive":
        return problem
    return problem.retimed(stepper="adaptive", step=None)


class _Runs:
    """If `alike`, both meshes take the same steps, so that the errors of those cancel."""

    widening = 2.5

    def __init__(self, store: Checkpoints, alike: bool) -> None:
        self._store, self._alike, self._solves, self._asked = store, alike, 0, 0.0

    def coarse(self, problem: Problem, before: Trial[Solution] | None) -> Trial[Solution]:
        """It is not resumed, since that would lose what its steps showed."""
        self._asked = self._asked or problem.time.tolerance
        with quiet():
            return _trial(problem, Checkpoints(), Bends(), self._asked)

    def fine(
        self, problem: Problem, coarse: Trial[Solution]
    ) -> tuple[Trial[Solution], Trial[Solution]]:
        self._solves += 1
        problem = problem.retimed(tolerance=coarse.problem.time.tolerance)
        fine = _trial(problem, self._store.within(f"mesh-{self._solves}"), None, self._asked)
        if self._alike and not (fine.failed or coarse.failed):
            steps, switches = fine.found.steps, fine.found.switches
            coarse = self.coarse(replace(coarse.problem, schedule=steps, switches=switches), None)
        return coarse, fine

    def doubts(self, coarse: Trial[Solution], fine: Trial[Solution]) -> dict[str, float]:
        return {}


def _trial(
    problem: Problem, store: Checkpoints, bends: Bends | None, asked: float
) -> Trial[Solution]:
    seen: list[DiscreteProblem] = []

    def observe(discrete: DiscreteProblem, w: Array, time: float) -> None:
        seen[:] = [discrete]
        if bends is not None:
            bends.add(discrete, w, time)

    solution = solve_fem(problem, store, observe, asked)
    (discrete,), fields, statistics = seen, solution.fields, solution.statistics
    state = discrete.from_corners(abs(fields.values[-1][:, fields.cells]))
    work = work_of(
        problem.model,
        discrete.size,
        statistics["factorisations"] + 10,
        statistics["steps"] + 6 * len(fields.times),
    )
    if not solution.failure:
        problem = replace(problem, time=problem.retimed(tolerance=statistics["tolerance"]).time)
    drifts = solution.time_errors
    return Trial(
        problem,
        solution,
        discrete,
        state,
        solution.judged(problem.names),
        drifts if solution.means is None else drifts.max(axis=0, keepdims=True),
        solution.path,
        bends.mean() if bends else np.zeros(0),
        work,
        bool(solution.failure),
        averaged=solution.means is not None,
    )
