"""The outlines as given, and what each stretch of their simplified lines stands for.

A fence leaks in proportion to its length, so a side of a mesh counts for the length of the bends
that it replaced. That needs no allowance for γ: where diffusion and not the fence limits the flow,
a longer fence passes little more, in the solver as on the ground. Points are complex numbers.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely

from fem_reserves.geometry.layout import Shape, extent_of
from fem_reserves.geometry.linework import plane
from fem_reserves.geometry.prepared import prepared
from fem_reserves.runtime.arrays import Array

_CRACK, _REACH, _STRETCH, _ON = 0.01, 4.0, 8.0, 1e-4
"""In snapping tolerances: the gap that is a flaw of the file, how far a bend may be from its line,
the longest stretch, and the distance at which a point is on a line."""


class Bends(NamedTuple):
    """What lines have lost. `extra` is the length of their bends, as a part of their own, and
    `spread` the mean square of the bends' distance from them."""

    extra: Array
    spread: Array


class _Sides(NamedTuple):
    """The sides of rings that have their shape on the left."""

    start: Array
    along: Array
    ring: Array
    shape: Array

    @classmethod
    def of(cls, shapes: Array, longest: float) -> "_Sides":
        parts, shape = shapely.get_parts(shapely.orient_polygons(shapes), return_index=True)
        rings, part = shapely.get_rings(parts, return_index=True)
        corners, ring = shapely.get_coordinates(rings, return_index=True)
        along = np.diff(points := corners @ (1, 1j))
        counts = np.ceil(abs(along) / longest).astype(np.int64) * (np.diff(ring) == 0)
        side = np.repeat(np.arange(len(along)), counts)
        place, along = (
            np.arange(len(side)) - np.searchsorted(side, side),
            along[side] / counts[side],
        )
        return cls(points[side] + place * along, along, ring[side], shape[part[ring[side]]])

    @property
    def middle(self) -> Array:
        return self.start + self.along / 2

    def only(self, kept: Array) -> "_Sides":
        return _Sides(*(column[kept] for column in self))

    def lines(self, shift: Array | float = 0.0) -> Array:
        ends = np.column_stack([self.start + shift, self.start + self.along + shift])
        return np.asarray(shapely.linestrings(plane(ends)))


@dataclass(frozen=True, eq=False)
class Outlines:
    """`given` and `fitted` each hold the habitat, the reserves and then the units. Where lines of
    the latter coincide, the earlier kind says what they stand for."""

    given: Array
    fitted: Array
    snap: float

    @property
    def habitat(self) -> Shape:
        return self.given[0]

    def along(self, start: Array, end: Array) -> Bends:
        """Of the segments between these points. One that is on no simplified line has none."""
        found = np.zeros((2, len(start)))
        sides, bends, index = self._stretches
        if not len(sides.start) or not len(start):
            return Bends(*found)
        near = np.unique(index.query(shapely.points((start + end) / 2), "dwithin", self._on)[0])
        lines = shapely.linestrings(np.stack([start, end], axis=1)[near])
        own, other = index.query(lines, "dwithin", self._on)
        first, along = start[near[own]] @ (1, 1j), (end - start)[near[own]] @ (1, 1j)
        ends = (sides.start[other] - first + sides.along[other] * [[0], [1]]) / along
        within = ends.real.clip(0, 1)
        centre = first + along * within.mean(axis=0) - sides.start[other]
        apart = abs((centre * sides.along[other].conj()).imag / abs(sides.along[other]))
        parallel = abs(np.diff(ends.imag, axis=0)[0]) < 0.01 * abs(np.diff(ends.real, axis=0)[0])
        shares = abs(within[1] - within[0]) * (parallel & (apart < self._on))
        found[:, near] = _means(own, shares, bends[:, other], len(near))
        return Bends(*found)

    def beside(self, shape: Shape, points: Array) -> Bends:
        """Of a fitted shape's outline, where it is nearest to each point."""
        sides, bends, index = self._stretches
        if not len(sides.start) or not len(points):
            return Bends(*np.zeros((2, len(points))))
        links = shapely.shortest_line(shapely.points(points), shape.boundary)
        own, other = index.query(shapely.get_point(links, 1), "dwithin", self._on)
        return Bends(*_means(own, np.ones(len(own)), bends[:, other], len(points)))

    def fences(self, protected: Shape) -> Array:
        """The real fences of some reserves as given, as short lines. The step of a pixel counts for
        its shadow on the nearest fitted line."""
        sides, of_pixels = self._real(np.array([None, protected]))
        if of_pixels.any():
            fitted = _Sides.of(self.fitted[1:], _STRETCH * self.snap)
            middles = shapely.points(plane(sides.middle[of_pixels]))
            way = fitted.along[shapely.STRtree(fitted.lines()).nearest(middles)]
            sides.along[of_pixels] = way * (sides.along[of_pixels] / way).real
        return sides.lines()

    @property
    def _on(self) -> float:
        return _ON * self.snap

    @cached_property
    def _stretches(self) -> tuple[_Sides, Array, shapely.STRtree]:
        """The stretches of the shapes that were simplified, their `Bends`, and their index."""
        before, after = shapely.length(self.given), shapely.length(self.fitted)
        changed = (abs(before - after) > 1e-9 * before) & (after > 0)
        fitted = _Sides.of(np.where(changed, self.fitted, shapely.Polygon()), _STRETCH * self.snap)
        given, of_pixels = self._real(np.where(changed, self.given, shapely.Polygon()))
        kept = np.ones(len(fitted.start), dtype=bool)
        for k in (0, 1):
            shapely.prepare(line := self.fitted[k].boundary)
            (later,) = np.nonzero(fitted.shape > k)
            middles = shapely.points(plane(fitted.middle[later]))
            kept[later[shapely.dwithin(line, middles, self._on)]] = False
        bends, fitted = self._bends(given.only(~of_pixels), fitted, kept), fitted.only(kept)
        return fitted, bends[:, kept], shapely.STRtree(fitted.lines())

    def _real(self, shapes: Array) -> tuple[_Sides, Array]:
        """The sides of shapes like the `given`, without cracks and the fences that are not on land,
        and which of those sides are the steps of pixels."""
        sides = _Sides.of(shapes, self.snap)
        outward = -1j * _CRACK * self.snap * sides.along / abs(sides.along)
        beyond, within = (plane(sides.middle + k * outward).T for k in (1, -1))
        land = shapely.normalize(self.habitat)  # A copy, since threads cannot share its index.
        ashore = shapely.contains_xy(prepared(land), *beyond)
        real = np.where(
            sides.shape == 0, ~ashore, ashore & shapely.contains_xy(prepared(land), *within)
        )
        (fence,) = np.nonzero(sides.shape == 1)
        real[fence] &= ~shapely.contains_xy(shapely.normalize(shapes[1]), *beyond[:, fence])
        return sides.only(real), _of_pixels(sides, real)[real]

    def _bends(self, given: _Sides, fitted: _Sides, kept: Array) -> Array:
        """Each given side adds to the nearest stretch of its own shape what it is longer than its
        shadow on that stretch. So a line that has only moved gains nothing. Among sharp bends a
        side may find the wrong stretch, so the sum is then made right over those of each ring that
        are `kept`."""
        count = len(fitted.start)
        if not len(given.start):
            return np.zeros((2, count))
        apart = 4 * extent_of(shapely.GeometryCollection(list(self.given)))
        index = shapely.STRtree(fitted.lines(apart * fitted.shape))
        middles = shapely.points(plane(given.middle + apart * given.shape))
        (side, stretch), gaps = index.query_nearest(middles, return_distance=True)
        own = abs(fitted.along)
        turned = given.along[side] * fitted.along[stretch].conj() / own[stretch]
        shares = (gaps < _REACH * self.snap) / np.bincount(side)[side]
        parts = abs(turned), turned.real, (gaps**2 + turned.imag**2 / 12) * abs(turned.real)
        real, shadow, spread = (np.bincount(stretch, shares * part, count) for part in parts)
        lost, found = (np.bincount(fitted.ring, kept * (real - x)) for x in (own, shadow))
        scale = (lost / np.maximum(found, self._on)).clip(0.5, 2)[fitted.ring]
        return np.array([(real - shadow).clip(0) * scale, spread]) / own


