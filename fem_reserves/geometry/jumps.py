"""The lines across which a raster's values jump, as many as a mesh can afford to follow.

A raster's edges are held in an array twice as fine as its own. The pixels' corners are at even
rows and even columns, and each edge lies between its two corners.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy
import shapely

from fem_reserves.geometry.barriers import CONTRAST, SLACK, located
from fem_reserves.geometry.following import at_multiples, segments_of
from fem_reserves.geometry.layout import Shape, extent_of, repaired
from fem_reserves.geometry.linework import plane
from fem_reserves.geometry.raster import Raster
from fem_reserves.runtime.arrays import Array

PINCH = 0.125
"""In pixels: the reach of the diamond that is drawn round a pinch."""
_LEAST, _STRONG = 0.2, 0.75
"""The contrast of a jump, and of one that may bound a corridor: a step over the larger value."""
_NODES, _NODES_PER_VERTEX, _SPACING = 8_000, 2.6, 3.2
"""The nodes that jumps may add to a first mesh, and how many sizes apart they are along a line."""
_SHORTEST = 4.0
"""In mesh sizes. Where not all lines are followed, none is that spans less."""
_CROWDED, _WINDOW = 0.2, 15
"""Nor is a crooked one, if over this part of the edges jump in a window of so many pixels."""


class Jumps(NamedTuple):
    """The `strong` lines and the `weak` ones that are followed. They are the `edges` of the
    `raster`, and add about so many `nodes`. `missed` marks the pixels beside other strong jumps."""

    raster: Raster
    strong: Shape
    weak: Shape
    edges: Array
    missed: Array
    nodes: float


def lines_of(
    diffusivities: Sequence[Jumps], others: Iterable[Raster], size: float, habitat: Shape
) -> Shape:
    """The lines for `Layout.jumps`, in two groups: those that keep corridors open, and the rest.
    The other maps get what the diffusivities leave of the budget, the simplest first."""
    found = list(diffusivities)
    for raster in sorted(others, key=lambda x: np.count_nonzero(np.diff(np.diff(x.values).T))):
        found.append(jumps_in(raster, size, habitat, found))
    first = [one.strong for one in diffusivities]
    rest = [one.strong for one in found[len(first) :]] + [one.weak for one in found]
    groups = [shapely.MultiLineString(list(shapely.get_parts(x))) for x in (first, rest)]
    return shapely.GeometryCollection(groups)


def jumps_in(
    raster: Raster, size: float, habitat: Shape, earlier: Sequence[Jumps] = (), flows: bool = False
) -> Jumps:
    """The jumps to follow besides the `earlier` ones. If it `flows`, the raster is a diffusivity,
    whose ratios matter however small its values are."""
    ground, shape = _surroundings(habitat, size), np.array(raster.values.shape[::-1])
    near = repaired(shapely.transform(ground, lambda x: raster.place(x).clip(-shape, 2 * shape)))
    contrast, stepped = _contrasts(raster.values, _pixels_in(near, raster.values.shape), flows)
    left, probes = contrast >= _LEAST, shapely.get_coordinates(habitat.envelope)
    for one in earlier:
        if one.raster.aligned_with(raster, probes):
            left &= ~one.edges
    pinched = np.zeros(np.add(raster.values.shape, 1), dtype=bool)
    if flows:
        pinched[1:-1, 1:-1] = pinches(raster.values)
    spare, reach = _NODES - sum(one.nodes for one in earlier), size / raster.pixel
    edges, spent = left, float(_nodes(left, pinched, reach).sum())
    if not (stepped and spent <= spare):
        edges, spent, tried = np.zeros_like(left), 0.0, 0
        # The strongest first, or weak jumps would join a barrier to all the noise around it.
        for least in (1 - 1 / CONTRAST, _STRONG, _LEAST):
            if (tier := left & (contrast >= least)).sum() > tried:
                best, nodes = _best(tier & ~edges, contrast, pinched, reach, spare - spent)
                edges, spent, tried = edges | best, spent + nodes, tier.sum()
    strong = contrast >= _STRONG
    runs = [_runs(edges & kind, float(shape.max())) for kind in (strong, ~strong)]
    runs[0] = np.vstack([runs[0], _diamonds(pinched & (_meeting(edges).sum(axis=0) == 4))])
    first, rest = (_on_the_ground(one, near, raster, size, habitat) for one in runs)
    if first is None or rest is None:
        first, rest, edges, spent = *[shapely.MultiLineString()] * 2, np.zeros_like(left), 0.0
    lost = left & strong & ~edges
    missed = lost[1::2, :-1:2] | lost[1::2, 2::2] | lost[:-1:2, 1::2] | lost[2::2, 1::2]
    return Jumps(raster, first, rest, edges, missed, spent)


def pinches(values: Array) -> Array:
    """The inner corners at which two fast pixels touch between two slow ones."""
    a, b, c, d = values[:-1, :-1], values[1:, 1:], values[:-1, 1:], values[1:, :-1]
    return (np.minimum(a, b) > CONTRAST * np.maximum(c, d)) | (
        np.minimum(c, d) > CONTRAST * np.maximum(a, b)
    )


@lru_cache(maxsize=2)
def _surroundings(habitat: Shape, size: float) -> Shape:
    """A simple shape that holds the habitat, however its coast is fitted to the mesh."""
    wider = habitat.simplify(size / 8).buffer(size / 2, quad_segs=1)
    return shapely.segmentize(wider, extent_of(habitat) / 50)


def _pixels_in(near: Shape, shape: tuple[int, ...]) -> Array:
    """The pixels that a shape in columns and rows touches, and perhaps their neighbours."""
    shore, outline = np.zeros(shape, dtype=bool), shapely.segmentize(near, 0.5)
    column, row = shapely.get_coordinates(outline).clip(0, np.array(shape[::-1]) - 1).astype(int).T
    shore[row, column] = True
    shore = scipy.ndimage.maximum_filter(shore, 3)
    labels, count = scipy.ndimage.label(~shore)
    sample = np.zeros(count + 1, dtype=np.int64)
    sample[labels.ravel()] = np.arange(labels.size)
    row, column = np.unravel_index(sample, shape)
    return np.asarray(shore | shapely.contains_xy(near, column + 0.5, row + 0.5)[labels])


def _contrasts(values: Array, land: Array, flows: bool) -> tuple[Array, bool]:
    """Each edge's contrast, and whether the map varies by little else than its jumps."""
    contrast = np.zeros(2 * np.array(values.shape) + 1, dtype=np.float32)
    if not land.any() or not (spread := np.ptp(values[land])) > 1e-9 * abs(values[land]).max():
        return contrast, True
    sizes = np.maximum(abs(values), 1e-300 if flows else abs(values[land]).max() / 10)
    balance = 0.0
    for own, scale, on, out in (
        (values, sizes, land, contrast),
        (values.T, sizes.T, land.T, contrast.T),
    ):
        steps = abs(np.diff(own)) * (on[:, 1:] & on[:, :-1])
        # A step that is large only beside the map's range is a weak one.
        found = np.maximum(
            steps / np.maximum(scale[:, 1:], scale[:, :-1]), np.minimum(steps / spread, _LEAST)
        )
        out[1::2, 2:-1:2] = np.minimum(found, 1)
        balance += steps.sum(where=found >= _LEAST) - 0.9 * steps.sum()
    return contrast, balance >= 0


