"""Faces cut along the jumps of a layout's maps, and the sides of a mesh that lie on those jumps.

A segment is a row of its two ends, as complex numbers.
"""

from functools import partial

import numpy as np
import shapely

from fem_reserves.geometry.layout import Layout, Shape, triangles_of
from fem_reserves.geometry.linework import FIXED, Linework, plane
from fem_reserves.geometry.mesh import Mesh, following
from fem_reserves.geometry.prepared import prepared
from fem_reserves.runtime.arrays import Array

_SPACING = 0.8
"""In mesh sizes, between the nodes of a line. The rest is room for a longer piece at its end."""
_WIDEST = np.radians(140)
"""A side that spans more, as seen from a vertex, gets a node that faces the vertex."""
_ROUNDS = 4
_FEW_NODES = 500
"""A coarse mesh can afford this many nodes for jumps, or as many as it has of its own."""


def segments_of(lines: Shape) -> Array:
    """The straight pieces of any lines."""
    parts = shapely.get_parts(shapely.get_parts(lines))
    points, line = shapely.get_coordinates(parts, return_index=True)
    return np.column_stack([points[:-1] @ (1, 1j), points[1:] @ (1, 1j)])[np.diff(line) == 0]


def affordable(layout: Layout, size: float, graded: bool) -> Array:
    """The segments of the jumps to follow. A coarse mesh may keep only their first group."""
    segments = segments_of(layout.jumps)
    nodes = len(np.unique(segments)) + layout.jumps.length / size
    if graded or nodes <= max(_FEW_NODES, 1.155 * layout.habitat.area / size**2):
        return segments
    return segments_of(shapely.get_geometry(layout.jumps, 0))


def cut_by(faces: Array, jumps: Array, layout: Layout, size: float) -> tuple[Array, Shape] | None:
    """Faces that share their edges exactly, cut by the jumps, and the pieces of those. Some bound
    no face. No edge of the faces moves. None if they follow the jumps already."""
    # Close parallel lines need their nodes side by side, or the triangles between them are obtuse.
    centre = complex(*layout.habitat.envelope.centroid.coords[0])
    spaced = partial(at_multiples, step=_SPACING * size, origin=centre, margin=1 / _SPACING - 1)
    edges, jumps = segments_of(shapely.boundary(faces)), spaced(jumps)
    points, ends = np.unique(np.vstack([edges, jumps]), return_inverse=True)
    ends, rank = ends.reshape(-1, 2), np.repeat([FIXED, FIXED + 1], [len(edges), len(jumps)])
    once = np.unique(np.sort(ends), axis=0, return_index=True)[1]
    weight = np.zeros(len(points))
    weight[ends[: len(edges)]] = np.inf
    lines = Linework(points, weight, ends[once], rank[once]).settled(_slack(layout), blunt=False)
    segments, fixed = lines.points[lines.ends], lines.rank == FIXED
    own = segments[
        ~fixed & shapely.contains_xy(prepared(layout.habitat), *plane(segments.mean(axis=1)).T)
    ]
    if not len(own):
        return None
    edges, beside = segments[fixed], np.zeros(fixed.sum(), dtype=bool)
    beside[_index(own).query(shapely.linestrings(plane(edges)), "dwithin", size)[0]] = True
    near = spaced(np.vstack([own, edges[beside]]))
    (long,) = np.nonzero(abs(np.diff(near))[:, 0] > size)
    near = _faced(_split(near, long, np.full(len(long), 0.5)), size, _slack(layout))
    segments = np.vstack([near, edges[~beside]])
    if layout.period is not None:
        segments = _mirrored(segments, layout.period)
    strings = shapely.linestrings(plane(segments))
    pieces = shapely.normalize(shapely.get_parts(shapely.polygonize(strings)))
    kept = shapely.STRtree(faces).query(shapely.point_on_surface(pieces), "within")[0]
    on = _index(own).query(shapely.centroid(strings), "dwithin", 1e-4 * _slack(layout))[0]
    return pieces[np.unique(kept)], shapely.multilinestrings(strings[np.unique(on)])


def without_flat_nodes(mesh: Mesh, lines: Array) -> Mesh:
    """Gmsh may put a node midway between two close lines, where it makes two flat triangles. Such
    nodes are taken out, unless they lie on one of the segments `lines`."""
    widest = mesh.angles().max(axis=1)
    nodes = np.unique(mesh.triangles[mesh.angles() > np.degrees(_WIDEST)])
    slack = 1e-9 * np.ptp(mesh.points)
    on = _index(lines).query(shapely.points(mesh.points[nodes]), "dwithin", slack)[0]
    kept, added = np.ones(len(widest), dtype=bool), []
    for node in np.delete(nodes, on):
        star = np.flatnonzero(mesh.triangles == node) // 3
        if not kept[star].all():
            continue
        ring = np.unique(mesh.triangles[star])
        hole = shapely.coverage_union_all(shapely.polygons(mesh.points[mesh.triangles[star]]))
        corners = shapely.get_coordinates(triangles_of(np.array([hole]))[0]) @ (1, 1j)
        new = ring[abs(corners[:, None] - mesh.points[ring] @ (1, 1j)).argmin(axis=1)]
        new = new.reshape(-1, 4)[:, :3]
        if len(new) == len(star) - 2 and (
            Mesh.tidy(mesh.points, new).angles().max() < widest[star].max()
        ):
            kept[star] = False
            added.append(new)
    return Mesh.tidy(mesh.points, np.vstack([mesh.triangles[kept], *added]))


