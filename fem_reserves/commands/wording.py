"""Phrases that the commands' findings share."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fem_reserves.design.goals import Goal
from fem_reserves.design.plan import Finalist, Measured
from fem_reserves.design.space import DesignSpace
from fem_reserves.model.fence import Fence
from fem_reserves.output.phrases import design_name, joined, percent, rounded, with_error
from fem_reserves.output.summaries import FenceRecord
from fem_reserves.runtime.arrays import Table
from fem_reserves.runtime.feedback import listing
from fem_reserves.scenario.problem import Problem
from fem_reserves.scenario.schema import Scenario

_PLAIN_RATIO = 10
"""Past this ratio of two values, a percentage tells less than the values do."""

_SHIFT = 0.05
"""A range that moves by this part of the habitat's width is said to have moved."""
_COMPASS = [
    "east",
    "north-east",
    "north",
    "north-west",
    "west",
    "south-west",
    "south",
    "south-east",
]


def reserves_of(problem: Problem, cells: Sequence[int] | None) -> str:
    names = [reserve.name for reserve in problem.layout.reserves]
    others = listing(names[len(cells or ()) :], 4)
    return (
        f"{design_name(cells)}, with {others}"
        if cells and others
        else others or design_name(cells or [])
    )


def fences_by_species(problem: Problem) -> dict[str, list[FenceRecord]]:
    """The distinct laws as they are at the start, for a summary."""
    return {
        kind.name: [
            {k: x for k, x in vars(law).items() if k != "changes"}
            for law in dict.fromkeys(kind.fences)
        ]
        for kind in problem.species
    }


def fence_of(fences: Sequence[Fence]) -> str:
    """The laws in use, which every result must state."""
    laws = list(dict.fromkeys(map(str, fences)))
    if len(laws) == 1:
        return laws[0]
    return f"by reserve: {' or '.join(laws[:4])}{'…' if len(laws) > 4 else ''}"


def assumption(fence: str, focal: str) -> str:
    if fence == str(Fence(open=True)):
        return f"It assumes that the {focal} {'meet' if focal == 'prey' else 'meets'} no fence."
    return f"It assumes the {focal} fence {fence}."


def recovery(scenario: Scenario, area: float, error: float) -> str:
    """What the focal species' density does outside the reserves; empty without a threshold."""
    if scenario.threshold is None:
        return ""
    level = f"{'A =' if scenario.is_thesis else 'its threshold of'} {scenario.threshold:g}"
    return f"exceeds {level} " + (f"on an area of {with_error(area, error)}" if area else "nowhere")


def baseline_name(space: DesignSpace) -> str:
    return "what exists" if space.has_baseline else "no reserve"


def setup_of(problem: Problem, cells: Sequence[int] | None) -> str:
    fences, focal = problem.species[0].fences, problem.names.focal
    if not fences:
        return reserves_of(problem, cells)
    if all(law.open for law in fences):
        fenced = [s.name for s in problem.species if not all(law.open for law in s.fences)]
        others = f"a fence for the {joined(fenced)}, but none" if fenced else "no fence"
        return f"{reserves_of(problem, cells)} ({others} for the {focal})"
    return f"{reserves_of(problem, cells)} ({focal} fence: {fence_of(fences)})"


def design_sentence(problem: Problem, cells: Sequence[int] | None) -> str:
    if not problem.layout.reserves:
        return "There is no reserve."
    return f"The design is {setup_of(problem, cells)}."


def history_of(problem: Problem) -> list[str]:
    """How a run begins and when its reserves open, unless there is nothing to say."""
    layout, time, sentences = problem.layout, problem.time, []
    if time.from_steady:
        count = sum(since < time.start for since in layout.since)
        state = "periodic" if problem.past().model.course else "steady"
        past = "every reserve" if count == len(layout.since) else "the older reserves"
        sentences.append(
            f"The run begins at t = {time.start:g}, in the {state} state with "
            f"{past if count else 'no reserve'}."
        )
    times = sorted({since for since in layout.since if time.start < since <= time.end})
    if times:
        sentences.append(
            f"Reserves open at t = {listing([f'{since:g}' for since in times], 6)}. Until then "
            "their ground counts as outside."
        )
    return sentences


def site_name(row: Mapping[str, Any]) -> str:
    """From its row of a table."""
    return f"site {row['site']} ({row['x']:.7g}, {row['y']:.7g})"


def in_parts(scenario: Scenario) -> str:
    """What follows the number that is released, if that is not done at once."""
    count = len(scenario.release_times)
    return f", in {count} equal parts," * (count > 1)


def changes_in(problem: Problem, tables: Mapping[str, Table]) -> list[str]:
    """What the last save does not show of a changing model's run."""
    sentences, time, focal = [], problem.time, problem.names.focal
    if (period := problem.model.period) and (steps := tables.get("steps")):
        totals = steps[problem.names.total][steps["time"] >= steps["time"][-1] - period]
        sentences.append(
            f"Through the last period its total swings from {rounded(totals.min(), 2)} to "
            f"{rounded(totals.max(), 2)}."
        )
    if (table := tables.get("range")) and np.isfinite(table["x"][[0, -1]]).all():
        east, north = (table[axis][-1] - table[axis][0] for axis in "xy")
        if np.hypot(east, north) > _SHIFT * np.sqrt(problem.layout.habitat.area):
            way = _COMPASS[round(np.arctan2(north, east) / np.pi * 4) % 8]
            sentences.append(
                f"Since t = {time.start:.10g} the centre of the {focal}'s range has moved "
                f"{rounded(np.hypot(east, north), 2)}{' km' * ('lon' in table)} to the {way}."
            )
    return sentences


def against(own: Measured, other: Measured, name: str, amounts: bool = True) -> str:
    """Unless they are `amounts`, 0 is nothing special, and a percentage means nothing."""
    if not math.isfinite(own.value + other.value):
        return f"not comparable with {name}, which has no value"
    theirs = "next to nothing" if amounts and other.value <= other.error else with_error(*other)
    if own.ties(other):
        return f"the same as with {name} ({theirs}), to within the numerical error"
    gap = own.value - other.value
    amount = with_error(abs(gap), own.error + other.error)
    if amounts and _PLAIN_RATIO * other.error < other.value > own.value / _PLAIN_RATIO:
        amount += f", or {percent(abs(gap) / other.value)},"
    return f"{amount} {'more' if gap > 0 else 'less'} than with {name} ({theirs})"


def state_of(finalist: Finalist, goal: Goal) -> str:
    notes = {"cycle": ", on average over a cycle", "unsettled": ", on average: it does not settle"}
    return notes.get(finalist.state or "", "") if goal.time is None else ""
