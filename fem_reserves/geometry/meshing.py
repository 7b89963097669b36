"""From a layout to a mesh that has been checked against it."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree
from shapely.affinity import translate

from fem_reserves.geometry.barriers import SLACK, cut_along
from fem_reserves.geometry.following import affordable, cut_by, segments_of, without_flat_nodes
from fem_reserves.geometry.layout import Layout, Shape, extent_of, faces_of, polygons_of
from fem_reserves.geometry.linework import plane
from fem_reserves.geometry.mesh import Mesh
from fem_reserves.geometry.prepared import prepared
from fem_reserves.geometry.triangulation import GRADING, Refinement, triangulate
from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import ComputationError, InputError
from fem_reserves.runtime.feedback import waiting

LEAST_ANGLE = 20.0
"""In degrees. A mesh is refined until it has no smaller one, as long as that helps."""
_PASSES = 3
_NODES_PER_VERTEX = 2
"""An outline in thousands of pieces needs about so many, whatever the mesh size."""
_STEEP = 1.0
"""The grading away from the steps of a jump, which may be very many."""


@dataclass(frozen=True)
class Resolution:
    """Edge lengths, or a mesh to use as it is; then how often to cut each triangle into four.

    A mesh that is not `graded` has fewer nodes and worse triangles beside very short sides. It
    follows only the jumps that are cheap, unless told to follow `every_jump`. One that was
    `adapted` to the layout is used without any check.

    It is `automatic` if the user left the mesh to the tool. The size is then only a start, and a
    map is averaged over no more than `mixing` times the distance over which animals mix.
    """

    size: float
    fence_size: float | None = None
    corner_size: float | None = None
    given: Mesh | None = None
    refinements: int = 0
    graded: bool = True
    adapted: Mesh | None = None
    automatic: bool = False
    mixing: float = 1.0
    every_jump: bool = False

    def scaled(self, factor: float) -> "Resolution":
        """Every edge length multiplied by `factor`."""
        return replace(
            self,
            adapted=None,
            size=self.size * factor,
            fence_size=self.fence_size and self.fence_size * factor,
            corner_size=self.corner_size and self.corner_size * factor,
        )


def estimate_nodes(layout: Layout, resolution: Resolution) -> float:
    """About how many nodes the mesh will have. More than the limit are refused."""
    remedy = "Raise mesh.size or mesh.fence_size, or use fewer levels."
    if (own := resolution.adapted or resolution.given) is not None:
        nodes = float(len(own.points))
    else:
        size = max(resolution.size, 1e-100)
        nodes = (1.155 * layout.habitat.area / size + layout.habitat.length / 2) / size
        if resolution.fence_size:
            nodes += 2.3 * (1 + 1 / GRADING) * layout.protected.length / resolution.fence_size
        if (least := _NODES_PER_VERTEX * shapely.get_num_coordinates(layout.habitat)) > nodes:
            nodes = float(least)
            remedy = "Remove the habitat's smallest pieces and holes, or resample its raster."
    nodes *= 4**resolution.refinements
    limits.require(nodes, limits.NODES, "mesh nodes", remedy)
    return nodes


def make_mesh(layout: Layout, resolution: Resolution) -> Mesh:
    """A mesh of the habitat that conforms to the reserves and the patches, and to the jumps if
    it can."""
    estimate_nodes(layout, resolution)
    if resolution.adapted is not None:
        mesh = resolution.adapted
    elif resolution.given is None:
        mesh = _generate(layout, resolution)
    else:
        mesh = _labelled(resolution.given, layout)
        if _mismatch(mesh, layout, None):
            raise InputError(
                "The triangles of mesh.file do not follow the edges of the reserves. Name the "
                "mesh's own reserves in design.groups ([] for none), or remove mesh.file."
            )
    for _ in range(resolution.refinements):
        mesh = mesh.refined(layout.discs)
    return mesh


def _generate(layout: Layout, resolution: Resolution) -> Mesh:
    shapes = [layout.habitat, layout.protected, *layout.patches]
    shapes += [layout.at(since).protected for since in sorted(dict(layout.grounds))[:-1]]
    if layout.period is not None:
        shapes[0] = _mirrored_square([*shapes, layout.barriers & layout.habitat], layout.period)
    faces = np.array(faces_of(shapes, extent_of(layout.habitat)))
    if not layout.barriers.is_empty:
        faces = cut_along(faces, layout.barriers, layout.barrier_slack)
    probes = shapely.get_coordinates(shapely.point_on_surface(faces))
    kept = shapely.contains_xy(prepared(layout.habitat), *probes.T)
    faces, inside = faces[kept], layout.region(probes[kept]) > 0
    fence = _fence(faces, inside, layout.period)
    # A barrier is best left one triangle wide, however thin that makes its triangles.
    free = ~shapely.contains_xy(prepared(layout.barriers), *probes[kept].T)
    finer = _short_sides(faces[free], resolution.size) if resolution.graded and free.any() else []
    if resolution.fence_size and resolution.fence_size < resolution.size and fence.length:
        finer.append(Refinement(resolution.fence_size, fence))
    if resolution.corner_size and resolution.corner_size < resolution.size:
        regions = [shapely.union_all(faces[k]) for k in (inside, ~inside)]
        corners = shapely.MultiPoint(_reentrant_corners(regions)[0])
        if not corners.is_empty:
            smallest = 1e-6 * extent_of(layout.habitat)
            if resolution.corner_size < smallest:
                raise InputError(f"mesh.corner_size must be at least {smallest:.2g} here.")
            finer.append(Refinement(resolution.corner_size, corners))
    with waiting("Meshing"):
        with suppress(ComputationError, InputError, shapely.errors.GEOSException):
            mesh = _following(faces, finer, resolution, layout)
            if mesh is not None and not _mismatch(mesh, layout, fence.length):
                return mesh
        plain = replace(layout, jumps=shapely.MultiLineString())
        mesh = _labelled(_triangulated(faces, finer, resolution, plain), layout)
    if fault := _mismatch(mesh, layout, fence.length):
        raise ComputationError(f"The mesh is not the geometry: {fault}. Try another mesh.size.")
    return mesh


def _following(
    faces: Array, finer: list[Refinement], resolution: Resolution, layout: Layout
) -> Mesh | None:
    """A mesh that follows the jumps too; None if there are none but the faces' own edges."""
    size = resolution.size
    jumps = affordable(layout, size, resolution.graded or resolution.every_jump)
    if not len(jumps) or (cut := cut_by(faces, jumps, layout, size)) is None:
        return None
    if resolution.graded or resolution.every_jump:
        # The steps of pixels count, and not what is left of a line where another one cuts it.
        lengths = np.maximum(abs(np.diff(jumps))[:, 0], layout.barrier_slack / SLACK)
        kept = np.isin(jumps, segments_of(cut[1])).all(axis=1)
        steps = _in_classes(plane(jumps[kept]), 1.5 * lengths[kept], size)
        finer = finer + [one._replace(grading=_STEEP) for one in steps]
    mesh = _triangulated(cut[0], finer, resolution, layout, cut[1])
    lines = segments_of(np.append(shapely.boundary(cut[0]), cut[1]))
    return _labelled(without_flat_nodes(mesh, lines), layout)


