"""One mesh that keeps a run within a tolerance at all its saves."""

from dataclasses import replace

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.feedback import note, quiet, waiting
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.adaptivity.indicators import indicators
from fem_reserves.solvers.adaptivity.loop import Adapted, ErrorEstimate, Target, adapt, on_mesh
from fem_reserves.solvers.adaptivity.yardstick import yardstick
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.solve import solve_fem
from fem_reserves.solvers.solution import Solution

_FRAMES = 24
"""About as many moments are looked at for where the errors arise."""
_LOW = 0.01
"""Below this part of its peak, a value's error counts against that and not against itself."""


def adapted_run(problem: Problem, target: Target | None) -> Adapted[None]:
    """Only the mesh is kept, since the runs that choose it have saves of their own. With no target
    it is the problem's."""
    if target is None:
        return Adapted(problem, None, None)
    saves = problem.save_times()
    parts = -(-_FRAMES // (len(saves) - 1))
    own = problem.retimed(save_every=problem.time.save_every / parts)

    def estimated(one: Problem, solution: Solution) -> ErrorEstimate | None:
        return _estimate(one, solution, target, saves)

    with waiting("Refining the mesh"), quiet():
        now = adapt(own, target, solve_fem(own), estimated, lambda one, *_: solve_fem(one))
    if now.found.failure:
        note("The run fails on the way, so its mesh error is not known.", code="mesh-error-unknown")
    final = replace(problem, resolution=now.problem.resolution)
    return Adapted(final, None, now.estimate, now.passes)


def _state(discrete: DiscreteProblem, run: Solution, save: int) -> Array:
    return discrete.from_corners(abs(run.fields.values[save][:, run.fields.cells]))


def _measures(problem: Problem, solution: Solution) -> Array:
    return np.column_stack([solution.timeseries[name] for name in problem.names.measures])


def _estimate(
    problem: Problem, solution: Solution, target: Target, saves: Array
) -> ErrorEstimate | None:
    """Both meshes take the same steps, so that the errors of those cancel."""
    if solution.failure:
        return None
    if problem.time.stepper == "adaptive":
        problem = replace(problem, schedule=solution.steps, switches=solution.switches)
        if solution.statistics["tolerance"] != problem.time.tolerance:
            solution = solve_fem(problem)
    coarse = DiscreteProblem.of(problem)
    nested = yardstick(problem, coarse, _state(coarse, solution, -1))
    better = solve_fem(finer := on_mesh(problem, nested.mesh))
    if better.failure or solution.failure:
        return None
    own, other, times = (
        _measures(problem, solution),
        _measures(problem, better),
        better.fields.times,
    )
    sizes = np.array([max(map(target.size, pair)) for pair in zip(own, other, strict=True)])
    sizes = np.maximum(sizes, _LOW * sizes.max() or np.inf)
    changes = (
        np.nan_to_num([target.value(b) - target.value(a) for a, b in zip(own, other, strict=True)])
        / sizes
    )
    asked = abs(times[:, None] - saves).argmin(axis=0)
    worst = asked[abs(changes[asked]).argmax()]
    fine, parts = DiscreteProblem.of(finer), np.zeros(len(coarse.region))
    # What arises after the worst moment still matters at later saves.
    for k in np.union1d(np.linspace(1, len(times) - 1, _FRAMES).astype(int), [max(worst, 1)]):
        w, about = _state(coarse, solution, k), _state(fine, better, k)
        memory = 1 / (times[k] - times[0]) + max(fine.local_rates(about)[0].max(), 0.0)
        slopes = target.slopes(other[k]) / sizes[k]
        parts += abs(indicators((coarse, fine), nested, (w, about), slopes, memory))
    parts *= abs(changes[worst]) / (parts.sum() or 1.0)
    return ErrorEstimate.of(changes[worst], parts, own[-1], other[-1])
