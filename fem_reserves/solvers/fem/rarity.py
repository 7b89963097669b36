"""Which populations are rare, how fast they change, and which of them could come back.

A population is one species in one connected region. A rare one is stepped as e^(ρt) y, where ρ is
its present trend. An exponential decline or recovery is then exact at any step.
"""

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.solvers.fem.operators import Operators

RARE = 0.05
"""A species or a population is rare below this part of its own peak."""
SEED = 1e-3
"""A population is also rare below this part of its species' peak."""
FAINTEST = 1e-100
"""Below this part of its peak a species is scaled up, so that it cannot underflow."""


class Populations:
    """`of` gives each unknown's population. One is `fertile` if it could grow while rare."""

    def __init__(self, operators: Operators) -> None:
        ops, space, local = operators, operators.space, operators.nodal
        parts = space.at_nodes(space.mesh.parts)
        count = parts.max() + 1
        self.of = np.empty(ops.size, dtype=np.int64)
        self.of[ops.dofs] = parts + count * np.arange(len(ops.dofs))[:, None]
        self.species = np.repeat(np.arange(len(ops.dofs)), count)
        self._shares = ops.shares
        meeting = local.interaction * (len(ops.dofs) - 1)
        gains = (local.c1 > 0) | (meeting > 0)
        self.fertile = np.bincount(self.of[ops.dofs].ravel(), gains.ravel(), len(self.species)) > 0
        self._reacting = (local.c1 != 0).any(axis=1) | meeting.any(axis=1)

    def totals(self, w: Array) -> Array:
        return np.bincount(self.of, self._shares * w, len(self.species))

    def by_species(self, values: Array) -> Array:
        return np.bincount(self.species, values)

    def trends(self, levels: Array, step: float, peaks: Array, species_peaks: Array) -> Array:
        """Each population's ρ: its own if it is rare and fertile, or else its species' if that is
        rare. A species without reactions has none, so that its total is kept exactly."""

        def rates(now: Array, then: Array, rare: Array) -> Array:
            rare = rare & (now > 0) & (then > 0)
            return np.log(np.where(rare, now, 1) / np.where(rare, then, 1)) / step

        now, then = self.totals(levels[0]), self.totals(levels[1])
        whole = self.by_species(now)
        shared = rates(
            whole, self.by_species(then), self._reacting & (whole < RARE * species_peaks)
        )
        own = rates(now, then, now < np.maximum(RARE * peaks, SEED * species_peaks[self.species]))
        return np.where(self.fertile, own, shared[self.species])


def lifts(totals: Array, peaks: Array, owed: Array) -> Array:
    """The logarithm of the factor that holds each species at `FAINTEST`, or that pays back what
    earlier ones `owed`. A species so faint obeys a linear equation, so this changes nothing."""
    present = totals > 0
    wanted = np.log(np.where(present, FAINTEST * peaks, 1) / np.where(present, totals, 1))
    return np.maximum(wanted, -owed)