def _triangulated(
    faces: Array,
    finer: list[Refinement],
    resolution: Resolution,
    layout: Layout,
    jumps: Shape | None = None,
) -> Mesh:
    """Triangulate the faces. Narrow places give thin triangles, so the mesh is refined there, to
    about their width."""
    size, graded, period = resolution.size, resolution.graded, layout.period
    spreads = graded and jumps is None
    mesh = triangulate(tuple(faces), size, period, tuple(finer), spreads, jumps)
    for _ in range(_PASSES if graded and not layout.discs else 0):
        angles = least_angles(mesh, layout)
        (thin,) = np.nonzero(angles < LEAST_ANGLE)
        if not len(thin):
            break
        corners = shapely.get_coordinates(faces)
        nearest = corners[KDTree(corners).query(mesh.corners[thin])[1]]
        widths = mesh.lengths((3 * thin[:, None] + np.arange(3)).ravel()).reshape(-1, 3).min(axis=1)
        finer = finer + _in_classes(nearest, np.maximum(widths, size / 128), size)
        other = triangulate(tuple(faces), size, period, tuple(finer), spreads, jumps)
        if not least_angles(other, layout).min() > angles.min() + 0.1:
            break
        mesh = other
    return mesh


def least_angles(mesh: Mesh, layout: Layout) -> Array:
    """Each triangle's smallest angle, in degrees. One that touches a barrier, or is near a jump, is
    allowed to be thin, and counts as 60."""
    angles = mesh.angles().min(axis=1)
    if not layout.barriers.is_empty:
        (thin,) = np.nonzero(angles < LEAST_ANGLE)
        triangles = shapely.polygons(mesh.corners[thin])
        angles[thin[shapely.dwithin(layout.barriers, triangles, 2 * layout.barrier_slack)]] = 60
    if not layout.jumps.is_empty:
        (thin,) = np.nonzero(angles < LEAST_ANGLE)
        lines = shapely.STRtree(shapely.get_parts(shapely.get_parts(layout.jumps)))
        triangles = shapely.polygons(mesh.corners[thin])
        angles[thin[lines.query(triangles, "dwithin", shapely.length(triangles))[0]]] = 60
    return angles


