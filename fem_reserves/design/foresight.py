"""The plan that would be best if the conditions of time.start lasted."""

from fem_reserves.design.pipeline import explored
from fem_reserves.design.planner import Planner
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import ComputationError
from fem_reserves.runtime.feedback import announce, without_notes

NO_FORESIGHT = "without foresight"
"""Its role among the leaders."""


def without_foresight(planner: Planner) -> list[Array]:
    """That plan; or none if no condition changes, other than with the seasons, or no design has a
    value then; or if the goal is not what chooses the design."""
    course = planner.landscape.model.course
    if not (course and course.fields) or course.period or planner.goal.focal_alone:
        return []
    if planner.space.covering and (
        planner.covers.short is not None or planner.proposer.seeks_least_cost
    ):
        return []
    announce("First, the plan for today's conditions.")
    try:
        with without_notes():
            return explored(planner.on(planner.landscape.as_at_the_start(), "today")).leaders()[:1]
    except ComputationError:
        return []
