"""Designs that are worth a real solve: those that anneal best on a stand-in for the goal."""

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
    random `share` of the units may change, which keeps the design near to what the stand-in knows.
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
        market = Market(
            starts=contact.indptr.astype(np.int64),
            neighbours=contact.indices.astype(np.int64),
            shared=contact.data.astype(float),
            cost=space.cost[free],
            anchored=anchored[free],
            budget=float(space.cost[free].sum())
            if rules.budget is None
            else rules.budget - space.price(space.locked),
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
            gains, spare = worth + 2 * b * touching, np.sort(market.cost[~picked])
            left -= spare[: max(market.picks - picked.sum() - 1, 0)].sum()
            open_ = ~picked & (market.cost <= left) & ((gains > 0) | (market.picks > 0))
            if market.contiguous and (picked.any() or market.anchored.any()):
                open_ &= (touching > 0) | market.anchored
            if not open_.any():
                break
            picked[np.flatnonzero(open_)[self._per_cost(gains)[open_].argmax()]] = True
        return picked
