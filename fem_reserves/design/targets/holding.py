"""The covering problem as a search sees it: by options, and with a design that is known to do."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, vstack

from fem_reserves.design.fencing import Fencing
from fem_reserves.design.targets.clumps import Checker, too_small
from fem_reserves.design.targets.covering import Covering
from fem_reserves.design.targets.program import Cover
from fem_reserves.design.targets.tally import Tally, tally_of
from fem_reserves.runtime.arrays import Array
from fem_reserves.scenario.options import Options


@dataclass(frozen=True, eq=False)
class Holding:
    """Designs mark the free options, which are `own`. A unit that is added here is bought at the
    last stage, when there is the most money."""

    covering: Covering
    own: Options
    cover: Cover

    def units(self, picked: Array) -> Array:
        return np.asarray(picked[: self.own.purchases].reshape(self.own.stages, -1).any(axis=0))

    def _with(self, picked: Array, units: Array) -> Array:
        last = np.arange(self.own.stages) == self.own.stages - 1
        return picked | (self.own.spread(units & ~self.units(picked), last) > 0)

    @property
    def start(self) -> Array:
        """The design that meets the targets most cheaply."""
        return self._with(np.zeros(self.own.size, dtype=bool), self.cover.picked)

    @property
    def boundary(self) -> Fencing:
        own, (alone, shared) = self.own, self.covering.boundary
        return Fencing(own.spread(alone), own.paired(shared, np.ones((own.stages,) * 2)))

    @cached_property
    def shares(self) -> csr_array:
        shares = self.covering.shares
        return csr_array(
            vstack([shares] * self.own.stages + [csr_array((self.own.sites, shares.shape[1]))])
        )

    def missing(self, picked: Array) -> Array:
        return self.covering.missing(self.units(picked))

    def allows(self, picked: Array) -> bool:
        return self.covering.allows(self.units(picked))

    def is_large_enough(self, picked: Array) -> bool:
        return not too_small(self.covering.clumps, self.units(picked))

    def may_flip(self, picked: Array, option: int) -> bool:
        """Whether no reserve would become too small."""
        return Checker(self.covering.clumps).may_flip(self.units(picked), option % self.own.units)

    def spare(self, picked: Array) -> Array:
        """Marks the options of a design without any one of which it still meets its targets."""
        units = np.isin(np.arange(self.own.units), self.covering.spare(self.units(picked)))
        return picked & (self.own.spread(units) > 0)

    def mended(self, picked: Array, prices: Array) -> Array:
        last = prices[self.own.purchases - self.own.units : self.own.purchases]
        return self._with(picked, self.covering.mended(self.units(picked), last))

    def tally(self, money: float) -> Tally:
        """For an annealing in which `money` is what a unit of cost is worth."""
        shares, clumps = self.covering.shares, self.covering.clumps
        sums, squares = (
            np.bincount(shares.indices, shares.data**k, shares.shape[1]) for k in (1, 2)
        )
        area = min(float(clumps.areas[: clumps.units].mean()), clumps.least / 2) or 1.0
        prices, slack = np.append(money * self.cover.prices, 0.0), np.append(squares / sums, area)
        return tally_of((shares.indptr, shares.indices, shares.data), clumps, prices, slack)
