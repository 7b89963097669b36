"""Designs that are worth a real solve: those that anneal best on a surrogate for the goal, or all
that the budget buys if they are few."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from fem_reserves.arrays import Array
from fem_reserves.design.budget.annealing import Market, Schedule, anneal, connected
from fem_reserves.design.space import DesignSpace

_HELD = 1e3
_SWEEPS, _FEWEST_STEPS = 400, 40_000


class Recipe(NamedTuple):
    """`worth` is each free unit's by itself. The annealing starts from `start`, at `heat` times the
    usual temperature. Changing a unit costs `caution`, and worths are shaken by `noise`, each as a
    part of a typical unit's. With `clear`, the reserve about one unit is first given up. Only a
    random `share` of the units may change, which keeps the design near to what the surrogate knows.
    With `swaps` there is no annealing: so many of the worst units give way to the best others."""

    worth: Array
    fence_cost: float
    start: Array
    seed: tuple[int, ...]
    heat: float = 1.0
    caution: float = 0.0
    noise: float = 0.0
    clear: bool = False
    share: float = 1.0
    swaps: int = 0


@dataclass(frozen=True, eq=False)
class Proposer:
    """Designs here mark the `free` units only. `rim` is the fence that each would add by itself, in
    sides."""

    market: Market
    free: Array
    locked: Array
    rim: Array

    @classmethod
    def of(cls, space: DesignSpace, rim: Array) -> Self:
        rules, free = space.rules, space.free
        contact = csr_array(space.units.contact[free][:, free])
        anchored = space.joined | space.units.touching(space.locked)
        budget = float(space.cost[free].sum())
        if rules.budget is not None:
            budget = rules.budget - space.price(space.locked)
        market = Market(
            starts=contact.indptr.astype(np.int64),
            neighbours=contact.indices.astype(np.int64),
            shared=contact.data.astype(float),
            cost=space.cost[free],
            anchored=anchored[free],
            budget=0.0 if space.is_fixed else budget,
            picks=space.picks,
            contiguous=rules.contiguous,
        )
        return cls(market, free, np.isin(np.arange(len(space.units)), space.locked), rim[free])

    @cached_property
    def contact(self) -> csr_array:
        market = self.market
        return csr_array((market.shared, market.neighbours, market.starts), (len(self.free),) * 2)

    def limited(self, budget: float, picks: int) -> Self:
        return replace(self, market=self.market._replace(budget=float(budget), picks=picks))

    def whole(self, picked: Array) -> Array:
        """As marks on all units, with the locked ones."""
        chosen = self.locked.copy()
        chosen[self.free] = picked
        return chosen

    def spent(self, picked: Array) -> float:
        return float(self.market.cost[picked].sum())

    def allows(self, picked: Array) -> bool:
        market = self.market
        if self.spent(picked) > market.budget * (1 + 1e-12) or market.picks not in (
            0,
            picked.sum(),
        ):
            return False
        return not market.contiguous or connected(market, picked, np.empty(len(picked), np.int64))

    @cached_property
    def _prices(self) -> Array:
        """Costs that can be divided by."""
        return np.maximum(self.market.cost, 1e-9 * (self.market.cost.max() or 1.0))

    def _per_cost(self, gains: Array) -> Array:
        return gains if self.market.picks else gains / self._prices

    def _greedy(self, worth: Array) -> tuple[Array, tuple[float, float]]:
        """The units with the most worth for their money, and the prices at which they run out."""
        market = self.market
        best = np.argsort(-worth, kind="stable")[: market.picks]
        if market.picks and market.cost[best].sum() <= market.budget:
            return best, (0.0, float(worth[best[-1]]))
        ratio = worth / self._prices
        order = np.argsort(-ratio, kind="stable")
        count = min(
            int(np.searchsorted(np.cumsum(market.cost[order]), market.budget)), len(order) - 1
        )
        count = min(count, market.picks or count)
        return order[: count + 1], (max(float(ratio[order[count]]), 0.0), 0.0)

    def propose(self, recipe: Recipe) -> Array | None:
        """None if no design that keeps the constraints was found."""
        random, market, b = np.random.default_rng(recipe.seed), self.market, recipe.fence_cost
        start, inner = recipe.start.copy(), b * self.contact.sum(axis=1)
        likely, price = self._greedy(recipe.worth + inner)
        typical = float(np.mean(abs(recipe.worth + inner)[likely] + abs(inner[likely]))) or 1.0
        noise = typical * recipe.noise * random.standard_normal(len(start))
        if recipe.clear and start.any():
            gone = np.arange(len(start)) == random.choice(np.flatnonzero(start))
            for _ in range(random.integers(0, 3)):
                gone |= (self.contact @ gone > 0) & start
            start[gone], noise[gone] = False, -2 * typical
        held = np.zeros(len(start), dtype=bool)
        if recipe.share < 1:
            loose = random.random(len(start)) < recipe.share / 3
            loose[random.choice(np.flatnonzero(start) if start.any() else likely)] = True
            held = ~loose & ((self.contact @ loose == 0) | (random.random(len(start)) < 0.5))
        firmness = typical * (recipe.caution + _HELD * held)
        worth = recipe.worth + noise + firmness * (2 * start - 1)
        if recipe.swaps and start.any():
            less = self._trimmed(start.copy(), worth, b, max(start.sum() - recipe.swaps, 0))
            found = self._filled(less, worth - _HELD * typical * start, b)
            return found if self.allows(found) else None
        if market.contiguous and not connected(market, start, np.empty(len(start), np.int64)):
            start[:] = False
        if market.contiguous and not (start.any() or market.anchored.any()):
            start[random.choice(likely)] = True
        schedule = Schedule(
            fence_cost=float(b),
            temperature=float(recipe.heat * (0.1 * typical + 0.5 * abs(inner[likely]).mean())),
            price=price,
            slack=float(1.5 * market.cost[likely].mean()) or 1.0,
            steps=max(_SWEEPS * len(start), _FEWEST_STEPS),
            seed=int(random.integers(1, 2**62)),
        )
        best = anneal(market, worth, start, schedule)
        best = best if best.any() else self._trimmed(start, worth, b, market.picks or len(start))
        found = self._filled(best, worth, b)
        return found if self.allows(found) else None

    def _trimmed(self, picked: Array, worth: Array, b: float, most: int) -> Array:
        """Without the units that do least for their money, until it keeps the budget."""
        market, queue = self.market, np.empty(len(picked), np.int64)
        while self.spent(picked) > market.budget or picked.sum() > most:
            gains = self._per_cost(worth + 2 * b * (self.contact @ picked))
            for unit in np.flatnonzero(picked)[np.argsort(gains[picked], kind="stable")]:
                picked[unit] = False
                if not market.contiguous or connected(market, picked, queue):
                    break
                picked[unit] = True
        return picked

    def _filled(self, picked: Array, worth: Array, b: float) -> Array:
        """With what is left spent on the units that add most."""
        market = self.market
        while not market.picks or picked.sum() < market.picks:
            touching, left = self.contact @ picked, market.budget * (1 + 1e-12) - self.spent(picked)
            gains, cheapest = worth + 2 * b * touching, np.sort(market.cost[~picked])
            left -= cheapest[: max(market.picks - picked.sum() - 1, 0)].sum()
            open_ = ~picked & (market.cost <= left) & ((gains > 0) | (market.picks > 0))
            if market.contiguous and (picked.any() or market.anchored.any()):
                open_ &= (touching > 0) | market.anchored
            if not open_.any():
                break
            picked[np.flatnonzero(open_)[self._per_cost(gains)[open_].argmax()]] = True
        return picked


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
