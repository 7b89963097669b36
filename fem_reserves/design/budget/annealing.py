"""Simulated annealing on a cheap surrogate for the goal.

A design's merit there, its cost and the outcomes that it must keep are each a sum over its units
and over the edges that they share. The limits, and any fixed number of units, are kept by an
augmented Lagrangian, so that single units and clumps can come and go.
"""

from typing import NamedTuple

import numpy as np

from fem_reserves.design.targets.tally import Tally, is_met, parts, penalty, reprice, reshape, shift
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.compiled import inner, kernel

_CLUMP_SHARE = 0.1
_COOLING = 0.02
"""The last temperature, as a part of the first."""


class Market(NamedTuple):
    """What can be bought: so many `units`, at each of the `stages` in turn. Here each of those
    options is called a unit, and a design has only one of a unit's stages. Any that follow them in
    the arrays are sites, which are left alone.

    Unit k's neighbours, and the sides that it shares with each, are at `starts[k]` to
    `starts[k + 1]`. `anchored` units join what exists. `picks` is how many are to be chosen, or 0
    for any number."""

    starts: Array
    neighbours: Array
    shared: Array
    cost: Array
    anchored: Array
    budget: float
    picks: int
    contiguous: bool
    units: int
    stages: int


class Sums(NamedTuple):
    """Column 0 is the merit, which has no limit, and the others must stay within their `limits`.
    A design has the `own` of each of its units, and the `joint` of each ordered pair of them that
    are neighbours, listed as in the `Market`."""

    own: Array
    joint: Array
    limits: Array


class Schedule(NamedTuple):
    """`prices` are first guesses at what a unit of each limited sum is worth, and in place 0 one
    more planning unit. A design may stray from each limit by about its `slack` on the way."""

    temperature: float
    prices: Array
    slack: Array
    steps: int
    seed: int


@inner
def _uniform(state: Array) -> float:
    """Marsaglia's xorshift, which gives the same numbers on every machine and thread."""
    x = state[0]
    x ^= x << np.uint64(13)
    x ^= x >> np.uint64(7)
    state[0] = x = x ^ (x << np.uint64(17))
    return (x >> np.uint64(11)) * 2.0**-53


@inner
def _flip(market: Market, joint: Array, gains: Array, chosen: Array, unit: int) -> float:
    """`gains` holds what each unit would add to the others. Returns +1 if it came, or −1."""
    sign = -1.0 if chosen[unit] else 1.0
    chosen[unit] = not chosen[unit]
    for k in range(market.starts[unit], market.starts[unit + 1]):
        for r in range(joint.shape[1]):
            gains[market.neighbours[k], r] += sign * 2 * joint[k, r]
    return sign


@kernel
def connected(market: Market, chosen: Array, queue: Array) -> bool:
    """Whether every chosen unit joins what exists or, if nothing does, the others."""
    seen, size, count, anchors = np.zeros(len(chosen), np.bool_), 0, 0, market.anchored.any()
    for unit in range(market.units * market.stages):
        count += chosen[unit]
        if chosen[unit] and (market.anchored[unit] or not (anchors or size)):
            queue[size], seen[unit], size = unit, True, size + 1
    done = 0
    while done < size:
        for k in range(market.starts[queue[done]], market.starts[queue[done] + 1]):
            other = market.neighbours[k]
            if chosen[other] and not seen[other]:
                queue[size], seen[other], size = other, True, size + 1
        done += 1
    return size == count


@inner
def _may_flip(market: Market, chosen: Array, unit: int, count: float, queue: Array) -> bool:
    """Whether a connected design would stay so."""
    touching = 0
    for k in range(market.starts[unit], market.starts[unit + 1]):
        touching += chosen[market.neighbours[k]]
    if not chosen[unit]:
        return touching > 0 or market.anchored[unit] or not (count or market.anchored.any())
    chosen[unit] = False
    whole = touching + market.anchored[unit] <= 1 or connected(market, chosen, queue)
    chosen[unit] = True
    return whole


@inner
def _holder(market: Market, chosen: Array, unit: int) -> int:
    """The chosen one among a unit's stages, or −1."""
    for other in range(unit % market.units, market.units * market.stages, market.units):
        if chosen[other]:
            return other
    return -1


