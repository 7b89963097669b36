"""Boundary layers: long thin triangles along lines of a mesh, across which a density turns sharply.

A **spoke** is an edge with one end on those lines. Only spokes are cut, so the slices of a triangle
run along the line, and have no angle much wider than the triangle's own.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_reserves.geometry.mesh import Mesh, edges_of, following
from fem_reserves.geometry.refining import Nested, unrefined
from fem_reserves.runtime.arrays import Array

_THINNEST = 1e-5
"""The least width of a layer, as a part of its triangle's height."""
_HAIR = 1e-3
"""The part of a triangle that is left to the line's nodes where a density may jump."""


class Layers(NamedTuple):
    """By triangle. At a distance d from a line, slices are `spacing` × (`width` + d) thick. Where
    it is `sharp`, the first slice is very thin besides."""

    width: Array
    spacing: Array
    sharp: Array


def layered(mesh: Mesh, lines: Array, layers: Layers) -> tuple[Nested, Array]:
    """With layers along the sides `lines`; and each new corner's distance from those, which is NaN
    in a triangle that was not sliced."""
    found, on_line = unrefined(mesh), np.zeros(mesh.triangles.size, dtype=bool)
    on_line[lines] = True
    while (chords := _chords(found, on_line, layers)).any():
        halves = np.full(np.count_nonzero(chords), 0.5)
        found = found.then(_cut(found.mesh, chords.astype(int), halves, np.ones(len(chords))))
    own, (vertex, touches, along) = found.mesh, _touching(found, on_line)
    edges, edge = edges_of(own.triangles)
    sides = np.flatnonzero(touches != touches[following(np.arange(len(vertex)))])
    near, far = np.where(touches[sides], [sides, following(sides)], [following(sides), sides])
    spokes, once = np.unique(edge.ravel()[sides], return_index=True)
    heights, counts = np.ones(len(edges)), np.zeros(len(edges), dtype=np.int64)
    heights[spokes] = _heights(own, vertex, along, near[once], far[once])
    at_ends = _at_vertices(Layers(*(x[found.parent] for x in layers)), vertex, far[once])
    counts[spokes], fractions = _slices(heights[spokes], at_ends)
    if not counts.any():
        return found, np.full(own.triangles.shape, np.nan)
    # The fractions must run from each spoke's lower vertex.
    spoke, k = _ranges(counts[spokes])
    backwards = (own.triangles.ravel()[far[once]] == edges[spokes, 0])[spoke]
    mirrored = np.arange(len(k)) + counts[spokes][spoke] - 1 - 2 * k
    sliced = _cut(own, counts, np.where(backwards, 1 - fractions[mirrored], fractions), heights)
    depths = np.zeros(own.triangles.shape)
    depths.flat[far] = heights[edge.ravel()[sides]]
    depths[~counts[edge].any(axis=1)] = np.nan
    return found.then(sliced), (sliced.weights @ depths[sliced.parent, :, None])[..., 0]


def _touching(found: Nested, on_line: Array) -> tuple[Array, Array, Array]:
    """For each corner: its vertex, which is one across a periodic boundary; whether that is on a
    line; and whether the side that starts there runs along one. `on_line` is by the first mesh's
    sides, and side k of a triangle is where the weight of corner k + 2 is 0."""
    mesh, weights = found.mesh, found.weights[:, :, [2, 0, 1]] == 0
    both = weights & np.roll(weights, -1, axis=1)
    along = (both & on_line.reshape(-1, 3)[found.parent, None]).any(axis=2).ravel()
    along[mesh.pairs] = along[mesh.pairs].any(axis=0)
    vertex = (mesh.triangles if mesh.period is None else mesh.fans(mesh.pairs)).ravel()
    marked, sides = np.zeros(vertex.max() + 1, dtype=bool), np.flatnonzero(along)
    marked[vertex[sides]] = marked[vertex[following(sides)]] = True
    return vertex, marked[vertex], along


def _chords(found: Nested, on_line: Array, layers: Layers) -> Array:
    """The edges that go from line to line across ground that needs a layer. Each needs a node in
    its middle, but a triangle can have only two of its sides cut at a time."""
    mesh, (_, touches, along) = found.mesh, _touching(found, on_line)
    sides = np.arange(len(along))
    width, spacing, sharp = (np.repeat(x[found.parent], 3) for x in layers)
    wide = sharp | (mesh.lengths(sides) > 2 * width * np.expm1(spacing))
    wanted = touches & touches[following(sides)] & ~along & wide
    wanted[mesh.pairs] = wanted[mesh.pairs].any(axis=0)
    edge = edges_of(mesh.triangles)[1]
    chords = np.zeros(edge.max() + 1, dtype=bool)
    chords[edge.ravel()[wanted]] = True
    chords[edge[chords[edge].all(axis=1)].max(axis=1)] = False
    return chords


