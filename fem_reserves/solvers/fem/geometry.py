"""What linear elements need of a mesh, whatever the model's coefficients are."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import coo_array

from fem_reserves.geometry.mesh import Mesh, following
from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.sparse.dissection import LEAF, dissect


class Geometry(NamedTuple):
    """A side is one of a triangle's three, and is numbered as the corner at which it starts."""

    facing: Array  # the side that each side faces, or -1
    twin: Array  # the same, but -1 across a periodic boundary
    corners: Array  # all corners, with their vertices in elimination order
    front_start: Array  # where each front starts among them
    children: Array  # of each front
    areas: Array
    lengths: Array  # of each side; within the habitat, that of the real fence which it stands for
    weight: Array  # `weight`, `moment` and `gradient` are those of `side_geometry`
    moment: Array
    gradient: Array


_KNOWN = WeakKeyDictionary[Mesh, dict[tuple[int, bool], Geometry]]()


def geometry_of(mesh: Mesh, species: int, wide: bool) -> Geometry:
    """It is kept for the next model on that mesh."""
    known, key = _KNOWN.setdefault(mesh, {}), (max(LEAF // species, 2), wide)
    if key not in known:
        facing, twin = np.full((2, mesh.triangles.size), -1)
        facing[mesh.pairs], twin[mesh.shared] = mesh.pairs[::-1], mesh.shared[::-1]
        lengths = mesh.lengths(np.arange(mesh.triangles.size))
        lengths[mesh.shared] *= mesh.stretch(mesh.shared[0])
        order, sides = _elimination_order(mesh, *key), _sides(mesh)
        arrays = facing, twin, *order, mesh.areas, lengths, *sides
        known[key] = Geometry(*map(np.ascontiguousarray, arrays))
    return known[key]


def _sides(mesh: Mesh) -> tuple[Array, Array, Array]:
    """What `space.side_geometry` finds by scikit-fem, in closed form. A corner's gradient is the
    opposite side, turned and scaled."""
    corners, twice = mesh.corners, 2 * mesh.areas[:, None]
    along = corners[:, [1, 2, 0]] - corners
    gradient = along[:, [1, 2, 0], ::-1] * (-1, 1) / twice[..., None]
    weight = -np.einsum("tka,tka->tk", along[:, [1, 2, 0]], along[:, [2, 0, 1]]) / (2 * twice)
    return weight, weight[..., None] * along, gradient


def _elimination_order(mesh: Mesh, leaf: int, wide: bool) -> tuple[Array, Array, Array]:
    """A dissection of the vertices serves every design, since a fence only splits a vertex. If
    `wide`, the matrix also links neighbours of neighbours, as a current's does."""
    vertex = mesh.fans(mesh.pairs).ravel()
    places = np.empty((vertex.max() + 1, 2))
    places[vertex] = mesh.points[mesh.triangles.ravel()]
    ends = np.array([vertex, vertex[following(np.arange(len(vertex)))]])
    graph = coo_array((np.ones(ends.size), (ends.ravel(), ends[::-1].ravel()))).tocsr()
    graph = graph @ graph if wide else graph  # Every neighbour shares a triangle's third corner.
    links = graph.indptr.astype(np.int64), graph.indices.astype(np.int64)
    order, first, children = dissect(places, *links, leaf)
    position = np.argsort(order)[vertex]
    corners = np.argsort(position, kind="stable")
    return corners, np.searchsorted(position[corners], first), children
