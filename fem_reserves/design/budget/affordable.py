"""Every design that the budget buys, when they are few, and the best of them."""

from dataclasses import replace

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.checkpoints import Checkpoints
from fem_reserves.design.budget.proposals import Proposer
from fem_reserves.design.finalists import Examiner
from fem_reserves.design.goals import Goal
from fem_reserves.design.screening.contest import CONFIRMED, SIDE_EFFORT
from fem_reserves.design.screening.funnel import Funnel
from fem_reserves.design.screening.ladder import Ladder
from fem_reserves.design.selection import spread_rows
from fem_reserves.design.verdict import Finalist
from fem_reserves.errors import ComputationError
from fem_reserves.executor import Executor
from fem_reserves.feedback import note
from fem_reserves.scenario.landscape import Landscape

_PARTIAL = 20
"""How many more sets than designs may be looked at, since most sets may be no design."""


def affordable(proposer: Proposer, most: int) -> Array | None:
    """Rows of places among the free units, or None if they are too many. A short row repeats its
    last unit. Designs with money left over count, since a unit can do harm."""
    market, order = proposer.market, np.argsort(proposer.market.cost, kind="stable")
    cost, limit = market.cost[order], market.budget * (1 + 1e-12)
    rows, spent, levels = np.full((1, 1), -1), np.zeros(1), list[Array]()
    looked, allowed = 0, most * (_PARTIAL if market.picks or market.contiguous else 1)
    while len(rows) and rows.shape[1] <= (market.picks or len(cost)):
        counts = np.maximum(np.searchsorted(cost, limit - spent, "right") - rows[:, -1] - 1, 0)
        if (looked := looked + counts.sum()) > allowed:
            return None
        parent = np.repeat(np.arange(len(rows)), counts)
        last = rows[parent, -1] + 1 + np.arange(len(parent)) - (np.cumsum(counts) - counts)[parent]
        rows, spent = np.column_stack([rows[parent], last]), spent[parent] + cost[last]
        levels.append(order[rows[:, 1:]])
    levels = [level for level in levels if len(level) and market.picks in (0, level.shape[1])]
    width = levels[-1].shape[1] if levels else 1
    padded = [np.pad(level, ((0, 0), (0, width - level.shape[1])), "edge") for level in levels]
    found = np.vstack([np.empty((0, width), np.int64), *padded])
    if market.contiguous:
        found = found[[proposer.allows(marks(row, len(cost))) for row in found]]
    return found if len(found) <= most else None


def marks(places: Array, count: int) -> Array:
    return np.bincount(np.asarray(places, dtype=np.int64), minlength=count) > 0


def judged(
    landscape: Landscape,
    goal: Goal,
    cells: Array,
    examiner: Examiner,
    running: tuple[Checkpoints, int | None, str | None],
) -> tuple[Array, list[Finalist], bool]:
    """Every design's value, the leaders, and whether each design that could win was refined."""
    store, workers, scheduler = running
    marching = Ladder.of(landscape, np.unique(cells), goal)
    ladder = marching.calibrated([*cells[spread_rows(len(cells), 24)]], workers)
    while True:
        funnel = Funnel(
            ladder, cells, store.within(f"direct-{ladder.direct}"), workers, examiner.floor
        )
        funnel.screen(scheduler)
        if not len(funnel.refined):
            raise ComputationError(
                "Every design's run fails on the way; `steady` on one says more."
            )
        proven = funnel.find_best(goal.name)
        rows = funnel.find_leaders(goal.name, landscape.scenario.sweep.leaders, SIDE_EFFORT)
        entrants = [Finalist(tuple(np.unique(cells[row]).tolist()), int(row), {}) for row in rows]
        leaders = Executor(workers).map(
            lambda one: examiner.with_whole_model(one, goal), entrants, "Confirming the leaders"
        )
        screened, totals = funnel.estimates(), [one.outcomes["prey_total"] for one in leaders]
        gaps = abs(screened["prey_total"][rows] - [total.value for total in totals])
        if not ladder.direct or (gaps <= [CONFIRMED * x.value + x.error for x in totals]).all():
            return screened[goal.name], [replace(one, row=None) for one in leaders], proven
        note("There is more than one stable state, so every design is marched.")
        ladder = marching