@inner
def _move(market: Market, chosen: Array, state: Array, move: Array) -> int:
    """Fill `move` with units that are to change, and return how many. They are one; or a clump
    that comes or goes; or one that is bought at another stage, and then the stage that it had."""
    unit = move[0] = int(_uniform(state) * market.units * market.stages)
    holder, length = _holder(market, chosen, unit), 1
    if holder >= 0 and holder != unit:
        move[1] = holder
        return 2
    if not market.contiguous and _uniform(state) < _CLUMP_SHARE:
        for other in market.neighbours[market.starts[unit] : market.starts[unit + 1]]:
            alike = chosen[other]
            if holder < 0:
                alike = other // market.units == unit // market.units
                alike = alike and _holder(market, chosen, other) < 0
            if alike and _uniform(state) < 0.7:
                move[length], length = other, length + 1
    return length


@kernel
def anneal(market: Market, sums: Sums, tally: Tally, chosen: Array, schedule: Schedule) -> Array:
    """The best design met in the cooler part that keeps the constraints, or none. `chosen` is the
    start, which is left as the last design."""
    (size, columns), joint, state = sums.own.shape, sums.joint, np.empty(1, np.uint64)
    state[0] = schedule.seed
    gains, best, start = sums.own.copy(), np.zeros(size, np.bool_), chosen.copy()
    queue, move, record = np.empty(size, np.int64), np.empty(size, np.int64), -np.inf
    over, change, drift = -sums.limits, np.zeros(columns), np.zeros(columns)
    extra, (rows, terms), sized = -1.0 * market.picks, parts(tally), tally.clumps.least > 0
    targeted, units, missing = sized or len(tally.over) > 1, market.units, tally.over
    for unit in range(size):
        chosen[unit] = False
        if start[unit]:
            for r in range(columns):
                over[r] += gains[unit, r]
            extra += _flip(market, joint, gains, chosen, unit)
            shift(rows, terms, unit % units, 1.0)
            if sized:
                reshape(tally, unit % units)
    prices, stiffness, round_ = schedule.prices.copy(), np.empty(columns), max(50, size // 4)
    counted, heat = 1.0 * (market.picks > 0), 0.0
    for step in range(schedule.steps):
        if step % round_ == 0:
            heat = schedule.temperature * _COOLING ** (step / schedule.steps)
            reprice(tally, heat, step / schedule.steps)
            for r in range(columns):
                stiffness[r] = heat / schedule.slack[r] ** 2 if r else counted * heat / 2
                prices[r] += stiffness[r] * drift[r] / round_
                prices[r], drift[r] = max(prices[r], 0.0) if r else prices[r], 0.0
        length, more = _move(market, chosen, state, move), 0.0
        for r in range(columns):
            change[r] = 0.0
        for i in range(length):
            sign = -1.0 if chosen[move[i]] else 1.0
            more += sign
            for r in range(columns):
                change[r] += sign * gains[move[i], r]
            for k in range(market.starts[move[i]], market.starts[move[i] + 1] if i else 0):
                for j in range(i):
                    for r in range(columns if market.neighbours[k] == move[j] else 0):
                        change[r] += 2 * joint[k, r]
        rise = change[0] - more * (prices[0] + stiffness[0] * (2 * extra + more))
        drift[0] += extra
        for r in range(1, columns):
            drift[r] += over[r]
            rise += penalty(over[r], prices[r], stiffness[r])
            rise -= penalty(over[r] + change[r], prices[r], stiffness[r])
        shifted, deficit, way = length if targeted and more else 0, missing[-1], np.sign(more)
        for i in range(shifted):
            rise -= shift(rows, terms, move[i] % units, way)
        reshaped = shifted if sized and (rise > -12 * heat or deficit > 1e-9) else 0
        for i in range(reshaped):
            rise -= reshape(tally, move[i] % units)
        if rise < -12 * heat or (rise < 0 and _uniform(state) > np.exp(rise / heat)):
            for i in range(shifted):
                shift(rows, terms, move[i] % units, -way)
            for i in range(reshaped):
                tally.on[move[i] % units], missing[-1] = way < 0, deficit
            continue
        count = extra + market.picks
        if market.contiguous and more and not _may_flip(market, chosen, move[0], count, queue):
            continue
        for i in range(length):
            extra += _flip(market, joint, gains, chosen, move[i])
        kept = counted * extra == 0
        for r in range(columns):
            over[r] += change[r]
            kept &= r == 0 or over[r] <= 0
        kept &= over[0] > record and (size < 200 or 3 * step > 2 * schedule.steps)
        if kept and (not targeted or is_met(tally)):
            record = over[0]
            for k in range(size):
                best[k] = chosen[k]
    return best
