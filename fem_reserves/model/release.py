"""A release of animals, as events of a model."""

from collections.abc import Iterable
from typing import NamedTuple

import shapely

from fem_reserves.model.course import Pulse
from fem_reserves.runtime.arrays import Array


def disc(centre: Array, radius: float, sides: int = 32) -> shapely.Polygon:
    """With so many `sides` in each quarter. The usual number has the circle's area to 0.05%."""
    return shapely.Point(centre).buffer(radius, quad_segs=sides)


class Release(NamedTuple):
    """Of one `species`, in equal parts at the `times`, and within the `radius` of some of the
    `points`, which are the sites that there are to choose from."""

    species: int
    times: tuple[float, ...]
    radius: float
    points: Array

    def pulses(self, sites: Iterable[int], animals: float) -> list[Pulse]:
        """So many in all, shared equally."""
        places = {k: disc(self.points[k], self.radius) for k in sites}
        each = animals / max(len(places) * len(self.times), 1)
        return [
            Pulse(f"release {k} within {self.radius}", self.species, time, added=each, place=place)
            for k, place in places.items()
            for time in self.times
        ]
