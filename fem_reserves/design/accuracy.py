"""What `mesh.tolerance` applies to."""

from fem_reserves.design.goals import Goal
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError
from fem_reserves.scenario.schema import Scenario
from fem_reserves.solvers.adaptivity.estimate import Target


def target_of(scenario: Scenario, goal: Goal | None = None) -> Target | None:
    """The goal, or the focal species' total in place of the spillover."""
    if scenario.mesh.tolerance is None:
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

    return Target(scenario.mesh.tolerance, value, own.quantity)
