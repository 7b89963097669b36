"""Douglas-Peucker simplification that keeps lines apart, and keeps the points where they touch.

GEOS's own stops lines from crossing, but no more. On the regular corners of pixels it often lays a
side exactly through another vertex, or lets go of the corner at which two holes meet. Its time also
grows with the product of the vertices and the rings. Points are complex numbers.
"""

import itertools

import numpy as np
import shapely

from fem_reserves.geometry.layout import Shape
from fem_reserves.geometry.linework import SHARPEST, plane, wedges
from fem_reserves.runtime.arrays import Array

_NARROW = 1 / 3
"""A gap that is left under this part of the tolerance must keep half of its width."""
_ROUNDS = 12
"""After so many, chords are split in the middle. On a long staircase the furthest vertex is beside
an end, so that each round would add only one step."""


def vertices_of(lines: Array) -> tuple[Array, Array]:
    """The vertices of some lines, and the line of each. A ring's first is also its last."""
    points, line = shapely.get_coordinates(lines, return_index=True)
    return points @ (1, 1j), line


def rings_of(shapes: Array | Shape) -> Array:
    return np.asarray(shapely.get_rings(shapely.get_parts(shapes)))


def with_rings(shapes: Array, rings: Array) -> Array:
    """The shapes with other rings in place of their `rings_of`."""
    parts, shape = shapely.get_parts(shapes, return_index=True)
    part = shapely.get_rings(parts, return_index=True)[1]
    if not len(part):
        return shapes
    parts = shapely.polygons(rings, indices=part, out=parts)
    found = shapely.multipolygons(parts, indices=shape, out=shapes.copy())
    single = shapely.get_num_geometries(found) == 1
    return np.where(single, shapely.get_geometry(found, 0), found)


def ring_by_ring(shapes: Array, tolerance: float) -> Array:
    """Shapes with each ring simplified by itself. The rings may then cross."""
    return with_rings(shapes, shapely.simplify(rings_of(shapes), tolerance))


def simplified(shape: Shape, tolerance: float) -> Shape:
    """A valid shape with fewer vertices, and with the same pieces, holes and points of contact."""
    if shape.is_empty:
        return shape
    rings = shapely.remove_repeated_points(rings_of(shape))
    (points, ring), (few, own) = map(vertices_of, (rings, shapely.simplify(rings, tolerance)))
    place = np.unique(np.append(points, few), return_inverse=True)[1]
    keys, chosen = np.split(place + len(place) * np.append(ring, own), [len(points)])
    # Each ring is to start and end where its simplified copy does.
    starts = np.searchsorted(ring, np.arange(len(rings) + 1))
    first = np.flatnonzero(keys == chosen[np.searchsorted(own, ring)])
    first = first[np.searchsorted(ring[first], ring)]
    turned = (np.arange(len(ring)) + first - 2 * starts[ring]) % (np.diff(starts) - 1)[ring]
    points, keys = points[starts[ring] + turned], keys[starts[ring] + turned]
    kept = _completed(np.isin(keys, chosen), points, ring, tolerance)
    rings = shapely.linearrings(plane(points[kept]), indices=ring[kept])
    return with_rings(np.array([shape]), rings)[0]


def straightened(shapes: Array, tolerance: float) -> Array:
    """Shapes that share their edges exactly, with those edges simplified. The outer edge stays."""
    corners, ring = vertices_of(rings_of(shapes))
    sides = np.sort(np.column_stack([corners[:-1], corners[1:]])[np.diff(ring) == 0])
    sides = sides[np.lexsort(sides.T)]
    twice = (sides[:-1] == sides[1:]).all(axis=1)
    if not twice.any():
        return shapes
    outer = sides[~np.append(twice, False) & ~np.append(False, twice)]
    inner = shapely.multilinestrings(shapely.linestrings(plane(sides[:-1][twice])))
    lines = shapely.get_parts(shapely.line_merge(inner))
    points, line = vertices_of(np.append(lines, shapely.linestrings(plane(outer))))
    kept = np.isin(corners, points[_completed(line < 0, points, line, tolerance)])
    return with_rings(shapes, shapely.linearrings(plane(corners[kept]), indices=ring[kept]))


