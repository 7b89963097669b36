"""Fitting detailed outlines to a mesh size, without slivers or gaps.

The tolerance starts at an eighth of the mesh size and halves until the area is right to 0.3%.
"""

from collections.abc import Callable

import numpy as np
import shapely

from fem_reserves.feedback import note
from fem_reserves.geometry.layout import Shape, extent_of, faces_of, polygons_of, repaired

_AREA_ERROR = 0.003


def simplify_habitat(habitat: Shape, size: float) -> Shape:
    """The habitat without detail, islands and holes that the mesh cannot hold."""

    def attempt(tolerance: float) -> list[Shape]:
        return [repaired(_without_crumbs(habitat, 2 * tolerance).simplify(tolerance))]

    (fitted,) = _best(attempt, habitat.area, _first_tolerance(habitat, size))
    _report("The habitat", habitat, fitted)
    return fitted


def fit_shapes(shapes: list[Shape], raw: Shape, habitat: Shape, size: float, what: str) -> Shape:
    """Shapes simplified together and clipped to the simplified habitat, as an array.

    Ground that two claim goes to the first. Thin gaps between them, or between one and the coast,
    are closed: a fence there would pump animals into a strip that does not exist.
    """
    before = shapely.union_all(shapes).intersection(raw)

    def attempt(tolerance: float) -> list[Shape]:
        near = habitat.envelope.buffer(8 * tolerance, join_style="mitre")
        thinned = [repaired(shape.intersection(near).simplify(tolerance / 8)) for shape in shapes]
        cover = _coverage(_grown(thinned, habitat, tolerance), extent_of(habitat))
        present = ~shapely.is_empty(cover)
        cover[present] = shapely.coverage_simplify(cover[present], tolerance)
        return clip_shapes(list(cover), habitat, tolerance)

    fitted = _best(attempt, before.area, _first_tolerance(habitat, size))
    _report(what, before, shapely.union_all(fitted))
    return np.array(fitted)


def clip_shapes(shapes: list[Shape], habitat: Shape, tolerance: float) -> list[Shape]:
    """Clip to the habitat. An edge that nearly meets a corner of the coast is led through it."""
    corners = shapely.MultiPoint(shapely.get_coordinates(habitat))
    snapped = (repaired(shapely.snap(shape, corners, tolerance / 2)) for shape in shapes)
    return [_without_crumbs(shape.intersection(habitat), tolerance) for shape in snapped]


def _first_tolerance(habitat: Shape, size: float) -> float:
    return min(size, float(np.sqrt(habitat.area)) / 10) / 8


def _best(attempt: Callable[[float], list[Shape]], area: float, tolerance: float) -> list[Shape]:
    for halvings in range(7):
        shapes = attempt(tolerance / 2**halvings)
        if abs(sum(shape.area for shape in shapes) - area) <= _AREA_ERROR * area:
            break
    return shapes


def _without_crumbs(shape: Shape, width: float) -> Shape:
    """Drop parts and fill holes that are smaller than a square of this width."""
    parts = [
        shapely.Polygon(
            part.exterior, [h for h in part.interiors if shapely.Polygon(h).area >= width**2]
        )
        for part in polygons_of(shape)
        if part.area >= width**2
    ]
    return repaired(shapely.MultiPolygon(parts))


def _grown(shapes: list[Shape], habitat: Shape, tolerance: float) -> list[list[Shape]]:
    """Each shape, then its claim on nearby sea and on strips of land too thin to mesh."""
    outside = habitat.difference(shapely.union_all(shapes))
    core = outside.buffer(-tolerance / 2, join_style="mitre")
    wide = core.buffer(tolerance / 2 * 1.01, join_style="mitre")
    claims = [shape.buffer(3 * tolerance, join_style="mitre").difference(wide) for shape in shapes]
    return [shapes, [repaired(claim) for claim in claims]]


def _coverage(rounds: list[list[Shape]], extent: float) -> Shape:
    """Polygons that share their edges exactly. Each face goes to the first shape that claims it."""
    count = len(rounds[0])
    claims = [shape for shapes in rounds for shape in shapes]
    faces = np.array(faces_of(claims, extent))
    face, claim = shapely.STRtree(claims).query(shapely.point_on_surface(faces), "intersects")
    first = np.full(len(faces), len(claims))
    np.minimum.at(first, face, claim)
    owner = np.where(first < len(claims), first % count, -1)
    merged = [repaired(shapely.union_all(faces[owner == k])) for k in range(count)]
    return np.array(merged)


def _report(what: str, before: Shape, after: Shape) -> None:
    if before.symmetric_difference(after).area <= 1e-9 * before.area:
        return
    old, new = (polygons_of(shape) for shape in (before, after))
    holes = [sum(len(part.interiors) for part in parts) for parts in (old, new)]
    note(
        f"{what}: simplified to suit the mesh, from {shapely.get_num_coordinates(before):,} "
        f"vertices, {len(old)} parts and {holes[0]} holes to "
        f"{shapely.get_num_coordinates(after):,}, {len(new)} and {holes[1]}. The area changed by "
        f"{after.area / before.area - 1:+.2%} and the perimeter by "
        f"{after.length / before.length - 1:+.1%}. A smaller mesh.size keeps more."
    )
