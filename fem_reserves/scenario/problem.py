"""What every solver is given."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from fem_reserves.geometry.layout import Layout
from fem_reserves.geometry.mesh import Mesh
from fem_reserves.geometry.meshing import Resolution, make_mesh
from fem_reserves.model.description import Model, Species
from fem_reserves.model.outcomes import Names
from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array
from fem_reserves.scenario.schema import GridSection, TimeSection


class Forcing(Protocol):
    """Sources that make a chosen function the solution. Each returns (species, points)."""

    def volume(self, time: float, points: Array, inside: Array) -> Array:
        """The gain per unit of area."""

    def edge(self, time: float, points: Array, normals: Array, inside: Array, fence: bool) -> Array:
        """The gain per unit of length of the side whose outward normals these are."""


class Era(NamedTuple):
    """A stretch of a run in which no reserve opens. `times` are its two ends and the saves between
    them, on the calendar. Its `problem` counts time from 0."""

    times: Array
    problem: "Problem"

    @property
    def begin(self) -> float:
        return float(self.times[0])


@dataclass(frozen=True, eq=False)
class Problem:
    """One design on one landscape, with its model, and how to solve it.

    `rough` says that some field varies within triangles, so that it must be averaged over them.
    `schedule` makes the adaptive stepper take given steps, counted from `time.start`. They are
    BDF2's at first, and change scheme at each of the `switches`. The problem of one era has the
    triangles of the `whole` one. The adaptive stepper also gives the means from `mean_from` on.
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
    switches: tuple[float, ...] = ()
    whole: "Problem | None" = None
    mean_from: float | None = None

    @cached_property
    def mesh(self) -> Mesh:
        whole, resolution = self.whole, self.resolution
        if whole is not None and resolution is whole.resolution:
            mesh = whole.mesh
        else:
            mesh = outlined_mesh((whole or self).layout, resolution)
        if not self.awaits_reserves:
            return mesh
        # Refining moves a disc's edge off its polygon, so triangles go by their first ancestor.
        family = 4**resolution.refinements
        region = self.layout.region(mesh.centroids.reshape(-1, family, 2).mean(axis=1))
        return replace(mesh, region=np.repeat(region, family) * mesh.inside)

    @property
    def awaits_reserves(self) -> bool:
        """Whether this is an era after which more reserves open."""
        return self.whole is not None and self.layout is not self.whole.layout

    def past(self) -> "Problem":
        """With the reserves that opened before `time.start`, and the model's `Course.past`."""
        layout = self.layout.at(np.nextafter(self.time.start, -np.inf))
        course = self.model.course and self.model.course.past()
        model = replace(self.model, course=course) if course else self.model.frozen()
        return replace(self, layout=layout, model=model, whole=self)

    def eras(self) -> list[Era]:
        """A reserve that opens at the very end has an era of no length."""
        saves, (start, end) = self.save_times(), (self.time.start, self.time.end)
        begins = [start, *sorted(t for t in dict(self.layout.grounds) if start < t <= end)]
        eras = []
        for begin, finish in zip(begins, [*begins[1:], end], strict=True):
            times = np.union1d([begin, finish], saves[(begin < saves) & (saves < finish)])
            own = self.retimed(start=0.0, end=finish - begin, from_steady=False)
            schedule = self.schedule
            if schedule is not None and len(begins) > 1:
                schedule = _through(schedule - (begin - start), times - begin)
            own = replace(own, switches=tuple(t - (begin - start) for t in self.switches))
            layout = self.layout.at(begin)
            eras.append(Era(times, replace(own, layout=layout, schedule=schedule, whole=self)))
        return eras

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
        """The start, each save, and the end. Refuses more frames than can be held."""
        start, duration, every = self.time.start, self.time.duration, self.time.save_every
        remedy = "Raise time.save_every, or lower time.end."
        limits.require(duration / every, limits.FRAMES, "saved frames", remedy)
        count = max(1, int(np.ceil(duration / every * (1 - 1e-9))))
        size = 8 * (count + 1) * values_per_frame * len(self.species)
        limits.require(size, limits.FIELD_BYTES, "bytes of saved fields", remedy)
        saves = (float(f"{start + k * every:.14g}") for k in range(1, count))
        return np.unique(
            [start, *saves, self.time.end, start if self.mean_from is None else self.mean_from]
        )


def outlined_mesh(layout: Layout, resolution: Resolution) -> Mesh:
    """A mesh that knows the layout's outlines as given."""
    mesh = make_mesh(layout, resolution)
    return mesh if mesh.outlines is layout.outlines else replace(mesh, outlines=layout.outlines)


def _through(steps: Array, times: Array) -> Array:
    """The steps up to the last of some times. They land on each, and not a rounding error away."""
    after = np.searchsorted(times, steps).clip(1, len(times) - 1)
    gaps = np.minimum(steps - times[after - 1], times[after] - steps)
    return np.union1d(steps[gaps > 1e-12 * abs(steps).max()], times)
