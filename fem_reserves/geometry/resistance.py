"""The diffusivity of triangles that are larger than the pixels of its map.

Animals go round a small obstacle, so it counts by its area. They must cross a long one, so that
counts by its resistance, 1/D.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
import shapely

from fem_reserves.geometry.barriers import SLACK, Barriers, barriers_in, located
from fem_reserves.geometry.grazing import moves_to_edges
from fem_reserves.geometry.jumps import PINCH, Jumps, jumps_in, pinches
from fem_reserves.geometry.layout import Shape
from fem_reserves.geometry.mesh import signed_areas
from fem_reserves.geometry.prepared import prepared
from fem_reserves.geometry.raster import Raster
from fem_reserves.model.description import Field
from fem_reserves.runtime.arrays import Array

_CONTRAST = 4.0
"""Ground this many times faster than what is beside it is a corridor, or a gap in a barrier."""
_NARROW = 3
"""In mesh sizes. An automatic mesh and its quartering may both close a narrower corridor."""


@dataclass(frozen=True, eq=False)
class Diffusivity(Raster):
    """A map of diffusivity, with its barriers. `size` is the mesh size. An obstacle counts as small
    if it is shorter than that and clear of the coast of the `habitat`, where there may be no way
    round. An `automatic` mesh follows the map's jumps, and each triangle's own size counts."""

    size: float
    habitat: Shape
    automatic: bool = False

    @cached_property
    def _coast(self) -> Array:
        return shapely.get_coordinates(shapely.segmentize(self.habitat, self.pixel / 2))

    @cached_property
    def jumps(self) -> Jumps:
        return jumps_in(self, self.size, self.habitat, flows=True)

    @cached_property
    def barriers(self) -> Barriers:
        missed = self.jumps.missed if self.automatic else None
        return barriers_in(self._without_obstacles(), self.size, self._coast, self.habitat, missed)

    @cached_property
    def _cleared(self) -> dict[float, Raster]:
        return {}

    def _without_obstacles(self, longest: float | None = None) -> Raster:
        """Obstacles under so many pixels long, or else under the mesh size, raised to the level
        around them, in steps of a factor of 2."""
        longest = longest or self.size / self.pixel
        if longest in self._cleared:
            return self._cleared[longest]
        values, count = self.values.copy(), 0
        level, least = values.max(), max(values.min(), 1e-12 * values.max())
        while longest > 1 and level > 2 * least:
            if (slow := self.values < level / 2).sum() != count:
                labels, count = scipy.ndimage.label(slow, np.ones((3, 3)))[0], slow.sum()
                boxes = scipy.ndimage.find_objects(labels)
                spans = [max(a.stop - a.start, b.stop - b.start) for a, b in boxes]
                short = np.append(False, np.less(spans, longest))
                short[labels[self.cells(self._coast)]] = False
                small = short[labels]
                values[small] = np.maximum(values[small], level * 0.75)
            level /= 2
        return self._cleared.setdefault(longest, self.holding(values))

    def effective(self, corners: Array) -> Array:
        """Each triangle's effective diffusivity. Within one pixel it is that pixel's value. A
        barrier of 0 closes every triangle that it touches."""
        if not self.automatic:
            corners = self._off_the_strips(corners)
            return self._in_series(corners, self.means(corners), self._without_obstacles())
        snapped = self._on_the_edges(corners)
        values = self.means(snapped)
        (mixed,) = np.nonzero(values != self(snapped.mean(axis=1)))
        ranks = np.log2(_longest(corners[mixed]) / self.pixel).round().clip(0)
        for rank in np.unique(ranks):
            own, barriers = mixed[ranks == rank], self._without_obstacles(2**rank)
            values[own] = self._in_series(snapped[own], values[own], barriers)
        return self._pinched(corners, values)

    @staticmethod
    def _in_series(corners: Array, means: Array, barriers: Raster) -> Array:
        """The means, lowered by the resistance of the barriers."""
        closed = barriers.values == 0
        barriers = barriers.holding(np.where(closed, 1.0, barriers.values))
        harmonic = 1 / barriers.holding(1 / barriers.values).means(corners)
        if closed.any():
            harmonic[barriers.holding(closed).means(corners) > 0] = 0
        return harmonic * means / barriers.means(corners)

    def _on_the_edges(self, corners: Array) -> Array:
        """The triangles, with corners that are nearly on a pixel's edge moved onto it."""
        places = self.place(corners.reshape(-1, 2)).reshape(corners.shape)
        moves = moves_to_edges(places, self.size / self.pixel)
        moved, corners = moves.any(axis=2), corners.copy()
        if moved.any():
            found = located(self, (places + moves)[moved], self.habitat, corners[moved])
            corners[moved] = np.where(np.isnan(found), corners[moved], found)
        return corners

    @cached_property
    def _pinches(self) -> Array:
        return np.pad(pinches(self.values), 1)

    def _pinched(self, corners: Array, values: Array) -> Array:
        """Where two fast pixels touch at a corner between two slow ones, a node would join them.
        But they conduct as a square of the geometric mean does, so the diamond there takes that."""
        if not self._pinches.any():
            return values
        places = self.place(corners.reshape(-1, 2)).reshape(corners.shape)
        nearest = places.mean(axis=1).round().clip(0, self.values.shape[::-1])
        column, row = nearest.astype(int).T
        within = abs(places - nearest[:, None]).sum(axis=2).max(axis=1) < PINCH + 3 * SLACK
        within &= self._pinches[row, column]
        around = [self.values[row[within] - i, column[within] - j] for i, j in np.ndindex(2, 2)]
        values[within] = np.prod(np.power(around, 0.25), axis=0)
        return values

    @cached_property
    def corridors(self) -> Array:
        """The pixels of the corridors and gaps that an automatic mesh could close."""
        return _passages(self._without_obstacles().values, int(_NARROW * self.size / self.pixel))

    def blurring(self, corners: Array, pixels: Array) -> Array:
        """Which triangles are larger than a pixel, and mix some of these pixels with much faster or
        slower ground. Those in a barrier's strip are meant to."""
        found = np.zeros(len(corners), dtype=bool)
        if not pixels.any():
            return found
        own = np.flatnonzero(_longest(corners) > self.pixel)
        own = own[
            ~shapely.contains_xy(prepared(self.barriers.strips), *corners[own].mean(axis=1).T)
        ]
        snapped = self._on_the_edges(corners[own])
        resistance = self.holding(1 / np.maximum(self.values, 1e-12 * self.values.max()))
        mixed = self.means(snapped) * resistance.means(snapped) > 1.1
        found[own] = mixed & (self.holding(pixels).means(snapped) > 0)
        return found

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
        values, width = self._without_obstacles().values, int(self.size / self.pixel)
        fits = width
        while fits > 1 and _passages(values, fits).any():
            fits //= 2
        return None if fits == width else fits * self.pixel / 2


