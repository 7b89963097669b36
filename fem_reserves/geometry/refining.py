"""Refining some of a mesh's triangles, and carrying values from the old ones to the new."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from skfem import MeshTri

from fem_reserves.geometry.layout import Disc
from fem_reserves.geometry.mesh import QUARTERS, Mesh, edges_of, signed_areas
from fem_reserves.runtime.arrays import Array


class Nested(NamedTuple):
    """A finer mesh. Each triangle has a `parent`, and `weights` gives its three corners as
    mixtures of the parent's."""

    mesh: Mesh
    parent: Array
    weights: Array

    def then(self, finer: "Nested") -> "Nested":
        mixed = finer.weights @ self.weights[finer.parent]
        return Nested(finer.mesh, self.parent[finer.parent], mixed)


def unrefined(mesh: Mesh) -> Nested:
    count = len(mesh.triangles)
    return Nested(mesh, np.arange(count), np.tile(np.eye(3), (count, 1, 1)))


def on_quarters(values: Array) -> Array:
    """Values at the corners of triangles, as (..., triangles, 3), at those of `Mesh.refined`."""
    six = np.concatenate([values, (values + np.roll(values, -1, axis=-1)) / 2], axis=-1)
    return six[..., QUARTERS].reshape(*values.shape[:-2], -1, 3)


def refined_by(mesh: Mesh, levels: Array, discs: tuple[Disc, ...]) -> Nested:
    """Each triangle is cut into four, as many times over as its level. Its neighbours are cut as
    far as is needed to leave no node in the middle of a side, so the fences stay sides."""
    found = unrefined(mesh)
    for level in range(1, levels.max() + 1):
        wanted = mesh.areas[found.parent] / 4.0 ** levels[found.parent]
        marked = (levels[found.parent] >= level) & (found.mesh.areas > 1.5 * wanted)
        while marked.any():
            found = found.then(_split(found.mesh, marked))
            marked = _unmatched(found.mesh)
    return found._replace(mesh=found.mesh.rounded(discs))


def _split(mesh: Mesh, marked: Array) -> Nested:
    """By scikit-fem's red-green-blue refinement, which always cuts the longest side."""
    longest = mesh.lengths(np.arange(mesh.triangles.size)).reshape(-1, 3).argmax(axis=1)
    turned = np.take_along_axis(mesh.triangles, (longest[:, None] + [1, 2, 0]) % 3, axis=1)
    old = MeshTri(*(np.ascontiguousarray(x.T) for x in (mesh.points, turned)), sort_t=False)
    new = old.refined(np.flatnonzero(marked))
    points, triangles = np.ascontiguousarray(new.p.T), np.ascontiguousarray(new.t.T, np.int64)
    clockwise = signed_areas(points[triangles]) < 0
    triangles[clockwise] = triangles[clockwise, ::-1]
    # Each new node is the middle of an old side, and so leads to three old vertices.
    edges, count = edges_of(mesh.triangles)[0], len(mesh.points)
    halved = edges[KDTree(mesh.points[edges].mean(axis=1)).query(points[count:])[1]]
    ends = np.vstack([np.repeat(np.arange(count)[:, None], 2, axis=1), halved])[triangles]
    keys = _keys(mesh.triangles, count)
    order = np.argsort(keys)
    parent = order[np.searchsorted(keys[order], _keys(ends.reshape(-1, 6), count))]
    weights = (ends[..., None] == mesh.triangles[parent][:, None, None]).mean(axis=2)
    finer = replace(mesh, points=points, triangles=triangles, region=mesh.region[parent])
    return Nested(finer, parent, weights)


def _keys(vertices: Array, count: int) -> Array:
    """One number for the three distinct vertices of each row."""
    low, high = vertices.min(axis=1), vertices.max(axis=1)
    middle = np.where(vertices < high[:, None], vertices, 0).max(axis=1)
    return (low * count + middle) * count + high


def _unmatched(mesh: Mesh) -> Array:
    """The triangles with a side on a periodic boundary whose opposite has been cut."""
    marked = np.zeros(len(mesh.triangles), dtype=bool)
    if mesh.period is not None:
        start, end = mesh.ends(mesh.rim)
        middle = (start + end) / 2
        across = abs(abs(middle / mesh.period - 0.5) - 0.5) < 1e-9
        gaps = KDTree(start).query(np.where(across, mesh.period - middle, middle))[0]
        marked[mesh.rim[gaps < 1e-3 * mesh.lengths(mesh.rim)] // 3] = True
    return marked
