"""The ground that each vertex stands for, where animals do not mix across its triangles.

The mean of r/K holds only over about √(D/r). So a vertex's triangles are shrunk to a window of that
width, about one point of them, and maps are averaged over the window. The points are chosen by
error diffusion, so that each class of ground keeps its area even on a coarse mesh.
"""

from functools import cached_property
from itertools import product
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from fem_reserves.geometry.mesh import Mesh
from fem_reserves.geometry.raster import Raster
from fem_reserves.model.description import Field, Model, evaluate, is_map
from fem_reserves.model.formula import names_in
from fem_reserves.model.reaction import Reaction
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.compiled import kernel
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.averaging import Means, point_values
from fem_reserves.solvers.bounds import extremes
from fem_reserves.solvers.changing.schedule import moments_of
from fem_reserves.solvers.lengths import mixing_lengths, settled

_WIDTH = 0.55
"""A window's standard deviation along each axis, over √(D/r). With it the totals on stripes of
capacity are nearest to those of a solver that resolves them."""
_SMALLEST = 1e-5
"""The least width of a window, over that of its vertex's triangles."""
_CONTRASTS = (0.05, 0.15)
"""Windows fade in as a map's relative change within one triangle goes from the first to the second.
Under that a mean errs by less than a thousandth, and a sample would only add noise."""
MOMENTS = 3
"""Of a changing model, at which its maps and its mixing are looked at."""
_SAMPLES, _PROBES, _CLASSES, _GROUP = 150_000, 400, 64, 32
_STRIDE = np.array([0.7548776662466927, 0.5698402909980532])
"""The multiples of this, less their whole parts, cover a square evenly."""


class Windows(NamedTuple):
    """On one side of the fence, for those corners of triangles whose ground is shrunk."""

    corners: Array  # numbered as 3 × triangle + corner
    shapes: Array  # (corners, 3, 2) the triangle as it is shrunk for that corner
    apart: Array  # the part of the triangle's area that it has lost
    group: Array  # of every corner: a number that some neighbours within one region share


