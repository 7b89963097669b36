"""The habitat's outline, fitted to a mesh. Straits, rivers and isthmuses are real, however thin:
they decide where animals can go. Only hairlines, crumbs and thin dead ends of land are not."""

import cmath
import math

import numpy as np
import shapely
from scipy.spatial import KDTree

from fem_reserves.geometry.layout import Shape, polygons_of, repaired
from fem_reserves.geometry.linework import FIXED, SHARPEST, Linework, plane
from fem_reserves.geometry.mesh import components
from fem_reserves.geometry.prepared import prepared
from fem_reserves.geometry.simplifying import rings_of, simplified, vertices_of
from fem_reserves.runtime.arrays import Array

AREA_ERROR = 0.003
HAIRLINE = 0.05
"""The part of the snapping tolerance under which a gap or a neck is taken for a flaw of the
file."""
LOOSEST = 0.75
"""The part of the snapping tolerance by which a line is simplified. Two copies of it then still
meet."""
HALVINGS = 7
_MANY_SIDES, _MANY_RINGS = 20, 200
_SAMPLES = np.sqrt((np.arange(9) + 0.5) / 9) * np.exp(2.4j * np.arange(9))
"""Points spread evenly over the unit disc."""


def inner_samples(faces: Array) -> tuple[Array, Array]:
    """Points in each face's largest disc, as (faces, 9), and that disc's diameter. Several, since
    any one may fall into a crack or a pond that the face has closed over."""
    tolerance = shapely.area(faces) / shapely.length(faces) / 4
    radii = shapely.maximum_inscribed_circle(faces, tolerance)
    centre, rim = (shapely.get_coordinates(radii) @ (1, 1j)).reshape(-1, 2).T
    radius = abs(rim - centre)
    return centre[:, None] + 0.9 * radius[:, None] * _SAMPLES, 2 * radius


def mostly_in(shape: Shape, samples: Array) -> Array:
    return np.asarray(
        shapely.contains_xy(prepared(shape), samples.real, samples.imag).mean(axis=1) > 0.5
    )


def fitted_outline(habitat: Shape, snap: float) -> Shape:
    """The habitat simplified for meshing: no side is shorter than the snapping tolerance and no
    cape is sharp, except in narrow places. The tolerance is halved until the area is right to
    0.3%. Dropped islands and filled holes must each be under that too, since they could cancel."""
    whole = _without_hairlines(habitat, HAIRLINE * snap)
    rings, part = shapely.get_rings(parts := polygons_of(whole), return_index=True)
    shell, allowed = np.diff(part, prepend=-1) > 0, AREA_ERROR * whole.area
    # Islands are judged by their area, but holes by their length: a long thin lake is a barrier.
    areas = np.where(shell, shapely.area(parts)[part], shapely.area(shapely.polygons(rings)))
    sizes = np.where(shell, np.sqrt(areas) / 2, _chain_lengths(rings, shell) / 8)
    for halvings in range(HALVINGS):
        kept = sizes >= (finer := snap / 2**halvings)
        if np.bincount(shell, areas * ~kept, 2).max() > allowed and halvings < HALVINGS - 1:
            continue
        kept &= kept[shell][part]
        large = shapely.polygons(rings[kept], indices=np.cumsum(shell[kept]) - 1)
        fitted = _simplified(_assembled(list(large)), finer)
        if abs(fitted.area - whole.area) <= allowed:
            break
    return fitted


def snap_beside(outline: Shape, snap: float) -> float:
    """The snapping tolerance for lines that meet a fitted outline. It is smaller than `snap` if
    the outline has kept much finer detail, since a line cannot be snapped to all of it at once,
    or if most of its ground is so narrow that it would be taken for slivers."""
    corners, ring = vertices_of(rings_of(outline))
    sides = abs(np.diff(corners))[np.diff(ring) == 0]
    found = min(snap, outline.area / outline.length / 3)
    if (sides < snap).sum() >= max(_MANY_SIDES, len(sides) / 4):
        found = min(found, 0.45 * np.quantile(sides, 0.25))
    return float(max(found, snap / 2**HALVINGS))


def _without_hairlines(habitat: Shape, width: float) -> Shape:
    thinned = simplified(habitat, width / 2)
    lines = Linework.of({FIXED + 1: np.array([thinned])})
    if (settled := lines.settled(width, blunt=False)) is lines or not len(settled.ends):
        return thinned
    faces = settled.faces()
    return shapely.coverage_union_all(faces[mostly_in(habitat, inner_samples(faces)[0])])