def _means(group: Array, shares: Array, values: Array, count: int) -> Array:
    """The two units on an edge each have their say, so shares may add up to over 1."""
    sums = np.array([np.bincount(group, shares * row, count) for row in values])
    return np.asarray(sums / np.maximum(np.bincount(group, shares, count), 1))


def is_traced(shape: Shape) -> bool:
    """Whether most of a shape's corners are the steps of pixels."""
    sides = _Sides.of(np.array([shape]), extent_of(shape))
    return bool(_of_pixels(sides, np.ones(len(sides.start), dtype=bool)).mean() > 0.5)


def _of_pixels(sides: _Sides, counted: Array) -> Array:
    """The sides of rings that were traced from a raster. Their runs lie along the axes, and are
    various whole numbers of pixels. Most turn left and right by turns, as battlements do not."""
    direction = sides.along / abs(sides.along)
    turn = np.angle(direction * np.roll(direction, 1).conj())
    (starts,) = np.nonzero((abs(turn) > 0.05) | (np.diff(sides.ring, prepend=-1) != 0))
    if not len(starts):
        return np.zeros(0, dtype=bool)
    runs = np.add.reduceat(sides.along, starts)
    steps = (abs(np.angle(runs**4)) < 1) & (abs(abs(turn[starts]) - np.pi / 2) < 0.1)
    stairs = turn[starts] * np.roll(turn[starts], -1) < 0
    ring, counted = sides.ring[starts], counted[starts]
    traced = np.zeros(ring[-1] + 1, dtype=bool)
    for k in np.flatnonzero(np.bincount(ring, steps & counted) >= 12):
        own = np.arange(*np.searchsorted(ring, [k, k + 1]))
        own = own[counted[own]]
        if steps[own].mean() < 0.8 or stairs[own].mean() < 0.6:
            continue
        straight = runs[own[steps[own]]]
        axes = [abs(straight[((straight**2).real > 0) == way]) for way in (True, False)]
        pixels = np.concatenate([x / np.quantile(x, 0.1, method="lower") for x in axes if len(x)])
        whole = abs(pixels - pixels.round()) < 0.02 * pixels.clip(max=5)
        traced[k] = whole.mean() > 0.8 and len(np.unique(pixels[whole].round())) > 2
    return np.asarray(traced[sides.ring])
