"""Lines drawn together until nothing between them is thinner than a given snapping tolerance.

No grid is involved, so the result turns and shifts with its input. Points are complex numbers.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.spatial import KDTree

from fem_reserves.geometry.layout import Shape
from fem_reserves.runtime.arrays import Array

FIXED = 0
"""The rank of lines that never move. Of two other lines, that of the higher rank gives way."""
SHARPEST = np.radians(25)
"""Lines that meet at less than this have the wedge between them cut off."""
_ROUNDS, _BLUNTINGS = 200, 12


def plane(points: Array) -> Array:
    return np.stack([points.real, points.imag], axis=-1)


def wedges(apex: Array, ray: Array) -> tuple[Array, Array]:
    """Each ray with the next one anticlockwise about the same apex, as (2, n), and their angle."""
    first = np.lexsort((np.angle(ray), apex))
    second, last = np.roll(first, -1), np.diff(apex[first], append=-1) != 0
    second[last] = first[np.roll(last, 1)]
    angle = (np.angle(ray[second]) - np.angle(ray[first])) % (2 * np.pi)
    return np.array([first, second]), np.where(first == second, 2 * np.pi, angle)


@dataclass(frozen=True, eq=False)
class Linework:
    """Segments between `points`, each with its `ends` and its `rank`. Where two points merge, the
    lower rank stays, and then the larger `weight`."""

    points: Array
    weight: Array
    ends: Array
    rank: Array

    @classmethod
    def of(cls, layers: dict[int, Array]) -> Self:
        """From the polygons of each rank. A corner weighs as much as the area that it spans."""
        rings = [shapely.get_rings(shapely.get_parts(shapes)) for shapes in layers.values()]
        corners, ring = shapely.get_coordinates(np.concatenate(rings), return_index=True)
        points, place = np.unique(corners @ (1, 1j), return_inverse=True)
        (starts,) = np.nonzero(np.diff(ring) == 0)
        ends, ring = np.column_stack([place[starts], place[starts + 1]]), ring[starts]
        rank = np.repeat(list(layers), list(map(len, rings)))[ring]
        sides, before = np.diff(points[ends])[:, 0], np.arange(len(ring)) - 1
        before[np.diff(ring, prepend=-1) > 0] = np.flatnonzero(np.diff(ring, append=-1))
        weight = np.zeros(len(points))
        np.maximum.at(weight, ends[:, 0], abs((sides * sides[before].conj()).imag))
        weight[ends[rank == FIXED]] = np.inf
        return cls(points, weight, ends, rank)._tidied()

    def settled(self, snap: float, blunt: bool = True) -> "Linework":
        """The lines snapped together: none cross, no point is within the snapping tolerance of
        another or of a segment, and no two meet at a sharp angle. Fixed lines are exempt among
        themselves."""
        lines, bluntings = self, _BLUNTINGS * blunt
        for _ in range(_ROUNDS):
            changed = lines._merged(snap) or lines._joined(snap) or lines._crossed()
            if changed is None and bluntings:
                changed, bluntings = lines._blunted(snap), bluntings - 1
            if changed is None:
                break
            lines = changed._tidied()
        return lines

    def faces(self) -> Array:
        lines = self._segments
        if self._crossed() is not None:  # It did not settle.
            lines = shapely.get_parts(shapely.union_all(lines))
        return shapely.get_parts(shapely.polygonize(lines))

    @cached_property
    def _segments(self) -> Shape:
        return shapely.linestrings(plane(self.points[self.ends]))

    @cached_property
    def _index(self) -> shapely.STRtree:
        return shapely.STRtree(self._segments)

    @cached_property
    def _point_rank(self) -> Array:
        rank = np.full(len(self.points), self.rank.max(initial=0))
        np.minimum.at(rank, self.ends, self.rank[:, None])
        return rank

    def _keys(self, pairs: Array) -> Array:
        return pairs.min(axis=1) * len(self.points) + pairs.max(axis=1)

    def _tidied(self) -> Self:
        """Each segment once, at its lowest rank, and no point that is not in use."""
        order = np.argsort(self.rank, kind="stable")
        order = order[self.ends[order, 0] != self.ends[order, 1]]
        order = order[np.unique(self._keys(self.ends[order]), return_index=True)[1]]
        used, ends = np.unique(self.ends[order], return_inverse=True)
        points, weight, rank = self.points[used], self.weight[used], self.rank[order]
        return replace(self, points=points, weight=weight, ends=ends.reshape(-1, 2), rank=rank)

    def _with_points(self, new: Array) -> tuple[Self, Array]:
        points, weight = np.append(self.points, new), np.append(self.weight, np.zeros(len(new)))
        return replace(self, points=points, weight=weight), len(self.points) + np.arange(len(new))

    def _led_through(self, segment: Array, point: Array, along: Array) -> Self:
        """Split each segment so that it passes through its given points, in the order of `along`,
        which runs from 0 to 1."""
        count = len(self.ends)
        segment = np.concatenate([np.repeat(np.arange(count), 2), segment])
        order = np.lexsort((np.concatenate([np.tile([-1, 2], count), along]), segment))
        segment, point = segment[order], np.append(self.ends, point)[order]
        (starts,) = np.nonzero(np.diff(segment) == 0)
        ends = np.column_stack([point[starts], point[starts + 1]])
        return replace(self, ends=ends, rank=self.rank[segment[starts]])

    def _merged(self, snap: float) -> Self | None:
        """Merge points that are within the snapping tolerance. Fixed points merge only along their
        own line, so that a strait stays open."""
        pairs = KDTree(plane(self.points)).query_pairs(snap, output_type="ndarray")
        neighbours = np.isin(self._keys(pairs), self._keys(self.ends[self.rank == FIXED]))
        movable = neighbours & np.isfinite(self.weight[pairs]).any(axis=1)
        pairs = pairs[(self._point_rank[pairs] != FIXED).any(axis=1) | movable]
        if not len(pairs):
            return None
        count, gaps = len(self.points), abs(np.diff(self.points[pairs]))[:, 0]
        places = (pairs.ravel(), pairs[:, ::-1].ravel())
        near = coo_array((np.repeat(gaps, 2), places), (count, count)).tocsr()
        order = np.lexsort((-self.weight, self._point_rank))
        target, distance = np.arange(count), np.full(count, np.inf)
        distance[np.isinf(self.weight)] = 0
        for point in order[np.diff(near.indptr)[order] > 0].tolist():
            if target[point] == point:
                row = slice(near.indptr[point], near.indptr[point + 1])
                nearer = near.data[row] < distance[near.indices[row]]
                others, distance[point] = near.indices[row][nearer], 0
                target[others], distance[others] = point, near.data[row][nearer]
        return replace(self, ends=target[self.ends])

    def _joined(self, snap: float) -> Self | None:
        """A point beside a segment moves onto it, or else draws the segment to itself. That must
        leave two shorter segments, which is why the process ends."""
        point, segment = self._index.query(shapely.points(plane(self.points)), "dwithin", snap)
        start, end = self.points[self.ends[segment]].T
        place = (self.points[point] - start) / (end - start)
        rank, own = self.rank[segment], self._point_rank[point]
        apart = (self.ends[segment] != point[:, None]).all(axis=1)
        moves = apart & (own > rank) & (abs(place.real - 0.5) < 0.5)
        draws = apart & (own <= rank) & (rank != FIXED)
        draws &= np.maximum(abs(place), abs(1 - place)) < 1 - 1e-9
        order = np.argsort(abs(place.imag * (end - start)), kind="stable")
        moves, draws = order[moves[order]], order[draws[order]]
        moves = moves[np.unique(point[moves], return_index=True)[1]]
        # To one side at a time, or a segment between two lines would zigzag from each to the other.
        # Points that lie on the segment, as the corners of pixels do, count as a side of their own.
        _, nearest, group = np.unique(segment[draws], return_index=True, return_inverse=True)
        side = np.sign(place.imag[draws]) * (abs(place.imag[draws]) > 1e-6)
        draws = draws[side == side[nearest[group]]]
        if not len(chosen := np.append(moves, draws)):
            return None
        points, weight = self.points.copy(), self.weight.copy()
        points[point[moves]], weight[point[moves]] = (start + place.real * (end - start))[moves], 0
        moved = replace(self, points=points, weight=weight)
        return moved._led_through(segment[chosen], point[chosen], place.real[chosen])

    def _crossed(self) -> Self | None:
        first, second = self._index.query(self._segments)
        apart = (self.ends[first, :, None] != self.ends[second, None, :]).all(axis=(1, 2))
        first, second = first[apart & (first < second)], second[apart & (first < second)]
        (a, b), (c, d) = self.points[self.ends[first]].T, self.points[self.ends[second]].T
        with np.errstate(all="ignore"):
            turn = ((b - a).conj() * (d - c)).imag
            s, t = (((c - a).conj() * side).imag / turn for side in (d - c, b - a))
            (meet,) = np.nonzero((abs(s - 0.5) < 0.5) & (abs(t - 0.5) < 0.5))
        if not len(meet):
            return None
        lines, new = self._with_points(a[meet] + s[meet] * (b - a)[meet])
        return lines._led_through(
            np.append(first[meet], second[meet]), np.tile(new, 2), np.append(s[meet], t[meet])
        )

    def _blunted(self, snap: float) -> Self | None:
        """Remove sharp angles, by making one of the two lines follow the other until they are more
        than the snapping tolerance apart."""
        apex, segment = self.ends.ravel(), np.repeat(np.arange(len(self.ends)), 2)
        ray = self.points[self.ends[:, ::-1].ravel()] - self.points[apex]
        pairs, angle = wedges(apex, ray)
        ranks = self.rank[segment[pairs]]
        pairs = np.where(ranks[0] > ranks[1], pairs[::-1], pairs)
        (sharp,) = np.nonzero((angle < SHARPEST) & (ranks != FIXED).any(axis=0))
        if not len(sharp):
            return None
        # A segment takes part in one wedge at a time.
        firsts = np.zeros(2 * len(sharp), dtype=bool)
        firsts[np.unique(segment[pairs[:, sharp].T], return_index=True)[1]] = True
        sharp = sharp[firsts.reshape(-1, 2).all(axis=1)]
        stays, yields = pairs[:, sharp]
        distance = 1.1 * snap / (2 * np.sin(angle[sharp] / 2) + 1e-300)
        parts = [np.minimum(distance / abs(ray[side]), 0.999) for side in (stays, yields)]
        lines, foot = self._with_points(self.points[apex[stays]] + parts[0] * ray[stays])
        lines, knee = lines._with_points(self.points[apex[yields]] + parts[1] * ray[yields])
        sides = np.concatenate([stays, yields, yields])
        along = np.concatenate([parts[0], parts[1] / 2, parts[1]])
        return lines._led_through(
            segment[sides],
            np.concatenate([foot, foot, knee]),
            np.where(sides % 2, 1 - along, along),
        )
