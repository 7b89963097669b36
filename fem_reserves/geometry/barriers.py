"""Thin barriers in a map of diffusivity, such as roads, as strips that a mesh can follow."""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy
import shapely

from fem_reserves.geometry.layout import Shape, extent_of, polygons_of, repaired
from fem_reserves.geometry.linework import FIXED, Linework
from fem_reserves.geometry.raster import Raster
from fem_reserves.runtime.arrays import Array

CONTRAST = 20.0
"""A barrier is this many times slower than the ground on both sides of it."""
_WIDEST = 3.0
"""In mesh sizes. A wider one has whole triangles inside it."""
_LEAST_CORNERS, _NODES_PER_CORNER = 500, 4
"""The strips may have this many corners, or one for every few nodes of the mesh."""
SLACK = 0.01
"""In pixels: how far a strip's edge may move, to meet another line or to straighten."""
_DIAGONALS = np.ones((3, 3))


class Barriers(NamedTuple):
    """`pixels` marks all the barriers. The `strips` hold those that the mesh can afford to follow,
    and `left_out` marks the others."""

    pixels: Array
    strips: Shape
    left_out: Array


def barriers_in(
    raster: Raster, size: float, coast: Array, habitat: Shape, missed: Array | None = None
) -> Barriers:
    """The narrow strips of low diffusivity in a raster. The mesh is to follow as many as it can
    afford, the longest first. `coast` has points all along the habitat's outline. If the mesh
    follows the raster's jumps, only a barrier with some `missed` pixels needs a strip."""
    reach = size / raster.pixel
    beside = scipy.ndimage.grey_closing(raster.values, int(_WIDEST * reach) + 1)
    labels, count = scipy.ndimage.label(CONTRAST * raster.values < beside, _DIAGONALS)
    boxes, shore = scipy.ndimage.find_objects(labels), np.zeros(labels.shape, dtype=bool)
    spans = np.array([max(side.stop - side.start for side in box) for box in boxes])
    # A short one counts if it runs from coast to coast.
    shore[raster.cells(coast)] = True
    shore &= labels > 0
    first = np.unique(scipy.ndimage.label(shore, _DIAGONALS)[0][shore], return_index=True)[1]
    across = np.bincount(labels[shore][first], minlength=count + 1)[1:] > 1
    long = (spans >= 2 * max(reach, 1)) | across

    strips, left = [], np.append(False, long)
    if missed is not None:
        left &= np.bincount(labels[missed], minlength=count + 1) > 0
    spare_corners = max(_LEAST_CORNERS, 1.155 * habitat.area / size**2 / _NODES_PER_CORNER)
    near = habitat.buffer(size, quad_segs=1) if left.any() else habitat
    for k in sorted(np.flatnonzero(left[1:]), key=lambda k: -spans[k]):
        pixels = _polygon(labels[boxes[k]] == k + 1, boxes[k], labels.shape, reach + 2)
        strip = _on_the_ground(_strip(pixels, reach), raster, reach, habitat)
        if strip is None:
            continue
        corners = shapely.contains_xy(near, *shapely.get_coordinates(strip).T).sum()
        if not strip.intersects(habitat):
            left[k + 1] = False
        elif corners <= spare_corners:
            strips.append(strip)
            spare_corners, left[k + 1] = spare_corners - corners, False
        if spare_corners < 4:
            break
    return Barriers(
        np.append(False, long)[labels], repaired(shapely.union_all(strips)), left[labels]
    )


def _polygon(mask: Array, box: tuple[slice, ...], shape: tuple[int, ...], margin: float) -> Shape:
    """The outline of the marked pixels, in columns and rows. Pixels at the raster's edge are
    extended past it, as its values are."""
    row, column = np.nonzero(np.diff(mask, axis=1, prepend=False, append=False))
    row, column = row[::2] + box[0].start, column + box[1].start
    low, high = np.array([column[::2], row]), np.array([column[1::2], row + 1])
    low, high = low - margin * (low == 0), high + margin * (high == np.c_[list(shape[::-1])])
    return shapely.union_all(shapely.box(*low, *high)).simplify(0)


def _strip(pixels: Shape, reach: float) -> Shape:
    """The pixels' own outline, unless its steps are much shorter than the triangles. Then it is
    an outline about a pixel further out, with straight sides."""
    if shapely.get_num_coordinates(pixels) > 10 + 2 * pixels.length / reach:
        return pixels.buffer(1.0, quad_segs=2).simplify(0.8)
    corners = np.vstack([ring.coords[:-1] for ring in shapely.get_rings(polygons_of(pixels))])
    if len(np.unique(corners, axis=0)) < len(corners):  # Animals would pass where corners touch.
        return pixels.buffer(0.1, join_style="mitre")
    return pixels


def located(raster: Raster, places: Array, habitat: Shape, start: Array | None = None) -> Array:
    """From columns and rows to the landscape's coordinates; NaN where the way back is not found."""
    centre, step = np.array(habitat.representative_point().coords), 1e-3 * extent_of(habitat)
    inverse = np.linalg.pinv(
        (raster.place(centre + step * np.eye(2)) - raster.place(centre)) / step
    )
    points = centre + 0 * places if start is None else start
    for _ in range(50):
        gap = places - raster.place(points)
        points = points + gap @ inverse
        if (found := abs(gap).max(axis=1) < 1e-7).all():
            break
    return np.where(found[:, None], points, np.nan)


def _on_the_ground(strip: Shape, raster: Raster, reach: float, habitat: Shape) -> Shape | None:
    """A strip in the landscape's coordinates; None if the way back is not found."""
    back = partial(located, raster, habitat=habitat)
    fine = shapely.segmentize(strip, max(reach, 1))
    if np.isnan(points := back(shapely.get_coordinates(fine))).any():
        return None
    straight = shapely.transform(strip, back)
    if shapely.dwithin(straight.boundary, shapely.points(points), 1e-6 * raster.pixel).all():
        return straight
    # The projection bends the pixels' edges. Chords must stay inside them.
    fine = shapely.segmentize(strip.buffer(-SLACK / 2, join_style="mitre"), max(reach, 1))
    return repaired(shapely.transform(fine, back).simplify(SLACK / 4 * raster.pixel))


def cut_along(faces: Array, strips: Shape, snap: float) -> Array:
    """Faces that share their edges exactly, cut by the strips' outline. No edge of theirs moves."""
    near = np.zeros(len(faces), dtype=bool)
    near[shapely.STRtree(faces).query(strips.boundary, "dwithin", 2 * snap)] = True
    if not near.any():
        return faces
    lines = Linework.of({FIXED: faces[near], FIXED + 1: np.array([strips])})
    pieces = shapely.normalize(lines.settled(snap, blunt=False).faces())
    kept = shapely.STRtree(faces[near]).query(shapely.point_on_surface(pieces), "within")[0]
    return np.concatenate([faces[~near], pieces[np.unique(kept)]])
