"""The finite-element method from problem to solution."""

from dataclasses import replace

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.checkpoints import Checkpoints
from fem_reserves.feedback import log
from fem_reserves.geometry.meshing import estimate_nodes
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.fem.adaptive import Adaptive
from fem_reserves.solvers.fem.elements import LinearElements
from fem_reserves.solvers.fem.quadratic import QuadraticElements
from fem_reserves.solvers.fem.recording import Recorder
from fem_reserves.solvers.fem.semi_implicit import AssembledElements, SemiImplicit
from fem_reserves.solvers.marching import march
from fem_reserves.solvers.solution import Solution

_BLOW_UP_TOLERANCE = 1e-5
"""Enough for three digits of the time of a blow-up."""
GLOBAL_SHARE = 10.0
"""The global error allowed in a species' total, as a multiple of `time.tolerance`."""
_MOST_TIGHTENING = 1000.0
"""Which takes ten times the steps."""


def solve_fem(problem: Problem, store: Checkpoints | None = None) -> Solution:
    """A run whose errors have added up to too much, as over many cycles, is repeated with a
    tighter tolerance. The error falls as its 2/3 power."""
    store, tolerance = store or Checkpoints(), problem.time.tolerance
    solution = _run(problem, store)
    if problem.time.stepper != "adaptive":
        return solution
    if solution.blow_up_time and tolerance > _BLOW_UP_TOLERANCE:
        tighter = replace(problem.retimed(tolerance=_BLOW_UP_TOLERANCE), schedule=None)
        return _run(tighter, store.within("blow-up"))
    excess = solution.statistics["time_error"] / (GLOBAL_SHARE * tolerance)
    fixed = problem.schedule is not None or problem.forcing is not None
    if not excess > 1 or solution.failure or fixed or tolerance < 1e-9:
        return solution
    tolerance /= min((2 * excess) ** 1.5, _MOST_TIGHTENING)
    log.info("The errors of the steps add up, so the run is repeated with shorter ones.")
    again = _run(problem.retimed(tolerance=float(f"{tolerance:.1g}")), store.within("tighter"))
    return replace(again, steps=solution.steps)


def frame_times(problem: Problem) -> Array:
    """Refuses a run whose fields could not be held, and needs no mesh to do so."""
    nodes = estimate_nodes(problem.layout, problem.resolution)
    return problem.save_times(nodes * problem.degree**2)


@np.errstate(all="ignore")  # A step that overflows is rejected.
def _run(problem: Problem, store: Checkpoints) -> Solution:
    times = frame_times(problem)
    recorder, adaptive = Recorder(problem), problem.time.stepper == "adaptive"
    linear = LinearElements if adaptive else AssembledElements
    elements = linear(recorder) if problem.degree == 1 else QuadraticElements(recorder)
    stepper = Adaptive(elements) if adaptive else SemiImplicit(elements)
    solution = march(stepper, recorder.output_cells(), problem, times, store, "Finite elements")
    if not isinstance(stepper, Adaptive):
        return solution
    statistics = solution.statistics | {"tolerance": problem.time.tolerance}
    return replace(solution, steps=np.array(stepper.times), statistics=statistics)