def _completed(kept: Array, points: Array, line: Array, tolerance: float) -> Array:
    """Which vertices of some lines to keep, given some that must be. A chord between two kept ones
    is split at the vertex furthest from it, until no chord is at fault. At worst all are kept."""
    last = np.diff(line, append=-1) != 0
    place = np.unique(points, return_inverse=True)[1]
    closing = last & (place == place[np.searchsorted(line, line)])
    shared = np.bincount(place, ~closing)[place] > 1
    kept = kept | shared | last | np.roll(last, 1)
    for rounds in itertools.count():
        (stops,) = np.nonzero(kept)
        ends = np.column_stack([stops[:-1], stops[1:]])[~last[stops[:-1]]]
        if not len(skipped := np.flatnonzero(~kept)):
            break
        chord = np.searchsorted(ends[:, 0], skipped) - 1
        gaps = _distances(points[skipped], *points[ends[chord]].T)
        faulty = np.bincount(chord, gaps > tolerance, len(ends)) > 0
        if not faulty[chord].any():
            faulty = _crowding(points, ends, tolerance) | _sharp(points, place, ends, shared)
        off_centre = abs(skipped - ends[chord].mean(axis=1))
        order = np.lexsort((-gaps if rounds < _ROUNDS else off_centre, chord))
        splits = order[(np.diff(chord[order], prepend=-1) > 0) & faulty[chord[order]]]
        if not len(splits):
            break
        kept[skipped[splits]] = True
    return kept


def _distances(points: Array, start: Array, end: Array) -> Array:
    """From each point to its segment."""
    along, offset = end - start, points - start
    part = (offset * along.conj()).real / np.maximum(abs(along) ** 2, 1e-300)
    return np.asarray(abs(offset - part.clip(0, 1) * along))


def _crowding(points: Array, ends: Array, tolerance: float) -> Array:
    """Whether each chord has no length, lies on another, has passed over a kept vertex, or has
    come much too near to one."""
    (chords,) = np.nonzero(np.diff(ends)[:, 0] > 1)
    corners, (start, end) = np.unique(points[ends]), points[ends[chords]].T
    lines = shapely.linestrings(plane(points[ends[chords]]))
    own, corner = shapely.STRtree(shapely.points(plane(corners))).query(lines, "dwithin", tolerance)
    apart = (corners[corner] != start[own]) & (corners[corner] != end[own])
    own, near = own[apart], corners[corner[apart]]
    low, high = np.sort(np.searchsorted(corners, points[ends])).T
    _, same, uses = np.unique(low * len(corners) + high, return_inverse=True, return_counts=True)
    faulty = (low == high) | (uses[same] > 1)
    if len(own):
        counts = np.diff(ends[chords])[:, 0] + 1
        member = np.repeat(np.arange(len(chords)), counts)
        steps = np.arange(len(member)) - np.searchsorted(member, member)
        replaced = plane(points[ends[chords[member], 0] + steps])
        swept = shapely.polygons(shapely.linearrings(replaced, indices=member))[own]
        before = shapely.distance(
            shapely.linestrings(replaced, indices=member)[own], shapely.points(plane(near))
        )
        narrowed = _distances(near, start[own], end[own]) < np.minimum(
            before / 2, _NARROW * tolerance
        )
        faulty[chords[own[narrowed | shapely.contains_xy(swept, near.real, near.imag)]]] = True
    return np.asarray(faulty)


def _sharp(points: Array, place: Array, ends: Array, shared: Array) -> Array:
    """Whether each chord makes a sharp angle with another, at a vertex where lines meet."""
    (tips,) = np.nonzero(shared[ends.ravel()])
    apex, far = ends.ravel()[tips], ends[:, ::-1].ravel()[tips]
    pairs, angles = wedges(place[apex], points[far] - points[apex])
    return np.bincount(tips[pairs[:, angles < SHARPEST]].ravel() // 2, minlength=len(ends)) > 0
