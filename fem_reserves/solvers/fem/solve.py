"""The finite-element method from problem to solution."""

from dataclasses import replace

import numpy as np

from fem_reserves.checkpoints import Checkpoints
from fem_reserves.geometry.meshing import estimate_nodes
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.fem.linear import LinearElements
from fem_reserves.solvers.fem.operators import Operators
from fem_reserves.solvers.fem.quadratic import QuadraticElements
from fem_reserves.solvers.fem.steppers import Adaptive, SemiImplicit
from fem_reserves.solvers.marching import march
from fem_reserves.solvers.solution import Solution

_BLOW_UP_TOLERANCE = 1e-5
"""Enough for three digits of the time of a blow-up."""


@np.errstate(over="ignore", invalid="ignore")  # A step that overflows is rejected.
def solve_fem(problem: Problem, store: Checkpoints | None = None) -> Solution:
    store = store or Checkpoints()
    times = problem.save_times(
        estimate_nodes(problem.layout, problem.resolution) * problem.degree**2
    )
    operators = Operators(problem)
    system = (LinearElements if problem.degree == 1 else QuadraticElements)(operators)
    adaptive = problem.time.stepper == "adaptive"
    stepper = Adaptive(system) if adaptive else SemiImplicit(system)
    solution = march(stepper, operators.canvas(), problem.layout, times, store, "Finite elements")
    if adaptive and solution.blow_up_time and problem.time.tolerance > _BLOW_UP_TOLERANCE:
        tighter = replace(problem.retimed(tolerance=_BLOW_UP_TOLERANCE), schedule=None)
        return solve_fem(tighter, store.within("blow-up"))
    return replace(solution, steps=stepper.state["times"] if adaptive else None)