class Ground:
    """A model's maps about each vertex of a mesh. None of it depends on the rates or on the
    movement, so it serves other values of the keys too, and they change the windows smoothly."""

    def __init__(self, mesh: Mesh, model: Model) -> None:
        self.model, self._corners, self._areas = model, mesh.corners, mesh.areas
        self._region, self._vertex = mesh.region, mesh.fans(mesh.pairs).ravel()
        self._mass = np.bincount(self._vertex, self._areas.repeat(3))
        self._maps = maps_of(model)
        self._patchy = self._largest(patchy_triangles(self._maps, self._corners))
        self._triangles = np.flatnonzero(self._patchy[self._vertex].reshape(-1, 3).any(axis=1))

    def _largest(self, by_triangle: Array) -> Array:
        found = np.zeros(len(self._mass), by_triangle.dtype)
        np.maximum.at(found, self._vertex, by_triangle.repeat(3))
        return found

    def _mean(self, by_corner: Array) -> Array:
        """About each vertex, of values as (triangles, 3) or (triangles, 1)."""
        amounts = np.broadcast_to(by_corner * self._areas[:, None], (len(self._areas), 3))
        return np.asarray(np.bincount(self._vertex, amounts.ravel()) / self._mass)

    @cached_property
    def _spread(self) -> Array:
        """The second moments of each vertex's ground about it, as (vertices, 2, 2)."""
        a, b = (np.roll(self._corners, k, axis=1) - self._corners for k in (1, 2))
        moments = [
            self._mean(np.sum([x[..., i] * x[..., j] for x in (a, b, a + b)], axis=0) / 12)
            for i, j in np.ndindex(2, 2)
        ]
        return np.transpose(moments).reshape(-1, 2, 2)

    @cached_property
    def _samples(self) -> tuple[Array, Array]:
        """Points as (triangles, samples, 2) and their classes, for the `_triangles`."""
        count = int(np.clip(_SAMPLES // len(self._triangles), 4, 1024))
        points = scattered_in(self._corners[self._triangles], count)
        classes = _classes([evaluate(field, points.reshape(-1, 2)) for field in self._maps])
        return points, classes.reshape(-1, count)

    @cached_property
    def _order(self) -> Array:
        """The vertices along a winding path. It takes each region in turn and its largest vertices
        first, so that what is left over stays near, and is small."""
        places = np.empty((len(self._mass), 2))
        places[self._vertex] = self._corners.reshape(-1, 2)
        sizes = np.floor(np.log(self._mass.max() / self._mass) / np.log(8))
        return np.lexsort((_along_hilbert(places), sizes, self._largest(self._region)))

    @cached_property
    def _centres(self) -> Array:
        """The point about which each vertex's ground shrinks."""
        (points, classes), order = self._samples, self._order[self._patchy[self._order] > 0]
        vertex = self._vertex.reshape(-1, 3)[self._triangles].ravel()
        corners = np.argsort(vertex, kind="stable")
        starts = np.searchsorted(vertex[corners], np.arange(len(self._mass) + 1))
        chances = np.random.default_rng(0).random(len(self._mass))
        areas = self._areas[self._triangles]
        chosen = _diffused(order, starts, corners // 3, areas, classes, chances)
        return np.asarray(points.reshape(-1, 2)[chosen])

    def windows(
        self, model: Model, reaction: Reaction, side: int, means: Means, mixing: float
    ) -> Windows | None:
        """`means` are those of the model on this side of the fence."""
        if not len(self._triangles):
            return None

        def rates_at(points: Array) -> Array:
            local = point_values(model, reaction, points, np.full(len(points), bool(side)))
            return settled(reaction, local.reaction, means.initial.max(axis=1))[1]

        width, spread = mixing * _WIDTH, self._spread
        D = np.array([self._mean(own[:, None]) for own in means.diffusivity])
        few = self._corners[self._triangles[:: 1 + len(self._triangles) // _PROBES]]
        fastest = rates_at(scattered_in(few, 4).reshape(-1, 2)).max(axis=1, keepdims=True)
        reach = np.sqrt(spread[:, 0, 0] + spread[:, 1, 1]) * (self._patchy > 0)
        if (width * _shortest(D, fastest) >= reach).all():
            return None

        points, classes = self._samples
        by_class = rates_at(points.reshape(-1, 2)[np.unique(classes, return_index=True)[1]])
        by_triangle = np.zeros((len(D), len(self._areas), 1))
        by_triangle[:, self._triangles, 0] = by_class[:, classes].mean(axis=2)
        rates = np.array([self._mean(own) for own in by_triangle])
        # A current mixes them too, but only along itself and over V/r.
        carried = np.zeros((len(D), len(self._mass), 2))
        for k, speed in enumerate(means.current):
            carried[k // 2, :, k % 2] = self._mean(speed[:, None]) / (rates[k // 2] + 1e-30)
        form = spread - np.einsum("svi,svj->vij", carried, carried)
        angle = np.arctan2(2 * form[:, 0, 1], form[:, 0, 0] - form[:, 1, 1]) / 2
        shrink, kept = np.zeros_like(spread), np.ones(len(spread))
        for turned in (angle, angle + np.pi / 2):
            axis = np.column_stack([np.cos(turned), np.sin(turned)])
            length = _shortest(D + rates * (carried * axis).sum(axis=2) ** 2, rates)
            part = width * length / np.sqrt(np.einsum("vi,vij,vj->v", axis, spread, axis))
            part = 1 - self._patchy * (1 - part.clip(_SMALLEST, 1))
            shrink += np.einsum("v,vi,vj->vij", part, axis, axis)
            kept *= part
        if not len(corners := np.flatnonzero(kept[self._vertex] < 1)):
            return None
        vertex = self._vertex[corners]
        centres, own = self._centres[vertex, None], self._corners[corners // 3]
        shapes = centres + (own - centres) @ shrink[vertex]
        along = np.argsort(self._order)[self._vertex] // _GROUP
        group = np.unique(along + len(along) * self._region.repeat(3), return_inverse=True)[1]
        return Windows(corners, shapes, 1 - kept[vertex], group)


_KNOWN = WeakKeyDictionary[Mesh, Ground]()


def ground_of(mesh: Mesh, problem: Problem) -> Ground | None:
    """None if maps are averaged over whole triangles. It is kept for the next call on that mesh."""
    resolution = problem.resolution
    if not (problem.rough and resolution.automatic and resolution.mixing < np.inf):
        return None
    if (known := _KNOWN.get(mesh)) is None or known.model is not problem.model:
        known = _KNOWN[mesh] = Ground(mesh, problem.model)
    return known


def scattered_in(corners: Array, count: int) -> Array:
    """Points as (triangles, count, 2). They are evenly spread, and differ between triangles so that
    a regular mesh does not fall into step with the pixels."""
    shifts = np.random.default_rng(0).random((len(corners), 1, 2))
    parts = (shifts + np.arange(count)[:, None] * _STRIDE) % 1
    parts = np.where(parts.sum(axis=2, keepdims=True) > 1, 1 - parts, parts)
    return np.asarray(corners[:, :1] + parts @ (corners[:, 1:] - corners[:, :1]))


def _shortest(diffusivity: Array, rates: Array) -> Array:
    """The least of the species' mixing lengths. One without any terms has none."""
    return np.asarray(np.where(rates > 0, mixing_lengths(diffusivity, rates), np.inf).min(axis=0))


@np.errstate(all="ignore")
def patchy_triangles(maps: list[Field], corners: Array) -> Array:
    """From 0 where no map changes much within a triangle, to 1 where one does."""
    contrast = np.zeros(len(corners))
    for field in maps:
        least, most = extremes(field, corners)
        scale = np.minimum(np.maximum(-least, most), most.max() - least.min())
        contrast = np.fmax(contrast, (most - least) / scale)
    return np.asarray(np.interp(contrast, _CONTRASTS, (0, 1)))


def maps_of(model: Model) -> list[Field]:
    """Those that the terms read, and the preferences and initial densities; each of them once."""
    fields: list[Field] = []
    pulses = model.course.pulses if model.course else ()
    for now, side in product(moments_of(model, MOMENTS), (0, 1)):
        parameters, events = now.parameters[side], [x.becomes[side] for x in pulses if x.becomes]
        for traits in (kind.sides[side] for kind in now.species):
            read = set().union(*map(names_in, [*traits.terms.values(), *events]))
            fields += [parameters[name] for name in sorted(parameters.keys() & read)]
            fields += [traits.preference, traits.initial]
    found: list[Field] = []
    for field in filter(is_map, fields):
        if not any(_alike(field, other) for other in found):
            found.append(field)
    return found


def _alike(a: Field, b: Field) -> bool:
    if isinstance(a, Raster) and isinstance(b, Raster):
        return a.place is b.place and np.array_equal(a.values, b.values)
    return a is b


def _classes(maps: list[Array]) -> Array:
    """Numbers from 0 for the sets of values that samples of the maps have, in their order. A map
    of many values counts by its quantiles."""
    most, found = max(round(_CLASSES ** (1 / len(maps))), 4), np.zeros(len(maps[0]), np.int64)
    for values in maps:
        if len(levels := np.unique(values)) > most:
            levels = np.unique(np.quantile(values, np.arange(most) / most, method="lower"))
        codes = found * most + np.searchsorted(levels, values, "right") - 1
        found = (np.cumsum(np.bincount(codes) > 0) - 1)[codes]
        found = found * min(found.max() + 1, 4 * _CLASSES) // (found.max() + 1)
    return found


def _along_hilbert(points: Array) -> Array:
    """How far each point is along a Hilbert curve through their bounding square."""
    side = 2**16
    x, y = ((points - points.min(axis=0)) / np.ptp(points, axis=0).max() * (side - 1)).astype(int).T
    along = np.zeros(len(points), np.int64)
    while side := side // 2:
        right, up, x, y = x >= side, y >= side, x % side, y % side
        along += side * side * ((3 * right) ^ up)
        across, high = np.where(right, side - 1 - y, y), np.where(right, side - 1 - x, x)
        x, y = np.where(up, x, across), np.where(up, y, high)
    return along


@kernel
def _diffused(
    order: Array, starts: Array, triangles: Array, areas: Array, classes: Array, chances: Array
) -> Array:
    """A sample for each vertex in `order`, from among those of its own `triangles`. It is of the
    class that best evens out the area which is owed so far to the classes up to each one."""
    chosen, count = np.zeros(len(chances), np.int64), classes.shape[1]
    owed, shares = np.zeros(classes.max() + 1), np.zeros(classes.max() + 1)
    for vertex in order:
        own, mass = triangles[starts[vertex] : starts[vertex + 1]], 0.0
        for k in range(len(owed)):
            shares[k] = 0.0
        for t in own:
            for j in range(count):
                shares[classes[t, j]] += areas[t]
        for k in range(len(owed)):
            mass += shares[k]
            owed[k] += mass
        best, gain, most = 0, 0.0, -np.inf
        for k in range(len(owed) - 1, -1, -1):
            gain += owed[k] - mass / 2
            if shares[k] > 0 and gain > most:
                best, most = k, gain
        for k in range(best, len(owed)):
            owed[k] -= mass
        left = chances[vertex] * shares[best]
        for t in own:
            for j in range(count):
                if classes[t, j] == best and left >= 0:
                    chosen[vertex], left = t * count + j, left - areas[t]
    return chosen
