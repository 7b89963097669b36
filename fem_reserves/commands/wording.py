"""Phrases that the commands' findings share."""

import math
from collections.abc import Sequence

from fem_reserves.design.board import Board
from fem_reserves.feedback import listing
from fem_reserves.model.fence import Fence
from fem_reserves.scenario.problem import Problem


def design_name(cells: Sequence[int]) -> str:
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
