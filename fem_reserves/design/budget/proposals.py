"""Designs that are worth a real solve: those that anneal best on a surrogate for the goal."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array, eye_array

from fem_reserves.design.budget.annealing import Market, Schedule, Sums, anneal, connected
from fem_reserves.design.budget.siting import Siting, Way
from fem_reserves.design.fencing import Fencing
from fem_reserves.design.space import DesignSpace, spendable
from fem_reserves.runtime.arrays import Array
from fem_reserves.scenario.options import Options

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
    With no heat its units stay as they are. With `swaps` there is no annealing: so many of the
    worst units give way to the best others. The design should keep the `floors`, and cost no more
    than `money`. One of its sites, if it has any, moves in the `way` given."""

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
    way: Way | None = None


@dataclass(frozen=True, eq=False)
class Proposer:
    """Designs here mark the `free` options only, of which `own` tells the units, stages and sites.
    `rim` is the fence that each would add by itself, in sides, and `tenure` the part of the run for
    which it is open. The `bills` are what a design has cost by each stage. With what is `sunk` in
    the locked units' fence, each must be within its part of the budget, which is among the
    `allowances`. `locked` and the `baseline` mark all options."""

    market: Market
    free: Array
    own: Options
    locked: Array
    rim: Array
    tenure: Array
    bills: tuple[Fencing, ...]
    allowances: Array
    sunk: float
    baseline: Array
    siting: Siting | None

    @classmethod
    def of(cls, space: DesignSpace, rim: Array, siting: Siting | None = None) -> Self:
        """`rim` is by options."""
        rules, options, free = space.rules, space.options, space.open_options
        own, both = replace(options, units=len(space.free)), np.minimum.outer(*[space.tenure] * 2)
        contact = own.paired(space.units.contact[space.free][:, space.free], both)
        anchored = space.joined | space.units.touching(space.locked)
        locked, sunk = marks(space.locked, options.size), space.fence_price(space.locked)
        limits = np.array(rules.allowances) - space.price(space.locked) + sunk
        if not len(limits):
            limits = np.array([space.cost[space.free].sum() + space.fencing.alone.sum()])
        market = Market(
            starts=contact.indptr.astype(np.int64),
            neighbours=contact.indices.astype(np.int64),
            shared=contact.data.astype(float),
            cost=own.spread(space.cost[space.free]),
            anchored=own.spread(anchored[space.free]) > 0,
            budget=sunk if space.is_fixed else float(limits[-1]),
            picks=space.picks,
            contiguous=rules.contiguous,
            units=own.units,
            stages=own.stages,
        )
        bills = []
        for stage in range(own.stages):
            fencing = space.fencing.until(stage, options)
            land = own.spread(space.cost[space.free], np.arange(own.stages) <= stage)
            shared = csr_array(fencing.shared[free][:, free])
            bills.append(Fencing(land + fencing.beside(locked)[free], shared))
        tenure, existing = own.spread(np.ones(own.units), space.tenure), space.existing
        parts = limits / limits[-1] if limits[-1] else np.ones(len(limits))
        terms = tenure * rim[free], tenure, tuple(bills), parts, sunk, marks(existing, len(locked))
        return cls(market, free, own, locked, *terms, siting)

    @cached_property
    def contact(self) -> csr_array:
        market = self.market
        return csr_array((market.shared, market.neighbours, market.starts), (len(self.free),) * 2)

    @cached_property
    def links(self) -> csr_array:
        """The pairs of options that touch, or are of one unit."""
        stages = 1 - np.eye(self.own.stages)
        return self.contact + self.own.paired(csr_array(eye_array(self.own.units)), stages)

    @cached_property
    def is_land(self) -> Array:
        return np.arange(self.own.size) < self.own.purchases

    def count(self, picked: Array) -> int:
        """Of a design's units."""
        return int(picked[: self.own.purchases].sum())

    def limited(self, budget: float, picks: int) -> Self:
        return replace(self, market=self.market._replace(budget=float(budget), picks=picks))

    def whole(self, picked: Array) -> Array:
        """As marks on all options, with the locked units."""
        chosen = self.locked.copy()
        chosen[self.free] = picked
        return chosen

    def spent(self, picked: Array) -> float:
        return self.sunk + self.bills[-1].cost(picked)

    def costs(self, picked: Array) -> Array:
        """What each option adds to the bills of those that are picked, as (stages, options)."""
        return np.array([bill.beside(picked) for bill in self.bills])

    def left(self, picked: Array) -> Array:
        """At each stage."""
        spent = [self.sunk + bill.cost(picked) for bill in self.bills]
        return spendable(self.market.budget) * self.allowances - spent

    def summed(self, worth: Array, b: float, picked: Array) -> float:
        """A surrogate's value."""
        return float((worth + b * (self.contact @ picked))[picked].sum())

    def allows(self, picked: Array) -> bool:
        count, own = self.count(picked), self.own
        if (self.left(picked) < 0).any() or self.market.picks not in (0, count):
            return False
        if own.held(picked).sum() < count * own.stages:
            return False
        sites = picked[own.purchases :].sum()
        return sites == (self.siting.count if self.siting else 0) and self._is_connected(picked)

    def _is_connected(self, picked: Array) -> bool:
        """Unless it need not be."""
        market = self.market
        return not market.contiguous or connected(market, picked, np.empty(len(picked), np.int64))

    @cached_property
    def _usual_costs(self) -> Array:
        """With the fence that a unit has in a clump."""
        (alone, shared), own = self.bills[-1], self.own
        saved = own.spread(shared[: own.units, : own.units].sum(axis=1))
        return np.maximum(alone - 0.8 * saved, self.market.cost)

    @cached_property
    def _savings(self) -> Array:
        """The fence that is saved between each pair of neighbours, as (stages, pairs)."""
        edges = self.contact.tocoo()
        if not self.bills[-1].shared.nnz or not edges.nnz:
            return np.zeros((len(self.bills), edges.nnz))
        return np.array([np.ravel(bill.shared[edges.row, edges.col]) for bill in self.bills])

    def _per_cost(self, gains: Array, costs: Array) -> Array:
        return gains if self.market.picks else gains / _divisor(costs)

    def _greedy(self, worth: Array) -> tuple[Array, Array]:
        """The options with the most worth for their money, and the prices at which they run out: of
        one more unit, and of more money by each stage."""
        market, units, allowances = (
            self.market,
            self.own.units,
            self.market.budget * self.allowances,
        )
        cost, prices = self._usual_costs[:units], np.zeros(len(allowances) + 1)
        best = np.argsort(-worth[:units], kind="stable")[: market.picks]
        if market.picks and cost[best].sum() <= allowances[0]:
            prices[0] = worth[best[-1]]
            return best, prices
        open_, taken = np.ones(units, dtype=bool), list[Array]()
        for stage, allowed in enumerate(allowances):
            ratio = worth[stage * units :][:units] / _divisor(cost)
            order = np.flatnonzero(open_)[np.argsort(-ratio[open_], kind="stable")]
            count = int(np.searchsorted(np.cumsum(cost[order]), allowed - cost[~open_].sum()))
            count = min(
                count, len(order) - 1, market.picks - (~open_).sum() if market.picks else count
            )
            taken.append(stage * units + order[: count + 1])
            prices[stage + 1], open_[order[:count]] = max(ratio[order[count]], 0.0), False
        # A stage's bill is part of every later one.
        prices[1:] = np.maximum(-np.diff(prices[1:], append=0.0), 0.0)
        return np.concatenate(taken), prices

    def _sums(self, worth: Array, b: float, floors: tuple[Floor, ...]) -> Sums:
        market, nothing = self.market, np.zeros(len(worth), dtype=bool)
        own = [worth, *self.costs(nothing), *(-one.worth for one in floors)]
        joint = [b * market.shared, *-self._savings]
        joint += [-one.fence_cost * market.shared for one in floors]
        limits = [0.0, *self.left(nothing), *(-one.least for one in floors)]
        return Sums(np.column_stack(own), np.column_stack(joint), np.array(limits))

    def propose(self, recipe: Recipe) -> Array | None:
        """None if no design that keeps the constraints was found."""
        if recipe.money < self.market.budget and not self.market.picks:
            return self.limited(recipe.money, 0).propose(recipe)
        random, land = np.random.default_rng(recipe.seed), recipe.start & self.is_land
        if recipe.heat:
            land = self._land(recipe._replace(start=land), random)
        return self._with_sites(land, recipe, random)

    def _with_sites(self, land: Array, recipe: Recipe, random: np.random.Generator) -> Array | None:
        if self.siting:
            own = slice(self.own.purchases, None)
            land[own] = self.siting.sites(land, recipe.start, recipe.worth[own], recipe.way, random)
        return land if self.allows(land) else None

    def _land(self, recipe: Recipe, random: np.random.Generator) -> Array:
        market, b, start = self.market, recipe.fence_cost, recipe.start.copy()
        sides = self.contact[:, : self.own.units].sum(axis=1)
        likely, prices = self._greedy(recipe.worth + (inner := b * sides))
        typical = float(np.mean(abs(recipe.worth + inner)[likely] + abs(inner[likely]))) or 1.0
        noise = typical * recipe.noise * self.own.spread(random.standard_normal(self.own.units))
        if recipe.clear and start.any():
            gone = np.arange(len(start)) == random.choice(np.flatnonzero(start))
            for _ in range(random.integers(0, 3)):
                gone |= (self.contact @ gone > 0) & start
            start[gone], noise[self.own.held(gone)] = False, -2 * typical
        held = np.zeros(len(start), dtype=bool)
        if recipe.share < 1:
            loose = self.own.spread(random.random(self.own.units) < recipe.share / 3) > 0
            loose[random.choice(np.flatnonzero(start) if start.any() else likely)] = True
            beside = (self.contact @ loose > 0) & (random.random(len(start)) >= 0.5)
            held = ~self.own.held(loose | beside)
        firmness = typical * (recipe.caution + _HELD * held)
        worth = recipe.worth + noise + firmness * (2 * start - 1)
        if recipe.swaps and start.any():
            less = self._trimmed(start.copy(), worth, b, max(start.sum() - recipe.swaps, 0))
            return self._filled(less, worth - _HELD * typical * start, b, recipe.floors)
        if not self._is_connected(start):
            start[:] = False
        if market.contiguous and not (start.any() or market.anchored.any()):
            start[random.choice(likely)] = True
        usual = [self._usual_costs] * len(self.bills)
        usual += [x.worth + x.fence_cost * sides for x in recipe.floors]
        slack = [float(1.5 * abs(own[likely]).mean()) or 1.0 for own in usual]
        schedule = Schedule(
            temperature=float(recipe.heat * (0.1 * typical + 0.5 * abs(inner[likely]).mean())),
            prices=np.append(prices, np.zeros(len(recipe.floors))),
            slack=np.array([1.0, *slack]),
            steps=max(_SWEEPS * self.own.purchases, _FEWEST_STEPS),
            seed=int(random.integers(1, 2**62)),
        )
        best = anneal(market, self._sums(worth, b, recipe.floors), start, schedule)
        best = best if best.any() else self._trimmed(start, worth, b, market.picks or len(start))
        return self._filled(best, worth, b, recipe.floors)

    def _trimmed(self, picked: Array, worth: Array, b: float, most: int) -> Array:
        """Without the units that do least for their money, until it keeps the budget."""
        while picked.any() and ((over := self.left(picked) < 0).any() or picked.sum() > most):
            gains = self._per_cost(worth + 2 * b * (self.contact @ picked), self.costs(picked)[-1])
            (due,) = np.nonzero(
                picked[: self.own.units * (over.argmax() + 1) if over.any() else None]
            )
            for unit in due[np.argsort(gains[due], kind="stable")]:
                picked[unit] = False
                if self._is_connected(picked):
                    break
                picked[unit] = True
            else:
                picked[:] = False
        return picked

    def fitted(self, recipe: Recipe) -> Array | None:
        """The design nearest to its start for these limits, by dropping or adding one unit at a
        time."""
        worth, b, land = recipe.worth, recipe.fence_cost, recipe.start & self.is_land
        less = self._trimmed(land, worth, b, self.market.picks or len(land))
        found = self._filled(less, worth, b, recipe.floors)
        return self._with_sites(found, recipe, np.random.default_rng(recipe.seed))

    def _filled(self, picked: Array, worth: Array, b: float, floors: tuple[Floor, ...]) -> Array:
        """With what is left spent on the units that add most."""
        market = self.market
        while not market.picks or picked.sum() < market.picks:
            touching, left, costs = self.contact @ picked, self.left(picked), self.costs(picked)
            open_ = self.is_land & ~self.own.held(picked)
            if (missing := market.picks - picked.sum() - 1) > 0:
                left[-1] -= np.sort(market.cost[: market.units][open_[: market.units]])[
                    :missing
                ].sum()
            gains = worth + 2 * b * touching
            open_ &= (costs <= left[:, None]).all(axis=0) & ((gains > 0) | (market.picks > 0))
            for own, c, least in () if market.picks else floors:
                open_ &= own + 2 * c * touching >= min(least - self.summed(own, c, picked), 0)
            if market.contiguous and (picked.any() or market.anchored.any()):
                open_ &= (touching > 0) | market.anchored
            if not open_.any():
                break
            picked[np.flatnonzero(open_)[self._per_cost(gains, costs[-1])[open_].argmax()]] = True
        return picked


def _divisor(costs: Array) -> Array:
    return np.maximum(costs, 1e-9 * (abs(costs).max() or 1.0))


def marks(places: Array, count: int) -> Array:
    return np.bincount(np.asarray(places, dtype=np.int64), minlength=count) > 0
