"""What a design is made of."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, kron

from fem_reserves.runtime.arrays import Array

Cells = Sequence[int] | Array


@dataclass(frozen=True)
class Options:
    """A design is a set of numbered options. The first `purchases` are each of the `units` in each
    of the `years` of design.budgets, year by year, and the rest are the `sites` of a release. So
    with neither years nor sites, an option is just a unit's place. A design has a unit once at
    most."""

    units: int
    years: tuple[float, ...] = ()
    sites: int = 0

    @property
    def stages(self) -> int:
        return max(len(self.years), 1)

    @property
    def purchases(self) -> int:
        return self.units * self.stages

    @property
    def size(self) -> int:
        return self.purchases + self.sites

    @property
    def are_units(self) -> bool:
        return not (self.years or self.sites)

    def bought(self, cells: Cells) -> tuple[Array, Array]:
        """A design's units in ascending order, and the first stage at which it has each."""
        cells = np.unique(np.asarray(cells, dtype=np.int64))
        stages, units = np.divmod(cells[cells < self.purchases], self.units)
        units, first = np.unique(units, return_index=True)
        return units, stages[first]

    def units_of(self, cells: Cells) -> Array:
        return self.bought(cells)[0]

    def sites_of(self, cells: Cells) -> Array:
        cells = np.unique(np.asarray(cells, dtype=np.int64))
        return cells[cells >= self.purchases] - self.purchases

    def of(self, units: Cells, years: Sequence[float] = (), sites: Cells = ()) -> Array:
        """The design with these. A unit without a year has the first."""
        cells = np.array(units, dtype=np.int64)
        cells[: len(years)] += self.units * np.searchsorted(self.years, years)
        return np.sort(np.append(cells, self.purchases + np.asarray(sites, dtype=np.int64)))

    def spread(self, values: Array, by_stage: Array | float = 1.0) -> Array:
        """From a value for each unit to one for each option. A site has 0."""
        rows = np.outer(np.broadcast_to(by_stage, self.stages), values)
        return np.append(rows, np.zeros(self.sites))

    def paired(self, matrix: csr_array, by_stages: Array) -> csr_array:
        """From a value for each pair of units to one for each pair of options."""
        found = csr_array(kron(by_stages, matrix, format="csr"))
        found.resize((self.size, self.size))
        return found

    def held(self, chosen: Array) -> Array:
        """Whether a design, given as marks, has each option's unit in any year."""
        return self.spread(chosen[: self.purchases].reshape(self.stages, -1).sum(axis=0)) > 0

    def worths(self, chosen: Array, gains: Array) -> Array:
        """What each option adds to a design without its unit, from the `gains` when each is
        `flipped`."""
        lost = np.where(chosen, gains, 0.0)[: self.purchases].reshape(self.stages, -1).sum(axis=0)
        return np.where(chosen, -gains, gains - self.spread(lost)) + 0.0

    def flipped(self, chosen: Array, option: int) -> Array:
        """Marks without an option that they have; or else with it, in place of its unit's other."""
        other = chosen.copy()
        if option < self.purchases:
            other[option % self.units : self.purchases : self.units] = False
        other[option] = not chosen[option]
        return other
