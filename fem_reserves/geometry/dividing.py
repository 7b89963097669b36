"""Dividing reserved ground, as it was fitted to the mesh, among the shapes that it came from."""

from collections.abc import Sequence

import numpy as np
import shapely

from fem_reserves.geometry.layout import Shape, polygons_of, repaired


def divided(protected: Shape, groups: Sequence[Shape], snap: float) -> list[Shape]:
    """Each group's part of the ground. Where groups overlap, the first has it. Fitting has moved
    the ground's outline by up to `snap`, so an intersection would leave slivers along it."""
    found, rest = [], polygons_of(protected)
    for k in range(1, len(groups)):
        first = shapely.union_all(groups[:k])
        others = shapely.union_all(groups[k:]) - first
        faces = np.array([face for part in rest for face in _cut(part, first, others, snap)])
        mine, theirs = (shapely.area(shapely.intersection(faces, x)) for x in (first, others))
        found.append(repaired(shapely.union_all(faces[mine > theirs])))
        rest = polygons_of(shapely.union_all(faces[mine <= theirs]))
    return [*found, repaired(shapely.union_all(rest))]


def _cut(part: Shape, first: Shape, others: Shape, snap: float) -> list[Shape]:
    """Along the edge of `first` where that is clear of the outline, and from there straight out."""
    snap = min(snap, part.area / part.length / 2)
    if min((part & first).area, (part & others).area) < snap**2:
        return [part]
    closed = first.buffer(snap / 4, join_style="mitre").buffer(-snap / 4, join_style="mitre")
    clear = shapely.get_parts(closed.boundary & part.buffer(-snap))
    edge = shapely.line_merge(shapely.MultiLineString([x for x in clear if x.length > 0]))
    edge = edge.simplify(snap / 8)
    corners, lines = shapely.extract_unique_points(part), [part.boundary, edge]
    for end in shapely.get_parts(edge.boundary):
        target = corners if end.distance(corners) < 2 * snap else part.boundary
        near, far = shapely.get_coordinates(shapely.shortest_line(end, target))
        beyond = far if target is corners else far + 1e-6 * (far - near)
        lines.append(shapely.LineString([near, beyond]))
    faces = shapely.get_parts(shapely.polygonize(shapely.get_parts(shapely.union_all(lines))))
    return [face for face in faces if part.contains(face.representative_point())]
