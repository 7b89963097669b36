"""What `mesh.tolerance` applies to."""

import numpy as np

from fem_reserves.design.goals import Goal
from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError
from fem_reserves.scenario.schema import Scenario
from fem_reserves.solvers.adaptivity.estimate import Target

_BRIEF = 0.05
"""The part of the limit of work that a tolerance gets, unless the user asked for it."""


def target_of(
    scenario: Scenario, goal: Goal | None = None, tolerance: float | None = None
) -> Target | None:
    """The goal, or the focal species' total in place of the spillover. The `tolerance` stands in
    for mesh.tolerance."""
    work = _BRIEF * limits.WORK if tolerance and not scenario.mesh.tolerance else np.inf
    if (tolerance := tolerance or scenario.mesh.tolerance) is None:
        return None
    if scenario.mesh.degree == 2:
        raise InputError(
            "mesh.tolerance refines only linear elements. Remove it, or mesh.degree = 2. "
            "`converge` gives the error of quadratic ones."
        )
    names, own = scenario.names, goal or Goal.of(scenario)
    if own.focal_alone:
        own = Goal.named(names.total, scenario)

    def value(measures: Array) -> float:
        return own.value(names.named(measures))

    return Target(tolerance, value, own.quantity, work)
