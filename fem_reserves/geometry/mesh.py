"""A triangle mesh, and how its triangles meet.

Corner 3t + k is vertex k of triangle t. Side 3t + k runs from that corner to the next one,
anticlockwise.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypedDict

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from fem_reserves.geometry.layout import Disc
from fem_reserves.geometry.outlines import Outlines
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError

QUARTERS = [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]
"""The four parts of a triangle whose corners are followed by the middles of its sides."""


def following(corners: Array) -> Array:
    """The next corner of the same triangle, which is where a side ends."""
    return corners - corners % 3 + (corners + 1) % 3


def components(count: int, first: Array, second: Array) -> Array:
    """Number the groups into which the links (first[i], second[i]) join `count` items."""
    graph = coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def signed_areas(corners: Array) -> Array:
    """Areas of triangles given as (m, 3, 2); positive if anticlockwise."""
    a, b = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    return (a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) / 2


def edges_of(triangles: Array) -> tuple[Array, Array]:
    """The distinct edges, lower vertex first, and the edge of each side as (m, 3)."""
    ends = np.roll(triangles, -1, axis=1)
    base = triangles.max() + 1
    keys = np.minimum(triangles, ends) * base + np.maximum(triangles, ends)
    unique, edge = np.unique(keys, return_inverse=True)
    return np.column_stack(np.divmod(unique, base)), edge.reshape(-1, 3)


class Measures(TypedDict):
    """The size of a mesh or a grid. `nodes` counts each side of a fence."""

    nodes: int
    area_reserve: float
    area_outside: float
    fence_length: float


@dataclass(frozen=True, eq=False)
class Mesh:
    """Conforming anticlockwise triangles. `region` is 0 outside, and k in the k-th reserve.
    `outlines` tell which sides stand for longer lines."""

    points: Array
    triangles: Array
    region: Array
    period: float | None = None
    outlines: Outlines | None = None

    @classmethod
    def tidy(cls, points: Array, triangles: Array) -> Self:
        """A mesh without unused points, and with every triangle anticlockwise."""
        used, inverse = np.unique(triangles, return_inverse=True)
        points = np.array(points[used, :2], dtype=float)
        triangles = inverse.reshape(-1, 3).astype(np.int64)
        clockwise = signed_areas(points[triangles]) < 0
        triangles[clockwise] = triangles[clockwise, ::-1]
        return cls(points, triangles, np.zeros(len(triangles), dtype=np.int64))

    @property
    def corners(self) -> Array:
        return self.points[self.triangles]

    @cached_property
    def areas(self) -> Array:
        return signed_areas(self.corners)

    @cached_property
    def centroids(self) -> Array:
        return self.corners.mean(axis=1)

    @property
    def inside(self) -> Array:
        return self.region > 0

    def nearest(self, points: Array) -> Array:
        """The triangle whose centroid is nearest to each."""
        return np.asarray(KDTree(self.centroids).query(points)[1])

    def ends(self, sides: Array) -> tuple[Array, Array]:
        """Where sides start and end."""
        vertices = self.triangles.ravel()
        return self.points[vertices[sides]], self.points[vertices[following(sides)]]

    def lengths(self, sides: Array) -> Array:
        start, end = self.ends(sides)
        return np.linalg.norm(end - start, axis=1)

    def stretch(self, sides: Array) -> Array:
        """The length of the real fence or coast that each side stands for, over its own."""
        if self.outlines is None:
            return np.ones(len(sides))
        return 1 + self.outlines.along(*self.ends(sides)).extra

    def real_lengths(self, sides: Array) -> Array:
        return self.lengths(sides) * self.stretch(sides)

    def normals(self, sides: Array) -> Array:
        """The sides' unit normals, each pointing out of its own triangle."""
        along = np.subtract(*self.ends(sides)[::-1]) / self.lengths(sides)[:, None]
        return along[:, ::-1] * (1, -1)

    @cached_property
    def shared(self) -> Array:
        """The pairs of sides that coincide, as (2, n)."""
        edge = edges_of(self.triangles)[1].ravel()
        order = np.argsort(edge, kind="stable")
        twice = np.flatnonzero(np.diff(edge[order]) == 0)
        return np.array([order[twice], order[twice + 1]])

    @cached_property
    def rim(self) -> Array:
        """The sides on the outer boundary."""
        return np.flatnonzero(np.bincount(self.shared.ravel(), minlength=self.triangles.size) == 0)

    @cached_property
    def pairs(self) -> Array:
        """`shared`, and the sides that face each other across a periodic boundary."""
        if self.period is None:
            return self.shared
        middle = np.add(*self.ends(self.rim)) / (2 * self.period)
        seams = []
        for axis in (0, 1):
            low, high = (np.flatnonzero(abs(middle[:, axis] - end) < 1e-9) for end in (0, 1))
            low, high = (side[np.argsort(middle[side, 1 - axis])] for side in (low, high))
            facing = len(low) == len(high) > 0
            if not facing or abs(middle[low, 1 - axis] - middle[high, 1 - axis]).max() > 1e-8:
                raise InputError(
                    'landscape.boundary = "periodic" needs a mesh of the square of landscape.width '
                    "whose nodes match on opposite sides. Remove mesh.file, or make it periodic."
                )
            seams.append(self.rim[np.array([low, high])])
        return np.hstack([self.shared, *seams])

    def crosses_fence(self, pairs: Array) -> Array:
        return self.inside[pairs[0] // 3] != self.inside[pairs[1] // 3]

    @cached_property
    def fence(self) -> Array:
        """The pairs of sides between a reserve and the outside, the reserve's side first."""
        pairs = self.pairs[:, self.crosses_fence(self.pairs)]
        return np.where(self.inside[pairs[0] // 3], pairs, pairs[::-1])

    def fans(self, joined: Array) -> Array:
        """Number the corners, as (m, 3), so that two agree only if joined sides lead from one to
        the other. Regions that touch at a point therefore share nothing there."""
        first, second = joined
        corners = components(
            self.triangles.size,
            np.concatenate([first, following(first)]),
            np.concatenate([following(second), second]),
        )
        return corners.reshape(-1, 3)

    @cached_property
    def parts(self) -> Array:
        """Each triangle's connected region, counting reserves and pieces of the outside alike."""
        first, second = self.pairs[:, ~self.crosses_fence(self.pairs)] // 3
        return components(len(self.triangles), first, second)

    @cached_property
    def split(self) -> "Mesh":
        """The same triangles, with a vertex of their own on each side of a fence."""
        triangles = self.fans(self.shared[:, ~self.crosses_fence(self.shared)])
        points = np.empty((triangles.max() + 1, 2))
        points[triangles] = self.points[self.triangles]
        return Mesh(points, triangles, self.region)

    def measures(self) -> Measures:
        return {
            "nodes": len(self.split.points),
            "area_reserve": float(self.areas[self.inside].sum()),
            "area_outside": float(self.areas[~self.inside].sum()),
            "fence_length": float(self.real_lengths(self.fence[0]).sum()),
        }

    def angles(self) -> Array:
        """The angle at each corner in degrees, as (m, 3)."""
        corners = self.corners
        ahead, behind = (np.roll(corners, k, axis=1) - corners for k in (-1, 1))
        return np.degrees(np.arctan2(2 * self.areas[:, None], (ahead * behind).sum(axis=2)))

    def refined(self, discs: tuple[Disc, ...] = ()) -> Self:
        """Each triangle cut into four. New fence nodes return to the discs that they came from."""
        edges, edge = edges_of(self.triangles)
        points = np.vstack([self.points, self.points[edges].mean(axis=1)])
        six = np.hstack([self.triangles, len(self.points) + edge])
        triangles, region = six[:, QUARTERS].reshape(-1, 3), np.repeat(self.region, 4)
        return replace(self, points=points, triangles=triangles, region=region).rounded(discs)

    def rounded(self, discs: tuple[Disc, ...]) -> Self:
        """With the ends of the fence's sides that are chords of a disc moved out onto it, unless
        that would turn a triangle over."""
        if not discs:
            return self
        sides, points = self.shared[0, self.crosses_fence(self.shared)], self.points.copy()
        nodes = self.triangles.ravel()[np.column_stack([sides, following(sides)])]
        for x, y, radius in discs:
            # The sides of a disc's polygon stay within 0.05% of its radius.
            gap = 1 - np.linalg.norm(points[nodes] - (x, y), axis=2) / radius
            on = nodes[((gap > -1e-8) & (gap < 5e-4)).all(axis=1)[:, None] & (gap > 1e-8)]
            offset = points[on] - (x, y)
            points[on] = (x, y) + radius * offset / np.linalg.norm(offset, axis=1)[:, None]
        turned = signed_areas(points[self.triangles]).min() <= 0
        return self if turned else replace(self, points=points)
