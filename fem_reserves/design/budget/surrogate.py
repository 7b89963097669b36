"""The surrogate that a search optimises: a value for each unit, less a cost for its fence."""

from typing import NamedTuple

import numpy as np

from fem_reserves.design.budget.estimates import Guide, estimates
from fem_reserves.design.budget.in_time import TimeGuide
from fem_reserves.design.budget.proposals import Proposer
from fem_reserves.design.budget.scores import Estimates
from fem_reserves.design.solver import DesignSolver
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.executor import Executor

_PAIRS, _MANY_LATER, _LIKELY = 48, 2_000, 4.0
"""The last is how many times the budget the units cost that are estimated at every stage."""
_DEAD = 0.05
"""A lone unit that holds less than this part of its capacity is below the critical size."""


def rims(solver: DesignSolver, locked: Array, side: float) -> Array:
    """The fence that each option would add by itself to what exists, in sides."""
    equations = solver.equations
    mesh_data, inside = equations.mesh_data, equations.region(locked) > 0
    other, unit = mesh_data.facing // 3, np.repeat(equations.unit, 3)
    sign = np.where(inside[other], -1, equations.unit[other] != unit) * (mesh_data.facing >= 0)
    fence = (sign * mesh_data.lengths).reshape(-1, 3).sum(axis=1) * ~inside
    return solver.cutter.members @ fence / side


class Surrogate(NamedTuple):
    """A design has the `worth` of its units by themselves, and saves `fence_cost` for each side
    that they share. `bias` is what a real solve added to an estimate of `worth`, or NaN."""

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


def _estimated(
    guide: Guide, stale: Array, pairs: Array, tools: tuple[DesignSolver, Proposer, Executor]
) -> Estimates:
    """For each stale option, and then each pair. Among many, a unit that would be poor value even
    at the first stage is taken to gain, at the later ones, in proportion to its tenure."""
    solver, proposer, executor = tools
    free, own, picked = proposer.free, proposer.own, guide.state.chosen[proposer.free]
    later = stale & (np.arange(len(stale)) >= own.units) & ~own.held(picked)
    later &= later.sum() > _MANY_LATER
    now = stale & ~later
    first = estimates(solver, guide, [*free[now, None], *free[pairs]], executor)
    if not later.any():
        return first
    gains, cost = np.zeros((len(first.gains), len(stale))), proposer.market.cost[: own.units]
    gains[:, now] = first.gains[:, : now.sum()]
    order = np.argsort(-gains[0, : own.units] / (cost + 1e-300), kind="stable")
    likely = np.zeros(own.units)
    likely[order[np.cumsum(cost[order]) <= _LIKELY * proposer.market.budget]] = 1.0
    scaled = np.array([own.spread(row[: own.units]) for row in gains]) * proposer.tenure
    gains[:, later] = scaled[:, later] / proposer.tenure[0]
    later &= own.spread(likely) > 0
    gains[:, later] = estimates(solver, guide, free[later, None], executor).gains
    whole = np.hstack([gains[:, stale], first.gains[:, now.sum() :]])
    return Estimates(whole, np.ones(whole.shape[1]))


def calibrated(
    olds: list[Surrogate],
    stale: Array,
    guide: Guide,
    tools: tuple[DesignSolver, Proposer, Executor],
    random: np.random.Generator,
) -> list[Surrogate]:
    """One for each score, so that changing any one of the `stale` units of the guide's design gains
    what its patch says, and changing two neighbours does so on the whole."""
    proposer = tools[1]
    free, contact = proposer.free, proposer.contact
    picked, edges = guide.state.chosen[free], contact.tocoo()
    touching, own, stale = contact @ picked, proposer.own, stale & proposer.is_land
    front = stale & ((touching > 0) | proposer.market.anchored | picked)
    retimed = own.held(picked) & ~picked
    alike = (edges.row < edges.col) & (picked[edges.row] == picked[edges.col])
    alike &= ~(retimed[edges.row] | retimed[edges.col])
    (pairs,) = np.nonzero(alike & front[edges.row] & front[edges.col])
    if not len(pairs):
        (pairs,) = np.nonzero(alike & stale[edges.row] & stale[edges.col])
    pairs = random.permutation(pairs)[:_PAIRS]
    ends, count = np.column_stack([edges.row[pairs], edges.col[pairs]]), stale.sum()
    found = _estimated(guide, stale, ends, tools)
    gain, dead, news = np.zeros(len(free)), np.zeros(len(free), dtype=bool), list[Surrogate]()
    dead[stale] = found.stocked[:count] < _DEAD
    for score, (old, gains) in enumerate(zip(olds, found.gains, strict=True)):
        gain[stale] = gains[:count]
        extra = (gains[count:] - gain[ends].sum(axis=1)) / (2 * edges.data[pairs])
        extra = extra[np.isfinite(extra) & ~dead[ends].any(axis=1)]
        b = float(np.median(extra)) if len(extra) else old.fence_cost
        worth = own.worths(picked, gain) - 2 * b * touching
        kept = old.worth - (b - old.fence_cost) * proposer.rim
        if not news:  # A dead unit cannot fall below 0, which hides what its fence costs a clump.
            worth = np.where(dead & ~picked, np.minimum(worth, kept), worth)
        worth = np.where(stale & np.isfinite(worth), worth, kept)
        if proposer.siting and isinstance(guide, TimeGuide):
            worth[own.purchases :] = proposer.siting.ground @ guide.founders[score]
        news.append(Surrogate(worth, old.bias, b))
    return news