def _meeting(edges: Array) -> Array:
    """Whether an edge leaves each corner upwards, downwards, to the left and to the right."""
    padded = np.pad(edges, 1)
    return np.array(
        [padded[:-2:2, 1::2], padded[2::2, 1::2], padded[1::2, :-2:2], padded[1::2, 2::2]]
    )


def _nodes(edges: Array, pinched: Array, reach: float) -> Array:
    """About how many nodes each corner adds, with its half of the edges that leave it."""
    up, down, left, right = meeting = _meeting(edges)
    turns = (up ^ down) | (left ^ right) | (up & left)
    vertices = turns * (1 + np.float32(2) * pinched)
    lengths = meeting.sum(axis=0, dtype=np.float32) / 2
    return np.asarray(_NODES_PER_VERTEX * vertices + lengths / (_SPACING * reach))


def _best(
    edges: Array, contrast: Array, pinched: Array, reach: float, spare: float
) -> tuple[Array, float]:
    """The connected lines with the most length and contrast for their nodes, and those nodes."""
    degree, joined = _meeting(edges).sum(axis=0, dtype=np.float32), edges.copy()
    joined[::2, ::2] = used = degree > 0
    labels, count = scipy.ndimage.label(joined)
    line = labels[::2, ::2][used]

    def totals(values: Array) -> Array:
        return np.bincount(line, values[used], count + 1)

    nodes, length = totals(_nodes(edges, pinched, reach)), totals(degree) / 2
    span = np.zeros(count + 1)
    for place in np.nonzero(used):
        low, high = np.full(count + 1, max(used.shape)), np.zeros(count + 1, dtype=np.int64)
        np.minimum.at(low, line, place)
        np.maximum.at(high, line, place)
        span = np.maximum(span, high - low)
    crowding = totals(scipy.ndimage.uniform_filter(degree, _WINDOW) * degree / 8)
    straight = _NODES_PER_VERTEX * length >= max(reach, 4) * nodes
    worth = np.bincount(labels[edges], contrast[edges], count + 1)
    # Short ones mend little if they are weak, or are a few among a great many.
    notable = (worth >= _STRONG * length) & (nodes.sum() < 10 * _NODES)
    notable |= span >= _SHORTEST**2 * reach
    clear = straight | (notable & (crowding < _CROWDED * length))
    (fit,) = np.nonzero((span >= _SHORTEST * max(reach, 2)) & clear & (nodes <= spare))
    chosen, spent = np.zeros(count + 1, dtype=bool), 0.0
    for k in fit[np.argsort(-worth[fit] / nodes[fit], kind="stable")]:
        if spent + nodes[k] <= spare:
            chosen[k], spent = True, spent + nodes[k]
    return chosen[labels] & edges, spent


