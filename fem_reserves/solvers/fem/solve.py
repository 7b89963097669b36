"""The finite-element method from problem to solution."""

from dataclasses import replace

import numpy as np

from fem_reserves.geometry.mesh import QUARTERS
from fem_reserves.geometry.meshing import estimate_nodes
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.feedback import log
from fem_reserves.scenario.problem import Era, Problem
from fem_reserves.solvers.fem.adaptive import Adaptive
from fem_reserves.solvers.fem.elements import LinearElements
from fem_reserves.solvers.fem.newton import newton
from fem_reserves.solvers.fem.quadratic import QuadraticElements
from fem_reserves.solvers.fem.recording import Recorder
from fem_reserves.solvers.fem.semi_implicit import AssembledElements, SemiImplicit
from fem_reserves.solvers.longrun.past import steady_past
from fem_reserves.solvers.marching import Method, march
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
    frame_times(problem)
    start = _steady_start(problem, store) if problem.time.from_steady else None
    solution = _run(problem, start, store)
    if problem.time.stepper != "adaptive":
        return solution
    if solution.blow_up_time and tolerance > _BLOW_UP_TOLERANCE:
        tighter = replace(problem.retimed(tolerance=_BLOW_UP_TOLERANCE), schedule=None)
        return _run(tighter, start, store.within("blow-up"))
    excess = solution.statistics["time_error"] / (GLOBAL_SHARE * tolerance)
    fixed = problem.schedule is not None or problem.forcing is not None
    if not excess > 1 or solution.failure or fixed or tolerance < 1e-9:
        return solution
    tolerance /= min((2 * excess) ** 1.5, _MOST_TIGHTENING)
    log.info("The errors of the steps add up, so the run is repeated with shorter ones.")
    tighter = problem.retimed(tolerance=float(f"{tolerance:.1g}"))
    again = _run(tighter, start, store.within("tighter"))
    return replace(again, steps=solution.steps)


def frame_times(problem: Problem) -> Array:
    """Refuses a run whose fields could not be held, and needs no mesh to do so."""
    nodes = estimate_nodes(problem.layout, problem.resolution)
    return problem.save_times(nodes * problem.degree**2)


def _steady_start(problem: Problem, store: Checkpoints) -> Array:
    """At each triangle's nodes. Quadratic elements correct the linear ones' state to their own."""
    found = steady_past(problem, store)
    linear, state = found.posed.model, found.settled.state
    if problem.degree == 1:
        return linear.at_corners(state)
    densities = np.empty((1, len(problem.mesh.areas), 6))
    densities[:, :, QUARTERS] = linear.at_corners(state).reshape(1, -1, 4, 3)
    elements = QuadraticElements(recorder := Recorder(problem.past(), densities=densities))
    assert recorder.carried is not None
    # One very long implicit step, which keeps a total that the equations conserve.
    w, stage, shift = recorder.carried, elements.stage, 1e-6 * linear.pace(state)
    stage.shift[:], stage.known[:] = shift, shift * w
    stage.allowed[:] = 1e-7 * recorder.model.norms(w) + 1e-150
    if newton(elements, w, linear.no_directions(), 25) < 0:
        return densities
    return w[recorder.dofs][:, recorder.space.cells]


@np.errstate(all="ignore")  # A step that overflows is rejected.
def _run(problem: Problem, start: Array | None, store: Checkpoints) -> Solution:
    adaptive, reached = problem.time.stepper == "adaptive", list[tuple[float, list[float]]]()
    linear = LinearElements if adaptive else AssembledElements

    def begin(era: Era, densities: Array | None) -> Method:
        recorder = Recorder(era.problem, densities=densities)
        elements = linear(recorder) if problem.degree == 1 else QuadraticElements(recorder)
        if not adaptive:
            return SemiImplicit(elements)
        stepper = Adaptive(elements)
        reached.append((era.begin - problem.time.start, stepper.times))
        return stepper

    solution = march(begin, problem, start, store, "Finite elements")
    if not adaptive:
        return solution
    steps = np.array([0.0, *(offset + time for offset, times in reached for time in times[1:])])
    statistics = solution.statistics | {"tolerance": problem.time.tolerance}
    return replace(solution, steps=steps, statistics=statistics)
