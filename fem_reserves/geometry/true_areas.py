"""Giving each reserve of a coverage the area that it had before it was simplified."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import shapely

from fem_reserves.geometry.coast import HALVINGS, LOOSEST, fitted_outline, snap_beside
from fem_reserves.geometry.coverage import Coverage, cover
from fem_reserves.geometry.layout import Shape, polygons_of, repaired
from fem_reserves.geometry.linework import plane
from fem_reserves.geometry.mesh import components
from fem_reserves.geometry.outlines import is_traced
from fem_reserves.runtime.arrays import Array

TOLERANCE = 0.005
_MOST_RESTORED = 0.15
"""A reserve whose area is further out than this has lost its shape too, and is drawn again."""
_MOST_CORNERS = 400
"""How many corners one redrawing may add. Each costs the mesh some ten nodes."""
CLOSE, _SPARE_CORNERS = 0.001, 300
"""Where the mesh is left to the tool, shapes are kept to within this part of their area, as far as
so many more corners allow: once for the coast and the units, and once for the reserves."""


class Match(NamedTuple):
    """A reserve as given, and as fitted. Reserves that have merged count as one."""

    given: Shape
    fitted: Shape

    @property
    def error(self) -> float:
        return float(self.fitted.area / self.given.area - 1)

    @property
    def moved(self) -> float:
        """The area of the ground that was lost, or of that which was gained, if they are equal."""
        return float((self.given ^ self.fitted).area / 2)


def matched(given: Shape, fitted: Shape) -> list[Match]:
    """The connected pieces of two versions of the protected ground, the largest first."""
    old, new = (np.array(polygons_of(shape), dtype=object) for shape in (given, fitted))
    i, j = shapely.STRtree(new).query(old, "intersects")
    shared = shapely.area(shapely.intersection(old[i], new[j]))
    same = shared > 0.25 * np.minimum(shapely.area(old[i]), shapely.area(new[j]))
    groups = components(len(old) + len(new), i[same], len(old) + j[same])
    members: dict[int, tuple[list[Shape], list[Shape]]] = defaultdict(lambda: ([], []))
    for k, (group, part) in enumerate(zip(groups.tolist(), [*old, *new], strict=True)):
        members[group][k >= len(old)].append(part)
    found = [Match(*map(shapely.MultiPolygon, pair)) for pair in members.values() if pair[0]]
    return sorted(found, key=lambda match: -match.given.area)


def affordable_snap(shapes: Array, snap: float) -> float:
    """The snapping tolerance, halved until the shapes are `CLOSE` or the spare corners run out."""
    most = _corners(shapes, snap).sum() + _SPARE_CORNERS
    for _ in range(HALVINGS - 2):
        if _corners(shapes, snap / 2).sum() > most or is_traced(shapes[0]):
            break
        moved = shapely.area(shapes ^ shapely.simplify(shapes, LOOSEST * snap)).sum() / 2
        if moved <= CLOSE * shapely.area(shapes).sum():
            break
        snap /= 2
    return snap


def _corners(shapes: Array, snap: float) -> Array:
    simplified = shapely.simplify(shapes, LOOSEST * snap, preserve_topology=False)
    return np.asarray(shapely.get_num_coordinates(simplified))


def with_true_areas(
    found: Coverage, protected: Shape, land: Shape, snap: float, sliver: float, close: bool
) -> Coverage:
    """Move each reserve's fence a little, in or out, until its area is right. Where that is not
    enough, draw the reserve again with a smaller snapping tolerance. If they are to be `close`, do
    so too for those that have lost their shape. `protected` and `land` are as given."""
    given, tolerance = repaired(protected & land), CLOSE / 3 if close else TOLERANCE

    def redrawn(chosen: list[Match], finer: float) -> Coverage:
        own = shapely.union_all([match.given for match in chosen])
        near, habitat = own.buffer(snap, quad_segs=2), found.habitat
        kept = found.protected - shapely.union_all([match.fitted for match in chosen])
        if not len(found.units) and not habitat.equals(land):
            near -= kept.buffer(finer, quad_segs=2)
            habitat = with_coast(habitat, land, near, finer)
        wanted = repaired(shapely.union_all([kept, own, repaired(protected & near) - land]))
        strip = sliver if len(found.units) else sliver * finer / snap
        again = cover(habitat, wanted, found.units, found.units[:0], finer, strip)
        return _restored(again, given, finer, tolerance)

    found = _restored(found, given, snap, tolerance)
    # Fitting thousands of units again is slow, and their shortest edge limits explicit steps.
    for finer in [snap / 4] if len(found.units) else [snap / 2, snap / 4, snap / 8]:
        wrong = [match for match in matched(given, found.protected) if abs(match.error) > TOLERANCE]
        if chosen := _affordable(wrong, finer):
            found = min(found, redrawn(chosen, finer), key=lambda one: _misfit(one, given))
    if close and not len(found.units):
        chosen, finer = _misshapen(matched(given, found.protected), snap)
        if chosen:
            found = min(found, redrawn(chosen, finer), key=lambda one: (one.protected ^ given).area)
    return found


def with_coast(habitat: Shape, land: Shape, near: Shape, snap: float) -> Shape:
    """A fitted habitat, whose coast follows the land's more closely within `near`."""
    return fitted_outline(repaired((habitat - near) | (land & near)), snap)


