"""The best design found at other levels of spending."""

from typing import NamedTuple

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.checkpoints import Checkpoints
from fem_reserves.design.budget.effort import Effort
from fem_reserves.design.budget.lane import Lane
from fem_reserves.design.budget.search import Search, Tools
from fem_reserves.executor import Executor
from fem_reserves.feedback import progress

_LEVELS = (0.75, 0.5, 0.25, 0.1, 1.25, 1.5)
"""As parts of the budget, or of the number of units. Each starts from the one nearer to 1."""


class Level(NamedTuple):
    """`picked` marks the free units, and `value` is on the search's mesh."""

    share: float
    picked: Array
    value: float


def spending_levels(
    tools: Tools, best: Lane, executor: Executor, seed: int, store: Checkpoints
) -> list[Level]:
    """Each has a short search of its own, so it may fall a little short of its best."""
    appraiser, proposer = tools
    market, whole = proposer.market, Effort.of(appraiser.work, 1)
    effort = whole._replace(starts=0, rounds=max(2, whole.rounds // 10), patience=2)
    limits = {share: (share * market.budget, 0) for share in _LEVELS}
    if market.picks:
        counts = [
            int(np.floor(market.picks * s) if s < 1 else np.ceil(market.picks * s)) for s in _LEVELS
        ]
        limits = {n / market.picks: (market.budget, n) for n in counts if 0 < n <= len(market.cost)}
    lane, levels = best, list[Level]()
    with progress("Spending less and more", len(limits) * effort.steps) as bar:
        for share, limit in limits.items():
            own = Tools(appraiser, proposer.limited(*limit))
            search = Search(own, executor, seed, store.within(f"level-{share:g}"))
            lane = best if share > 1 and not any(level.share > 1 for level in levels) else lane
            search.follow(lane, [] if market.picks else [np.zeros(len(market.cost), dtype=bool)])
            search.improve(effort, bar)
            if search.lanes:
                lane = search.lanes[0]
                levels.append(Level(share, *search.leaders(1)[0]))
    return sorted(levels, key=lambda level: level.share)
