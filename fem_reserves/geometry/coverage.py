"""One planar coverage of the habitat, the reserves and the planning units, which share every edge.

The coast is fitted first and then stays. The other lines are drawn onto it and onto each other, and
each face that they leave takes the reserve and the unit that most of it had.
"""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from fem_reserves.geometry.coast import (
    AREA_ERROR,
    HALVINGS,
    LOOSEST,
    inner_samples,
    mostly_in,
    snap_beside,
)
from fem_reserves.geometry.layout import Shape, extent_of
from fem_reserves.geometry.linework import FIXED, Linework, plane
from fem_reserves.geometry.simplifying import ring_by_ring, straightened
from fem_reserves.runtime.arrays import Array

_POCKET = 3.0
"""Ground that is shut in by reserves or units, and under this many reaches wide, joins them."""
_PIECE_ERROR = 0.02
"""The part of its area by which straightening may change a unit."""


@dataclass(frozen=True, eq=False)
class Coverage:
    """`units` has a shape for each one that was given, which is empty if it has no ground."""

    habitat: Shape
    protected: Shape
    units: Array


def cover(
    habitat: Shape, protected: Shape, units: Array, offcuts: Array, snap: float, sliver: float
) -> Coverage:
    """Fit reserves and units to an outline. `offcuts` are cells that are no units, but cut up the
    ground that is in none. Ground that two units claim goes to the smaller. A strip between a
    reserve and the edge of a unit joins the reserve if it is narrower than `sliver`."""
    cells = np.concatenate([units, offcuts])
    if protected.is_empty and not len(cells):
        return Coverage(habitat, protected, units)
    loose, snap = snap, snap_beside(habitat, snap)
    sliver *= snap / loose
    layers = {
        FIXED: np.array([habitat]),
        FIXED + 1: _simplified(np.array([protected]), snap),
        FIXED + 2: _simplified(cells, snap),
    }
    faces = Linework.of(layers).settled(snap).faces()
    samples, widths = inner_samples(faces)
    land = mostly_in(habitat, samples)
    faces, samples, widths = faces[land], samples[land], widths[land]
    thin = widths < _POCKET * snap
    contact = shared_edges(faces)
    reserved = _with_pockets(mostly_in(protected, samples), faces, contact, thin, snap)
    # Reserving the unit beyond such a strip would shut it in.
    reserved |= (widths < sliver) & (3 * (contact @ reserved) > shapely.length(faces))
    by_size = np.argsort(shapely.area(units), kind="stable")
    unit = np.append(by_size, -1)[_commonest(units[by_size], samples)]
    if len(units):
        short = shapely.length(faces) < np.median(shapely.length(units[~shapely.is_empty(units)]))
        unit = _with_leftovers(unit, contact, thin & short)
    labels, label = np.unique(2 * unit + reserved, return_inverse=True)
    # Lines that were dropped have left corners that are straight.
    pieces = shapely.coverage_simplify(
        _unions(faces, label, len(labels)), 1e-7 * extent_of(habitat)
    )
    if snap < loose:
        pieces = _straightened(pieces, loose, snap)
    return Coverage(
        habitat=shapely.coverage_union_all(pieces),
        protected=_unions(pieces, labels % 2, 2)[1],
        units=_unions(pieces, labels // 2, len(units)),
    )


def shared_edges(shapes: Array) -> csr_array:
    """The length of edge that each pair has in common, among shapes that share their corners."""
    parts, shape = shapely.get_parts(shapes, return_index=True)
    rings, part = shapely.get_rings(parts, return_index=True)
    corners, ring = shapely.get_coordinates(rings, return_index=True)
    points, place = np.unique(corners @ (1, 1j), return_inverse=True)
    (starts,) = np.nonzero(np.diff(ring) == 0)
    low, high = np.sort([place[starts], place[starts + 1]], axis=0)
    order = np.lexsort((high, low))
    low, high, owner = low[order], high[order], shape[part[ring[starts]]][order]
    (twice,) = np.nonzero((np.diff(low) == 0) & (np.diff(high) == 0))
    lengths = abs(points[high[twice]] - points[low[twice]])
    one_way = coo_array((lengths, (owner[twice], owner[twice + 1])), (len(shapes),) * 2)
    return csr_array(one_way + one_way.T)


def _simplified(shapes: Array, snap: float) -> Array:
    area = shapely.area(shapes).sum()
    for halvings in range(HALVINGS):
        found = ring_by_ring(shapes, LOOSEST * snap / 2**halvings)
        if abs(shapely.area(found).sum() - area) <= AREA_ERROR * area:
            break
    return found


def _straightened(pieces: Array, loose: float, snap: float) -> Array:
    """Lines that were snapped finely, for the coast's sake, need not keep that detail inland. The
    tolerance is halved from `loose` until the areas are right."""
    areas = shapely.area(pieces)
    while loose > snap:
        found = straightened(pieces, LOOSEST * loose)
        change = abs(shapely.area(found) - areas)
        if change.sum() <= AREA_ERROR * areas.sum() and (change <= _PIECE_ERROR * areas).all():
            return found
        loose /= 2
    return pieces


def _commonest(units: Array, samples: Array) -> Array:
    """The unit that holds most of each row of samples, or -1 if most are in none."""
    unit, point = shapely.STRtree(shapely.points(plane(samples.ravel()))).query(units, "intersects")
    first = np.full(samples.shape, len(units))
    np.minimum.at(first.reshape(-1), point, unit)
    inside = first < len(units)
    votes = (first[:, :, None] == first[:, None, :]).sum(axis=2) * inside
    return np.where(inside.mean(axis=1) > 0.5, first[np.arange(len(first)), votes.argmax(1)], -1)


def _with_pockets(
    reserved: Array, faces: Array, contact: csr_array, thin: Array, snap: float
) -> Array:
    """Add to the reserves the slivers of unreserved ground beside them. Such a sliver is only a
    mismatch between two maps, but the fence would pump animals into it."""
    (outside,) = np.nonzero(~reserved)
    count, part = connected_components(contact[outside][:, outside])
    fenced = np.bincount(part, (contact @ reserved)[outside], count) > 0
    reserved = reserved.copy()
    for pocket in np.flatnonzero(fenced & (np.bincount(part, ~thin[outside], count) == 0)):
        members = outside[part == pocket]
        whole = np.array([shapely.union_all(faces[members])])
        reserved[members] = inner_samples(whole)[1][0] < _POCKET * snap
    return reserved


def _with_leftovers(unit: Array, contact: csr_array, slight: Array) -> Array:
    """Merge each small face that is in no unit into the unit with which it shares the longest
    edge."""
    unit = unit.copy()
    for _ in range(2):  # A corner may touch a unit only by way of another leftover.
        before = unit.copy()
        for face in np.flatnonzero(slight & (unit < 0)):
            row = slice(contact.indptr[face], contact.indptr[face + 1])
            owners = before[contact.indices[row]]
            if (owners >= 0).any():
                unit[face] = owners[np.argmax(contact.data[row] * (owners >= 0))]
    return unit


def _unions(shapes: Array, group: Array, count: int) -> Array:
    """The union of the shapes in each group, for the groups from 0 up. They share their edges."""
    order = np.argsort(group, kind="stable")
    starts = np.searchsorted(group[order], np.arange(count + 1))
    found = np.full(count, shapely.Polygon())
    for k in np.flatnonzero(np.diff(starts)):
        members = shapes[order[starts[k] : starts[k + 1]]]
        found[k] = members[0] if len(members) == 1 else shapely.coverage_union_all(members)
    return found
