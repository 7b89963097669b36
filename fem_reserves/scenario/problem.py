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
from fem_reserves.model.description import Model, Species
from fem_reserves.model.outcomes import Names
from fem_reserves.scenario.schema import GridSection, TimeSection


class Forcing(Protocol):
    """Sources that make a chosen function the solution. Each returns (species, points)."""

    def volume(self, time: float, points: Array, inside: Array) -> Array:
        """The gain per unit of area."""

    def edge(self, time: float, points: Array, normals: Array, inside: Array, fence: bool) -> Array:
        """The gain per unit of length of the side whose outward normals these are."""


@dataclass(frozen=True, eq=False)
class Problem:
    """One design on one landscape, with its model, and how to solve it.

    `rough` says that some field varies within triangles, so that it must be averaged over them.
    `schedule` makes the adaptive stepper take given steps.
    """

    layout: Layout
    model: Model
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
    def species(self) -> tuple[Species, ...]:
        return self.model.species

    @property
    def names(self) -> Names:
        return self.model.names

    @property
    def chases(self) -> bool:
        """Whether there is any taxis."""
        return any(any(self.model.speeds(*pair)) for pair in self.model.taxis_pairs)

    @property
    def threshold(self) -> float | None:
        """The focal species' density from which ground counts as recovered."""
        return self.species[0].threshold

    def focal_alone(self) -> Self:
        return replace(self, model=self.model.focal_alone())

    def save_times(self, values_per_frame: float = 0) -> Array:
        """0, each save, and the end. Refuses more frames than can be held."""
        end, every = self.time.end, self.time.save_every
        remedy = "Raise time.save_every, or lower time.end."
        limits.require(end / every, limits.FRAMES, "saved frames", remedy)
        count = max(1, int(np.ceil(end / every * (1 - 1e-9))))
        size = 8 * (count + 1) * values_per_frame * len(self.species)
        limits.require(size, limits.FIELD_BYTES, "bytes of saved fields", remedy)
        return np.array([*(float(f"{k * every:.14g}") for k in range(count)), end])
