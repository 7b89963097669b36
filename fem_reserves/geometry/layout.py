"""A habitat with reserves on it: everything that a mesh must conform to."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import shapely

from fem_reserves.geometry.prepared import prepared
from fem_reserves.runtime.arrays import Array

Shape = Any
"""A Shapely geometry."""
Disc = tuple[float, float, float]


@dataclass(frozen=True)
class Feature:
    """A named polygon with attributes: a reserve, or a row of a GIS layer. If its shape was
    fitted to the mesh, it keeps the `given` one."""

    name: str
    shape: Shape
    attributes: Mapping[str, Any] = field(default_factory=dict)
    given: Shape = None


@dataclass(frozen=True)
class Layout:
    """The geometry of one problem.

    `protected` is the reserved ground. `reserves` only name its parts, so they may overlap or
    reach past it. The mesh also follows the edges of `patches`, across which data may jump.
    `discs` are the circles that refined fences return to. `barriers` are strips that animals
    hardly cross. The mesh follows them too, by edges that may move by `barrier_slack`.
    `jumps` are the lines that it follows because a map's values jump across them. If the habitat,
    the reserves or the units were simplified, `outlines` are their `Outlines`.

    Reserves with a history open at the times `since`, and `grounds` has the protected ground that
    opens at each time. Those may overlap, and the mesh follows their edges too.
    """

    habitat: Shape
    protected: Shape = field(default_factory=shapely.Polygon)
    reserves: tuple[Feature, ...] = ()
    patches: tuple[Shape, ...] = ()
    discs: tuple[Disc, ...] = ()
    period: float | None = None
    since: tuple[float, ...] = ()
    grounds: tuple[tuple[float, Shape], ...] = ()
    barriers: Shape = field(default_factory=shapely.Polygon)
    barrier_slack: float = 0.0
    jumps: Shape = field(default_factory=shapely.MultiLineString)
    outlines: Any = None

    def at(self, time: float) -> "Layout":
        """The layout as it is at a time. A reserve that is yet to open keeps its number, with an
        empty shape."""
        opened = [ground for since, ground in self.grounds if since <= time]
        if len(opened) == len(self.grounds):
            return self
        reserves = tuple(
            reserve if since <= time else replace(reserve, shape=shapely.Polygon(), given=None)
            for reserve, since in zip(self.reserves, self.since, strict=True)
        )
        protected = repaired(shapely.union_all(opened))
        return replace(self, protected=protected, reserves=reserves, since=(), grounds=())

    def opening(self, points: Array) -> Array:
        """The time from which each point is reserved: ∞ for never, and −∞ for always."""
        times = np.full(len(points), np.inf)
        for since, ground in self.grounds or ((-np.inf, self.protected),):
            times[shapely.intersects_xy(prepared(ground), *points.T) & (since < times)] = since
        return times

    @cached_property
    def _index(self) -> shapely.STRtree:
        return shapely.STRtree([reserve.shape for reserve in self.reserves])

    def region(self, points: Array) -> Array:
        """0 at points outside the reserves, and k in the k-th reserve."""
        region = np.zeros(len(points), dtype=np.int64)
        inside = np.flatnonzero(shapely.intersects_xy(prepared(self.protected), *points.T))
        if len(self.reserves) == 1:
            region[inside] = 1
        elif len(inside):
            probes = shapely.points(points[inside])
            # This way round, GEOS indexes each reserve's sides and does not visit them all.
            reserve, point = shapely.STRtree(probes).query(self._index.geometries, "intersects")
            first = np.full(len(inside), len(self.reserves))
            np.minimum.at(first, point, reserve)
            stray = first == len(self.reserves)
            first[stray] = self._index.nearest(probes[stray])
            region[inside] = first + 1
        return region


def polygons_of(shape: Shape) -> list[Shape]:
    """The polygons in any geometry, without its lines and points."""
    parts = shapely.get_parts(shape)
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOLYGON).any():
        parts = shapely.get_parts(parts)
    return [part for part in parts if part.geom_type == "Polygon" and not part.is_empty]


def repaired(shape: Shape) -> Shape:
    """The valid polygons that a possibly self-crossing geometry encloses."""
    if not shape.is_valid:
        shape = shapely.make_valid(shape, method="structure", keep_collapsed=False)
    parts = polygons_of(shape)
    return shapely.union_all(parts) if parts else shapely.Polygon()


def faces_of(shapes: list[Shape], extent: float) -> list[Shape]:
    """The faces that the shapes' edges cut the plane into, in an order that depends on nothing
    else. Edges that coincide to rounding error become one."""
    rings = shapely.get_rings([part for shape in shapes for part in polygons_of(shape)])
    lines = shapely.multilinestrings([shapely.LineString(ring.coords) for ring in rings])
    noded = shapely.union_all(lines, grid_size=10.0 ** np.floor(np.log10(extent) - 10))
    faces = shapely.normalize(shapely.get_parts(shapely.polygonize(shapely.get_parts(noded))))
    return sorted(faces, key=lambda face: face.bounds)


def extent_of(shape: Shape) -> float:
    """The longer side of a shape's bounding box."""
    left, bottom, right, top = shape.bounds
    return float(max(right - left, top - bottom))


