"""The finite-element method from problem to solution."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from fem_reserves.geometry.meshing import estimate_nodes
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.feedback import log
from fem_reserves.scenario.problem import Era, Problem
from fem_reserves.solvers.fem.linear import LinearElements
from fem_reserves.solvers.fem.operator import Operator
from fem_reserves.solvers.fem.quadratic import QuadraticElements
from fem_reserves.solvers.fem.recording import Recorder
from fem_reserves.solvers.fem.run import AdaptiveRun, Observer
from fem_reserves.solvers.fem.semi_implicit import AssembledElements, SemiImplicit
from fem_reserves.solvers.longrun.past import steady_past
from fem_reserves.solvers.marching import Method, march
from fem_reserves.solvers.solution import Solution
from fem_reserves.solvers.stepping.means import RunningMean

_BLOW_UP_TOLERANCE = 1e-5
"""Enough for three digits of the time of a blow-up."""
GLOBAL_SHARE = 10.0
"""The global error allowed in a species' total, as a multiple of `time.tolerance`."""
_MOST_TIGHTENING = 1000.0
"""Which takes ten times the steps."""
_CORRECTIONS = 3
"""Of each linear solve, since the mass budget closes only as well as those do."""


def solve_fem(
    problem: Problem,
    store: Checkpoints | None = None,
    observe: Observer | None = None,
    asked: float | None = None,
) -> Solution:
    """A run whose errors have added up to too much, as over many cycles, is repeated with a
    tighter tolerance. The error falls at least as its 2/3 power. What is too much follows from the
    tolerance that the user `asked` for, if the problem's is tighter already."""
    store, tolerance = store or Checkpoints(), problem.time.tolerance
    frame_times(problem)
    start = steady_start(problem, store)
    solution = _run(problem, start, store, observe)
    if problem.time.stepper != "adaptive":
        return solution
    if solution.blow_up_time and tolerance > _BLOW_UP_TOLERANCE:
        tighter = replace(problem.retimed(tolerance=_BLOW_UP_TOLERANCE), schedule=None)
        return _run(tighter, start, store.within("blow-up"), observe)
    excess = solution.statistics["time_error"] / (GLOBAL_SHARE * (asked or tolerance))
    fixed = problem.schedule is not None or problem.forcing is not None
    if not excess > 1 or solution.failure or fixed or tolerance < 1e-9:
        return solution
    tolerance /= min((2 * excess) ** 1.5, _MOST_TIGHTENING)
    log.info("The errors of the steps add up, so the run is repeated with shorter ones.")
    tighter = problem.retimed(tolerance=float(f"{tolerance:.1g}"))
    again = _run(tighter, start, store.within("tighter"), observe)
    return replace(again, steps=solution.steps, switches=solution.switches)


def frame_times(problem: Problem) -> Array:
    """Refuses a run whose fields could not be held, and needs no mesh to do so."""
    nodes = estimate_nodes(problem.layout, problem.resolution)
    return problem.save_times(nodes * problem.degree**2)


def steady_start(problem: Problem, store: Checkpoints) -> Array | None:
    """The densities of time.from_steady at each triangle's nodes, if it is set."""
    if not problem.time.from_steady:
        return None
    found = steady_past(problem, store)
    return found.posed.by_cell(found.settled.state)


def discretised(recorder: Recorder) -> tuple[Operator, Array]:
    """The operator that the problem asks for, and its initial unknowns."""
    problem, forcing, start = recorder.problem, recorder.problem.forcing, recorder.carried
    if problem.degree == 2:
        quadratic = QuadraticElements(recorder)
        quadratic.forcing = partial(quadratic.tested_forcing, forcing) if forcing else None
        return quadratic, quadratic.initial() if start is None else start
    compiled = problem.time.stepper == "adaptive"
    linear = (
        LinearElements(recorder.discrete, _CORRECTIONS) if compiled else AssembledElements(recorder)
    )
    linear.forcing = partial(recorder.lumped_forcing, forcing) if forcing else None
    return linear, recorder.lumped_initial() if start is None else start


@np.errstate(all="ignore")  # A step that overflows is rejected.
def _run(
    problem: Problem, start: Array | None, store: Checkpoints, observe: Observer | None
) -> Solution:
    adaptive, mean = problem.time.stepper == "adaptive", RunningMean()
    current, taken, path = (
        list[tuple[float, AdaptiveRun]](),
        [(0.0, False)],
        list[tuple[float, ...]](),
    )

    def close_era() -> None:
        """Its run is let go, since that holds a mesh's matrices."""
        while current:
            since, run = current.pop()
            taken.extend((since + time, imex) for time, imex in run.taken)
            path.extend((since + row[0], *row[1:]) for row in run.path)

    def begin(era: Era, densities: Array | None) -> Method:
        close_era()
        recorder = Recorder(era.problem, densities=densities)
        if not adaptive:
            return SemiImplicit(recorder, *discretised(recorder))
        run = AdaptiveRun(recorder, *discretised(recorder), observe)
        if problem.mean_from is not None:
            run.means = problem.mean_from - era.begin, mean
        current.append((era.begin - problem.time.start, run))
        return run

    solution = march(begin, problem, start, store, "Finite elements")
    if not adaptive:
        return solution
    close_era()
    return replace(
        solution,
        steps=np.array([time for time, _ in taken]),
        path=np.reshape(path, (-1, 1 + len(problem.species))),
        means=None if problem.mean_from is None or solution.failure else mean.measures,
        switches=tuple(time for (time, old), (_, new) in pairwise(taken) if new != old),
        statistics=solution.statistics | {"tolerance": problem.time.tolerance},
    )