def _chain_lengths(rings: Array, shell: Array) -> Array:
    """The length of each hole, with that of the holes that it touches, and so on. A diagonal river
    in a raster is such a chain, of holes of one pixel."""
    corners, ring = vertices_of(np.where(shell, shapely.LinearRing(), rings))
    order = np.argsort(corners)
    (same,) = np.nonzero(np.diff(corners[order]) == 0)
    chain = components(len(rings), ring[order[same]], ring[order[same + 1]])
    return np.bincount(chain, shapely.length(rings))[chain]


def _simplified(habitat: Shape, snap: float) -> Shape:
    shape = shapely.orient_polygons(simplified(habitat, LOOSEST * snap))
    if shape.is_empty:
        return shape
    trimmer, parts = _Trimmer(shape, snap), []
    for part in polygons_of(shape):
        if len(shell := trimmer.trimmed(part.exterior, 2)) > 2:
            parts.append(shapely.Polygon(shell, [trimmer.trimmed(r, 3) for r in part.interiors]))
    return _assembled(parts)


def _assembled(parts: list[Shape]) -> Shape:
    """Polygons as one valid shape. A union is slow on thousands of rings, so there it is left out
    if it has nothing to repair."""
    shape = shapely.MultiPolygon(parts)
    return shape if len(rings_of(shape)) > _MANY_RINGS and shape.is_valid else repaired(shape)


class _Trimmer:
    """Takes short sides and sharp capes off rings that have the land on their left."""

    def __init__(self, shape: Shape, snap: float) -> None:
        corners, ring = vertices_of(rings_of(shape))
        self._corners, uses = np.unique(corners[:-1][np.diff(ring) == 0], return_counts=True)
        self._contacts = set(self._corners[uses > 1].tolist())
        self._tree, self._snap, self._gone = KDTree(plane(self._corners)), snap, set[complex]()

    def trimmed(self, ring: Shape, fewest: int) -> Array:
        corners = (shapely.get_coordinates(ring)[:-1] @ (1, 1j)).tolist()
        place = unchanged = 0
        while unchanged < len(corners) > fewest:
            place %= len(corners)
            near = [corners[(place + k) % len(corners)] for k in range(-2, 3)]
            if (instead := self._replacement(near)) is None:
                place, unchanged = place + 1, unchanged + 1
            else:
                self._gone.add(corners[place])
                corners[place : place + 1], place, unchanged = instead, place - 2, 0
        return plane(np.array(corners))

    def _replacement(self, near: list[complex]) -> list[complex] | None:
        """The corners that take the place of the middle one of five, if it is to go."""
        before, corner, after = near[1:4]
        if corner in self._contacts or {before, after} <= self._contacts:
            return None
        back, ahead = before - corner, after - corner
        for side, beyond in ((back, near[0] - before), (ahead, near[4] - after)):
            # Of the two ends of a short side, that which spans the less area goes.
            lighter = abs((back.conjugate() * ahead).imag) <= abs((side.conjugate() * beyond).imag)
            if abs(side) < self._snap and lighter and self._is_clear(before, corner, after, near):
                return []
        angle = cmath.phase(back / ahead) if back and ahead else 0.0
        if not 0 < angle < SHARPEST:
            return None
        cut = min(1.1 * self._snap / (2 * math.sin(angle / 2)), abs(back), abs(ahead))
        ends = [corner + side * cut / abs(side) for side in (back, ahead)]
        if not self._is_clear(ends[0], corner, ends[1], near):
            return None
        return [end for end, side in zip(ends, (back, ahead), strict=True) if cut < 0.9 * abs(side)]

    def _is_clear(self, start: complex, tip: complex, end: complex, own: list[complex]) -> bool:
        """Whether no other corner is in this triangle, nor near the side that replaces its tip."""
        radius = max(abs(start - tip), abs(end - tip)) + self._snap
        found = self._corners[self._tree.query_ball_point((tip.real, tip.imag), radius)].tolist()
        others = [point for point in found if point not in self._gone and point not in own[1:4]]
        if not others:
            return True
        triangle = shapely.Polygon(plane(np.array([start, tip, end])))
        margins = [self._snap * (HAIRLINE if point in own else 1 / 4) for point in others]
        points = shapely.points(plane(np.array(others, dtype=complex)))
        return not shapely.dwithin(triangle, points, margins).any()
