"""Phrases that the commands' findings share."""

import math
from collections.abc import Sequence

from fem_reserves.design.board import Board
from fem_reserves.design.goals import Goal
from fem_reserves.design.verdict import Finalist, Measured
from fem_reserves.feedback import listing
from fem_reserves.model.fence import Fence
from fem_reserves.scenario.problem import Problem

_PLAIN_RATIO = 10
"""Past this ratio of two values, a percentage tells less than the values do."""
_NAMED = 12


def design_name(cells: Sequence[int]) -> str:
    if len(cells) > _NAMED:
        return f"{len(cells):,} units"
    return (
        f"unit{'s' * (len(cells) > 1)} {' '.join(map(str, cells))}" if len(cells) else "no reserve"
    )


def reserves_of(problem: Problem, cells: Sequence[int] | None) -> str:
    names = [reserve.name for reserve in problem.layout.reserves]
    return design_name(cells or []) if len(names) == len(cells or []) else listing(names, 4)


def fence_of(fences: Sequence[Fence]) -> str:
    """The laws in use, which every result must state."""
    laws = list(dict.fromkeys(map(str, fences)))
    return (
        laws[0]
        if len(laws) == 1
        else "by reserve: " + " or ".join(laws[:4]) + "…" * (len(laws) > 4)
    )


def assumption(fence: str) -> str:
    if fence == str(Fence(open=True)):
        return "It assumes that the prey meet no fence."
    return f"It assumes the prey fence {fence}."


def baseline_name(board: Board) -> str:
    return "what exists" if board.has_baseline else "no reserve"


def setup_of(problem: Problem, cells: Sequence[int] | None) -> str:
    fences = problem.species[0].fences
    return reserves_of(problem, cells) + (f" (prey fence: {fence_of(fences)})" if fences else "")


def with_error(value: float, error: float) -> str:
    """The error rounded up to one digit, and the value to the same place."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return f"{value:.5g}"
    error = max(error, 1e-6 * abs(value))
    place = math.floor(math.log10(error))
    error, decimals = math.ceil(error / 10**place) * 10**place, max(0, -place)
    return (
        f"{value:.{decimals}f} ± {error:.{decimals}f}"
        if place > -9
        else f"{value:.4g} ± {error:.0e}"
    )


def percent(fraction: float) -> str:
    return f"{100 * fraction:.2g}%" if abs(fraction) < 0.995 else f"{fraction:.0%}"


def against(own: Measured, other: Measured, name: str) -> str:
    if not math.isfinite(own.value + other.value):
        return f"not comparable with {name}, which has no value"
    theirs = "next to nothing" if other.value <= other.error else with_error(*other)
    if own.ties(other):
        return f"the same as with {name} ({theirs}), to within the numerical error"
    gap = own.value - other.value
    amount = with_error(abs(gap), own.error + other.error)
    if _PLAIN_RATIO * other.error < other.value > own.value / _PLAIN_RATIO:
        amount += f", or {percent(abs(gap) / other.value)},"
    return f"{amount} {'more' if gap > 0 else 'less'} than with {name} ({theirs})"


def state_of(finalist: Finalist, goal: Goal) -> str:
    notes = {"cycle": ", on average over a cycle", "unsettled": ", on average: it does not settle"}
    return notes.get(finalist.state or "", "") if goal.time is None else ""
