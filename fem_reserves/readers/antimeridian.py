"""Shapes in longitude and latitude that cross the 180th meridian, or were cut along it."""

import numpy as np
import shapely
from shapely.affinity import translate

from fem_reserves.geometry.layout import Shape, polygons_of, repaired
from fem_reserves.runtime.arrays import Array

_SEAM = 2e-3
"""Halves that end this near to the meridian, in degrees, were cut along it."""


def _continued(ring: Shape) -> tuple[Array, Array]:
    """A ring's points, and their longitudes if each edge goes the short way round."""
    points = shapely.get_coordinates(ring)
    steps = np.diff(points[:, 0])
    turns = np.where(abs(steps) > 180, -np.sign(steps), 0)
    return points, points[:, 0] + 360 * np.append(0, np.cumsum(turns))


def _pole(ring: Shape) -> float:
    """The latitude of the pole that a ring goes round, or 0. A ring that runs along the edge of
    the map, from one side to the other, is already drawn as it should be."""
    points, longitudes = _continued(ring)
    across, up = np.diff(points, axis=0).T
    seam = (abs(points[1:, 0]) > 180 - _SEAM) & (abs(across) < _SEAM) & (up != 0)
    drawn = abs(points[:, 1]).max() > 90 - _SEAM or seam.sum() > 1
    if drawn or abs(longitudes[-1] - longitudes[0]) < 180:
        return 0.0
    return float(np.copysign(90, np.average(points[1:, 1], weights=abs(np.diff(longitudes)))))


def pole_in(polygon: Shape) -> bool:
    return bool(_pole(polygon.exterior))


def closed_over_pole(polygon: Shape) -> list[Shape]:
    """The polygon as a map of the world draws it: with an edge along the pole, if it goes round
    one."""
    if not pole_in(polygon):
        return [polygon]

    def enclosed(ring: Shape) -> Shape:
        if not (pole := _pole(ring)):
            return cut(shapely.Polygon(ring))
        points, longitudes = _continued(ring)
        turn = longitudes[-1] - longitudes[0]
        x = np.concatenate([longitudes[:-1] + k * turn for k in range(-2, 3)])
        line = np.column_stack([x, np.tile(points[:-1, 1], 5)])
        cap = repaired(shapely.Polygon([*line, (x[-1], pole), (x[0], pole)]))
        return cap & shapely.box(-180, -90, 180, 90)

    shell, *holes = map(enclosed, shapely.get_rings(polygon))
    return polygons_of(
        shapely.segmentize(shell - shapely.union_all([shapely.Polygon(), *holes]), 90)
    )


def _unwrapped_ring(ring: Shape) -> Array:
    points, longitudes = _continued(ring)
    # A ring about a pole would not close, and a band round the globe would have no width.
    if abs(longitudes[-1] - longitudes[0]) < 180 and np.ptp(longitudes) > 1e-9:
        points[:, 0] = longitudes
    return points


def unwrapped(polygon: Shape) -> Shape:
    """A polygon whose edges go the short way round, with longitudes past 180 where they must."""
    left, _, right, _ = polygon.bounds
    if right - left <= 180:
        return translate(polygon, 360) if left < -180 - _SEAM else polygon
    shell, *holes = map(_unwrapped_ring, shapely.get_rings(polygon))
    shell[:, 0] += 360 * (shell[:, 0].min() < -180 - _SEAM)
    middle = (shell[:, 0].min() + shell[:, 0].max()) / 2
    for hole in holes:
        hole[:, 0] += 360 * np.round((middle - hole[:, 0].mean()) / 360)
    return shapely.Polygon(shell, holes)


def rejoined(features: list[list[Shape]]) -> list[list[Shape]]:
    """Each feature's polygons. If some reach the meridian from each side, those in the west move
    to longitudes past 180, where they meet the others exactly."""
    bounds = shapely.bounds([part for parts in features for part in parts]).reshape(-1, 4)
    if not ((bounds[:, 0] < _SEAM - 180).any() and (bounds[:, 2] > 180 - _SEAM).any()):
        return features

    def moved(part: Shape) -> Shape:
        shift = 360 if part.bounds[2] < 0 else 0

        def place(points: Array) -> Array:
            x = points[:, 0] + shift
            return np.column_stack([np.where(abs(x - 180) < _SEAM, 180, x), points[:, 1]])

        return shapely.transform(part, place)

    return [list(map(moved, parts)) for parts in features]


def cut(shape: Shape) -> Shape:
    """The shape cut along the 180th meridian, so that its longitudes run from −180 to 180, as RFC
    7946 asks."""
    parts = [unwrapped(part) for part in polygons_of(shape)]
    if all(part.bounds[2] <= 180 for part in parts):
        return shapely.MultiPolygon(parts)
    whole, world = repaired(shapely.MultiPolygon(parts)), shapely.box(-180, -90, 180, 90)
    halves = (translate(whole, shift).intersection(world) for shift in (0, -360))
    return shapely.MultiPolygon([part for half in halves for part in polygons_of(half)])
