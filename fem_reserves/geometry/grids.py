"""Where a raster's pixels lie: between their columns and rows, and a coordinate system.

Places and points are arrays of shape (n, 2). Pixels are unit squares in columns and rows.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from fem_reserves.runtime.arrays import Array

_ITERATIONS = 20


@dataclass(frozen=True, eq=False)
class EvenGrid:
    """`transform` takes a column and a row to x and y, as a 2 × 3 matrix."""

    shape: tuple[int, int]
    transform: Array

    def coordinates(self, places: Array) -> Array:
        return places @ self.transform[:, :2].T + self.transform[:, 2]

    def places(self, points: Array) -> Array:
        inverse = np.linalg.inv([*self.transform, (0, 0, 1)])[:2]
        return points @ inverse[:, :2].T + inverse[:, 2]


@dataclass(frozen=True, eq=False)
class UnevenGrid:
    """The x of the columns' edges, and the y of the rows'."""

    edges: tuple[Array, Array]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.edges[1]) - 1, len(self.edges[0]) - 1

    def coordinates(self, places: Array) -> Array:
        pairs = zip(self.edges, places.T, strict=True)
        return np.column_stack([_linear(np.arange(len(own)), own, k) for own, k in pairs])

    def places(self, points: Array) -> Array:
        pairs = zip(self.edges, points.T, strict=True)
        return np.column_stack([_linear(own, np.arange(len(own)), x) for own, x in pairs])


def _linear(x: Array, y: Array, at: Array) -> Array:
    """Interpolate, and continue past the ends."""
    order = np.argsort(x)
    return np.asarray(scipy.interpolate.make_interp_spline(x[order], y[order], k=1)(at))


def grid_between(x: Array, y: Array) -> EvenGrid | UnevenGrid:
    """The grid with these edges of its columns and rows."""
    if any(np.ptp(np.diff(own)) > 1e-6 * abs(own[1] - own[0]) for own in (x, y)):
        return UnevenGrid((x, y))
    across, down = ((own[-1] - own[0]) / (len(own) - 1) for own in (x, y))
    return EvenGrid((len(y) - 1, len(x) - 1), np.array([[across, 0, x[0]], [0, down, y[0]]]))


@dataclass(frozen=True, eq=False)
class CurvilinearGrid:
    """`centres` has the longitude and latitude of each pixel, as (rows, columns, 2), or NaN. They
    may be those of a part of the grid, which starts at the column and row `origin`.

    Positions are interpolated bilinearly between the centres. That is done on unit vectors, so the
    180th meridian and the poles are like any other place."""

    shape: tuple[int, int]
    centres: Array
    origin: tuple[int, int] = (0, 0)

    def near(self, points: Array) -> "CurvilinearGrid":
        """The part that is needed to locate these points, and those between them."""
        vectors = _vectors(points)
        middle = vectors[np.argmax(vectors @ vectors.mean(axis=0))]
        distance = np.array([np.linalg.norm(_vectors(x) - middle, axis=1) for x in self.centres])
        reach = 2 * np.linalg.norm(vectors - middle, axis=1).max() + np.nanmin(distance)
        rows, columns = np.nonzero(distance <= reach)
        top, left = max(rows.min() - 2, 0), max(columns.min() - 2, 0)
        part = self.centres[top : rows.max() + 3, left : columns.max() + 3].copy()
        return CurvilinearGrid(self.shape, part, (self.origin[0] + left, self.origin[1] + top))

    def is_ordered(self) -> bool:
        """Whether most cells have one orientation. Scattered points have either, at random."""
        own = _vectors(self.centres)
        corner = own[:-1, :-1]
        areas = (np.cross(own[1:, :-1] - corner, own[:-1, 1:] - corner) * corner).sum(axis=2)
        signs = np.sign(areas[np.isfinite(areas)])
        return bool(len(signs) and abs(signs.mean()) > 0.5)

    def coordinates(self, places: Array) -> Array:
        x, y, z = self._bilinear(places - self.origin + 0.5)[0].T
        lon, lat = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        return np.column_stack([lon, lat])

    def places(self, points: Array) -> Array:
        """By the Gauss–Newton method, from the nearest centre. Past the edge, the last step
        continues the grid in a straight line."""
        targets, (tree, starts) = _vectors(points), self._search
        found, last = starts[tree.query(targets)[1]], np.array(self._nodes.shape[1::-1]) - 1
        active = np.arange(len(points))
        for _ in range(_ITERATIONS):
            start = found[active].clip(0, last)
            position, *slopes = self._bilinear(start)
            a, b, c, d, e = (
                np.einsum("ij,ij->i", one, other)
                for k, one in enumerate(slopes)
                for other in (*slopes[k:], targets[active] - position)
            )
            step = np.column_stack([d * c - b * e, a * e - b * c])
            found[active] = start + step / np.maximum(a * d - b * b, 1e-60)[:, None]
            active = active[abs(found[active].clip(0, last) - start).max(axis=1) > 1e-6]
            if not len(active):
                break
        return np.asarray(found + self.origin - 0.5)

    @cached_property
    def _search(self) -> tuple[Any, Array]:
        known = np.isfinite(self.centres).all(axis=2)
        starts = np.argwhere(known)[:, ::-1] + 1.0
        return scipy.spatial.KDTree(_vectors(self.centres[known])), starts

    @cached_property
    def _nodes(self) -> Array:
        """The centres' vectors, extrapolated to one more ring of pixels and to those with no
        position. NEMO gives none to blocks of land."""
        nodes = np.pad(_vectors(self.centres), [(1, 1), (1, 1), (0, 0)], constant_values=np.nan)
        slopes = [np.diff(nodes, axis=k, append=np.nan) for k in (0, 1)]
        unknown = np.isnan(slopes[0] + slopes[1]).any(axis=2)
        nearest = scipy.ndimage.distance_transform_edt(unknown, None, False, True)
        gaps = np.isnan(nodes).any(axis=2)
        source, steps = tuple(nearest[:, gaps]), np.argwhere(gaps) - nearest[:, gaps].T
        nodes[gaps] = nodes[source] + sum(steps[:, [k]] * slopes[k][source] for k in (0, 1))
        return nodes

    def _bilinear(self, at: Array) -> tuple[Array, Array, Array]:
        """The vector at a column and row of the nodes, and its derivatives by the two."""
        nodes = self._nodes
        cell = at.clip(0, np.array(nodes.shape[1::-1]) - 2).astype(int)
        (i, j), (s, t) = cell.T, (at - cell).T[:, :, None]
        corner = nodes[j, i]
        across, down = nodes[j, i + 1] - corner, nodes[j + 1, i] - corner
        twist = nodes[j + 1, i + 1] - corner - across - down
        across = across + t * twist
        return corner + s * across + t * down, across, down + s * twist


def _vectors(points: Array) -> Array:
    lon, lat = np.radians(np.moveaxis(points, -1, 0))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


Grid = EvenGrid | UnevenGrid | CurvilinearGrid