def unfollowed(field: Field, corners: Array) -> Array:
    """Which triangles blur a thin barrier or a corridor of a diffusivity, and so need refining to
    the size of its pixels."""
    if not isinstance(field, Diffusivity):
        return np.zeros(len(corners), dtype=bool)
    return field.blurring(corners, field.barriers.pixels | field.corridors)


def _longest(corners: Array) -> Array:
    return np.asarray(np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1))


def _passages(values: Array, width: int) -> Array:
    """The corridors of high diffusivity, narrower than this many pixels, that are long or are open
    at both ends. A short dead end, as where a barrier meets a coast at an angle, does not count."""
    narrow = values > _CONTRAST * scipy.ndimage.grey_opening(values, max(width, 1))
    beside = scipy.ndimage.grey_dilation(
        values * narrow, footprint=scipy.ndimage.generate_binary_structure(2, 1)
    )
    mouths = ~narrow & (beside > 0) & (_CONTRAST * values > beside)
    places, count = scipy.ndimage.label(narrow | mouths)
    ends = scipy.ndimage.label(mouths, np.ones((3, 3)))[0]
    owners = np.unique(np.column_stack([places[mouths], ends[mouths]]), axis=0)[:, 0]
    boxes = scipy.ndimage.find_objects(places)
    spans = np.array([0, *(max(a.stop - a.start, b.stop - b.start) for a, b in boxes)])
    through = (np.bincount(owners, minlength=count + 1) > 1) | (spans > 3 * width)
    return np.asarray(through[places] & narrow)