def on_jumps(mesh: Mesh, layout: Layout) -> Array:
    """Those of the sides `mesh.shared[0]` that lie on the layout's jumps."""
    if layout.jumps.is_empty:
        return np.empty(0, dtype=np.int64)
    # Refining moves the nodes of a disc's fence out onto its circle.
    slack = 3 * _slack(layout) + 5e-4 * max((disc[2] for disc in layout.discs), default=0)
    index = _index(segments_of(layout.jumps))

    def distances(points: Array) -> Array:
        found, probes = np.full(len(points), np.inf), shapely.points(points)
        point, segment = index.query(probes, "dwithin", slack)
        np.minimum.at(found, point, shapely.distance(probes[point], index.geometries[segment]))
        return found

    off = distances(mesh.points)[mesh.triangles.ravel()]
    pairs = mesh.shared[:, np.isfinite(off[mesh.shared[0]] + off[following(mesh.shared[0])])]
    pairs = pairs[:, abs(off[pairs[0]] - off[following(pairs[0])]) < mesh.lengths(pairs[0]) / 2]
    # A side of a thin layer is further from the jump than the centre of one of its triangles.
    beside = np.minimum(*(distances(mesh.centroids[sides // 3]) for sides in pairs))
    return pairs[0, distances(np.add(*mesh.ends(pairs[0])) / 2) < beside]


def at_multiples(segments: Array, step: float, origin: complex, margin: float) -> Array:
    """Segments split wherever the distance from the origin, measured along them, is a multiple of
    the step. They are not split within `margin` steps of their ends."""
    along = np.diff(segments)
    start, end = ((segments - origin) * abs(along) / along).real.T / step
    first = np.ceil(start + margin)
    counts = np.maximum(np.floor(end - margin) - first + 1, 0).astype(int)
    segment = np.repeat(np.arange(len(segments)), counts)
    multiple = first[segment] + np.arange(len(segment)) - (counts.cumsum() - counts)[segment]
    return _split(segments, segment, (multiple - start[segment]) / (end - start)[segment])


def _slack(layout: Layout) -> float:
    return layout.barrier_slack or 1e-6 * float(np.sqrt(layout.habitat.area))


def _index(segments: Array) -> shapely.STRtree:
    return shapely.STRtree(shapely.linestrings(plane(segments)))


def _split(segments: Array, segment: Array, along: Array) -> Array:
    """With the given segments split at the given parts of their length."""
    new = segments[segment, 0] + along * np.diff(segments)[segment, 0]
    segment = np.append(np.repeat(np.arange(len(segments)), 2), segment)
    order = np.lexsort((np.append(np.tile([0, 1], len(segments)), along), segment))
    points = np.append(segments, new)[order]
    return np.column_stack([points[:-1], points[1:]])[np.diff(segment[order]) == 0]


def _places(segments: Array, points: Array, reach: float) -> tuple[Array, Array]:
    """The segments near points, and each point's place as if its segment ran from 0 to 1."""
    point, segment = _index(segments).query(shapely.points(plane(points)), "dwithin", reach)
    return segment, (points[point] - segments[segment, 0]) / np.diff(segments)[segment, 0]


def _faced(segments: Array, size: float, slack: float) -> Array:
    """With a node at the foot of each vertex that is close beside a segment."""
    for _ in range(_ROUNDS):
        segment, place = _places(segments, np.unique(segments), size / 2 / np.tan(_WIDEST / 2))
        spanned = abs(np.angle(place.conj() * (place - 1)))
        room = (0.5 - abs(place.real - 0.5)) * abs(np.diff(segments))[segment, 0]
        (wide,) = np.nonzero((spanned > _WIDEST) & (room > slack))
        if not len(wide):
            break
        wide = wide[np.argsort(-spanned[wide], kind="stable")]
        wide = wide[np.unique(segment[wide], return_index=True)[1]]
        segments = _split(segments, segment[wide], place.real[wide])
    return segments


def _mirrored(segments: Array, period: float) -> Array:
    """With a vertex opposite to each that lies on the square's boundary."""
    slack, ends = 1e-9 * period, plane(segments)
    sides = period * (ends / period).round()
    segments = np.where(abs(ends - sides) < slack, sides, ends) @ (1, 1j)
    points = np.unique(segments)
    images = (points[:, None] + period * np.array([1, -1, 1j, -1j])).ravel()
    segment, place = _places(segments, images, slack)
    new = (0.5 - abs(place.real - 0.5)) * abs(np.diff(segments))[segment, 0] > slack
    return _split(segments, segment[new], place.real[new])
