"""Triangles that lie along a pixel's edge, but not quite on it.

A jump in a mesh is a chord of the edges that a projection bends, and it gives way to a fence or a
coast that is very near. A sliver of the pixel beyond could then decide a mean such as that of r/K.
"""

from dataclasses import dataclass, replace

import numpy as np

from fem_reserves.geometry.barriers import SLACK
from fem_reserves.geometry.mesh import signed_areas
from fem_reserves.geometry.raster import Raster
from fem_reserves.runtime.arrays import Array

_GRAZES = SLACK * 5.0 ** np.arange(-3, 2)
"""In pixels, or in mesh sizes if those are smaller: how near to a pixel's edge a corner is taken to
be on it. Each triangle takes the most that does not flatten it."""


def moves_to_edges(places: Array, reach: float) -> Array:
    """What takes those corners onto the pixels' edges that are nearly on them. The triangles are in
    columns and rows, and `reach` is the mesh size in pixels."""
    gaps, areas = places.round() - places, signed_areas(places)
    gaps[abs(gaps) < 1e-9] = 0
    moves = np.zeros_like(gaps)
    for graze in _GRAZES * min(reach, 1):
        tried = gaps * (abs(gaps) < graze)
        sound = signed_areas(places + tried) * areas > areas**2 / 2
        moves[sound] = tried[sound]
    return moves


@dataclass(frozen=True, eq=False)
class Followed(Raster):
    """A raster whose jumps a mesh of this `size` may follow."""

    size: float

    def holding(self, values: Array) -> "Followed":
        return replace(self, values=values)

    def _aligned(self, places: Array) -> Array:
        return places + moves_to_edges(places, self.size / self.pixel)

    def means(self, corners: Array) -> Array:
        """A triangle that has one value but for what it grazes gets that value."""
        means, central = super().means(corners), self(corners.mean(axis=1))
        (mixed,) = np.nonzero(means != central)
        places = self.place(corners[mixed].reshape(-1, 2)).reshape(-1, 3, 2)
        moves = moves_to_edges(places, self.size / self.pixel)
        moved = moves.any(axis=(1, 2))
        clear = Raster(self.values, np.asarray, 1.0).means((places + moves)[moved])
        alike = mixed[moved][clear == central[mixed[moved]]]
        means[alike] = central[alike]
        return means
