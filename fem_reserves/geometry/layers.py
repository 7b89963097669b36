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
    own, own_layers = found.mesh, Layers(*(x[found.parent] for x in layers))
    vertex, touches, along = _touching(found, on_line)
    heights = _heights(own, vertex, touches, along)
    counts, fractions = _slices(vertex, heights, own_layers)
    if not counts.any():
        return found, np.full(own.triangles.shape, np.nan)
    # Each spoke takes the slices of its far end, counted from its lower vertex.
    edges, edge = edges_of(own.triangles)
    start = np.flatnonzero(touches & ~touches[following(np.arange(len(vertex)))])
    end = np.flatnonzero(~touches & touches[following(np.arange(len(vertex)))])
    far, backwards = np.zeros(len(edges), dtype=np.int64), np.zeros(len(edges), dtype=bool)
    cuts = np.zeros(len(edges), dtype=np.int64)
    for sides, corners in ((start, following(start)), (end, end)):
        spokes = edge.ravel()[sides]
        far[spokes], cuts[spokes] = vertex[corners], counts[vertex[corners]]
        backwards[spokes] = own.triangles.ravel()[corners] == edges[spokes, 0]
    spoke, k = _ranges(cuts)
    k = np.where(backwards[spoke], cuts[spoke] - 1 - k, k)
    parts = fractions[(np.cumsum(counts) - counts)[far[spoke]] + k]
    sliced = _cut(own, cuts, np.where(backwards[spoke], 1 - parts, parts), heights[far])
    depths = np.where(touches, 0.0, heights[vertex]).reshape(-1, 3)
    depths[~cuts[edge].any(axis=1)] = np.nan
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


def _heights(mesh: Mesh, vertex: Array, touches: Array, along: Array) -> Array:
    """The distance from the lines of each vertex at the far end of a spoke, or else ∞."""
    sides, heights = np.arange(len(vertex)), np.full(vertex.max() + 1, np.inf)
    lengths, ahead = mesh.lengths(sides), following(sides)
    np.minimum.at(heights, vertex[ahead[touches]], lengths[touches])
    np.minimum.at(heights, vertex[touches[ahead]], lengths[touches[ahead]])
    opposite = vertex[following(ahead[along])]
    np.minimum.at(heights, opposite, 2 * mesh.areas[sides[along] // 3] / lengths[along])
    heights[vertex[touches]] = np.inf
    return heights


def _slices(vertex: Array, heights: Array, layers: Layers) -> tuple[Array, Array]:
    """How often the spokes to each vertex are cut, and at what parts of the way from the line."""
    width, spacing = np.full((2, len(heights)), np.inf)
    np.minimum.at(width, vertex, np.repeat(layers.width, 3))
    np.minimum.at(spacing, vertex, np.repeat(layers.spacing, 3))
    near = np.isfinite(heights)
    sharp = near & (np.bincount(vertex, np.repeat(layers.sharp, 3)) > 0)
    ratio = np.minimum(np.where(near, heights, 0.0) / width, 1 / _THINNEST)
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
