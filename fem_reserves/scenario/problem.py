"""What every solver is given."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from fem_reserves import limits
from fem_reserves.arrays import Array
from fem_reserves.geometry.layout import Layout
from fem_reserves.geometry.mesh import Mesh
from fem_reserves.geometry.meshing import Resolution, make_mesh
from fem_reserves.model.growth import recovery_level
from fem_reserves.model.outcomes import Names
from fem_reserves.model.species import Prey, Species
from fem_reserves.scenario.schema import GridSection, TimeSection


class Forcing(Protocol):
    """Sources that make a chosen function the solution. Each returns (species, points)."""

    def volume(self, time: float, points: Array, inside: Array) -> Array:
        """The gain per unit of area."""

    def edge(self, time: float, points: Array, normals: Array, inside: Array, fence: bool) -> Array:
        """The gain per unit of length of the side whose outward normals these are."""


@dataclass(frozen=True, eq=False)
class Problem:
    """One design on one landscape, with the prey and perhaps the predator, and how to solve it.

    `rough` says that some field varies within triangles, so that it must be averaged over them.
    `schedule` makes the adaptive stepper take given steps.
    """

    layout: Layout
    species: tuple[Species, ...]
    resolution: Resolution
    time: TimeSection
    grid: GridSection = GridSection()  # noqa: RUF009 (immutable)
    degree: int = 1
    rough: bool = False
    forcing: Forcing | None = None
    schedule: Array | None = None

    @cached_property
    def mesh(self) -> Mesh:
        return make_mesh(self.layout, self.resolution)

    def retimed(self, **keys: Any) -> Self:
        """The same problem with some keys of [time] changed."""
        return replace(self, time=self.time.model_copy(update=keys))

    @property
    def names(self) -> Names:
        both = ("prey", "predator")
        return Names(both[: len(self.species)], both[len(self.species) :])

    @property
    def prey_sides(self) -> list[Prey]:
        """The prey's parameters outside and, if there is a reserve, inside."""
        prey = self.species[0]
        sides = [prey.outside, prey.reserve] if self.layout.reserves else [prey.outside]
        return [side for side in sides if isinstance(side, Prey)]

    @property
    def chases(self) -> bool:
        """Whether there is any taxis."""
        sides = [side for kind in self.species for side in (kind.outside, kind.reserve)]
        return len(self.species) == 2 and any(side.taxis for side in sides)

    @property
    def threshold(self) -> float:
        """The Allee threshold outside."""
        return self.prey_sides[0].threshold

    @property
    def recovery_level(self) -> float:
        return recovery_level(self.threshold)

    def ceiling(self, initial: float) -> float:
        """The prey density that counts as blow-up. Only the `allee` law can reach it."""
        unbounded = [side.threshold for side in self.prey_sides if side.growth == "allee"]
        return 1e6 * max(initial, *unbounded) if unbounded else np.inf

    def save_times(self, values_per_frame: float = 0) -> Array:
        """0, each save, and the end. Refuses more frames than can be held."""
        end, every = self.time.end, self.time.save_every
        remedy = "Raise time.save_every, or lower time.end."
        limits.require(end / every, limits.FRAMES, "saved frames", remedy)
        count = max(1, int(np.ceil(end / every * (1 - 1e-9))))
        size = 8 * (count + 1) * values_per_frame * len(self.species)
        limits.require(size, limits.FIELD_BYTES, "bytes of saved fields", remedy)
        return np.array([*(float(f"{k * every:.14g}") for k in range(count)), end])
