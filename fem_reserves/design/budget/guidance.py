"""Estimates of many moves, spread over the workers, and the stand-in that they calibrate."""

from typing import NamedTuple

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.design.budget.appraiser import Appraiser, Estimates, Guide, State
from fem_reserves.design.budget.proposals import Proposer
from fem_reserves.executor import Executor

_CHUNK_TRIANGLES = 4_000
_PAIRS = 48
_DEAD = 0.05
"""A lone unit that holds less than this part of its capacity is below the critical size."""


def _estimate(shared: tuple[Appraiser, Guide], moves: Array) -> Estimates:
    return shared[0].estimate(shared[1], moves)


def estimates(
    appraiser: Appraiser, guide: Guide, moves: list[Array], executor: Executor
) -> list[Estimates]:
    """For each array of moves."""
    size = max(1, _CHUNK_TRIANGLES // (30 + 3 * appraiser.triangles // len(guide.state.chosen)))
    chunks = [[rows[k : k + size] for k in range(0, len(rows), size)] for rows in moves]
    done = iter(executor.all(_estimate, (appraiser, guide), [one for own in chunks for one in own]))
    found = (np.hstack([np.empty((2, 0)), *(next(done) for _ in own)]) for own in chunks)
    return [Estimates(*columns) for columns in found]


def rims(appraiser: Appraiser, locked: Array, side: float) -> tuple[Array, Array]:
    """For each unit by itself, beside what exists: the fence that it would add, in sides, and the
    prey that it has room for."""
    engine, members = appraiser.engine, appraiser.cutter.members
    terrain, inside = engine.terrain, engine.regions(np.flatnonzero(locked)[None])[0] > 0
    other, unit = terrain.facing // 3, np.repeat(engine.unit, 3)
    sign = np.where(inside[other], -1, engine.unit[other] != unit) * (terrain.facing >= 0)
    fence = (sign * terrain.lengths).reshape(-1, 3).sum(axis=1) * ~inside
    return members @ fence / side, members @ appraiser.room


class StandIn(NamedTuple):
    """See `annealing`. `bias` is what a real solve added to an estimate of `worth`, or NaN."""

    worth: Array
    bias: Array
    fence_cost: float

    def corrected(self, picked: Array) -> Array:
        """An estimate that was not checked is taken to be as wrong as those of its kind were."""
        bias = self.bias.copy()
        for kind in (picked, ~picked):
            known = bias[kind & ~np.isnan(bias)]
            bias[kind & np.isnan(bias)] = np.median(known) if len(known) > 2 else 0.0
        return self.worth + bias


def calibrated(
    old: StandIn,
    stale: Array,
    state: State,
    tools: tuple[Appraiser, Proposer, Executor],
    random: np.random.Generator,
) -> StandIn:
    """So that changing any one of the `stale` units of this design gains what its patch says, and
    changing two neighbours does so on the whole."""
    appraiser, proposer, executor = tools
    free, contact = proposer.free, proposer.contact
    picked, edges = state.chosen[free], contact.tocoo()
    touching = contact @ picked
    front = stale & ((touching > 0) | proposer.market.anchored | picked)
    alike = (edges.row < edges.col) & (picked[edges.row] == picked[edges.col])
    (pairs,) = np.nonzero(alike & front[edges.row] & front[edges.col])
    pairs = random.permutation(pairs)[:_PAIRS]
    ends = np.column_stack([edges.row[pairs], edges.col[pairs]])
    moves = [free[stale, None], free[ends]]
    singles, both = estimates(appraiser, appraiser.guide(state), moves, executor)
    gain, dead = np.zeros(len(free)), np.zeros(len(free), dtype=bool)
    gain[stale], dead[stale] = singles.gain, singles.stocked < _DEAD
    extra = (both.gain - gain[ends].sum(axis=1)) / (2 * edges.data[pairs])
    extra = extra[np.isfinite(extra) & ~dead[ends].any(axis=1)]
    b = float(np.median(extra)) if len(extra) else old.fence_cost
    worth = np.where(picked, -gain, gain) - 2 * b * touching
    kept = old.worth - (b - old.fence_cost) * proposer.rim
    # The prey of a dead unit cannot fall below 0, so it hides what its fence would cost a clump.
    worth = np.where(dead & ~picked, np.minimum(worth, kept), worth)
    return StandIn(np.where(stale & np.isfinite(worth), worth, kept), old.bias, b)