def _misshapen(matches: list[Match], snap: float) -> tuple[list[Match], float]:
    """The reserves on which the spare corners are best spent, and their snapping tolerance."""
    wrong = [x for x in matches if x.moved > CLOSE * x.given.area and not is_traced(x.given)]
    wrong.sort(key=lambda match: -match.moved / match.given.area)
    given, fitted = (np.array([x[k] for x in wrong], dtype=object) for k in (0, 1))
    for k in range(len(wrong)):
        finer = affordable_snap(given[[k]], snap)
        added = _corners(given[k:], finer) - shapely.get_num_coordinates(fitted[k:])
        if finer < snap and added[0] > 0:
            count = int(np.searchsorted(np.cumsum(added.clip(0)), _SPARE_CORNERS, "right"))
            return wrong[k : k + max(count, 1)], finer
    return [], snap


def _misfit(found: Coverage, given: Shape) -> float:
    return sum(abs(one.fitted.area - one.given.area) for one in matched(given, found.protected))


def _affordable(wrong: list[Match], snap: float) -> list[Match]:
    """The largest of the misdrawn reserves that are wide enough to be drawn at this snapping
    tolerance."""
    wide = [match for match in wrong if match.given.area > snap / 2 * match.given.length]
    corners = [shapely.get_num_coordinates(match.given.simplify(snap)) for match in wide]
    return wide[: np.searchsorted(np.cumsum(corners), _MOST_CORNERS, "right")]


def _restored(found: Coverage, given: Shape, snap: float, tolerance: float) -> Coverage:
    """Lines are a snapping tolerance apart, so corners that move by under half of it cross none."""
    moves: dict[complex, complex] = {}
    coast, snap = found.habitat.boundary, snap_beside(found.habitat, snap)
    shapely.prepare(coast)
    for match in matched(given, found.protected):
        if tolerance < abs(match.error) < _MOST_RESTORED:
            moves |= _offset(match, coast, 0.45 * snap)
    if not moves:
        return found

    def moved(points: Array) -> Array:
        return plane(np.array([moves.get(z, z) for z in (points @ (1, 1j)).tolist()], complex))

    shapes = shapely.transform(np.array([found.habitat, found.protected, *found.units]), moved)
    if not shapely.is_valid(shapes).all() or (shapes[1] - shapes[0]).area > 1e-9 * snap**2:
        return found
    return Coverage(shapes[0], shapes[1], shapes[2:])


def _offset(match: Match, coast: Shape, furthest: float) -> dict[complex, complex]:
    """Where each corner goes, if all move equally far along their normals. The coast stays, unless
    the reserve is a whole island."""
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(match.fitted)))
    corners = [shapely.get_coordinates(ring)[:-1] @ (1, 1j) for ring in rings]
    points, starts = np.concatenate(corners), np.cumsum([0, *map(len, corners)])
    ahead = np.arange(len(points)) + 1
    ahead[starts[1:] - 1] = starts[:-1]
    chords = points[ahead] - points[np.argsort(ahead)]
    normals = -1j * np.exp(1j * np.angle(chords))
    ashore = shapely.dwithin(coast, shapely.points(plane(points)), 1e-4 * furthest)
    _, place, uses = np.unique(points, return_inverse=True, return_counts=True)
    middles = shapely.points(plane(points + points[ahead]) / 2)
    island = ashore.all() and shapely.dwithin(coast, middles, 1e-4 * furthest).all()
    normals *= (uses[place] == 1) & (island | ~ashore)
    # The area is a quadratic in the distance.
    linear = (abs(chords) * abs(normals)).sum() / 2
    square = (normals.conj() * normals[ahead]).imag.sum() / 2
    wanted = match.given.area - match.fitted.area
    if not linear or (discriminant := linear**2 + 4 * square * wanted) < 0:
        return {}
    distance = np.clip(2 * wanted / (linear + np.sqrt(discriminant)), -furthest, furthest)
    return dict(zip(points.tolist(), (points + distance * normals).tolist(), strict=True))