def _heights(mesh: Mesh, vertex: Array, along: Array, near: Array, far: Array) -> Array:
    """How far each spoke reaches from the line that it starts on, which need not be the nearest to
    its end. It runs between the corners `near` and `far`."""
    corners, sides = mesh.corners.reshape(-1, 2) @ (1, 1j), np.flatnonzero(along)
    starts, ends = np.append(sides, following(sides)), np.append(following(sides), sides)
    order, counts = np.argsort(vertex[starts]), np.bincount(vertex[starts], minlength=len(vertex))
    rays = np.exp(1j * np.angle(corners[ends] - corners[starts]))[order]
    spoke, k = _ranges(counts[vertex[near]])
    ray = (np.cumsum(counts) - counts)[vertex[near]][spoke] + k
    turned, heights = (corners[far] - corners[near])[spoke] / rays[ray], np.full(len(near), np.inf)
    np.minimum.at(heights, spoke, np.where(turned.real > 0, abs(turned.imag), abs(turned)))
    return heights


def _at_vertices(layers: Layers, vertex: Array, corners: Array) -> Layers:
    """The finest of the triangles about the vertices of these corners."""
    least = np.full((3, vertex.max() + 1), np.inf)
    for row, values in zip(least, (layers.width, layers.spacing, ~layers.sharp), strict=True):
        np.minimum.at(row, vertex, np.repeat(values, 3))
    width, spacing, blunt = least[:, vertex[corners]]
    return Layers(width, spacing, blunt == 0)


def _slices(heights: Array, layers: Layers) -> tuple[Array, Array]:
    """How often each spoke is cut, and at what parts of the way from the line."""
    width, spacing, sharp = layers
    ratio = np.minimum(heights / width, 1 / _THINNEST)
    slices = np.maximum(np.ceil(np.log1p(ratio) / spacing), 1).astype(np.int64)
    own, k = _ranges(counts := slices - 1 + sharp)
    level = np.maximum(k + 1 - sharp[own], 1) / slices[own]
    with np.errstate(invalid="ignore"):
        parts = np.nan_to_num(np.expm1(level * np.log1p(ratio[own])) / ratio[own], nan=1.0)
    return counts, np.where(sharp[own] & (k == 0), np.minimum(_HAIR, parts / 4), parts)


def _ranges(counts: Array) -> tuple[Array, Array]:
    """Each item as often as its count, beside 0, 1, … for each."""
    items = np.repeat(np.arange(len(counts)), counts)
    return items, np.arange(len(items)) - (np.cumsum(counts) - counts)[items]


def _cut(mesh: Mesh, counts: Array, fractions: Array, heights: Array) -> Nested:
    """With so many new nodes on each edge, at these rising fractions of the way from its lower
    vertex. A triangle may have two sides cut. It becomes a ladder between them, whose rungs join
    nodes that are about equally far from their common corner, as measured by the `heights`."""
    edges, edge = edges_of(mesh.triangles)
    own, first = _ranges(counts)[0], np.cumsum(counts) - counts
    ends = mesh.points[edges[own]]
    points = np.vstack([mesh.points, ends[:, 0] + fractions[:, None] * (ends[:, 1] - ends[:, 0])])
    every, apex = np.arange(len(edge)), (counts[edge].argmin(axis=1) + 2) % 3
    tip, rails, keys = mesh.triangles[every, apex], [], []
    for side, corner in ((apex, (apex + 1) % 3), ((apex + 2) % 3, (apex + 2) % 3)):
        e = edge[every, side]
        t, k = _ranges(counts[e] + 1)
        is_end, backwards = k == counts[e[t]], edges[e[t], 0] != tip[t]
        new = np.where(is_end, -1, first[e[t]] + np.where(backwards, counts[e[t]] - 1 - k, k))
        part = np.append(fractions, 0.0)[new]
        part = np.where(is_end, 1.0, np.where(backwards, 1 - part, part))
        nodes = np.where(is_end, mesh.triangles[t, corner[t]], len(mesh.points) + new)
        weights = (1 - part[:, None]) * np.eye(3)[apex[t]] + part[:, None] * np.eye(3)[corner[t]]
        rails.append((nodes, weights, np.flatnonzero(k == 0)))
        # The rail that is behind moves on. If they are level the shorter does, for a short rung.
        tie = 1 + 1e-9 * mesh.lengths(3 * t + side[t]) / heights[e[t]]
        keys.append((t[~is_end], (part * heights[e[t]] * tie)[~is_end]))
    parent, key = map(np.concatenate, zip(*keys, strict=True))
    order = np.lexsort((key, parent))
    parent, right = parent[order], order >= len(keys[0][0])
    # Where each rail stands before a rung: it has one node more than rungs in each triangle.
    at = [np.cumsum(moves) - moves + parent for moves in (~right, right)]
    found = []
    for kind, tips in enumerate((tip, np.eye(3)[apex])):
        left_rail, right_rail = rails[0][kind], rails[1][kind]
        ahead = left_rail[at[0] + ~right]
        ahead[right] = right_rail[at[1][right] + 1]
        caps = np.stack([tips, left_rail[rails[0][2]], right_rail[rails[1][2]]], axis=1)
        found.append(np.vstack([caps, np.stack([left_rail[at[0]], ahead, right_rail[at[1]]], 1)]))
    parent = np.append(every, parent)
    finer = replace(mesh, points=points, triangles=found[0], region=mesh.region[parent])
    return Nested(finer, parent, found[1])
