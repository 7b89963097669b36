"""What the annealing keeps of the targets: how far its design is from each, and what that costs.

The last entry of each array here is for the deficit of the reserves that are too small.
"""

from typing import NamedTuple

import numpy as np

from fem_reserves.design.targets.clumps import Clumps, added_deficit, no_clumps, with_existing
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.compiled import inner

_STIFFENING = 3_000.0


class Tally(NamedTuple):
    """Unit k's `features`, and its `shares` in their gaps, are at `starts[k]` to `starts[k + 1]`.
    `over` is what is missing with the nodes of the `clumps` that are `on`. The `prices` and the
    `slack` are as in a `Schedule`. The rest is workspace."""

    starts: Array
    features: Array
    shares: Array
    clumps: Clumps
    prices: Array
    slack: Array
    over: Array
    on: Array
    stiffness: Array
    seen: Array
    queue: Array


def tally_of(
    rows: tuple[Array, Array, Array], clumps: Clumps, prices: Array, slack: Array
) -> Tally:
    """Of a design with no unit."""
    (starts, features, shares), nodes = rows, len(clumps.areas)
    state = (
        np.append(np.ones(len(prices) - 1), 0.0),
        with_existing(clumps, np.zeros(clumps.units) > 0),
    )
    work = np.ones(len(prices)), np.zeros(nodes + 1, np.int64), np.zeros(nodes + 1, np.int64)
    places = starts.astype(np.int64), features.astype(np.int64)
    return Tally(*places, shares.astype(float), clumps, prices, slack, *state, *work)


def no_tally(units: int) -> Tally:
    rows = np.zeros(units + 1), np.empty(0), np.empty(0)
    return tally_of(rows, no_clumps(units), np.zeros(1), np.ones(1))


@inner
def penalty(over: float, price: float, stiffness: float) -> float:
    """For being `over` a limit. What is left over is no fault."""
    return stiffness * max(over + price / (2 * stiffness), 0.0) ** 2


@inner
def shift(rows: tuple[Array, ...], terms: tuple[Array, ...], unit: int, sign: float) -> float:
    """Add a unit's shares or drop them, and return the rise in the penalties. It takes the arrays
    of a tally's `parts`, since passing the whole would cost more than its work."""
    (starts, features, shares), (over, prices, stiffness), rise = rows, terms, 0.0
    for k in range(starts[unit], starts[unit + 1]):
        f = features[k]
        rise -= penalty(over[f], prices[f], stiffness[f])
        over[f] -= sign * shares[k]
        rise += penalty(over[f], prices[f], stiffness[f])
    return rise


@inner
def parts(tally: Tally) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    return (tally.starts, tally.features, tally.shares), (tally.over, tally.prices, tally.stiffness)


@inner
def reshape(tally: Tally, unit: int) -> float:
    """Turn a node on or off, and return the rise in the penalty on the deficit."""
    before, price, stiffness = tally.over[-1], tally.prices[-1], tally.stiffness[-1]
    added = added_deficit(tally.clumps, tally.on, unit, tally.seen, tally.queue)
    tally.over[-1] += -added if tally.on[unit] else added
    tally.on[unit] = not tally.on[unit]
    return penalty(tally.over[-1], price, stiffness) - penalty(before, price, stiffness)


@inner
def reprice(tally: Tally, heat: float, progress: float) -> None:
    """Few units may hold a feature, so the penalties stiffen as the annealing goes on, or it would
    end with many a target just missed. The deficit is never negative, so its price falls when it
    is nearly 0."""
    for f in range(len(tally.over)):
        over = tally.over[f] - 0.05 * tally.slack[f] * (f == len(tally.over) - 1)
        tally.prices[f] = max(tally.prices[f] + heat * over / tally.slack[f] ** 2, 0.0)
        tally.stiffness[f] = heat * _STIFFENING**progress / tally.slack[f] ** 2


@inner
def is_met(tally: Tally) -> bool:
    for f in range(len(tally.over) - 1):
        if tally.over[f] > 0:
            return False
    return tally.over[-1] <= 1e-9 * tally.clumps.least