def _labelled(mesh: Mesh, layout: Layout) -> Mesh:
    """The mesh with each triangle's region. It is a copy, since the mesh is cached for later runs,
    and a user may edit a result's arrays."""
    region = layout.region(mesh.centroids)
    return Mesh(mesh.points.copy(), mesh.triangles.copy(), region, layout.period)


def _mirrored_square(shapes: list[Shape], period: float) -> Shape:
    """The square, with a corner opposite to every corner that lies on its boundary."""
    corners = shapely.get_coordinates(shapes)
    on = abs(abs(corners - period / 2) - period / 2) < 1e-9 * period
    xs, ys = np.unique(corners[on[:, 1], 0]), np.unique(corners[on[:, 0], 1])
    bottom, right = [(x, 0.0) for x in xs], [(period, y) for y in ys]
    top, left = [(x, period) for x in xs[::-1]], [(0.0, y) for y in ys[::-1]]
    return shapely.Polygon(bottom + right + top + left)


def _fence(faces: Shape, inside: Shape, period: float | None) -> Shape:
    """The lines between reserved faces and the others, by geometry alone."""
    if inside.all() or not inside.any():
        return shapely.LineString()
    reserve, outside = (shapely.union_all(faces[k]).boundary for k in (inside, ~inside))
    shifts = [(0.0, 0.0)]
    if period is not None:
        shifts += [(period, 0.0), (-period, 0.0), (0.0, period), (0.0, -period)]
    grid = 10.0 ** np.floor(np.log10(extent_of(outside)) - 10) if period else None
    overlaps = [
        reserve.intersection(translate(outside, *shift), grid_size=grid) for shift in shifts
    ]
    return shapely.multilinestrings(
        [p for p in shapely.get_parts(overlaps) if p.length > 0] or [None]
    )


def _short_sides(faces: Shape, size: float) -> list[Refinement]:
    """Grade the mesh towards sides much shorter than `size`."""
    rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(faces)]
    sides = np.vstack([np.stack([ring[:-1], ring[1:]], axis=1) for ring in rings])
    return _in_classes(sides, np.linalg.norm(sides[:, 1] - sides[:, 0], axis=1), size)


def _in_classes(points: Array, lengths: Array, size: float) -> list[Refinement]:
    """Refinement about each row of points to its length, in classes a factor √2 apart."""
    rank = np.minimum(np.floor(2 * np.log2(size / lengths) - 1e-3), 14)
    return [
        Refinement(size / 2 ** (k / 2), shapely.multipoints(points[rank == k].reshape(-1, 2)))
        for k in np.unique(rank[rank >= 1])
    ]


def _reentrant_corners(regions: list[Shape]) -> tuple[Array, Array]:
    """Where a region's interior angle exceeds 200°, and those angles."""
    places, angles = [np.empty((0, 2))], [np.empty(0)]
    for polygon in (part for region in regions for part in polygons_of(region)):
        for ring in shapely.get_rings(shapely.orient_polygons(polygon)):
            corners = shapely.get_coordinates(shapely.remove_repeated_points(ring))
            sides = np.diff(corners, axis=0) @ (1, 1j)
            angle = 180 - np.angle(sides / np.roll(sides, 1), deg=True)
            places.append(corners[:-1][angle > 200])
            angles.append(angle[angle > 200])
    return np.vstack(places), np.concatenate(angles)


def widest_corner(layout: Layout) -> float:
    """The largest re-entrant angle in or outside the reserves, in degrees; 180 if there is none."""
    regions = [layout.protected, layout.habitat.difference(layout.protected)]
    return float(_reentrant_corners(regions)[1].max(initial=180.0))


def _mismatch(mesh: Mesh, layout: Layout, fence_length: float | None) -> str | None:
    area, extent = layout.protected.area, extent_of(layout.habitat)
    expected = {
        "area_reserve": (area, 1e-9 * extent**2),
        "area_outside": (layout.habitat.area - area, 1e-9 * extent**2),
        "fence_length": (fence_length, 1e-7 * extent),
    }
    measured: dict[str, Any] = dict(mesh.measures())
    for name, (value, slack) in expected.items():
        if value is not None and abs(measured[name] - value) > 1e-7 * value + slack:
            return f"{name} is {measured[name]:.9g} in place of {value:.9g}"
    return None if mesh.areas.min() > 0 else "a triangle has no area"
