"""Designs that are worth a real solve: those that anneal best on a surrogate for the goal."""

from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from fem_reserves.design.budget.allowed import Allowed, Floor
from fem_reserves.design.budget.annealing import Schedule, Sums, anneal
from fem_reserves.design.budget.drafts import Draft, divisor
from fem_reserves.design.budget.siting import Siting, Way
from fem_reserves.design.fencing import Fencing
from fem_reserves.design.targets.holding import Holding
from fem_reserves.design.targets.program import improved
from fem_reserves.design.targets.tally import no_tally
from fem_reserves.runtime.arrays import Array

_HELD = 1e3
_SWEEPS, _FEWEST_STEPS = 400, 40_000


class Recipe(NamedTuple):
    """`worth` is each free unit's by itself. The annealing starts from `start`, at `heat` times the
    usual temperature. Changing a unit costs `caution`, and worths are shaken by `noise`, each as a
    part of a typical unit's. With `clear`, the reserve about one unit is first given up. Only a
    random `share` of the units may change, which keeps the design near to what the surrogate knows.
    With no heat its units stay as they are. With `swaps` there is no annealing: so many of the
    worst units give way to the best others. The design should keep the `floors`, and cost no more
    than `money`. One of its sites, if it has any, moves in the `way` given. The design's toll
    counts beside the worths if they are `tolled`. With targets and no years, an `exact` proposal is
    an integer program's."""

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
    tolled: bool = True
    exact: bool = False


class Proposer(Allowed):
    """Turns a recipe into a design that is allowed."""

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
            ratio = worth[stage * units :][:units] / divisor(cost)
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
        if self.siting and recipe.way and recipe.heat:
            return self._around_sites(self.siting, recipe, random)
        if recipe.heat:
            land = self._land(self._tolled(recipe)._replace(start=land), random)
        return self._with_sites(land, recipe, random)

    def _around_sites(
        self, siting: Siting, recipe: Recipe, random: np.random.Generator
    ) -> Array | None:
        """A site moves first, as if all land could be had, and the land then follows the sites."""
        own, start = slice(self.own.purchases, None), recipe.start & self.is_land
        every = np.arange(len(start)) < self.own.units
        sites = siting.sites(every, recipe.start, recipe.worth[own], recipe.way, random)
        shelter = siting.gained[np.flatnonzero(sites)].toarray()
        shelter = (shelter / (abs(shelter).max(axis=1, keepdims=True) + 1e-300)).sum(axis=0)
        worth = recipe.worth + 2 * (abs(recipe.worth[self.is_land]).max() or 1.0) * shelter
        found = self._land(self._tolled(recipe._replace(worth=worth, start=start)), random)
        found[own] = sites
        return found if self.allows(found) else None

    def _tolled(self, recipe: Recipe) -> Recipe:
        """What neighbours save of the toll is taken to go with the length that they share."""
        if not (self.toll and recipe.tolled):
            return recipe
        (alone, shared), _, weight = self.toll
        b = shared.multiply(self.contact > 0).sum() / (self.contact.sum() or 1.0)
        worth = weight * recipe.worth - alone
        return recipe._replace(worth=worth, fence_cost=float(weight * recipe.fence_cost + b))

    def _with_sites(self, land: Array, recipe: Recipe, random: np.random.Generator) -> Array | None:
        if self.siting:
            own = slice(self.own.purchases, None)
            land[own] = self.siting.sites(land, recipe.start, recipe.worth[own], recipe.way, random)
        return land if self.allows(land) else None

    def _land(self, recipe: Recipe, random: np.random.Generator) -> Array:
        market, b, start = self.market, recipe.fence_cost, recipe.start.copy()
        sides = self.contact[:, : self.own.units].sum(axis=1)
        likely, prices = self._greedy(recipe.worth + (inner := b * sides))
        money, holding = float(prices[1:].sum()), self.holding
        if holding:
            start = start if start.any() else holding.start
            likely = np.flatnonzero(start) if start.any() and not money else likely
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
        draft = Draft(self, worth, b, recipe.floors)
        if recipe.exact and holding and self.own.stages == 1:
            return draft.fitted(self._exactly(holding, draft, start), money)
        if recipe.swaps and start.any():
            untied = replace(draft, allowed=replace(self, holding=None) if holding else self)
            less = untied.trimmed(start.copy(), max(start.sum() - recipe.swaps, 0))
            return replace(draft, worth=worth - _HELD * typical * (start & ~less)).fitted(
                less, money
            )
        if not self.is_connected(start):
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
            steps=max(_SWEEPS * self.own.purchases, _FEWEST_STEPS) // (3 if holding else 1),
            seed=int(random.integers(1, 2**62)),
        )
        worth_of_money = money + (self.seeks_least_cost and recipe.tolled)
        tally = holding.tally(worth_of_money) if holding else no_tally(market.units)
        best = anneal(market, self._sums(worth, b, recipe.floors), tally, start, schedule)
        if not holding:
            return draft.fitted(best if best.any() else start)
        # Many targets are seldom all met at once, so the last design may be better, once mended.
        found = [draft.fitted(one, money) for one in (best, start) if one is start or one.any()]
        return max(found, key=partial(self._standing, draft))

    def _exactly(self, holding: Holding, draft: Draft, start: Array) -> Array:
        units, contact = np.arange(self.own.units), self.contact

        def loss(worth: Array, b: float) -> tuple[Fencing, float]:
            """And what is to be added to it. The program knows only neighbours that help."""
            if b > 0:
                return Fencing(-worth, b * contact), 0.0
            return Fencing(
                -worth - 2 * b * (contact @ start), 0 * contact
            ), b * start @ contact @ start

        limits = [(self.bills[0], self.left(start & False)[0])]
        for own, c, least in draft.floors:
            price, more = loss(own, c)
            limits.append((price, -least - more))
        price, nothing = loss(draft.worth, draft.b)[0], start & False
        limits = [(own.among(units, nothing), most) for own, most in limits]
        found = improved(
            holding.covering, price.among(units, nothing), limits, self.market.picks, start[units]
        )
        return start if found is None else self.own.spread(found) > 0

    def _standing(self, draft: Draft, picked: Array) -> tuple[bool, bool, float]:
        kept = all(self.summed(own, c, picked) >= least for own, c, least in draft.floors)
        allowed = self.holding is not None and self.holding.allows(picked)
        return allowed, kept, self.summed(draft.worth, draft.b, picked)

    def fitted(self, recipe: Recipe) -> Array | None:
        """The design nearest to its start for these limits, by dropping or adding one unit at a
        time."""
        worth, b, *_ = self._tolled(recipe)
        found = Draft(self, worth, b, recipe.floors).fitted(recipe.start & self.is_land)
        return self._with_sites(found, recipe, np.random.default_rng(recipe.seed))
