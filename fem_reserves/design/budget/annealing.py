"""Simulated annealing on a cheap surrogate for the goal.

A design's merit there is the `worth` of its units, less `fence_cost` for each side of their edge
that they do not share. The budget, and any fixed number of units, are kept by an augmented
Lagrangian, so that single units and clumps can come and go.
"""

from typing import NamedTuple

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.compiled import inner, kernel

_CLUMP_SHARE = 0.1
_COOLING = 0.02
"""The last temperature, as a part of the first."""


class Market(NamedTuple):
    """The units that can be bought. Unit k's neighbours, and the sides that it shares with each,
    are at `starts[k]` to `starts[k + 1]`. `anchored` units join what exists. `picks` is how many
    are to be chosen, or 0 for any number."""

    starts: Array
    neighbours: Array
    shared: Array
    cost: Array
    anchored: Array
    budget: float
    picks: int
    contiguous: bool


class Schedule(NamedTuple):
    """`price` is a first guess at the worth of a unit of money, and of one more unit. A design may
    stray from the budget by about `slack` on the way."""

    fence_cost: float
    temperature: float
    price: tuple[float, float]
    slack: float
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
def _flip(market: Market, gains: Array, chosen: Array, unit: int, fence_cost: float) -> float:
    """`gains` holds what each unit would add to the others. Returns +1 if it came, or −1."""
    sign = -1.0 if chosen[unit] else 1.0
    chosen[unit] = not chosen[unit]
    for k in range(market.starts[unit], market.starts[unit + 1]):
        gains[market.neighbours[k]] += sign * 2 * fence_cost * market.shared[k]
    return sign


@kernel
def connected(market: Market, chosen: Array, queue: Array) -> bool:
    """Whether every chosen unit joins what exists or, if nothing does, the others."""
    seen, size, count, anchors = np.zeros(len(chosen), np.bool_), 0, 0, market.anchored.any()
    for unit in range(len(chosen)):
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
def _penalty(over: float, extra: float, prices: Array, stiffness: Array) -> float:
    """For being `over` the budget, and for `extra` units. Money left over is no fault."""
    money = max(over + prices[0] / (2 * stiffness[0]), 0.0)
    return stiffness[0] * money**2 + prices[1] * extra + stiffness[1] * extra**2


@kernel
def anneal(market: Market, worth: Array, chosen: Array, schedule: Schedule) -> Array:
    """The best design met in the cooler part that keeps the constraints, or none. `worth` is that
    of a unit by itself, and `chosen` is the start, which is left as the last design."""
    size, b, state = len(worth), schedule.fence_cost, np.empty(1, np.uint64)
    state[0] = schedule.seed
    gains, best, start = worth.copy(), np.zeros(size, np.bool_), chosen.copy()
    queue, move, merit, record = np.empty(size, np.int64), np.empty(size, np.int64), 0.0, -np.inf
    spent = count = drift = surplus = 0.0
    for unit in range(size):
        chosen[unit] = False
        if start[unit]:
            merit, spent, count = merit + gains[unit], spent + market.cost[unit], count + 1
            _flip(market, gains, chosen, unit, b)
    prices, stiffness, round_ = np.array(schedule.price), np.empty(2), max(50, size // 4)
    counted, heat, limit = 1.0 * (market.picks > 0), 0.0, market.budget * (1 + 1e-12)
    for step in range(schedule.steps):
        if step % round_ == 0:
            heat = schedule.temperature * _COOLING ** (step / schedule.steps)
            stiffness[0], stiffness[1] = heat / schedule.slack**2, counted * heat / 2
            prices[0] = max(prices[0] + stiffness[0] * drift / round_, 0.0)
            prices[1] += stiffness[1] * surplus / round_
            drift = surplus = 0.0
        drift, surplus = drift + spent - limit, surplus + count - market.picks
        unit, length = int(_uniform(state) * size), 1
        move[0] = unit
        if not market.contiguous and _uniform(state) < _CLUMP_SHARE:
            for k in range(market.starts[unit], market.starts[unit + 1]):
                if chosen[market.neighbours[k]] == chosen[unit] and _uniform(state) < 0.7:
                    move[length], length = market.neighbours[k], length + 1
        sign, gain, price = -1.0 if chosen[unit] else 1.0, 0.0, 0.0
        for i in range(length):
            gain, price = gain + sign * gains[move[i]], price + sign * market.cost[move[i]]
            for k in range(market.starts[move[i]], market.starts[move[i] + 1] if i else 0):
                for j in range(i):
                    gain += 2 * b * market.shared[k] * (market.neighbours[k] == move[j])
        over, extra = spent - limit, count - market.picks
        rise = gain + _penalty(over, extra, prices, stiffness)
        rise -= _penalty(over + price, extra + sign * length, prices, stiffness)
        if rise < -12 * heat or (rise < 0 and _uniform(state) > np.exp(rise / heat)):
            continue
        if market.contiguous and not _may_flip(market, chosen, unit, count, queue):
            continue
        for i in range(length):
            count += _flip(market, gains, chosen, move[i], b)
        merit, spent = merit + gain, spent + price
        late = size < 200 or 3 * step > 2 * schedule.steps
        if late and merit > record and spent <= limit and counted * (count - market.picks) == 0:
            record = merit
            for k in range(size):
                best[k] = chosen[k]
    return best