def _runs(edges: Array, margin: float) -> Array:
    """Straight runs of edges, as the column + i row of both ends. Those that reach the raster's
    edge are extended past it, as its values are."""
    runs = []
    for own, along, across in ((edges[::2, 1::2], 1, 1j), (edges[1::2, ::2].T, 1j, 1)):
        line, end = np.nonzero(np.diff(own, axis=1, prepend=False, append=False))
        ends = end - margin * (end == 0) + margin * (end == own.shape[1])
        runs.append((along * ends + across * line).reshape(-1, 2))
    return np.vstack(runs)


def _diamonds(corners: Array) -> Array:
    row, column = np.nonzero(corners)
    sides = PINCH * np.array([[1, 1j], [1j, -1], [-1, -1j], [-1j, 1]])
    return np.asarray((column + 1j * row)[:, None, None] + sides).reshape(-1, 2)


def _on_the_ground(
    runs: Array, near: Shape, raster: Raster, size: float, habitat: Shape
) -> Shape | None:
    """From columns and rows to the landscape's coordinates; None if the way back is not found.
    Where a projection bends the lines, parallel ones get their chords side by side."""
    runs = segments_of(shapely.union_all(shapely.linestrings(plane(runs))) & near)
    if not len(runs):
        return shapely.MultiLineString()
    step = 2 ** np.ceil(np.log2(abs(np.diff(runs)).max()))
    while True:
        places = plane(np.column_stack([runs, runs.mean(axis=1)]))
        points = located(raster, places.reshape(-1, 2), habitat).reshape(-1, 3, 2)
        if np.isnan(points).any():
            return None
        chords = shapely.linestrings(points[:, :2])
        bend = shapely.distance(chords, shapely.points(points[:, 2])).max()
        if bend <= SLACK * min(raster.pixel, size) or step < 1 / 16:
            return shapely.multilinestrings(chords)
        step /= 2
        runs = at_multiples(runs, step, 0, 1e-6)
