"""All that the designs on one mesh share."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from fem_reserves.arrays import Array
from fem_reserves.geometry.mesh import Mesh, following
from fem_reserves.model.fence import Fence
from fem_reserves.model.species import Local, Species
from fem_reserves.solvers.averaging import initial_means, local_means
from fem_reserves.solvers.fem.space import basis_on, side_geometry
from fem_reserves.solvers.sparse.dissection import LEAF, dissect

REACTION = ("c1", "c2", "c3", "interaction")


class Terrain(NamedTuple):
    """A leading axis of 2 is for a triangle left outside, or reserved. Species come next."""

    facing: Array  # the side that each side faces, or -1
    twin: Array  # the same, but -1 across a periodic boundary
    corners: Array  # all corners, with their vertices in elimination order
    front_start: Array  # where each front starts among them
    children: Array  # of each front
    areas: Array
    lengths: Array  # of each side
    weight: Array  # `weight`, `lever` and `gradient` are those of `side_geometry`
    lever: Array
    gradient: Array
    diffusivity: Array  # (2, species, triangles)
    chi: Array
    epsilon: Array
    initial: Array
    reaction: Array  # (2, species, triangles, REACTION)


class Laws(NamedTuple):
    """The fields of `Fence`, each as (species, reserves)."""

    gamma_out: Array
    gamma_in: Array
    survival: Array
    open: Array


def laws_of(fences: Sequence[Sequence[Fence]]) -> Laws:
    """From each species' fence around each reserve."""
    columns = ([[getattr(law, key) for law in own] for own in fences] for key in Laws._fields)
    return Laws(*(np.array(column, dtype=float) for column in columns))


def terrain_of(mesh: Mesh, species: Sequence[Species], rough: bool) -> Terrain:
    sides = [np.full(len(mesh.areas), inside) for inside in (False, True)]
    places, varied = mesh.corners, rough and any(kind.has_maps for kind in species)
    means = np.array([[local_means(s, places, side, varied) for s in species] for side in sides])
    local = Local(*np.moveaxis(means, 2, 0))
    initial = [[initial_means(s, places, side, rough) for s in species] for side in sides]
    facing, twin = np.full((2, mesh.triangles.size), -1)
    facing[mesh.pairs], twin[mesh.shared] = mesh.pairs[::-1], mesh.shared[::-1]
    corners, front_start, children = _elimination_order(mesh, LEAF // len(species))
    weight, lever, gradient = side_geometry(basis_on(mesh))
    terrain = Terrain(
        facing=facing,
        twin=twin,
        corners=corners,
        front_start=front_start,
        children=children,
        areas=mesh.areas,
        lengths=mesh.lengths(np.arange(mesh.triangles.size)),
        weight=weight,
        lever=lever,
        gradient=gradient,
        diffusivity=local.diffusivity,
        chi=local.chi * (len(species) == 2),
        epsilon=local.epsilon,
        initial=np.array(initial),
        reaction=np.stack([getattr(local, name) for name in REACTION], axis=-1),
    )
    return Terrain._make(map(np.ascontiguousarray, terrain))


def _elimination_order(mesh: Mesh, leaf: int) -> tuple[Array, Array, Array]:
    """A dissection of the vertices serves every design, since a fence only splits a vertex."""
    vertex = mesh.fans(mesh.pairs).ravel()
    places = np.empty((vertex.max() + 1, 2))
    places[vertex] = mesh.points[mesh.triangles.ravel()]
    ends = np.array([vertex, vertex[following(np.arange(len(vertex)))]])
    graph = coo_array((np.ones(ends.size), (ends.ravel(), ends[::-1].ravel()))).tocsr()
    links = graph.indptr.astype(np.int64), graph.indices.astype(np.int64)
    order, first, children = dissect(places, *links, leaf)
    position = np.argsort(order)[vertex]
    corners = np.argsort(position, kind="stable")
    return corners, np.searchsorted(position[corners], first), children
