"""One error bar for each number, though a study estimates some errors twice: when it confirms
the best design, and again when it checks convergence on more meshes."""

from collections.abc import Mapping
from typing import Any

from fem_reserves.design.plan import Measured
from fem_reserves.model.outcomes import AREA
from fem_reserves.output.phrases import rounded
from fem_reserves.output.results import ConvergenceResult, StudyResult
from fem_reserves.output.views import goal_of, standing
from fem_reserves.runtime.arrays import rows_of

_UNDERSTATED = 1.5
"""The first page mentions a second estimate of the error that is this many times the first."""


def _checked(study: StudyResult, name: str) -> dict[str, Measured]:
    """What that check of convergence found, if it was of the best design."""
    part = study.parts.get(name)
    if not isinstance(part, ConvergenceResult) or study.summary["featured"] != "simulate/best":
        return {}
    errors, rows = part.summary["errors"], rows_of(part.tables.get("convergence", {}))
    return {x["quantity"]: Measured(x["value"], errors[x["quantity"]] or 0.0) for x in rows[::-1]}


def check_findings(study: StudyResult, name: str) -> list[str]:
    """A check's findings. Of a number that the design reports, only the order of convergence."""
    best: Mapping[str, Any] = study.design.summary.get("best") or {}
    goal, findings = goal_of(study), study.parts[name].summary["findings"]
    reported = {goal.name, study.scenario.names.outside, AREA, *dict(goal.at_least)}
    for quantity, (value, error) in _checked(study, name).items():
        stated = (best.get(key) for key in (quantity, f"final_{quantity}"))
        if quantity in reported and any(x is not None and abs(x - value) <= error for x in stated):
            findings = [
                f"{quantity} agrees with the design's value ({text.partition(' (')[2]}"
                if text.startswith(f"{quantity} = ")
                else text
                for text in findings
            ]
    return list(findings)


def understated(study: StudyResult) -> list[str]:
    """A doubt, if the check finds a far larger error in the goal than the design reports."""
    goal, best = goal_of(study), standing(study.design, "best")
    again = _checked(study, "converge-steady").get(goal.name) if goal.time is None else None
    if not (again and best and again.error > _UNDERSTATED * best.measured.error > 0):
        return []
    times = rounded(again.error / best.measured.error, 2)
    return [f"A check on more meshes suggests that this error could be {times} times as large."]
