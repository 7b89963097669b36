"""The names of a model's outcomes, which follow those of its species."""

from dataclasses import dataclass
from functools import cached_property

from fem_reserves.runtime.arrays import Array

AREA = "recovered_area"


@dataclass(frozen=True)
class Names:
    """`species` are those that are solved for. An `absent` one is reported all the same, as zeros,
    as the thesis's predator is when it is switched off."""

    species: tuple[str, ...]
    absent: tuple[str, ...] = ()
    harvested: tuple[str, ...] = ()

    @property
    def focal(self) -> str:
        """The species that the goals, the recovered area and the risk are about."""
        return self.species[0]

    @property
    def reported(self) -> tuple[str, ...]:
        return self.species + self.absent

    @property
    def total(self) -> str:
        return f"{self.focal}_total"

    @property
    def reserve(self) -> str:
        return f"{self.focal}_reserve"

    @property
    def outside(self) -> str:
        return f"{self.focal}_outside"

    @property
    def peak(self) -> str:
        """The focal species' highest density outside the reserves."""
        return f"{self.focal}_outside_max"

    @cached_property
    def totals(self) -> tuple[str, ...]:
        return tuple(f"{name}_total" for name in self.reported)

    @cached_property
    def sides(self) -> tuple[str, ...]:
        """Each species' amount in the reserves and outside them."""
        return tuple(f"{name}_{side}" for name in self.reported for side in ("reserve", "outside"))

    @property
    def yields(self) -> tuple[str, ...]:
        """The catch of each harvested species, per unit of time."""
        return tuple(f"{name}_yield" for name in self.harvested)

    @cached_property
    def measures(self) -> tuple[str, ...]:
        """What the solvers measure of a state, in their order."""
        return (*self.sides, *self.yields, AREA)

    @cached_property
    def outcomes(self) -> tuple[str, ...]:
        """The measures, with each species' total before its two parts."""
        parts = ("total", "reserve", "outside")
        return (*(f"{name}_{part}" for name in self.reported for part in parts), *self.yields, AREA)

    def named(self, measures: Array) -> dict[str, float]:
        """The `outcomes`, from a vector of `measures`."""
        values = dict(zip(self.measures, measures.tolist(), strict=True))
        values |= dict(zip(self.totals, self.totals_of(measures).tolist(), strict=True))
        return {name: values[name] for name in self.outcomes}

    def totals_of(self, measures: Array) -> Array:
        """Each species' total, from measures on the last axis."""
        return measures[..., 0 : len(self.sides) : 2] + measures[..., 1 : len(self.sides) : 2]
