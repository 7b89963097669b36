"""The designs that a search may try, and what they cost."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array, eye_array

from fem_reserves.design.budget.annealing import Market, connected
from fem_reserves.design.budget.siting import Siting
from fem_reserves.design.fencing import Fencing
from fem_reserves.design.objective import Toll
from fem_reserves.design.space import DesignSpace, spendable
from fem_reserves.design.targets.holding import Holding
from fem_reserves.design.targets.program import Cover
from fem_reserves.runtime.arrays import Array
from fem_reserves.scenario.options import Options


class Floor(NamedTuple):
    """An outcome's surrogate, and the `least` that it may come to."""

    worth: Array
    fence_cost: float
    least: float


@dataclass(frozen=True, eq=False)
class Allowed:
    """Designs here mark the `free` options only, of which `own` tells the units, stages and sites.
    `rim` is the fence that each would add by itself, in sides, and `tenure` the part of the run for
    which it is open. The `bills` are what a design has cost by each stage. With what is `sunk` in
    the locked units' fence, each must be within its part of the budget, which is among the
    `allowances`. `locked` and the `baseline` mark all options. The `holding` has any targets."""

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
    holding: Holding | None
    toll: Toll | None

    @classmethod
    def of(
        cls,
        space: DesignSpace,
        rim: Array,
        siting: Siting | None = None,
        cover: Cover | None = None,
    ) -> Self:
        """`rim` is by options. The targets count only if there is a `cover` of them."""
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
            alone, shared = fencing.among(free, locked)
            bills.append(Fencing(land + alone, shared))
        tenure, existing = own.spread(np.ones(own.units), space.tenure), space.existing
        parts = limits / limits[-1] if limits[-1] else np.ones(len(limits))
        terms = tenure * rim[free], tenure, tuple(bills), parts, sunk, marks(existing, len(locked))
        holding, toll = None, None
        if (covering := space.covering) and cover:
            holding, weight = Holding(covering, own, cover), float(not rules.seeks_least_cost)
            if covering.penalty or not weight:
                price = Fencing.free(len(free)) if weight else bills[-1]
                toll = Toll(price.plus(holding.boundary, covering.penalty), free, weight)
        return cls(market, free, own, locked, *terms, siting, holding, toll)

    @property
    def seeks_least_cost(self) -> bool:
        return self.toll is not None and not self.toll.weight

    def aimed(self, gains: Array, picked: Array) -> Array:
        """From what each option adds to a design's goal, to what it adds to its merit."""
        toll = self.toll
        return toll.weight * gains - toll.price.beside(picked) if toll else gains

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
        if self.holding and not self.holding.allows(picked):
            return False
        sites = picked[own.purchases :].sum()
        return sites == (self.siting.count if self.siting else 0) and self.is_connected(picked)

    def is_connected(self, picked: Array) -> bool:
        """Unless it need not be."""
        market = self.market
        return not market.contiguous or connected(market, picked, np.empty(len(picked), np.int64))


def marks(places: Array, count: int) -> Array:
    return np.bincount(np.asarray(places, dtype=np.int64), minlength=count) > 0
