"""The diffusivity of triangles that are larger than the pixels of its map.

Animals go round a small obstacle, so it counts by its area. They must cross a long one, so that
counts by its resistance, 1/D.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
import shapely

from fem_reserves.geometry.barriers import SLACK, Barriers, barriers_in
from fem_reserves.geometry.layout import Shape
from fem_reserves.geometry.mesh import signed_areas
from fem_reserves.geometry.raster import Raster
from fem_reserves.runtime.arrays import Array

_CONTRAST = 4.0
"""Ground this many times faster than what is beside it is a corridor, or a gap in a barrier."""


@dataclass(frozen=True, eq=False)
class Diffusivity(Raster):
    """A map of diffusivity, with its barriers. `size` is the mesh size. An obstacle counts as small
    if it is shorter than that and clear of the coast of the `habitat`, where there may be no way
    round."""

    size: float
    habitat: Shape

    @cached_property
    def _coast(self) -> Array:
        return shapely.get_coordinates(shapely.segmentize(self.habitat, self.pixel / 2))

    @cached_property
    def barriers(self) -> Barriers:
        return barriers_in(self._without_obstacles, self.size, self._coast, self.habitat)

    @cached_property
    def _without_obstacles(self) -> Raster:
        """Small obstacles raised to the level around them, in steps of a factor of 2."""
        values, longest = self.values.copy(), self.size / self.pixel
        level, least = values.max(), max(values.min(), 1e-12 * values.max())
        while longest > 1 and level > 2 * least:
            labels, _ = scipy.ndimage.label(self.values < level / 2, np.ones((3, 3)))
            spans = [
                max(s.stop - s.start for s in box) for box in scipy.ndimage.find_objects(labels)
            ]
            short = np.append(False, np.less(spans, longest))
            short[labels[self.cells(self._coast)]] = False
            small = short[labels]
            values[small], level = np.maximum(values[small], level * 0.75), level / 2
        return self.holding(values)

    def effective(self, corners: Array) -> Array:
        """Each triangle's effective diffusivity. Within one pixel it is that pixel's value. A
        barrier of 0 closes every triangle that it touches."""
        corners = self._off_the_strips(corners)
        barriers = self._without_obstacles
        closed = barriers.values == 0
        barriers = barriers.holding(np.where(closed, 1.0, barriers.values))
        harmonic = 1 / barriers.holding(1 / barriers.values).means(corners)
        if closed.any():
            harmonic[barriers.holding(closed).means(corners) > 0] = 0
        return harmonic * self.means(corners) / barriers.means(corners)

    def _off_the_strips(self, corners: Array) -> Array:
        """The edge of a barrier's strip is not quite on its pixels' edges. So a triangle that only
        grazes a strip is shrunk about the centre of its inscribed circle, until it is clear."""
        if (strips := self.barriers.strips).is_empty:
            return corners
        slack, triangles = 2 * SLACK * self.pixel, shapely.STRtree(shapely.polygons(corners))
        near, deep = (
            triangles.query(shapely.get_parts(strips.buffer(x, join_style="mitre")), "intersects")[
                1
            ]
            for x in (slack, -slack)
        )
        grazing = np.setdiff1d(near, deep)
        own, corners = corners[grazing], corners.copy()
        opposite = np.linalg.norm(np.roll(own, 1, axis=1) - np.roll(own, -1, axis=1), axis=2)
        around = opposite.sum(axis=1)
        centre = np.einsum("tk,tki->ti", opposite / around[:, None], own)[:, None]
        part = np.maximum(1 - slack * around / abs(signed_areas(own)), 0.01)
        corners[grazing] = centre + part[:, None, None] * (own - centre)
        return corners

    def resolving_size(self) -> float | None:
        """A mesh size that keeps the corridors and the gaps open, if this mesh closes some."""
        values, width = self._without_obstacles.values, int(self.size / self.pixel)
        fits = width
        while fits > 1 and _has_passage(values, fits):
            fits //= 2
        return None if fits == width else fits * self.pixel / 2


def _has_passage(values: Array, width: int) -> bool:
    """Whether there is a corridor of high diffusivity, narrower than this many pixels, that is long
    or is open at both ends. A short dead end, as where a barrier meets a coast at an angle, does
    not count."""
    narrow = values > _CONTRAST * scipy.ndimage.grey_opening(values, width)
    beside = scipy.ndimage.grey_dilation(
        values * narrow, footprint=scipy.ndimage.generate_binary_structure(2, 1)
    )
    mouths = ~narrow & (beside > 0) & (_CONTRAST * values > beside)
    places = scipy.ndimage.label(narrow | mouths)[0]
    ends = scipy.ndimage.label(mouths, np.ones((3, 3)))[0]
    owners = np.unique(np.column_stack([places[mouths], ends[mouths]]), axis=0)[:, 0]
    spans = (side.stop - side.start for box in scipy.ndimage.find_objects(places) for side in box)
    return len(set(owners)) < len(owners) or any(span > 3 * width for span in spans)
