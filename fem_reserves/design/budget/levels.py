"""The best designs for less money and for more. Each level of spending has a short search, which
starts from the best designs of the levels beside it."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fem_reserves.design.budget.rounds import Tools
from fem_reserves.design.budget.search import Effort, Search, SolvedDesign
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.feedback import progress

_SHARES = (0.1, 0.25, 0.5, 0.75, 1.25, 1.5)
"""Of the budget, or of the number of units."""
_WORK_PER_ROUND = 22_000
"""The `DesignSolver.work` that a round may spend on proposals, unless the goal is rugged. Their
mixtures gain most in any case, and the curve needs fewer digits than the recommendation."""
_NO_ROUNDS = 300_000
"""Past this work, a level has only what the main search's surrogates propose."""


class Level(NamedTuple):
    """`picked` marks the free units, and `value` is on the search's mesh."""

    share: float
    picked: Array
    value: float


def _limits(main: Search) -> dict[float, tuple[float, int]]:
    """Each share's budget, and its number of units."""
    market = main.tools.proposer.market
    if not market.picks:
        return {share: (share * market.budget, 0) for share in _SHARES}
    counts = [int((np.floor if s < 1 else np.ceil)(market.picks * s)) for s in _SHARES]
    return {n / market.picks: (market.budget, n) for n in counts if 0 < n <= market.units}


def spending_searches(main: Search, effort: Effort) -> dict[float, Search]:
    """By share, without the `main` search's own, which may gain from them too. Designs go outwards
    from the main one, then back to it, and last from the least money to the most."""
    solver, proposer = main.tools
    effort = effort.brief()._replace(chains=1, exact=False)
    if proposer.holding or not main.is_rugged:  # With targets, the first designs are always poor.
        solves = min(effort.solves, _WORK_PER_ROUND // solver.work)
        width, checks = min(effort.width, max(solves, 6)), min(effort.checks, max(solves - 2, 0))
        effort = effort._replace(width=width, checks=checks, solves=solves)
    if solver.work > _NO_ROUNDS:
        effort = effort._replace(rounds=0)
    name = "marched-level" if main.marches_to_accept else "level"
    searches = {
        share: main.beside(Tools(solver, proposer.limited(*limit)), f"{name}-{share:g}")
        for share, limit in _limits(main).items()
    }
    every = searches | {1.0: main}
    shares = sorted(every)
    less, more = shares[: shares.index(1) + 1], shares[shares.index(1) :]
    offers = [*pairwise(less[::-1]), *pairwise(more), *pairwise(more[::-1]), *pairwise(shares)]
    with progress("Spending less and more", len(offers) * effort.steps) as bar:
        for giver, taker in offers:
            nearest = min((s for s in shares if every[s].chains), key=lambda s: abs(s - giver))
            every[taker].offer(every[nearest].best, effort, bar)
    return searches


def levels_of(
    searches: dict[float, Search], nothing: SolvedDesign, chosen: SolvedDesign, spends: bool
) -> list[Level]:
    """With the baseline and the chosen design. A level at which no design keeps the constraints is
    left out. If the search `spends` a budget, money may be left over, so a level can take the
    design of a lower one; and one that lost to the chosen design on a finer mesh is passed over."""
    levels = [Level(0.0, nothing.picked, nothing.value)]
    for share in sorted([*searches, 1.0]):
        found = chosen
        if share != 1:
            objective = (search := searches[share]).objective
            bound = chosen.value if spends and share < 1 and objective.least else np.inf
            kept = (
                one
                for one in search.leaders(len(search.solved))
                if one.value <= bound and not objective.shortfall(one.measures)
            )
            if (found := next(kept, nothing)) is nothing:
                continue
            could_be_kept = levels[-1].share or search.tools.proposer.allows(nothing.picked)
            if (
                spends
                and levels[-1].value > found.value
                and (could_be_kept or not search.tools.proposer.holding)
            ):
                found = found._replace(picked=levels[-1].picked, value=levels[-1].value)
        levels.append(Level(share, found.picked, found.value))
    return levels
