"""Designs that are worth a real solve: those that anneal best on a surrogate for the goal."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from fem_reserves.design.budget.annealing import Market, Schedule, Sums, anneal, connected
from fem_reserves.design.fencing import Fencing
from fem_reserves.design.space import DesignSpace, spendable
from fem_reserves.runtime.arrays import Array

_HELD = 1e3
_SWEEPS, _FEWEST_STEPS = 400, 40_000


class Floor(NamedTuple):
    """An outcome's surrogate, and the `least` that it may come to."""

    worth: Array
    fence_cost: float
    least: float


class Recipe(NamedTuple):
    """`worth` is each free unit's by itself. The annealing starts from `start`, at `heat` times the
    usual temperature. Changing a unit costs `caution`, and worths are shaken by `noise`, each as a
    part of a typical unit's. With `clear`, the reserve about one unit is first given up. Only a
    random `share` of the units may change, which keeps the design near to what the surrogate knows.
    With `swaps` there is no annealing: so many of the worst units give way to the best others.
    The design should keep the `floors`, and cost no more than `money`."""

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
    floors: tuple[Floor, ...] = ()
    money: float = np.inf


@dataclass(frozen=True, eq=False)
class Proposer:
    """Designs here mark the `free` units only. `rim` is the fence that each would add by itself, in
    sides. A design costs its land, its `fencing`, and what is `sunk` in the locked units' fence.
    `locked` and the `baseline` mark all units."""

    market: Market
    free: Array
    locked: Array
    rim: Array
    fencing: Fencing
    sunk: float
    baseline: Array

    @classmethod
    def of(cls, space: DesignSpace, rim: Array) -> Self:
        rules, free = space.rules, space.free
        contact = csr_array(space.units.contact[free][:, free])
        anchored = space.joined | space.units.touching(space.locked)
        locked, sunk = marks(space.locked, len(space.units)), space.fence_price(space.locked)
        budget = float(space.cost[free].sum() + space.fencing.alone.sum())
        if rules.budget is not None:
            budget = rules.budget - space.price(space.locked) + sunk
        market = Market(
            starts=contact.indptr.astype(np.int64),
            neighbours=contact.indices.astype(np.int64),
            shared=contact.data.astype(float),
            cost=space.cost[free],
            anchored=anchored[free],
            budget=sunk if space.is_fixed else budget,
            picks=space.picks,
            contiguous=rules.contiguous,
        )
        shared = csr_array(space.fencing.shared[free][:, free])
        fencing = Fencing(space.fencing.beside(locked)[free], shared)
        return cls(
            market, free, locked, rim[free], fencing, sunk, marks(space.existing, len(locked))
        )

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
        return float(self.market.cost[picked].sum()) + self.sunk + self.fencing.cost(picked)

    def costs(self, picked: Array) -> Array:
        """What each unit adds to the cost of the others that are picked."""
        return self.market.cost + self.fencing.beside(picked)

    def left(self, picked: Array) -> float:
        return spendable(self.market.budget) - self.spent(picked)

    def summed(self, worth: Array, b: float, picked: Array) -> float:
        """A surrogate's value."""
        return float((worth + b * (self.contact @ picked))[picked].sum())

    def allows(self, picked: Array) -> bool:
        market = self.market
        if self.left(picked) < 0 or market.picks not in (0, picked.sum()):
            return False
        return not market.contiguous or connected(market, picked, np.empty(len(picked), np.int64))

    @cached_property
    def _usual_costs(self) -> Array:
        """With the fence that a unit has in a clump."""
        return self.market.cost + np.maximum(
            self.fencing.alone - self.fencing.shared.sum(axis=1) * 0.8, 0
        )

    @cached_property
    def _savings(self) -> Array:
        """The fence that is saved between each pair of neighbours."""
        edges = self.contact.tocoo()
        if not self.fencing.shared.nnz or not edges.nnz:
            return np.zeros(edges.nnz)
        return np.ravel(self.fencing.shared[edges.row, edges.col])

    def _per_cost(self, gains: Array, costs: Array) -> Array:
        return gains if self.market.picks else gains / _divisor(costs)

    def _greedy(self, worth: Array) -> tuple[Array, tuple[float, float]]:
        """The units with the most worth for their money, and the prices at which they run out: of
        one more unit, and of money."""
        market, cost = self.market, self._usual_costs
        best = np.argsort(-worth, kind="stable")[: market.picks]
        if market.picks and cost[best].sum() <= market.budget:
            return best, (float(worth[best[-1]]), 0.0)
        ratio = worth / _divisor(cost)
        order = np.argsort(-ratio, kind="stable")
        count = min(int(np.searchsorted(np.cumsum(cost[order]), market.budget)), len(order) - 1)
        count = min(count, market.picks or count)
        return order[: count + 1], (0.0, max(float(ratio[order[count]]), 0.0))

    def _sums(self, worth: Array, b: float, floors: tuple[Floor, ...]) -> Sums:
        market, nothing = self.market, np.zeros(len(worth), dtype=bool)
        own = [worth, self.costs(nothing), *(-one.worth for one in floors)]
        joint = [b * market.shared, -self._savings]
        joint += [-one.fence_cost * market.shared for one in floors]
        limits = [0.0, self.left(nothing), *(-one.least for one in floors)]
        return Sums(np.column_stack(own), np.column_stack(joint), np.array(limits))

    def propose(self, recipe: Recipe) -> Array | None:
        """None if no design that keeps the constraints was found."""
        if recipe.money < self.market.budget and not self.market.picks:
            return self.limited(recipe.money, 0).propose(recipe)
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
            found = self._filled(less, worth - _HELD * typical * start, b, recipe.floors)
            return found if self.allows(found) else None
        if market.contiguous and not connected(market, start, np.empty(len(start), np.int64)):
            start[:] = False
        if market.contiguous and not (start.any() or market.anchored.any()):
            start[random.choice(likely)] = True
        sides = self.contact.sum(axis=1)
        usual = [self._usual_costs, *(x.worth + x.fence_cost * sides for x in recipe.floors)]
        slack = [float(1.5 * abs(own[likely]).mean()) or 1.0 for own in usual]
        schedule = Schedule(
            temperature=float(recipe.heat * (0.1 * typical + 0.5 * abs(inner[likely]).mean())),
            prices=np.append(price, np.zeros(len(recipe.floors))),
            slack=np.array([1.0, *slack]),
            steps=max(_SWEEPS * len(start), _FEWEST_STEPS),
            seed=int(random.integers(1, 2**62)),
        )
        best = anneal(market, self._sums(worth, b, recipe.floors), start, schedule)
        best = best if best.any() else self._trimmed(start, worth, b, market.picks or len(start))
        found = self._filled(best, worth, b, recipe.floors)
        return found if self.allows(found) else None

    def _trimmed(self, picked: Array, worth: Array, b: float, most: int) -> Array:
        """Without the units that do least for their money, until it keeps the budget."""
        market, queue = self.market, np.empty(len(picked), np.int64)
        while picked.any() and (self.left(picked) < 0 or picked.sum() > most):
            gains = self._per_cost(worth + 2 * b * (self.contact @ picked), self.costs(picked))
            for unit in np.flatnonzero(picked)[np.argsort(gains[picked], kind="stable")]:
                picked[unit] = False
                if not market.contiguous or connected(market, picked, queue):
                    break
                picked[unit] = True
        return picked

    def fitted(
        self, picked: Array, worth: Array, b: float, floors: tuple[Floor, ...]
    ) -> Array | None:
        """The nearest design for these limits, by dropping or adding one unit at a time."""
        less = self._trimmed(picked.copy(), worth, b, self.market.picks or len(picked))
        found = self._filled(less, worth, b, floors)
        return found if self.allows(found) else None

    def _filled(self, picked: Array, worth: Array, b: float, floors: tuple[Floor, ...]) -> Array:
        """With what is left spent on the units that add most."""
        market = self.market
        while not market.picks or picked.sum() < market.picks:
            touching, left, costs = self.contact @ picked, self.left(picked), self.costs(picked)
            if (missing := market.picks - picked.sum() - 1) > 0:
                left -= np.sort(market.cost[~picked])[:missing].sum()
            gains = worth + 2 * b * touching
            open_ = ~picked & (costs <= left) & ((gains > 0) | (market.picks > 0))
            for own, c, least in () if market.picks else floors:
                open_ &= own + 2 * c * touching >= min(least - self.summed(own, c, picked), 0)
            if market.contiguous and (picked.any() or market.anchored.any()):
                open_ &= (touching > 0) | market.anchored
            if not open_.any():
                break
            picked[np.flatnonzero(open_)[self._per_cost(gains, costs)[open_].argmax()]] = True
        return picked


def _divisor(costs: Array) -> Array:
    return np.maximum(costs, 1e-9 * (abs(costs).max() or 1.0))


def marks(places: Array, count: int) -> Array:
    return np.bincount(np.asarray(places, dtype=np.int64), minlength=count) > 0
