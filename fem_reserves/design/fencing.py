"""What new fence costs: that between the ground which a design adds, and the ground left open."""

from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from fem_reserves.geometry.mesh import Mesh
from fem_reserves.runtime.arrays import Array
from fem_reserves.scenario.options import Options


class Fencing(NamedTuple):
    """`alone` is the cost of each unit's fence if no other is added, and `shared` that of the edge
    between two. The coast needs no fence, and an old fence that comes down earns nothing."""

    alone: Array
    shared: csr_array

    @classmethod
    def free(cls, count: int) -> Self:
        return cls(np.zeros(count), csr_array((count, count)))

    @classmethod
    def of(cls, mesh: Mesh, unit: Array, existing: Array, count: int, price: float) -> Self:
        """`unit` is each triangle's, or −1, and `existing` marks those that are reserved already.
        `price` is per length."""
        sides = np.hstack([mesh.pairs, mesh.pairs[::-1]])
        own, other = unit[sides // 3]
        new = (own >= 0) & (own != other) & ~existing[sides // 3].any(axis=0)
        cost, both = price * mesh.real_lengths(sides[0]), new & (other >= 0)
        shared = csr_array((cost[both], (own[both], other[both])), (count, count))
        return cls(np.bincount(own[new], cost[new], count) + 0.0, shared)

    def until(self, stage: int, options: Options) -> Self:
        """The same by options, for all the fence that is built up to a stage. A unit needs none
        against one that was bought before it, whose own fence there was paid for in vain."""
        if options.are_units:
            return self
        built = 1.0 * (np.arange(options.stages) <= stage)
        pairs = np.outer(built, built) * (1 + np.eye(options.stages)) / 2
        return type(self)(options.spread(self.alone, built), options.paired(self.shared, pairs))

    def plus(self, other: "Fencing", times: float) -> Self:
        return type(self)(self.alone + times * other.alone, self.shared + times * other.shared)

    def among(self, free: Array, kept: Array) -> Self:
        """For the `free` places only, beside those that are marked as `kept`."""
        return type(self)(self.beside(kept)[free], csr_array(self.shared[free][:, free]))

    def cost(self, chosen: Array) -> float:
        """Of the units that are marked."""
        return float((self.alone - self.shared @ chosen)[chosen].sum())

    def beside(self, chosen: Array) -> Array:
        """What each unit adds to that cost."""
        return self.alone - 2 * (self.shared @ chosen)
