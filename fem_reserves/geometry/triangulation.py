"""The one module that talks to pygmsh and Gmsh."""

import copy
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import shapely

from fem_reserves.geometry.gmsh_session import in_session
from fem_reserves.geometry.layout import Shape
from fem_reserves.geometry.mesh import Mesh
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import ComputationError

Point = tuple[float, float]
GRADING = 0.3
"""How much the edge length may grow per unit of distance from a refined place."""
_MARGIN = 1 + 1e-6
"""It keeps a side of exactly six sizes from being cut into seven."""
_MANY_LINES = 1_000
"""With more, spacing their nodes to Gmsh's nine digits takes longer than all the rest."""


class Refinement(NamedTuple):
    """A smaller edge length along the mesh lines in `near`, or around the points in it."""

    size: float
    near: Shape
    grading: float = GRADING


@lru_cache(maxsize=32)  # A study returns to a dozen designs, each meshed up to four times.
def triangulate(
    faces: tuple[Shape, ...],
    size: float,
    period: float | None,
    finer: tuple[Refinement, ...] = (),
    graded: bool = True,
    within: Shape | None = None,
) -> Mesh:
    """Unstructured triangles on faces that share their edges exactly. They also follow the
    segments `within` the faces, which may end anywhere."""
    origin = _origin_near(faces)

    def moved(shapes: Shape) -> Shape:
        return shapely.transform(shapes, lambda points: points - origin)

    finer = tuple(one._replace(near=moved(one.near)) for one in finer)
    mesh = in_session(_meshed, moved(faces), size, period, finer, graded, moved(within))
    return replace(mesh, points=mesh.points + origin)


def _origin_near(faces: tuple[Shape, ...]) -> Array:
    """Gmsh tells points in a row apart by nudging them by a billionth of the map's width. Far from
    the origin, as in UTM coordinates, rounding undoes that, and they become flat triangles. This
    origin is a multiple of a power of two, so moving to it and back changes no vertex."""
    low, high = shapely.total_bounds(faces).reshape(2, 2)
    step = 2 ** np.ceil(np.log2(2 * (high - low).max()))
    return np.asarray(np.trunc(np.clip(0, low, high) / step) * step)


def _meshed(
    gmsh: Any,
    geometry: Any,
    faces: Array,
    size: float,
    period: float | None,
    finer: tuple[Refinement, ...],
    graded: bool,
    within: Shape | None,
) -> Mesh:
    points: dict[Point, Any] = {}
    lines: dict[tuple[Point, Point], Any] = {}

    def line(start: Point, end: Point) -> Any:
        if end < start:
            return _reversed(line(end, start))
        for corner in (start, end):
            if corner not in points:
                points[corner] = geometry.add_point([*corner, 0.0], size * _MARGIN)
        if (start, end) not in lines:
            lines[start, end] = geometry.add_line(points[start], points[end])
        return lines[start, end]

    surfaces = []
    for face in faces:
        outer, *holes = (
            geometry.add_curve_loop([line(*side) for side in pairwise(ring.coords)])
            for ring in shapely.get_rings(face)
        )
        surfaces.append(geometry.add_plane_surface(outer, holes))
    sides = (sorted(map(tuple, x)) for x in shapely.get_coordinates(within).reshape(-1, 2, 2))
    loose = [(start, end) for start, end in sides if (start, end) not in lines]
    ids = np.array([line(*side)._id for side in loose])
    geometry.synchronize()
    if loose:
        side, owner = shapely.STRtree(faces).query(shapely.points(np.mean(loose, axis=1)), "within")
        for k in np.unique(owner):
            gmsh.model.mesh.embed(1, ids[side[owner == k]].tolist(), 2, surfaces[k]._id)
    if period is not None:
        _match_opposite_sides(gmsh, lines, period)
    if finer:
        _refine(gmsh, finer, size, points, lines)
    if len(lines) > _MANY_LINES:
        gmsh.option.setNumber("Mesh.LcIntegrationPrecision", 1e-3)
    if not graded:
        # Then nothing but this limit would give the inside of a face a size.
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size * _MARGIN)
    try:
        made = geometry.generate_mesh(dim=2, algorithm=6)
    except Exception as error:  # Gmsh raises nothing more specific.
        raise ComputationError(f"Gmsh failed: {error}. Try another mesh.size.") from error
    return Mesh.tidy(made.points, made.get_cells_type("triangle"))


def _reversed(line: Any) -> Any:
    """pygmsh's own minus makes a deep copy, which takes longer than the meshing."""
    other = copy.copy(line)
    other._id, other.points = -line._id, line.points[::-1]
    return other


def _match_opposite_sides(gmsh: Any, lines: dict[tuple[Point, Point], Any], period: float) -> None:
    for axis in (0, 1):
        low, high = (
            [
                lines[side]._id
                for side in sorted(lines)
                if all(abs(corner[axis] - end) < 1e-9 * period for corner in side)
            ]
            for end in (0, period)
        )
        shift = np.eye(4)
        shift[axis, 3] = period
        gmsh.model.mesh.setPeriodic(1, high, low, shift.ravel().tolist())


def _refine(
    gmsh: Any,
    finer: tuple[Refinement, ...],
    size: float,
    points: dict[Point, Any],
    lines: dict[tuple[Point, Point], Any],
) -> None:
    corners, sides = np.array(list(points)), np.array(list(lines))
    field, thresholds = gmsh.model.mesh.field, []
    for small, near, grading in finer:
        distance, threshold = field.add("Distance"), field.add("Threshold")
        by_lines = near.length > 0
        probes = shapely.points(sides.mean(axis=1) if by_lines else corners)
        index = shapely.STRtree(shapely.get_parts(near))
        chosen = np.unique(index.query(probes, "dwithin", 1e-6 * small)[0])
        entities = np.array([item._id for item in (lines if by_lines else points).values()])
        field.setNumbers(distance, "CurvesList" if by_lines else "PointsList", entities[chosen])
        if by_lines:
            longest = np.linalg.norm(sides[chosen, 1] - sides[chosen, 0], axis=1).max()
            field.setNumber(distance, "NumPointsPerCurve", int(3 + 2 * longest / small))
        ramp = {"SizeMin": small, "SizeMax": size * _MARGIN, "DistMin": small / 2}
        ramp |= {"DistMax": small / 2 + (size - small) / grading, "InField": distance}
        for name, value in ramp.items():
            field.setNumber(threshold, name, value)
        thresholds.append(threshold)
    least = field.add("Min")
    field.setNumbers(least, "FieldsList", thresholds)
    field.setAsBackgroundMesh(least)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