def areas_within(shapes: Array, region: Shape) -> Array:
    """Each shape's area in a region, which is cut up so that none meets the whole of its coast."""
    region = prepared(region)
    areas = shapely.area(shapes) * shapely.intersects(region, shapes)
    (coastal,) = np.nonzero((areas > 0) & ~shapely.covers(region, shapes))
    if len(coastal):
        pieces = np.array(_cut_up(region))
        shape, piece = shapely.STRtree(pieces).query(shapes[coastal])
        shared = shapely.area(shapely.intersection(shapes[coastal[shape]], pieces[piece]))
        areas[coastal] = np.bincount(shape, shared, len(coastal))
    return areas


def _cut_up(region: Shape, depth: int = 14) -> list[Shape]:
    if shapely.get_num_coordinates(region) < 500 or not depth:
        return [region]
    return [piece for part in _halves(region) for piece in _cut_up(part, depth - 1)]


def _halves(region: Shape) -> list[Shape]:
    left, bottom, right, top = region.bounds
    x, y = (left + right) / 2, (bottom + top) / 2
    halves = [(left, bottom, x, top), (x, bottom, right, top)]
    if top - bottom > right - left:
        halves = [(left, bottom, right, y), (left, y, right, top)]
    return [shapely.MultiPolygon(polygons_of(region & shapely.box(*half))) for half in halves]


def triangles_of(shapes: Array) -> tuple[Array, Array]:
    """Triangles that make up the shapes, and the shape of each. GEOS fails on some valid polygons
    whose holes touch, as those traced from pixels do. They are halved until it succeeds."""
    with suppress(shapely.errors.GEOSException):
        pieces = shapely.constrained_delaunay_triangles(shapes)
        slack = 1e-12 * shapely.length(shapes) * np.nan_to_num(abs(shapely.bounds(shapes))).max(1)
        if (abs(shapely.area(pieces) - shapely.area(shapes)) <= slack).all():
            return shapely.get_parts(pieces, return_index=True)
    if len(shapes) == 1:
        triangles = triangles_of(np.array(_halves(repaired(shapes[0]))))[0]
        return triangles, np.zeros(len(triangles), dtype=np.int64)
    half = len(shapes) // 2
    (first, owners), (second, later) = triangles_of(shapes[:half]), triangles_of(shapes[half:])
    return np.append(first, second), np.append(owners, later + half)


def lattice_in(shape: Shape, count: int = 40_000) -> Array:
    """About `count` evenly spread points of a shape's bounding box, less those outside it."""
    left, bottom, right, top = shape.bounds
    steps = (np.arange(int(np.sqrt(count))) + 0.5) / int(np.sqrt(count))
    x, y = np.meshgrid(left + (right - left) * steps, bottom + (top - bottom) * steps)
    points = np.column_stack([x.ravel(), y.ravel()])[
        shapely.contains_xy(prepared(shape), x, y).ravel()
    ]
    return points if len(points) else shapely.get_coordinates(shape.representative_point())


def disc_polygon(disc: Disc, size: float, lines: list[Shape]) -> Shape:
    """A polygon inscribed in a circle, with corners where the circle crosses the given lines.

    Sides are at most `size` and a sixteenth of the radius, so its area is within 0.07%.
    """
    centre, radius = np.array(disc[:2]), disc[2]
    angles = []
    for ring in shapely.get_rings([part for line in lines for part in polygons_of(line)]):
        corners = shapely.get_coordinates(ring) - centre
        start, along = corners[:-1], np.diff(corners, axis=0)
        a, b = (along**2).sum(1), (start * along).sum(1)
        discriminant = b**2 - a * ((start**2).sum(1) - radius**2)
        meets = (a > 0) & (discriminant > -1e-12 * a * radius**2)
        start, along, a, b = start[meets], along[meets], a[meets], b[meets]
        root = np.sqrt(
            np.where(discriminant[meets] > 1e-12 * a * radius**2, discriminant[meets], 0)
        )
        for t in ((root - b) / a, (-root - b) / a):
            x, y = (start + t[:, None] * along)[np.abs(t - 0.5) <= 0.5 + 1e-12].T
            angles += list(np.arctan2(y, x))
    breaks = np.sort(angles or [0.0])
    breaks = np.append(breaks, breaks[0] + 2 * np.pi)
    side = min(size / radius, 1 / 16)
    theta = np.concatenate(
        [
            np.linspace(first, first + arc, int(np.ceil(arc / side)), endpoint=False)
            for first, arc in zip(breaks, np.diff(breaks), strict=False)
            if arc > 1e-9
        ]
    )
    return shapely.Polygon(centre + radius * np.column_stack([np.cos(theta), np.sin(theta)]))
